"""One side of an inspected connection, with or without TLS.

TLS runs on memory buffers here, since the event loop offers it only on its own transports.
"""

import asyncio
import ssl
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Protocol

from gatepass.tunnel import sockets
from gatepass.tunnel.stream import Stream

Receiver = Callable[[bytes], None]
Dial = Callable[[Callable[[], asyncio.Protocol]], Awaitable[object]]

_RECORD_BYTES = 1 << 14
_MAX_UNREAD_BYTES = 1 << 16
_MAX_CORKED_BYTES = 1 << 12
"""A write this small waits for the end of the round of events. Making those of many connections
in a row, and not in between the parsing, saves about a tenth of a request's CPU."""


def _nothing(*_: object) -> None:
    pass


class Feeder(Protocol):
    def hold(self, reason: str) -> None: ...
    def release(self, reason: str) -> None: ...


class Leg(asyncio.Protocol):
    """It is read with `read` during the handshake, and after `deliver_to` as its bytes arrive."""

    def __init__(self) -> None:
        self.transport: asyncio.Transport | None = None
        self.tls: ssl.SSLObject | None = None
        self.received = self.sent = 0
        self.has_ended = False
        self.error: Exception | None = None
        self.writable = asyncio.Event()
        self.writable.set()
        self.on_end: Callable[[], None] = _nothing
        """Nothing more will arrive. It is called again if the transport is then lost."""
        self.feeder: Feeder | None = None
        """What is not read while this one's peer is slow."""
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._has_sent_end = False
        self._corked = b""
        self._call_soon: Callable[[Callable[[], None]], object] | None = None
        self._unread = bytearray()
        self._arrival = asyncio.Event()
        self._deliver: Receiver = self._keep
        self._on_failure: Callable[[Exception], None] = _nothing
        self._holds: set[str] = set()

    @property
    def has_unread(self) -> bool:
        return bool(self._unread)

    async def peek(self, size: int) -> bytes:
        while len(self._unread) < size:
            await self._more()
        return bytes(self._unread[:size])

    async def read(self, size: int) -> bytes:
        data = await self.peek(size)
        del self._unread[:size]
        return data

    async def start_tls(self, context: ssl.SSLContext, server_name: str | None = None) -> None:
        """As the client, if there is a `server_name`. What is unread counts as TLS."""
        tls = context.wrap_bio(self._incoming, self._outgoing, not server_name, server_name)
        while True:
            self._incoming.write(self._unread)
            self._unread.clear()
            try:
                tls.do_handshake()
                break
            except ssl.SSLWantReadError:
                pass
            finally:
                self._write_raw(self._outgoing.read())
            await self._more()
        self.tls = tls
        self._decrypt(tls)

    def deliver_to(self, receiver: Receiver, on_failure: Callable[[Exception], None]) -> None:
        if self.transport is None and not self._unread:
            return
        self._deliver, self._on_failure = receiver, on_failure
        unread, self._unread = bytes(self._unread), bytearray()
        self.release("unread")
        if unread:
            self._pass_up(unread)

    def write(self, data: bytes) -> None:
        if self.transport is None or self._has_sent_end:
            return
        if self.tls is not None:
            try:
                self.tls.write(data)
            except ssl.SSLError:
                return  # Reading has failed too, and reports it.
            data = self._outgoing.read()
        self.sent += len(data)
        if self._corked:
            self._uncork()
        elif self._call_soon is not None and len(data) <= _MAX_CORKED_BYTES:
            self._corked = data
            self._call_soon(self._uncork)
            return
        self.transport.write(data)

    def hold(self, reason: str) -> None:
        """Stop reading until every reason is released."""
        if not self._holds and self.transport is not None:
            self.transport.pause_reading()
        self._holds.add(reason)

    def release(self, reason: str) -> None:
        if reason in self._holds:
            self._holds.remove(reason)
            if not (self._holds or self.has_ended) and self.transport is not None:
                self.transport.resume_reading()

    def rest(self, is_idle: bool) -> None:
        """A connection that only waits to be used again must not hold up its carrier's drain."""
        if isinstance(self.transport, Stream):
            self.transport.is_idle = is_idle

    def write_eof(self) -> None:
        self._uncork()
        if self.transport is not None and not (self._has_sent_end or self.transport.is_closing()):
            self._has_sent_end = True
            self.transport.write_eof()

    def end_tls(self) -> None:
        """Tell the peer that it has had everything."""
        if self.tls is not None:
            with suppress(ssl.SSLError):
                self.tls.unwrap()
            self._write_raw(self._outgoing.read())

    def close(self) -> None:
        """Deliver what was written, then end."""
        self.end_tls()
        transport = self._let_go()
        if isinstance(transport, Stream):
            # A reset could overtake the last error on its way to a client that is still writing.
            transport.write_eof()
            transport.linger()
        elif transport is not None:
            # A server that does not read would hold a gentle close for ever.
            transport.abort() if transport.get_write_buffer_size() else transport.close()

    def break_off(self) -> None:
        """Deliver what was written, then reset, so that the end does not look complete."""
        transport = self._let_go()
        if isinstance(transport, Stream):
            transport.break_off()
        elif transport is not None:
            sockets.reset_on_close(transport)
            transport.abort()

    def abort(self) -> None:
        if transport := self._let_go():
            sockets.reset_on_close(transport)
            transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = transport  # type: ignore[assignment]
        if not isinstance(transport, Stream):  # which batches its own writes
            self._call_soon = asyncio.get_running_loop().call_soon
        if self.has_ended:
            self.abort()

    def data_received(self, data: bytes) -> None:
        self.received += len(data)
        if (tls := self.tls) is None:
            self._pass_up(data)
        elif not self.has_ended:
            self._incoming.write(data)
            self._decrypt(tls)

    def eof_received(self) -> bool:
        if not self.has_ended:
            self._end(None)
        return True

    def connection_lost(self, exc: Exception | None) -> None:
        transport, self.transport = self.transport, None
        if exc and transport and not (self.has_ended or isinstance(transport, Stream)):
            self.data_received(sockets.salvage(transport))
        self._end(exc)

    def pause_writing(self) -> None:
        self.writable.clear()
        if self.feeder is not None:
            self.feeder.hold("congestion")

    def resume_writing(self) -> None:
        self.writable.set()
        if self.feeder is not None:
            self.feeder.release("congestion")

    def _decrypt(self, tls: ssl.SSLObject) -> None:
        records: list[bytes] = []
        is_over, failure = False, None
        try:
            while self._incoming.pending:
                if not (record := tls.read(_RECORD_BYTES)):
                    is_over = True
                    break
                records.append(record)
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLZeroReturnError:
            is_over = True
        except ssl.SSLError as error:
            is_over, failure = True, error
        if records:
            self._pass_up(b"".join(records))
        if is_over:
            self._end(failure)

    def _pass_up(self, data: bytes) -> None:
        try:
            self._deliver(data)
        except Exception as error:
            self._on_failure(error)

    def _keep(self, data: bytes) -> None:
        self._unread += data
        self._arrival.set()
        if len(self._unread) > _MAX_UNREAD_BYTES:
            self.hold("unread")

    async def _more(self) -> None:
        if self.has_ended:
            raise self.error if isinstance(self.error, OSError) else ConnectionResetError()
        self.release("unread")
        self._arrival.clear()
        await self._arrival.wait()

    def _uncork(self) -> None:
        data, self._corked = self._corked, b""
        if data and self.transport is not None and not self.transport.is_closing():
            self.transport.write(data)

    def _write_raw(self, data: bytes) -> None:
        self._uncork()
        if data and self.transport is not None and not self._has_sent_end:
            self.sent += len(data)
            self.transport.write(data)

    def _end(self, error: Exception | None) -> None:
        self.has_ended, self.error = True, self.error or error
        self._arrival.set()
        self.on_end()

    def _let_go(self) -> asyncio.Transport | None:
        self._uncork()
        transport, self.transport = self.transport, None
        self.on_end = self._deliver = self._on_failure = _nothing
        self.feeder = None
        self._unread.clear()
        self._end(None)
        return transport


async def dial_leg(dial: Dial) -> Leg:
    """`dial` makes a protocol for each address that it tries."""
    attempts: list[Leg] = []

    def attempt() -> Leg:
        attempts.append(Leg())
        return attempts[-1]

    await dial(attempt)
    return attempts[-1]
