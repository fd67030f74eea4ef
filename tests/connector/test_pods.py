"""`gatepass connector` with only a ServiceAccount, a real authority, and a proxy in its way."""

import asyncio

from cryptography import x509

from gatepass.destinations import Destination
from gatepass.joining.reach import AUTHORITY_HOST
from gatepass.pki.certificates import Role, claimed_identity
from tests.joining.conftest import Installation
from tests.support.connectors import ConnectorProcess
from tests.support.proxies import tinyproxy
from tests.support.tunnel import LOOPBACK
from tests.support.waiting import DEADLINE


async def test_it_registers_and_calls_out_as_its_service_account(
    bench, roles, database_url, sql, upstream
):
    site = Installation(database_url, sql, roles.folder, bench)
    await site.start()
    bench.plane.ca = site.ca
    bench.plane.gateway_pem = bench.plane.issue(Role.GATEWAY)
    gateway, proof = await bench.gateway(), site.pod()
    gateway.forwarder.routes = {
        Destination(AUTHORITY_HOST, 443): site.address,
        Destination("echo.shop.gatepass.internal", 80): Destination(LOOPBACK, upstream.port),
    }
    proxy = await bench.enter_async_context(
        tinyproxy(gateway.address.port, login=("me", "hunter2"))
    )
    settings = {
        "gateways": [str(gateway.address)],
        "proxy": proxy.url,
        "transport": "websocket",
        "join": {"serviceAccountTokenFile": str(proof.token_file), "caFile": str(proof.ca_file)},
        "backends": [],
        "caller": {"serviceAccount": True},
        "initiators": [{"listen": "127.0.0.1:0", "target": "sv::echo", "protocol": "tcp"}],
    }
    connector = await ConnectorProcess(roles, settings).start()
    (announcement,) = gateway.links[0].announcements
    assert (announcement.services, announcement.instance) == (("shop/tools",), "tools-7d")
    assert gateway.links[0].link.transport_name == "websocket"

    address = (await connector.event("initiator ready"))["address"]
    reader, writer = await asyncio.open_connection(*address.split(":"))
    writer.write(b"ping")
    assert await asyncio.wait_for(reader.readexactly(4), DEADLINE) == b"ping"
    writer.close()
    shown = x509.load_der_x509_certificate(gateway.forwarder.requests[-1].peer.certificate_der)
    assert claimed_identity(shown) == "system:serviceaccount:shop:tools"
    assert await connector.process.readiness() == 200
    assert await connector.process.stop() == 0
    # Joining, the link, enrolling and the initiator's tunnel.
    assert proxy.log.count(f"CONNECT {gateway.address}") >= 4
    assert "hunter2" not in connector.process.log
