"""Accepts tunnel connections, and hands each request to a handler."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass

from h2.errors import ErrorCodes

from gatepass.destinations import Destination
from gatepass.logs import get_logger
from gatepass.refusals import Refusal
from gatepass.tunnel import sockets
from gatepass.tunnel.connection import LAST_WORDS_SECONDS, Connection
from gatepass.tunnel.errors import MalformedError
from gatepass.tunnel.headers import Fields, RequestHead, read_request, sendable
from gatepass.tunnel.server_tls import READ_BYTES, ServerTls
from gatepass.tunnel.session import MAX_STREAMS, Session
from gatepass.tunnel.stream import Stream
from gatepass.tunnel.tls import ServerContext

_HANDLER_GRACE_SECONDS = 5.0

log = get_logger()


@dataclass(frozen=True, eq=False)
class Peer:
    """The client of one connection. It has proved that it holds the certificate's key."""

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


class TunnelServer:
    """Runs `handler` as one task for each request.

    A reset by the client does not cancel it: it sees `request.stream.is_closing()`. The request
    counts against `max_streams` until the handler has returned and the stream has closed.
    """

    def __init__(
        self,
        context: ServerContext,
        handler: Callable[[Request], Awaitable[None]],
        *,
        keepalive: float = 20.0,
        max_streams: int = MAX_STREAMS,
        max_handshakes: int = 1024,
        handshake_timeout: float = 10.0,
        unused_timeout: float = 300.0,
    ) -> None:
        self.context = context
        self._handler = handler
        self._keepalive = keepalive
        self._max_streams = max_streams
        self._max_handshakes = max_handshakes
        self._handshake_timeout = handshake_timeout
        self._unused_timeout = unused_timeout
        self._read_buffer = memoryview(bytearray(READ_BYTES))
        self._listeners: list[asyncio.Server] = []
        self._handshakes: dict[ServerTls, asyncio.TimerHandle] = {}
        self._connections: set[_ServerConnection] = set()
        self._tasks: set[asyncio.Task[None]] = set()
        self._empty = asyncio.Event()

    @property
    def connection_count(self) -> int:
        return sum(not connection.closed.done() for connection in self._connections)

    async def listen(self, host: str, port: int) -> Destination:
        listener, bound = await sockets.listen(self._accept, host, port)
        self._listeners.append(listener)
        return bound

    async def drain(self, timeout: float) -> None:
        """Send clients elsewhere, give their streams `timeout` seconds, and reset what remains."""
        for listener in self._listeners:
            listener.close()
        for layer in list(self._handshakes):
            self._drop_handshake(layer)
        for connection in self._connections:
            connection.session.go_away()
        if await self._empties_within(timeout):
            return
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

    def _accept(self) -> ServerTls:
        # The oldest makes room, so that silent connections cannot lock honest clients out.
        if len(self._handshakes) >= self._max_handshakes:
            self._drop_handshake(next(iter(self._handshakes)))
        layer = ServerTls(self.context, self._read_buffer, self._serve, self._end_handshake)
        self._handshakes[layer] = asyncio.get_running_loop().call_later(
            self._handshake_timeout, self._drop_handshake, layer
        )
        return layer

    def _serve(self, layer: ServerTls, certificate: bytes, address: str) -> Connection:
        connection = _ServerConnection(self, layer, Peer(certificate, address))
        self._connections.add(connection)
        return connection

    def _end_handshake(self, layer: ServerTls) -> None:
        if timer := self._handshakes.pop(layer, None):
            timer.cancel()

    def _drop_handshake(self, layer: ServerTls) -> None:
        self._end_handshake(layer)
        layer.abort()

    def _forget(self, connection: "_ServerConnection") -> None:
        self._connections.discard(connection)
        if not self._connections:
            self._empty.set()


class _ServerConnection(Connection):
    """The server remembers it until its socket, its streams and their handlers are all done."""

    def __init__(self, server: TunnelServer, layer: ServerTls, peer: Peer) -> None:
        super().__init__(
            is_client=False, keepalive=server._keepalive, max_streams=server._max_streams
        )
        self.address = peer.address
        self._server = server
        self._layer = layer
        self._peer = peer
        self._handling: set[Stream] = set()
        self._requests = 0
        self._used_at = self.loop.time()

    def established(self) -> None:
        self._server._end_handshake(self._layer)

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
            request = Request(self.session, self._peer, stream, RequestHead("CONNECT", None, {}))
            request.refuse(Refusal(400, "bad_request", str(error)))
            self.session.charge_waste()
            return
        self._handling.add(stream)
        task = self.loop.create_task(self._handle(Request(self.session, self._peer, stream, head)))
        self._server._tasks.add(task)

    def stream_finished(self, stream: Stream) -> None:
        if stream in self.unfinished:
            self.unfinished.remove(stream)
            self._release(stream)

    def tick(self) -> None:
        super().tick()
        if not self._requests and self.loop.time() - self._used_at > self._server._unused_timeout:
            self.session.go_away()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        if not self._requests:
            self._server._forget(self)

    async def _handle(self, request: Request) -> None:
        stream = request.stream
        try:
            await self._server._handler(request)
            if not (stream.answered or stream.is_closing()):
                raise RuntimeError("the handler returned without answering")
        except Exception:
            log.exception("a request failed", peer=self.address)
            stream.abort(ErrorCodes.INTERNAL_ERROR)
        except asyncio.CancelledError:
            stream.abort()
            raise
        finally:
            self._server._tasks.discard(asyncio.current_task())
            self._handling.remove(stream)
            self._release(stream)

    def _release(self, stream: Stream) -> None:
        if stream in self._handling or stream in self.unfinished:
            return
        self._requests -= 1
        if not self._requests:
            self._used_at = self.loop.time()
            if self.closed.done():
                self._server._forget(self)
