"""Gives the relations that a statement names their identities, and adds what they reach."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from gatepass.sql.catalog import Catalog, Entry, Name, NameKind
from gatepass.sql.effects import DbObject, Effect, Statement
from gatepass.sql.foresight import Sight
from gatepass.sql.reach import Reached, Relation, Use
from gatepass.sql.vocabulary import RELATION_KINDS, Group, Kind, Resolution

_USES = {
    Group.READ: Use.READ,
    Group.BULK_EXPORT: Use.READ,
    Group.UNSAFE_IO: Use.READ,
    Group.LOCK: Use.READ,
    Group.WRITE: Use.INSERT,
    Group.BULK_LOAD: Use.INSERT,
    Group.MODIFY: Use.MODIFY,
    Group.DELETE: Use.DELETE,
}
_SIDE_EFFECTS = {Use.READ: Group.READ, Use.MODIFY: Group.MODIFY}
_ANY_RELATION = DbObject(Kind.TABLE, is_opaque=True)


def relation_names(statement: Statement) -> Iterator[Name]:
    for effect in (*statement.effects, *statement.implied):
        yield from (_name(effect, each) for each in effect.objects if _can_be_looked_up(each))


def resolve_relations(statement: Statement, catalog: Catalog, sight: Sight) -> Statement:
    reached: list[Effect] = []

    def resolve(effect: Effect) -> Effect:
        entries = {
            each: sight.finds(_name(effect, each), catalog)
            for each in effect.objects
            if _can_be_looked_up(each)
        }
        reached.extend(_implied(effect, entries))
        return _resolved(effect, entries, sight)

    effects = tuple(map(resolve, statement.effects))
    if statement.verb == "TRUNCATE":
        # The catalog tells where CASCADE leads, which the text alone left open.
        emptied = (each for each in (*effects, *reached) if each.subtype == "truncate")
        implied = [replace(each, group=Group.DELETE, subtype="") for each in emptied]
    else:
        implied = [*map(resolve, statement.implied)]
    return replace(
        statement,
        effects=effects,
        implied=tuple(dict.fromkeys(implied + reached)),
        unsettles=statement.unsettles or any(map(_changes_settings, reached)),
    )


def _changes_settings(effect: Effect) -> bool:
    identities = (each.identity for each in effect.objects)
    return effect.group is Group.MODIFY and "pg_catalog.pg_settings" in identities


def _can_be_looked_up(target: DbObject) -> bool:
    return target.kind in RELATION_KINDS and not (target.is_opaque or target.is_new)


def _use(effect: Effect) -> Use:
    return Use.TRUNCATE if effect.subtype == "truncate" else _USES.get(effect.group, Use.DEFINE)


def _name(effect: Effect, target: DbObject) -> Name:
    return Name(NameKind.RELATION, target.name, target.schema, _use(effect))


def _resolved(effect: Effect, entries: dict[DbObject, Entry], sight: Sight) -> Effect:
    if not effect.objects:
        return effect
    if entries and sight is not Sight.EXACT:
        return replace(effect, resolution=Resolution.CATALOG_UNAVAILABLE)
    objects = tuple(
        _identified(each, entries[each].relations[0])
        if each in entries and entries[each].relations
        else each
        for each in effect.objects
    )
    hidden = (each for entry in entries.values() for each in entry.relations[1:])
    objects += tuple(replace(_as_object(each), schema=each.schema) for each in hidden)
    identities = [each.identity for each in objects if each.kind in RELATION_KINDS]
    if not all(entry.is_complete for entry in entries.values()):
        resolution = Resolution.CATALOG_UNAVAILABLE
    elif identities and all(identities):
        resolution = Resolution.CATALOG_RESOLVED
    else:
        resolution = Resolution.CATALOG_UNRESOLVED
    return replace(effect, objects=objects, resolution=resolution)


def _identified(target: DbObject, relation: Relation) -> DbObject:
    return replace(target, resolved_schema=relation.schema, identity=relation.identity)


def _as_object(relation: Relation) -> DbObject:
    return DbObject(
        Kind.TABLE, relation.name, resolved_schema=relation.schema, identity=relation.identity
    )


def _implied(effect: Effect, entries: dict[DbObject, Entry]) -> Iterator[Effect]:
    use = _use(effect)
    objects: dict[tuple[Group, str, str], dict[DbObject, None]] = defaultdict(dict)
    for entry in entries.values():
        for each in entry.reached:
            action = (
                (effect.group, effect.subtype) if each.use is use else (_SIDE_EFFECTS[each.use], "")
            )
            objects[(*action, each.through)][_as_object(each.relation)] = None
        for each in (*(Reached(named, use) for named in entry.relations), *entry.reached):
            if each.relation.server and each.use is not Use.DEFINE:
                accessed = _as_object(each.relation), DbObject(Kind.SERVER, each.relation.server)
                objects[Group.UNSAFE_IO, "fdw_access", each.through].update(dict.fromkeys(accessed))
    for (group, subtype, through), reached in objects.items():
        resolution = Resolution.CATALOG_RESOLVED
        yield Effect(group, subtype, tuple(reached), resolution, effect.has_where, through)
    if not all(entry.is_complete for entry in entries.values()):
        yield from _anything_reached(effect)


def _anything_reached(effect: Effect) -> Iterator[Effect]:
    anything = replace(effect, objects=(_ANY_RELATION,), resolution=Resolution.CATALOG_UNAVAILABLE)
    yield anything
    use = _use(effect)
    if use is Use.DELETE:
        yield replace(anything, group=Group.MODIFY, subtype="")
    if use in (Use.INSERT, Use.MODIFY, Use.DELETE):
        yield replace(anything, group=Group.READ, subtype="")
    if use is not Use.DEFINE:
        yield replace(anything, group=Group.UNSAFE_IO, subtype="fdw_access")
