"""Traces over OTLP/gRPC. Import this only when they are wanted: gRPC costs tens of megabytes."""

from collections.abc import Mapping
from typing import Any

from opentelemetry import trace
from opentelemetry.exporter.otlp.proto.grpc.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

from gatepass.errors import GatepassError

_EXPORT_DEADLINE_SECONDS = 3
_EXPORT_EVERY_MILLISECONDS = 500


class Tracer:
    def __init__(self, endpoint: str, service_name: str) -> None:
        try:
            exporter = OTLPSpanExporter(endpoint=endpoint, timeout=_EXPORT_DEADLINE_SECONDS)
        except ValueError:
            raise GatepassError("the OTLP endpoint is not a URL such as http://host:4317") from None
        resource = Resource.create({"service.name": service_name})
        self._provider = TracerProvider(resource=resource, shutdown_on_exit=False)
        self._provider.add_span_processor(
            BatchSpanProcessor(exporter, schedule_delay_millis=_EXPORT_EVERY_MILLISECONDS)
        )
        self._tracer = self._provider.get_tracer("gatepass")

    def start(self, headers: Mapping[str, str]) -> "TunnelTrace":
        caller = TraceContextTextMapPropagator().extract(headers)
        span = self._tracer.start_span("gateway CONNECT", caller, trace.SpanKind.SERVER)
        return TunnelTrace(self._tracer, span)

    def close(self) -> None:
        """Export what is left. It blocks."""
        self._provider.shutdown()


class TunnelTrace:
    """The decision is a span of its own, so that it shows while a long tunnel is still open."""

    def __init__(self, tracer: trace.Tracer, span: trace.Span) -> None:
        self._tracer = tracer
        self._span = span

    def answered(self, status: int, fields: Mapping[str, Any]) -> None:
        if status >= 500:
            self._span.set_status(trace.StatusCode.ERROR)
        self._end({**fields, "http.response.status_code": status})
        if status == 200:
            self._span = self._tracer.start_span("tunnel", trace.set_span_in_context(self._span))

    def closed(self, fields: Mapping[str, Any]) -> None:
        self._end(fields)

    def _end(self, fields: Mapping[str, Any]) -> None:
        self._span.set_attributes({k: value for k, value in fields.items() if value is not None})
        self._span.end()
