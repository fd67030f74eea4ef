"""A statement's digest, and its text as it may be logged."""

import hashlib
import re
from collections.abc import Iterable, Iterator
from itertools import count
from typing import NamedTuple

from gatepass.sql.lexing import NUMBER, QUOTED_NAME, WORD, Piece, pieces_of

MAX_REDACTED_BYTES = 8192
CUT = "…"

_NUMBER = re.compile(rf"(?=[0-9.])(?<![\w$\x80-\U0010ffff])(?:{NUMBER})")
_NAME = re.compile(rf"(?:[uU]&)?{QUOTED_NAME}|(?>{WORD})(?!['&])")
_PARAMETER = re.compile(r"\$([0-9]{1,9})")
_FIRST_WORD = re.compile(r"\s*([A-Za-z]+)\b")
_VERBS = """
    ABORT ALTER ANALYZE BEGIN CALL CLOSE COMMENT COMMIT COPY CREATE DECLARE DELETE DO DROP END
    EXECUTE EXPLAIN FETCH GRANT INSERT LOCK MERGE PREPARE RESET REVOKE ROLLBACK SELECT SET SHOW
    TRUNCATE UNLOAD UPDATE UPSERT VACUUM VALUES WITH"""


class Redaction(NamedTuple):
    digest: str
    text: str


def redact(statement: str) -> Redaction:
    """Number the constants of a well-formed statement. Its comments count in the digest alone."""
    pieces = list(pieces_of(statement))
    placeholders = _placeholders([written for piece, written in pieces if piece is Piece.CODE])
    for at, (piece, written) in enumerate(pieces):
        if piece is Piece.STRING:
            pieces[at] = piece, next(placeholders)
        elif piece is Piece.CODE:
            pieces[at] = piece, _NUMBER.sub(lambda _: next(placeholders), written)
    digest = hashlib.sha256("".join(written for _, written in pieces).encode(errors="replace"))
    shown = "".join(" " if piece is Piece.COMMENT else written for piece, written in pieces)
    return Redaction(f"sha256:{digest.hexdigest()}", _cut(shown.strip()))


def without_words(statement: str, constants: Iterable[int]) -> str:
    """With a string for each constant at those ascending offsets that is written like a name."""
    kept, at = [], 0
    for start in constants:
        if word := _NAME.match(statement, start):
            kept.append(statement[at:start])
            at = word.end()
    return "''".join([*kept, statement[at:]])


def redact_unparsed(text: str) -> Redaction:
    """Only the verb is shown: after one stray quote, what looks like code is a string's content."""
    match = _FIRST_WORD.match(text)
    verb = match[1].upper() if match and match[1].upper() in _VERBS.split() else ""
    shown = f"{verb} {CUT} ({len(text):,} characters, not parsed)".lstrip()
    return Redaction(redact(text).digest, shown)


def _placeholders(code: list[str]) -> Iterator[str]:
    taken = max((int(number) for each in code for number in _PARAMETER.findall(each)), default=0)
    yield from (f"${number}" for number in count(taken + 1))


def _cut(text: str) -> str:
    encoded = text[: MAX_REDACTED_BYTES + 1].encode(errors="replace")
    if len(encoded) <= MAX_REDACTED_BYTES:
        return text
    return encoded[: MAX_REDACTED_BYTES - len(CUT.encode())].decode(errors="ignore") + CUT
