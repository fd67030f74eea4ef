"""MySQL's framing, its integers and strings, and the packets that end a command. No I/O."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from gatepass.sql.verdicts import SqlReason
from gatepass_dataplane.postgres.refusals import RefusedError, violation

HEADER_BYTES = 4
FULL = 0xFFFFFF
"""A packet of this length says that its message goes on in the next."""
PIECE_BYTES = 1 << 16

OK, MORE_DATA, LOCAL_FILE, EOF, ERROR = 0x00, 0x01, 0xFB, 0xFE, 0xFF

MORE_RESULTS, CURSOR_EXISTS, NO_BACKSLASH_ESCAPES, ANSI_QUOTES = 1 << 3, 1 << 6, 1 << 9, 1 << 15
"""The server's status. Only MariaDB reports the last."""

_WIDTHS = {0xFC: 2, 0xFD: 3, 0xFE: 8}
_MAX_MESSAGE_BYTES = 511
_SQLSTATE = re.compile(rb"#([0-9A-Z]{5})")
_UNKNOWN_ERROR = 1105, "HY000"
# The server's own numbers for the like, so that drivers raise what their users expect.
_ERRORS = {
    SqlReason.LOGIN_FAILED: (1045, "28000"),
    SqlReason.NOT_SUPPORTED: (1235, "42000"),
    SqlReason.PROTOCOL_VIOLATION: (1043, "08S01"),
    SqlReason.TOO_LARGE: (1153, "HY000"),
    SqlReason.TUNNEL_CUT: (1053, "08S01"),
    SqlReason.UNKNOWN_PREPARED_STATEMENT: (1243, "HY000"),
}


class Reader:
    def __init__(self, payload: bytes, at: int = 0) -> None:
        self._payload, self._at = payload, at

    @property
    def has_more(self) -> bool:
        return self._at < len(self._payload)

    def take(self, size: int) -> bytes:
        if self._at + size > len(self._payload):
            raise violation("a packet ends too soon")
        self._at += size
        return self._payload[self._at - size : self._at]

    def integer(self, size: int) -> int:
        return int.from_bytes(self.take(size), "little")

    def count(self) -> int:
        """A length-encoded integer."""
        first = self.integer(1)
        if first in (LOCAL_FILE, ERROR):
            raise violation("a packet has an invalid length in it")
        return self.integer(_WIDTHS[first]) if first in _WIDTHS else first

    def terminated(self) -> bytes:
        """Some peers leave the NUL off a packet's last string."""
        text = self._payload[self._at :].partition(b"\0")[0]
        self._at = min(self._at + len(text) + 1, len(self._payload))
        return text

    def rest(self) -> bytes:
        return self.take(len(self._payload) - self._at)


class Success(NamedTuple):
    rows: int
    status: int


class Failure(NamedTuple):
    """The server's message may quote data, so it is not kept."""

    number: int
    sqlstate: str | None


def integer(value: int, size: int) -> bytes:
    return value.to_bytes(size, "little")


def counted(data: bytes) -> bytes:
    size = len(data)
    return (bytes([size]) if size < LOCAL_FILE else b"\xfd" + integer(size, 3)) + data


def header(length: int, sequence: int) -> bytes:
    return integer(length, 3) + bytes([sequence & 0xFF])


def read_header(data: bytes) -> tuple[int, int]:
    """The length, and the sequence number."""
    return int.from_bytes(data[:3], "little"), data[3]


def framed(message: bytes) -> Iterator[bytes]:
    """A command of any length as it goes on the wire, a piece at a time."""
    for sequence, start in enumerate(range(0, len(message) + 1, FULL)):
        end = min(start + FULL, len(message))
        yield header(end - start, sequence) + message[start : min(start + PIECE_BYTES, end)]
        for at in range(start + PIECE_BYTES, end, PIECE_BYTES):
            yield message[at : min(at + PIECE_BYTES, end)]


def read_success(payload: bytes) -> Success:
    reader = Reader(payload, 1)
    rows, _last_insert_id = reader.count(), reader.count()
    return Success(rows, reader.integer(2))


def read_failure(payload: bytes) -> Failure:
    state = _SQLSTATE.match(payload, 3)
    return Failure(Reader(payload, 1).integer(2), state[1].decode() if state else None)


def error_for(refusal: RefusedError, *, is_greeting: bool = False) -> bytes:
    """In place of a greeting it has no SQLSTATE, which the client has not yet agreed to."""
    number, sqlstate = _ERRORS.get(refusal.reason, _UNKNOWN_ERROR)
    record = f", record: {refusal.record}" if refusal.record else ""
    tail = f" (reason: {refusal.reason}{record})".encode()
    text = f"Gatepass: {refusal}".encode("ascii", "replace")[: _MAX_MESSAGE_BYTES - len(tail)]
    state = b"" if is_greeting else f"#{sqlstate}".encode()
    return bytes([ERROR]) + integer(number, 2) + state + text + tail


def as_text(name: bytes) -> str:
    return name.decode(errors="backslashreplace")
