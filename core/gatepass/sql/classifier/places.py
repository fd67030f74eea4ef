"""The files and programs that a statement names, which the server's system reads in its own way."""

import re

from gatepass.sql.classifier.notes import Notes, computed
from gatepass.sql.effects import DbObject
from gatepass.sql.vocabulary import Group, Kind

_PLAIN_WORD = re.compile(r"\s*([\w./+-]+)(?:\s|\Z)")
_STARTS_ANOTHER = re.compile(r"[;&|`(\n]")
_ROUNDABOUT = re.compile(r"(?:\A|/)\.\.(?:/|\Z)|(?:\A|/)\./|(?<!\As3:)//")


def program_of(command: str) -> DbObject:
    """Its first word, unless the shell makes something else of that, as of `PGPASSWORD=x`."""
    word = _PLAIN_WORD.match(command)
    return computed(Kind.PROGRAM, word[1] if word else None)


def note_command(notes: Notes, subtype: str, command: str) -> None:
    """A rule for `gzip` must not cover `gzip; sh`."""
    if _STARTS_ANOTHER.search(command) and not program_of(command).is_opaque:
        _note_any(notes, subtype, Kind.PROGRAM)


def note_roundabout_paths(notes: Notes) -> None:
    """A rule for `/tmp/*` must not cover `/tmp/../etc`, nor one for `/etc/*` miss `//etc`."""
    for heading, objects in list(notes.effects.items()):
        paths = (each.name for each in objects if each.kind is Kind.FILESYSTEM_PATH)
        if heading.group is Group.UNSAFE_IO and any(map(_ROUNDABOUT.search, paths)):
            _note_any(notes, heading.subtype, Kind.FILESYSTEM_PATH)


def _note_any(notes: Notes, subtype: str, kind: Kind) -> None:
    notes.add(Group.UNSAFE_IO, subtype, [computed(kind, None)], part="any")
