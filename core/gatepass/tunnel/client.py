"""Opens tunnels through a gateway, over as few connections as it can."""

import asyncio
import random
import ssl
from collections.abc import Callable, Iterable

from h2.errors import ErrorCodes

from gatepass.destinations import Destination
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.tunnel.connection import Connection
from gatepass.tunnel.errors import GatewayUnreachableError, RefusedError, StreamResetError
from gatepass.tunnel.headers import Fields, ResponseHead, read_response, sendable
from gatepass.tunnel.stream import Stream
from gatepass.tunnel.tls import check_gateway

__all__ = ["GatewayUnreachableError", "RefusedError", "TunnelClient"]

MAX_REFUSAL_BYTES = 16 * 1024
_REFUSAL_SECONDS = 5.0
_FLUSH_SECONDS = 3.0  # A finished tunnel's last bytes may still be on their way.
_FIRST_BACKOFF = 0.05
_LONGEST_BACKOFF = 1.0


class _TryAgainError(Exception):
    """The request has no answer, and another connection may do better."""


class TunnelClient:
    """`context` is asked for each new connection, so that certificates can be renewed."""

    def __init__(
        self,
        gateway: Destination,
        context: Callable[[], ssl.SSLContext],
        *,
        server_name: str | None = None,
        keepalive: float = 20.0,
        connect_timeout: float = 5.0,
        retry_for: float = 5.0,
        answer_timeout: float = 60.0,
        max_connections: int = 16,
    ) -> None:
        self.gateway = gateway
        self._context = context
        self._server_name = server_name or gateway.host
        self._keepalive = keepalive
        self._connect_timeout = connect_timeout
        self._retry_for = retry_for
        self._answer_timeout = answer_timeout
        self._max_connections = max_connections
        self._connections: list[_ClientConnection] = []
        self._dialling: asyncio.Task[Exception | None] | None = None
        self._backoff = self._next_dial = 0.0
        self._closed = False

    async def open(
        self, destination: Destination, headers: Iterable[tuple[str, str]] = ()
    ) -> Stream:
        """Raises `RefusedError` or `GatewayUnreachableError`.

        Trying again is safe, because no byte enters a tunnel before the gateway has answered.
        """
        fields = [(":method", "CONNECT"), (":authority", str(destination)), *sendable(headers)]
        loop, deadline = asyncio.get_running_loop(), None
        while True:
            try:
                stream, head = await self._ask(fields)
                break
            except _TryAgainError as error:
                deadline = deadline or loop.time() + self._retry_for
                if loop.time() >= deadline:
                    raise self._unreachable(str(error)) from None
        self._backoff = self._next_dial = 0.0
        if stream.is_tunnel:
            return stream
        raise RefusedError(head.status, head.headers, await _read_refusal(stream))

    async def close(self) -> None:
        """Reset the tunnels that are still open, deliver what is written, and hang up."""
        self._closed = True
        if self._dialling is not None:
            self._dialling.cancel()
            await asyncio.wait([self._dialling])
        for connection in self._connections:
            connection.shut_down(_FLUSH_SECONDS)
        if self._connections:
            await asyncio.wait([connection.closed for connection in self._connections])

    async def _ask(self, fields: Fields) -> tuple[Stream, ResponseHead]:
        try:
            async with asyncio.timeout(self._answer_timeout):
                while (connection := self._pick()) is None:
                    await self._add_connection()
                return await connection.ask(fields)
        except TimeoutError:
            raise self._unreachable(f"no answer in {self._answer_timeout:g} s") from None
        except StreamResetError as error:
            if error.code in (None, ErrorCodes.REFUSED_STREAM):
                raise _TryAgainError(str(error)) from None
            raise self._unreachable(str(error)) from None

    def _pick(self) -> "_ClientConnection | None":
        if self._closed:
            raise self._unreachable("the client is closed")
        return next((c for c in self._connections if c.session.can_request), None)

    async def _add_connection(self) -> None:
        """Everyone who needs a connection waits for the same attempt."""
        if self._dialling is None or self._dialling.done():
            self._connections = [c for c in self._connections if c.is_needed]
            if sum(not c.session.is_retired for c in self._connections) >= self._max_connections:
                raise self._unreachable("every connection carries all the tunnels that it may")
            self._dialling = asyncio.create_task(self._dial())
        attempt = self._dialling
        await asyncio.wait([attempt])
        error = None if attempt.cancelled() else attempt.result()
        if isinstance(error, ssl.SSLCertVerificationError):
            raise self._unreachable(f"its certificate is not trusted: {error.verify_message}")
        if isinstance(error, GatepassError):
            raise self._unreachable(str(error))
        if error is not None:
            raise _TryAgainError(str(error) or "the connection timed out or was reset")

    async def _dial(self) -> Exception | None:
        """The failure is returned, not raised: everyone who waited for it may have left."""
        loop = asyncio.get_running_loop()
        await asyncio.sleep(self._next_dial - loop.time())
        self._backoff = min(max(self._backoff * 2, _FIRST_BACKOFF), _LONGEST_BACKOFF)
        self._next_dial = loop.time() + self._backoff * random.uniform(0.5, 1)  # noqa: S311
        connection = _ClientConnection(self.gateway, self._keepalive)
        transport = None
        try:
            async with asyncio.timeout(self._connect_timeout):
                transport, _ = await loop.create_connection(
                    lambda: connection,
                    *self.gateway,
                    ssl=self._context(),
                    server_hostname=self._server_name,
                )
                await connection.ready.wait()
            if connection.failure is None:
                self._connections.append(connection)
                transport = None
            return connection.failure
        except (OSError, GatepassError) as error:
            return error
        finally:
            if transport is not None:
                transport.abort()

    def _unreachable(self, why: str) -> GatewayUnreachableError:
        return GatewayUnreachableError(f"cannot reach the gateway at {self.gateway}: {why}")


class _ClientConnection(Connection):
    def __init__(self, gateway: Destination, keepalive: float) -> None:
        super().__init__(is_client=True, keepalive=keepalive)
        self.address = str(gateway)
        self.ready = asyncio.Event()
        self.failure: Exception | None = None
        self._answers: dict[Stream, asyncio.Future[ResponseHead | None]] = {}

    @property
    def is_needed(self) -> bool:
        return bool(self.unfinished) or not self.closed.done()

    async def ask(self, fields: Fields) -> tuple[Stream, ResponseHead]:
        stream = self.session.request(fields)
        self.unfinished.add(stream)
        self._answers[stream] = self.loop.create_future()
        try:
            head = await self._answers[stream]
        except asyncio.CancelledError:
            stream.abort()
            raise
        finally:
            del self._answers[stream]
        if head is not None:
            return stream, head
        if not isinstance(stream.error, StreamResetError):
            raise StreamResetError(str(stream.error))
        if stream.error.code == ErrorCodes.REFUSED_STREAM:
            self.session.retire()
        raise stream.error

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        try:
            check_gateway(transport.get_extra_info("ssl_object"))
        except InvalidValueError as error:
            self.failure = error
            self.session.connection_lost(str(error))
            self.ready.set()

    def established(self) -> None:
        self.ready.set()

    def head_received(self, stream: Stream, fields: Fields) -> None:
        head = read_response(fields)
        if head.status < 200:
            self.session.charge_waste()
            return
        stream.on_answer(is_tunnel=head.status < 300)
        self._answer(stream, head)

    def stream_finished(self, stream: Stream) -> None:
        super().stream_finished(stream)
        self._answer(stream, None)

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        if not self.ready.is_set():
            self.failure = ConnectionResetError(str(exc or "it hung up after the TLS handshake"))
            self.ready.set()

    def _answer(self, stream: Stream, head: ResponseHead | None) -> None:
        answer = self._answers.get(stream)
        if answer is not None and not answer.done():
            answer.set_result(head)


class _RefusalBody(asyncio.Protocol):
    def __init__(self) -> None:
        self.data = b""
        self.done = asyncio.Event()

    def data_received(self, data: bytes) -> None:
        self.data = (self.data + data)[:MAX_REFUSAL_BYTES]
        if len(self.data) == MAX_REFUSAL_BYTES:
            self.done.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self.done.set()


async def _read_refusal(stream: Stream) -> bytes:
    """As much of the body as comes in time. The status is the answer; this only explains it."""
    body = _RefusalBody()
    stream.set_protocol(body)
    try:
        async with asyncio.timeout(_REFUSAL_SECONDS):
            await body.done.wait()
    except TimeoutError:
        pass
    finally:
        stream.abort()
    return body.data
