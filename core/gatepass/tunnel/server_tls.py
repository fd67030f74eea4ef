"""The server's TLS, as a layer between a socket's transport and a protocol."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from OpenSSL import SSL

from gatepass.logs import get_logger
from gatepass.tunnel import sockets
from gatepass.tunnel.tls import ALPN, LINK_ALPN, WEBSOCKET_ALPN, ServerContext, accepting

READ_BYTES = 256 * 1024
_RECORD_BYTES = 16 * 1024
_HIGH_WATER = 256 * 1024
log = get_logger()


class ServerTls(asyncio.BufferedProtocol, asyncio.Transport):
    """A protocol to the socket, and a transport to what `serve` returns after the handshake.

    `serve` is given the protocol that was agreed, and the client's certificate (DER), which only
    a WebSocket lacks. Connections on one event loop can share `buffer`, because each read is
    consumed at once.
    """

    __slots__ = (
        "_buffer",
        "_closing",
        "_inner",
        "_on_lost",
        "_protocols",
        "_serve",
        "_socket",
        "_tls",
        "address",
    )

    def __init__(
        self,
        context: ServerContext,
        protocols: tuple[str, ...],
        buffer: memoryview,
        serve: Callable[["ServerTls", str, bytes], asyncio.Protocol],
        on_lost: Callable[["ServerTls"], None],
    ) -> None:
        self._tls = accepting(context, protocols)
        self._protocols = protocols
        self._buffer = buffer
        self._serve = serve
        self._on_lost = on_lost
        self._socket: asyncio.Transport | None = None
        self._inner: asyncio.Protocol | None = None
        self.address = "unknown"
        self._closing = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._socket = transport  # type: ignore[assignment]
        assert self._socket is not None
        self._socket.set_write_buffer_limits(_HIGH_WATER)
        if peer := sockets.peer_of(transport):
            self.address = str(peer)
        if self._closing:
            self.abort()

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        self.data_received(self._buffer[:nbytes])

    def data_received(self, data: bytes | memoryview) -> None:
        if self._closing:
            return
        self._tls.bio_write(data)
        if self._inner is None:
            self._shake_hands()
            if self._inner is None:
                return
        records, ended, read = [], False, self._tls.recv
        try:
            while True:
                records.append(read(_RECORD_BYTES))
        except SSL.WantReadError:
            pass
        except SSL.Error:
            ended = True
        if records:
            self._inner.data_received(b"".join(records))
        if ended:
            self.close()
            self.abort()

    def eof_received(self) -> None:
        self.abort()

    def pause_writing(self) -> None:
        if self._inner is not None:
            self._inner.pause_writing()

    def resume_writing(self) -> None:
        if self._inner is not None:
            self._inner.resume_writing()

    def connection_lost(self, exc: Exception | None) -> None:
        self._closing = True
        inner, self._inner, self._socket = self._inner, None, None
        if inner is not None:
            inner.connection_lost(exc)
        self._on_lost(self)

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return default if self._socket is None else self._socket.get_extra_info(name, default)

    def write(self, data: "bytes | bytearray | memoryview[Any]") -> None:
        if self._closing:
            return
        sent = self._tls.send(data)
        assert sent == len(data)
        self._send_records(sent + sent // 256 + 1024)

    def close(self) -> None:
        """Say goodbye, and read on until the peer hangs up. The caller sets the deadline.

        Closing a socket that still receives would reset it, and destroy what is not yet sent.
        """
        if self._closing or self._socket is None:
            return
        self._closing = True
        with suppress(SSL.Error):
            self._tls.shutdown()
        self._send_records()
        self._socket.write_eof()

    def abort(self) -> None:
        self._closing = True
        if self._socket is not None:
            self._socket.abort()

    def _shake_hands(self) -> None:
        try:
            self._tls.do_handshake()
            protocol, certificate = self._agreement()
        except SSL.WantReadError:
            self._send_records()
        except (SSL.Error, ValueError, x509.InvalidVersion) as error:
            log.info("a TLS handshake failed", peer=self.address, reason=str(error))
            self.close()
        else:
            self._send_records()
            self._inner = self._serve(self, protocol, certificate)
            self._inner.connection_made(self)

    def _agreement(self) -> tuple[str, bytes]:
        protocol = self._tls.get_alpn_proto_negotiated().decode()
        if protocol not in (ALPN, LINK_ALPN) and WEBSOCKET_ALPN in self._protocols:
            return WEBSOCKET_ALPN, b""
        certificate = self._tls.get_peer_certificate(as_cryptography=True)
        if certificate is None or protocol not in self._protocols:
            raise ValueError("the client must present a certificate and offer HTTP/2")
        return protocol, certificate.public_bytes(Encoding.DER)

    def _send_records(self, size: int = _RECORD_BYTES) -> None:
        """`size` is a guess at what waits. A good one saves a second call, and its exception."""
        assert self._socket is not None
        try:
            while True:
                records = self._tls.bio_read(size)
                self._socket.write(records)
                if len(records) < size:
                    return
        except SSL.WantReadError:
            pass
