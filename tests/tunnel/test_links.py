"""Links, on which the gateway asks and the connector answers, over either transport."""

import asyncio
import random
import ssl

import pytest
from cryptography.hazmat.primitives.serialization import Encoding

from gatepass.destinations import Destination
from gatepass.pki.certificates import Role
from gatepass.tunnel import frames, links
from gatepass.tunnel.dialling import Dialer
from gatepass.tunnel.errors import GatewayUnreachableError, RefusedError, ShutdownError
from gatepass.tunnel.links import serve_link
from gatepass.tunnel.relay import Relay
from gatepass.tunnel.tls import LINK_ALPN, keyless_client_context
from tests.support.tunnel import (
    LOOPBACK,
    Collector,
    Pki,
    echo,
    echoed,
    read_to_end,
    reset,
    write_until_blocked,
)
from tests.support.waiting import DEADLINE, eventually

NOWHERE = Destination("nowhere.test", 1)
BULK = random.Random(7).randbytes(6 << 20)


@pytest.fixture(params=["h2", "websocket"])
def transport(request):
    return request.param


@pytest.fixture
def dialer(transport):
    return Dialer(transports=[transport])


async def settled(*futures):
    assert not (await asyncio.wait(futures, timeout=DEADLINE))[1]


async def test_the_gateway_opens_streams_to_whoever_dialled(rig, transport, dialer):
    _, address = await rig.gateway()
    link, served = await rig.link(address, dialer)
    assert link.transport_name == served.transport_name == transport
    assert link.peer.certificate_der == rig.pki.client_certificate.public_bytes(Encoding.DER)
    assert link.peer.address.startswith(f"{LOOPBACK}:")
    destination = await rig.upstream(echo)
    streams = [await link.open(destination, [("Order", str(n))]) for n in range(3)]
    assert await asyncio.gather(*(echoed(each, BULK) for each in streams)) == [True] * 3
    assert [each.headers["order"] for each in rig.forwarder.requests] == ["0", "1", "2"]
    with pytest.raises(RefusedError, match="the connector refused with 403") as refused:
        await link.open(NOWHERE)
    assert b"ask for a permission" in refused.value.body


async def through_a_link(rig, dialer):
    """A caller's client, whose tunnels the gateway relays from stream to stream."""

    async def handler(request):
        relay = Relay(request.stream)
        host, _, port = request.authority.rpartition(":")
        far = await rig.links[0].open(Destination(host, int(port)))
        far.set_protocol(relay.far_protocol())
        request.accept()
        relay.start()

    server, address = await rig.gateway(handler)
    _, served = await rig.link(address, dialer)
    return server, served, rig.client(address)


async def test_an_end_and_a_reset_stay_distinct_across_a_link(rig, dialer):
    def answer_after_the_end(sock):
        sock.sendall(read_to_end(sock)[0])

    def give_up(sock):
        sock.sendall(sock.recv(5))
        reset(sock)

    _, _, client = await through_a_link(rig, dialer)
    assert await echoed(await client.open(await rig.upstream(answer_after_the_end)), BULK)
    heard = Collector(await client.open(await rig.upstream(give_up)))
    heard.transport.write(b"hello")
    await eventually(lambda: heard.lost)
    assert (heard.data, heard.ended) == (b"hello", False)
    assert isinstance(heard.error, ConnectionResetError)


async def test_a_slow_caller_holds_back_its_own_upstream_alone(rig, dialer):
    _, _, client = await through_a_link(rig, dialer)
    blocked = []
    flood = await rig.upstream(lambda sock: blocked.append(write_until_blocked(sock)))
    await client.open(flood)
    assert await eventually(lambda: blocked) == [True]
    assert await echoed(await client.open(await rig.upstream(echo)))


async def test_without_on_link_nothing_but_tunnels_is_served(rig, dialer):
    server, address = await rig.server()
    with pytest.raises(GatewayUnreachableError):
        await serve_link(dialer, address, rig.pki.link_context(), rig.forwarder)
    with pytest.raises(GatewayUnreachableError):
        await rig.client(address, dialer=Dialer(transports=["websocket"]), retry_for=0).open(
            NOWHERE
        )
    assert (rig.forwarder.requests, server.connection_count) == ([], 0)


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
async def test_a_link_or_a_tunnel_needs_a_certificate(rig, dialer, version):
    _, address = await rig.gateway()
    keyless, good = keyless_client_context(rig.pki.ca_pem), rig.pki.link_context()
    keyless.maximum_version = good.maximum_version = version
    with pytest.raises(GatewayUnreachableError):
        await rig.client(address, lambda: keyless, dialer=dialer, retry_for=0).open(NOWHERE)
    keyless.set_alpn_protocols([LINK_ALPN])
    with pytest.raises(GatewayUnreachableError):
        await serve_link(dialer, address, keyless, rig.forwarder)
    assert rig.links == rig.forwarder.requests == []
    await serve_link(dialer, address, good, rig.forwarder)
    await eventually(lambda: rig.links)


@pytest.mark.parametrize(
    ("impostor", "why"),
    [
        (lambda pki: pki.issue(Role.WORKLOAD), "not issued to a gateway"),
        (lambda pki: pki.issue(Role.GATEWAY, ["other.test"]), "not trusted"),
        (lambda _: Pki().gateway_pem, "not trusted"),
    ],
    ids=["role", "name", "issuer"],
)
async def test_a_connector_serves_nobody_but_its_gateway(rig, dialer, impostor, why):
    _, address = await rig.gateway(pem=impostor(rig.pki))
    with pytest.raises(GatewayUnreachableError, match=why):
        await serve_link(dialer, address, rig.pki.link_context(), rig.forwarder)
    assert rig.links == []


async def test_a_draining_connector_finishes_its_streams_and_gets_no_more(rig, dialer):
    _, address = await rig.gateway()
    link, served = await rig.link(address, dialer)
    destination = await rig.upstream(echo)
    idle, busy = Collector(await link.open(destination)), await link.open(destination)
    idle.transport.is_idle = True
    assert not link.is_retired
    draining = asyncio.create_task(served.drain(3600))
    await settled(link.retired)
    assert link.is_retired
    with pytest.raises(ConnectionError, match="closing"):
        await link.open(destination)
    assert await echoed(busy, BULK)
    await settled(draining, link.closed, served.closed)
    assert (idle.lost, idle.ended, served.retired.done()) == (True, False, False)


async def test_a_draining_gateway_sends_the_connector_on_and_keeps_the_link_for_callers(
    rig, dialer
):
    server, served, client = await through_a_link(rig, dialer)
    destination = await rig.upstream(echo)
    tunnel = await client.open(destination)
    draining = asyncio.create_task(server.drain(3600))
    await settled(served.retired)
    late = await rig.links[0].open(destination)
    assert await echoed(tunnel)
    await settled(rig.links[0].retired)
    assert await echoed(late)
    await settled(draining, served.closed)


@pytest.mark.parametrize("end", ["gateway", "connector", "link"])
async def test_streams_that_outlast_the_grace_are_reset(rig, dialer, end):
    server, address = await rig.gateway()
    link, served = await rig.link(address, dialer)
    heard = Collector(await link.open(await rig.upstream(echo)))
    if end == "link":
        link.close(3600)
        link.close(0.05)
    else:
        await (server if end == "gateway" else served).drain(0.05)
    await settled(link.closed, served.closed)
    await eventually(lambda: heard.lost and rig.forwarder.closed)
    assert isinstance(heard.error, ShutdownError if end == "gateway" else ConnectionResetError)
    assert rig.forwarder.closed[0].reason != "completed"


async def test_last_words_arrive_before_the_link_closes(rig, dialer):
    heard = []

    async def listen(request):
        request.accept()
        heard.append(Collector(request.stream))

    _, address = await rig.gateway()
    link, served = await rig.link(address, dialer, listen)
    (await link.open(NOWHERE)).write(b"rejected")
    link.close()
    await settled(served.closed)
    assert (heard[0].data, served.retired.done()) == (b"rejected", False)


async def test_both_ends_notice_a_link_that_has_gone_silent(rig, dialer):
    assert 2 * links.LINK_KEEPALIVE < 30
    _, address = await rig.gateway(keepalive=0.25)
    is_cut, pipes = asyncio.Event(), []

    async def copy(reader, writer):
        while (data := await reader.read(1 << 16)) and not is_cut.is_set():
            writer.write(data)

    async def wire(reader, writer):
        far_reader, far_writer = await asyncio.open_connection(*address)
        pipes.extend([writer, far_writer])
        await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))

    middle = await asyncio.start_server(wire, LOOPBACK, 0)
    rig.callback(lambda: [each.close() for each in (middle, *pipes)])
    via = Destination(*middle.sockets[0].getsockname())
    link, served = await rig.link(via, dialer, keepalive=0.25)
    is_cut.set()
    with pytest.raises(ConnectionError, match="ping"):
        await link.open(NOWHERE)
    await settled(link.closed, link.retired, served.closed)


async def test_a_frozen_connector_does_not_hold_up_a_drain(rig):
    server, address = await rig.gateway()
    link, served = await rig.link(address)
    (frozen,) = served._connections
    frozen._transport.pause_reading()
    async with asyncio.timeout(DEADLINE):
        await server.drain(0.05)
    assert link.closed.done()
    frozen._transport.abort()


async def test_a_link_whose_stream_ids_run_out_makes_way_for_another(rig):
    _, address = await rig.gateway()
    link, served = await rig.link(address)
    destination = await rig.upstream(echo)
    (await link.open(destination)).is_idle = True
    link.session._last_id = frames.MAX_31_BITS - 2
    assert await echoed(await link.open(destination))
    await settled(link.retired, served.closed)


async def test_a_full_link_refuses_and_recovers(rig):
    _, address = await rig.gateway()
    link, _ = await rig.link(address, max_streams=1)
    destination = await rig.upstream(echo)
    first = await link.open(destination)
    with pytest.raises(RefusedError, match="503 link_full"):
        await link.open(destination)
    assert await echoed(first)
    assert await echoed(await link.open(destination))


async def test_a_handler_that_outlives_its_stream_does_not_retire_the_link(rig):
    may_return = asyncio.Event()

    async def linger(request):
        request.accept()
        await may_return.wait()

    _, address = await rig.gateway()
    link, _ = await rig.link(address, handler=linger, max_streams=1)
    (await link.open(NOWHERE)).abort()
    with pytest.raises(RefusedError, match="link_full"):
        await link.open(NOWHERE)
    may_return.set()
    assert (await link.open(NOWHERE)).is_tunnel


async def test_a_connector_that_does_not_answer_is_given_up_on(rig, monkeypatch):
    monkeypatch.setattr(links, "ANSWER_SECONDS", 0.05)
    given_up = asyncio.Event()

    async def stall(request):
        await eventually(request.stream.is_closing)
        given_up.set()

    _, address = await rig.gateway()
    link, _ = await rig.link(address, handler=stall)
    with pytest.raises(ConnectionError, match="no answer"):
        await link.open(NOWHERE)
    await eventually(given_up.is_set)


async def test_a_link_that_nobody_took_on_is_closed(rig):
    _, address = await rig.server(on_link=lambda _: 1 / 0)
    served = await serve_link(Dialer(), address, rig.pki.link_context(), rig.forwarder)
    await settled(served.closed)


async def test_an_established_link_is_no_handshake_and_is_forgotten_once_closed(rig, dialer):
    server, address = await rig.gateway(max_handshakes=1)
    first, _ = await rig.link(address, dialer)
    second, _ = await rig.link(address, dialer)
    assert await echoed(await first.open(await rig.upstream(echo)))
    first.close()
    await eventually(lambda: server._links == {second})
