"""The connectors that have dialled this gateway: checking, registering and forgetting them."""

import asyncio
import io
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress

from cryptography.hazmat.primitives.serialization import Encoding

from gatepass.audit.log import AuditLog
from gatepass.audit.repeats import Repeats
from gatepass.connectors.messages import (
    Announcement,
    Registered,
    Rejected,
    announcement_reader,
)
from gatepass.connectors.orders import CONTROL_DESTINATION, ORDER_DESTINATION, Order
from gatepass.errors import InvalidValueError
from gatepass.logs import get_logger
from gatepass.permissions.bundle import Bundle
from gatepass.pki.certificates import Role, load_certificates
from gatepass.pki.nodes import Node
from gatepass.times import utc_now
from gatepass.tunnel.errors import RefusedError
from gatepass.tunnel.links import Link
from gatepass.tunnel.stream import Stream
from gatepass_dataplane.switchboard import metrics, refusals
from gatepass_dataplane.switchboard.instances import Instance
from gatepass_dataplane.switchboard.leases import MAX_LEASE_BYTES, Lease
from gatepass_dataplane.switchboard.roster import Roster, Seat
from gatepass_dataplane.switchboard.shares import BYTES_PER_SECOND, Pace, Shares
from gatepass_dataplane.switchboard.trust import RejectedError, Rejection, Trusted

ANNOUNCE_SECONDS = 10.0
LEAVE_SECONDS = 5.0
_PAUSE_SECONDS = 0.25  # between one link's announcements
_FAREWELL_SECONDS = 1.0
_MAX_FAREWELLS = 256
_READ_BYTES = 64 << 10

log = get_logger()


class Registrar:
    def __init__(
        self,
        roster: Roster,
        bundle: Callable[[], Bundle],
        audit: AuditLog,
        repeats: Repeats,
        on_change: Callable[[], None],
    ) -> None:
        self.roster, self.bundle, self.on_change = roster, bundle, on_change
        self.shares, self.pace = Shares(), Pace()
        self._audit, self._repeats = audit, repeats
        self._links: dict[_Registration, asyncio.Task[None]] = {}
        self._farewells: set[asyncio.Task[None]] = set()

    def leases(self) -> Iterator[Lease]:
        return (each.lease for each in self._links if each.lease and each.instances)

    def receive(self, link: Link) -> None:
        trusted = None
        try:
            trusted = Trusted.of(
                link.peer.certificate_der, Role.CONNECTOR, self.bundle(), utc_now()
            )
            self.shares.charge(link, trusted.node.services)
        except RejectedError as error:
            self.record_rejection(link, trusted.node if trusted else error.node, error)
            self._turn_away(link, error)
            return
        registration = _Registration(self, link, trusted)
        self._links[registration] = asyncio.create_task(registration.serve())

    def review(self) -> None:
        """The bundle has changed."""
        for registration in list(self._links):
            registration.check()
            registration.send_changed_warrants()

    def sweep(self) -> None:
        self.pace.forget_paid(time.monotonic())
        for registration in list(self._links):
            registration.check()
            if registration.owes_answer:
                registration.answer()

    def close(self) -> None:
        for registration in list(self._links):
            registration.end("shutdown")
        for task in self._farewells:
            task.cancel()

    def forget(self, registration: "_Registration") -> None:
        self._links.pop(registration).cancel()
        self.shares.release(registration.link)

    def record(self, event: str, link: Link, node: Node, details: Mapping[str, object]) -> None:
        """Connectors come and go even when the log has no room. Then they are counted."""
        details = {**_naming(link, node), **details}
        log.info(event.replace(".", " "), **details)
        if self._audit.has_room():
            self._audit.append(event, details)
        else:
            self._repeats.note(event, node.fingerprint, details)

    def record_rejection(self, link: Link, node: Node | None, error: RejectedError) -> None:
        """Anyone can make a key, so those who are not trusted share one count for each cause."""
        details = {**_naming(link, node), "reason": error.reason.value, "detail": str(error)}
        kind = (node.fingerprint, error.reason) if node else str(error)
        if self._repeats.note("connector.rejected", kind, details):
            log.warning("connector rejected", **details)

    def _turn_away(self, link: Link, error: RejectedError) -> None:
        async def say_why() -> None:
            try:
                with suppress(OSError, RefusedError):
                    async with asyncio.timeout(_FAREWELL_SECONDS):
                        control = await link.open(CONTROL_DESTINATION)
                    control.write(_rejected(error).encode())
                    control.close()
                    # Hanging up on its announcement could reset the answer away.
                    await asyncio.wait([link.closed], timeout=_FAREWELL_SECONDS)
            finally:
                link.close()

        if len(self._farewells) >= _MAX_FAREWELLS:
            link.close()
            return
        task = asyncio.create_task(say_why())
        self._farewells.add(task)
        task.add_done_callback(self._farewells.discard)


class _Registration:
    """One link of a connector whose certificate has been verified."""

    is_healthy = True

    def __init__(self, registrar: Registrar, link: Link, trusted: Trusted) -> None:
        self.link = link
        self.lease: Lease | None = None
        self.instances: dict[str, Instance] = {}
        self.owes_answer = False
        self._registrar, self._trusted = registrar, trusted
        self._since = utc_now()
        self._control: Stream | None = None
        self._messages = announcement_reader()
        self._answered: Registered | None = None
        self._is_ended = False
        link.retired.add_done_callback(lambda _: self._seat({}))

    async def open(self, order: Order) -> Stream:
        try:
            return await self.link.open(ORDER_DESTINATION, order.headers())
        except RefusedError as refused:
            raise refusals.from_connector(refused) from None
        except OSError as error:
            raise refusals.unavailable(f"the link to it failed: {error}") from None

    async def serve(self) -> None:
        try:
            await self._listen()
            await self._see_off()
            self._seat({})
            if not self.link.is_retired:
                self.link.close()
        except TimeoutError:
            self._reject(_bad(f"it announced nothing in {ANNOUNCE_SECONDS:g} s"))
        except RefusedError:
            self._reject(_bad("it refused the control stream"))
        except InvalidValueError as error:
            self._reject(_bad(str(error)))
        except RejectedError as error:
            self._reject(error)
        except Exception:
            log.exception("a link failed", peer=self.link.peer.address)
            self.link.close()
        # Until its last stream has ended, a link can still be revoked.
        await asyncio.wait([self.link.closed])
        self.end("closed")

    def check(self) -> None:
        try:
            self._trusted.check(self._registrar.bundle(), utc_now())
        except RejectedError as error:
            self._reject(error)

    def send_changed_warrants(self) -> None:
        if self.lease and self._warrants(self.lease) != self._answered:
            self.answer()

    def answer(self) -> None:
        """Never behind one that is unsent, or they would pile up for a link that does not read."""
        if self.lease is None or self._control is None or self._control.is_closing():
            return
        self.owes_answer = self._control.get_write_buffer_size() > 0
        if not self.owes_answer:
            self._answered = self._warrants(self.lease)
            self._control.write(self._answered.encode())

    def end(self, reason: str) -> None:
        if self._is_ended:
            return
        self._is_ended = True
        self._seat({})
        self._registrar.forget(self)
        self.link.close()
        if self.lease:
            metrics.CONNECTORS.dec()
            lasted = int((utc_now() - self._since).total_seconds() * 1000)
            self._record("connector.left", self.lease, reason=reason, duration_ms=lasted)

    async def _listen(self) -> None:
        """Until the control stream ends."""
        reader = asyncio.StreamReader()
        with suppress(ConnectionError):
            async with asyncio.timeout(ANNOUNCE_SECONDS) as deadline:
                self._control = await self.link.open(CONTROL_DESTINATION)
                self._control.is_idle = True
                self._control.set_protocol(asyncio.StreamReaderProtocol(reader))
                while data := await reader.read(_READ_BYTES):
                    for piece in io.BytesIO(data):  # Each ends at most one line.
                        if await self._take(piece):
                            deadline.reschedule(None)
                            await asyncio.sleep(_PAUSE_SECONDS)
        if self._control:
            self._control.close()

    async def _see_off(self) -> None:
        """A connector ends its control stream a moment before it drains, so that replicas hear."""
        if self.lease and self.instances and not self.link.is_retired:
            announced, key = self.lease.announcement, self.lease.key
            self.lease = Lease(announcement=announced, key=key, since=self._since, is_leaving=True)
            self._seat(self.instances, is_leaving=True)
            await asyncio.wait([self.link.retired], timeout=LEAVE_SECONDS)

    async def _take(self, piece: bytes) -> bool:
        """Whether it completed an announcement."""
        pace, services = self._registrar.pace, self._trusted.node.services
        while delay := pace.delay(services, time.monotonic()):  # noqa: ASYNC110
            await asyncio.sleep(max(delay, _PAUSE_SECONDS))
        started = time.thread_time()
        try:
            announcements = self._messages.feed(piece)
            for announcement in announcements:
                self._register(announcement, time.thread_time() - started)
        finally:
            pace.spend(services, time.thread_time() - started, time.monotonic())
        return bool(announcements)

    def _register(self, announcement: Announcement, seconds_to_read: float) -> None:
        self._renew(announcement.certificate)
        node = self._trusted.node
        _check_entitlement(announcement, node)
        bare = announcement.model_copy(update={"certificate": ""})
        lease = Lease(announcement=bare, key=node.fingerprint, since=self._since)
        if self.lease is None or bare != self.lease.announcement:
            if len(lease.body) > MAX_LEASE_BYTES:
                raise _bad("its backends take too much to describe")
            cost = max(len(lease.body), int(seconds_to_read * BYTES_PER_SECOND))
            self._registrar.shares.charge(self.link, bare.services, cost)
            if self.lease is None:
                metrics.CONNECTORS.inc()
            self.lease = lease
            backends = {offer.name: offer.kind for offer in bare.offers}
            self._record("connector.registered", lease, backends=backends)
            if not self.link.is_retired:
                self._seat({service: self._instance(service, bare) for service in bare.services})
        self.answer()

    def _renew(self, pem: str) -> None:
        """The link's key is proved already, so a new certificate for it takes over."""
        with suppress(InvalidValueError, RejectedError):
            der = load_certificates(pem.encode())[0].public_bytes(Encoding.DER)
            renewed = Trusted.of(der, Role.CONNECTOR, self._registrar.bundle(), utc_now())
            if renewed.node.fingerprint == self._trusted.node.fingerprint:
                self._trusted = renewed

    def _instance(self, service: str, announcement: Announcement) -> Instance:
        offers, old = announcement.offers_of(service), self.instances.get(service)
        if old and (old.name, old.offers) == (announcement.instance, offers):
            return old
        return Instance(service, announcement.instance, offers, is_local=True)

    def _seat(self, instances: dict[str, Instance], *, is_leaving: bool = False) -> None:
        if instances or self.instances:
            self._registrar.roster.remove(self.instances.values())
            self.instances = instances
            for instance in instances.values():
                self._registrar.roster.add(Seat(instance, self, self._since, is_leaving))
            self._registrar.on_change()

    def _warrants(self, lease: Lease) -> Registered:
        warrants, services = self._registrar.bundle().warrants, lease.announcement.services
        return Registered(warrants={each: warrants[each] for each in services if each in warrants})

    def _reject(self, error: RejectedError) -> None:
        self._registrar.record_rejection(self.link, self._trusted.node, error)
        if self._control and not self._control.is_closing():
            self._control.write(_rejected(error).encode())
            self._control.close()
        self.end(error.reason.value)

    def _record(self, event: str, lease: Lease, **details: object) -> None:
        details["services"] = list(lease.announcement.services)
        self._registrar.record(event, self.link, self._trusted.node, details)


def _check_entitlement(announcement: Announcement, node: Node) -> None:
    if announcement.instance != node.name:
        message = f"it joined as the instance {node.name}, not {announcement.instance}"
        raise RejectedError(Rejection.NOT_ENTITLED, message)
    for service in announcement.services:
        if service not in node.services:
            raise RejectedError(Rejection.NOT_ENTITLED, f"it may not register {service}")


def _naming(link: Link, node: Node | None) -> dict[str, object]:
    named = {"instance": node.name, "source_key": node.fingerprint} if node else {}
    return {**named, "source_peer_addr": link.peer.address, "transport": link.transport_name}


def _bad(message: str) -> RejectedError:
    return RejectedError(Rejection.BAD_ANNOUNCEMENT, message)


def _rejected(error: RejectedError) -> Rejected:
    return Rejected(reason=error.reason.value, message=str(error))
