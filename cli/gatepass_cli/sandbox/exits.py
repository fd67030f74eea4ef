"""The sidecar's listeners in the sandbox: a pod's transparent mode, and the machine's loopback."""

import asyncio
from collections.abc import AsyncIterator, Collection
from contextlib import AsyncExitStack, asynccontextmanager
from ipaddress import IPv4Address

from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.logs import get_logger
from gatepass.permissions.addresses import fixed_addresses
from gatepass.tunnel.client import TunnelClient
from gatepass_cli.sandbox.network import CAPTURE_PORT
from gatepass_dataplane.pod import capture
from gatepass_dataplane.pod.listeners import MAX_LISTENERS
from gatepass_dataplane.pod.names import NameTable
from gatepass_dataplane.pod.resolver import Resolver
from gatepass_dataplane.sidecar.binding import Bind
from gatepass_dataplane.sidecar.service import Sidecar

log = get_logger()


def loopback_routes(
    permitted: Collection[Destination], claimed: Collection[Destination]
) -> dict[Destination, Destination]:
    """For each loopback address and port, what the gateway is asked for.

    A connection does not say whether its client wrote `localhost` or an address, so the spelling
    that works best is chosen. A claimed port without a permission is there to be refused on record.
    """
    best_last = sorted({*permitted, *claimed}, key=lambda it: (it in permitted, it in claimed, it))
    return {
        Destination(str(address), destination.port): destination
        for destination in best_last
        for address in fixed_addresses(destination.host)
        if address.is_loopback
    }


class Exits:
    """The loopback ports that policy does not name stay the command's own."""

    def __init__(self, client: TunnelClient, bind: Bind) -> None:
        self._bind = bind
        self._names = NameTable()
        self.sidecar = Sidecar(
            client, same_user_only=False, translate=self._names.by_name, bind=bind
        )
        self._hosts: list[str] = []
        self._routes: dict[Destination, Destination] = {}
        self._listeners: dict[Destination, asyncio.Server | None] = {}

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        resolver = Resolver(self._assign, search_domain="", answers_ipv6=False)
        async with AsyncExitStack() as stack:
            stack.push_async_callback(self.route_loopback, {})
            for host in ("127.0.0.1", "::1"):
                try:
                    listener = await self.sidecar.intercept(host, CAPTURE_PORT, self._captured)
                except GatepassError:
                    if host == "::1":
                        break  # The kernel has no IPv6.
                    raise
                stack.callback(listener.close)
                await stack.enter_async_context(resolver.serving(host, self._bind))
                self._hosts.append(host)
            yield

    async def route_loopback(self, routes: dict[Destination, Destination]) -> None:
        usable = [at for at in routes if ":" not in at.host or "::1" in self._hosts]
        self._routes = routes
        for at in self._listeners.keys() - usable[:MAX_LISTENERS]:
            if listener := self._listeners.pop(at):
                listener.close()
        for at in usable[:MAX_LISTENERS]:
            if self._listeners.get(at) is None:
                await self._listen(at)

    async def _listen(self, at: Destination) -> None:
        destination = self._routes[at]
        try:
            self._listeners[at] = await self.sidecar.intercept(
                *at, lambda _: self._routes.get(at, destination)
            )
        except GatepassError as error:
            if at not in self._listeners:
                log.warning(
                    "only the proxy leads to this destination",
                    destination=str(destination),
                    reason=str(error),
                )
            self._listeners[at] = None

    async def _assign(self, name: str) -> IPv4Address:
        return self._names.assign(name)[0]

    def _captured(self, transport: asyncio.Transport) -> Destination:
        return self._names.by_name(capture.original_destination(transport))
