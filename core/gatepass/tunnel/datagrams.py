"""Datagrams on a stream: each is a 2-byte big-endian length, and then its bytes."""

import asyncio
from collections.abc import Callable
from typing import Any

from gatepass.errors import InvalidValueError
from gatepass.tunnel.errors import DatagramTooLargeError

LARGEST_DATAGRAM = 0xFFFF
_MAX_UNSENT_BYTES = 256 * 1024


def frame(datagram: bytes) -> bytes:
    if len(datagram) > LARGEST_DATAGRAM:
        raise InvalidValueError(f"a datagram holds {LARGEST_DATAGRAM:,} bytes at most")
    return len(datagram).to_bytes(2) + datagram


class Deframer:
    """Holds at most one unfinished datagram between calls."""

    __slots__ = ("_rest",)

    def __init__(self) -> None:
        self._rest = bytearray()

    @property
    def is_midway(self) -> bool:
        return bool(self._rest)

    def feed(self, data: bytes) -> list[bytes]:
        rest, start, datagrams = self._rest, 0, []
        rest += data
        while start + 2 <= len(rest):
            end = start + 2 + (rest[start] << 8 | rest[start + 1])
            if end > len(rest):
                break
            datagrams.append(bytes(rest[start + 2 : end]))
            start = end
        del rest[:start]
        return datagrams


class SizeCheck:
    """Follows the lengths without keeping the bytes, and objects as soon as it has read one."""

    __slots__ = ("_first_byte", "_limit", "_skip")

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._skip = 0
        self._first_byte = b""

    def admits(self, data: bytes) -> bool:
        data, at = self._first_byte + data, self._skip
        while at + 2 <= len(data):
            size = data[at] << 8 | data[at + 1]
            if size > self._limit:
                return False
            at += 2 + size
        self._first_byte, self._skip = data[at:], max(at - len(data), 0)
        return True


async def dial_datagrams(
    protocol_factory: Callable[[], asyncio.Protocol], address: str, port: int, *, max_datagram: int
) -> None:
    """Give the protocol a transport of framed datagrams, on a UDP socket that hears one peer.

    `max_datagram` bounds what is written, unless it is 0. Replies may be larger.
    """
    await asyncio.get_running_loop().create_datagram_endpoint(
        lambda: _FramedSocket(protocol_factory(), max_datagram or LARGEST_DATAGRAM),
        remote_addr=(address, port),
    )


class _FramedSocket(asyncio.DatagramProtocol, asyncio.Transport):
    """Where TCP would push back, or report that nobody listens, this drops, as a network does."""

    _socket: asyncio.DatagramTransport

    def __init__(self, protocol: asyncio.Protocol, max_datagram: int) -> None:
        asyncio.Transport.__init__(self)
        self._protocol = protocol
        self._check = SizeCheck(max_datagram)
        self._deframer = Deframer()
        self._error: Exception | None = None
        self._is_reading = True
        self._is_closing = self._has_ended = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._socket = transport  # type: ignore[assignment]
        self._protocol.connection_made(self)

    def datagram_received(self, data: bytes, addr: Any) -> None:
        if data and self._is_reading and not self._is_closing:
            self._protocol.data_received(frame(data))

    def connection_lost(self, exc: Exception | None) -> None:
        self._is_closing = True
        if self._has_ended and exc is None:
            self._protocol.eof_received()
        self._protocol.connection_lost(self._error or exc)

    def write(self, data: "bytes | bytearray | memoryview[Any]") -> None:
        if self._is_closing:
            return
        data = bytes(data)
        if not self._check.admits(data):
            self._fail(DatagramTooLargeError("a datagram is over the limit"))
            return
        for datagram in self._deframer.feed(data):
            if datagram and self._socket.get_write_buffer_size() < _MAX_UNSENT_BYTES:  # type: ignore[attr-defined]
                self._socket.sendto(datagram)

    def can_write_eof(self) -> bool:
        return True

    def write_eof(self) -> None:
        """UDP has no half-close, so the end of one direction is the end of both."""
        if self._is_closing:
            return
        if self._deframer.is_midway:
            self._fail(ConnectionAbortedError("the stream ended within a datagram"))
        else:
            self._has_ended = True
            self.close()

    def close(self) -> None:
        if not self._is_closing:
            self._is_closing = True
            self._socket.close()

    def abort(self) -> None:
        if not self._is_closing:
            self._is_closing = True
            self._socket.abort()

    def is_closing(self) -> bool:
        return self._is_closing

    def is_reading(self) -> bool:
        return self._is_reading

    def pause_reading(self) -> None:
        self._is_reading = False

    def resume_reading(self) -> None:
        self._is_reading = True

    def get_write_buffer_size(self) -> int:
        return 0  # Nothing that waits here is owed to anyone.

    def _fail(self, error: Exception) -> None:
        self._error = error
        self.abort()
