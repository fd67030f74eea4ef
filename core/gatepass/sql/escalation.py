"""The functions that a statement may call, by name or otherwise, and which of them are unknown."""

from collections.abc import Collection, Iterator
from dataclasses import replace

from gatepass.resources.db_service import DBServiceSpec
from gatepass.sql.catalog import Catalog, Entry, Function, Name, NameKind, Origin
from gatepass.sql.effects import DbObject, Effect, Statement
from gatepass.sql.executing import in_order
from gatepass.sql.foresight import Sight
from gatepass.sql.safe_functions import SAFE_FUNCTIONS
from gatepass.sql.vocabulary import Group, Kind, Resolution

_BUILT_IN = "pg_catalog"
_ANY_FUNCTION = DbObject(Kind.FUNCTION, is_opaque=True)


def function_names(statement: Statement) -> Iterator[Name]:
    for kind, targets in (
        (NameKind.FUNCTION, statement.calls),
        (NameKind.OPERATOR, statement.operators),
        (NameKind.ATTRIBUTE, statement.attributes),
    ):
        yield from (Name(kind, each.name, each.schema) for each in targets)


def function_object(function: Function) -> DbObject:
    return DbObject(
        Kind.FUNCTION, function.name, resolved_schema=function.schema, identity=function.identity
    )


def may_unsettle(function: Function) -> bool:
    """The server lets only volatile functions run SET or DDL."""
    return function.origin is Origin.USER and function.is_volatile


def escalate(
    statement: Statement, spec: DBServiceSpec, catalog: Catalog | None, sight: Sight
) -> Statement:
    """Unknown functions get an effect. Without escalation it is only implied."""
    listed = frozenset(spec.safe_function_allowlist) or SAFE_FUNCTIONS
    unknown: list[DbObject] = []
    unsettles, is_certain = statement.unsettles, sight is Sight.EXACT
    for name in function_names(statement):
        entry = Entry() if catalog is None else sight.finds(name, catalog)
        unsettles = unsettles or any(map(may_unsettle, entry.functions))
        unknown.extend(_unknown(name, entry.functions, listed))
        if not entry.is_complete and name.schema != _BUILT_IN and spec.escalate_unknown_functions:
            unknown.append(_ANY_FUNCTION)
        is_certain = is_certain and entry.is_complete

    effects, implied = statement.effects, statement.implied
    if unknown:
        objects = tuple(dict.fromkeys(unknown))
        resolution = _syntactic(objects) if catalog is None else _looked_up(objects, is_certain)
        effect = Effect(Group.PROCEDURAL, "escalated_function_call", objects, resolution)
        if spec.escalate_unknown_functions:
            effects = in_order([*effects, effect])
        else:
            implied = (*implied, effect)
    elif unsettles == statement.unsettles:
        return statement
    return replace(statement, effects=effects, implied=implied, unsettles=unsettles)


def _unknown(
    name: Name, functions: Collection[Function], listed: frozenset[str]
) -> Iterator[DbObject]:
    if name.kind is NameKind.FUNCTION and not functions and not _is_listed(name, listed):
        yield DbObject(Kind.FUNCTION, name.name, name.schema)
    for function in functions:
        if not _is_safe(name, function, functions, listed):
            yield function_object(function)


def _is_listed(name: Name, listed: frozenset[str]) -> bool:
    if name.schema in ("", _BUILT_IN):
        return name.name in listed or f"{_BUILT_IN}.{name.name}" in listed
    return f"{name.schema}.{name.name}" in listed


def _is_safe(
    name: Name, function: Function, overloads: Collection[Function], listed: frozenset[str]
) -> bool:
    if name.kind is NameKind.OPERATOR and function.origin is Origin.EXTENSION:
        return True
    if function.identity in listed or f"{function.schema}.{function.name}" in listed:
        return True
    if function.name not in listed:
        return False
    if function.origin is not Origin.USER or function.schema == _BUILT_IN:
        return True
    # A bare name stands for a user's function only where it has no namesake in another schema.
    return (
        listed is not SAFE_FUNCTIONS
        and name.kind is NameKind.FUNCTION
        and not name.schema
        and all(each.schema == function.schema for each in overloads)
    )


def _syntactic(objects: Collection[DbObject]) -> Resolution:
    is_qualified = all(each.schema for each in objects)
    return Resolution.QUALIFIED_SYNTACTIC if is_qualified else Resolution.UNQUALIFIED_SYNTACTIC


def _looked_up(objects: Collection[DbObject], is_certain: bool) -> Resolution:
    if not is_certain:
        return Resolution.CATALOG_UNAVAILABLE
    is_resolved = all(each.identity for each in objects)
    return Resolution.CATALOG_RESOLVED if is_resolved else Resolution.CATALOG_UNRESOLVED
