"""Connectors in a network namespace of their own, behind a firewall that lets nothing in."""

import asyncio
import json
import socket
from contextlib import AsyncExitStack, ExitStack

import asyncpg
import httpx
import pytest
from websockets.asyncio.client import connect

from gatepass.destinations import Destination
from tests.support.connectors import ConnectorProcess, start_connector
from tests.support.databases import PASSWORD, Server, without_libpq_variables
from tests.support.estate import PORTS, Pairs, Services, policy_for, start_sidecar
from tests.support.networks import EDGE, PRIVATE, Within, edge_and_private
from tests.support.policy import Agent, db_service, secret
from tests.support.programs import require
from tests.support.proxies import nginx, tinyproxy
from tests.support.roles import Roles, audit_records, run
from tests.support.waiting import DEADLINE, eventually

GATEWAY = Destination(EDGE, 8443)
DATABASE = "db.private.example:5432"


@pytest.fixture
def private():
    with edge_and_private() as namespace:
        yield namespace


@pytest.fixture
async def roles(private, tmp_path):
    async with AsyncExitStack() as stack:
        yield Roles(tmp_path, stack)


@pytest.fixture
def inside(private, roles):
    return Within(private, roles)


@pytest.fixture
async def services(private):
    """They listen on every address, so only the firewall keeps the edge from them."""
    async with AsyncExitStack() as stack:
        with private.entered():
            started = await stack.enter_async_context(Services("0.0.0.0", PORTS))
        socket.create_connection((PRIVATE, PORTS["http"]), DEADLINE).close()
        private.firewall()
        with socket.socket() as knock:
            knock.setblocking(False)
            knock.connect_ex((PRIVATE, PORTS["http"]))
            await eventually(private.dropped_packets, "the firewall to drop a connection")
        yield started


@pytest.fixture
def database(private, tmp_path):
    with ExitStack() as stack:
        with private.entered():
            server = stack.enter_context(Server(tmp_path))
        yield server


def open_up(roles):
    return roles.up("--listen", GATEWAY, "--advertise", EDGE)


def initiators():
    protocols = {"http": "http", "ws": "http", "tcp": "tcp", "udp": "udp"}
    return {
        kind: {"target": f"sv::{kind}.default", "protocol": protocol}
        for kind, protocol in protocols.items()
    }


async def curl(port):
    done = await run(require("curl"), "--silent", "--noproxy", "*", f"http://127.0.0.1:{port}/")
    return json.loads(done.stdout)


async def tally(port, size):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(bytes(size))
    writer.write_eof()
    try:
        return await asyncio.wait_for(reader.read(), DEADLINE)
    finally:
        writer.close()


async def shout(port, datagram):
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.settimeout(DEADLINE)
        sock.sendto(datagram, ("127.0.0.1", port))
        return await asyncio.to_thread(sock.recv, 2000)


async def test_every_protocol_reaches_its_service(roles, inside, services, database):
    agent = Agent()
    appdb = db_service(
        DATABASE,
        preset="read-only",
        tlsMode="terminate_plaintext_upstream",
        credentialsRef={"name": "login"},
        connector={"service": "tools"},
    )
    login = secret("login", username="app", password=PASSWORD)
    roles.write_policy(*policy_for(agent, appdb, login, also=[DATABASE]))
    up = await open_up(roles)
    backends = [*services.backends, {"name": "db", "url": f"postgres://127.0.0.1:{database.port}"}]
    await start_connector(inside, [str(GATEWAY)], backends, instance="one")
    listed = initiators() | {"db": {"target": DATABASE, "protocol": "tcp"}}
    ports = await start_sidecar(roles, GATEWAY, agent, listed)

    assert (await curl(ports["http"]))["x-auth-actor-id"] == agent.identity

    async with (
        httpx.AsyncClient(trust_env=False, timeout=DEADLINE) as client,
        client.stream("GET", f"http://127.0.0.1:{ports['http']}/events") as response,
    ):
        chunks = response.aiter_text()
        for word in ("first", "second"):  # each arrives before the next exists
            services.events.put_nowait(word)
            assert await anext(chunks) == f"data: {word}\n\n"
        services.events.put_nowait(None)
        assert [chunk async for chunk in chunks] == []

    assert await tally(ports["tcp"], 3_000_000) == b"3000000"

    async with connect(f"ws://127.0.0.1:{ports['ws']}/socket", proxy=None) as websocket:
        await websocket.send("héllo")
        assert await websocket.recv() == "héllo"

    assert await shout(ports["udp"], b"quiet") == b"QUIET"

    def psql(sql):
        url = f"postgresql://app@127.0.0.1:{ports['db']}/shop?sslmode=require"
        return run(database.bin / "psql", "-XAtwc", sql, url, env=without_libpq_variables())

    assert (await psql("SELECT sum(total) FROM orders")).stdout == "13\n"
    assert "Gatepass" in (await psql("DELETE FROM orders")).stderr
    assert (await psql("SELECT count(*) FROM orders")).stdout == "3\n"

    sql = await asyncpg.connect(up.endpoints["registry"])
    try:
        for event in ("proxy_http_routed", "tunnel_opened", "tunnel_closed", "db_statement"):
            records = await eventually(lambda event=event: audit_records(sql, event), event)
            assert {each["instance"] for each in records} == {"sv::tools::one"}
        protocols = {each["protocol"] for each in await audit_records(sql, "tunnel_opened")}
        assert protocols == {"tcp", "ws", "udp"}
    finally:
        await sql.close()
    assert (await roles.admin("audit", "verify")).returncode == 0


async def test_a_locked_down_connector_falls_back_to_websocket(roles, private, services, tmp_path):
    """Its only way out is a CONNECT proxy, and what that leads to terminates TLS."""
    agent = Agent()
    roles.write_policy(*policy_for(agent))
    await open_up(roles)
    private.firewall(outbound="tcp dport 3128 accept")
    async with (
        nginx(GATEWAY, host=EDGE, port=443) as edge,
        tinyproxy(443, login=("connector", "sesame"), host=EDGE, port=3128) as proxy,
    ):
        (tmp_path / "edge.pem").write_bytes(edge.ca_pem)
        way_out = {"proxy": proxy.url, "outerCaFile": str(tmp_path / "edge.pem")}
        inside = Within(private, roles)
        connector = await start_connector(inside, [str(edge.address)], services.backends, **way_out)
        assert (await connector.event("registered"))["transport"] == "websocket"
        ports = await start_sidecar(roles, GATEWAY, agent, initiators())
        assert (await curl(ports["http"]))["x-auth-actor-id"] == agent.identity
        assert await tally(ports["tcp"], 3_000_000) == b"3000000"
        assert await shout(ports["udp"], b"quiet") == b"QUIET"
        assert f"CONNECT {edge.address}" in proxy.log
        assert "sesame" not in connector.process.log


async def test_a_token_joins_only_one_connector(roles, inside, services):
    roles.write_policy(*policy_for(Agent()))
    await open_up(roles)
    first = await start_connector(inside, [str(GATEWAY)], services.backends)
    second = ConnectorProcess(inside, first.settings, first.token).launch()
    assert await second.ended() == 1
    assert "used" in second.log
    assert not second.events("registered")
    assert "node.join_refused" in (await roles.admin("audit", "tail", "-n", "50")).stdout


@pytest.mark.timeout(300)
async def test_requests_outlast_each_gateway_and_connector(roles, inside, services):
    """`make bench` times the same outages."""
    async with AsyncExitStack() as stack:
        pairs = Pairs(roles, EDGE, inside)
        await pairs.start(services, stack)
        await pairs.until_whole()
        front = pairs.gateways["a"]
        for route in ("local", "forwarded"):
            assert await front.metric("gatepass_connector_opens_total", route=route)
        assert len(await pairs.kill_each_in_turn()) == 4
        assert {status for _, _, status in pairs.outcomes} <= {200, 502, 503, None}
