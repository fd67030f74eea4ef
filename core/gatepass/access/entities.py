"""Who asks, and for what, as Cedar's entities. Names travel as JSON, never as Cedar text."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

from gatepass.access.catalogue import Reachable
from gatepass.access.rules import Uid
from gatepass.access.schema import ACTION_GROUPS
from gatepass.destinations import Destination
from gatepass.errors import InvalidValueError
from gatepass.identities import USER_PREFIX, namespace_of, root_identity

MAX_ARGUMENT_SIZE = 1 << 16

_LONGS = range(-(1 << 63), 1 << 63)
_ARGUMENT_TYPES = "strings", "numbers", "decimals", "booleans", "lists"


@dataclass(frozen=True)
class Principal:
    identity: str
    groups: tuple[str, ...] = ()
    is_person: bool = False
    on_behalf_of: str | None = None
    approved: bool = False


class Entity(NamedTuple):
    uid: Uid
    parents: tuple[Uid, ...] = ()
    attributes: tuple[tuple[str, object], ...] = ()
    tags: tuple[tuple[str, object], ...] = ()

    def as_json(self) -> dict[str, object]:
        return {
            "uid": self.uid.as_json(),
            "parents": [each.as_json() for each in self.parents],
            "attrs": dict(self.attributes),
            "tags": dict(self.tags),
        }


def principal_entity(who: Principal) -> Entity:
    identity = root_identity(who.identity)
    if who.is_person:
        groups = tuple(Uid("Group", name) for name in dict.fromkeys(who.groups))
        user = Uid("User", identity.removeprefix(USER_PREFIX))
        return Entity(user, groups, (("identity", identity),))
    namespace = namespace_of(identity)
    return Entity(
        Uid("Agent", identity),
        (Uid("Namespace", namespace),) if namespace else (),
        (("identity", identity), ("onBehalfOf", who.on_behalf_of or "")),
    )


def resource_entity(resource: Reachable | Destination) -> Entity:
    if isinstance(resource, Destination):
        place = _plain(resource)
        attributes = _attributes(place.host, "", "tcp", "", place)
        return Entity(Uid("Destination", str(place)), (), attributes)
    place = _plain(resource.upstream or resource.destination)
    names = dict.fromkeys(map(_plain, (place, resource.destination, *resource.hosts)))
    namespace, environment = resource.namespace, resource.environment or ""
    return Entity(
        Uid(resource.key.partition(" ")[0], f"{namespace}/{resource.name}"),
        (Uid("Namespace", namespace), *(Uid("Destination", str(each)) for each in names)),
        _attributes(resource.name, namespace, resource.kind, environment, place),
        tuple(resource.labels.items()),
    )


def _plain(destination: Destination) -> Destination:
    """A final dot would make another name of the same host."""
    return Destination(destination.host.removesuffix("."), destination.port)


def _attributes(
    name: str, namespace: str, kind: str, environment: str, place: Destination
) -> tuple[tuple[str, object], ...]:
    named = {"name": name, "namespace": namespace, "kind": kind, "environment": environment}
    return (*named.items(), ("host", place.host), ("port", place.port))


def action_entity(action: str) -> Entity:
    return Entity(Uid("Action", action), tuple(Uid("Action", of) for of in ACTION_GROUPS[action]))


def argument_entities(arguments: Mapping[str, object], wanted: Iterable[str]) -> dict[str, Entity]:
    """By the field of the context. Only what a policy names is copied, however large the call."""
    tags: dict[str, dict[str, object]] = {field: {} for field in _ARGUMENT_TYPES}
    for name in wanted:
        value: object = arguments
        for step in name.split("."):
            value = value.get(step) if isinstance(value, Mapping) else None
        for field, typed in _by_type(value).items():
            tags[field][name] = typed
    return {
        field: Entity(Uid(field.title(), "arguments"), tags=tuple(found.items()))
        for field, found in tags.items()
    }


def _by_type(value: object) -> dict[str, object]:
    match value:
        case bool():
            return {"booleans": value}
        case int() | float() | Decimal():
            return _as_numbers(Decimal(repr(value) if isinstance(value, float) else value))
        case str():
            _check_size(len(value))
            return {"strings": value}
        case list() if all(isinstance(each, str) for each in value):
            _check_size(sum(len(each) + 1 for each in value))
            return {"lists": value}
    return {}


def _as_numbers(number: Decimal) -> dict[str, object]:
    """Nothing is rounded: 100.00001 must not pass for 100."""
    if not number.is_finite() or number.adjusted() > 19 or number != round(number, 4):
        return {}
    found: dict[str, object] = {}
    if number == int(number) and int(number) in _LONGS:
        found["numbers"] = int(number)
    if int(number * 10_000) in _LONGS:
        found["decimals"] = {"__extn": {"fn": "decimal", "arg": f"{number:.4f}"}}
    return found


def _check_size(size: int) -> None:
    if size > MAX_ARGUMENT_SIZE:
        raise InvalidValueError("an argument that a policy reads is too large to judge")
