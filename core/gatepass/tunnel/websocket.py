"""A WebSocket as a pipe of bytes, for networks that let only HTTP/1.1 through.

It carries the same mutual TLS as a socket would, so whoever relays it can neither read nor alter.
"""

import asyncio
import logging
from abc import ABC, abstractmethod
from http import HTTPStatus
from typing import Any, Protocol

from websockets.client import ClientProtocol
from websockets.frames import CloseCode, Frame, Opcode
from websockets.http11 import Request, Response
from websockets.protocol import SEND_EOF, State
from websockets.server import ServerProtocol
from websockets.typing import Subprotocol
from websockets.uri import WebSocketURI

from gatepass.destinations import Destination
from gatepass.errors import GatepassError

PATH = "/gatepass/tunnel"
SUBPROTOCOL = Subprotocol("gatepass-tls.1")
MAX_MESSAGE_BYTES = 128 * 1024
MAX_HEAD_BYTES = 16 * 1024

# The library's own log would quote strangers' requests, with a traceback for each bad one.
_SILENT = logging.Logger(__name__, logging.CRITICAL + 1)


class Carried(Protocol):
    """The layer above. It hears `connection_lost` even if the WebSocket never opened."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None: ...
    def data_received(self, data: bytes) -> None: ...
    def pause_writing(self) -> None: ...
    def resume_writing(self) -> None: ...
    def connection_lost(self, exc: Exception | None) -> None: ...


class _WebSocket(asyncio.Protocol, asyncio.Transport, ABC):
    _outer: asyncio.Transport

    def __init__(self, wire: ClientProtocol | ServerProtocol, carried: Carried) -> None:
        self._wire = wire
        self._carried = carried
        self._error: Exception | None = None
        self._head_bytes = 0
        self._is_congested = self._is_closing = False

    @abstractmethod
    def _head_received(self, head: Request | Response) -> None: ...

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._outer = transport  # type: ignore[assignment]

    def data_received(self, data: bytes) -> None:
        if self._is_closing:
            return
        wire = self._wire
        if wire.state is State.CONNECTING:
            self._head_bytes += len(data)
            if self._head_bytes > MAX_HEAD_BYTES:
                self._fail(ConnectionError("the WebSocket's handshake is too large"))
                return
        wire.receive_data(data)
        replies = wire.data_to_send()
        if self._is_congested and wire.state is State.OPEN:
            replies = []  # Only pongs, which must not pile up for a peer that does not read.
        payload = self._take_events()
        if payload and not self._is_closing:
            self._carried.data_received(payload)
        self._send(replies)
        if wire.close_rcvd or wire.parser_exc or wire.handshake_exc:
            self._hang_up()

    def pause_writing(self) -> None:
        self._is_congested = True
        self._carried.pause_writing()

    def resume_writing(self) -> None:
        self._is_congested = False
        self._carried.resume_writing()

    def connection_lost(self, exc: Exception | None) -> None:
        self._is_closing = True
        broken = self._wire.handshake_exc or self._wire.parser_exc
        if self._error is None and broken is not None:
            self._error = ConnectionError(f"the WebSocket failed ({type(broken).__name__})")
        self._carried.connection_lost(self._error or exc)

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return self._outer.get_extra_info(name, default)

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        pass  # Nothing waits here: the socket's own limits hold.

    def write(self, data: "bytes | bytearray | memoryview[Any]") -> None:
        if self._wire.state is State.OPEN:
            view = memoryview(data)
            for start in range(0, len(view), MAX_MESSAGE_BYTES):
                self._wire.send_binary(view[start : start + MAX_MESSAGE_BYTES])
            self._send(self._wire.data_to_send())

    def write_eof(self) -> None:
        """Begin to close. The caller sets the deadline."""
        if self._wire.state is State.OPEN:
            self._wire.send_close(CloseCode.NORMAL_CLOSURE)
            self._send(self._wire.data_to_send())

    def abort(self) -> None:
        self._is_closing = True
        self._outer.abort()

    def _take_events(self) -> bytes:
        payloads = []
        for event in self._wire.events_received():
            if not isinstance(event, Frame):
                self._head_received(event)
            elif event.opcode in (Opcode.BINARY, Opcode.CONT):
                payloads.append(event.data)
            elif event.opcode is Opcode.TEXT:
                self._fail(ConnectionError("the WebSocket carried text"))
        return b"".join(payloads)

    def _send(self, chunks: list[bytes]) -> None:
        if not self._is_closing and (data := b"".join(chunks)):
            self._outer.write(data)
        if SEND_EOF in chunks:
            self._hang_up()

    def _hang_up(self) -> None:
        if not self._is_closing:
            self._is_closing = True
            self._outer.close()

    def _fail(self, error: Exception) -> None:
        self._error = error
        self.abort()


class AcceptedWebSocket(_WebSocket):
    """A request with an Origin is refused, so that no web page can use a browser to get here."""

    def __init__(self, carried: Carried) -> None:
        self._server = ServerProtocol(
            origins=[None], subprotocols=[SUBPROTOCOL], max_size=MAX_MESSAGE_BYTES, logger=_SILENT
        )
        super().__init__(self._server, carried)

    def _head_received(self, head: Request | Response) -> None:
        assert isinstance(head, Request)
        if self._server.state is not State.CONNECTING or self._server.eof_sent:
            self.abort()  # It did not wait for the answer, and what followed has ended it.
            return
        if head.path == PATH:
            response = self._server.accept(head)
        else:
            response = self._server.reject(HTTPStatus.NOT_FOUND, "This port serves only tunnels.\n")
        self._server.send_response(response)
        self._send(self._server.data_to_send())
        if response.status_code == HTTPStatus.SWITCHING_PROTOCOLS:
            self._carried.connection_made(self)


class DialledWebSocket(_WebSocket):
    def __init__(self, gateway: Destination, carried: Carried) -> None:
        self._client = ClientProtocol(
            WebSocketURI(secure=True, host=gateway.host, port=gateway.port, path=PATH, query=""),
            subprotocols=[SUBPROTOCOL],
            max_size=MAX_MESSAGE_BYTES,
            logger=_SILENT,
        )
        super().__init__(self._client, carried)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._client.send_request(self._client.connect())
        self._send(self._client.data_to_send())

    def _head_received(self, head: Request | Response) -> None:
        assert isinstance(head, Response)
        why = f"the request for a WebSocket was answered with {head.status_code}"
        if head.status_code >= HTTPStatus.INTERNAL_SERVER_ERROR:
            self._fail(ConnectionError(why))
        elif head.status_code != HTTPStatus.SWITCHING_PROTOCOLS:
            self._fail(GatepassError(why))
        elif self._client.handshake_exc is None:
            self._carried.connection_made(self)
