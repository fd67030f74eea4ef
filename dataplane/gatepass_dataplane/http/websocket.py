"""The caps of a WebSocket, which are judged from the headers of its frames (RFC 6455). No I/O.

A frame that would pass a cap is stopped at its header, so that the close frame which says why can
follow the last whole one. Payloads are neither read nor held.
"""

import struct
from dataclasses import dataclass

from gatepass_dataplane.http.problems import Kind, ProblemError
from gatepass_dataplane.http.reasons import Reason

_FINAL = _MASKED = 0x80
_OPCODE, _CONTROL, _CLOSE = 0x0F, 0x08, 0x08
_LENGTH = 0x7F
_LENGTH_BYTES = {126: 2, 127: 8}
_MASK_BYTES = 4
_LONGEST_CONTROL = 125

_GOING_AWAY, _POLICY_VIOLATION, _TOO_BIG, _INTERNAL_ERROR = 1001, 1008, 1009, 1011
_CLOSE_CODES = {
    Kind.ACL_DENIED: _POLICY_VIOLATION,
    Kind.PAYLOAD_TOO_LARGE: _TOO_BIG,
    Kind.TIMEOUT: _GOING_AWAY,
    Kind.UPSTREAM_RESET: _GOING_AWAY,
    Kind.SIDECAR_UNAVAILABLE: _GOING_AWAY,
}


@dataclass(slots=True)
class _Direction:
    header: bytes = b""
    """The start of one that is not yet whole, and has not been passed on."""
    unpassed: int = 0
    """What remains of the current frame."""
    message: int = 0
    has_closed: bool = False


class WebSocketCaps:
    """A cap of 0 is none. `most_bytes` is for both directions together, with the framing."""

    def __init__(self, most_bytes: int, message_bytes: int) -> None:
        self.problem: ProblemError | None = None
        """Once it is set, nothing more passes."""
        self._most_bytes, self._message_bytes = most_bytes, message_bytes
        self._used = 0
        self._up, self._down = _Direction(), _Direction()

    def from_client(self, data: bytes) -> bytes:
        """What may be sent on."""
        return self._admit(self._up, data)

    def from_upstream(self, data: bytes) -> bytes:
        return self._admit(self._down, data)

    def farewell(self, problem: ProblemError) -> bytes | None:
        """The last bytes for the client. None if it is in the middle of a frame."""
        if self._down.unpassed:
            return None
        if self._down.has_closed:
            return b""
        code = _CLOSE_CODES.get(problem.kind, _INTERNAL_ERROR)
        payload = (struct.pack("!H", code) + problem.reason.encode())[:_LONGEST_CONTROL]
        return bytes([_FINAL | _CLOSE, len(payload)]) + payload

    def _admit(self, way: _Direction, data: bytes) -> bytes:
        if self.problem is not None:
            return b""
        data, at, way.header = way.header + data, way.unpassed, b""
        while at < len(data):
            if (sizes := _sizes(data, at)) is None:
                way.header, data = data[at:], data[:at]
            elif (problem := self._count(way, data[at], *sizes)) is not None:
                self.problem, data = problem, data[:at]
            else:
                at += sum(sizes)
        way.unpassed = at - len(data)
        return data

    def _count(self, way: _Direction, first: int, header: int, payload: int) -> ProblemError | None:
        # A control frame may come between the fragments of a message.
        size = payload if first & _CONTROL else way.message + payload
        if 0 < self._message_bytes < size:
            why = f"a message may take {self._message_bytes} bytes at most"
            return Reason.MESSAGE_TOO_LARGE.problem(why)
        self._used += header + payload
        if 0 < self._most_bytes < self._used:
            return Reason.QUOTA.problem(f"a WebSocket may carry {self._most_bytes} bytes at most")
        if not first & _CONTROL:
            way.message = 0 if first & _FINAL else size
        way.has_closed |= first & _OPCODE == _CLOSE
        return None


def _sizes(data: bytes, at: int) -> tuple[int, int] | None:
    """Of the header and the payload of the frame at `at`. None until its length has arrived."""
    if len(data) < at + 2:
        return None
    second = data[at + 1]
    payload = second & _LENGTH
    if extended := _LENGTH_BYTES.get(payload, 0):
        if len(data) < at + 2 + extended:
            return None
        payload = int.from_bytes(data[at + 2 : at + 2 + extended])
    return 2 + extended + (_MASK_BYTES if second & _MASKED else 0), payload
