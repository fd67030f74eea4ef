"""The sidecar's listeners, and the local connections that they accept."""

import asyncio
import os
import socket
import sys
from collections.abc import Awaitable, Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Protocol

import h11

from gatepass.destinations import Destination
from gatepass.errors import InvalidValueError
from gatepass.logs import get_logger
from gatepass.refusals import Refusal
from gatepass.tunnel import sockets
from gatepass.tunnel.errors import GatewayUnreachableError, RefusedError
from gatepass.tunnel.stream import Stream
from gatepass_dataplane.sidecar import messages, unix
from gatepass_dataplane.sidecar.binding import Bind, bind_here
from gatepass_dataplane.sidecar.channel import Channel
from gatepass_dataplane.sidecar.datagrams import DatagramPort, Source
from gatepass_dataplane.sidecar.initiator import route_to
from gatepass_dataplane.sidecar.messages import Call, DeclinedError
from gatepass_dataplane.sidecar.owners import endpoint, owner_of, sender_of
from gatepass_dataplane.sidecar.proxy import ProxyClient, Router, relay

MAX_CONNECTIONS = 32_768
_BACKLOG = 4096
_MAX_TURNED_AWAY = 64
_LOCAL_NAMES = ("localhost", "127.0.0.1", "::1")
_OTHER_USER = Refusal(403, "other_user", "this sidecar serves only the user who started it")
_BUSY = Refusal(503, "relay_busy", "all of this socket's sessions are in use: close one, or wait")

_Serve = Callable[[Channel, Refusal | None], Awaitable[None]]
Route = Callable[[asyncio.Transport], Destination]
"""Where a local connection is going. Raises `InvalidValueError` to have it reset."""
Admits = Callable[[unix.Peer, Destination], bool]
"""Whether a process may use the Unix socket that leads to a destination."""

log = get_logger()


class Tunnels(Protocol):
    """A `TunnelClient`, or whatever picks among several."""

    async def open(
        self, destination: Destination, headers: Iterable[tuple[str, str]] = ()
    ) -> Stream: ...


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
    `namespace` is the one that `sv::NAME` means.
    """

    def __init__(
        self,
        client: Tunnels,
        *,
        same_user_only: bool = True,
        head_timeout: float = 30.0,
        translate: Callable[[Destination], Destination] = lambda asked: asked,
        bind: Bind = bind_here,
        namespace: str = "default",
    ) -> None:
        self.namespace = namespace
        self._client = client
        self._same_user_only = same_user_only and sys.platform == "linux"
        self._head_timeout = head_timeout
        self._translate = translate
        self._bind = bind
        self._ports_and_files = ExitStack()
        self._listeners: list[asyncio.Server] = []
        self._forwards: dict[int, Callable[[Call], Call]] = {}
        self._tasks: dict[Channel, asyncio.Task[None]] = {}
        self._proxy_clients: dict[Channel, ProxyClient] = {}
        self._closing = False

    async def serve_proxy(self, host: str, port: int) -> Destination:
        return await self._listen(host, port, partial(self._serve_http, self._route_proxied))

    async def forward(self, host: str, port: int, destination: Destination) -> Destination:
        bound = await self._listen(host, port, self._forwarder(lambda _: destination))
        self._forwards[bound.port] = partial(replace, destination=destination)
        return bound

    async def initiate(
        self, at: Destination, call: Call, protocol: str, *, serves_others: bool = False
    ) -> Destination:
        """Bind a port to one call, for HTTP requests, TCP connections or UDP datagrams."""
        if protocol == "udp":
            return await self._listen_for_datagrams(at, call, serves_others)

        def route(request: h11.Request) -> Call:
            return route_to(call, request, is_loopback=endpoint(bound)[0].is_loopback)

        if protocol == "http":
            serve = partial(self._serve_http, route)
        else:
            serve = partial(self._serve_forward, lambda _: call)
        bound = await self._listen(*at, serve, serves_others=serves_others)
        self._forwards[bound.port] = lambda asked: asked.bound_to(call)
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
                self._accept(self._forwarder(lambda _: destination), channel)

        # Where peers are checked, the file is open to all: a refusal by its mode would go unseen.
        await self._listen_at(path, 0o600 if admits and not unix.CHECKS_PEERS else 0o666, accept)

    async def serve_sandbox(self, path: Path, route: Router, max_sessions: int) -> None:
        """The proxy, on a socket for its owner and group, for what `route` lets pass."""
        sessions, turned_away = set[Channel](), set[Channel]()

        async def serve(channel: Channel, _: Refusal | None) -> None:
            is_busy = len(sessions) >= max_sessions
            if is_busy and len(turned_away) >= _MAX_TURNED_AWAY:
                return
            group = turned_away if is_busy else sessions
            group.add(channel)
            try:
                await self._serve_http(route_aloud, channel, _BUSY if is_busy else None)
            finally:
                group.remove(channel)

        def route_aloud(request: h11.Request) -> Call:
            try:
                return route(request)
            except DeclinedError as error:
                log.warning("refused a sandbox", reason=error.refusal.reason, detail=str(error))
                raise

        await self._listen_at(path, 0o660, partial(self._accept, serve))

    async def intercept(self, host: str, port: int, route: Route) -> asyncio.Server:
        """Tunnel each connection to where `route` says, until the caller closes the listener."""
        listener, _ = await self._serve_at(host, port, self._forwarder(route))
        return listener

    async def close(self, timeout: float = 0) -> None:
        """Stop listening, give open tunnels and requests `timeout` seconds, and cut the rest."""
        self._closing = True
        for listener in self._listeners:
            listener.close()
        self._ports_and_files.close()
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

    async def _listen(
        self, host: str, port: int, serve: _Serve, *, serves_others: bool = False
    ) -> Destination:
        listener, bound = await self._serve_at(host, port, serve, serves_others=serves_others)
        self._listeners.append(listener)
        _warn_beyond_loopback(bound)
        return bound

    async def _listen_at(self, path: Path, mode: int, accept: Callable[[Channel], None]) -> None:
        sock = self._ports_and_files.enter_context(unix.listening_at(path, mode))
        listener = await asyncio.get_running_loop().create_unix_server(
            lambda: Channel(accept), sock=sock, backlog=_BACKLOG
        )
        self._listeners.append(listener)

    async def _listen_for_datagrams(
        self, at: Destination, call: Call, serves_others: bool
    ) -> Destination:
        sock = await self._bind(*at, socket.SOCK_DGRAM)
        bound = Destination(*sock.getsockname()[:2])
        local = endpoint(bound)
        is_guarded = self._same_user_only and not serves_others and local[0].is_loopback

        def admits(source: Source) -> bool:
            return not is_guarded or _is_ours(sender_of(endpoint(source[:2]), local), bound.port)

        port = DatagramPort(partial(self._open_or_log, call), admits)
        await asyncio.get_running_loop().create_datagram_endpoint(lambda: port, sock=sock)
        self._ports_and_files.callback(port.close)
        _warn_beyond_loopback(bound)
        return bound

    async def _serve_at(
        self, host: str, port: int, serve: _Serve, *, serves_others: bool = False
    ) -> tuple[asyncio.Server, Destination]:
        sock = await self._bind(host, port, socket.SOCK_STREAM)
        bound = Destination(*sock.getsockname()[:2])
        accept = partial(self._accept, serve, serves_others=serves_others)
        loop = asyncio.get_running_loop()
        return await loop.create_server(lambda: Channel(accept), sock=sock, backlog=_BACKLOG), bound

    def _accept(self, serve: _Serve, channel: Channel, *, serves_others: bool = False) -> None:
        # Only a connection that is served to its end is closed cleanly.
        sockets.reset_on_close(channel.transport)
        if self._closing or len(self._tasks) >= MAX_CONNECTIONS:
            log.warning("dropped a local connection", open=len(self._tasks), closing=self._closing)
            channel.transport.abort()
            return
        refusal = None if serves_others or self._admits(channel.transport) else _OTHER_USER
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
        return _is_ours(owner_of(endpoint(peer), local), local[1])

    async def _serve_http(self, route: Router, channel: Channel, refusal: Refusal | None) -> None:
        client = ProxyClient(channel, route, self._open, self._head_timeout)
        self._proxy_clients[channel] = client
        await client.serve(refusal)

    def _route_proxied(self, request: h11.Request) -> Call:
        call = messages.read_call(request, self.namespace)
        # With HTTP_PROXY set, clients send even their requests for a forwarded port here.
        host, port = call.destination
        if host in _LOCAL_NAMES and port in self._forwards:
            call = self._forwards[port](call)
        return replace(call, destination=self._translate(call.destination))

    def _forwarder(self, route: Route) -> _Serve:
        return partial(self._serve_forward, lambda transport: Call(route(transport)))

    async def _serve_forward(
        self, route: Callable[[asyncio.Transport], Call], channel: Channel, refusal: Refusal | None
    ) -> None:
        if refusal is not None:
            return
        try:
            call = route(channel.transport)
        except InvalidValueError as error:
            log.warning("dropped a local connection", reason=str(error))
            return
        if stream := await self._open_or_log(call):
            stream.write(channel.take_unread())
            await relay(channel.transport, stream)

    async def _open_or_log(self, call: Call) -> Stream | None:
        try:
            return await self._open(call)
        except RefusedError as refused:
            # A forward's client sees only a reset, so the log is the one place that says why.
            log.warning(
                "the gateway refused a forward",
                destination=str(call.destination),
                status=refused.status,
                reason=refused.reason,
                audit_id=refused.audit_id,
            )
        except GatewayUnreachableError:
            pass
        return None

    async def _open(self, call: Call) -> Stream:
        try:
            return await self._client.open(call.destination, call.choices.headers())
        except GatewayUnreachableError as error:
            log.warning("no tunnel", destination=str(call.destination), reason=str(error))
            raise


def _is_ours(uid: int | None, port: int) -> bool:
    if uid is None:
        log.warning("refused a local connection whose owner is unknown", port=port)
    elif uid != os.geteuid():
        log.warning("refused a local connection from another user", uid=uid, port=port)
    return uid == os.geteuid()


def _warn_beyond_loopback(bound: Destination) -> None:
    if not endpoint(bound)[0].is_loopback:
        log.warning(
            "listening beyond loopback: whoever reaches this port acts as the agent",
            address=str(bound),
        )
