"""A cheap key under which texts that differ only in their constants share one classification."""

import re

MAX_SHAPED_BYTES = 8192

# Ten digits may be too many for an integer, and the parser then makes another node of them.
_DIGITS = rb"[0-9](?<![\w$][0-9])[0-9]{0,8}(?![\w$])"
_NUMBER = re.compile(_DIGITS)
_NUMBER_OR_QUOTED = re.compile(rb"""'[^']*(?:''[^']*)*'|"[^"]*"|""" + _DIGITS)
_PLAIN = bytes(set(range(1, 128)) - set(b"\\'\"$-/"))
# Escapes, comments, dollar quotes and prefixed quotes each change where a constant ends.
_UNSURE = re.compile(rb"""[\\\0\x80-\xff]|--|/\*|\$(?![0-9])|&["']""")
_PREFIXED = re.compile(rb"'(?<=\w')")


def shape_of(text: bytes) -> bytes | None:
    """The text with `0` for each number and `''` for each string, or None if unsure.

    Texts of one shape have the same digest and redacted text, and the same tree but for the values
    of constants. `Statement.depends_on_constants` says whether those values matter.
    """
    if len(text) > MAX_SHAPED_BYTES:
        return None
    if not text.translate(None, _PLAIN):
        return _NUMBER.sub(b"0", text)
    if _UNSURE.search(text):
        return None
    shape = _NUMBER_OR_QUOTED.sub(_blanked, text)
    return None if _PREFIXED.search(shape) else shape


def _blanked(match: re.Match[bytes]) -> bytes:
    written = match[0]
    if written.startswith(b'"'):
        return written
    return b"''" if written.startswith(b"'") else b"0"
