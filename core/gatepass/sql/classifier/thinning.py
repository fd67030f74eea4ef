"""Blanks the items of a long list that differ from an earlier one only in their constants.

They add nothing to a statement's effects, and the tree of a bulk INSERT takes over a hundred times
the memory of its text.
"""

import re

from gatepass.sql.classifier.builtins import RULES
from gatepass.sql.lexing import WORD, Piece, piece_at

ALWAYS_KEPT = 8
"""More than the position of any argument that matters."""

# Each ends where it seems to, whatever its prefix: no backslash stands before its last quote.
_STRING = r"'[^']*(?<!\\)'"
_DIGITS = r"(?<![\w$\x80-\U0010ffff])[0-9]+(?![\w$\x80-\U0010ffff])"
_PLAIN = r"""[^'"$;()[\]/-]*"""
_FLAT = rf"{_PLAIN}(?:(?:{_STRING}|-(?!-)){_PLAIN}){{0,2000}}"
_ROW = rf"\({_FLAT}(?:(?:\({_FLAT}\)|\[{_FLAT}\]){_FLAT}){{0,2000}}\)"
_ITEM = re.compile(rf"[ \t\r\n]*(?:{_ROW}|{_STRING}|-?[0-9.]+)[ \t\r\n]*,")
_VALUE = r"(?<=[(,]) *(?:-?[0-9][0-9.]*|(?i:null|true|false|default))(?=[,)])"
_CONSTANT = re.compile(rf"{_VALUE}| *(?:{_STRING})+|{_DIGITS}", re.ASCII)
_WORD = re.compile(WORD)
_SIGNIFICANT = frozenset({*RULES, "select", "table", "join"})


def thinned(text: str) -> str:
    """Every character that is kept keeps its place."""
    parts, copied, at = [], 0, 0
    while at < len(text):
        piece, end = piece_at(text, at)
        comma = text.find(",", at, end) if piece is Piece.CODE else -1
        while comma >= 0 and not _ITEM.match(text, comma + 1):
            comma = text.find(",", comma + 1, end)
        if comma >= 0:
            end, items = _thinned_run(text, comma + 1)
            parts += [text[copied : comma + 1], items]
            copied = end
        at = end
    return "".join(parts) + text[copied:]


def _thinned_run(text: str, at: int) -> tuple[int, str]:
    items: list[str] = []
    is_spare: dict[str, bool] = {}
    while match := _ITEM.match(text, at):
        item, at = match[0], match.end()
        shape = _CONSTANT.sub("$", item)
        if shape not in is_spare:
            is_spare[shape] = _SIGNIFICANT.isdisjoint(
                _WORD.findall(shape.lower().replace("$", " "))
            )
        elif is_spare[shape] and len(items) >= ALWAYS_KEPT:
            item = " " * len(item)
        items.append(item)
    return at, "".join(items)
