"""Clients that others wrote, through the engine to aiohttp."""

import asyncio
import json
import random

import pytest
import websockets

from gatepass_dataplane.http import tls
from tests.http.harness import in_pieces, sha256
from tests.support.tunnel import LOOPBACK, curl
from tests.support.waiting import eventually

BODY = random.Random(1).randbytes(3_000_000)


@pytest.mark.parametrize("is_tls", [False, True])
async def test_requests_share_one_connection_on_each_side(either, version, is_tls):
    async with either.http(version, is_tls=is_tls) as client:
        response = await client.get("/a%2Fb?c=d", headers={"x-one": "1"})
        counted = await client.post("/", content=BODY)
        chunked = await client.put("/", content=in_pieces(BODY))
        empty = await client.post("/")
        download = await client.get(f"/bytes/{len(BODY)}")
    assert response.http_version == f"HTTP/{version}"
    assert response.json()["target"] == "/a%2Fb?c=d"
    headers = dict(response.json()["headers"])
    assert (headers["host"], headers["x-one"]) == ("upstream.test", "1")
    assert either.exchanges[0].request.authority == str(either.address).encode()
    assert counted.json()["digest"] == chunked.json()["digest"] == sha256(BODY)
    assert ["content-length", "0"] in empty.json()["headers"]
    assert download.content == bytes(len(BODY))
    assert await either.outcomes(5) == [None] * 5
    assert [each.bytes_up for each in either.exchanges] == [0, len(BODY), len(BODY), 0, 0]
    assert (either.exchanges[4].status, either.exchanges[4].bytes_down) == (200, len(BODY))
    assert (either.dials, await either.close_reason()) == (1, "completed")
    assert either.closed[0].is_tls == is_tls
    assert either.closed[0].bytes_up > 2 * len(BODY)


@pytest.mark.parametrize("flag", ["--http1.0", "--http1.1", "--http2", "--http2-prior-knowledge"])
async def test_curl_uploads(either, tmp_path, flag):
    (tmp_path / "body").write_bytes(BODY)
    done = await curl(flag, "--data-binary", f"@{tmp_path}/body", either.url)
    seen = json.loads(done.stdout)
    assert seen["digest"] == sha256(BODY)
    assert not {"upgrade", "http2-settings", "expect", "connection"} & dict(seen["headers"]).keys()


@pytest.mark.parametrize("flag", ["--http1.1", "--http2-prior-knowledge"])
async def test_curl_is_invited_to_continue_only_if_the_body_is_wanted(engine, flag):
    arguments = flag, "-v", "-H", "Expect: 100-continue", "--expect100-timeout", 60, "-d", "hi"
    done = await curl(*arguments, engine.url)
    assert b" 100" in done.stderr
    assert json.loads(done.stdout)["digest"] == sha256(b"hi")
    engine.decide = lambda exchange: exchange.answer(403, [], b"no")
    assert (await curl(*arguments, engine.url)).stdout == b"no"
    assert engine.exchanges[1].bytes_up == 0


async def test_events_arrive_as_they_are_produced(either, version):
    async with either.http(version) as client, client.stream("GET", "/events") as response:
        chunks = response.aiter_raw()
        for event in (b"data: 1\n\n", b"data: 2\r\n\r\n"):
            either.site.events.put_nowait(event)
            assert await anext(chunks) == event
        either.site.events.put_nowait(b"")
        assert [rest async for rest in chunks] == []
    assert await either.outcomes() == [None]


async def test_a_client_that_leaves_cancels_the_upstream(either, version):
    async with either.http(version) as client, client.stream("GET", "/events"):
        assert either.connections[0].is_busy
    assert await either.outcomes() == ["caller_cancelled"]
    await eventually(lambda: either.site.cancelled)


async def test_streams_of_one_connection_do_not_wait_for_each_other(either):
    async with either.http("2") as client, client.stream("GET", "/events"):
        responses = await asyncio.gather(*(client.get(f"/{n}") for n in range(150)))
    assert [each.json()["target"] for each in responses] == [f"/{n}" for n in range(150)]
    assert len(either.connections) == 1


async def test_an_answer_reaches_a_client_that_reads_only_after_its_upload(either, version):
    either.decide = lambda exchange: exchange.answer(403, [(b"x-why", b"policy")], b"no")
    async with either.http(version) as client:
        response = await client.post("/", content=in_pieces(BODY * 4))
        assert (await client.head("/")).headers["content-length"] == "2"
    assert (response.status_code, response.headers["x-why"], response.text) == (403, "policy", "no")


async def test_an_upstream_is_verified(engine):
    address = await engine.site.listen(engine, tls.server_context(engine.pki.gateway_pem))
    ours = tls.upstream_context(engine.pki.ca_pem.decode())
    async with engine.http() as client:
        engine.aim(address, ours)
        for _ in range(2):
            assert (await client.post("/", content=BODY)).json()["digest"] == sha256(BODY)
        assert engine.dials == 1
        for context, name in ((ours, "other.test"), (tls.upstream_context(None), "localhost")):
            engine.aim(address, context, name)
            problem = (await client.get("/")).json()
            assert (problem["kind"], problem["reason"]) == ("DIAL_FAILED", "upstream_tls_failed")


@pytest.mark.parametrize("is_tls", [False, True])
async def test_a_websocket_is_relayed(either, is_tls):
    async def echo(socket):
        await socket.send("welcome")
        async for message in socket:
            await socket.send(message)

    server = await either.enter_async_context(websockets.serve(echo, LOOPBACK, 0, max_size=None))
    either.aim(server.sockets[0].getsockname())
    either.limits = either.limits._replace(request_bytes=10, response_bytes=10)
    url = f"{'wss' if is_tls else 'ws'}://{either.address}"
    context = either.trusting() if is_tls else None
    async with websockets.connect(url, ssl=context, proxy=None, max_size=None) as socket:
        assert await socket.recv() == "welcome"
        await socket.send(BODY)
        assert await socket.recv() == BODY
    assert socket.close_code == 1000
    assert await either.outcomes() == [None]
    (exchange,) = either.exchanges
    assert (exchange.request.is_websocket, exchange.status) == (True, 101)
    assert min(exchange.bytes_up, exchange.bytes_down) > len(BODY)
    assert await either.close_reason() == "completed"
