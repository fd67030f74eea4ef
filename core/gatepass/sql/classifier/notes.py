"""What has been found in one statement so far."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gatepass.sql.effects import Boundary, DbObject, Effect
from gatepass.sql.parser import Node, strings_of
from gatepass.sql.vocabulary import RANK, RELATION_KINDS, Group, Kind, Resolution

ANY_TABLE = DbObject(Kind.TABLE, is_opaque=True)
ROW_GROUPS = (Group.DELETE, Group.MODIFY, Group.WRITE, Group.READ)

_MAX_NAME = 4096
_RESOLUTIONS = list(Resolution)
_IN_SCHEMAS = RELATION_KINDS | {Kind.FUNCTION}


@dataclass(frozen=True, slots=True)
class SearchPath:
    """What is known of a session without a catalog. It changes resolutions alone."""

    is_changed: bool = False
    temp_tables: frozenset[str] = frozenset()

    def resolution_of(self, target: DbObject) -> Resolution:
        if target.is_opaque:
            return Resolution.UNRESOLVED
        if target.schema or target.kind not in _IN_SCHEMAS:
            return Resolution.QUALIFIED_SYNTACTIC
        if target.kind in RELATION_KINDS and target.name in self.temp_tables:
            return Resolution.MAYBE_TEMP_SHADOWED
        if self.is_changed:
            return Resolution.AMBIGUOUS_AFTER_SEARCH_PATH
        return Resolution.UNQUALIFIED_SYNTACTIC


class Scope(NamedTuple):
    """The names that WITH has given, as one place in the tree sees them."""

    positions: Mapping[str, int]
    visible: int
    """How many of them, from the first."""
    outer: "Scope | None"


class Heading(NamedTuple):
    group: Group
    subtype: str = ""
    has_where: bool = False
    part: str = ""
    """Effects that differ in nothing else are one, unless this differs."""


Gathered = dict[Heading, dict[DbObject, None]]


@dataclass(slots=True)
class Notes:
    """The fields that `Statement` has too mean the same here."""

    verb: str = ""
    effects: Gathered = field(default_factory=dict)
    implied: Gathered = field(default_factory=dict)
    calls: dict[DbObject, None] = field(default_factory=dict)
    operators: dict[DbObject, None] = field(default_factory=dict)
    attributes: dict[DbObject, None] = field(default_factory=dict)
    error: str = ""
    holds_secret: bool = False
    boundary: Boundary | None = None
    prepared_name: str | None = None
    executes: str | None = None
    deallocates: str | None = None
    declares_cursor: str | None = None
    holds_cursor: bool = False
    uses_cursor: str | None = None
    copies_in: bool = False
    unsettles: bool = False
    lifts_read_only: bool = False
    depends_on_constants: bool = False
    not_rewritable: str = ""

    pending: list[tuple[Any, Scope | None]] = field(default_factory=list)
    """The parts of the tree that are still to be walked, the next one last."""
    root: Node = field(default_factory=dict)
    named: list[Node] = field(default_factory=list)
    """The nodes that name a relation to read."""
    changed: list[DbObject] = field(default_factory=list)
    """The relations whose existing rows its expressions can see, as it changes them."""
    full_column_names: set[str] = field(default_factory=set)
    """Each `table` of a `schema.table.column`."""
    set_values: list[int] = field(default_factory=list)
    """The locations of the values that it gives to settings."""
    names_columns: bool = False
    quoted_queries: int = 0
    names_in_strings: bool = False
    only_plans: bool = False
    exports: list[Heading] = field(default_factory=list)
    """How what it reads leaves the database, other than as a result."""
    new_schema: str = ""

    def add(
        self,
        group: Group,
        subtype: str = "",
        objects: Iterable[DbObject] = (),
        *,
        has_where: bool = False,
        part: str = "",
    ) -> None:
        found = dict.fromkeys(objects)
        # A lack of objects needs a cover of its own, which others' objects must not hide.
        part = part if found or group is Group.READ else "bare"
        self.effects.setdefault(Heading(group, subtype, has_where, part), {}).update(found)

    def imply(self, group: Group, subtype: str, objects: Iterable[DbObject]) -> None:
        if found := dict.fromkeys(objects):
            self.implied.setdefault(Heading(group, subtype), {}).update(found)

    def expose(self, objects: list[DbObject]) -> None:
        """Their rows get another name, which the rules about them might not match."""
        for group in ROW_GROUPS:
            self.imply(group, "", objects)

    def give_up(self, why: str) -> None:
        self.add(Group.UNKNOWN)
        self.error = self.error or why
        self.unsettles = self.lifts_read_only = self.depends_on_constants = True

    def walk(self, node: Node, scope: Scope | None = None, *, but: Iterable[str] = ()) -> None:
        """Have its fields walked, but for those that the caller has dealt with."""
        self.pending.extend(
            (value, scope)
            for name, value in reversed(node.items())
            if isinstance(value, dict | list) and name not in but
        )


def effects_of(gathered: Gathered, path: SearchPath) -> tuple[Effect, ...]:
    effects = []
    for (group, subtype, has_where, _), objects in gathered.items():
        bare = Resolution.UNRESOLVED if group is Group.UNKNOWN else Resolution.QUALIFIED_SYNTACTIC
        worst = max(map(path.resolution_of, objects), key=_RESOLUTIONS.index, default=bare)
        effects.append(Effect(group, subtype, tuple(objects), worst, has_where))
    return tuple(sorted(effects, key=lambda effect: RANK[effect.group]))


def relation(node: Node, kind: Kind = Kind.TABLE) -> DbObject:
    node = node.get("RangeVar", node)
    return DbObject(kind, node["relname"], node.get("schemaname", ""))


def dotted(kind: Kind, parts: list[Node]) -> DbObject:
    *_, schema, name = "", "", *strings_of(parts)
    return DbObject(kind, name, schema)


def role(node: Node) -> DbObject:
    node = node.get("RoleSpec", node)
    if "rolename" in node:
        return DbObject(Kind.ROLE, node["rolename"])
    name = node["roletype"].removeprefix("ROLESPEC_").lower()
    return DbObject(Kind.ROLE, name, is_opaque=name != "public")


def computed(kind: Kind, name: str | None) -> DbObject:
    """None stands for a name that an expression gives. One too long to keep is as good as that."""
    if name is None or len(name) > _MAX_NAME:
        return DbObject(kind, is_opaque=True)
    return DbObject(kind, name)
