"""Replicas in this process, on real sockets and Postgres, and connectors that follow a script."""

import asyncio
import secrets
from contextlib import AsyncExitStack, suppress
from datetime import timedelta
from functools import partial

import pytest
from prometheus_client import REGISTRY

from gatepass import keys
from gatepass.connectors.messages import Announcement, answer_reader
from gatepass.connectors.offers import Offer
from gatepass.connectors.orders import CONTROL_DESTINATION, Order
from gatepass.connectors.warrants import WarrantText
from gatepass.destinations import Destination
from gatepass.permissions.bundle import Bundle, GatewaySettings, ServedBackend
from gatepass.pki.ca import CertificateAuthority, Credential
from gatepass.pki.certificates import Role, certificate_pem
from gatepass.pki.nodes import Node
from gatepass.registry.database import Database, DatabaseRole
from gatepass.service import background
from gatepass.times import BEGINNING, FOREVER, utc_now
from gatepass.tunnel.client import TunnelClient
from gatepass.tunnel.dialling import Dialer
from gatepass.tunnel.links import serve_link
from gatepass.tunnel.server import TunnelServer
from gatepass.tunnel.tls import client_context, link_context, server_context
from gatepass_dataplane.gateway.authorizer import Authorizer, RegistryAccess
from gatepass_dataplane.gateway.gate import Gate
from gatepass_dataplane.gateway.tunnels import handle
from gatepass_dataplane.switchboard import store
from gatepass_dataplane.switchboard.board import PEER_HOST, Switchboard
from gatepass_dataplane.switchboard.instances import NotOpenedError
from gatepass_dataplane.switchboard.leases import HEARTBEAT_LIFETIME, Heartbeat, Lease, summary
from tests.support.tunnel import LOOPBACK, Collector, echoed
from tests.support.waiting import eventually

SERVICE = "default/tools"
RESOURCE = "Backend default/api"
ECHO = Offer(name="echo", kind="tcp")


def order(instance="a", **changes):
    fields = {
        "service": SERVICE,
        "instance": instance,
        "offer": ECHO.name,
        "kind": "tcp",
        "hint": "",
        "resource": RESOURCE,
        "destination": Destination("api.default.gatepass.internal", 80),
        "row": None,
        "record": "chain:1",
    }
    return Order(**fields | changes)


def lease(name="a", key="key", since=None):
    announcement = Announcement(services=(SERVICE,), instance=name, offers=(ECHO,))
    return Lease(announcement=announcement, key=key, since=since or utc_now())


def fingerprint(credential):
    return keys.fingerprint(keys.spki_of(credential.key))


def revoking(*credentials):
    return {"revoked_nodes": {fingerprint(each): FOREVER for each in credentials}}


def sample(name, **labels):
    return REGISTRY.get_sample_value(name, labels)


async def failure(opening):
    with pytest.raises(NotOpenedError) as raised:
        await opening
    return raised.value.reason, raised.value.message


class Installation:
    """A CA, and what it signs."""

    def __init__(self, ca=None):
        self.ca = ca or CertificateAuthority.generate(utc_now())
        self.ca_pem = certificate_pem(self.ca.certificate)
        served = ServedBackend(route="r", is_inspected=False, spec={}, callers="*", reach=())
        self.bundle = Bundle(
            format=1,
            settings=GatewaySettings(),
            signers={},
            offline=(),
            leases_since=BEGINNING,
            revoked={},
            backends={RESOURCE: served},
            authorities=self.ca_pem.decode(),
            gateway="default",
            warrants={SERVICE: self.warrant()},
        )

    def warrant(self, service=SERVICE):
        text = WarrantText(service=service, issued_at=utc_now(), not_after=FOREVER, resources={})
        return text.signed_by(self.ca.issue(Role.AUTHORITY, utc_now()))

    def issue(self, role, name="a", services=(SERVICE,), key=None, lifetime=timedelta(hours=1)):
        key = key or keys.generate_key()
        named = {"node": Node(role, name, services)} if role is Role.CONNECTOR else {}
        hosts = ["gateway.test"] if role is not Role.CONNECTOR else []
        certificate = self.ca.certify(
            role, key.public_key(), utc_now(), hosts=hosts, lifetime=lifetime, **named
        )
        return Credential(certificate, key)

    def heartbeat(self, held=(), address=(LOOPBACK, 1), **changes):
        fields = {
            "holder": secrets.token_hex(16),
            "gateway": "default",
            "host": address[0],
            "port": address[1],
            "serial": 1,
            "not_after": utc_now() + HEARTBEAT_LIFETIME,
            "leases": summary(each.digest for each in held),
        }
        return Heartbeat(**fields | changes)


class Site(Installation):
    def __init__(self, books, stack):
        super().__init__(books.ca)
        self.books, self.sql, self._stack = books, books.sql, stack

    async def replica(self, url=None, **changes):
        replica = Replica(self, self.bundle.model_copy(update=changes))
        self._stack.push_async_callback(replica.stop)
        await replica.start(url or self.books.url)
        return replica

    async def dial(self, replica, name="a", *, credential=None, transport="h2", **announced):
        credential = credential or self.issue(Role.CONNECTOR, name)
        connector = Connector(credential, {"instance": name, **announced})
        pem = credential.to_pem()
        dialer = Dialer(transports=(transport,), server_name="gateway.test")
        context = link_context(self.ca_pem, pem, pem)
        connector.link = await serve_link(dialer, replica.address, context, connector.handle)
        self._stack.push_async_callback(connector.link.drain, 0)
        return connector

    async def connect(self, replica, name="a", **options):
        connector = await self.dial(replica, name, **options)
        assert (await connector.answer()).type == "registered"
        return connector

    def client(self, replica, credential):
        context = client_context(self.ca_pem, credential.to_pem(), credential.to_pem())
        client = TunnelClient(replica.address, lambda: context, server_name="gateway.test")
        self._stack.push_async_callback(client.close)
        return client

    async def publish(self, held, credential=None, **changes):
        """Write rows as a gateway that holds these leases would."""
        heartbeat = self.heartbeat(held, **changes)
        signed = heartbeat.signed_by(credential or self.issue(Role.GATEWAY))
        bodies = {each.digest: each.body for each in held}
        async with Database(self.books.url, DatabaseRole.GATEWAY).connection() as connection:
            await store.write(connection, heartbeat, signed, bodies, is_news=True)
        return heartbeat

    async def records(self, event, count=1):
        async def enough():
            found = await self.books.details(event)
            return found if len(found) >= count else None

        return await eventually(enough, f"{count} of {event}")


class Replica:
    def __init__(self, site, bundle):
        self._site, self.bundle = site, bundle
        self.credential = site.issue(Role.GATEWAY)
        self._stop = asyncio.Event()
        self.door_answers = asyncio.Event()
        self.door_answers.set()

    async def start(self, url):
        ready = asyncio.Event()
        self._task = asyncio.create_task(self._serve(url, ready))
        await eventually(lambda: ready.is_set() or self._task.done(), "the replica")

    async def stop(self):
        self._stop.set()
        self.door_answers.set()
        await self._task

    async def _serve(self, url, ready):
        registry = RegistryAccess.for_gateway(url)
        authorizer = Authorizer(registry, self.bundle)
        async with AsyncExitStack() as stack:
            audit = await stack.enter_async_context(self._site.books.log())
            self.gate = gate = Gate(authorizer, audit, resolver=None)
            stack.callback(gate.repeats.flush)
            self.board = Switchboard(
                gate, registry.database, authorizer.notices, lambda: self.credential
            )
            gate.reserved[PEER_HOST] = self._door
            self.server = TunnelServer(
                self._context(), partial(handle, gate), on_link=self.board.on_link
            )
            await stack.enter_async_context(background(authorizer.run(), self.board.run()))
            self.address = await self.server.listen(LOOPBACK, 0)
            stack.push_async_callback(self.server.drain, 0)
            self.board.advertise(self.address)
            await authorizer.notices.connected.wait()
            ready.set()
            await self._stop.wait()

    async def _door(self, request):
        await self.door_answers.wait()
        await self.board.serve_peer(request)

    def _context(self):
        return server_context(self.credential.to_pem(), self.credential.to_pem())

    def renew(self, credential=None):
        self.credential = credential or self._site.issue(Role.GATEWAY)
        self.server.context = self._context()

    def use(self, **changes):
        self.bundle = self.bundle.model_copy(update=changes)
        self.bundle.__dict__.pop("authority_certificates", None)
        self.gate.authorizer.use(self.bundle)
        self.board.review()

    async def finds(self, name="a"):
        return await eventually(lambda: self.board.pick(SERVICE, name), f"instance {name}")

    async def loses(self, name="a"):
        await eventually(lambda: not self.board.pick(SERVICE, name), f"instance {name} to go")

    async def open(self, name="a", **changes):
        return await self.board.open(await self.finds(name), order(name, **changes))

    async def can_open(self):
        with suppress(NotOpenedError):
            return await echoed(await self.open())
        return False

    async def converse(self, name="a"):
        return Conversation(await self.open(name))

    def picks(self):
        return {self.board.pick(SERVICE).name for _ in range(100)}


class Conversation(Collector):
    async def echoes(self):
        before = len(self.data)
        self.transport.write(b"ping")
        await eventually(lambda: self.lost or len(self.data) > before, "an echo or an end")
        return self.data[before:] == b"ping"

    async def is_cut(self):
        await eventually(lambda: self.lost, "the stream to end")
        return self.error is not None


class Connector(asyncio.Protocol):
    """It echoes on every order, unless it is given a `refusal`, or `is_silent`."""

    def __init__(self, credential, announced):
        self.credential = credential
        self.orders, self.answers = [], []
        self.refusal, self.is_silent = None, False
        self._first = announced.pop("says", None)
        self._announced = {"services": (SERVICE,), "offers": (ECHO,), **announced}
        self._reader = answer_reader()

    async def handle(self, request):
        if request.authority == str(CONTROL_DESTINATION):
            request.accept()
            self.control = request.stream
            self.control.set_protocol(self)
            return self.announce() if self._first is None else self.control.write(self._first)
        self.orders.append(Order.from_headers(request.headers))
        if self.is_silent:
            with suppress(AssertionError):
                await eventually(request.stream.is_closing)
        elif self.refusal:
            request.refuse(self.refusal)
        else:
            request.accept()
            request.stream.set_protocol(_Echo())
        return None

    def announce(self, **changes):
        self._announced |= changes
        self.control.write(Announcement(**self._announced).encode())

    def data_received(self, data):
        self.answers += self._reader.feed(data)

    async def answer(self):
        await eventually(lambda: self.answers, "an answer")
        return self.answers.pop(0)

    async def is_dropped(self):
        return await eventually(self.link.closed.done, "the link to close")


class _Echo(asyncio.Protocol):
    def connection_made(self, transport):
        self._stream = transport

    def data_received(self, data):
        self._stream.write(data)
