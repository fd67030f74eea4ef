"""Reaching a gateway from wherever one is: by which transport, and through which proxy."""

import asyncio
import socket
import ssl
import time
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeVar

from gatepass.destinations import Destination
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.logs import get_logger
from gatepass.tunnel.client_tls import ClientTls
from gatepass.tunnel.connection import Connection
from gatepass.tunnel.errors import DialError
from gatepass.tunnel.proxies import open_socket, parse_proxy
from gatepass.tunnel.tls import outer_context

H2 = "h2"
WEBSOCKET = "websocket"
CONNECT_SECONDS = 5.0
FALLBACK_SECONDS = 600.0
"""For this long after falling back, dials start with the transport that worked."""

_C = TypeVar("_C", bound=Connection)
log = get_logger()


class Dialer:
    """Tries `transports` in order, directly or through `proxy` (http://[user:password@]host:port).

    The gateway's certificate must name `server_name`, or else the host that is dialled. With
    `outer_ca_pem`, whoever terminates the TLS round a WebSocket is verified too, as that host.
    """

    def __init__(
        self,
        *,
        transports: Sequence[str] = (H2, WEBSOCKET),
        proxy: str | None = None,
        outer_ca_pem: bytes | None = None,
        server_name: str | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        if not transports or not set(transports) <= {H2, WEBSOCKET}:
            raise InvalidValueError(f"the transports are {H2}, {WEBSOCKET}, or both")
        self._transports = tuple(dict.fromkeys(transports))
        self._proxy = None if proxy is None else parse_proxy(proxy)
        self._verifying = None if outer_ca_pem is None else outer_context(outer_ca_pem)
        self._server_name = server_name
        self._clock = clock
        self._fallen_back_until: dict[Destination, float] = {}

    async def connect(
        self,
        gateway: Destination,
        context: ssl.SSLContext,
        protocol: str,
        make: Callable[[], _C],
        *,
        timeout: float = CONNECT_SECONDS,
        server_name: str | None = None,
    ) -> tuple[_C, str]:
        """An established connection from `make`, and its transport's name. Raises `DialError`.

        `protocol` is the ALPN that `context` offers. Each transport gets `timeout` seconds.
        """
        name = server_name or self._server_name or gateway.host
        order = self._order(gateway)
        failures: dict[str, Exception] = {}
        for transport in order:
            connection, sock = make(), None
            connection.address, connection.expected = str(gateway), protocol
            try:
                async with asyncio.timeout(timeout):
                    sock = await open_socket(gateway, self._proxy)
                    await self._start(transport, sock, gateway, context, name, connection)
            except (OSError, GatepassError) as error:
                if sock is None:  # Every transport needs this much, so no other would do better.
                    raise _failed(gateway, {transport: error}) from None
                failures[transport] = error
            else:
                if failures:
                    self._remember(gateway, transport, failures)
                return connection, transport
        raise _failed(gateway, failures)

    @cached_property
    def _outer(self) -> ssl.SSLContext:
        return self._verifying or outer_context(None)

    async def _start(
        self,
        transport: str,
        sock: socket.socket,
        gateway: Destination,
        context: ssl.SSLContext,
        name: str,
        connection: Connection,
    ) -> None:
        lowest: asyncio.Protocol = connection
        if transport == WEBSOCKET:
            # Imported only now, so that a pod's sidecar starts without the library.
            from gatepass.tunnel.websocket import DialledWebSocket

            lowest = DialledWebSocket(gateway, ClientTls(context, name, connection))
            context, name = self._outer, gateway.host
        pipe, _ = await asyncio.get_running_loop().create_connection(
            lambda: lowest, sock=sock, ssl=context, server_hostname=name
        )
        try:
            await connection.ready.wait()
            if connection.failure is not None:
                raise connection.failure
        except BaseException:
            pipe.abort()
            raise

    def _order(self, gateway: Destination) -> tuple[str, ...]:
        now = self._clock()
        self._fallen_back_until = {
            each: until for each, until in self._fallen_back_until.items() if until > now
        }
        return self._transports[::-1] if gateway in self._fallen_back_until else self._transports

    def _remember(self, gateway: Destination, worked: str, failures: dict[str, Exception]) -> None:
        if worked == self._transports[0]:
            self._fallen_back_until.pop(gateway, None)
        else:
            self._fallen_back_until[gateway] = self._clock() + FALLBACK_SECONDS
            reason = _failed(gateway, failures).why
            log.info("fell back", gateway=str(gateway), transport=worked, reason=reason)


def _failed(gateway: Destination, failures: dict[str, Exception]) -> DialError:
    whys = {transport: _describe(error) for transport, error in failures.items()}
    distinct = set(whys.values())
    why = distinct.pop() if len(distinct) == 1 else "; ".join(map(": ".join, whys.items()))
    is_final = all(
        isinstance(error, GatepassError | ssl.SSLCertVerificationError)
        for error in failures.values()
    )
    return DialError(gateway, why, is_final=is_final)


def _describe(error: Exception) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted: {error.verify_message}"
    return str(error) or "the connection timed out or was reset"
