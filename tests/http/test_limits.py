"""Caps, deadlines, backpressure, and the ends of a connection's life."""

import asyncio
import ssl

import httpx
import pytest

from gatepass_dataplane.http import http1, transfer, uploads
from gatepass_dataplane.http.problems import Kind, ProblemError
from gatepass_dataplane.http.server import ClientConnection
from tests.http.harness import GET, LAST_GET, responses_in, sha256, verdict
from tests.support.tunnel import ok, read_to_end, read_until, reset, talk, write_until_blocked
from tests.support.waiting import eventually

POST = b"POST / HTTP/1.1\r\nHost: a\r\n"
EVENTS = b"GET /events HTTP/1.0\r\nHost: a\r\n\r\n"


async def pieces(*sizes):
    for size in sizes:
        yield bytes(size)


async def test_a_request_has_a_cap(engine, version):
    await engine.replies(ok(b""))
    engine.limits = engine.limits._replace(request_bytes=300_000)
    async with engine.http(version) as client:
        assert (await client.post("/", content=bytes(300_001))).status_code == 413
        assert engine.dials == 0
        assert (await client.post("/", content=pieces(300_000, 1))).status_code == 413
        assert (await client.post("/", content=pieces(299_999, 1))).status_code == 200
    assert [len(body) for _, body in engine.heard] == [300_000]


async def test_a_response_has_a_cap(engine, version):
    engine.limits = engine.limits._replace(response_bytes=4)
    async with engine.http(version) as client:
        assert (await client.get("/bytes/4")).status_code == 200
        for size in (5, 5_000_000):
            assert (await client.get(f"/bytes/{size}")).json()["reason"] == "response_too_large"
        async with client.stream("GET", "/events") as response:
            engine.site.events.put_nowait(b"12345")
            with pytest.raises((httpx.ReadError, httpx.RemoteProtocolError)):
                await response.aread()


@pytest.mark.parametrize(
    ("ending", "reason"),
    [
        (lambda sock: sock.sendall(b"zz\r\n0\r\n\r\n"), "malformed_request"),
        (lambda sock: sock.shutdown(1), "caller_cancelled"),
        (lambda sock: None, "request_timeout"),
    ],
)
async def test_a_broken_upload_never_looks_complete(either, ending, reason):
    def serve(sock):
        read_until(sock, b"part\r\n")
        ending(clients[0])
        either.heard.append(read_to_end(sock))

    def script(sock):
        clients.append(sock)
        sock.sendall(POST + b"Transfer-Encoding: chunked\r\n\r\n4\r\npart\r\n")
        read_to_end(sock)

    clients = []
    await either.script(serve)
    if reason == "request_timeout":
        either.limits = either.limits._replace(idle=0.1)
    await talk(either.address, script)
    assert await either.outcomes() == [reason]
    assert await eventually(lambda: either.heard) == [(b"", "reset")]


async def test_the_first_byte_is_awaited_from_the_end_of_the_request(engine, version):
    async def slowly():
        yield b"x"
        await asyncio.sleep(0.3)  # The passing of time is what is tested.
        assert not engine.ends
        yield b"x"

    await engine.replies(b"HTTP/1.1 102 Processing\r\n\r\nHTTP/1.1 200 OK\r\n")
    engine.limits = engine.limits._replace(first_byte=0.1)
    async with engine.http(version) as client:
        response = await client.post("/", content=slowly())
    assert (response.status_code, response.json()["reason"]) == (504, "first_byte_timeout")


async def test_a_silent_stream_is_broken_off(either):
    either.limits = either.limits._replace(idle=0.1)
    assert (await either.raw(EVENTS))[1] == "reset"
    assert await either.outcomes() == ["idle_timeout"]
    assert await either.close_reason() == "response_broken"


async def test_a_slow_head_has_a_deadline(engine, monkeypatch):
    monkeypatch.setattr(http1, "HEAD_SECONDS", 0.1)
    assert verdict((await engine.raw(GET[:-1]))[0]) == (408, "request_timeout")
    assert await engine.raw(b"\x16\x03\x01") == (b"", "eof")


@pytest.mark.parametrize("sent", [b"", GET, b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"])
async def test_an_unused_connection_is_closed(either, sent):
    either.options["idle_timeout"] = 0.2
    assert (await either.raw(sent))[1] == "eof"
    assert await either.close_reason() == "idle_timeout"


async def test_a_client_that_does_not_read_holds_the_upstream_back(either):
    def serve(sock):
        sock.sendall(read_until(sock, b"\r\n\r\n") and b"HTTP/1.1 200 OK\r\n\r\n")
        either.heard.append(write_until_blocked(sock))

    await either.script(serve)
    _, writer = await asyncio.open_connection(*either.address)
    writer.write(GET)
    assert await eventually(lambda: either.heard) == [True]
    writer.transport.abort()


@pytest.mark.parametrize("blocker", ["upstream", "handler", "pipeline"])
async def test_what_is_not_wanted_yet_holds_the_client_back(either, blocker):
    def script(sock):
        head = POST + b"Content-Length: 999999999\r\n\r\n"
        sock.sendall(GET if blocker == "pipeline" else head)
        return write_until_blocked(sock)

    held = []
    await either.script(lambda sock: held.append(either.enter_context(sock.dup())))
    if blocker == "handler":
        either.decide = lambda exchange: None
    assert await talk(either.address, script)


async def test_a_client_that_reads_no_answers_is_served_no_more(engine):
    engine.decide = lambda exchange: exchange.answer(200, [], bytes(1 << 20))

    def script(sock):
        sock.sendall(GET * 200)
        return write_until_blocked(sock)

    assert await talk(engine.address, script)
    assert len(engine.exchanges) < 50


async def test_a_body_can_be_read_whole_before_it_is_sent(either, version):
    async def decide(exchange):
        first = await exchange.read_body(either.limits)
        assert (either.dials, uploads.BUDGET.left) == (0, budget - len(first))
        await either.read_then_forward(exchange)

    either.decide, budget = decide, uploads.BUDGET.left
    async with either.http(version) as client:
        seen = (await client.post("/", content=pieces(3_000_000, 3_000_000))).json()
    assert [seen["digest"]] == [sha256(body) for body in either.heard] == [sha256(bytes(6_000_000))]
    assert ["content-length", "6000000"] in seen["headers"]
    assert uploads.BUDGET.left == budget


@pytest.mark.parametrize(
    ("owner", "name", "outcome"),
    [
        (uploads, "MAX_WHOLE_BYTES", (413, "request_too_large")),
        (uploads.BUDGET, "left", (503, "buffers_full")),
    ],
)
async def test_whole_bodies_are_bounded(engine, version, owner, name, outcome):
    engine.decide = engine.read_then_forward
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, 400_000)
        async with engine.http(version) as client:
            response = await client.post("/", content=pieces(400_000, 1))
            assert (response.status_code, response.json()["reason"], engine.dials) == (*outcome, 0)
            assert (await client.post("/", content=pieces(400_000))).status_code == 200


async def test_reading_a_body_ends_with_its_deadline_or_its_client(engine, monkeypatch):
    def leave(sock):
        sock.sendall(POST + b"Content-Length: 9\r\nExpect: 100-continue\r\n\r\nx")
        read_until(sock, b"100 Continue\r\n\r\n")
        reset(sock)

    engine.decide = engine.read_then_forward
    await talk(engine.address, leave)
    assert await engine.outcomes() == ["caller_cancelled"]
    monkeypatch.setattr(uploads, "WHOLE_SECONDS", 0.1)
    data, _ = await engine.raw(POST + b"Content-Length: 9\r\n\r\nx")
    assert verdict(data) == (408, "request_timeout")


async def test_a_faulty_handler_costs_one_exchange(engine, version, monkeypatch):
    def fail(*_):
        raise RuntimeError("a fault")

    def fail_at_the_end(exchange):
        exchange.forward(engine.pool, b"no path", [], engine.limits, fail)

    monkeypatch.setattr(transfer, "HANDLER_SECONDS", 0.1)
    async with engine.http(version) as client:
        for engine.decide in (fail, fail_at_the_end, lambda exchange: None):
            problem = (await client.get("/")).json()
            assert (problem["status"], problem["kind"]) == (500, "UNKNOWN")
        monkeypatch.undo()
        engine.decide = engine.forward
        assert (await client.get("/")).status_code == 200
    assert len(engine.connections) == 1


async def test_a_handler_may_decide_after_its_client_has_gone(engine):
    engine.decide = lambda exchange: None
    _, writer = await asyncio.open_connection(*engine.address)
    writer.write(POST + b"Content-Length: 9\r\n\r\n")
    await eventually(lambda: engine.exchanges)
    writer.close()
    assert await engine.close_reason() == "client_reset"
    engine.forward(engine.exchanges[0])
    assert (await engine.outcomes(), engine.dials) == (["caller_cancelled"], 0)


@pytest.mark.parametrize(
    ("interrupt", "status", "reason"),
    [
        (lambda e: e.connections[0].cut("revoked"), 503, "revoked"),
        (lambda e: e.exchanges[0].cut(ProblemError(Kind.ACL_DENIED, "gone", "")), 403, "gone"),
        (lambda e: e.exchanges[0].answer(418, [], b""), 418, "superseded"),
    ],
)
async def test_an_exchange_is_cut_before_its_response(either, version, interrupt, status, reason):
    await either.replies(b"")
    async with either.http(version) as client:
        asking = asyncio.create_task(client.get("/"))
        await eventually(lambda: either.heard)
        interrupt(either)
        if (version, reason) == ("2", "revoked"):
            await asyncio.gather(asking, return_exceptions=True)  # httpx heeds GOAWAY first.
        else:
            assert (await asking).status_code == status
    assert await either.outcomes() == [reason]
    assert either.exchanges[0].status == status


async def test_a_cut_response_never_looks_complete(either):
    reading = asyncio.create_task(either.raw(EVENTS))
    await eventually(lambda: either.exchanges and either.exchanges[0].status)
    either.connections[0].cut("revoked")
    assert (await reading)[1] == "reset"
    assert (await either.outcomes(), await either.close_reason()) == (["revoked"], "revoked")
    await eventually(lambda: either.site.cancelled)


async def test_a_connection_may_be_cut_before_it_has_a_transport(engine):
    def accept():
        connection = ClientConnection(engine, on_closed=closed.append, **engine.options)
        connection.cut("revoked")
        connection.start()
        return connection.protocol

    closed = []
    listener = await asyncio.get_running_loop().create_server(accept, engine.address.host, 0)
    engine.callback(listener.close)
    with pytest.raises(ConnectionResetError):
        await talk(listener.sockets[0].getsockname(), lambda sock: sock.recv(1))
    assert [each.reason for each in closed] == ["revoked"]


async def test_draining_finishes_what_is_in_flight(either):
    either.decide = lambda exchange: None
    unused = asyncio.create_task(either.raw(b""))
    busy = asyncio.create_task(either.raw(GET * 2))
    await eventually(lambda: either.exchanges and len(either.connections) == 2)
    for connection in either.connections:
        connection.drain()
    assert await unused == (b"", "eof")
    either.forward(either.exchanges[0])
    ((status, headers, _),) = responses_in((await busy)[0])
    assert (status, headers[b"connection"]) == (200, b"close")


async def test_tls_is_required_or_refused_clearly(either):
    either.options["needs_tls"] = True
    assert verdict((await either.raw(LAST_GET))[0]) == (400, "tls_required")
    async with either.http(is_tls=True) as client:
        assert (await client.get("/")).status_code == 200

    def shake_hands(sock):
        ssl.create_default_context().wrap_socket(sock, server_hostname="localhost")

    with pytest.raises(ssl.SSLCertVerificationError):
        await talk(either.address, shake_hands)
    await eventually(lambda: len(either.malformed) == 2)
    either.options["tls"] = None
    with pytest.raises(ssl.SSLError, match="HANDSHAKE_FAILURE"):
        await talk(either.address, shake_hands)
    assert either.malformed == ["tls_required", "tls_failed", "tls_not_offered"]
    assert len(either.exchanges) == 1
