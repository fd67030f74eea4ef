"""Each Gateway's routes: the Backend that serves each, and the one AAuthPolicy that governs it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from gatepass.permissions.bundle import Route, ServedBackend
from gatepass.permissions.claims import Service
from gatepass.resources.aauth_policy import AAuthPolicy
from gatepass.resources.base import Ref
from gatepass.resources.gateway import Gateway
from gatepass.resources.routes import HttpRoute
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
        admin, routes = gateway.metadata.namespace, gateway.spec.http.routes
        policies = sorted(
            (
                c
                for ref, c in claimants.items()
                if (ref.kind, c.gateway) == (AAuthPolicy.kind, name)
            ),
            key=lambda each: _precedence(each, admin),
        )
        governors = {
            route.name: next((each for each in policies if _seeks(each, route, admin)), None)
            for route in routes
        }
        for policy in policies:
            checked[policy.resource.ref] = _told(policy, gateway, governors)
        listeners[name] = _listener(gateway, claimants, governors, setting)
    return checked, listeners


def _named_routes(policy: Claimant) -> Sequence[str] | None:
    assert isinstance(policy.resource, AAuthPolicy | InvalidPolicy)
    resource = policy.resource
    return resource.spec.routes if isinstance(resource, AAuthPolicy) else resource.routes


def _precedence(policy: Claimant, admin: str) -> tuple[bool, bool]:
    return policy.resource.metadata.namespace != admin, _named_routes(policy) is None


def _seeks(policy: Claimant, route: HttpRoute, admin: str) -> bool:
    """Whether it is in force has no bearing: a route never falls to a weaker policy."""
    named, namespace = _named_routes(policy), policy.resource.metadata.namespace
    may_govern = namespace in (admin, route.backend(admin).namespace)
    return may_govern and (named is None or route.name in named)


def _told(policy: Claimant, gateway: Gateway, governors: Mapping[str, Claimant | None]) -> Claimant:
    """With a remark for each route that it wants in vain. If it has none, those are faults."""
    remarks = tuple(_disappointments(policy, gateway, governors))
    if any(each is policy for each in governors.values()):
        return replace(policy, remarks=remarks)
    if remarks:
        return policy.failing(*remarks)
    idle = Fault(StatusReason.ROUTE_MISSING, "it governs no route at present", ("spec",))
    return replace(policy, remarks=(idle,))


def _disappointments(
    policy: Claimant, gateway: Gateway, governors: Mapping[str, Claimant | None]
) -> Iterator[Fault]:
    admin, namespace = gateway.metadata.namespace, policy.resource.metadata.namespace
    sought = [each.name for each in gateway.spec.http.routes if _seeks(policy, each, admin)]
    named = _named_routes(policy)
    for index, name in enumerate(sought if named is None else named):
        where = ("spec",) if named is None else (*_ROUTES, index)
        if name not in sought:
            whose = "" if namespace == admin else f" to a Backend of namespace {namespace}"
            message = f"Gateway {gateway.metadata.name} has no route {name}{whose}"
            yield Fault(StatusReason.ROUTE_MISSING, message, where)
        elif (winner := governors[name]) and winner is not policy:
            # A namespace's general policy is meant to give way to its own particular ones.
            is_own = winner.resource.metadata.namespace == namespace
            if not (is_own and _precedence(winner, admin) < _precedence(policy, admin)):
                yield Fault(StatusReason.CONFLICT, f"{winner.key} governs route {name}", where)


def _listener(
    gateway: Gateway,
    claimants: Mapping[Ref, Claimant],
    governors: Mapping[str, Claimant | None],
    setting: Setting,
) -> Listener:
    certificate, fault = routes_certificate(gateway, setting.secrets)
    routes, policies, warnings = [], {}, [fault] if fault else []
    for index, route in enumerate(gateway.spec.http.routes):
        wanted = route.backend(gateway.metadata.namespace)
        backend, policy = claimants.get(wanted), governors[route.name]
        problems = _backend_problem(wanted, backend, gateway), _policy_problem(policy)
        warnings += (
            Fault(StatusReason.ROUTE_CLOSED, f"route {route.name} is closed: {why}", where)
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
    if backend.gateway != gateway.metadata.name:
        return f"{wanted} is served by Gateway {backend.gateway}"
    return None


def _policy_problem(policy: Claimant | None) -> str | None:
    if policy is None:
        return "no AAuthPolicy governs it"
    return None if policy.service else f"{policy.key} is not in force"
