"""Resolver mode: a listener at each name's address, for each port that the name may be used on."""

import asyncio
from collections.abc import Iterable
from ipaddress import IPv4Address
from typing import NamedTuple

from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.logs import get_logger
from gatepass_dataplane.pod.names import Ports
from gatepass_dataplane.sidecar.service import Sidecar

MAX_LISTENERS = 8192
_USUAL_PORTS = {80, 443}  # Open for every name, so that the gateway refuses them, and records it.

log = get_logger()


class _Host(NamedTuple):
    address: IPv4Address
    servers: dict[int, asyncio.Server | None]
    """None where the port could not be bound."""


class Listeners:
    """A port that is bound at any one address cannot be bound at 0.0.0.0, hence `left_ports`."""

    def __init__(
        self, sidecar: Sidecar, left_ports: Iterable[int], limit: int = MAX_LISTENERS
    ) -> None:
        self._sidecar = sidecar
        self._left_ports = set(left_ports)
        self._limit = limit
        self._ports = Ports()
        self._hosts: dict[str, _Host] = {}  # The one that was looked up longest ago comes first.
        self._count = 0
        self._lock = asyncio.Lock()

    async def open(self, name: str, address: IPv4Address, in_place_of: str | None) -> None:
        async with self._lock:
            if in_place_of is not None:
                self._forget(in_place_of)
            self._hosts[name] = self._hosts.pop(name, _Host(address, {}))
            await self._converge(name)

    async def follow(self, destinations: Iterable[Destination]) -> None:
        async with self._lock:
            self._ports = Ports(destinations)
            for name in list(self._hosts):
                if name in self._hosts:
                    await self._converge(name)

    def close(self) -> None:
        for name in list(self._hosts):
            self._forget(name)

    async def _converge(self, name: str) -> None:
        host = self._hosts[name]
        wanted = sorted((self._ports.of(name) | _USUAL_PORTS) - self._left_ports)[: self._limit]
        for port in host.servers.keys() - wanted:
            self._close(host, port)
        while self._count + len(wanted) - len(host.servers) > self._limit:
            self._forget(next(other for other in self._hosts if other != name))
        for port in wanted:
            if host.servers.get(port) is None:
                await self._bind(host, Destination(name, port))

    async def _bind(self, host: _Host, destination: Destination) -> None:
        port = destination.port
        if is_first_try := port not in host.servers:
            host.servers[port] = None
            self._count += 1
        try:
            host.servers[port] = await self._sidecar.intercept(
                str(host.address), port, lambda _: destination
            )
        except GatepassError as error:
            if is_first_try:
                log.warning(
                    "only the proxy leads to this destination",
                    destination=str(destination),
                    reason=str(error),
                )

    def _forget(self, name: str) -> None:
        if host := self._hosts.pop(name, None):
            for port in list(host.servers):
                self._close(host, port)

    def _close(self, host: _Host, port: int) -> None:
        self._count -= 1
        if server := host.servers.pop(port):
            server.close()
