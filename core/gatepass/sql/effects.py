"""What is known about one statement: first from its text alone, then with the catalog's help."""

from dataclasses import dataclass
from enum import Enum, auto

from gatepass.sql.vocabulary import Group, Kind, Resolution


@dataclass(frozen=True, slots=True)
class DbObject:
    kind: Kind
    name: str = ""
    """As the server reads it: folded unless it was quoted. Or the host, the path, the program."""
    schema: str = ""
    """As written."""
    port: int | None = None
    is_opaque: bool = False
    """An expression gives its name, so it could be any object of its kind."""
    is_new: bool = False
    """The statement creates it, so an existing object of that name is not the one meant."""

    resolved_schema: str = ""
    identity: str = ""
    """From the catalog: `schema.name`, or `schema.name(arguments)` for a function."""


@dataclass(frozen=True, slots=True)
class Effect:
    group: Group
    subtype: str = ""
    objects: tuple[DbObject, ...] = ()
    resolution: Resolution = Resolution.QUALIFIED_SYNTACTIC
    has_where: bool = False
    """It is a top-level UPDATE or DELETE with a WHERE."""
    through: str = ""
    """For an implied effect: the identity of the view through which its objects are reached."""


@dataclass(frozen=True, slots=True)
class Mention:
    """Where a SELECT names a relation. Offsets count characters of the whole text."""

    relation: DbObject
    start: int
    end: int
    has_alias: bool
    not_rewritable: str = ""
    """Why this one cannot be replaced, though others may."""


class Boundary(Enum):
    BEGIN = auto()
    END = auto()
    """No transaction is open after it. So not ROLLBACK TO, nor AND CHAIN."""
    WITHIN = auto()


@dataclass(frozen=True, slots=True)
class Statement:
    verb: str
    effects: tuple[Effect, ...]
    """The gravest first, and never empty. Some rule must cover each object of each."""
    implied: tuple[Effect, ...] = ()
    """What it reaches indirectly. These need no cover, but a rule that names them can object."""
    calls: tuple[DbObject, ...] = ()
    """Every function that it calls by name."""
    operators: tuple[DbObject, ...] = ()
    """Every operator that it uses, with the kind `function`."""
    attributes: tuple[DbObject, ...] = ()
    """Every `name` in `row.name`, with the kind `function`: it is a call unless it is a column."""
    error: str = ""
    """Why its effect is `unknown`. It quotes no constant."""

    start: int = 0
    end: int = 0
    digest: str = ""
    redacted: str = ""
    """Its text without constants and comments, cut to a bounded length."""
    holds_secret: bool = False
    """Its constants may include a password or a key, so only `redacted` may be shown."""

    boundary: Boundary | None = None
    prepares: "tuple[str, Statement] | None" = None
    executes: str | None = None
    """Its effects are then only its own, such as those of the arguments."""
    deallocates: str | None = None
    """The empty name stands for all."""
    declares_cursor: str | None = None
    holds_cursor: bool = False
    uses_cursor: str | None = None
    copies_in: bool = False

    unsettles: bool = False
    """Names may mean something else after it: it sets the path or the role, or is DDL or code."""
    has_quoted_queries: bool = False
    """It runs a query that is in a string, whose names the server looks up only then."""
    lifts_read_only: bool = False
    depends_on_constants: bool = True
    """If not, any other numbers and strings in their places would leave all of the above as it
    is, offsets aside."""
    mentions: tuple[Mention, ...] = ()
    not_rewritable: str = "it is not a plain SELECT"
    """Why its relations cannot be replaced. Empty if they can."""

    @property
    def uses(self) -> int:
        """How many names it has, which is what judging it costs."""
        objects = sum(len(effect.objects) for effect in self.effects + self.implied)
        return objects + len(self.calls) + len(self.operators) + len(self.attributes)
