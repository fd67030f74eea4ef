"""Reads an AccessPolicy's text into rules, each validated against the schema."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from gatepass.access import trees
from gatepass.access.schema import ACTION_GROUPS, ARGUMENT_FIELDS, schema
from gatepass.access.statements import PolicyTextError, Statement, split
from gatepass.destinations import parse_destination
from gatepass.errors import InvalidValueError
from gatepass.identities import DERIVED_PREFIX, USER_PREFIX

MAX_STATEMENTS = 1024

_MAX_DEPTH = 112  # Cedar reads its JSON form only to a depth of 128
_ID = re.compile(r"[A-Za-z0-9][-_.A-Za-z0-9]{0,62}")
_NAMESPACE = re.compile(r"[-a-z0-9]+")
_QUALIFIED = re.compile(r"[-a-z0-9]+/[-.a-z0-9]+")
_NOISE = re.compile(r"^(for policy `policy0`, |Policy parse error: )")


class Uid(NamedTuple):
    type: str
    id: str

    def as_json(self) -> dict[str, str]:
        return {"type": self.type, "id": self.id}


@dataclass(frozen=True)
class Rule:
    line: int
    id: str | None
    is_permit: bool
    principal: Uid | None
    """What its scope says that the principal is, or is in."""
    resource: Uid | None
    actions: frozenset[str]
    is_for_agents: bool
    reads: frozenset[str]
    """The fields of the context."""
    arguments: frozenset[str]
    """The names of the arguments that it may read."""
    as_json: str
    at_best: str
    """The same, for a tool's call whose arguments are not known yet."""
    loopholes: tuple[str, ...]
    """How a forbid may be got past, in ways that its author is unlikely to mean."""
    search_cost: int
    passes: int
    """At most how many times it goes over each character of what a caller sent."""


def read_rules(text: str) -> tuple[Rule, ...]:
    """Raises `PolicyTextError` for the first statement that is wrong."""
    statements = list(islice(split(text), MAX_STATEMENTS + 1))
    if len(statements) > MAX_STATEMENTS:
        problem = f"an AccessPolicy has at most {MAX_STATEMENTS:,} statements"
        raise PolicyTextError(statements[-1].line, problem)
    return tuple(map(_read, statements))


def _read(statement: Statement) -> Rule:
    tree = _validated(statement)
    conditions = tree["conditions"]
    name = tree.get("annotations", {}).get("id")
    if name is not None and not _ID.fullmatch(name):
        raise PolicyTextError(statement.line, "an @id has 1 to 63 letters, digits, `-`, `_` or `.`")
    if trees.depth(conditions) > _MAX_DEPTH:
        problem = "the condition is too long; put alternatives in a set, and use `contains`"
        raise PolicyTextError(statement.line, problem)
    if trees.uses_whole_context(conditions):
        raise PolicyTextError(statement.line, "`context` must be followed by one of its fields")
    for uid in map(Uid._make, trees.entities(tree)):
        if form := _form_unless_sound(uid):
            problem = f"{uid.type}::{json.dumps(uid.id[:100])} can match nothing; write {form}"
            raise PolicyTextError(statement.line, problem)
    tags, reads = trees.tag_names(conditions), trees.context_fields(conditions)
    if None in tags:
        raise PolicyTextError(statement.line, "a tag's name must be a string in quotes")
    as_json, reads_arguments = json.dumps(tree), bool(reads & ARGUMENT_FIELDS)
    search_cost = trees.search_cost(conditions)
    return Rule(
        line=statement.line,
        id=name,
        is_permit=tree["effect"] == "permit",
        principal=_named(tree["principal"]),
        resource=_named(tree["resource"]),
        actions=_actions(tree["action"]),
        is_for_agents=tree["principal"].get("entity_type") != "User",
        reads=reads,
        arguments=frozenset(filter(None, tags if reads_arguments else ())),
        as_json=as_json,
        at_best=json.dumps(trees.at_best(tree)) if reads_arguments else as_json,
        loopholes=tuple(_loopholes(tree) if tree["effect"] == "forbid" else ()),
        search_cost=search_cost,
        passes=search_cost + trees.count_context_reads(conditions),
    )


def _loopholes(forbid: trees.Tree) -> Iterator[str]:
    for name in trees.escapable_arguments(forbid):
        yield (
            f"a call gets past this forbid if {name!r} is missing or of another type; "
            "say what is allowed, under `unless`"
        )
    if "Destination" in trees.equated_types(forbid):
        yield "a Backend that leads there gets past this forbid; write `in` in place of `==`"
    for uid in map(Uid._make, trees.entities(forbid)):
        if uid.type == "User" and uid.id.startswith(USER_PREFIX):
            yield f"a User is named by the token's `sub` alone, with no {USER_PREFIX!r} before it"


def _validated(statement: Statement) -> trees.Tree:
    import cedarpy  # a gateway without policies does not pay for it

    statement.check_size()
    try:
        result = cedarpy.validate_policies(statement.text, schema())
        # A misspelt name explains whatever else is wrong.
        errors = (each.error for each in result.errors)
        problems = sorted(errors, key=lambda error: ("unrecognized" not in error, error))
        if result.validation_passed:
            found = json.loads(cedarpy.policies_to_json_str(statement.text))["staticPolicies"]
            if len(found) == 1:
                return dict(*found.values())
            problems = ["a template has no effect here; name the principal and the resource"]
    except ValueError as error:
        problems = [str(error)]
    problem = _NOISE.sub("", problems[0])[:300]
    if problem == "unexpected end of input":
        problem += "; a statement ends with `;`"
    raise PolicyTextError(statement.line, problem)


def _form_unless_sound(uid: Uid) -> str | None:
    """To Cedar any id will do, and a forbid that has a malformed one would silently bind nobody."""
    if uid.type in ("DBService", "Backend") and not _QUALIFIED.fullmatch(uid.id):
        return "namespace/name"
    if uid.type == "Agent" and uid.id.startswith(DERIVED_PREFIX):
        return "the agent that it descends from"
    if uid.type == "Agent" and uid.id.startswith(USER_PREFIX):
        return 'User::"SUB"'
    if uid.type == "Namespace" and not _NAMESPACE.fullmatch(uid.id):
        return "one namespace's name"
    if uid.type == "Destination":
        with suppress(InvalidValueError):
            destination = parse_destination(uid.id)
            if str(destination) == uid.id and not destination.host.endswith("."):
                return None
        return "host:port, in lower case and with no wildcard or final dot"
    return None


def _named(scope: trees.Tree) -> Uid | None:
    entity = scope.get("in", scope).get("entity")
    return Uid(entity["type"], entity["id"]) if entity else None


def _actions(scope: trees.Tree) -> frozenset[str]:
    if scope["op"] == "All":
        return frozenset(ACTION_GROUPS)
    named = {each["id"] for each in ([scope["entity"]] if "entity" in scope else scope["entities"])}
    return frozenset(name for name, groups in ACTION_GROUPS.items() if named & {name, *groups})
