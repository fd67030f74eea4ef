"""The sidecar's listeners, and the local connections that they accept."""

import asyncio
import os
import socket
import sys
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from gatepass.destinations import Destination
from gatepass.errors import InvalidValueError
from gatepass.logs import get_logger
from gatepass.refusals import Refusal
from gatepass.tunnel import sockets
from gatepass.tunnel.client import TunnelClient
from gatepass.tunnel.errors import GatewayUnreachableError, RefusedError
from gatepass.tunnel.stream import Stream
from gatepass_dataplane.sidecar import unix
from gatepass_dataplane.sidecar.binding import Bind, bind_here
from gatepass_dataplane.sidecar.channel import Channel
from gatepass_dataplane.sidecar.owners import endpoint, owner_of
from gatepass_dataplane.sidecar.proxy import ProxyClient, relay

MAX_CONNECTIONS = 32_768
_BACKLOG = 4096
_LOCAL_NAMES = ("localhost", "127.0.0.1", "::1")
_OTHER_USER = Refusal(403, "other_user", "this sidecar serves only the user who started it")

_Serve = Callable[[Channel, Refusal | None], Awaitable[None]]
Route = Callable[[asyncio.Transport], Destination]
"""Where a local connection is going. Raises `InvalidValueError` to have it reset."""
Admits = Callable[[unix.Peer, Destination], bool]
"""Whether a process may use the Unix socket that leads to a destination."""

log = get_logger()


def is_same_user(peer: unix.Peer, destination: Destination) -> bool:
    if peer.uid != os.geteuid():
        log.warning(
            "refused a local connection from another user",
            uid=peer.uid,
            destination=str(destination),
        )
    return peer.uid == os.geteuid()


class Sidecar:
    """Closing it leaves `client` open: that belongs to the caller.

    `translate` turns what a client of the proxy asks for into what the gateway is asked for.
    """

    def __init__(
        self,
        client: TunnelClient,
        *,
        same_user_only: bool = True,
        head_timeout: float = 30.0,
        translate: Callable[[Destination], Destination] = lambda asked: asked,
        bind: Bind = bind_here,
    ) -> None:
        self._client = client
        self._same_user_only = same_user_only and sys.platform == "linux"
        self._head_timeout = head_timeout
        self._translate = translate
        self._bind = bind
        self._socket_files = ExitStack()
        self._listeners: list[asyncio.Server] = []
        self._forwards: dict[int, Destination] = {}
        self._tasks: dict[Channel, asyncio.Task[None]] = {}
        self._proxy_clients: dict[Channel, ProxyClient] = {}
        self._closing = False

    async def serve_proxy(self, host: str, port: int) -> Destination:
        return await self._listen(host, port, self._serve_proxy_client)

    async def forward(self, host: str, port: int, destination: Destination) -> Destination:
        bound = await self._listen(host, port, partial(self._serve_forward, lambda _: destination))
        self._forwards[bound.port] = destination
        return bound

    async def forward_socket(
        self, path: Path, destination: Destination, admits: Admits | None
    ) -> None:
        """Without `admits`, it serves whoever can reach `path`."""

        def accept(channel: Channel) -> None:
            sock = channel.transport.get_extra_info("socket")
            if admits and unix.CHECKS_PEERS and not admits(unix.peer_of(sock), destination):
                channel.transport.abort()
            else:
                self._accept(partial(self._serve_forward, lambda _: destination), channel)

        # Where peers are checked, the file is open to all: a refusal by its mode would go unseen.
        file = unix.listening_at(path, is_private=admits is not None and not unix.CHECKS_PEERS)
        listener = await asyncio.get_running_loop().create_unix_server(
            lambda: Channel(accept), sock=self._socket_files.enter_context(file), backlog=_BACKLOG
        )
        self._listeners.append(listener)

    async def intercept(self, host: str, port: int, route: Route) -> asyncio.Server:
        """Tunnel each connection to where `route` says, until the caller closes the listener."""
        listener, _ = await self._serve_at(host, port, partial(self._serve_forward, route))
        return listener

    async def close(self, timeout: float = 0) -> None:
        """Stop listening, give open tunnels and requests `timeout` seconds, and cut the rest."""
        self._closing = True
        for listener in self._listeners:
            listener.close()
        self._socket_files.close()
        for channel, proxy_client in self._proxy_clients.items():
            proxy_client.stop_after_request()
            if proxy_client.is_idle:
                sockets.reset_on_close(channel.transport, False)
                self._tasks[channel].cancel()
        if self._tasks:
            _, unfinished = await asyncio.wait(self._tasks.values(), timeout=timeout)
            for task in unfinished:
                task.cancel()
            await asyncio.gather(*unfinished, return_exceptions=True)

    async def _listen(self, host: str, port: int, serve: _Serve) -> Destination:
        listener, bound = await self._serve_at(host, port, serve)
        self._listeners.append(listener)
        if not endpoint(bound)[0].is_loopback:
            log.warning(
                "listening beyond loopback: whoever reaches this port acts as the agent",
                address=str(bound),
            )
        return bound

    async def _serve_at(
        self, host: str, port: int, serve: _Serve
    ) -> tuple[asyncio.Server, Destination]:
        sock = await self._bind(host, port, socket.SOCK_STREAM)
        bound = Destination(*sock.getsockname()[:2])
        accept = partial(self._accept, serve)
        loop = asyncio.get_running_loop()
        return await loop.create_server(lambda: Channel(accept), sock=sock, backlog=_BACKLOG), bound

    def _accept(self, serve: _Serve, channel: Channel) -> None:
        # Only a connection that is served to its end is closed cleanly.
        sockets.reset_on_close(channel.transport)
        if self._closing or len(self._tasks) >= MAX_CONNECTIONS:
            log.warning("dropped a local connection", open=len(self._tasks), closing=self._closing)
            channel.transport.abort()
            return
        refusal = None if self._admits(channel.transport) else _OTHER_USER
        task = self._tasks[channel] = asyncio.ensure_future(serve(channel, refusal))
        task.add_done_callback(partial(self._finished, channel))

    def _finished(self, channel: Channel, task: asyncio.Task[None]) -> None:
        del self._tasks[channel]
        self._proxy_clients.pop(channel, None)
        channel.transport.abort()
        if not task.cancelled() and task.exception() is not None:
            log.error("a local connection failed", exc_info=task.exception())

    def _admits(self, transport: asyncio.Transport) -> bool:
        if not self._same_user_only or transport.get_extra_info("socket").family == socket.AF_UNIX:
            return True
        peer = transport.get_extra_info("peername")
        if peer is None:
            return False
        local = endpoint(transport.get_extra_info("sockname"))
        if not local[0].is_loopback:
            return True
        uid = owner_of(endpoint(peer), local)
        if uid is None:
            log.warning("refused a local connection whose owner is unknown", port=local[1])
        elif uid != os.geteuid():
            log.warning("refused a local connection from another user", uid=uid, port=local[1])
        return uid == os.geteuid()

    async def _serve_proxy_client(self, channel: Channel, refusal: Refusal | None) -> None:
        client = ProxyClient(channel, self._open_for_proxy, self._head_timeout)
        self._proxy_clients[channel] = client
        await client.serve(refusal)

    async def _open_for_proxy(self, destination: Destination) -> Stream:
        # With HTTP_PROXY set, clients send even their requests for a forwarded port here.
        if destination.host in _LOCAL_NAMES:
            destination = self._forwards.get(destination.port, destination)
        return await self._open(self._translate(destination))

    async def _serve_forward(self, route: Route, channel: Channel, refusal: Refusal | None) -> None:
        if refusal is not None:
            return
        try:
            destination = route(channel.transport)
            stream = await self._open(destination)
        except InvalidValueError as error:
            log.warning("dropped a local connection", reason=str(error))
        except RefusedError as refused:
            # A forward's client sees only a reset, so the log is the one place that says why.
            log.warning(
                "the gateway refused a forward",
                destination=str(destination),
                status=refused.status,
                reason=refused.reason,
                audit_id=refused.audit_id,
            )
        except GatewayUnreachableError:
            pass
        else:
            stream.write(channel.take_unread())
            await relay(channel.transport, stream)

    async def _open(self, destination: Destination) -> Stream:
        try:
            return await self._client.open(destination)
        except GatewayUnreachableError as error:
            log.warning("no tunnel", destination=str(destination), reason=str(error))
            raise
