"""What a control plane would sign, and a gateway that sends whatever a test tells it to."""

import asyncio
from contextlib import AsyncExitStack
from dataclasses import replace
from datetime import timedelta
from types import SimpleNamespace

from gatepass import keys
from gatepass.connectors.messages import Registered, announcement_reader
from gatepass.connectors.orders import CONTROL_DESTINATION, ORDER_DESTINATION, Order
from gatepass.connectors.warrants import Warranted, WarrantText
from gatepass.destinations import Destination
from gatepass.permissions.rows import PermissionRow
from gatepass.pki.certificates import Role
from gatepass.pki.nodes import Node, node_of
from gatepass.tunnel.server import TunnelServer
from gatepass_dataplane.connector.backends import LocalBackend
from gatepass_dataplane.connector.service import Connector, Setup
from tests.support.policy import Agent
from tests.support.tunnel import LOOPBACK, Forwarder, Pki
from tests.support.waiting import DEADLINE

SERVICE = "default/tools"
DESTINATION = Destination("tools.default.gatepass.internal", 80)
KINDS = "http", "ws", "tcp", "udp", "postgres"
HOUR = timedelta(hours=1)


class ControlPlane(Pki):
    """Its warrants have a resource of each kind, named `Backend default/KIND`."""

    def __init__(self):
        super().__init__()
        self.signer = keys.generate_key()
        self.operator = self.ca.issue(Role.OPERATOR, self.now)

    def warrant_text(self, service=SERVICE, age=timedelta(0), **terms):
        usual = {"destinations": [DESTINATION], "signers": {"platform": keys.spki_of(self.signer)}}
        resources = {f"Backend default/{k}": Warranted(kind=k, **usual | terms) for k in KINDS}
        return WarrantText(
            service=service,
            issued_at=self.now - age,
            not_after=self.now + HOUR,
            resources=resources,
        )

    def warrant(self, **terms):
        return self.warrant_text(**terms).signed_by(self.operator)

    def row(self, signer=None, **changes):
        row = PermissionRow(
            permission_id="gatepass/default/grant/lease-1",
            key_id="platform",
            subject=Agent().subject,
            destination=str(DESTINATION),
            not_before=self.now,
            not_after=self.now + HOUR / 2,
        )
        return replace(row, **changes).signed_by(signer or self.signer)

    def order(self, kind="tcp", **changes):
        resource = f"Backend default/{kind}"
        usual = Order(SERVICE, "a", "echo", kind, "", resource, DESTINATION, self.row(), "chain:1")
        return replace(usual, **changes)

    def identity(self):
        node = Node(Role.CONNECTOR, "a", (SERVICE,))
        credential = self.ca.issue(Role.CONNECTOR, self.now, node=node)
        node = node_of(credential.certificate, [self.ca.certificate], self.now)
        return SimpleNamespace(credential=credential, ca_pem=self.ca_pem, node=node)


def streams_of(stream):
    reader = asyncio.StreamReader()
    stream.set_protocol(asyncio.StreamReaderProtocol(reader))
    return reader, stream


async def echoes(pipe, data=b"ping"):
    reader, stream = pipe
    stream.write(data)
    return await asyncio.wait_for(reader.readexactly(len(data)), DEADLINE) == data


class Attended(asyncio.Protocol):
    """The gateway's end of one link. It gives `gateway.answer` to every announcement."""

    def __init__(self, gateway, link):
        self.link, self.announcements = link, []
        self._gateway, self._reader = gateway, announcement_reader()

    def connection_made(self, transport):
        self.control, transport.is_idle = transport, True

    def data_received(self, data):
        for announcement in self._reader.feed(data):
            self.announcements.append(announcement)
            self.control.write(self._gateway.answer)

    async def open(self, order):
        return streams_of(await self.link.open(ORDER_DESTINATION, order.headers()))


class BareGateway:
    def __init__(self, plane):
        self.answer = Registered(warrants={SERVICE: plane.warrant()}).encode()
        self.links, self._tasks, self.forwarder = [], [], Forwarder()
        self.server = TunnelServer(plane.server_context(), self.forwarder, on_link=self._on_link)

    async def open(self, order):
        return await self.links[-1].open(order)

    def _on_link(self, link):
        self._tasks.append(asyncio.create_task(self._attend(link)))

    async def _attend(self, link):
        attended = Attended(self, link)
        (await link.open(CONTROL_DESTINATION)).set_protocol(attended)
        self.links.append(attended)


class Bench(AsyncExitStack):
    """Gateways and connectors in this process, on loopback."""

    def __init__(self):
        super().__init__()
        self.plane = ControlPlane()

    async def gateway(self):
        gateway = BareGateway(self.plane)
        gateway.address = await gateway.server.listen(LOOPBACK, 0)
        self.push_async_callback(gateway.server.drain, 0)
        return gateway

    def connector(self, gateways, *backends, identity=None, names=None):
        """Only `names` resolve."""

        async def resolver(host):
            return (names or {}).get(host, [])

        return Connector(identity or self.plane.identity(), setup(gateways, *backends), resolver)

    async def start(self, gateways, *backends, **options):
        connector = self.connector(gateways, *backends, **options)
        await self.enter_async_context(connector.running())
        await registered(connector)
        return connector


def setup(gateways, *backends):
    """A backend is its fields, or only the url of one called `echo`."""
    fields = ({"url": each} if isinstance(each, str) else each for each in backends)
    declared = [LocalBackend(**{"name": "echo", **each}) for each in fields]
    return Setup([gateway.address for gateway in gateways], declared)


async def registered(connector):
    await asyncio.wait_for(connector.registered.wait(), DEADLINE)
