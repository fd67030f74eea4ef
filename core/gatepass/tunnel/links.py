"""A link: a connection that a connector dials, and on which the gateway asks for tunnels.

Await the futures here with `asyncio.wait`. A task that awaits one bare takes it along when it is
cancelled.
"""

import asyncio
import math
import ssl
from collections.abc import Callable, Iterable

from h2.errors import ErrorCodes

from gatepass.destinations import Destination
from gatepass.refusals import REASON_HEADER
from gatepass.tunnel.answering import Answerer, AnsweringConnection, Handler, Peer
from gatepass.tunnel.asking import ANSWER_SECONDS, AskingConnection, connect_request, read_refusal
from gatepass.tunnel.connection import LAST_WORDS_SECONDS
from gatepass.tunnel.dialling import CONNECT_SECONDS, Dialer
from gatepass.tunnel.errors import RefusedError, StreamResetError
from gatepass.tunnel.session import MAX_STREAMS
from gatepass.tunnel.stream import STALL_SECONDS, Stream
from gatepass.tunnel.tls import LINK_ALPN

LINK_KEEPALIVE = 12.0
"""A silent peer is dropped within two of these."""
_IDLE_CHECK_SECONDS = 0.05
_CONNECTOR = "the connector"


class Link(AskingConnection):
    """The gateway's end. The peer holds the key of its certificate, which nobody has judged yet."""

    def __init__(
        self, peer: Peer, transport_name: str, keepalive: float, admit: Callable[["Link"], None]
    ) -> None:
        super().__init__(keepalive)
        self.peer, self.address = peer, peer.address
        self.transport_name = transport_name
        self.retired: asyncio.Future[None] = self.loop.create_future()
        """Done once it takes no new streams: the connector drains, or it is closing or closed."""
        self._admit = admit
        self._deadline = math.inf
        self._is_gateway_stopping = False
        self._next_check: asyncio.TimerHandle | None = None

    @property
    def is_retired(self) -> bool:
        return self.session.is_retired

    async def open(
        self, destination: Destination, headers: Iterable[tuple[str, str]] = ()
    ) -> Stream:
        """Raises `RefusedError` if the connector says no or is full, or else `ConnectionError`."""
        fields = connect_request(destination, headers)
        if self.is_retired:
            raise ConnectionResetError("the link is closing")
        if not self.session.can_request:
            raise _full()
        try:
            async with asyncio.timeout(ANSWER_SECONDS):
                stream, head = await self.ask(fields)
        except TimeoutError:
            raise ConnectionError(f"{_CONNECTOR} gave no answer in {ANSWER_SECONDS:g} s") from None
        except StreamResetError as error:
            if error.code == ErrorCodes.REFUSED_STREAM and not self.is_retired:
                raise _full() from None
            raise
        finally:
            if self.is_retired and not self.retired.done():  # Its stream ids have run out.
                self._retire()
        if stream.is_tunnel:
            return stream
        raise RefusedError(head.status, head.headers, await read_refusal(stream), _CONNECTOR)

    def close(self, grace: float = 0) -> None:
        """Open no more streams, and end once the rest are idle, or after `grace` seconds."""
        self._deadline = min(self.loop.time() + grace, self._deadline)
        self._retire()

    def send_elsewhere(self) -> None:
        """Tell the connector to dial another link. This one goes on working."""
        self._is_gateway_stopping = True
        self.session.warn()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.session.on_goaway = self._retire

    def established(self) -> None:
        super().established()
        self.loop.call_soon(self._admit, self)

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._retire()

    def _retire(self) -> None:
        self.session.retire()
        _settle(self.retired)
        if self._next_check is not None:
            self._next_check.cancel()
        if self._deadline <= self.loop.time():
            self._end_when_idle()
        else:  # Not now: the session may be in the middle of what it has received.
            self._next_check = self.loop.call_later(_IDLE_CHECK_SECONDS, self._end_when_idle)

    def _end_when_idle(self) -> None:
        """This polls, so that becoming idle costs a stream's user no more than setting a flag."""
        if self.closed.done():
            return
        if self._deadline <= self.loop.time():
            self._end(LAST_WORDS_SECONDS)
            return
        if not self.session.is_ended and all(stream.is_idle for stream in self.unfinished):
            self._end(STALL_SECONDS)  # A finished stream's last bytes may still be on their way.
        self._next_check = self.loop.call_later(_IDLE_CHECK_SECONDS, self._end_when_idle)

    def _end(self, patience: float) -> None:
        if not self._is_gateway_stopping:  # Or their relays would record a shutdown.
            for stream in list(self.unfinished):
                stream.abort(error=StreamResetError("the link was closed"))
        self.shut_down(patience)


class ServedLink(Answerer):
    """The connector's end."""

    transport_name: str
    closed: asyncio.Future[None]
    retired: asyncio.Future[None]
    """Done when the gateway drains: dial another link, and let this one close by itself."""

    async def drain(self, timeout: float) -> None:
        """Take no new streams, give open ones `timeout` seconds, and reset what remains."""
        await self._go_away(timeout)
        await self._shut_down()


async def serve_link(
    dialer: Dialer,
    gateway: Destination,
    context: ssl.SSLContext,
    handler: Handler,
    *,
    timeout: float = CONNECT_SECONDS,
    keepalive: float = LINK_KEEPALIVE,
    max_streams: int = MAX_STREAMS,
) -> ServedLink:
    """Dial, with a `link_context`. Raises `GatewayUnreachableError`.

    `handler` may get the first request before this returns.
    """
    link = ServedLink(handler)
    connection, link.transport_name = await dialer.connect(
        gateway,
        context,
        LINK_ALPN,
        lambda: _ConnectorEnd(link, keepalive, max_streams),
        timeout=timeout,
    )
    link.closed, link.retired = connection.closed, connection.retired
    return link


class _ConnectorEnd(AnsweringConnection):
    def __init__(self, link: ServedLink, keepalive: float, max_streams: int) -> None:
        super().__init__(link, keepalive, max_streams)
        self.retired: asyncio.Future[None] = self.loop.create_future()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        certificate = transport.get_extra_info("ssl_object").getpeercert(binary_form=True)
        self.peer = Peer(certificate, self.address)
        self.session.on_goaway = self._on_goaway

    def _on_goaway(self) -> None:
        if not self.session.is_retired:  # Otherwise it is the last word, and `closed` follows.
            _settle(self.retired)


def _settle(future: asyncio.Future[None]) -> None:
    if not future.done():
        future.set_result(None)


def _full() -> RefusedError:
    body = b"link_full: the link carries all the streams that it may\n"
    return RefusedError(503, {REASON_HEADER: "link_full"}, body, _CONNECTOR)
