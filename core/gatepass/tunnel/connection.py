"""What both ends do to keep a session on a transport: keep-alive, and closing."""

import asyncio
from abc import ABC, abstractmethod
from functools import cache

from gatepass.errors import InvalidValueError
from gatepass.logs import get_logger
from gatepass.tunnel.errors import ProtocolError, ShutdownError
from gatepass.tunnel.headers import Fields
from gatepass.tunnel.session import MAX_STREAMS, Session
from gatepass.tunnel.stream import STALL_SECONDS, Stream
from gatepass.tunnel.tls import check_gateway

LAST_WORDS_SECONDS = 1.0
"""How long a connection that is being dropped stays open, so that the peer can read why."""

log = get_logger()


@cache
def _keep_freed_memory() -> None:
    """Stop glibc from handing each batch's buffers back to the kernel, to fault them in again.

    That costs more than the encryption does. Freeing one large block raises the thresholds for
    good (see M_MMAP_THRESHOLD in mallopt(3)); the block is never touched, so it takes no memory.
    """
    bytes(8 << 20)


class Connection(asyncio.Protocol, ABC):
    """Sends a PING every `keepalive` seconds, and drops a peer that stays silent until the next.

    The end that dials sets `expected` to its ALPN, and then hears nobody but a gateway.
    """

    session: Session

    def __init__(self, *, is_client: bool, keepalive: float, max_streams: int = MAX_STREAMS):
        _keep_freed_memory()
        self.loop = asyncio.get_running_loop()
        self.closed: asyncio.Future[None] = self.loop.create_future()
        self.address = "unknown"
        self.expected: str | None = None
        self.ready = asyncio.Event()
        """Set once the session is established, or `failure` says why it will not be."""
        self.failure: Exception | None = None
        self.unfinished: set[Stream] = set()
        self._is_client = is_client
        self._keepalive = keepalive
        self._max_streams = max_streams
        self._heard = True

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport: asyncio.Transport = transport  # type: ignore[assignment]
        self.session = Session(
            self, self.loop, is_client=self._is_client, max_streams=self._max_streams
        )
        self._timer = self.loop.call_later(self._keepalive, self.tick)
        if self.expected is not None:
            try:
                check_gateway(transport.get_extra_info("ssl_object"), self.expected)
            except InvalidValueError as error:
                self.session.connection_lost(str(error))
                self.fail_to_start(error)

    def data_received(self, data: bytes) -> None:
        self._heard = True
        self.session.receive(data)

    def pause_writing(self) -> None:
        self.session.outbox.paused = True

    def resume_writing(self) -> None:
        self.session.outbox.resume()

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        self.session.connection_lost(f"the connection was lost ({exc or 'closed by the peer'})")
        self.fail_to_start(ConnectionResetError(str(exc or "it hung up after the TLS handshake")))
        if not self.closed.done():
            self.closed.set_result(None)

    def write(self, data: bytes) -> None:
        self._transport.write(data)

    def established(self) -> None:
        self.ready.set()

    @abstractmethod
    def head_received(self, stream: Stream, fields: Fields) -> None: ...

    def stream_finished(self, stream: Stream) -> None:
        self.unfinished.discard(stream)

    def session_ended(self, error: ProtocolError | None) -> None:
        if error is not None:
            log.warning("dropped a connection", peer=self.address, reason=str(error))
        self._transport.close()
        self._abort_after(LAST_WORDS_SECONDS if error else STALL_SECONDS)

    def shut_down(self, patience: float = LAST_WORDS_SECONDS) -> None:
        """Reset every stream, and give what is written `patience` seconds to reach the peer."""
        for stream in list(self.unfinished):
            stream.abort(error=ShutdownError("shutting down"))
        self.session.end()
        if not self.closed.done():
            self._abort_after(patience)

    def tick(self) -> None:
        if not self._heard:
            log.warning("dropped a connection", peer=self.address, reason="no answer to a ping")
            self.session.connection_lost("the peer did not answer a ping")
            self._transport.abort()
            return
        self._heard = False
        self.session.ping()
        self._timer = self.loop.call_later(self._keepalive, self.tick)

    def fail_to_start(self, error: Exception) -> None:
        if not self.ready.is_set():
            self.failure = error
            self.ready.set()

    def _abort_after(self, delay: float) -> None:
        self._timer.cancel()
        self._timer = self.loop.call_later(delay, self._transport.abort)
