"""A statement without its literals and comments. No I/O.

Where a literal ends depends on the session. What cannot be told is refused, since to guess would
either put data in the log or keep a statement out of it.
"""

import re
from collections.abc import Iterator

from gatepass.sql.verdicts import SqlReason
from gatepass_dataplane.mysql.packets import ANSI_QUOTES, NO_BACKSLASH_ESCAPES
from gatepass_dataplane.postgres.refusals import FatalError, RefusedError

_WORD = rb"[\w$\x80-\xff]"
# Every repeat is bounded or over one class, so that no single match takes long.
_TOKEN = re.compile(
    rb"""
      (?P<code>(?:[A-Za-z_$\x80-\xff]WORD{0,256}+|[ \t\r\n(),.=<>+@?]){1,256})
    | (?P<quote>['"`])
    | (?P<number>(?:0x[0-9A-Fa-f]++|0b[01]++|\d++(?:\.\d*+)?(?:[eE][-+]?\d++)?)(?!WORD))
    | (?P<line>(?:\#|--(?![!-~\x80-\xff]))[^\n\0]*+)
    | (?P<versioned>/\*M?!\d*+)
    | (?P<comment>/\*)
    | (?P<other>WORD++|.)
    """.replace(b"WORD", _WORD),
    re.VERBOSE | re.DOTALL,
)
_STRETCH = {
    quote: re.compile(rb"(?:[^%c\\]++|\\.|%c%c){1,4096}" % ((quote,) * 3), re.DOTALL)
    for quote in b"'\""
}
_PLAIN_STRETCH = {
    quote: re.compile(rb"(?:[^%c]++|%c%c){1,4096}" % ((quote,) * 3)) for quote in b"'\"`"
}
_CHANGES_MODE = re.compile(rb"sql_mode|\bexecute\b", re.IGNORECASE)
_VERB = re.compile(rb"(?>[\s(]++|/\*M?!\d*+|/\*.*?\*/|(?:#|--\s)[^\n]*+)*([A-Za-z]{1,32})\b", re.S)
_HEAD_BYTES = 4096

# In these, a backslash or a backtick may be the second byte of a character.
_TREACHEROUS_COLLATIONS = frozenset({1, 84, 13, 88, 28, 87, 95, 96, 248, 249, 250})
_TREACHEROUS_SETTING = re.compile(
    rb"\s*SET\s[^;]*?\b(?:NAMES|CHARSET|CHAR(?:ACTER)?\s+SET|character_set_client)\W+"
    rb"(?:big5|sjis|gbk|cp932|gb18030)\b",
    re.IGNORECASE,
)
_USE_UTF8 = "literals in big5, sjis, gbk, cp932 or gb18030 cannot be redacted; use utf8mb4"


def check_collation(collation: int) -> None:
    if collation in _TREACHEROUS_COLLATIONS:
        raise FatalError(SqlReason.UNREADABLE_TEXT, _USE_UTF8)


def verb_of(text: bytes) -> str | None:
    """The first word."""
    match = _VERB.match(text, 0, _HEAD_BYTES)
    return match[1].decode().upper() if match else None


def redacted(text: bytes, status: int) -> Iterator[bytes]:
    """In small steps, between which the caller may do other work. `status` is the server's."""
    if _TREACHEROUS_SETTING.match(text, 0, _HEAD_BYTES):
        raise RefusedError(SqlReason.UNREADABLE_TEXT, _USE_UTF8)
    return _Redaction(text, status).steps()


class _Redaction:
    def __init__(self, text: bytes, status: int) -> None:
        self._text, self._at = text, 0
        self._has_escapes = not status & NO_BACKSLASH_ESCAPES
        self._name_quotes = b'`"' if status & ANSI_QUOTES else b"`"
        self._names_mode = self._may_be_in_another_mode = False
        self._versioned_end = -1

    def steps(self) -> Iterator[bytes]:
        while token := _TOKEN.match(self._text, self._at):
            start, self._at = token.span()
            if start == self._versioned_end:
                self._at = start + 2
                yield b"*/"
            elif token.lastgroup == "quote":
                yield from self._quoted(start)
            else:
                yield self._unquoted(token)
            # A server skips such a comment or runs it, by its version. Both must end alike.
            if start < self._versioned_end < self._at:
                raise _ambiguous("a literal or a comment holds the end of a /*! comment")

    def _unquoted(self, token: re.Match[bytes]) -> bytes:
        kind, found = token.lastgroup, token[0]
        if kind == "code":
            self._names_mode = self._names_mode or bool(_CHANGES_MODE.search(found))
        elif kind == "number":
            return b"?"
        elif kind == "line":
            return b" "
        elif kind == "comment":
            end = self._text.find(b"*/", self._at)
            self._at = len(self._text) if end < 0 else end + 2
            return b" "
        elif kind == "versioned":
            self._open_versioned(token.start())
        elif found == b";":
            self._may_be_in_another_mode = self._names_mode
        return found

    def _open_versioned(self, start: int) -> None:
        end = self._text.find(b"*/", self._at)
        if end < 0 or start < self._versioned_end or self._text.find(b"/*", self._at, end + 1) >= 0:
            raise _ambiguous("a /*! comment has no end, or holds another comment")
        self._versioned_end = end

    def _quoted(self, start: int) -> Iterator[bytes]:
        text, quote = self._text, self._text[start]
        is_name = quote in self._name_quotes
        stretch = (_STRETCH if self._has_escapes and not is_name else _PLAIN_STRETCH)[quote]
        while match := stretch.match(text, self._at):
            self._at = match.end()
            yield b""
        is_closed = text[self._at : self._at + 1] == bytes([quote])
        self._at = self._at + 1 if is_closed else len(text)
        if self._may_be_in_another_mode and text.find(bytes([0x5C, quote]), start, self._at) >= 0:
            raise _ambiguous("it may change sql_mode before a backslash and a quote; send it apart")
        if is_name and is_closed:
            name = text[start : self._at]
            self._names_mode = self._names_mode or name[1:-1].lower() == b"sql_mode"
            yield name
        else:
            yield b"?"


def _ambiguous(why: str) -> RefusedError:
    return RefusedError(SqlReason.UNREADABLE_TEXT, f"the statement reads in two ways: {why}")
