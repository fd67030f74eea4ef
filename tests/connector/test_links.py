"""A connector on real links and sockets, under a gateway that sends what each test wants."""

import asyncio
import socket
from dataclasses import replace
from ipaddress import ip_address

import pytest

from gatepass import keys
from gatepass.connectors.messages import Registered, Rejected
from gatepass.connectors.orders import CONTROL_DESTINATION, ORDER_DESTINATION
from gatepass.destinations import parse_destination
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import Role, load_certificates
from gatepass.tunnel.datagrams import frame
from gatepass.tunnel.errors import RefusedError
from gatepass_dataplane.connector import desk
from tests.connector.parts import SERVICE, ControlPlane, echoes, registered, setup
from tests.support.tunnel import LOOPBACK
from tests.support.waiting import DEADLINE, eventually


def tcp(upstream):
    return f"tcp://{upstream.address}"


async def refusal(opening):
    with pytest.raises(RefusedError) as raised:
        await opening
    return raised.value


async def is_cut(pipe):
    with pytest.raises(ConnectionError):
        await asyncio.wait_for(pipe[0].read(), DEADLINE)
    return True


@pytest.mark.parametrize("family", ["tcp", "unix"])
async def test_bytes_and_a_half_close_pass_both_ways(bench, tmp_path_factory, family):
    async def reverse(reader, writer):
        writer.write((await reader.read())[::-1])
        writer.close()

    if family == "unix":
        path = tmp_path_factory.mktemp("unix") / "s"
        server, url = await asyncio.start_unix_server(reverse, path), f"unix://{path}"
    else:
        server = await asyncio.start_server(reverse, LOOPBACK, 0)
        url = f"tcp://{LOOPBACK}:{server.sockets[0].getsockname()[1]}"
    bench.callback(server.close)
    gateway = await bench.gateway()
    await bench.start([gateway], {"url": url, "kind": "tcp"})
    reader, stream = await gateway.open(bench.plane.order())
    data = bytes(range(256)) * 8192
    stream.write(data)
    stream.write_eof()
    assert await asyncio.wait_for(reader.read(), DEADLINE) == data[::-1]


async def udp_echo(bench):
    class Echo(asyncio.DatagramProtocol):
        def datagram_received(self, data, address):
            server.sendto(data, address)

    server, _ = await asyncio.get_running_loop().create_datagram_endpoint(Echo, (LOOPBACK, 0))
    bench.callback(server.close)
    return f"udp://{LOOPBACK}:{server.get_extra_info('sockname')[1]}"


async def test_datagrams_pass_up_to_the_backends_own_limit(bench):
    gateway, url = await bench.gateway(), await udp_echo(bench)
    await bench.start([gateway], {"url": url, "max_datagram_bytes": 8})
    pipe = await gateway.open(bench.plane.order("udp"))
    assert await echoes(pipe, frame(b"12345678"))
    pipe[1].write(frame(b"123456789"))
    assert await is_cut(pipe)


async def test_a_hint_is_never_dialled(bench, upstream, other_upstream):
    gateway = await bench.gateway()
    await bench.start([gateway], {"url": tcp(upstream), "allow_remote_hints": ["*"]})
    assert await echoes(await gateway.open(bench.plane.order(hint=other_upstream.address)))
    assert (upstream.connections, other_upstream.connections) == (1, 0)


async def test_a_refused_order_reaches_no_backend(bench, upstream):
    gateway = await bench.gateway()
    await bench.start([gateway], tcp(upstream))
    link, order = gateway.links[0].link, bench.plane.order()
    for opening in [
        gateway.open(bench.plane.order(row=bench.plane.row(keys.generate_key()))),
        link.open(ORDER_DESTINATION, order.headers()[1:]),
        link.open(parse_destination(upstream.address), order.headers()),
        link.open(CONTROL_DESTINATION),
    ]:
        assert (await refusal(opening)).reason == "connector_refused"
    assert await echoes(await gateway.open(order))
    assert upstream.connections == 1


async def test_a_gateway_cannot_write_its_own_warrant(bench, upstream):
    gateway, forger = await bench.gateway(), ControlPlane()
    forger.operator = Credential.from_pem(bench.plane.gateway_pem)
    gateway.answer = Registered(warrants={SERVICE: forger.warrant()}).encode()
    await bench.start([gateway], tcp(upstream))
    assert b"no warrant" in (await refusal(gateway.open(forger.order()))).body
    gateway.links[0].control.write(Registered(warrants={SERVICE: bench.plane.warrant()}).encode())
    assert await echoes(await gateway.open(bench.plane.order()))


async def test_a_backend_that_is_down_is_blamed_without_its_address(bench, upstream):
    closed = bench.enter_context(socket.socket())
    closed.bind((LOOPBACK, 0))
    urls = {
        "known": f"tcp://known.test:{upstream.port}",
        "unknown": f"tcp://unknown.test:{upstream.port}",
        "closed": f"tcp://{LOOPBACK}:{closed.getsockname()[1]}",
        "missing": "unix:///nowhere/secret.sock",
    }
    backends = [{"name": name, "url": url, "kind": "tcp"} for name, url in urls.items()]
    gateway = await bench.gateway()
    await bench.start([gateway], *backends, names={"known.test": [ip_address(LOOPBACK)]})
    assert await echoes(await gateway.open(bench.plane.order(offer="known")))
    for name, why in [
        ("unknown", "its name does not resolve"),
        ("closed", "Connection refused"),
        ("missing", "No such file or directory"),
    ]:
        refused = await refusal(gateway.open(bench.plane.order(offer=name)))
        assert (refused.status, refused.reason) == (502, "upstream_unreachable")
        assert refused.body.decode().endswith(f"its backend {name}: {why}\n")


async def test_new_backends_leave_open_streams_alone(bench, upstream, other_upstream):
    gateway = await bench.gateway()
    connector = await bench.start([gateway], tcp(upstream))
    earlier = await gateway.open(bench.plane.order())
    connector.reconfigure(setup([gateway], {"name": "new", "url": tcp(other_upstream)}))
    (announcement,) = await eventually(lambda: gateway.links[0].announcements[1:])
    assert [offer.name for offer in announcement.offers] == ["new"]
    assert await echoes(earlier)
    assert await echoes(await gateway.open(bench.plane.order(offer="new")))
    assert (await refusal(gateway.open(bench.plane.order()))).status == 403
    assert (upstream.connections, other_upstream.connections, len(gateway.links)) == (1, 1, 1)


@pytest.mark.parametrize("is_prompt", [True, False])
async def test_an_order_under_old_rules_never_reaches_a_new_address(
    bench, upstream, other_upstream, monkeypatch, is_prompt
):
    monkeypatch.setattr(desk, "HANDOVER_SECONDS", 100 if is_prompt else 0)
    gateway = await bench.gateway()
    connector = await bench.start([gateway], tcp(upstream))
    stale = bench.plane.order(offer_revision=gateway.links[0].announcements[0].offers[0].revision)
    connector.reconfigure(setup([gateway], {"url": tcp(other_upstream), "max_bytes": 9}))
    if is_prompt:
        assert await echoes(await gateway.open(stale))
    else:
        assert b"has changed" in (await refusal(gateway.open(stale))).body
    assert (upstream.connections, other_upstream.connections) == (is_prompt, 0)
    connector.reconfigure(setup([gateway]))
    assert b"no backend" in (await refusal(gateway.open(stale))).body


async def test_new_gateways_count_from_the_next_dial(bench, upstream):
    first, second = await bench.gateway(), await bench.gateway()
    connector = await bench.start([first], tcp(upstream))
    connector.reconfigure(setup([second], tcp(upstream)))
    pipe = await first.open(bench.plane.order())
    assert second.links == []
    first.links[0].link.close()
    assert await is_cut(pipe)
    await eventually(lambda: second.links and connector.registered.is_set())
    assert await echoes(await second.open(bench.plane.order()))


async def test_a_draining_gateway_keeps_its_streams_while_the_next_takes_over(bench, upstream):
    first, second = await bench.gateway(), await bench.gateway()
    connector = await bench.start([first, second], tcp(upstream))
    pipe = await first.open(bench.plane.order())
    first.links[0].link.send_elsewhere()
    await eventually(lambda: second.links and connector.registered.is_set())
    assert await echoes(await second.open(bench.plane.order()))
    assert await echoes(pipe)
    assert await echoes(await first.open(bench.plane.order()))


@pytest.mark.parametrize(
    ("answer", "why"),
    [
        (Rejected(reason="revoked", message="ask again").encode(), "revoked: ask again"),
        (b"{}\n", "not a control message"),
    ],
    ids=["rejected", "malformed"],
)
async def test_without_a_welcome_it_hangs_up_says_why_and_tries_again(bench, answer, why):
    gateway = await bench.gateway()
    welcome, gateway.answer = gateway.answer, answer
    connector = bench.connector([gateway])
    await bench.enter_async_context(connector.running())
    await eventually(lambda: why in connector.why_not_ready())
    await eventually(gateway.links[0].link.closed.done)
    gateway.answer = welcome
    await registered(connector)
    assert connector.why_not_ready() is None


async def test_a_renewal_is_announced_on_the_same_link_and_a_new_key_is_not(bench, upstream):
    plane, gateway = bench.plane, await bench.gateway()
    identity = plane.identity()
    connector = await bench.start([gateway], tcp(upstream), identity=identity)
    pipe, key = await gateway.open(plane.order()), identity.credential.key
    renewed = plane.ca.certify(Role.CONNECTOR, key.public_key(), plane.now, node=identity.node)
    identity.credential = Credential(renewed, key)
    connector.renewed()
    (announcement,) = await eventually(lambda: gateway.links[0].announcements[1:])
    assert load_certificates(announcement.certificate.encode()) == [renewed]

    vars(identity).update(vars(plane.identity()))
    connector.renewed()
    await eventually(lambda: gateway.links[1:])
    assert len(gateway.links[0].announcements) == 2
    assert await echoes(pipe)


@pytest.mark.parametrize("is_patient", [True, False])
async def test_stopping_waits_for_streams_but_not_for_ever(bench, upstream, is_patient):
    gateway, stop = await bench.gateway(), asyncio.Event()
    connector, timeout = bench.connector([gateway]), 100 if is_patient else 0.05
    connector.reconfigure(replace(setup([gateway], tcp(upstream)), drain_timeout=timeout))

    async def run():
        async with connector.running():
            await stop.wait()

    running = asyncio.create_task(run())
    await registered(connector)
    pipe = await gateway.open(bench.plane.order())
    stop.set()
    await eventually(lambda: gateway.links[0].link.is_retired)
    assert connector.why_not_ready()
    if is_patient:
        assert await echoes(pipe)
        assert not running.done()
        pipe[1].write_eof()
    else:
        assert await is_cut(pipe)
    await asyncio.wait_for(running, DEADLINE)


async def test_stopping_does_not_wait_for_a_udp_session_that_is_quiet(bench):
    gateway = await bench.gateway()
    connector = bench.connector([gateway])
    connector.reconfigure(replace(setup([gateway], await udp_echo(bench)), drain_timeout=100))
    async with asyncio.timeout(DEADLINE), connector.running():
        await registered(connector)
        assert await echoes(pipe := await gateway.open(bench.plane.order("udp")), frame(b"ping"))
    assert await is_cut(pipe)
