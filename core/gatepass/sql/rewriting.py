"""Replacing the relations that a SELECT names, and leaving every other character as it is."""

import re
from collections.abc import Iterable

from gatepass.sql.effects import Mention
from gatepass.sql.lexing import QUOTED_NAME, WORD, piece_at

_NAME = re.compile(f"{QUOTED_NAME}|{WORD}")
_SPACE = re.compile(r"[ \t\n\r\f\v]*")


def replace_relations(text: str, replacements: Iterable[tuple[Mention, str]]) -> str:
    """Put a `schema.name` in each mention's place. The old name becomes its alias."""
    parts, at = [], 0
    for mention, target in sorted(dict(replacements).items(), key=lambda each: each[0].start):
        schema, _, name = target.partition(".")
        alias = "" if mention.has_alias else f" AS {_quoted(mention.relation.name)}"
        # With no space, a quoted alias right after the name would become a part of it.
        gap = " " if text.startswith('"', mention.end) else ""
        parts += [text[at : mention.start], f"{_quoted(schema)}.{_quoted(name)}{alias}{gap}"]
        at = mention.end
    return "".join(parts) + text[at:]


def extent_of_name(text: str, start: int) -> tuple[int, str]:
    """Where the dotted name at `start` ends, and the next character that counts."""
    at = end = start
    while name := _NAME.match(text, at):
        end = name.end()
        at = _past_blanks(text, end)
        if not text.startswith(".", at):
            break
        at = _past_blanks(text, at + 1)
    return end, text[at : at + 1]


def _past_blanks(text: str, at: int) -> int:
    while True:
        at = space.end() if (space := _SPACE.match(text, at)) else at
        if not text.startswith(("--", "/*"), at):
            return at
        _, at = piece_at(text, at)


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
