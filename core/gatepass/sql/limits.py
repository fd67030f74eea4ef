"""What is too much to analyse, and how to tell before the parser finds out by crashing."""

import re
from dataclasses import dataclass
from itertools import islice

from gatepass.errors import GatepassError
from gatepass.sql.lexing import skeleton_of

MAX_BYTES = 32 * 1024 * 1024
TOO_LONG = f"the text is longer than {MAX_BYTES >> 20} MiB"
MAX_STATEMENTS = 10_000
MAX_NAMES = 10_000
"""Different objects, functions, operators and attributes in one text."""
MAX_USES = 200_000
"""The same, counted anew in each statement, with what EXECUTE stands for and what names reach."""
TOO_MANY_USES = f"the statements use over {MAX_USES:,} names in all, so send fewer at a time"
MAX_DEPTH = 4_000
"""Levels of the tree as JSON. An operator or a call takes two or three, and a UNION one."""
MAX_LINKS = 1_000_000
MAX_REPEATED = 1_000_000

_MAY_ASSIGN_A_ROW = re.compile(r"\)\s*(?:=|--|/\*)")
_PUNCTUATION = re.compile(r"\)\s*=|[][(),]")
_LINK = re.compile(r"::|[-+*/<>=~!@#%^&|`?]|[A-Za-z]{2}(?![\w,)])")


class TooComplexError(GatepassError):
    """A text is too large or too deeply nested to analyse."""


def links_in(text: str) -> int:
    """At least as many as the operators and keywords in its longest chain, such as `1+1+1`.

    The parser bounds every other way of nesting by itself.
    """
    if len(text) <= MAX_LINKS:
        return len(text)
    return sum(1 for _ in islice(_LINK.finditer(skeleton_of(text)), MAX_LINKS + 1))


@dataclass(slots=True)
class _Brackets:
    items: int = 1
    copies: int = 1
    """Of the item that is being read."""


def repeated_in(text: str) -> int:
    """At least as many as the characters that its tree repeats.

    The tree of `SET (a, b) = source` holds the source once for each column. Nested, that makes
    gigabytes of a few lines.
    """
    if not _MAY_ASSIGN_A_ROW.search(text) or "update" not in text.lower():
        return 0
    skeleton = skeleton_of(text)
    opened, repeated, at = [_Brackets()], 0, 0
    for mark in _PUNCTUATION.finditer(skeleton + ","):
        inner = opened[-1]
        repeated += (mark.end() - at) * (inner.copies - 1)
        at = mark.end()
        if repeated > MAX_REPEATED:
            break
        around = opened[-2].copies if len(opened) > 1 else 1
        if mark[0] in "([":
            opened.append(_Brackets(copies=inner.copies))
        elif mark[0] == ",":
            inner.items, inner.copies = inner.items + 1, around
        elif len(opened) > 1:
            opened.pop()
            if mark[0].endswith("="):
                outside = opened[-2].copies if len(opened) > 1 else 1
                opened[-1].copies = max(around, outside * inner.items)
    return repeated
