"""How much of a gateway's memory and time the connectors of one namespace may take."""

from collections import Counter
from collections.abc import Hashable, Iterable

from gatepass_dataplane.switchboard.trust import RejectedError, Rejection

LEAST_BYTES = 4 << 10
NAMESPACE_BYTES = 16 << 20
TOTAL_BYTES = 64 << 20
MAX_LINKS = TOTAL_BYTES // LEAST_BYTES
TIME_SHARE = 0.1
BURST_SECONDS = 1.0
BYTES_PER_SECOND = 2 << 20
"""What a lease that is slow to read counts for: a replica that starts must read them all."""


class Shares:
    """A link costs the size of its lease, so one bound covers many links and large ones alike."""

    def __init__(self, namespace: int = NAMESPACE_BYTES, total: int = TOTAL_BYTES) -> None:
        self._namespace_limit, self._total_limit = namespace, total
        self._charges: dict[Hashable, tuple[frozenset[str], int]] = {}
        self._by_namespace = Counter[str]()
        self._total = 0

    def charge(self, link: Hashable, services: Iterable[str], size: int = 0) -> None:
        """In place of what `link` was charged before."""
        self.release(link)
        namespaces = _namespaces(services)
        cost = max(size, LEAST_BYTES)
        if self._total + cost > self._total_limit:
            raise RejectedError(Rejection.TOO_MANY, "this gateway holds all the connectors it can")
        for namespace in namespaces:
            if self._by_namespace[namespace] + cost > self._namespace_limit:
                message = f"namespace {namespace} has used its share of this gateway"
                raise RejectedError(Rejection.TOO_MANY, message)
        self._charges[link] = namespaces, cost
        self._by_namespace.update(dict.fromkeys(namespaces, cost))
        self._total += cost

    def release(self, link: Hashable) -> None:
        namespaces, cost = self._charges.pop(link, (frozenset(), 0))
        self._total -= cost
        for namespace in namespaces:
            self._by_namespace[namespace] -= cost
            if not self._by_namespace[namespace]:
                del self._by_namespace[namespace]


class Pace:
    """Reading an announcement compiles its patterns, which its author can make costly."""

    def __init__(self) -> None:
        self._paid_off_at: dict[str, float] = {}

    def spend(self, services: Iterable[str], seconds: float, now: float) -> None:
        for namespace in _namespaces(services):
            since = max(now, self._paid_off_at.get(namespace, now))
            self._paid_off_at[namespace] = since + seconds / TIME_SHARE

    def delay(self, services: Iterable[str], now: float) -> float:
        """How long their next announcement must wait."""
        times = (self._paid_off_at.get(namespace, now) for namespace in _namespaces(services))
        return max(0.0, max(times, default=now) - now - BURST_SECONDS / TIME_SHARE)

    def forget_paid(self, now: float) -> None:
        self._paid_off_at = {name: at for name, at in self._paid_off_at.items() if at > now}


def _namespaces(services: Iterable[str]) -> frozenset[str]:
    return frozenset(service.partition("/")[0] for service in services)
