"""The catalog is read before a text runs, and the text's own statements may outdate it."""

from enum import IntEnum, auto
from typing import NamedTuple

from gatepass.sql.catalog import Catalog, Entry, Name
from gatepass.sql.effects import Boundary, Statement
from gatepass.sql.vocabulary import Group, Kind

_UNKNOWN = Entry(is_complete=False)


class Sight(IntEnum):
    """How far the catalog holds for one statement."""

    EXACT = auto()
    ANY_SCHEMA = auto()
    """The path or the role may differ by then, so a name could be any of its namesakes."""
    BLIND = auto()
    """Definitions may differ too, so a name could be anything."""

    def asks(self, name: Name) -> Name:
        if self is Sight.EXACT:
            return name
        # The temporary schema has two names, and may not exist yet.
        schema = "" if name.schema.startswith("pg_temp") else name.schema
        return name._replace(schema=schema, anywhere=True)

    def finds(self, name: Name, catalog: Catalog) -> Entry:
        return _UNKNOWN if self is Sight.BLIND else catalog.get(self.asks(name), _UNKNOWN)


class Sights(NamedTuple):
    relations: Sight = Sight.EXACT
    functions: Sight = Sight.EXACT

    def after(self, statement: Statement) -> "Sights":
        """For a statement that unsettles."""
        # A commit ends what SET LOCAL began. A rollback also brings back what was dropped.
        if may_revert(statement) and statement.verb != "COMMIT":
            return Sights(Sight.BLIND, Sight.BLIND)
        relations = functions = Sight.ANY_SCHEMA
        for effect in statement.effects:
            if effect.group in (Group.UNKNOWN, Group.PROCEDURAL):
                return Sights(Sight.BLIND, Sight.BLIND)
            if effect.group not in (Group.SCHEMA_CREATE, Group.SCHEMA_ALTER):
                continue
            # A new table or index is no way to rows that were there before.
            if effect.subtype not in ("create_table", "create_index"):
                relations = Sight.BLIND
            if any(each.kind in (Kind.FUNCTION, Kind.SCHEMA) for each in effect.objects):
                functions = Sight.BLIND
        return Sights(max(self.relations, relations), max(self.functions, functions))


def may_revert(statement: Statement) -> bool:
    """Whether it can undo something that its transaction has done."""
    ends = statement.boundary in (Boundary.END, Boundary.WITHIN)
    return ends and statement.verb not in ("SAVEPOINT", "RELEASE")
