"""HTTP/1.1 requests to an MCP endpoint, each in a tunnel, and the messages that come back."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass

import h11

from gatepass.destinations import Destination
from gatepass.mcp import wire
from gatepass.mcp.framing import MAX_MESSAGE_BYTES, Event, Events, TooLargeError
from gatepass.tunnel.stream import Stream

OpenTunnel = Callable[[], Awaitable[Stream]]
Headers = list[tuple[bytes, bytes]]

ENDPOINT = b"/mcp"
_READ_BYTES = 1 << 16
_MAX_IDLE = 4


class _Connection:
    def __init__(self, stream: Stream) -> None:
        self.stream, self.reader = stream, asyncio.StreamReader()
        self.http = h11.Connection(h11.CLIENT)
        stream.set_protocol(asyncio.StreamReaderProtocol(self.reader))

    @property
    def is_open(self) -> bool:
        return not (self.stream.is_closing() or self.reader.at_eof() or self.reader.exception())

    async def next_event(self) -> object:
        """The gateway has the deadlines, and the tunnel notices if it is gone."""
        try:
            while (event := self.http.next_event()) is h11.NEED_DATA:
                self.http.receive_data(await self.reader.read(_READ_BYTES))
        except h11.ProtocolError:
            raise ConnectionResetError("the response was broken off") from None
        return event


@dataclass(frozen=True)
class Response:
    status: int
    headers: dict[bytes, bytes]
    _connection: _Connection

    async def events(self) -> AsyncIterator[Event]:
        """A body that is no stream is one event."""
        is_stream = wire.media_type(self.headers.get(b"content-type", b"")) == wire.EVENT_STREAM
        events, body = Events(), bytearray()
        while isinstance(part := await self._connection.next_event(), h11.Data):
            if is_stream:
                for event in events.feed(bytes(part.data)):
                    yield event
            elif len(body) + len(part.data) > MAX_MESSAGE_BYTES:
                raise TooLargeError(MAX_MESSAGE_BYTES)
            else:
                body += part.data
        if body:
            yield Event(bytes(body))


class Endpoint:
    """Its methods raise `OSError` or `GatepassError`. No request is ever sent twice."""

    def __init__(self, open_tunnel: OpenTunnel, destination: Destination) -> None:
        self._open_tunnel, self._host = open_tunnel, str(destination).encode()
        self._idle: list[_Connection] = []

    @asynccontextmanager
    async def request(
        self, method: bytes, headers: Headers, body: bytes = b""
    ) -> AsyncIterator[Response]:
        """To leave before the response has ended is to cancel the request."""
        headers = [
            (b"host", self._host),
            (b"accept", b"%b, %b" % (wire.JSON, wire.EVENT_STREAM)),
            (b"content-type", wire.JSON),
            (b"content-length", b"%d" % len(body)),
            *headers,
        ]
        try:
            head = h11.Request(method=method, target=ENDPOINT, headers=headers)
        except h11.ProtocolError:
            raise OSError("the message does not fit in HTTP's headers") from None
        connection = await self._connection()
        try:
            for part in (head, h11.Data(body), h11.EndOfMessage()):
                connection.stream.write(connection.http.send(part) or b"")
            while not isinstance(event := await connection.next_event(), h11.Response):
                pass
            yield Response(event.status_code, dict(event.headers), connection)
        finally:
            self._put_back(connection)

    def close(self) -> None:
        while self._idle:
            self._idle.pop().stream.close()

    async def _connection(self) -> _Connection:
        while self._idle:
            if (connection := self._idle.pop()).is_open:
                return connection
            connection.stream.close()
        return _Connection(await self._open_tunnel())

    def _put_back(self, connection: _Connection) -> None:
        http = connection.http
        if http.our_state is not h11.DONE or http.their_state is not h11.DONE:
            connection.stream.abort()
        elif len(self._idle) >= _MAX_IDLE:
            connection.stream.close()
        else:
            http.start_next_cycle()
            self._idle.append(connection)
