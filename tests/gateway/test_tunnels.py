"""The life of a tunnel under a bundle: refusals, renewal, expiry, outages and shutdown."""

import asyncio
import signal
import socket
from datetime import timedelta
from ipaddress import ip_address

import pytest

from gatepass.destinations import Destination, parse_destination
from gatepass.permissions.reasons import Reason
from gatepass.times import format_time, utc_now
from gatepass.tunnel.client import TunnelClient
from gatepass.tunnel.tls import client_context
from gatepass_dataplane.gateway.authorizer import RegistryAccess
from gatepass_dataplane.gateway.service import Gateway, GatewayConfig
from gatepass_dataplane.gateway.upstreams import dial
from tests.support.caller import calling
from tests.support.policy import Agent, gateway, permission, signing_key
from tests.support.postgres import Link
from tests.support.roles import audit_records, http_get, until_outcome
from tests.support.waiting import eventually

AGENT = Agent()


@pytest.fixture
def policy(upstream):
    return signing_key(upstream.address), permission(AGENT, upstream.address)


async def test_a_denial_says_what_to_do_and_a_stranger_learns_nothing(
    roles, sql, database_url, policy
):
    roles.write_policy(*policy)
    up = await roles.up("--database-url", database_url)
    told = await (await roles.call(up, AGENT)).connect("Payroll.Example.com")
    untold = await (await roles.call(up, Agent("a\nb\x1b[31m"))).connect("payroll.example.com")
    first, second = await audit_records(sql, "tunnel.denied")
    assert (told.status, told.headers["gatepass-audit-id"]) == (403, first["id"])
    assert (await told.body()).decode().splitlines() == [
        f"no_permission: {Reason.NO_PERMISSION.advice}",
        "destination: payroll.example.com:443",
        f"audit record: {first['id']}",
    ]
    assert (untold.status, untold.outcome, await untold.body()) == (403, "forbidden", b"forbidden")
    assert untold.headers["gatepass-audit-id"] == second["id"]
    assert (second["source_identity"], second["deny_reason"]) == ("a\nb\x1b[31m", "no_permission")
    assert "\x1b" not in up.log
    assert await up.metric("gatepass_decisions_total", decision="deny", reason="no_permission") == 2
    assert "payroll" not in (await http_get(f"http://{up.metrics}/metrics"))[1]


async def test_a_tunnel_is_durable_before_it_opens_and_counted_when_it_ends(
    roles, sql, database_url, policy, upstream
):
    roles.write_policy(*policy)
    up = await roles.up("--database-url", database_url)
    caller = await roles.call(up, AGENT)
    async with sql.transaction():
        await sql.execute("LOCK gatepass_audit_records IN SHARE MODE")
        assert (await caller.outcome(upstream.address), upstream.connections) == (
            "audit_unavailable",
            0,
        )
    await until_outcome(caller, upstream.address, 200)
    tunnel = await caller.connect(upstream.address)
    opened = (await audit_records(sql, "tunnel.allowed"))[-1]
    assert opened["permission_id"].startswith("gatepass/default/grant/")
    assert await tunnel.echoes(b"12345")
    assert await up.metric("gatepass_tunnel_bytes_total", direction="up") == 5
    assert await up.metric("gatepass_tunnels_open") == 1
    tunnel.send(b"", end=True)

    async def closing():
        return [
            each
            for each in await audit_records(sql, "tunnel.closed")
            if each["tunnel"] == opened["id"]
        ]

    (closed,) = await eventually(closing)
    assert (closed["close_reason"], closed["bytes_dest_to_client"]) == ("completed", 5)
    assert (await audit_records(sql, "tunnel.closed"))[0]["close_reason"] == "audit_unavailable"


async def test_renewal_never_interrupts_and_expiry_does(roles, sql, database_url, policy, upstream):
    roles.write_policy(*policy)
    caller = await roles.call(
        await roles.up("--database-url", database_url, "--lease", "3s"), AGENT
    )
    tunnel = await caller.connect(upstream.address)
    first_end = await sql.fetchval("SELECT not_after FROM permission_registry")

    async def has_outlived_its_first_lease():
        assert await tunnel.echoes()
        assert await caller.outcome(upstream.address) == 200
        return utc_now() > first_end + timedelta(seconds=1)

    await eventually(has_outlived_its_first_lease)
    end = utc_now() + timedelta(seconds=5)  # The edit must be planned before this.
    roles.write_policy(policy[0], permission(AGENT, upstream.address, notAfter=format_time(end)))
    assert await tunnel.is_cut()
    assert utc_now() >= end, "shortening a permission does not cut it early"
    assert await caller.outcome(upstream.address) == "permission_expired"


async def test_without_the_registry_new_tunnels_are_refused_and_open_ones_last_a_while(
    roles, sql, database_url, policy, upstream
):
    roles.write_policy(*policy, gateway(maxStaleness="3s"))
    async with Link(database_url) as link:
        up = await roles.up("--database-url", link.url)
        caller = await roles.call(up, AGENT)
        tunnel = await caller.connect(upstream.address)
        assert await up.readiness() == 200
        link.cut()
        assert await caller.outcome(upstream.address) in (
            "registry_unavailable",
            "audit_unavailable",
        )
        assert await tunnel.echoes()
        assert await tunnel.is_cut()
        assert await up.readiness() == 503
        assert (await http_get(f"http://{up.metrics}/healthz"))[0] == 200
        link.restore()
        await until_outcome(caller, upstream.address, 200)
        reasons = [each["close_reason"] for each in await audit_records(sql, "tunnel.closed")]
        assert "registry_unavailable" in reasons, "records made during the outage are kept"
        assert await up.stop() == 0


async def test_a_deletion_takes_effect_without_the_registry(roles, database_url, policy, upstream):
    roles.write_policy(*policy)
    async with Link(database_url) as link:
        up = await roles.up("--database-url", link.url)
        tunnel = await (await roles.call(up, AGENT)).connect(upstream.address)
        link.freeze()
        roles.write_policy(policy[0])
        assert await tunnel.is_cut()
        assert await up.stop() == 0


async def test_a_new_inspection_requirement_and_idleness_close_tunnels(
    roles, sql, database_url, policy, upstream
):
    roles.write_policy(*policy)
    caller = await roles.call(await roles.up("--database-url", database_url), AGENT)
    tunnel = await caller.connect(upstream.address)
    roles.write_policy(
        signing_key({"destination": upstream.address, "inspect": "required"}), policy[1]
    )
    assert await tunnel.is_cut()
    assert await caller.outcome(upstream.address) == "inspection_required"
    roles.write_policy(*policy, gateway(idleTimeout="1s"))
    await until_outcome(caller, upstream.address, 200)
    assert await (await caller.connect(upstream.address)).is_cut()


async def test_names_are_resolved_once_and_their_addresses_checked(roles, database_url, upstream):
    wildcard, exact = f"*.example.test:{upstream.port}", f"db.corp.test:{upstream.port}"
    roles.write_policy(signing_key(wildcard, exact), permission(AGENT, wildcard, exact))
    up = await roles.up("--database-url", database_url)
    asked = []

    async def resolver(host):
        asked.append(host)
        if host.startswith("absent"):
            raise socket.gaierror
        return [ip_address("127.0.0.1"), ip_address("::ffff:127.0.0.1")]

    files = {"certificate": roles.state / "gateway.key", "key": roles.state / "gateway.key"}
    config = GatewayConfig(
        listen=Destination("127.0.0.1", 0),
        registry=RegistryAccess.for_gateway(database_url),
        bundle=roles.state / "bundle.json",
        resolver=resolver,
        **files,
    )
    ours = Gateway(config)
    async with ours.running(), calling(str(ours.address), up.ca, AGENT) as caller:
        for host, outcome in (
            ("a.b.example.test", "address_not_allowed"),
            ("db.corp.test", "address_not_allowed"),
            ("absent.example.test", "name_not_resolved"),
            ("secret-data.elsewhere.test", "no_permission"),
            ("example.test", "no_permission"),
        ):
            assert await caller.outcome(f"{host}:{upstream.port}") == outcome
    assert asked == ["a.b.example.test", "db.corp.test", "absent.example.test"]
    assert upstream.connections == 0


async def test_an_upstream_that_never_answers_times_out(roles, database_url):
    # With its backlog full, a listener lets further attempts go unanswered.
    with (
        socket.create_server(("127.0.0.1", 0), backlog=0) as deaf,
        socket.create_connection(deaf.getsockname()),
    ):
        destination = f"127.0.0.1:{deaf.getsockname()[1]}"
        roles.write_policy(
            signing_key(destination), permission(AGENT, destination), gateway(dialTimeout="300ms")
        )
        caller = await roles.call(await roles.up("--database-url", database_url), AGENT)
        refused = await caller.connect(destination)
        assert (refused.status, refused.outcome) == (502, "upstream_unreachable")
        assert b"timed out" in await refused.body()


async def test_the_next_address_is_tried_when_one_refuses(upstream):
    addresses = [ip_address("127.0.0.2"), ip_address("127.0.0.1")]
    assert await dial(addresses, upstream.port, asyncio.Protocol, 5) == addresses[1]
    with pytest.raises(ConnectionRefusedError):
        await dial(addresses[:1], upstream.port, asyncio.Protocol, 5)


async def test_sigterm_drains_while_revocation_still_applies(
    roles, sql, database_url, upstream, other_upstream
):
    both = upstream.address, other_upstream.address
    roles.write_policy(signing_key(*both), permission(AGENT, *both))
    await roles.up("--database-url", database_url)
    replica = await roles.replica(database_url)
    # `h2` cannot send after a GOAWAY, so this caller is our own.
    context = client_context(
        (roles.state / "ca.pem").read_bytes(), AGENT.certificate_pem, AGENT.key_pem
    )
    client = TunnelClient(parse_destination(replica.address), lambda: context)
    streams, readers = [await client.open(parse_destination(each)) for each in both], []
    for stream in streams:
        readers.append(asyncio.StreamReader())
        stream.set_protocol(asyncio.StreamReaderProtocol(readers[-1]))

    replica.popen.send_signal(signal.SIGTERM)
    await replica.until(lambda: replica.events("draining"), "it drained")
    assert await replica.readiness() == 503
    with pytest.raises(ConnectionRefusedError):
        await roles.call(replica, AGENT)
    await sql.execute(
        "UPDATE permission_registry SET revoked_at = now() WHERE destination = $1", both[1]
    )
    with pytest.raises(ConnectionError):
        await readers[1].read()
    streams[0].write(b"the tail")
    streams[0].write_eof()
    assert await readers[0].read() == b"the tail"
    assert await replica.ended() == 0
    await client.close()
    reasons = [each["close_reason"] for each in await audit_records(sql, "tunnel.closed")]
    assert reasons == ["permission_revoked", "completed"]


async def test_a_drain_delivers_the_tail_that_a_slow_upstream_has_yet_to_take(
    roles, sql, database_url
):
    loop = asyncio.get_running_loop()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        listener.setblocking(False)
        destination = Destination(*listener.getsockname())
        roles.write_policy(signing_key(str(destination)), permission(AGENT, str(destination)))
        await roles.up("--database-url", database_url)
        replica = await roles.replica(database_url)
        context = client_context(replica.ca.read_bytes(), AGENT.certificate_pem, AGENT.key_pem)
        client = TunnelClient(parse_destination(replica.address), lambda: context)
        stream = await client.open(destination)
        stream.set_protocol(asyncio.StreamReaderProtocol(reader := asyncio.StreamReader()))
        slow, _ = await loop.sock_accept(listener)
    with slow:
        slow.shutdown(socket.SHUT_WR)
        await reader.read()
        sent = 0

        async def is_backed_up():
            nonlocal sent
            if not stream.get_write_buffer_size():
                stream.write(bytes(1 << 18))
                sent += 1 << 18
            before = await replica.metric("gatepass_tunnel_bytes_total", direction="up")
            return (
                before == await replica.metric("gatepass_tunnel_bytes_total", direction="up") < sent
            )

        await eventually(is_backed_up)
        stream.write_eof()
        replica.popen.send_signal(signal.SIGTERM)
        await replica.until(lambda: replica.events("draining"), "it drained")
        received = 0
        while data := await loop.sock_recv(slow, 1 << 16):
            received += len(data)
    assert (received, await replica.ended()) == (sent, 0)
    await client.close()
    (closed,) = await audit_records(sql, "tunnel.closed")
    assert (closed["close_reason"], closed["bytes_client_to_dest"]) == ("completed", sent)
