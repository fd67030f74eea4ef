"""The switchboard: all that the rest of a gateway asks about connectors."""

import asyncio
from collections.abc import Callable
from typing import TYPE_CHECKING

from gatepass.connectors.orders import Order
from gatepass.destinations import Destination
from gatepass.errors import InvalidValueError
from gatepass.permissions.bundle import Bundle
from gatepass.permissions.reasons import Reason
from gatepass.pki.ca import Credential
from gatepass.registry.database import Database
from gatepass.registry.notices import Channel, Notices
from gatepass.service import background
from gatepass.tunnel.links import Link
from gatepass.tunnel.server import Request
from gatepass.tunnel.stream import Stream
from gatepass_dataplane.switchboard import metrics
from gatepass_dataplane.switchboard.directory import Directory
from gatepass_dataplane.switchboard.instances import Instance, NotOpenedError
from gatepass_dataplane.switchboard.peer_door import PeerDoor
from gatepass_dataplane.switchboard.publisher import Publisher
from gatepass_dataplane.switchboard.refusals import printable, unavailable
from gatepass_dataplane.switchboard.registrations import Registrar
from gatepass_dataplane.switchboard.roster import Roster, Seat
from gatepass_dataplane.switchboard.trunks import PEER_HOST, Trunks

if TYPE_CHECKING:
    from gatepass_dataplane.gateway.gate import Gate

__all__ = ["PEER_HOST", "Switchboard"]

MAX_DEPTH = 8
SLOW_SECONDS = 2.0
"""An instance that takes longer to answer rests, though the order goes on waiting for it."""
REST_SECONDS = 25.0
"""By then a dead link has been noticed."""
_SWEEP_SECONDS = 1.0
_UNUSED_TRUNK_SECONDS = 10.0


class Switchboard:
    """Make it once the gate has a bundle, and before `notices` runs."""

    def __init__(
        self,
        gate: "Gate",
        database: Database,
        notices: Notices,
        credential: Callable[[], Credential],
    ) -> None:
        self._gate = gate
        bundle, repeats = self._bundle, gate.repeats
        self._roster = roster = Roster()
        self._trunks = trunks = Trunks(bundle, credential)
        self._registrar = Registrar(roster, bundle, gate.audit, repeats, self._publish)
        self._publisher = Publisher(database, bundle, credential, self._registrar.leases)
        self._directory = Directory(database, bundle, roster, trunks, repeats, self._holder)
        self._door = PeerDoor(bundle, repeats, self._holder, self._pass_on)
        notices.subscribe(Channel.CONNECTORS, self._on_notice)

    def on_link(self, link: Link) -> None:
        self._registrar.receive(link)

    def pick(self, service: str, instance: str | None = None) -> Instance | None:
        """At random among the healthy ones here; else among those elsewhere; else any."""
        return self._roster.pick(service, instance)

    def is_current(self, instance: Instance) -> bool:
        return self._roster.pick(instance.service, instance.name) is instance

    async def open(self, instance: Instance, order: Order) -> Stream:
        """Raises `NotOpenedError`. An instance that has moved since it was picked is followed."""
        seat = self._roster.seat(instance.service, instance.name)
        if seat is None:
            raise unavailable(f"{instance.address} has left")
        if seat.instance is not instance and seat.instance.offers != instance.offers:
            raise unavailable(f"{instance.address} has changed its backends")
        stream = await self._open(seat, order)
        (metrics.OPENED_LOCALLY if seat.instance.is_local else metrics.FORWARDED).inc()
        return stream

    async def serve_peer(self, request: Request) -> None:
        await self._door.serve(request)

    def advertise(self, address: Destination) -> None:
        self._publisher.advertise(address)

    def review(self) -> None:
        """The bundle has changed."""
        self._registrar.review()
        self._directory.review()
        self._trunks.review()
        self._door.review()
        self._publish()

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        try:
            async with background(self._publisher.run(), self._directory.run()):
                while True:
                    await asyncio.sleep(_SWEEP_SECONDS)
                    self._registrar.sweep()
                    self._roster.wake_rested(loop.time())
                    self._trunks.close_unused(loop.time() - _UNUSED_TRUNK_SECONDS)
        finally:
            self._registrar.close()
            await self._trunks.close()

    async def _pass_on(self, order: Order) -> Stream:
        """A link here comes first even if it is the older, so that two views cannot make a loop."""
        named = order.service, order.instance
        seat = self._roster.local_seat(*named) or self._roster.seat(*named)
        if seat is None:
            raise unavailable("it has left the gateway that held it")
        return await self._open(seat, order)

    async def _open(self, seat: Seat, order: Order) -> Stream:
        if order.depth >= MAX_DEPTH:
            raise NotOpenedError(Reason.CHAIN_TOO_DEEP, f"it was passed on {order.depth} times")
        timeout = self._bundle().settings.dial_timeout.total_seconds()
        slow = asyncio.get_running_loop().call_later(SLOW_SECONDS, self._rest, seat)
        try:
            async with asyncio.timeout(timeout):
                stream = await seat.line.open(order)
        except TimeoutError:
            self._rest(seat)
            raise unavailable(f"{seat.instance.address} gave no answer in {timeout:g} s") from None
        except InvalidValueError as error:
            message = printable(f"the order cannot be sent: {error}")
            raise NotOpenedError(Reason.CONNECTOR_REFUSED, message) from None
        except NotOpenedError as error:
            # A line that is down speaks for all its instances, and knows when it is back.
            if error.reason is Reason.CONNECTOR_UNAVAILABLE and seat.line.is_healthy:
                self._rest(seat)
            raise
        finally:
            slow.cancel()
        self._roster.wake(seat.instance)
        return stream

    def _rest(self, seat: Seat) -> None:
        self._roster.rest(seat.instance, asyncio.get_running_loop().time() + REST_SECONDS)

    def _publish(self) -> None:
        self._publisher.changed.set()

    def _on_notice(self, holder: str | None) -> None:
        if holder != self._holder:
            self._directory.changed.set()

    @property
    def _holder(self) -> str:
        return self._publisher.holder

    def _bundle(self) -> Bundle:
        assert self._gate.authorizer.bundle is not None
        return self._gate.authorizer.bundle
