"""Header blocks: their assembly, their compression, and the rules of RFC 9113, section 8."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import hpack
from h2.errors import ErrorCodes

from gatepass.errors import InvalidValueError
from gatepass.tunnel import frames
from gatepass.tunnel.errors import MalformedError, ProtocolError

MAX_HEADER_BYTES = 32 * 1024
MAX_BLOCK_FRAMES = 16
_TABLE_BYTES = 4096  # HPACK's default, which we never change.

Fields = list[tuple[str, str]]
RawFields = list[tuple[bytes, bytes]]

_NAME = re.compile(r"[a-z0-9!#$%&'*+.^_`|~-]+")
_FORBIDDEN_IN_VALUE = re.compile(r"[\0\r\n]")
_METHOD = re.compile(_NAME.pattern, re.IGNORECASE | re.ASCII)
_STATUS = re.compile(r"[1-5][0-9][0-9]")
_REQUEST_PSEUDO = frozenset({":method", ":authority", ":scheme", ":path"})
_RESPONSE_PSEUDO = frozenset({":status"})
_HTTP1_ONLY = {"connection", "keep-alive", "proxy-connection", "transfer-encoding", "upgrade"}


class Block(NamedTuple):
    stream_id: int
    fields: Fields
    ends_stream: bool
    inflation: int
    """Decoded bytes beyond what Huffman coding and one use of the whole table can explain."""


class RequestHead(NamedTuple):
    method: str
    authority: str | None
    headers: dict[str, str]


class ResponseHead(NamedTuple):
    status: int
    headers: dict[str, str]


class HeaderCodec:
    """The header state of one connection."""

    __slots__ = ("_decoder", "_encoder", "_ends_stream", "_fragments", "unfinished")

    def __init__(self) -> None:
        self._decoder = hpack.Decoder(MAX_HEADER_BYTES)
        self._encoder = hpack.Encoder()
        # Without a table, the size of one tunnel's headers says nothing about another's.
        self._encoder.header_table_size = 0
        self._fragments: list[bytes] = []
        self._ends_stream = False
        self.unfinished = 0
        """The stream whose block awaits a CONTINUATION, or 0."""

    def encode(self, stream_id: int, fields: Fields | RawFields, *, is_last: bool = False) -> bytes:
        block = self._encoder.encode(fields, huffman=False)
        return frames.header_frames(stream_id, block, is_last=is_last)

    def read(self, kind: int, flags: int, stream_id: int, payload: bytes) -> Block | None:
        """Take the next frame of a block, and return the block once it is whole."""
        if kind == frames.HEADERS and not self.unfinished:
            self._ends_stream = bool(flags & frames.END_STREAM)
            payload = _first_fragment(flags, payload)
        elif kind != frames.CONTINUATION or stream_id != self.unfinished:
            raise ProtocolError("a header block is interrupted, or was never begun")
        self._fragments.append(payload)
        encoded = b"".join(self._fragments)
        if len(self._fragments) > MAX_BLOCK_FRAMES or len(encoded) > MAX_HEADER_BYTES:
            raise ProtocolError("a header block is too large", ErrorCodes.ENHANCE_YOUR_CALM)
        if not flags & frames.END_HEADERS:
            self.unfinished = stream_id
            return None
        self.unfinished = 0
        self._fragments.clear()
        fields = self._decode(encoded)
        inflation = -2 * len(encoded) - _TABLE_BYTES
        for name, value in fields:
            inflation += len(name) + len(value)
        return Block(stream_id, fields, self._ends_stream, max(inflation, 0))

    def _decode(self, encoded: bytes) -> Fields:
        try:
            fields = self._decoder.decode(encoded, raw=True)
        except hpack.OversizedHeaderListError:
            raise ProtocolError(
                "a header block is too large", ErrorCodes.ENHANCE_YOUR_CALM
            ) from None
        except hpack.HPACKError:
            raise ProtocolError(
                "a header block cannot be decoded", ErrorCodes.COMPRESSION_ERROR
            ) from None
        return [(str(name, "latin-1"), str(value, "latin-1")) for name, value in fields]


def read_request(fields: Fields) -> RequestHead:
    """Whether the authority of a CONNECT is present and names a destination is left to policy."""
    pseudo, headers = _split(fields, _REQUEST_PSEUDO)
    method = pseudo.get(":method", "")
    if not _METHOD.fullmatch(method):
        raise MalformedError("the request has no valid :method")
    if method == "CONNECT":
        if ":scheme" in pseudo or ":path" in pseudo:
            raise MalformedError("a CONNECT request has no :scheme or :path")
    elif not (pseudo.get(":scheme") and pseudo.get(":path")):
        raise MalformedError("the request lacks :scheme or :path")
    return RequestHead(method, pseudo.get(":authority"), headers)


def read_response(fields: Fields) -> ResponseHead:
    pseudo, headers = _split(fields, _RESPONSE_PSEUDO)
    status = pseudo.get(":status", "")
    if not _STATUS.fullmatch(status) or status == "101":
        raise MalformedError("the response has no valid :status")
    return ResponseHead(int(status), headers)


def sendable(headers: Iterable[tuple[str, str]]) -> Fields:
    """Callers' headers as HTTP/2 writes them."""
    fields = [(name.lower(), value) for name, value in headers]
    for name, value in fields:
        if not _is_valid(name, value):
            raise InvalidValueError(f"header {name[:100]!r} cannot be sent over HTTP/2")
    if sum(len(name) + len(value.encode()) + 32 for name, value in fields) > MAX_HEADER_BYTES // 2:
        raise InvalidValueError(f"headers may take {MAX_HEADER_BYTES // 2:,} bytes at most")
    return fields


def _first_fragment(flags: int, payload: bytes) -> bytes:
    if flags & frames.PADDED:
        payload = frames.unpad(payload)
    if flags & frames.HAS_PRIORITY:
        if len(payload) < 5:
            raise ProtocolError("a HEADERS frame is too short", ErrorCodes.FRAME_SIZE_ERROR)
        payload = payload[5:]
    return payload


def _split(fields: Fields, allowed: frozenset[str]) -> tuple[dict[str, str], dict[str, str]]:
    """Part the pseudo-headers from the rest, whose repeats are joined with commas."""
    pseudo: dict[str, str] = {}
    headers: dict[str, str] = {}
    for name, value in fields:
        if name in allowed:
            if headers or name in pseudo or _FORBIDDEN_IN_VALUE.search(value):
                raise MalformedError(f"{name} is misplaced, repeated or has a control character")
            pseudo[name] = value
        elif _is_valid(name, value):
            headers[name] = f"{headers[name]}, {value}" if name in headers else value
        else:
            raise MalformedError(f"header {name[:100]!a} is not allowed, or has a bad value")
    return pseudo, headers


def _is_valid(name: str, value: str) -> bool:
    return (
        _NAME.fullmatch(name) is not None
        and name not in _HTTP1_ONLY
        and (name != "te" or value.lower() == "trailers")
        and _FORBIDDEN_IN_VALUE.search(value) is None
        and value == value.strip(" \t")
    )
