"""A socket or a stream, read and written from a coroutine until a relay takes it over."""

import asyncio
from collections.abc import Callable

from gatepass.tunnel import sockets
from gatepass.tunnel.stream import Stream

_BUFFER_BYTES = 256 * 1024


class Channel(asyncio.Protocol):
    """Unlike `asyncio.StreamReader`, it yields what arrived before a failure, then the failure."""

    transport: asyncio.Transport

    def __init__(self, on_connected: Callable[["Channel"], None] | None = None) -> None:
        self.ended = self.lost = False
        self._on_connected = on_connected
        self._buffer = bytearray()
        self._congested = False
        self._changed = asyncio.Event()

    async def read(self, limit: int = _BUFFER_BYTES) -> bytes:
        """Some bytes, or none at a clean end. Raises `ConnectionError` after any other."""
        await self.until(lambda: bool(self._buffer) or self.ended)
        data = bytes(self._buffer[:limit])
        del self._buffer[:limit]
        if len(self._buffer) < _BUFFER_BYTES and not (self.ended or self.lost):
            self.transport.resume_reading()
        return data

    async def write(self, data: bytes) -> None:
        """Returns when there is room for more."""
        if self.transport.is_closing():
            raise ConnectionResetError("the connection was lost")
        self.transport.write(data)
        await self.until(lambda: not self._congested)

    async def until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            if self.lost:
                raise ConnectionResetError("the connection was lost")
            self._changed.clear()
            await self._changed.wait()

    def take_unread(self) -> bytes:
        data = bytes(self._buffer)
        self._buffer.clear()
        return data

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = transport  # type: ignore[assignment]
        if self._on_connected is not None:
            self._on_connected(self)

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        if len(self._buffer) >= _BUFFER_BYTES:
            self.transport.pause_reading()
        self._changed.set()

    def eof_received(self) -> bool:
        if not isinstance(self.transport, Stream) and sockets.ended_by_reset(self.transport):
            self.transport.abort()
        else:
            self.ended = True
            self._changed.set()
        return True

    def pause_writing(self) -> None:
        self._congested = True

    def resume_writing(self) -> None:
        self._congested = False
        self._changed.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self.lost = True
        self._changed.set()
