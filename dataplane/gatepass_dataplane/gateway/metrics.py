"""The gateway's metrics. Labels come from fixed lists, never from what a caller sends."""

from collections import Counter as Tally
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager

from prometheus_client import REGISTRY, Counter, Histogram
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from gatepass.permissions.reasons import Reason
from gatepass_dataplane.gateway.inspection import Carrier

_DECISIONS = Counter("gatepass_decisions", "Requests for a tunnel.", ["decision", "reason"])
ALLOWED = _DECISIONS.labels("allow", "")
DENIED = {reason: _DECISIONS.labels("deny", reason.value) for reason in Reason}
OPEN_SECONDS = Histogram(
    "gatepass_tunnel_open_seconds",
    "From the request to its 200.",
    buckets=(0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10),
)


class Traffic:
    """Tunnels count their own bytes, and those are added up only when someone asks."""

    def __init__(self) -> None:
        self.open: set[Carrier] = set()
        self._closed = Tally[str]()
        self._up = self._down = 0

    def count_closed(self, reason: str, up: int, down: int) -> None:
        self._closed[reason] += 1
        self._up += up
        self._down += down

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("gatepass_tunnels_open", "Open tunnels.", len(self.open))
        closed = CounterMetricFamily("gatepass_tunnels_closed", "Ended tunnels.", labels=["reason"])
        for reason, count in self._closed.items():
            closed.add_metric([str(reason)], count)
        yield closed
        carried = CounterMetricFamily(
            "gatepass_tunnel_bytes", "Bytes carried.", labels=["direction"]
        )
        carried.add_metric(["up"], self._up + sum(each.bytes_up for each in self.open))
        carried.add_metric(["down"], self._down + sum(each.bytes_down for each in self.open))
        yield carried


@contextmanager
def exported(gather: Callable[[], Collection[Metric]]) -> Iterator[None]:
    """Add what `gather` returns to each scrape, for as long as the block lasts."""

    class Gathered(Collector):
        def collect(self) -> Collection[Metric]:
            return gather()

        def describe(self) -> Collection[Metric]:
            return ()

    collector = Gathered()
    REGISTRY.register(collector)
    try:
        yield
    finally:
        REGISTRY.unregister(collector)
