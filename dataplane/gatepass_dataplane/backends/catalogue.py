"""What is in force: the Backends, routes and policies, each built when it is first needed."""

from collections.abc import Iterator
from contextlib import suppress

from gatepass.logs import get_logger
from gatepass.permissions.reasons import Reason
from gatepass_dataplane.aauth.guard import Guard
from gatepass_dataplane.aauth.guards import Guards
from gatepass_dataplane.backends.refusals import Refused
from gatepass_dataplane.backends.routes import RouteTable
from gatepass_dataplane.backends.targets import Target
from gatepass_dataplane.gateway.gate import Gate
from gatepass_dataplane.gateway.inspection import PolicyTerms
from gatepass_dataplane.http.problems import ProblemError

log = get_logger()


class Catalogue:
    def __init__(self, gate: Gate, guards: Guards) -> None:
        self._gate, self._make_guard = gate, guards.guard
        self._targets: dict[str | None, Target] = {}
        self._guards: dict[str | None, tuple[PolicyTerms, Guard]] = {}
        self.refresh()

    def refresh(self) -> None:
        """Forget what the bundle and the secrets no longer say."""
        book = self._gate.terms
        self.routes = RouteTable(book.bundle.routes)
        for key, target in list(self._targets.items()):
            if book.backend(key) is not target.terms:
                self._targets.pop(key).close()
        self._guards = {
            key: kept for key, kept in self._guards.items() if book.policy(key) is kept[0]
        }

    def close(self) -> None:
        for target in self._targets.values():
            target.close()

    def target(self, key: str | None) -> Target:
        if (target := self._targets.get(key)) is None:
            gate = self._gate
            if isinstance(terms := gate.terms.backend(key), Reason):
                raise Refused.BACKEND_UNAVAILABLE.because("The Backend is not in force.")
            target = self._targets[key] = Target(terms, gate.resolver, gate.whereabouts)
        return target

    def guard(self, key: str | None) -> Guard:
        if key not in self._guards:
            if isinstance(terms := self._gate.terms.policy(key), Reason):
                raise Refused.NO_POLICY.because("No AAuthPolicy is in force for this route.")
            self._guards[key] = terms, self._make_guard(terms.name, terms.spec, terms.credentials)
        return self._guards[key][1]

    def guards_nearest_the_root(self) -> Iterator[Guard]:
        routes = sorted(self._gate.terms.bundle.routes, key=lambda route: len(route.path_prefix))
        for key in dict.fromkeys(route.policy for route in routes):
            with suppress(ProblemError):
                yield self.guard(key)
