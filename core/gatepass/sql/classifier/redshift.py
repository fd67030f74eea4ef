"""Redshift's UNLOAD and COPY, which PostgreSQL's grammar does not have."""

import re

from gatepass.sql import limits, parser
from gatepass.sql.classifier.notes import Heading, Notes, computed
from gatepass.sql.classifier.walking import notes_on
from gatepass.sql.lexing import Piece, pieces_of, skeleton_of
from gatepass.sql.vocabulary import Group, Kind

_UNLOAD = re.compile(r"\s*unload\s*\(\s*''\s*\)\s*to\s*''[^;]*(?:;\s*)?", re.IGNORECASE)
_COPY = re.compile(r"""\s*copy\b[^';]*\bfrom\s*''[^;]*(?:;\s*)?""", re.IGNORECASE)


def notes_on_unparsed(text: str) -> Notes | None:
    """None unless the text is one such statement and nothing more."""
    skeleton = skeleton_of(text)
    if _UNLOAD.fullmatch(skeleton):
        notes = _unload(text)
    elif _COPY.fullmatch(skeleton):
        notes = _copy(text)
    else:
        return None
    if notes:
        notes.holds_secret = notes.depends_on_constants = True
        notes.not_rewritable = "it is not a plain SELECT"
    return notes


def _unload(text: str) -> Notes | None:
    query, path = [_content(each) for piece, each in pieces_of(text) if piece is Piece.STRING][:2]
    # Redshift reads escapes in the query, so one with a backslash is not the one seen here.
    notes = None if "\\" in query else _notes_on_only("SelectStmt", query)
    if notes is None:
        return None
    notes.verb = "UNLOAD"
    place = [computed(Kind.FILESYSTEM_PATH, path)]
    notes.add(Group.UNSAFE_IO, "", place)
    notes.add(Group.BULK_EXPORT, "unload_to_s3", place)
    notes.imply(Group.BULK_EXPORT, "unload_to_s3", notes.effects[Heading(Group.READ)])
    return notes


def _copy(text: str) -> Notes | None:
    head = ""
    for piece, written in pieces_of(text):
        if piece is Piece.STRING:
            break
        head += written
    path = _content(written)
    notes = _notes_on_only("CopyStmt", f"{head} STDIN") if path.startswith("s3://") else None
    if notes is None or not notes.copies_in:
        return None
    tables = notes.effects.pop(Heading(Group.BULK_LOAD, "copy_from_stdin"))
    notes.verb, notes.copies_in = "COPY_FROM_S3", False
    notes.add(Group.BULK_LOAD, "copy_from_s3", [*tables, computed(Kind.FILESYSTEM_PATH, path)])
    return notes


def _notes_on_only(node_type: str, text: str) -> Notes | None:
    try:
        trees = [] if limits.repeated_in(text) else [each.tree for each in parser.parse(text)]
    except parser.ParseError:
        return None
    return notes_on(trees[0]) if len(trees) == 1 and node_type in trees[0] else None


def _content(string: str) -> str:
    if string.startswith("$"):
        tag = string.index("$", 1) + 1
        return string[tag:-tag]
    return string.partition("'")[2][:-1].replace("''", "'")
