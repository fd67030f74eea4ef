"""What to ask a server's catalog about names, and what its answer means."""

import json
from base64 import b64decode, b64encode
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum, auto
from typing import Any, NamedTuple

from gatepass.errors import GatepassError
from gatepass.sql.lookup import LOOKUP as LOOKUP
from gatepass.sql.lookup import MAX_ROWS
from gatepass.sql.reach import Link, Links, Reached, Relation, Use, links_followed, reach

# The parser cuts a name to 63 bytes of UTF-8, at the end of a character.
_MAYBE_CUT = 60


class UnreadableLookupError(GatepassError):
    pass


class NameKind(StrEnum):
    RELATION = auto()
    FUNCTION = auto()
    OPERATOR = auto()
    ATTRIBUTE = auto()
    """The `f` of `row.f`: a column, or else a call of `f(row)`."""
    OID = auto()
    """A function's number."""


class Name(NamedTuple):
    kind: NameKind
    name: str
    schema: str = ""
    use: Use = Use.READ
    """Of a relation. What it reaches depends on that."""
    anywhere: bool = False
    """Asks for all that it could stand for, whatever the search path and the role are."""


class Origin(StrEnum):
    SERVER = auto()
    EXTENSION = auto()
    USER = auto()


class Function(NamedTuple):
    schema: str
    name: str
    arguments: tuple[str, ...] = ()
    origin: Origin = Origin.USER
    """For the function behind an operator, the operator's."""
    is_volatile: bool = True

    @property
    def identity(self) -> str:
        return f"{self.schema}.{self.name}({', '.join(self.arguments)})"


@dataclass(frozen=True, slots=True)
class Entry:
    """What a name stands for. It is empty if there is no such thing."""

    relations: tuple[Relation, ...] = ()
    """The one that it means, then any hidden ones that were asked for. Or those found anywhere."""
    reached: tuple[Reached, ...] = ()
    functions: tuple[Function, ...] = ()
    """Each that it could call. The server's own operators are left out."""
    is_complete: bool = True
    """If not, it could stand for or reach anything else as well."""


Catalog = Mapping[Name, Entry]


@dataclass(frozen=True, slots=True)
class Lookup:
    entries: Catalog
    client_encoding: str
    standard_conforming_strings: bool
    read_only_by_default: bool


def function_name(oid: int) -> Name:
    return Name(NameKind.OID, str(oid % 2**32))


def relation_entry(relations: Iterable[Relation], use: Use, links: Links) -> Entry:
    named = tuple(relations)
    return Entry(named, tuple(each for one in named for each in reach(one, use, links)))


def lookup_argument(names: Sequence[Name], *, hidden: bool = False) -> bytes:
    """The parameter of `LOOKUP`. With `hidden`, a bare name finds its namesakes on the path too."""
    asked = [
        {"number": number, "hidden": hidden, **_question(name)}
        for number, name in enumerate(names)
        if name.name and "\0" not in name.name + name.schema
    ]
    return b64encode(json.dumps(asked, ensure_ascii=False).encode(errors="replace"))


def read_lookup(names: Sequence[Name], value: bytes) -> Lookup:
    try:
        answer = json.loads(b64decode(value).decode(errors="replace"))
        server_encoding, client_encoding, conforming, read_only, named, links, functions = answer
        entries = _relation_entries(names, named, links) | _function_entries(names, functions)
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise UnreadableLookupError("the server's catalog gave an unreadable answer") from error
    if server_encoding != "UTF8":
        entries.update((name, Entry(is_complete=False)) for name in names if _may_be_misread(name))
    return Lookup(entries, client_encoding, conforming is True, read_only is True)


def _question(name: Name) -> dict[str, object]:
    if name.kind is NameKind.OID:
        return {"kind": name.kind, "oid": name.name}
    return {
        "kind": name.kind,
        "schema": name.schema or None,
        "name": name.name,
        "anywhere": name.anywhere,
        "follow": sorted(links_followed(name.use)) if name.kind is NameKind.RELATION else None,
    }


def _may_be_misread(name: Name) -> bool:
    """A server in another encoding cuts names elsewhere, and may fold letters beyond ASCII."""
    return any(
        len(part.encode(errors="replace")) >= _MAYBE_CUT
        or any(letter.isupper() and not letter.isascii() for letter in part)
        for part in (name.schema, name.name)
        if not part.isascii()
    )


def _relation_entries(
    names: Sequence[Name], named: list[Any], rows: list[Any]
) -> dict[Name, Entry]:
    relations: dict[str, Relation] = {}
    unseen = set()
    for _, _, oid, address, server, is_in_snapshot in rows:
        schema, bare = address or ("", oid)
        relations[oid] = Relation(schema, bare, server or "")
        if not (address and is_in_snapshot):
            unseen.add(relations[oid])
    links: dict[Relation, list[tuple[Link, Relation]]] = defaultdict(list)
    for origin, link, oid in dict.fromkeys(tuple(row[:3]) for row in rows if row[1]):
        links[relations[origin]].append((Link(link), relations[oid]))
    found: dict[Name, dict[Relation, bool]] = defaultdict(dict)
    for number, oid, is_visible in named:
        if oid in relations:
            found[names[number]][relations[oid]] = is_visible is True

    entries = {}
    is_whole = max(len(named), len(rows)) <= MAX_ROWS
    for name in names:
        if name.kind is NameKind.RELATION:
            entry = relation_entry(_meanings(name, found[name]), name.use, links)
            met = (*entry.relations, *(each.relation for each in entry.reached))
            is_complete = is_whole and unseen.isdisjoint(met)
            entries[name] = Entry(entry.relations, entry.reached, is_complete=is_complete)
    return entries


def _meanings(name: Name, is_visible: Mapping[Relation, bool]) -> list[Relation]:
    if name.anywhere or name.schema:
        return sorted(is_visible)
    found = sorted(is_visible, key=lambda each: (not is_visible[each], each))
    # No other session can take a temporary table away.
    return found[:1] if found and found[0].schema.startswith("pg_temp") else found


def _function_entries(names: Sequence[Name], rows: list[Any]) -> dict[Name, Entry]:
    found = defaultdict(set)
    for number, address, types, is_volatile, is_built_in, is_in_extension in rows:
        if address:
            schema, bare = address
            origin = Origin.EXTENSION if is_in_extension else Origin.USER
            # The session's `quote_all_identifiers` must not change an identity.
            arguments = tuple(each.replace('"', "").removeprefix("pg_catalog.") for each in types)
            found[names[number]].add(
                Function(
                    schema, bare, arguments, Origin.SERVER if is_built_in else origin, is_volatile
                )
            )
    return {
        name: Entry(functions=tuple(sorted(found[name])), is_complete=len(rows) <= MAX_ROWS)
        for name in names
        if name.kind is not NameKind.RELATION
    }
