"""Where the strings, quoted names and comments of a text are.

The parser's own scanner gives up on a text with a mistake, and makes an object of every token,
which is too slow for a text of many megabytes.
"""

import re
from collections.abc import Iterator
from enum import StrEnum, auto

WORD = r"[A-Za-z_\x80-\U0010ffff][A-Za-z_0-9$\x80-\U0010ffff]*"
NUMBER = (
    r"0[xXoObB][0-9A-Fa-f_]+"
    r"|(?:[0-9][0-9_]*(?:\.(?!\.)[0-9_]*)?|\.[0-9][0-9_]*)(?:[eE][-+]?[0-9][0-9_]*)?"
)
QUOTED_NAME = r'"[^"]*(?:""[^"]*)*"'

_ESCAPED = r"'[^'\\]*(?:(?:\\.|'')[^'\\]*)*(?:'|\\?\Z)"
# Two strings with a line break between them are one, and the second has the first one's escapes.
_BREAK = r"[ \t\f\v]*(?:--[^\n\r]*)?[\n\r](?:[ \t\f\v\n\r]|--[^\n\r]*[\n\r])*"
_TOKEN = re.compile(
    rf"""
      (?P<comment> --[^\n\r]* | /\* )
    | (?P<string>
          [eE]{_ESCAPED}(?:{_BREAK}{_ESCAPED})*
        | '[^']*(?:''[^']*)*'?
        | (?P<tag>\$(?:[A-Za-z_\x80-\U0010ffff][A-Za-z_0-9\x80-\U0010ffff]*)?\$) .*? (?:(?P=tag)|\Z)
      )
    | (?P<name> "[^"]*(?:""[^"]*)*"? )
    | (?P<code>
          (?: (?![eE]'){WORD} | {NUMBER} | \$[0-9]+ | -(?!-) | /(?!\*) | \.
            | [^-/.$'"0-9A-Za-z_\x80-\U0010ffff]+ ){{1,500}}
        | .
      )
    """,
    re.VERBOSE | re.DOTALL,
)
_COMMENT_EDGE = re.compile(r"/\*|\*/")


class Piece(StrEnum):
    COMMENT = auto()
    STRING = auto()
    NAME = auto()
    """A quoted one."""
    CODE = auto()
    """A run of anything else: words, numbers, parameters, operators, spaces."""


_PIECES = {piece.value: piece for piece in Piece}


def piece_at(text: str, start: int) -> tuple[Piece, int]:
    """The piece that starts there, and its end. What is never closed runs to the text's end."""
    match = _TOKEN.match(text, start)
    assert match is not None
    end = _end_of_comment(text, start) if text.startswith("/*", start) else match.end()
    return _PIECES[match.lastgroup or ""], end


def pieces_of(text: str) -> Iterator[tuple[Piece, str]]:
    """Joined, they are the text."""
    start = 0
    while start < len(text):
        piece, end = piece_at(text, start)
        yield piece, text[start:end]
        start = end


def skeleton_of(text: str) -> str:
    """The text with no comments, and with nothing between its quotes."""
    blanks = {Piece.COMMENT: " ", Piece.STRING: "''", Piece.NAME: '""'}
    return "".join(blanks.get(piece, written) for piece, written in pieces_of(text))


def _end_of_comment(text: str, start: int) -> int:
    depth = 0
    for edge in _COMMENT_EDGE.finditer(text, start):
        depth += 1 if edge[0] == "/*" else -1
        if not depth:
            return edge.end()
    return len(text)
