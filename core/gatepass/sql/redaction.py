"""A statement's digest, and its text as it may be logged."""

import hashlib
import re
from typing import NamedTuple

from gatepass.sql.lexing import Piece, pieces_of

MAX_REDACTED_BYTES = 8192
CUT = "…"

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
    constants = [
        at for at, (piece, _) in enumerate(pieces) if piece in (Piece.STRING, Piece.NUMBER)
    ]
    if constants:
        code = " ".join(written for piece, written in pieces if piece is Piece.CODE)
        taken = max((int(match[1]) for match in _PARAMETER.finditer(code)), default=0)
        for number, at in enumerate(constants, taken + 1):
            pieces[at] = Piece.CODE, f"${number}"
    digest = hashlib.sha256("".join(written for _, written in pieces).encode(errors="replace"))
    shown = "".join(" " if piece is Piece.COMMENT else written for piece, written in pieces)
    return Redaction(f"sha256:{digest.hexdigest()}", _cut(shown.strip()))


def redact_unparsed(text: str) -> Redaction:
    """Only the verb is shown: after one stray quote, what looks like code is a string's content."""
    match = _FIRST_WORD.match(text)
    verb = match[1].upper() if match and match[1].upper() in _VERBS.split() else ""
    shown = f"{verb} {CUT} ({len(text):,} characters, not parsed)".lstrip()
    return Redaction(redact(text).digest, shown)


def _cut(text: str) -> str:
    encoded = text[: MAX_REDACTED_BYTES + 1].encode(errors="replace")
    if len(encoded) <= MAX_REDACTED_BYTES:
        return text
    return encoded[: MAX_REDACTED_BYTES - len(CUT.encode())].decode(errors="ignore") + CUT
