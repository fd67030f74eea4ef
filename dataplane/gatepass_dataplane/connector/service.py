"""A connector: it keeps one link registered, for as long as it runs.

It touches no signal, file or port of its own, so one process can hold many.
"""

import asyncio
import random
import ssl
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Protocol

from gatepass.connectors.messages import Announcement, Registered
from gatepass.destinations import Destination
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.logs import get_logger
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import certificate_pem, load_certificates
from gatepass.pki.nodes import Node
from gatepass.service import background
from gatepass.times import utc_now
from gatepass.tunnel.dialling import Dialer
from gatepass.tunnel.tls import link_context
from gatepass_dataplane.connector import metrics
from gatepass_dataplane.connector.backends import LocalBackend
from gatepass_dataplane.connector.checking import Warrants
from gatepass_dataplane.connector.desk import Desk
from gatepass_dataplane.connector.link import GatewayLink, RejectedError
from gatepass_dataplane.connector.redialling import Redialling
from gatepass_dataplane.gateway.resolver import SystemResolver
from gatepass_dataplane.gateway.upstreams import Resolver

_MAX_LINGERING = 16

log = get_logger()


class Identity(Protocol):
    """As a `NodeIdentity` has them. They are read at each use."""

    credential: Credential
    ca_pem: bytes
    node: Node


@dataclass(frozen=True)
class Setup:
    gateways: Sequence[Destination]
    backends: Sequence[LocalBackend]
    services: Sequence[str] = ()
    """None of them stands for all that its certificate names."""
    dialer: Dialer = field(default_factory=Dialer)
    drain_timeout: float = 0


class Connector:
    def __init__(self, identity: Identity, setup: Setup, resolver: Resolver | None = None) -> None:
        self.registered = asyncio.Event()
        self._identity = identity
        self._warrants = Warrants()
        self.desk = Desk(self._warrants, resolver or SystemResolver(), lambda: identity.ca_pem)
        self._redialling = Redialling(random.random)
        self._trouble = "it has not dialled yet"
        self._context: tuple[Credential, bytes, ssl.SSLContext] | None = None
        self._link: GatewayLink | None = None
        self._link_key = ""
        self._lingering: dict[GatewayLink, asyncio.Task[None]] = {}
        self.reconfigure(setup)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """As the block ends, open streams get the setup's `drain_timeout`."""
        try:
            async with background(self._stay_linked()):
                yield
        finally:
            self._trouble, timeout = "it is draining", self._setup.drain_timeout
            self.desk.stopping.set()
            await asyncio.gather(*(link.drain(timeout) for link in self._lingering))
            await asyncio.gather(*self._lingering.values(), return_exceptions=True)

    def why_not_ready(self) -> str | None:
        return None if self.registered.is_set() else f"not registered: {self._trouble}"

    def reconfigure(self, setup: Setup) -> None:
        """Backends and services change at once, and the way to a gateway at the next dial."""
        node, self._setup = self._identity.node, setup
        self.desk.offer(setup.services or node.services, node.name, setup.backends)
        for link in filter(None, (self._link, *self._lingering)):
            link.announce()

    def renewed(self) -> None:
        """The link goes on under the new certificate, unless that is for another key."""
        if self._link is not None and self._link_key != self._identity.node.fingerprint:
            self._link.fail(GatepassError("this connector has joined anew"))
        self.reconfigure(self._setup)

    def announcement(self) -> Announcement:
        catalogue = self.desk.catalogue
        return Announcement(
            services=catalogue.services,
            instance=catalogue.instance,
            offers=tuple(catalogue.offers.values()),
            certificate=certificate_pem(self._identity.credential.certificate).decode(),
        )

    def take(self, registered: Registered) -> None:
        authorities, now = load_certificates(self._identity.ca_pem), utc_now()
        for service in self.desk.catalogue.services:
            if (warrant := registered.warrants.get(service)) is not None:
                try:
                    self._warrants.take(service, warrant, authorities, now)
                except InvalidValueError as error:
                    log.warning("ignored a warrant", service=service, error=str(error))

    async def _stay_linked(self) -> None:
        while True:
            gateway, pause = self._redialling.next(self._setup.gateways)
            await asyncio.sleep(pause)
            link = self._link = GatewayLink(gateway, self)
            self._link_key = self._identity.node.fingerprint
            try:
                transport = await link.register(self._setup.dialer, self._link_context())
            except (GatepassError, OSError) as error:
                self._note_failure(gateway, error)
            else:
                await self._hold(link, transport)
            finally:
                self._let_go(link)

    async def _hold(self, link: GatewayLink, transport: str) -> None:
        loop, catalogue = asyncio.get_running_loop(), self.desk.catalogue
        about = {"gateway": str(link.gateway), "transport": transport}
        log.info("registered", services=catalogue.services, instance=catalogue.instance, **about)
        metrics.DIALS.labels("registered").inc()
        began = loop.time()
        self.registered.set()
        try:
            with metrics.LINKS.labels(transport).track_inprogress():
                why = await link.until_over()
        finally:
            self.registered.clear()
        self._redialling.link_lasted(loop.time() - began)
        self._trouble = f"{link.gateway}: {why}"
        log.warning("the link has ended; dialling again", reason=str(why), **about)

    def _note_failure(self, gateway: Destination, error: Exception) -> None:
        result = "rejected" if isinstance(error, RejectedError) else "unreachable"
        why = str(error) or "no answer"
        metrics.DIALS.labels(result).inc()
        log.warning("cannot register; retrying", gateway=str(gateway), result=result, error=why)
        self._trouble = f"{gateway}: {why}"

    def _let_go(self, link: GatewayLink) -> None:
        self._link = None
        if len(self._lingering) >= _MAX_LINGERING:
            next(iter(self._lingering.values())).cancel()
        task = self._lingering[link] = asyncio.create_task(link.linger())
        task.add_done_callback(lambda _: self._lingering.pop(link))

    def _link_context(self) -> ssl.SSLContext:
        credential, ca_pem = self._identity.credential, self._identity.ca_pem
        if self._context is None or self._context[:2] != (credential, ca_pem):
            pem = credential.to_pem()
            self._context = credential, ca_pem, link_context(ca_pem, pem, pem)
        return self._context[2]
