"""What AccessPolicies say to `gatepass explain`, by the gateway's own Judge."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

from gatepass.access.catalogue import Reachable
from gatepass.access.judging import Judge, Principal, Ruling, connect_action
from gatepass.destinations import Destination
from gatepass.errors import InvalidValueError
from gatepass.http.paths import read_path
from gatepass.permissions.reasons import Reason


@dataclass(frozen=True)
class Use:
    """What the caller would go on to do, once connected."""

    request: str | None = None
    """`METHOD /path`."""
    tool: str | None = None
    arguments: Mapping[str, object] = field(default_factory=dict)


class Ruled(NamedTuple):
    action: str
    ruling: Ruling

    def to_json(self) -> dict[str, Any]:
        return {
            "action": self.action,
            "allowed": self.ruling.allowed,
            "policies": list(self.ruling.policies),
            "needs_approval": self.ruling.needs_approval,
        }

    def to_text(self) -> str:
        outcomes: Mapping[Reason | None, str] = {
            None: "is permitted" if self.ruling.policies else "is not forbidden",
            Reason.FORBIDDEN_BY_POLICY: "is forbidden",
            Reason.APPROVAL_REQUIRED: "is held for approval",
            Reason.POLICY_ERROR: "is refused for an error",
        }
        by = f" by {', '.join(self.ruling.policies)}" if self.ruling.policies else ""
        return f"policy: {self.action} {outcomes.get(self.ruling.reason, 'is not permitted')}{by}"


def rulings(
    judge: Judge, who: Principal, target: Reachable | Destination, use: Use, now: datetime
) -> Iterator[Ruled]:
    """Each action in turn, as far as the first that is refused."""
    kind = None if isinstance(target, Destination) else target.kind
    if use.request is not None and kind not in ("http", "ws", "kubernetes"):
        raise InvalidValueError("policies judge requests only at kinds http, ws and kubernetes")
    if use.tool is not None and kind != "mcp":
        raise InvalidValueError("policies judge tools only at a Backend of kind mcp")
    yield (connection := Ruled(connect_action(target), judge.connect(who, target, now)))
    if isinstance(target, Destination) or not connection.ruling.allowed:
        return
    if use.request is not None:
        method, _, rest = use.request.strip().partition(" ")
        path = read_path(rest.strip().partition("?")[0].encode(errors="replace"))
        each = (judge.request(who, target, method.upper(), at, now) for at in path.readings)
        yield Ruled("httpRequest", min(each, key=lambda ruling: ruling.allowed))
    if use.tool is not None:
        yield Ruled("mcpCallTool", judge.tool(who, target, use.tool, use.arguments, now))


def resource_at(judge: Judge, destination: Destination) -> Reachable | None:
    found = [
        each for each in judge.resources.values() if destination in (each.destination, *each.hosts)
    ]
    if len(found) > 1:
        keys = ", ".join(each.key for each in found)
        raise InvalidValueError(f"{destination} is claimed by {keys}; give NAMESPACE/NAME")
    return found[0] if found else None


def resource_named(judge: Judge, name: str) -> Reachable:
    """`name` is `namespace/name`, which may follow its kind as in a key."""
    found = [
        each
        for each in judge.resources.values()
        if name in (each.key, f"{each.namespace}/{each.name}")
    ]
    if len(found) > 1:
        raise InvalidValueError(f"give one of {' and '.join(repr(each.key) for each in found)}")
    if not found:
        raise InvalidValueError(f"no DBService or Backend {name!r} is open to people's policies")
    return found[0]
