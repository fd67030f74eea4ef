"""The sidecar as HTTP_PROXY."""

import asyncio
import http.client
import os
import socket
import urllib.error
import urllib.request

import h11
import pytest

from gatepass_dataplane.sidecar import proxy
from gatepass_dataplane.sidecar.messages import read_call, to_origin
from tests.support.tunnel import (
    LOOPBACK,
    curl,
    echo,
    ok,
    read_to_end,
    read_until,
    reset,
    says,
    send_and_read,
    talk,
    write_until_blocked,
)
from tests.support.waiting import eventually

END = b"\r\n\r\n"
GET = b"GET http://a.test/ HTTP/1.1\r\nHost: a.test\r\n\r\n"
POST = b"POST http://a.test/ HTTP/1.1\r\nHost: a.test\r\n"
ACCEPTED = b"HTTP/1.1 202 Accepted\r\nContent-Length: 0\r\n\r\n"


def mirror(sock):
    """Answers with the body of the request."""
    server, body = h11.Connection(h11.SERVER), bytearray()
    while not isinstance(event := server.next_event(), h11.EndOfMessage):
        if server.they_are_waiting_for_100_continue:
            sock.sendall(server.send(h11.InformationalResponse(status_code=100, headers=[])))
        if event is h11.NEED_DATA:
            server.receive_data(sock.recv(1 << 16))
        elif isinstance(event, h11.Data):
            body += event.data
    sock.sendall(ok(body))


@pytest.mark.parametrize(
    ("url", "destination", "host", "target"),
    [
        ("http://A.test", "a.test:80", b"A.test", b"/"),
        ("HTTP://a.test:8080/x%20y?q=1#part", "a.test:8080", b"a.test:8080", b"/x%20y?q=1"),
        ("http://a.test?q=@b.test/", "a.test:80", b"a.test", b"/?q=@b.test/"),
        ("http://[::1]/", "[::1]:80", b"[::1]", b"/"),
    ],
)
def test_the_url_alone_names_the_destination(url, destination, host, target):
    asked = h11.Request(method="GET", target=url, headers=[("Host", "b.test")])
    call = read_call(asked, "default")
    found, request = call.destination, to_origin(asked, call)
    hosts = [value for name, value in request.headers if name == b"host"]
    assert (str(found), hosts, request.target) == (destination, [host], target)


async def test_urllib_fetches_a_page_and_reads_a_refusal(rig):
    await rig.upstream(says(ok(b"page")), "a.test:80")
    proxy = await rig.proxy()

    def fetch(url):
        request = urllib.request.Request(url)
        request.set_proxy(str(proxy), "http")
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
            return response.read()

    assert await asyncio.to_thread(fetch, "http://a.test/") == b"page"
    with pytest.raises(urllib.error.HTTPError) as refused:
        await asyncio.to_thread(fetch, "http://b.test/")
    with refused.value as response:
        assert (response.status, response.headers["gatepass-audit-id"]) == (403, "audit-17")
        assert b"ask for a permission" in response.read()
    await eventually(lambda: rig.forwarder.closed)
    assert rig.forwarder.closed[0].reason == "completed"


async def test_each_request_on_a_kept_connection_reaches_only_its_own_host(rig):
    first, second = says(ok(b"A")), says(ok(b"B"))
    await rig.upstream(first, "a.test:80")
    await rig.upstream(second, "b.test:80")
    urls = ["http://a.test/1", "http://b.test/2", "http://a.test/3", "http://c.test/4"]
    result = await curl("-x", await rig.proxy(), "-w", "%{num_connects} ", *urls)
    assert result.stdout.startswith(b"A1 B0 A0 no_permission")
    assert [head.split()[1] for head in first.heard] == [b"/1", b"/3"]
    assert [head.split()[1] for head in second.heard] == [b"/2"]


async def test_pipelined_requests_are_answered_in_order(rig):
    await rig.upstream(says(ok(b"A")), "a.test:80")
    await rig.upstream(says(ok(b"B")), "b.test:80")
    last = b"GET http://b.test/ HTTP/1.1\r\nHost: b.test\r\nConnection: close\r\n\r\n"
    reply, ending = await send_and_read(await rig.proxy(), GET + last)
    assert reply.startswith(ok(b"A"))
    assert (reply[-5:], ending) == (END + b"B", "eof")


async def test_hop_by_hop_headers_are_dropped_both_ways(rig):
    hops = (
        b"Connection: X-Hop, Content-Length\r\nX-Hop: 1\r\nKeep-Alive: 5\r\nProxy-Anything: x\r\n"
    )
    server = says(b"HTTP/1.1 200 Fine\r\n" + hops + b"X-Kept: y\r\nContent-Length: 0\r\n\r\n")
    await rig.upstream(server, "a.test:80")

    def script(sock):
        sock.sendall(POST + hops + b"TE: trailers\r\nX-Kept: x\r\nContent-Length: 0\r\n\r\n")
        return read_until(sock, END)

    reply = await talk(await rig.proxy(), script)
    assert reply == b"HTTP/1.1 200 Fine\r\nX-Kept: y\r\nContent-Length: 0\r\n\r\n"
    assert server.heard == [
        b"POST / HTTP/1.1\r\nHost: a.test\r\nX-Kept: x\r\nContent-Length: 0\r\n"
        b"Connection: close\r\n\r\n"
    ]


@pytest.mark.parametrize("header", ["Expect: 100-continue", "Transfer-Encoding: chunked"])
async def test_curl_uploads_and_downloads_a_large_body(rig, tmp_path, header):
    body = tmp_path / "body"
    body.write_bytes(os.urandom(5_000_000))
    await rig.upstream(mirror, "a.test:80")
    options = ["--expect100-timeout", 600, "-H", header, "--data-binary", f"@{body}"]
    result = await curl("-x", await rig.proxy(), *options, "http://a.test/")
    assert (result.returncode, result.stdout) == (0, body.read_bytes())


async def test_a_server_may_refuse_a_body_before_it_is_sent(rig):
    await rig.upstream(says(b"HTTP/1.1 413 No\r\nContent-Length: 0\r\n\r\n"), "a.test:80")
    request = POST + b"Expect: 100-continue\r\nContent-Length: 999\r\n\r\n"
    reply = await send_and_read(await rig.proxy(), request)
    assert reply == (b"HTTP/1.1 413 No\r\nContent-Length: 0\r\nConnection: close\r\n\r\n", "eof")


async def test_a_server_that_accepts_a_body_early_still_gets_all_of_it(rig):
    body, received = os.urandom(5_000_000), []
    await rig.upstream(
        lambda sock: (says(ACCEPTED)(sock), received.append(read_to_end(sock))), "a.test:80"
    )

    def script(sock):
        sock.sendall(POST + b"Content-Length: %d\r\n\r\n" % len(body))
        assert read_until(sock, END).startswith(b"HTTP/1.1 202")
        sock.sendall(body)
        return read_to_end(sock)

    assert await talk(await rig.proxy(), script) == (b"", "eof")
    assert await eventually(lambda: received) == [(body, "eof")]


async def test_a_client_is_reset_if_the_server_leaves_an_accepted_body_unread(rig):
    await rig.upstream(says(ACCEPTED), "a.test:80")

    def script(sock):
        sock.sendall(POST + b"Content-Length: 99999999999\r\n\r\n")
        assert read_until(sock, END).startswith(b"HTTP/1.1 202")
        with pytest.raises(ConnectionResetError):
            sock.sendall(bytes(128 << 20))

    await talk(await rig.proxy(), script)


async def test_a_client_is_reset_if_an_accepted_body_stalls(rig, monkeypatch):
    monkeypatch.setattr(proxy, "STALL_SECONDS", 0.5)
    await rig.upstream(lambda sock: (says(ACCEPTED)(sock), read_to_end(sock)), "a.test:80")
    reply, ending = await send_and_read(await rig.proxy(), POST + b"Content-Length: 9\r\n\r\nhalf")
    assert (reply[:12], ending) == (b"HTTP/1.1 202", "reset")


async def test_a_response_streams_before_it_is_complete(rig):
    await rig.upstream(
        lambda sock: (says(b"HTTP/1.1 200 OK\r\n\r\ndata: 1")(sock), read_to_end(sock)), "a.test:80"
    )

    def script(sock):
        sock.sendall(GET)
        return read_until(sock, b"data: 1")

    assert (await talk(await rig.proxy(), script)).startswith(b"HTTP/1.1 200 OK")
    await eventually(lambda: rig.forwarder.closed, "the tunnel to follow its client")


async def test_a_client_that_does_not_read_holds_the_server_back(rig):
    blocked = []

    def serve(sock):
        says(b"HTTP/1.1 200 OK\r\n\r\n")(sock)
        blocked.append(write_until_blocked(sock))

    await rig.upstream(serve, "a.test:80")
    with socket.create_connection(await rig.proxy()) as sock:
        sock.sendall(GET)
        assert await eventually(lambda: blocked) == [True]


async def test_a_server_that_does_not_read_holds_the_client_back(rig):
    kept = []
    await rig.upstream(lambda sock: kept.append(rig.enter_context(sock.dup())), "a.test:80")

    def script(sock):
        sock.sendall(POST + b"Content-Length: 99999999999\r\n\r\n")
        return write_until_blocked(sock)

    assert await talk(await rig.proxy(), script)


async def test_an_upgrade_becomes_a_tunnel_and_keeps_early_bytes(rig):
    switching = b"HTTP/1.1 101 Go\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n"
    greet = says(switching + b"hello ")
    await rig.upstream(lambda sock: (greet(sock), echo(sock)), "a.test:80")

    def script(sock):
        sock.sendall(GET[:-2] + b"Connection: keep-alive, Upgrade\r\nUpgrade: websocket\r\n\r\nhi")
        sock.shutdown(socket.SHUT_WR)
        return read_to_end(sock)

    assert await talk(await rig.proxy(), script) == (switching + b"hello hi", "eof")
    assert greet.heard[0].endswith(b"Connection: Upgrade\r\nUpgrade: websocket\r\n\r\n")


@pytest.mark.parametrize(
    "request_bytes",
    [
        POST + b"Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        POST + b"Content-Length: 1\r\nContent-Length: 2\r\n\r\nab",
        POST + b"Content-Length : 1\r\n\r\na",
        b"POST http://a.test/ HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        b"GET / HTTP/1.1\r\nHost: a.test\r\n\r\n",
        b"GET https://a.test/ HTTP/1.1\r\nHost: a.test\r\n\r\n",
        b"GET http://user:hunter2@a.test/ HTTP/1.1\r\nHost: a.test\r\n\r\n",
        b"GET http://a.test/ HTTP/1.1\r\nHost: a.test\r\nAuthorization hunter2\r\n\r\n",
    ],
)
async def test_an_ambiguous_request_opens_no_tunnel(rig, request_bytes):
    reply, _ = await send_and_read(await rig.proxy(), request_bytes)
    assert reply.startswith(b"HTTP/1.1 400 ")
    assert b"hunter2" not in reply
    assert rig.forwarder.requests == []


@pytest.mark.parametrize(
    "response",
    [
        b"",
        b"SSH-2.0-OpenSSH\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        b"HTTP/1.1 101 Unasked\r\nUpgrade: x\r\n\r\n",
    ],
)
async def test_a_malformed_response_is_502(rig, response):
    await rig.upstream(says(response), "a.test:80")
    reply, _ = await send_and_read(await rig.proxy(), GET)
    assert reply.startswith(b"HTTP/1.1 502 Bad Gateway (bad_response)\r\n")


@pytest.mark.parametrize("version", ["--http1.0", "--http1.1"])
@pytest.mark.parametrize(
    ("rest", "finish", "complete"),
    [
        (b"\r\nhalf", socket.socket.close, True),
        (b"\r\nhalf", reset, False),
        (b"Content-Length: 9\r\n\r\nhalf", socket.socket.close, False),
        (b"Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n", socket.socket.close, False),
        (b"Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n0\r\nX-Sum: 1\r\n\r\n", reset, True),
    ],
)
async def test_only_a_whole_response_looks_complete(rig, version, rest, finish, complete):
    server = says(b"HTTP/1.1 200 OK\r\n" + rest)
    await rig.upstream(lambda sock: (server(sock), finish(sock)), "a.test:80")
    result = await curl("-x", await rig.proxy(), version, "http://a.test/")
    assert (result.stdout, result.returncode == 0) == (b"half", complete)


async def test_a_truncated_request_resets_the_server(rig):
    endings, started = [], []

    def serve(sock):
        started.append(read_until(sock, b"half"))
        endings.append(read_to_end(sock))

    await rig.upstream(serve, "a.test:80")
    with socket.create_connection(await rig.proxy()) as sock:
        sock.sendall(POST + b"Content-Length: 9\r\n\r\nhalf")
        await eventually(lambda: started)
    assert await eventually(lambda: endings) == [(b"", "reset")]


async def test_head_gets_no_body_even_when_refused(rig):
    await rig.upstream(says(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n"), "a.test:80")
    requests = (GET + GET.replace(b"a.test", b"b.test")).replace(b"GET", b"HEAD")
    reply, _ = await send_and_read(await rig.proxy(), requests)
    allowed, refused, rest = reply.split(END)
    assert (allowed.split()[1], refused.split()[1], rest) == (b"200", b"403", b"")


async def test_a_refusal_survives_a_body_that_is_still_being_sent(rig):
    proxy = await rig.proxy()

    def post():
        connection = http.client.HTTPConnection(*proxy)
        connection.request("POST", "http://b.test/", bytes(20_000_000))
        with connection.getresponse() as response:
            return response.status

    assert await asyncio.to_thread(post) == 403


async def test_a_request_for_a_forwarded_port_goes_to_its_destination(rig):
    sidecar = await rig.sidecar()
    proxy = await sidecar.serve_proxy(LOOPBACK, 0)
    local = await sidecar.forward(LOOPBACK, 0, await rig.upstream(says(ok(b"A")), "a.test:8080"))
    for host, extra in [("localhost", []), (LOOPBACK, ["--proxytunnel"])]:
        assert (await curl("-x", proxy, *extra, f"http://{host}:{local.port}/")).stdout == b"A"
    assert b"no_permission" in (await curl("-x", proxy, f"http://b.test:{local.port}/")).stdout
