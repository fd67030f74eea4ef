"""A client's TLS, as a layer on a transport that the event loop did not make."""

import asyncio
import ssl
from contextlib import suppress
from typing import Any

from gatepass.tunnel.connection import Connection

_RECORD_BYTES = 16 * 1024


class ClientTls(asyncio.Protocol, asyncio.Transport):
    """A protocol to the pipe below, and after the handshake a transport to `connection`."""

    _pipe: asyncio.Transport

    def __init__(self, context: ssl.SSLContext, server_name: str, connection: Connection) -> None:
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_hostname=server_name)
        self._connection = connection
        self._error: Exception | None = None
        self._is_open = self._is_closing = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._pipe = transport  # type: ignore[assignment]
        self.data_received(b"")

    def data_received(self, data: bytes) -> None:
        if self._is_closing:
            return
        self._incoming.write(data)
        records, is_over = [], True
        try:
            if not self._is_open:
                self._tls.do_handshake()
                self._is_open = True
                self._connection.connection_made(self)
            while record := self._tls.read(_RECORD_BYTES):
                records.append(record)
        except ssl.SSLWantReadError:
            is_over = False
        except ssl.SSLError as error:
            self._error = error
        self._send_records()
        if records:
            self._connection.data_received(b"".join(records))
        if is_over:
            self.abort()

    def pause_writing(self) -> None:
        if self._is_open:
            self._connection.pause_writing()

    def resume_writing(self) -> None:
        if self._is_open:
            self._connection.resume_writing()

    def connection_lost(self, exc: Exception | None) -> None:
        self._is_closing = True
        error = self._error or exc
        if self._is_open:
            self._connection.connection_lost(error)
        else:
            self._connection.fail_to_start(error or ConnectionResetError("it hung up"))

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return self._tls if name == "ssl_object" else default

    def write(self, data: "bytes | bytearray | memoryview[Any]") -> None:
        if not self._is_closing and self._error is None:
            self._tls.write(data)
            self._send_records()

    def close(self) -> None:
        """Say goodbye, and wait for the peer to hang up. The caller sets the deadline."""
        if not self._is_closing:
            self._is_closing = True
            with suppress(ssl.SSLError):
                self._tls.unwrap()
            self._send_records()
            self._pipe.write_eof()

    def abort(self) -> None:
        self._is_closing = True
        self._pipe.abort()

    def _send_records(self) -> None:
        if self._outgoing.pending:
            self._pipe.write(self._outgoing.read())
