"""Callers from outside: each request finds its route, and must pass that one's policy."""

from collections.abc import Awaitable, Sequence
from dataclasses import dataclass
from json.encoder import encode_basestring_ascii as quoted

from gatepass.choices import NO_CHOICES
from gatepass.http.paths import Path
from gatepass.permissions.bundle import Route
from gatepass_dataplane.aauth.calls import Admitted, Call, RefusedError
from gatepass_dataplane.aauth.guard import Guard
from gatepass_dataplane.backends.asks import check_outside, path_of, read_ask
from gatepass_dataplane.backends.callers import Caller
from gatepass_dataplane.backends.catalogue import Catalogue
from gatepass_dataplane.backends.forwarding import Forwarder
from gatepass_dataplane.backends.routes import RouteTable
from gatepass_dataplane.backends.targets import Target
from gatepass_dataplane.http.exchanges import Exchange
from gatepass_dataplane.http.problems import ProblemError
from gatepass_dataplane.http.reasons import Reason

_WELL_KNOWN = b"/.well-known/"


@dataclass(slots=True)
class _Visit:
    catalogue: Catalogue
    exchange: Exchange
    path: Path
    routes: RouteTable
    route: Route
    guard: Guard
    details: str

    def target(self) -> Target:
        """A signature cannot be judged again later, so any change of policy ends its request."""
        catalogue, route = self.catalogue, self.route
        has_moved = (
            catalogue.routes is not self.routes and catalogue.routes.find(self.path) != route
        )
        if has_moved or catalogue.guard(route.policy) is not self.guard:
            raise Reason.POLICY_CHANGED.problem("The route or its policy has changed. Ask again.")
        return catalogue.target(route.backend)

    def renewed(self, caller: Caller) -> Sequence[Caller]:
        return (caller,)


class OutsideHandler:
    """One connection's."""

    def __init__(
        self, catalogue: Catalogue, forwarder: Forwarder, scheme: str, host: str, peer: str
    ) -> None:
        self._catalogue, self._forwarder = catalogue, forwarder
        self._scheme, self._peer = scheme, peer
        self._details = f'{{"source_peer_addr":{quoted(peer)}'
        self._headers = [
            (b"x-forwarded-for", host.encode()),
            (b"x-forwarded-proto", scheme.encode()),
        ]

    def handle(self, exchange: Exchange) -> None:
        catalogue, details = self._catalogue, self._details
        try:
            path = path_of(exchange.request)
            if path.normal.startswith(_WELL_KNOWN) and self._publish(exchange, path):
                return
            route = catalogue.routes.find(path)
            details += f',"route":{quoted(route.name)}'
            guard = catalogue.guard(route.policy)
            visit = _Visit(catalogue, exchange, path, catalogue.routes, route, guard, details)
            limits = catalogue.target(route.backend).limits
            call = Call(self._scheme, path, route.name, self._peer, limits)
            admitted = guard.check(exchange, call)
        except ProblemError as problem:
            self._refuse(exchange, details, problem)
            return
        if isinstance(admitted, Admitted):
            self._forward(visit, admitted)
        else:
            self._forwarder.in_background(self._forward_later(visit, admitted), exchange)

    def note_malformed(self, problem: ProblemError) -> str | None:
        return self._forwarder.note_denial(self._details, problem)

    def _publish(self, exchange: Exchange, path: Path) -> bool:
        """A resource's documents are at the root, whatever its routes' prefixes are."""
        for guard in self._catalogue.publishers():
            if response := guard.document(path.readings[0], exchange.request, self._scheme):
                exchange.answer(*response)
                return True
        return False

    async def _forward_later(self, visit: _Visit, admission: Awaitable[Admitted]) -> None:
        try:
            admitted = await admission
        except ProblemError as problem:
            self._refuse(visit.exchange, visit.details, problem)
        else:
            self._forward(visit, admitted)

    def _forward(self, visit: _Visit, admitted: Admitted) -> None:
        details = visit.details + _claims(admitted.identity, admitted.details)
        caller = Caller(self._headers + admitted.headers, details)
        try:
            check_outside(ask := read_ask(visit.exchange.request, visit.path, NO_CHOICES))
            self._forwarder.forward(visit.exchange, ask, (caller,), visit)
        except ProblemError as problem:
            self._forwarder.refuse(visit.exchange, details, problem)

    def _refuse(self, exchange: Exchange, details: str, problem: ProblemError) -> None:
        if isinstance(problem, RefusedError):
            details += _claims(problem.identity, problem.details)
        self._forwarder.refuse(exchange, details, problem)


def _claims(identity: str | None, details: str) -> str:
    return f',"source_identity":{quoted(identity) if identity else "null"},"aauth":{details}'
