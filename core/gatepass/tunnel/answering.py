"""The end of a connection that answers requests: a gateway's listener, or a connector's link."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass

from h2.errors import ErrorCodes

from gatepass.logs import get_logger
from gatepass.refusals import Refusal
from gatepass.tunnel.connection import LAST_WORDS_SECONDS, Connection
from gatepass.tunnel.errors import MalformedError
from gatepass.tunnel.headers import Fields, RequestHead, read_request, sendable
from gatepass.tunnel.session import MAX_STREAMS, Session
from gatepass.tunnel.stream import Stream

_HANDLER_GRACE_SECONDS = 5.0

log = get_logger()


@dataclass(frozen=True, eq=False)
class Peer:
    """The other end of one connection. It has proved that it holds the certificate's key."""

    certificate_der: bytes
    address: str


class Request:
    __slots__ = ("_session", "authority", "headers", "method", "peer", "stream")

    def __init__(self, session: Session, peer: Peer, stream: Stream, head: RequestHead) -> None:
        self._session = session
        self.peer = peer
        self.stream = stream
        self.method = head.method
        self.authority = head.authority
        self.headers: Mapping[str, str] = head.headers

    def accept(self) -> None:
        if not self.stream.answered:
            self._session.respond(self.stream, 200, [])

    def refuse(self, refusal: Refusal) -> None:
        """Answer and end the stream. One that was accepted already is reset."""
        if self.stream.answered:
            if self.stream.is_tunnel:
                self.stream.abort()
            return
        fields = sendable(refusal.headers())
        if refusal.status == 405:
            fields.append(("allow", "CONNECT"))
        self._session.respond(self.stream, refusal.status, fields)
        if self.method != "HEAD":
            self.stream.write(refusal.body())
        if self.method == "CONNECT":
            self.stream.close()
        else:
            self.stream.linger()  # Some clients lose a response that ends before their upload.


Handler = Callable[[Request], Awaitable[None]]


class Answerer:
    """Runs `handler` as one task for each request.

    A reset by the client does not cancel it: it sees `request.stream.is_closing()`. The request
    counts against `max_streams` until the handler has returned and the stream has closed.
    """

    def __init__(self, handler: Handler) -> None:
        self._handler = handler
        self._connections: set[AnsweringConnection] = set()
        self._tasks: set[asyncio.Task[None]] = set()
        self._empty = asyncio.Event()

    async def _go_away(self, timeout: float) -> None:
        """Take no new requests, and wait up to `timeout` seconds for those in progress."""
        for connection in self._connections:
            connection.session.go_away()
        await self._empties_within(timeout)

    async def _shut_down(self) -> None:
        for connection in list(self._connections):
            connection.shut_down()
        if not await self._empties_within(_HANDLER_GRACE_SECONDS):
            log.warning("cancelling handlers that outlived their streams", count=len(self._tasks))
            for task in self._tasks:
                task.cancel()
            await self._empties_within(LAST_WORDS_SECONDS)

    async def _empties_within(self, timeout: float) -> bool:
        try:
            async with asyncio.timeout(timeout):
                while self._connections:
                    self._empty.clear()
                    await self._empty.wait()
        except TimeoutError:
            return False
        return True

    def _forget(self, connection: "AnsweringConnection") -> None:
        self._connections.discard(connection)
        if not self._connections:
            self._empty.set()


class AnsweringConnection(Connection):
    """Its answerer remembers it until its socket, its streams and their handlers are all done."""

    peer: Peer

    def __init__(self, answerer: Answerer, keepalive: float, max_streams: int = MAX_STREAMS):
        super().__init__(is_client=False, keepalive=keepalive, max_streams=max_streams)
        self._answerer = answerer
        self._handling: set[Stream] = set()
        self._requests = 0
        self._used_at = self.loop.time()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._answerer._connections.add(self)
        super().connection_made(transport)

    def head_received(self, stream: Stream, fields: Fields) -> None:
        self._requests += 1
        self.unfinished.add(stream)
        if self._requests > self._max_streams:
            stream.abort(ErrorCodes.REFUSED_STREAM)
            self.session.charge_waste()
            return
        try:
            head = read_request(fields)
        except MalformedError as error:
            request = Request(self.session, self.peer, stream, RequestHead("CONNECT", None, {}))
            request.refuse(Refusal(400, "bad_request", str(error)))
            self.session.charge_waste()
            return
        self._handling.add(stream)
        task = self.loop.create_task(self._handle(Request(self.session, self.peer, stream, head)))
        self._answerer._tasks.add(task)

    def stream_finished(self, stream: Stream) -> None:
        if stream in self.unfinished:
            self.unfinished.remove(stream)
            self._release(stream)

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        if not self._requests:
            self._answerer._forget(self)

    async def _handle(self, request: Request) -> None:
        stream = request.stream
        try:
            await self._answerer._handler(request)
            if not (stream.answered or stream.is_closing()):
                raise RuntimeError("the handler returned without answering")
        except Exception:
            log.exception("a request failed", peer=self.address)
            stream.abort(ErrorCodes.INTERNAL_ERROR)
        except asyncio.CancelledError:
            stream.abort()
            raise
        finally:
            self._answerer._tasks.discard(asyncio.current_task())
            self._handling.remove(stream)
            self._release(stream)

    def _release(self, stream: Stream) -> None:
        if stream in self._handling or stream in self.unfinished:
            return
        self._requests -= 1
        if not self._requests:
            self._used_at = self.loop.time()
            if self.closed.done():
                self._answerer._forget(self)
