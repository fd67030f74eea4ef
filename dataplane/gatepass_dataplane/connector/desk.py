"""Serving one order: check it, dial the backend that the file declares, and relay its bytes.

Nothing in an order is ever dialled. Paths, limits and idle time are the gateway's to enforce: it
reads the protocol, and it writes the audit record that says why a stream ended.
"""

import asyncio
import os
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import AsyncExitStack
from dataclasses import replace
from pathlib import Path

from gatepass.connectors import orders
from gatepass.connectors.orders import Order
from gatepass.errors import InvalidValueError
from gatepass.logs import get_logger
from gatepass.pki.certificates import load_certificates
from gatepass.refusals import Refusal
from gatepass.resources.backend import MAX_DATAGRAM_BYTES
from gatepass.service import background
from gatepass.times import utc_now
from gatepass.tunnel.datagrams import dial_datagrams
from gatepass.tunnel.relay import Relay
from gatepass.tunnel.server import Request
from gatepass_dataplane.connector import metrics
from gatepass_dataplane.connector.backends import LocalBackend
from gatepass_dataplane.connector.checking import Catalogue, Objection, Warrants, check_order
from gatepass_dataplane.connector.commands import Commands
from gatepass_dataplane.gateway import upstreams

# Less than a gateway waits by default, so that it blames the backend and not the connector.
DIAL_SECONDS = 8.0
# Gateways take a moment to hear of a reload, and no caller should be refused meanwhile.
HANDOVER_SECONDS = 5.0
_QUIET_SECONDS = 1.0

log = get_logger()


class Desk:
    """A stream that it has opened goes on, whatever becomes of its backend."""

    def __init__(
        self, warrants: Warrants, resolver: upstreams.Resolver, ca_pem: Callable[[], bytes]
    ) -> None:
        self._ca_pem = ca_pem
        self.catalogue = Catalogue((), "", {})
        self.stopping = asyncio.Event()
        self._backends: dict[str, LocalBackend] = {}
        self._replaced: dict[str, tuple[LocalBackend, float]] = {}
        self._warrants = warrants
        self._resolver = resolver
        self._commands = Commands()

    def offer(
        self, services: Sequence[str], instance: str, backends: Iterable[LocalBackend]
    ) -> None:
        now = time.monotonic()
        self._replaced = {key: old for key, old in self._replaced.items() if old[1] > now}
        for old in self._backends.values():
            self._replaced[old.offer.revision] = old, now + HANDOVER_SECONDS
        self._backends = {backend.name: backend for backend in backends}
        offers = {name: backend.offer for name, backend in self._backends.items()}
        self.catalogue = Catalogue(tuple(services), instance, offers)

    async def serve(self, request: Request) -> None:
        """Returns when the stream has ended."""
        try:
            order = Order.from_headers(request.headers)
        except InvalidValueError as error:
            _object(request, Objection("malformed", str(error)), {})
            return
        backend, warrant = self._as_judged(order), self._warrants.of(order.service)
        offers = {backend.name: backend.offer} if backend else {}
        catalogue = replace(self.catalogue, offers=offers)
        authorities = load_certificates(self._ca_pem())  # a retired CA stops counting at once
        if objection := check_order(order, catalogue, warrant, utc_now(), authorities):
            _object(request, objection, _describe(order))
        elif backend:
            async with AsyncExitStack() as stack:
                await self._relay(request, backend, order, stack)

    def _as_judged(self, order: Order) -> LocalBackend | None:
        """Rules and address go together, so old rules never reach a new address."""
        current = self._backends.get(order.offer)
        if current is None or current.offer.revision == order.offer_revision:
            return current
        old, until = self._replaced.get(order.offer_revision, (current, 0.0))
        return old if time.monotonic() < until else current

    async def _relay(
        self, request: Request, backend: LocalBackend, order: Order, stack: AsyncExitStack
    ) -> None:
        ended, about = asyncio.Event(), _describe(order)
        relay = Relay(request.stream, on_closed=lambda _: ended.set())
        try:
            async with asyncio.timeout(DIAL_SECONDS):
                if backend.command:
                    running = self._commands.running(backend, order.row, relay.far_protocol)
                    await stack.enter_async_context(running)
                else:
                    await self._dial(backend, relay.far_protocol)
        except OSError as error:
            why = _cause(error)
            log.warning("cannot reach a backend", url=backend.whereabouts, error=why, **about)
            metrics.ORDERS.labels("unreachable").inc()
            message = f"the connector cannot reach its backend {backend.name}: {why}"
            request.refuse(Refusal(502, orders.UNREACHABLE, message))
            return
        request.accept()
        relay.start()
        log.info("opened a stream", **about)
        metrics.ORDERS.labels("opened").inc()
        try:
            with metrics.STREAMS.track_inprogress():
                if backend.offer.kind == "udp":
                    async with background(self._cut_when_quiet(relay)):
                        await ended.wait()
                else:
                    await ended.wait()
        finally:
            relay.cut("shutdown")
            up, down = relay.bytes_up, relay.bytes_down
            metrics.BYTES.labels("up").inc(up)
            metrics.BYTES.labels("down").inc(down)
            log.info("closed a stream", reason=relay.reason, bytes_up=up, bytes_down=down, **about)

    async def _cut_when_quiet(self, relay: Relay) -> None:
        """Nobody closes a UDP session, so each would hold up a stop for as long as it may."""
        await self.stopping.wait()
        while True:
            before = relay.bytes_up, relay.bytes_down
            await asyncio.sleep(_QUIET_SECONDS)
            if (relay.bytes_up, relay.bytes_down) == before:
                return relay.cut("shutdown")

    async def _dial(self, backend: LocalBackend, protocol: Callable[[], asyncio.Protocol]) -> None:
        assert backend.url is not None
        address = backend.url.address
        if isinstance(address, Path):
            await asyncio.get_running_loop().create_unix_connection(protocol, str(address))
            return
        found = await upstreams.resolve(address.host, self._resolver, DIAL_SECONDS)
        if not found:
            raise OSError("its name does not resolve")
        if backend.offer.kind == "udp":
            largest = backend.max_datagram_bytes or MAX_DATAGRAM_BYTES
            await dial_datagrams(protocol, str(found[0]), address.port, max_datagram=largest)
        else:
            dialled = found[: upstreams.MAX_DIALLED]
            await upstreams.dial(dialled, address.port, protocol, DIAL_SECONDS)


def _object(request: Request, objection: Objection, about: dict[str, str]) -> None:
    log.warning("refused an order", reason=objection.code, detail=objection.message, **about)
    metrics.ORDERS.labels(objection.code).inc()
    request.refuse(Refusal(403, orders.REFUSED, objection.message))


def _describe(order: Order) -> dict[str, str]:
    row = order.row
    fields = {
        "service": order.service,
        "backend": order.offer,
        "resource": order.resource,
        "caller": row.subject.identity if row else None,
        "on_behalf_of": row.mandate.on_behalf_of if row else None,
        "permission_id": row.permission_id if row else None,
        "audit_id": order.record,
    }
    return {name: value for name, value in fields.items() if value}


def _cause(error: OSError) -> str:
    """Without the address, which the event loop puts in its own messages."""
    return os.strerror(error.errno) if error.errno else str(error) or "no answer in time"
