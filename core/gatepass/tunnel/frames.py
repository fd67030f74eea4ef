"""HTTP/2 framing (RFC 9113, sections 4 and 6): bytes to frames, and back."""

import struct
from collections.abc import Iterator, Mapping

from h2.errors import ErrorCodes

from gatepass.tunnel.errors import ProtocolError

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"

# Plain integers, not enums: they are compared for every frame.
DATA = 0
HEADERS = 1
PRIORITY = 2
RST_STREAM = 3
SETTINGS = 4
PUSH_PROMISE = 5
PING = 6
GOAWAY = 7
WINDOW_UPDATE = 8
CONTINUATION = 9

END_STREAM = 0x01
ACK = 0x01
END_HEADERS = 0x04
PADDED = 0x08
HAS_PRIORITY = 0x20

MAX_31_BITS = 2**31 - 1
DEFAULT_FRAME_SIZE = 1 << 14
LARGEST_FRAME_SIZE = (1 << 24) - 1
ACCEPTED_FRAME_SIZE = 1 << 17

Frame = tuple[int, int, int, bytes]
"""Type, flags, stream and payload."""

_HEADER = struct.Struct(">IBI")  # The first word is 24 bits of length and 8 of type.
_HEADER_SIZE = _HEADER.size
_SETTING = struct.Struct(">HI")
_FIXED_SIZES = {PRIORITY: 5, RST_STREAM: 4, PING: 8, WINDOW_UPDATE: 4}
_FOR_CONNECTION = {SETTINGS, PING, GOAWAY}
_FOR_STREAM = {DATA, HEADERS, PRIORITY, RST_STREAM, PUSH_PROMISE, CONTINUATION}

pack_header = _HEADER.pack


def frame(kind: int, flags: int, stream_id: int, payload: bytes = b"") -> bytes:
    return pack_header(len(payload) << 8 | kind, flags, stream_id) + payload


def settings(values: Mapping[int, int]) -> bytes:
    return frame(SETTINGS, 0, 0, b"".join(_SETTING.pack(*item) for item in values.items()))


def window_update(stream_id: int, increment: int) -> bytes:
    return frame(WINDOW_UPDATE, 0, stream_id, increment.to_bytes(4))


def reset(stream_id: int, code: int) -> bytes:
    return frame(RST_STREAM, 0, stream_id, code.to_bytes(4))


def goaway(last_stream_id: int, code: int, message: str = "") -> bytes:
    return frame(GOAWAY, 0, 0, last_stream_id.to_bytes(4) + code.to_bytes(4) + message.encode())


def header_frames(stream_id: int, block: bytes, *, is_last: bool = False) -> bytes:
    """One HEADERS frame, and as many CONTINUATION frames as the block needs."""
    kind, flags, parts = HEADERS, END_STREAM if is_last else 0, []
    while len(block) > DEFAULT_FRAME_SIZE:
        parts.append(frame(kind, flags, stream_id, block[:DEFAULT_FRAME_SIZE]))
        kind, flags, block = CONTINUATION, 0, block[DEFAULT_FRAME_SIZE:]
    return b"".join((*parts, frame(kind, flags | END_HEADERS, stream_id, block)))


def read_settings(payload: bytes) -> Iterator[tuple[int, int]]:
    return _SETTING.iter_unpack(payload)


def read_31_bits(payload: bytes) -> int:
    return int.from_bytes(payload[:4]) & MAX_31_BITS


def unpad(payload: bytes) -> bytes:
    if not payload or payload[0] >= len(payload):
        raise ProtocolError("a frame has more padding than payload")
    return payload[1 : len(payload) - payload[0]]


class FrameReader:
    """Cuts a byte stream into frames whose sizes and stream numbers suit their types.

    DATA keeps its bytes but not its boundaries. A frame that is still arriving is passed on in
    pieces, and neighbours on one stream are joined, so that each read costs its consumer one write.
    """

    __slots__ = ("_data_flags", "_data_left", "_data_stream", "_needed", "_partial", "_preface")

    def __init__(self, preface: bytes = b"") -> None:
        self._preface = preface
        self._partial = bytearray()
        self._needed = 0
        self._data_left = self._data_flags = self._data_stream = 0

    def read(self, data: bytes) -> Iterator[Frame]:
        if self._preface or self._partial:
            data = self._resume(data)
        view, position, end = memoryview(data), 0, len(data)
        left, flags, stream_id = self._data_left, self._data_flags, self._data_stream
        run: list[memoryview] = []
        if left:
            run.append(view[:left])
            position = left
        while position < end:
            if end - position < _HEADER_SIZE:
                self._keep(view[position:], _HEADER_SIZE)
                break
            word, next_flags, next_id = _HEADER.unpack_from(data, position)
            kind, size, next_id = word & 0xFF, word >> 8, next_id & MAX_31_BITS
            plain = kind == DATA and next_id and not next_flags & PADDED
            streamed = plain and 0 < size <= ACCEPTED_FRAME_SIZE
            if run and (not streamed or next_id != stream_id or flags):
                yield DATA, flags, stream_id, b"".join(run)
                run = []
            start = position + _HEADER_SIZE
            if streamed:
                position, flags, stream_id = start + size, next_flags & END_STREAM, next_id
                run.append(view[start:position])
                continue
            _check(kind, next_flags, next_id, size)
            if start + size > end:
                self._keep(view[position:], _HEADER_SIZE + size)
                break
            position = start + size
            yield kind, next_flags, next_id, data[start:position]
        left = position - end if position > end else 0
        self._data_left, self._data_flags, self._data_stream = left, flags, stream_id
        if run and (payload := b"".join(run)):
            yield DATA, 0 if left else flags, stream_id, payload

    def _keep(self, start: memoryview, needed: int) -> None:
        self._partial += start
        self._needed = needed

    def _resume(self, data: bytes) -> bytes:
        """Take the preface off `data`, or put the start of an unfinished frame before it."""
        if self._preface:
            size = min(len(data), len(self._preface))
            if data[:size] != self._preface[:size]:
                raise ProtocolError("the connection does not start with the HTTP/2 preface")
            self._preface = self._preface[size:]
            return data[size:]
        if len(self._partial) + len(data) < self._needed:
            self._partial += data
            return b""
        data = b"".join((self._partial, data))
        self._partial.clear()
        return data


def _check(kind: int, flags: int, stream_id: int, size: int) -> None:
    if kind == SETTINGS:
        fits = size == 0 if flags & ACK else size % _SETTING.size == 0
    elif kind == GOAWAY:
        fits = size >= 8
    else:
        fits = size == _FIXED_SIZES.get(kind, size)
    if not fits or size > ACCEPTED_FRAME_SIZE:
        raise ProtocolError(
            f"a frame of type {kind} cannot have {size} bytes", ErrorCodes.FRAME_SIZE_ERROR
        )
    if kind in (_FOR_CONNECTION if stream_id else _FOR_STREAM):
        raise ProtocolError(f"a frame of type {kind} cannot be on stream {stream_id}")
