"""Opens tunnels through a gateway, over as few connections as it can."""

import asyncio
import random
import ssl
from collections.abc import Callable, Iterable

from h2.errors import ErrorCodes

from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.tunnel.asking import ANSWER_SECONDS, AskingConnection, connect_request, read_refusal
from gatepass.tunnel.dialling import H2, Dialer
from gatepass.tunnel.errors import (
    DialError,
    GatewayUnreachableError,
    RefusedError,
    StreamResetError,
)
from gatepass.tunnel.headers import Fields, ResponseHead
from gatepass.tunnel.stream import Stream
from gatepass.tunnel.tls import ALPN

__all__ = ["GatewayUnreachableError", "RefusedError", "TunnelClient"]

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
        dialer: Dialer | None = None,
        keepalive: float = 20.0,
        connect_timeout: float = 5.0,
        retry_for: float = 5.0,
        answer_timeout: float = ANSWER_SECONDS,
        max_connections: int = 16,
    ) -> None:
        self.gateway = gateway
        self._context = context
        self._server_name = server_name
        self._dialer = dialer or Dialer(transports=(H2,))
        self._keepalive = keepalive
        self._connect_timeout = connect_timeout
        self._retry_for = retry_for
        self._answer_timeout = answer_timeout
        self._max_connections = max_connections
        self._connections: list[AskingConnection] = []
        self._dialling: asyncio.Task[DialError | None] | None = None
        self._backoff = self._next_dial = 0.0
        self._closed = False

    @property
    def is_idle(self) -> bool:
        """Whether no tunnel is open. One that waits for a connection is not open yet."""
        return not any(connection.unfinished for connection in self._connections)

    async def open(
        self, destination: Destination, headers: Iterable[tuple[str, str]] = ()
    ) -> Stream:
        """Raises `RefusedError` or `GatewayUnreachableError`.

        Trying again is safe, because no byte enters a tunnel before the gateway has answered.
        """
        fields = connect_request(destination, headers)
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
        raise RefusedError(head.status, head.headers, await read_refusal(stream))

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
        connection = None
        try:
            async with asyncio.timeout(self._answer_timeout):
                while (connection := self._pick()) is None:
                    await self._add_connection()
                return await connection.ask(fields)
        except TimeoutError:
            raise self._unreachable(f"no answer in {self._answer_timeout:g} s") from None
        except StreamResetError as error:
            if error.code == ErrorCodes.REFUSED_STREAM and connection is not None:
                connection.session.retire()
            if error.code in (None, ErrorCodes.REFUSED_STREAM):
                raise _TryAgainError(str(error)) from None
            raise self._unreachable(str(error)) from None

    def _pick(self) -> AskingConnection | None:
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
        if error is not None:
            raise self._unreachable(error.why) if error.is_final else _TryAgainError(error.why)

    async def _dial(self) -> DialError | None:
        """The failure is returned, not raised: everyone who waited for it may have left."""
        loop = asyncio.get_running_loop()
        await asyncio.sleep(self._next_dial - loop.time())
        self._backoff = min(max(self._backoff * 2, _FIRST_BACKOFF), _LONGEST_BACKOFF)
        self._next_dial = loop.time() + self._backoff * random.uniform(0.5, 1)  # noqa: S311
        try:
            connection, _ = await self._dialer.connect(
                self.gateway,
                self._context(),
                ALPN,
                lambda: AskingConnection(self._keepalive),
                timeout=self._connect_timeout,
                server_name=self._server_name,
            )
        except DialError as error:
            return error
        except (OSError, GatepassError) as error:  # The credential could not be had.
            return DialError(self.gateway, str(error), is_final=isinstance(error, GatepassError))
        self._connections.append(connection)
        return None

    def _unreachable(self, why: str) -> GatewayUnreachableError:
        return GatewayUnreachableError(f"cannot reach the gateway at {self.gateway}: {why}")
