"""How responses end, and when an upstream's connection may carry another."""

import asyncio
import base64
import hashlib
import threading

import httpx
import pytest

from gatepass_dataplane.http import pool
from gatepass_dataplane.http.pool import Pool
from gatepass_dataplane.http.problems import Kind, ProblemError
from tests.http.harness import GET, LAST_GET, in_pieces, requests_on, responses_in, verdict
from tests.support.tunnel import LOOPBACK, free_port, ok, read_to_end, read_until, reset, talk
from tests.support.waiting import DEADLINE, eventually

OLD_GET = b"GET / HTTP/1.0\r\nHost: a\r\n\r\n"
CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
KEY = b"dGhlIHNhbXBsZSBub25jZQ=="
UPGRADE = (
    GET[:-2] + b"Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Key: %b\r\n\r\n" % KEY
)
PROOF = base64.b64encode(hashlib.sha1(KEY + b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11").digest())
SWITCH = (
    b"HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: %b\r\nSec-WebSocket-Accept: %b\r\n\r\n"
)


def with_header(header, status=200):
    return b"HTTP/1.1 %d OK\r\n%b\r\nContent-Length: 0\r\n\r\n" % (status, header)


@pytest.mark.parametrize(
    ("method", "reply", "length"),
    [
        ("HEAD", b"200 OK\r\nContent-Length: 7", "7"),
        ("HEAD", b"200 OK\r\nTransfer-Encoding: chunked", None),
        ("GET", b"204 OK", None),
        ("GET", b"304 OK\r\nContent-Length: 7", "7"),
    ],
)
async def test_some_responses_have_no_body(engine, version, method, reply, length):
    await engine.replies(b"HTTP/1.1 %b\r\n\r\n" % reply, ok(b"next"))
    engine.limits = engine.limits._replace(response_bytes=5)
    async with engine.http(version) as client:
        response = await client.request(method, "/")
        assert (response.status_code, response.content) == (int(reply[:3]), b"")
        assert response.headers.get("content-length") == length
        assert (await client.get("/")).content == b"next"
    assert len(engine.connections) == 1


async def test_interim_responses_reach_all_but_old_clients(engine):
    await engine.replies(b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n" + ok(b"x"))
    hints = b"HTTP/1.1 103 Early Hints\r\nlink: </a>\r\n\r\nHTTP/1.1 200"
    assert (await engine.raw(LAST_GET))[0].startswith(hints)
    assert (await engine.raw(OLD_GET))[0].startswith(b"HTTP/1.1 200")


async def test_a_response_may_end_with_its_connection(either, version):
    await either.replies(b"HTTP/1.0 200 OK\r\n\r\nall", hangs_up=True)
    async with either.http(version) as client:
        assert [(await client.get("/")).content for _ in range(2)] == [b"all", b"all"]
    assert len(either.connections) == 1


async def test_an_old_client_is_kept_alive_only_while_lengths_are_known(either):
    await either.replies(ok(b"one"), CHUNKED + b"3\r\ntwo\r\n0\r\n\r\n")
    data, end = await either.raw((OLD_GET[:-2] + b"Connection: keep-alive\r\n\r\n") * 3)
    assert end == "eof"
    assert data == (
        b"HTTP/1.1 200 OK\r\ncontent-length: 3\r\nconnection: keep-alive\r\n\r\none"
        b"HTTP/1.1 200 OK\r\nconnection: close\r\n\r\ntwo"
    )


@pytest.mark.parametrize(
    ("reply", "ending"),
    [
        (b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\npart", lambda sock: None),
        (CHUNKED + b"4\r\npart\r\n", lambda sock: None),
        (CHUNKED + b"4\r\npart\r\n", lambda sock: sock.sendall(b"zz\r\n")),
        (b"HTTP/1.1 200 OK\r\n\r\npart", reset),
    ],
)
async def test_a_broken_response_never_looks_complete(either, reply, ending):
    has_begun = threading.Semaphore(0)

    def serve(sock):
        read_until(sock, b"\r\n\r\n")
        sock.sendall(reply)
        has_begun.acquire(timeout=DEADLINE)
        ending(sock)

    def old_client(sock):
        sock.sendall(OLD_GET)
        read_until(sock, b"part")
        has_begun.release()
        return read_to_end(sock)

    await either.script(serve)
    assert await talk(either.address, old_client) == (b"", "reset")
    for version in ("1.1", "2"):
        async with either.http(version) as client, client.stream("GET", "/") as response:
            has_begun.release()
            with pytest.raises((httpx.ReadError, httpx.RemoteProtocolError)):
                await response.aread()
    assert set(await either.outcomes(3)) <= {"upstream_reset", "malformed_response"}


async def test_a_response_flows_while_the_upload_goes_on(either):
    def script(sock):
        sock.sendall(b"POST /mirror HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n")
        for word in (b"one", b"two"):
            sock.sendall(b"3\r\n%b\r\n" % word)
            read_until(sock, word + b"\r\n")
        sock.sendall(b"0\r\n\r\n")
        return read_to_end(sock)

    assert await talk(either.address, script) == (b"0\r\n\r\n", "eof")


@pytest.mark.parametrize("is_tls", [False, True])
async def test_an_upstream_may_refuse_an_upload_without_reading_it(either, version, is_tls):
    def serve(sock):
        read_until(sock, b"\r\n\r\n")
        sock.sendall(with_header(b"X: early", 413))

    await either.script(serve)
    async with either.http(version, is_tls=is_tls) as client:
        assert (await client.post("/", content=in_pieces(bytes(12 << 20)))).headers["x"] == "early"


@pytest.mark.parametrize(
    ("request_head", "reply", "dials"),
    [
        (GET, ok(b"x"), 1),
        (GET, with_header(b"Keep-Alive: timeout=5"), 1),
        (GET, with_header(b"WWW-Authenticate: Bearer", 401), 1),
        (b"POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\nx", ok(b""), 1),
        (GET, ok(b"x") + ok(b"stray"), 2),
        (GET, ok(b"x") + b"\r\n", 2),
        (GET, with_header(b"Connection: close"), 2),
        (GET, with_header(b"Keep-Alive: timeout=1"), 2),
        (GET, with_header(b"WWW-Authenticate: Basic, NTLM", 401), 2),
        (GET[:-2] + b"Authorization: Negotiate abc\r\n\r\n", ok(b""), 2),
        (GET, b"HTTP/1.1 304 OK\r\nContent-Length: 9\r\n\r\n", 2),
        (b"HEAD" + GET[3:], ok(b""), 2),
        (GET[:-2] + b"Content-Length: 1\r\n\r\nx", ok(b""), 2),
        (b"PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\nx", with_header(b"X: y", 404), 2),
        (UPGRADE, ok(b""), 2),
    ],
)
async def test_a_connection_is_reused_only_beyond_doubt(engine, request_head, reply, dials):
    await engine.replies(reply, ok(b"yours"))
    await engine.raw(request_head.replace(b"Host: a", b"Host: a\r\nConnection: close"))
    assert responses_in((await engine.raw(LAST_GET))[0])[0][2] == b"yours"
    assert engine.dials == dials


@pytest.mark.parametrize("cause", ["stray bytes", "idleness", "age", "close"])
async def test_an_idle_connection_is_closed(engine, monkeypatch, cause):
    sockets, ended = [], []

    def serve(sock):
        sockets.append(sock)
        try:
            for _ in requests_on(sock):
                sock.sendall(ok(b"yours"))
        finally:
            ended.append(sock)

    await engine.script(serve)
    monkeypatch.setattr(pool, "IDLE_SECONDS", 0.1 if cause == "idleness" else 600)
    monkeypatch.setattr(pool, "AGE_SECONDS", 0.1 if cause == "age" else 600)
    await engine.raw(LAST_GET)
    if cause == "stray bytes":
        sockets[0].sendall(ok(b"another's"))
    elif cause == "close":
        engine.pool.close()
    await eventually(lambda: ended, deadline=DEADLINE / 2)
    assert responses_in((await engine.raw(LAST_GET))[0])[0][2] == b"yours"


async def test_a_full_pool_has_a_bounded_queue(engine, monkeypatch):
    monkeypatch.setattr(pool, "MAX_CONNECTIONS", 1)
    monkeypatch.setattr(pool, "MAX_WAITERS", 1)
    async with engine.http("2") as client, client.stream("GET", "/events"):
        monkeypatch.setattr(pool, "WAIT_SECONDS", 0.05)
        assert (await client.get("/")).json()["reason"] == "upstream_busy"
        monkeypatch.setattr(pool, "WAIT_SECONDS", 600)
        waiting = asyncio.create_task(client.get("/waited"))
        await eventually(lambda: len(engine.exchanges) == 3)
        assert verdict((await engine.raw(LAST_GET))[0]) == (503, "upstream_busy")
        engine.site.events.put_nowait(b"")
        assert (await waiting).json()["target"] == "/waited"
    assert engine.dials == 1


async def test_nothing_is_retried_and_no_redirect_is_followed(engine):
    await engine.replies(with_header(b"Location: /there", 307), b"", hangs_up=True)
    assert verdict((await engine.raw(LAST_GET))[0]) == (307, "")
    engine.pool.close()
    assert verdict((await engine.raw(LAST_GET))[0]) == (502, "upstream_reset")
    assert len(engine.heard) == 2


async def test_a_failed_dial_is_explained(engine):
    async def refuse(protocol):
        raise ProblemError(Kind.ACL_DENIED, "address_not_allowed", "no")

    engine.aim((LOOPBACK, free_port()))
    data, _ = await engine.raw(LAST_GET)
    assert verdict(data) == (502, "upstream_unreachable")
    assert b"Connection refused" in data
    engine.pool = Pool(refuse, b"a", None, "a")
    assert verdict((await engine.raw(LAST_GET))[0]) == (403, "address_not_allowed")


@pytest.mark.parametrize(
    ("early", "reply", "outcome"),
    [
        (b"", SWITCH % (b"websocket", b"wrong"), (502, "malformed_response")),
        (b"", SWITCH % (b"h2c", PROOF), (502, "malformed_response")),
        (GET, SWITCH % (b"websocket", PROOF), (400, "malformed_request")),
        (GET, with_header(b"X: y", 426), (426, "")),
    ],
)
async def test_only_a_real_websocket_becomes_a_relay(engine, early, reply, outcome):
    def serve(sock):
        read_until(sock, b"\r\n\r\n")
        sock.sendall(reply)
        engine.heard.append(read_to_end(sock)[0])

    await engine.script(serve)
    request = UPGRADE if early else UPGRADE.replace(b": Upgrade", b": Upgrade, close")
    assert verdict((await engine.raw(request + early))[0]) == outcome
    assert await eventually(lambda: engine.heard) == [b""]
    assert len(engine.exchanges) == 1


async def test_a_silent_websocket_has_its_own_timeout(engine):
    await engine.replies(SWITCH % (b"websocket", PROOF) + b"first frame")
    engine.limits = engine.limits._replace(websocket_idle=0.1)
    data, end = await engine.raw(UPGRADE)
    assert (data[:12], data[-11:], end) == (b"HTTP/1.1 101", b"first frame", "reset")
    assert await engine.outcomes() == ["idle_timeout"]
