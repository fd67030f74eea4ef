"""Cedar's ruling on one question. The authority and the gateway both ask here.

A person needs a `permit`. An agent has its Permission, and only `forbid` binds it.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import Literal

from gatepass.access.catalogue import Access, PolicyText, Reachable
from gatepass.access.entities import (
    Entity,
    action_entity,
    argument_entities,
    principal_entity,
    resource_entity,
)
from gatepass.access.entities import Principal as Principal
from gatepass.access.rules import Uid
from gatepass.access.schema import CONNECT_ACTIONS
from gatepass.access.shelves import Shelf, Shelves
from gatepass.destinations import Destination
from gatepass.errors import InvalidValueError
from gatepass.identities import USER_PREFIX, root_identity
from gatepass.permissions.claims import EVERYONE
from gatepass.permissions.reasons import Reason

_MINUTE = timedelta(minutes=1)
_WEEKDAYS = "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"
_MAX_NAMED = 8
_MAX_REMEMBERED = 4096
# Cedar runs on the loop that serves every tenant. A step is one character compared.
_MAX_STEPS = 1 << 25
_STEPS_TO_PARSE = 32


@dataclass(frozen=True)
class Ruling:
    allowed: bool
    policies: tuple[str, ...] = ()
    """Those that decided it, as `namespace/name`, then `#` and the statement's `@id`, if any."""
    reason: Reason | None = None
    needs_approval: bool = False
    """It is refused, and would be allowed if `context.approved` were true."""
    until: datetime | None = None
    """When to ask again, if a policy reads the time. It is at most a minute away."""


_UNOPPOSED = Ruling(allowed=True)
_NOT_PERMITTED = Ruling(allowed=False, reason=Reason.NOT_PERMITTED)

_Bearing = Sequence[tuple[Entity, Shelf]]
"""The rules that could match, each with the principal for whom it is evaluated."""


@dataclass(frozen=True)
class _Question:
    who: Principal
    action: str
    resource: Reachable | Destination
    now: datetime
    needs_permit: bool
    context: Mapping[str, object] = field(default_factory=dict)
    arguments: Mapping[str, object] | None = None
    at_best: bool = False


class Judge:
    def __init__(self, access: Access | None) -> None:
        self.resources: Mapping[str, Reachable] = access.resources if access else {}
        self._policies = defaultdict[str, list[PolicyText]](list)
        for policy in access.policies if access else ():
            self._policies[policy.governs].append(policy)
        self._shelves: dict[str, Shelves] = {}
        self._connections: dict[object, Ruling] = {}

    def connect(self, who: Principal, resource: Reachable | Destination, now: datetime) -> Ruling:
        """Only the administrator's forbids bear on a raw destination. No person reaches one."""
        is_raw = isinstance(resource, Destination)
        if who.is_person and is_raw:
            return _NOT_PERMITTED
        if not self._policies:
            return _NOT_PERMITTED if who.is_person else _UNOPPOSED
        # Every open tunnel asks again every few seconds.
        key = who, resource_entity(resource)
        ruling = self._connections.get(key)
        if ruling is None or (ruling.until and not ruling.until - _MINUTE <= now < ruling.until):
            if len(self._connections) >= _MAX_REMEMBERED:
                self._connections.clear()
            question = _Question(who, connect_action(resource), resource, now, who.is_person)
            ruling = self._connections[key] = self._rule(question)
        return ruling

    def request(
        self, who: Principal, resource: Reachable, method: str, path: str, now: datetime
    ) -> Ruling:
        """At a Kubernetes Backend it is `k8sAccess` that permits, and this can only forbid."""
        needs_permit = who.is_person and resource.kind != "kubernetes"
        context = {"method": method, "path": path}
        return self._rule(_Question(who, "httpRequest", resource, now, needs_permit, context))

    def tool(
        self,
        who: Principal,
        resource: Reachable,
        name: str,
        arguments: Mapping[str, object] | None,
        now: datetime,
    ) -> Ruling:
        """Without `arguments`: might any call be allowed? It is for lists, and errs to yes."""
        context = {"tool": name, "argumentNames": list(arguments or ())}
        question = _Question(who, "mcpCallTool", resource, now, who.is_person, context)
        return self._rule(replace(question, arguments=arguments, at_best=arguments is None))

    def mcp_item(
        self,
        who: Principal,
        resource: Reachable,
        kind: Literal["resource", "prompt"],
        name: str,
        now: datetime,
    ) -> Ruling:
        action, key = ("mcpGetPrompt", "prompt") if kind == "prompt" else ("mcpReadResource", "uri")
        return self._rule(_Question(who, action, resource, now, who.is_person, {key: name}))

    def approve(self, who: Principal, resource: Reachable, requester: str, now: datetime) -> Ruling:
        """Access that was itself approved gives no right to approve more."""
        requester = root_identity(requester)
        if not who.is_person or who.identity == requester:
            return _NOT_PERMITTED
        standing, context = replace(who, approved=False), {"requester": requester}
        return self._rule(_Question(standing, "approve", resource, now, True, context))

    def binds(self, who: Principal, resource: Reachable | Destination) -> bool:
        """False if no policy could refuse this agent anything there."""
        if who.is_person:
            return True
        governing = self._governing(resource)
        return any(each.broken or _bearing(each, who, resource) for each in governing)

    def _governing(self, resource: Reachable | Destination) -> list[Shelves]:
        scopes = (
            (EVERYONE,) if isinstance(resource, Destination) else (EVERYONE, resource.namespace)
        )
        for scope in scopes:
            if scope in self._policies and scope not in self._shelves:
                self._shelves[scope] = Shelves(self._policies[scope])
        return [self._shelves[scope] for scope in scopes if scope in self._shelves]

    def _rule(self, question: _Question) -> Ruling:
        who, governing = question.who, self._governing(question.resource)
        if broken := [name for each in governing for name in each.broken]:
            return _refusal(Reason.POLICY_ERROR, broken)
        bearing = [
            (principal, shelf)
            for each in governing
            for principal, shelf in _bearing(each, who, question.resource)
            if question.action in shelf.actions and (question.needs_permit or not shelf.is_permit)
        ]
        if not bearing:
            return _NOT_PERMITTED if question.needs_permit else _UNOPPOSED
        ruling = _evaluate(question, bearing, approved=who.approved)
        may_change = not who.approved and any(shelf.reads_approval for _, shelf in bearing)
        if may_change and not ruling.allowed and question.action != "approve":
            ruling = _considering_approval(question, bearing, ruling)
        if any(shelf.reads_time for _, shelf in bearing):
            return replace(ruling, until=_minute_of(question.now) + _MINUTE)
        return ruling


def connect_action(resource: Reachable | Destination) -> str:
    return CONNECT_ACTIONS["tcp" if isinstance(resource, Destination) else resource.kind]


def _bearing(shelves: Shelves, who: Principal, resource: Reachable | Destination) -> _Bearing:
    principal, target = principal_entity(who), resource_entity(resource)
    places = None, target.uid, *target.parents
    found = [
        (principal, shelf)
        for shelf in shelves.matching((None, principal.uid, *principal.parents), places)
        if who.is_person or (shelf.is_for_agents and not shelf.is_permit)
    ]
    if who.on_behalf_of and who.on_behalf_of.startswith(USER_PREFIX):
        # Their groups are known only from a login, so only the forbids that name them apply.
        user = principal_entity(Principal(who.on_behalf_of, is_person=True))
        found += (
            (user, each) for each in shelves.matching([user.uid], places) if not each.is_permit
        )
    return found


def _considering_approval(question: _Question, bearing: _Bearing, refused: Ruling) -> Ruling:
    if refused.reason is Reason.POLICY_ERROR:
        return refused
    if not (approved := _evaluate(question, bearing, approved=True)).allowed:
        return refused
    # An agent can wait for the approval of a call, and has no way to request access.
    can_ask = question.who.is_person or question.action == "mcpCallTool"
    reason = Reason.APPROVAL_REQUIRED if can_ask else refused.reason
    return Ruling(False, refused.policies or approved.policies, reason, needs_approval=True)


def _evaluate(question: _Question, bearing: _Bearing, *, approved: bool) -> Ruling:
    wanted = {name for _, shelf in bearing for name in shelf.arguments}
    try:
        arguments = argument_entities(question.arguments or {}, wanted) if wanted else {}
    except InvalidValueError:
        return _refusal(Reason.POLICY_ERROR, ())
    action, resource = action_entity(question.action), resource_entity(question.resource)
    sent = {
        name: value
        for name, value in question.context.items()
        if any(name in shelf.reads for _, shelf in bearing)
    }
    if _steps(bearing, resource, (sent, [each.tags for each in arguments.values()])) > _MAX_STEPS:
        return _refusal(Reason.POLICY_ERROR, ())
    context = {
        **sent,
        **_clock(question.now),
        **{name: {"__entity": each.uid.as_json()} for name, each in arguments.items()},
        "approved": approved,
    }
    asked = {
        "action": action.uid.as_json(),
        "resource": resource.uid.as_json(),
        "context": json.dumps(context),
    }
    known = [each.as_json() for each in (action, resource, *arguments.values())]
    entities: dict[Uid, str] = {}
    permits, forbids = list[str](), list[str]()
    for principal, shelf in bearing:
        if principal.uid not in entities:
            entities[principal.uid] = json.dumps([principal.as_json(), *known])
        request: dict[str, object] = {"principal": principal.uid.as_json(), **asked}
        outcome = shelf.evaluate(request, entities[principal.uid], at_best=question.at_best)
        if outcome.failed:
            return _refusal(Reason.POLICY_ERROR, outcome.failed)
        (permits if shelf.is_permit else forbids).extend(outcome.matched)
    if forbids:
        return _refusal(Reason.FORBIDDEN_BY_POLICY, forbids)
    if question.needs_permit and not permits:
        return _NOT_PERMITTED
    return Ruling(allowed=True, policies=_first_of(permits))


def _steps(bearing: _Bearing, resource: Entity, sent: object) -> int:
    """The most that it could take. Cedar parses the whole question anew for each shelf."""
    size = len(json.dumps(sent, ensure_ascii=False))
    parsing = len(bearing) * _STEPS_TO_PARSE * (size + len(json.dumps(resource)))
    return parsing + size * sum(shelf.passes for _, shelf in bearing)


def _minute_of(now: datetime) -> datetime:
    return now.astimezone(UTC).replace(second=0, microsecond=0)


def _clock(now: datetime) -> dict[str, object]:
    minute = _minute_of(now)
    instant = {"__extn": {"fn": "datetime", "arg": f"{minute:%Y-%m-%dT%H:%M:%SZ}"}}
    return {"now": instant, "hour": minute.hour, "weekday": _WEEKDAYS[minute.weekday()]}


def _refusal(reason: Reason, policies: Iterable[str]) -> Ruling:
    return Ruling(False, _first_of(policies), reason)


def _first_of(policies: Iterable[str]) -> tuple[str, ...]:
    return tuple(sorted(set(policies))[:_MAX_NAMED])
