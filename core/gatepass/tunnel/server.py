"""The gateway's listener: callers' tunnels, connectors' links, and WebSockets that carry either."""

import asyncio
from collections.abc import Callable
from functools import partial

from gatepass.destinations import Destination
from gatepass.logs import get_logger
from gatepass.tunnel import sockets
from gatepass.tunnel.answering import Answerer, AnsweringConnection, Handler, Peer, Request
from gatepass.tunnel.dialling import H2, WEBSOCKET
from gatepass.tunnel.links import LINK_KEEPALIVE, Link
from gatepass.tunnel.server_tls import READ_BYTES, ServerTls
from gatepass.tunnel.session import MAX_STREAMS
from gatepass.tunnel.tls import ALPN, LINK_ALPN, WEBSOCKET_ALPN, ServerContext
from gatepass.tunnel.websocket import AcceptedWebSocket

__all__ = ["Peer", "Request", "TunnelServer"]

log = get_logger()


class TunnelServer(Answerer):
    """Hands each request to `handler`, and each link to `on_link`, which must judge its peer.

    Without `on_link`, it accepts neither links nor WebSockets.
    """

    def __init__(
        self,
        context: ServerContext,
        handler: Handler,
        *,
        on_link: Callable[[Link], None] | None = None,
        keepalive: float = 20.0,
        max_streams: int = MAX_STREAMS,
        max_handshakes: int = 1024,
        handshake_timeout: float = 10.0,
        unused_timeout: float = 300.0,
    ) -> None:
        super().__init__(handler)
        self.context = context
        self._on_link = on_link
        self._protocols = (ALPN, LINK_ALPN, WEBSOCKET_ALPN) if on_link else (ALPN,)
        self._keepalive = keepalive
        self._max_streams = max_streams
        self._max_handshakes = max_handshakes
        self._handshake_timeout = handshake_timeout
        self._unused_timeout = unused_timeout
        self._read_buffer = memoryview(bytearray(READ_BYTES))
        self._listeners: list[asyncio.Server] = []
        self._handshakes: dict[ServerTls, asyncio.TimerHandle] = {}
        self._links: set[Link] = set()

    @property
    def connection_count(self) -> int:
        return sum(not connection.closed.done() for connection in self._connections)

    async def listen(self, host: str, port: int) -> Destination:
        listener, bound = await sockets.listen(self._accept, host, port)
        self._listeners.append(listener)
        return bound

    async def drain(self, timeout: float) -> None:
        """Send clients elsewhere, give their streams `timeout` seconds, and reset what remains."""
        loop = asyncio.get_running_loop()
        deadline = loop.time() + timeout
        for listener in self._listeners:
            listener.close()
        for layer in list(self._handshakes):
            self._drop_handshake(layer)
        for link in self._links:
            link.send_elsewhere()
        # An open tunnel may yet need a new stream on a link, so the links go last.
        await self._go_away(timeout)
        for connection in list(self._connections):
            connection.shut_down()
        closing = [link.closed for link in self._links]
        for link in list(self._links):
            link.close(deadline - loop.time())
        await self._shut_down()
        if closing:
            await asyncio.wait(closing)

    def _accept(self) -> ServerTls:
        # The oldest makes room, so that silent connections cannot lock honest clients out.
        if len(self._handshakes) >= self._max_handshakes:
            self._drop_handshake(next(iter(self._handshakes)))
        layer = ServerTls(
            self.context, self._protocols, self._read_buffer, self._serve, self._end_handshake
        )
        self._handshakes[layer] = asyncio.get_running_loop().call_later(
            self._handshake_timeout, self._drop_handshake, layer
        )
        return layer

    def _serve(
        self, layer: ServerTls, protocol: str, certificate: bytes, outer: ServerTls | None = None
    ) -> asyncio.Protocol:
        """The handshake's deadline is the outermost layer's, and lasts until the first SETTINGS."""
        if protocol == WEBSOCKET_ALPN:
            serve = partial(self._serve, outer=layer)
            inner = (ALPN, LINK_ALPN)
            return AcceptedWebSocket(
                ServerTls(self.context, inner, self._read_buffer, serve, self._end_handshake)
            )
        peer = Peer(certificate, layer.address)
        if protocol == ALPN:
            return _CallerConnection(self, outer or layer, peer)
        keepalive = min(self._keepalive, LINK_KEEPALIVE)
        admit = partial(self._admit, outer or layer)
        link = Link(peer, WEBSOCKET if outer else H2, keepalive, admit)
        self._links.add(link)
        link.closed.add_done_callback(lambda _: self._links.discard(link))
        return link

    def _admit(self, layer: ServerTls, link: Link) -> None:
        assert self._on_link is not None
        self._end_handshake(layer)
        try:
            self._on_link(link)
        except Exception:
            log.exception("a link could not be taken on", peer=link.address)
            link.close()

    def _end_handshake(self, layer: ServerTls) -> None:
        if timer := self._handshakes.pop(layer, None):
            timer.cancel()

    def _drop_handshake(self, layer: ServerTls) -> None:
        self._end_handshake(layer)
        layer.abort()


class _CallerConnection(AnsweringConnection):
    def __init__(self, server: TunnelServer, layer: ServerTls, peer: Peer) -> None:
        super().__init__(server, server._keepalive, server._max_streams)
        self.peer, self.address = peer, peer.address
        self._server = server
        self._layer = layer

    def established(self) -> None:
        super().established()
        self._server._end_handshake(self._layer)

    def tick(self) -> None:
        super().tick()
        if not self._requests and self.loop.time() - self._used_at > self._server._unused_timeout:
            self.session.go_away()
