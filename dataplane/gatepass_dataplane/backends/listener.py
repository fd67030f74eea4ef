"""The listener for callers from outside."""

import asyncio
import ssl
from collections.abc import Callable
from functools import lru_cache

from gatepass.destinations import Destination
from gatepass.errors import InvalidValueError
from gatepass.logs import get_logger
from gatepass.tunnel import sockets
from gatepass_dataplane.backends.outside import OutsideHandler
from gatepass_dataplane.gateway.terms import TermsBook
from gatepass_dataplane.http.server import ClientConnection
from gatepass_dataplane.http.tls import server_context

MAX_CONNECTIONS = 4096
_IDLE_SECONDS = 75.0  # longer than the 60 s after which load balancers close theirs

log = get_logger()


class Listener:
    def __init__(self, book: TermsBook, handler: Callable[[str, str, str], OutsideHandler]) -> None:
        """`handler` is given the scheme, the peer's host, and its whole address."""
        self._book, self._handler = book, handler
        self._server: asyncio.Server | None = None
        self._connections: dict[ClientConnection, None] = {}
        self._uses_tls = book.bundle.routes_use_tls
        self.emptied = asyncio.Event()
        self.emptied.set()

    @property
    def connection_count(self) -> int:
        return len(self._connections)

    async def listen(self, address: Destination) -> Destination:
        self._server, bound = await sockets.listen(lambda: _Arrival(self._accept), *address)
        return bound

    def review(self) -> None:
        if self._uses_tls != self._book.bundle.routes_use_tls:
            self._uses_tls = not self._uses_tls
            self._drain()

    def stop(self) -> None:
        if self._server is not None:
            self._server.close()
        self._drain()

    def cut(self) -> None:
        for connection in list(self._connections):
            connection.cut("shutdown")

    def _drain(self) -> None:
        for connection in list(self._connections):
            connection.drain()

    def _accept(self, transport: asyncio.Transport) -> None:
        uses_tls, peer = self._uses_tls, sockets.peer_of(transport)
        tls = _context(self._book.secrets.routes_certificate) if uses_tls else None
        if peer is None or (uses_tls and tls is None) or not self._make_room():
            transport.abort()
            return
        connection = ClientConnection(
            self._handler("https" if uses_tls else "http", peer.host, str(peer)),
            tls=tls,
            needs_tls=uses_tls,
            idle_timeout=_IDLE_SECONDS,
            on_closed=self._closed,
        )
        self._connections[connection] = None
        self.emptied.clear()
        transport.set_protocol(connection.protocol)
        connection.protocol.connection_made(transport)
        connection.start()

    def _make_room(self) -> bool:
        """The oldest idle one goes, so that silent connections cannot lock honest callers out."""
        if len(self._connections) < MAX_CONNECTIONS:
            return True
        if idle := next((each for each in self._connections if not each.is_busy), None):
            self._closed(idle)
            idle.cut("too_many_connections")
        return idle is not None

    def _closed(self, connection: ClientConnection) -> None:
        self._connections.pop(connection, None)
        if not self._connections:
            self.emptied.set()


@lru_cache(maxsize=1)
def _context(certificate: str) -> ssl.SSLContext | None:
    """A failure is remembered too, so that it is logged once and not for each caller."""
    try:
        return server_context(certificate.encode()) if certificate else None
    except InvalidValueError as error:
        log.error("the routes' certificate is unusable", cause=str(error))
        return None


class _Arrival(asyncio.Protocol):
    """Stands in until the peer is known."""

    def __init__(self, accept: Callable[[asyncio.Transport], None]) -> None:
        self._accept = accept

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._accept(transport)  # type: ignore[arg-type]
