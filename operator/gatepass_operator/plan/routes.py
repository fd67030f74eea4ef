"""Each Gateway's routes: the Backend that serves each, and the one AAuthPolicy that governs it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from gatepass.permissions.bundle import Route, ServedBackend
from gatepass.permissions.claims import Service
from gatepass.resources.aauth_policy import AAuthPolicy
from gatepass.resources.backend import Backend
from gatepass.resources.base import Ref
from gatepass.resources.gateway import Gateway
from gatepass_operator.plan.claimants import Claimant, Setting
from gatepass_operator.plan.credentials import routes_certificate
from gatepass_operator.plan.stand_ins import InvalidPolicy
from gatepass_operator.plan.status import Fault, StatusReason

_ROUTES = "spec", "routes"


@dataclass(frozen=True)
class Listener:
    """One Gateway's listener for callers from outside."""

    routes: tuple[Route, ...]
    policies: Mapping[str, Service]
    warnings: tuple[Fault, ...]
    """None of these holds up the Gateway, which has agents' tunnels to serve as well."""
    certificate: str = field(repr=False)


def resolve_routes(
    claimants: Mapping[Ref, Claimant], setting: Setting
) -> tuple[dict[Ref, Claimant], dict[str, Listener]]:
    """`claimants` are in the order of their rank. They come back with what policies must know."""
    checked, listeners = dict(claimants), {}
    for name, gateway in setting.gateways.items():
        admin = gateway.metadata.namespace
        policies = sorted(
            (
                c
                for ref, c in claimants.items()
                if (ref.kind, c.gateway) == (AAuthPolicy.kind, name)
            ),
            key=lambda each: _precedence(each, admin),
        )
        governable = _governable(gateway)
        sought = [_sought(each, governable) for each in policies]
        governors: dict[str, Claimant] = {}
        for policy, routes in zip(reversed(policies), reversed(sought), strict=True):
            governors.update(dict.fromkeys(routes, policy))
        for policy, routes in zip(policies, sought, strict=True):
            checked[policy.resource.ref] = _told(policy, routes, gateway, governors)
        listeners[name] = _listener(gateway, claimants, governors, setting)
    return checked, listeners


def _named_routes(policy: Claimant) -> Sequence[str] | None:
    assert isinstance(policy.resource, AAuthPolicy | InvalidPolicy)
    resource = policy.resource
    return resource.spec.routes if isinstance(resource, AAuthPolicy) else resource.routes


def _precedence(policy: Claimant, admin: str) -> tuple[bool, bool]:
    return policy.resource.metadata.namespace != admin, _named_routes(policy) is None


def _governable(gateway: Gateway) -> Mapping[str, Sequence[str]]:
    """For each namespace, the routes that its policies may govern."""
    admin, found = gateway.metadata.namespace, dict[str, list[str]]()
    for route in gateway.spec.http.routes:
        for namespace in {admin, route.backend(admin).namespace}:
            found.setdefault(namespace, []).append(route.name)
    return found


def _sought(policy: Claimant, governable: Mapping[str, Sequence[str]]) -> Sequence[str]:
    """Whether it is in force has no bearing: a route never falls to a weaker policy."""
    named, routes = _named_routes(policy), governable.get(policy.resource.metadata.namespace, ())
    return routes if named is None else [each for each in named if each in routes]


def _told(
    policy: Claimant, sought: Sequence[str], gateway: Gateway, governors: Mapping[str, Claimant]
) -> Claimant:
    """With a remark for each route that it wants in vain. If it has none, those are faults."""
    if policy.faults and policy.faults[0].reason is StatusReason.TOO_MANY_CLAIMS:
        return policy  # there may be thousands, and each would remark on every route
    remarks = tuple(_disappointments(policy, sought, gateway, governors))
    if any(governors[name] is policy for name in sought):
        return replace(policy, remarks=remarks)
    if remarks:
        return policy.failing(*remarks)
    idle = Fault(StatusReason.ROUTE_MISSING, "it governs no route at present", ("spec",))
    return replace(policy, remarks=(idle,))


def _disappointments(
    policy: Claimant, sought: Sequence[str], gateway: Gateway, governors: Mapping[str, Claimant]
) -> Iterator[Fault]:
    admin, namespace = gateway.metadata.namespace, policy.resource.metadata.namespace
    named = _named_routes(policy)
    for index, name in enumerate(sought if named is None else named):
        where = ("spec",) if named is None else (*_ROUTES, index)
        if name not in sought:
            whose = "" if namespace == admin else f" to a Backend of namespace {namespace}"
            message = f"Gateway {gateway.metadata.name} has no route {name}{whose}"
            yield Fault(StatusReason.ROUTE_MISSING, message, where)
        elif (winner := governors[name]) is not policy:
            # A namespace's general policy is meant to give way to its own particular ones.
            is_own = winner.resource.metadata.namespace == namespace
            if not (is_own and _precedence(winner, admin) < _precedence(policy, admin)):
                yield Fault(StatusReason.CONFLICT, f"{winner.key} governs route {name}", where)


def _listener(
    gateway: Gateway,
    claimants: Mapping[Ref, Claimant],
    governors: Mapping[str, Claimant],
    setting: Setting,
) -> Listener:
    certificate, fault = routes_certificate(gateway, setting.secrets)
    routes, policies, warnings = [], {}, [fault] if fault else []
    for index, route in enumerate(gateway.spec.http.routes):
        wanted = route.backend(gateway.metadata.namespace)
        backend, policy = claimants.get(wanted), governors.get(route.name)
        problems = _backend_problem(wanted, backend, gateway), _policy_problem(policy)
        warnings += (
            Fault(StatusReason.IN_FORCE, f"route {route.name} is closed: {why}", where)
            for why, where in zip(problems, _fields_of_route(index), strict=True)
            if why
        )
        if policy and policy.service:
            policies[policy.key] = policy.service
        routes.append(
            Route(
                name=route.name,
                path_prefix=route.path_prefix,
                backend=None if problems[0] else str(wanted),
                policy=policy.key if policy and policy.service else None,
            )
        )
    return Listener(tuple(routes), policies, tuple(warnings), certificate)


def _fields_of_route(index: int) -> tuple[tuple[str | int, ...], ...]:
    route = "spec", "http", "routes", index
    return (*route, "backendRef"), route


def _backend_problem(wanted: Ref, backend: Claimant | None, gateway: Gateway) -> str | None:
    if backend is None:
        return f"there is no {wanted}"
    if not isinstance(backend.service, ServedBackend):
        return f"{wanted} is not in force"
    if not (isinstance(backend.resource, Backend) and backend.resource.spec.kind in ("http", "ws")):
        return f"{wanted} is not of kind `http` or `ws`"
    if backend.gateway != gateway.metadata.name:
        return f"{wanted} is served by Gateway {backend.gateway}"
    return None


def _policy_problem(policy: Claimant | None) -> str | None:
    if policy is None:
        return "no AAuthPolicy governs it"
    return None if policy.service else f"{policy.key} is not in force"
