"""Requests, limits, keep-alive, draining and reconnection, over real TLS."""

import asyncio
import contextlib
import socket
import ssl

import hpack
import pytest
from h2.errors import ErrorCodes

from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.refusals import Refusal
from gatepass.tunnel import frames
from gatepass.tunnel.asking import MAX_REFUSAL_BYTES
from gatepass.tunnel.connection import LAST_WORDS_SECONDS
from gatepass.tunnel.errors import GatewayUnreachableError, RefusedError
from tests.support.tunnel import LOOPBACK, Collector, curl, echo, free_port, read_to_end, talk
from tests.support.waiting import eventually
from tests.tunnel.harness import CONNECT, GREETING, headers, parse

ANYWHERE = Destination("a.test", 443)


async def accept(request):
    request.accept()


async def round_trip(client, destination):
    near = Collector(await client.open(destination))
    near.transport.write(b"ping")
    near.transport.write_eof()
    await eventually(lambda: near.lost)
    assert (near.data, near.error) == (b"ping", None)


async def raw(rig, address, wire):
    """Send `wire` over TLS, and return the frames that come until the server hangs up."""

    def script(sock):
        with rig.pki.client_context().wrap_socket(sock, server_hostname=LOOPBACK) as secure:
            secure.sendall(wire)
            return parse(read_to_end(secure)[0])

    return await talk(address, script)


async def test_many_tunnels_opened_at_once_share_one_lazy_connection(rig):
    server, address = await rig.server(accept)
    client = rig.client(address)
    assert server.connection_count == 0
    streams = await asyncio.gather(*(client.open(ANYWHERE) for _ in range(2000)))
    assert (len({stream.id for stream in streams}), server.connection_count) == (2000, 1)


async def test_the_handler_sees_the_request_and_the_client_sees_the_refusal(rig):
    _, address = await rig.server()
    with pytest.raises(RefusedError) as caught:
        await rig.client(address).open(ANYWHERE, [("TraceParent", "00-abc")])
    refused, (request,) = caught.value, rig.forwarder.requests
    assert (refused.status, refused.reason, refused.audit_id) == (403, "no_permission", "audit-17")
    assert refused.body.startswith(b"no_permission: ask for a permission")
    assert (request.authority, request.headers) == ("a.test:443", {"traceparent": "00-abc"})
    assert request.peer.address.startswith("127.0.0.1:")


async def test_a_refusals_body_is_bounded(rig):
    async def handler(request):
        request.refuse(Refusal(403, "long", "x" * 1_000_000))

    _, address = await rig.server(handler)
    with pytest.raises(RefusedError) as caught:
        await rig.client(address).open(ANYWHERE)
    assert len(caught.value.body) == MAX_REFUSAL_BYTES


@pytest.mark.parametrize("options", [[], ["--head"], ["--data-binary", "@body"]])
async def test_curl_is_told_that_only_connect_is_allowed(rig, tmp_path, monkeypatch, options):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "body").write_bytes(bytes(1_000_000))
    (tmp_path / "ca.pem").write_bytes(rig.pki.ca_pem)
    (tmp_path / "client.pem").write_bytes(rig.pki.client_pem)
    _, address = await rig.server()
    tls = ["--http2", "--cacert", "ca.pem", "--cert", "client.pem"]
    result = await curl(*tls, "-i", *options, f"https://{address}/")
    assert (result.returncode, result.stderr) == (0, b"")
    assert result.stdout.startswith(b"HTTP/2 405")
    assert b"allow: CONNECT" in result.stdout


@pytest.mark.parametrize(
    ("fields", "reaches_handler"),
    [
        ([(":method", "CONNECT")], True),
        ([(":method", "CONNECT"), (":authority", b"\xff b:x")], True),
        ([*CONNECT, (":path", "/")], False),
        ([*CONNECT, (":protocol", "websocket")], False),
    ],
)
async def test_an_odd_connect_gets_400(rig, fields, reaches_handler):
    _, address = await rig.server()
    sent = await raw(rig, address, GREETING + headers(1, fields) + frames.goaway(0, 0))
    (answer,) = [frame for frame in sent if frame.type == frames.HEADERS]
    assert hpack.Decoder().decode(answer.data)[0] == (":status", "400")
    assert bool(rig.forwarder.requests) == reaches_handler


@pytest.mark.parametrize("raises", [True, False])
async def test_a_handler_that_does_not_answer_resets_its_stream_alone(rig, raises):
    calls = []

    async def handler(request):
        calls.append(request.peer)
        if len(calls) > 1:
            request.accept()
        elif raises:
            raise ValueError("a bug")

    _, address = await rig.server(handler)
    client = rig.client(address)
    with pytest.raises(GatewayUnreachableError, match="reset"):
        await client.open(ANYWHERE)
    await client.open(ANYWHERE)
    assert calls[0] is calls[1]


async def test_a_handler_outlives_a_reset_and_keeps_its_place_in_the_limit(rig):
    requests, finish = [], asyncio.Event()

    async def handler(request):
        requests.append(request)
        if len(requests) == 1:
            await finish.wait()
            requests.append("finished")
        request.accept()

    _, address = await rig.server(handler, max_streams=1)
    client = rig.client(address)
    abandoned = asyncio.create_task(client.open(ANYWHERE))
    await eventually(lambda: requests)
    abandoned.cancel()
    await eventually(requests[0].stream.is_closing)
    await client.open(ANYWHERE)
    assert requests[1].peer is not requests[0].peer
    finish.set()
    await eventually(lambda: "finished" in requests)


async def test_a_full_connection_gets_a_sibling_up_to_a_bound(rig):
    server, address = await rig.server(accept, max_streams=2)
    client = rig.client(address, max_connections=2)
    await asyncio.gather(*(client.open(ANYWHERE) for _ in range(4)))
    assert server.connection_count == 2
    with pytest.raises(GatewayUnreachableError, match="all the tunnels"):
        await client.open(ANYWHERE)


async def test_a_request_without_an_answer_has_a_deadline(rig):
    async def handler(request):
        await eventually(request.stream.is_closing)

    _, address = await rig.server(handler)
    with pytest.raises(GatewayUnreachableError, match="no answer"):
        await rig.client(address, answer_timeout=0.2).open(ANYWHERE)


async def test_a_request_whose_connection_is_lost_is_made_again(rig):
    peers = []

    async def handler(request):
        peers.append(request.peer)
        if len(peers) == 1:
            for connection in server._connections:
                connection._layer.abort()
            await eventually(request.stream.is_closing)
        request.accept()

    server, address = await rig.server(handler)
    await rig.client(address).open(ANYWHERE)
    assert len(set(peers)) == 2


async def test_a_flood_is_told_to_calm_down_and_dropped(rig):
    server, address = await rig.server()
    sent = await raw(rig, address, GREETING + frames.settings({}) * 5000)
    assert sent[-1].error_code == ErrorCodes.ENHANCE_YOUR_CALM
    await eventually(lambda: server.connection_count == 0)


async def test_the_server_drops_a_client_that_ignores_pings(rig):
    heard = []
    destination = await rig.upstream(lambda sock: heard.append(read_to_end(sock)))
    _, address = await rig.server(keepalive=0.3)
    request = headers(1, [(":method", "CONNECT"), (":authority", str(destination))])
    assert (await raw(rig, address, GREETING + request))[-1].type == frames.PING
    assert await eventually(lambda: heard) == [(b"", "reset")]


async def test_pings_keep_a_quiet_tunnel_and_reveal_a_dead_gateway(rig):
    server, address = await rig.server(accept)
    near = Collector(await rig.client(address, keepalive=0.25).open(ANYWHERE))
    loop = asyncio.get_running_loop()
    end = loop.time() + 1
    await eventually(lambda: near.lost or loop.time() > end)
    assert not near.lost
    for connection in server._connections:
        connection._layer._socket.pause_reading()
    assert "ping" in str(await eventually(lambda: near.error))


async def test_an_unused_connection_is_closed_and_a_used_one_is_not(rig):
    server, address = await rig.server(accept, keepalive=0.25, unused_timeout=0)
    used = Collector(await rig.client(address).open(ANYWHERE))
    client = rig.client(address)
    (await client.open(ANYWHERE)).abort()
    await eventually(lambda: server.connection_count == 1)
    assert not used.lost
    await client.open(ANYWHERE)


@pytest.mark.parametrize("shakes_hands", [True, False])
async def test_a_connection_that_never_greets_is_dropped(rig, shakes_hands):
    _, address = await rig.server(handshake_timeout=0.5)
    if shakes_hands:
        assert (await raw(rig, address, b""))[0].type == frames.SETTINGS
    else:
        assert (await talk(address, read_to_end))[0] == b""


async def test_silent_connections_make_room_for_a_real_client(rig):
    _, address = await rig.server(accept, max_handshakes=2, handshake_timeout=600)
    silent = [rig.enter_context(socket.create_connection(address, 20)) for _ in range(2)]
    await rig.client(address).open(ANYWHERE)
    assert (await asyncio.to_thread(read_to_end, silent[0]))[0] == b""


async def test_a_rolling_restart_fails_no_request_and_cuts_no_tunnel(rig):
    destination = await rig.upstream(echo)
    old, address = await rig.server()
    client = rig.client(address)
    lasting = Collector(await client.open(destination))
    stop, done = False, []

    async def keep_asking():
        while not stop:
            await round_trip(client, destination)
            done.append(True)

    askers = [asyncio.create_task(keep_asking()) for _ in range(8)]
    await eventually(lambda: len(done) > 8)
    draining = asyncio.create_task(old.drain(600))
    await eventually(lambda: all(c.session.is_retired for c in old._connections))
    new, _ = await rig.server(port=address.port)
    await eventually(lambda: new.connection_count == 1)
    stop = True
    await asyncio.gather(*askers)
    assert not draining.done()
    lasting.transport.write(bytes(3_000_000))
    lasting.transport.write_eof()
    await draining
    await eventually(lambda: lasting.lost)
    assert (len(lasting.data), lasting.error, old.connection_count) == (3_000_000, None, 0)


async def test_draining_resets_what_outlasts_the_timeout_and_waits_for_handlers(rig):
    heard, finished = [], []

    async def handler(request):
        await rig.forwarder(request)
        await eventually(lambda: rig.forwarder.closed)
        finished.append(rig.forwarder.closed[0].reason)

    server, address = await rig.server(handler)
    destination = await rig.upstream(lambda sock: heard.append(read_to_end(sock)))
    near = Collector(await rig.client(address).open(destination))
    await server.drain(0.05)
    assert finished == ["shutdown"]
    assert isinstance(await eventually(lambda: near.error), ConnectionResetError)
    assert await eventually(lambda: heard) == [(b"", "reset")]


async def test_a_missing_gateway_is_tried_a_few_times_for_everyone_together(rig):
    attempts = []

    def context():
        attempts.append(True)
        return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)

    client = rig.client(Destination(LOOPBACK, free_port()), context, retry_for=0.3)
    errors = await asyncio.gather(
        *(client.open(ANYWHERE) for _ in range(50)), return_exceptions=True
    )
    assert {type(error) for error in errors} == {GatewayUnreachableError}
    assert "refused" in str(errors[0])
    assert 2 <= len(attempts) <= 6


async def test_closing_the_client_ends_its_tunnels_and_its_attempts(rig):
    server, address = await rig.server(accept)
    client, hopeless = rig.client(address), rig.client(Destination(LOOPBACK, free_port()))
    waiting = asyncio.create_task(hopeless.open(ANYWHERE))
    near = Collector(await client.open(ANYWHERE))
    await asyncio.gather(client.close(), hopeless.close())
    assert isinstance(near.error, ConnectionError)
    with pytest.raises(GatewayUnreachableError, match="closed"):
        await waiting
    await eventually(lambda: server.connection_count == 0)


async def test_closing_the_client_waits_for_a_finished_tunnels_tail_on_a_slow_link(rig):
    received, delay = [], 0

    def sink(sock):
        sock.shutdown(socket.SHUT_WR)
        received.append(read_to_end(sock))

    async def carry(reader, writer):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(1 << 16):
                await asyncio.sleep(delay)
                writer.write(data)

    async def link(reader, writer):
        far_reader, far_writer = await asyncio.open_connection(*address)
        await asyncio.gather(carry(reader, far_writer), carry(far_reader, writer))

    destination = await rig.upstream(sink)
    _, address = await rig.server()
    listener = await asyncio.start_server(link, LOOPBACK, 0)
    rig.callback(listener.close)
    client = rig.client(Destination(*listener.sockets[0].getsockname()))
    near = Collector(await client.open(destination))
    await eventually(lambda: near.ended)
    delay = LAST_WORDS_SECONDS * 1.2
    near.transport.write(b"tail")
    near.transport.write_eof()
    await eventually(lambda: near.lost)
    await client.close()
    assert received == [(b"tail", "eof")]


async def test_a_taken_port_is_named(rig):
    server, address = await rig.server()
    with pytest.raises(GatepassError, match=f"cannot listen on {address}: Address already in use"):
        await server.listen(*address)
