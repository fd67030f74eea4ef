"""What is in force: the Backends, routes and policies, each built when it is first needed."""

from collections.abc import Iterator
from contextlib import suppress

from gatepass.logs import get_logger
from gatepass.permissions.bundle import Bundle
from gatepass_dataplane.aauth.guard import Guard
from gatepass_dataplane.aauth.guards import Guards
from gatepass_dataplane.backends.routes import RouteTable
from gatepass_dataplane.backends.targets import Target
from gatepass_dataplane.gateway.gate import Gate
from gatepass_dataplane.gateway.inspection import BackendTerms, PolicyTerms
from gatepass_dataplane.http.problems import ProblemError
from gatepass_dataplane.http.reasons import Reason

log = get_logger()


class Catalogue:
    def __init__(self, gate: Gate, guards: Guards) -> None:
        self._gate, self._make_guard = gate, guards.guard
        self._targets: dict[str | None, Target] = {}
        self._broken: dict[str | None, BackendTerms] = {}
        self._guards: dict[str | None, tuple[PolicyTerms, Guard]] = {}
        self.refresh()

    def refresh(self) -> None:
        """Forget what the bundle and the secrets no longer say."""
        book = self._gate.terms
        self.routes = RouteTable(book.bundle.routes)
        for key, target in list(self._targets.items()):
            if book.backend(key) is not target.terms:
                self._targets.pop(key).upstreams.close()
        self._broken = {key: old for key, old in self._broken.items() if book.backend(key) is old}
        self._guards = {
            key: kept for key, kept in self._guards.items() if book.policy(key) is kept[0]
        }

    def close(self) -> None:
        for target in self._targets.values():
            target.upstreams.close()

    def target(self, key: str | None) -> Target:
        if (target := self._targets.get(key)) is None:
            target = self._targets[key] = self._build(key)
        return target

    def guard(self, key: str | None) -> Guard:
        if key not in self._guards:
            if not isinstance(terms := self._gate.terms.policy(key), PolicyTerms):
                raise Reason.NO_POLICY.problem("No AAuthPolicy is in force for this route.")
            self._guards[key] = terms, self._make_guard(terms.name, terms.spec, terms.credentials)
        return self._guards[key][1]

    def publishers(self) -> Iterator[Guard]:
        for key in _publishers(self._gate.terms.bundle):
            with suppress(ProblemError):
                yield self.guard(key)

    def _build(self, key: str | None) -> Target:
        gate = self._gate
        if not isinstance(terms := gate.terms.backend(key), BackendTerms):
            raise Reason.BACKEND_UNAVAILABLE.problem("The Backend is not in force.")
        if key not in self._broken:
            try:
                return Target(terms, gate)
            except Exception as error:  # a tenant wrote it, and a failed review ends the gateway
                self._broken[key] = terms
                log.error("cannot set up a Backend", backend=terms.name, error=str(error))
        raise Reason.BACKEND_UNAVAILABLE.problem("The Backend is faulty. See the gateway's log.")


def _publishers(bundle: Bundle) -> list[str]:
    """The policies that may publish a resource's documents, the first choice first.

    Those speak for all routes, so a tenant's policy must govern the root, or have no neighbours.
    """
    has_one_owner = len({_namespace(route.policy) for route in bundle.routes}) == 1
    ranked = []
    for route in bundle.routes:
        if route.policy is None:
            continue
        backend = bundle.backends.get(route.backend or "")
        # A tenant's policy governs only the routes to its own Backends.
        is_admins = backend is not None and backend.callers != _namespace(route.policy)
        if is_admins or has_one_owner or route.path_prefix == "/":
            resource = bundle.aauth_policies[route.policy].spec.get("resource")
            has_key = isinstance(resource, dict) and "keyRef" in resource
            ranked.append((not is_admins, not has_key, len(route.path_prefix), route.policy))
    return list(dict.fromkeys(policy for *_, policy in sorted(ranked)))


def _namespace(policy: str | None) -> str | None:
    return policy and policy.partition(" ")[2].partition("/")[0]
