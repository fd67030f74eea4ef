"""A local UDP port, with one tunnel for each socket that sends to it."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from gatepass.tunnel.datagrams import Deframer, frame
from gatepass.tunnel.stream import Stream

MAX_SESSIONS = 256
_MAX_WAITING_BYTES = 128 * 1024
# A sender cannot be told of a refusal, and each of its datagrams would be refused on record.
_PAUSE_SECONDS = 1.0

Source = tuple[Any, ...]


class DatagramPort(asyncio.DatagramProtocol):
    """Like any UDP path, it drops what it has no room for. The gateway ends idle sessions.

    `open_tunnel` gives None for a tunnel that could not be had.
    """

    _transport: asyncio.DatagramTransport

    def __init__(
        self,
        open_tunnel: Callable[[], Awaitable[Stream | None]],
        admits: Callable[[Source], bool],
    ) -> None:
        self._open_tunnel, self._admits = open_tunnel, admits
        self._sessions: dict[Source, _Session] = {}  # The longest silent comes first.

    def close(self) -> None:
        self._transport.close()
        for session in list(self._sessions.values()):
            session.task.cancel()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = transport  # type: ignore[assignment]

    def datagram_received(self, data: bytes, source: Source) -> None:
        # Each time: a source's port may have passed to another user.
        if data and self._admits(source):
            session = self._sessions.pop(source, None) or self._begin(source)
            self._sessions[source] = session
            session.send(data)

    def _begin(self, source: Source) -> "_Session":
        def reply(datagram: bytes) -> None:
            if self._transport.is_closing():
                return
            if self._transport.get_write_buffer_size() < _MAX_WAITING_BYTES:  # type: ignore[attr-defined]
                self._transport.sendto(datagram, source)

        def forget(_: object) -> None:
            if self._sessions.get(source) is session:
                del self._sessions[source]

        if len(self._sessions) >= MAX_SESSIONS:
            self._sessions.pop(next(iter(self._sessions))).task.cancel()
        session = _Session(self._open_tunnel, reply)
        session.task.add_done_callback(forget)
        return session


class _Session(asyncio.Protocol):
    def __init__(
        self, open_tunnel: Callable[[], Awaitable[Stream | None]], reply: Callable[[bytes], None]
    ) -> None:
        self._reply = reply
        self._deframer = Deframer()
        self._early = bytearray()
        self._stream: Stream | None = None
        self._ended = asyncio.Event()
        self.task = asyncio.create_task(self._run(open_tunnel))

    def send(self, datagram: bytes) -> None:
        if self._stream is None:
            if len(self._early) < _MAX_WAITING_BYTES:
                self._early += frame(datagram)
        elif self._stream.get_write_buffer_size() < _MAX_WAITING_BYTES:
            self._stream.write(frame(datagram))

    async def _run(self, open_tunnel: Callable[[], Awaitable[Stream | None]]) -> None:
        stream = self._stream = await open_tunnel()
        if stream is None:
            await asyncio.sleep(_PAUSE_SECONDS)
            return
        try:
            stream.set_protocol(self)
            stream.write(self._early)
            self._early.clear()
            await self._ended.wait()
        finally:
            stream.close()

    def data_received(self, data: bytes) -> None:
        for datagram in self._deframer.feed(data):
            self._reply(datagram)

    def connection_lost(self, exc: Exception | None) -> None:
        self._ended.set()
