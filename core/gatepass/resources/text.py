"""From a file's bytes to text that the YAML parser reads as its author meant it."""

import codecs
import json
import re
from bisect import bisect_right

from gatepass.errors import InvalidValueError

BOM = "\ufeff"

# UTF-32 first: its little-endian marks start like those of UTF-16. Without a byte-order mark, the
# zero bytes around a first ASCII character tell the encoding (YAML 1.2, section 5.2).
_ENCODINGS = [
    (re.compile(codecs.BOM_UTF32_BE + rb"|\0\0\0.", re.DOTALL), "utf-32-be"),
    (re.compile(codecs.BOM_UTF32_LE + rb"|.\0\0\0", re.DOTALL), "utf-32-le"),
    (re.compile(codecs.BOM_UTF16_BE + rb"|\0.", re.DOTALL), "utf-16-be"),
    (re.compile(codecs.BOM_UTF16_LE + rb"|.\0", re.DOTALL), "utf-16-le"),
]
# What YAML forbids, and the three characters that end a line for the parser but not in an editor:
# they could hide a destination from a reviewer, inside what looks like a comment.
_FORBIDDEN = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]")
_LONE_CARRIAGE_RETURN = re.compile(r"\r(?!\n)")
_LEADING_BOMS = re.compile(f"^{BOM}+", re.MULTILINE)
_JSON_ESCAPES = re.compile(
    rf"^{BOM}+|\\\\|\\u[dD][89abAB][0-9a-fA-F]{{2}}\\u[dD][c-fC-F][0-9a-fA-F]{{2}}"
)


class UnreadableError(InvalidValueError):
    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line


class Text:
    """A decoded file: as it was `written`, and `clean` for the parser, on the same lines."""

    def __init__(self, data: bytes) -> None:
        self.encoding = next((name for mark, name in _ENCODINGS if mark.match(data)), "utf-8")
        self.written = _decode(data, self.encoding)
        self._cuts = [0]
        self._removed = [0]
        text = _LONE_CARRIAGE_RETURN.sub("\n", self.written)
        if found := _FORBIDDEN.search(text):
            raise UnreadableError(
                text.count("\n", 0, found.start()) + 1,
                f"the invisible character U+{ord(found[0]):04X} is not allowed; remove it",
            )
        if _is_json(text):
            # JSON has tabs only between tokens, and writes an emoji as two escapes.
            self.clean = _JSON_ESCAPES.sub(self._shorten, text.replace("\t", " "))
        else:
            self.clean = _LEADING_BOMS.sub(self._shorten, text)

    def written_offset(self, clean_offset: int) -> int:
        return clean_offset + self._removed[bisect_right(self._cuts, clean_offset) - 1]

    def _shorten(self, match: re.Match[str]) -> str:
        found = match[0]
        if found == "\\\\":
            return found
        shorter = "" if found.startswith(BOM) else f"\\U{ord(json.loads(_in_quotes(found))):08x}"
        self._removed.append(self._removed[-1] + len(found) - len(shorter))
        self._cuts.append(match.end() - self._removed[-1])
        return shorter


def _in_quotes(text: str) -> str:
    return f'"{text}"'


def _decode(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        message = f"this is not valid {encoding.upper()}; save the file as UTF-8"
        raise UnreadableError(line, message) from None


def _is_json(text: str) -> bool:
    try:
        json.loads(text.lstrip(BOM))
    except (ValueError, RecursionError):
        return False
    return True
