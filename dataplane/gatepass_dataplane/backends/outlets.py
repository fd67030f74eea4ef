"""One upstream of a Backend, and the terms on which requests go there. No I/O.

A Backend with a `url` has one. Behind a connector it has one for each backend of each instance,
where the stricter of the Backend's terms and the connector's holds.
"""

from dataclasses import dataclass
from typing import Protocol

from gatepass.audit.details import encode_details
from gatepass.choices import lower
from gatepass.connectors.offers import Offer
from gatepass.permissions.scopes import DEFAULT_BACKEND
from gatepass.resources.backend import HeaderMode, Url
from gatepass_dataplane.backends.asks import Ask
from gatepass_dataplane.backends.callers import Caller
from gatepass_dataplane.backends.rules import Sieve
from gatepass_dataplane.gateway.inspection import BackendTerms
from gatepass_dataplane.http.exchanges import Limits
from gatepass_dataplane.http.pool import Pool
from gatepass_dataplane.switchboard.instances import Instance

_STRICTEST_FIRST = HeaderMode.STRICT, HeaderMode.BOTH, HeaderMode.PASSTHROUGH


@dataclass(frozen=True, slots=True)
class Outlet:
    names: tuple[str, ...]
    """What a scope may call it."""
    scheme: bytes
    authority: bytes
    prefix: bytes
    sieve: Sieve
    mints: bool
    limits: Limits
    details: str
    """Members of a JSON object, for the audit record of each request."""
    behind: tuple[Instance, Offer] | None = None


class Upstreams(Protocol):
    """All of one Backend's."""

    def choose(self, ask: Ask) -> Outlet:
        """Raises `ProblemError` if none may serve it."""

    def again(self, earlier: Outlet, ask: Ask) -> Outlet:
        """The one that was chosen under earlier terms, under these. It may raise too."""

    def pool(self, outlet: Outlet, caller: Caller, ask: Ask) -> Pool: ...

    def close(self) -> None:
        """Keep no idle connection from now on."""


def direct_outlet(terms: BackendTerms, url: Url) -> Outlet:
    mode = terms.spec.header_mode
    return Outlet(
        names=(terms.name.partition("/")[2], DEFAULT_BACKEND),
        scheme=b"https" if url.uses_tls else b"http",
        authority=url.authority.encode(),
        prefix=url.path.encode(),
        sieve=Sieve(terms.spec, mode),
        mints=mode is not HeaderMode.PASSTHROUGH,
        limits=limits_of(terms),
        details=details_of(terms),
    )


def remote_outlet(terms: BackendTerms, instance: Instance, offer: Offer) -> Outlet:
    mode = next(m for m in _STRICTEST_FIRST if m in (terms.spec.header_mode, offer.header_mode))
    return Outlet(
        names=(offer.name,),
        scheme=b"https" if offer.uses_tls else b"http",
        authority=offer.authority.encode(),
        prefix=offer.path.encode(),
        sieve=Sieve(terms.spec, mode),
        mints=mode is not HeaderMode.PASSTHROUGH,
        limits=limits_of(terms, offer),
        details=details_of(terms, instance=instance.address, connector_backend=offer.name),
        behind=(instance, offer),
    )


def limits_of(terms: BackendTerms, offer: Offer | None = None) -> Limits:
    spec, settings, is_ws = terms.spec, terms.settings, terms.spec.kind == "ws"
    idle, is_kubernetes = spec.idle_timeout.total_seconds(), spec.kind == "kubernetes"
    request_bytes = lower(spec.max_body_bytes, settings.request_body_bytes)
    websocket_bytes = lower(settings.tunnel_bytes, spec.max_bytes if is_ws else None)
    if offer is not None:
        idle = lower(idle, offer.idle_timeout.total_seconds() if offer.idle_timeout else None)
        request_bytes = lower(request_bytes, offer.max_body_bytes)
        websocket_bytes = lower(websocket_bytes, offer.max_bytes)
    return Limits(
        first_byte=spec.first_byte_timeout.total_seconds(),
        idle=idle,
        websocket_idle=idle if is_ws or is_kubernetes else settings.idle_timeout.total_seconds(),
        request_bytes=request_bytes,
        response_bytes=spec.max_response_body_bytes,
        websocket_bytes=websocket_bytes,
        message_bytes=spec.max_message_bytes if is_ws else 0,
        needs_upgrade=is_ws,
        allows_spdy=is_kubernetes,
    )


def details_of(terms: BackendTerms, **more: str) -> str:
    spec = terms.spec
    upstream = f"sv::{spec.connector.service}" if spec.connector else str(spec.url)
    protocol = {"protocol": "ws"} if spec.kind == "ws" else {}
    return encode_details({"backend": terms.name, "upstream": upstream, **protocol, **more})[1:-1]
