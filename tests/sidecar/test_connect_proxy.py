"""The sidecar as HTTPS_PROXY."""

import asyncio
import http.client
import os
import socket
import ssl
import urllib.request

import pytest

from gatepass.destinations import Destination
from gatepass.pki.certificates import Role
from gatepass.refusals import Refusal
from tests.support.tunnel import (
    LOOPBACK,
    curl,
    echo,
    free_port,
    ok,
    read_to_end,
    read_until,
    reset,
    says,
    send_and_read,
    talk,
)
from tests.support.waiting import eventually

ESTABLISHED = b"HTTP/1.1 200 Connection established\r\n\r\n"


def connect(destination):
    return f"CONNECT {destination} HTTP/1.1\r\nHost: {destination}\r\n\r\n".encode()


@pytest.fixture
async def https_ca(rig, tmp_path):
    """Serves https://api.test, and gives the path of the CA that verifies it."""
    (tmp_path / "ca.pem").write_bytes(rig.pki.ca_pem)
    (tmp_path / "api.pem").write_bytes(rig.pki.issue(Role.WORKLOAD, ["api.test"]))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "api.pem")

    def serve(sock):
        with context.wrap_socket(sock, server_side=True) as secure:
            says(ok(b"secret"))(secure)

    await rig.upstream(serve, "api.test:443")
    return tmp_path / "ca.pem"


async def test_curl_reaches_an_https_server(rig, https_ca):
    result = await curl("-x", await rig.proxy(), "--cacert", https_ca, "https://api.test/")
    assert (result.returncode, result.stdout) == (0, b"secret")


async def test_urllib_reaches_an_https_server_and_is_told_why_another_is_refused(rig, https_ca):
    proxy = await rig.proxy()

    def fetch(host):
        request = urllib.request.Request(f"https://{host}/")
        request.set_proxy(str(proxy), "http")
        handler = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=https_ca))
        with urllib.request.build_opener(urllib.request.ProxyHandler({}), handler).open(
            request
        ) as response:
            return response.read()

    assert await asyncio.to_thread(fetch, "api.test") == b"secret"
    with pytest.raises(OSError, match=r"403 Forbidden \(no_permission, audit record audit-17\)"):
        await asyncio.to_thread(fetch, "other.test")


async def test_a_refusal_keeps_its_status_headers_and_body(rig):
    def script(sock):
        sock.sendall(connect("other.test:443"))
        response = http.client.HTTPResponse(sock)
        response.begin()
        return response, response.read()

    response, body = await talk(await rig.proxy(), script)
    assert response.status == 403
    assert response.getheader("gatepass-reason") == "no_permission"
    assert response.getheader("gatepass-audit-id") == "audit-17"
    assert body == b"no_permission: ask for a permission\naudit record: audit-17\n"


async def test_a_gateway_cannot_put_control_characters_into_the_status_line(rig):
    async def handler(request):
        request.refuse(Refusal(499, "odd\x1b[2J\x0breason"))

    _, gateway = await rig.server(handler)
    reply, _ = await send_and_read(await rig.proxy(gateway), connect("a.test:1"))
    assert reply.startswith(b"HTTP/1.1 499 Refused (odd?[2J?reason)\r\n")


async def test_an_unreachable_gateway_is_502_with_a_reason(rig):
    gateway = Destination(LOOPBACK, free_port())
    proxy = await rig.proxy(gateway, {"retry_for": 0.1})
    reply, ending = await send_and_read(proxy, connect("a.test:443"))
    assert reply.startswith(b"HTTP/1.1 502 Bad Gateway (gateway_unreachable)\r\n")
    assert f"cannot reach the gateway at {gateway}".encode() in reply
    assert ending == "eof"


@pytest.mark.parametrize("size", [5, 3_000_000])
async def test_data_and_an_end_sent_before_the_answer_are_kept(rig, size):
    data = os.urandom(size)
    destination = await rig.upstream(lambda sock: sock.sendall(read_to_end(sock)[0]))

    def script(sock):
        sock.sendall(connect(destination) + data)
        sock.shutdown(socket.SHUT_WR)
        return read_to_end(sock)

    assert await talk(await rig.proxy(), script) == (ESTABLISHED + data, "eof")
    await eventually(lambda: rig.forwarder.closed)
    assert rig.forwarder.closed[0].reason == "completed"


async def test_a_reset_by_the_destination_reaches_the_client_after_its_data(rig):
    def serve(sock):
        sock.recv(1)
        sock.sendall(b"half of it")
        reset(sock)

    destination = await rig.upstream(serve)
    reply = await send_and_read(await rig.proxy(), connect(destination) + b"?")
    assert reply == (ESTABLISHED + b"half of it", "reset")


async def test_client_headers_do_not_reach_the_gateway(rig):
    request = b"CONNECT a.test:443 HTTP/1.0\r\nProxy-Authorization: Basic abc\r\nX-A: b\r\n\r\n"
    await send_and_read(await rig.proxy(), request)
    assert [(r.authority, dict(r.headers)) for r in rig.forwarder.requests] == [("a.test:443", {})]


@pytest.mark.parametrize(
    ("request_bytes", "status"),
    [
        (b"CONNECT a.test:99999 HTTP/1.0\r\n\r\n", 400),
        (b"CONNECT *.test:443 HTTP/1.0\r\n\r\n", 400),
        (b"CONNECT a.test:443 HTTP/1.0\r\nContent-Length: 3\r\n\r\nabc", 400),
        (b"\x16\x03\x01\x02\x00\x01\x00", 400),
        (b"CONNECT a.test:443 HTTP/1.0\r\nX: " + b"x" * 100_000 + b"\r\n\r\n", 431),
        (b"CONNECT a.test:443 HTTP/1.0\r\nX: y", 408),
    ],
    ids=["port", "wildcard", "body", "tls", "oversized", "unfinished"],
)
async def test_a_bad_request_is_answered_locally(rig, request_bytes, status):
    proxy = await rig.proxy(head_timeout=0.2 if status == 408 else 30)
    reply, ending = await send_and_read(proxy, request_bytes)
    assert (reply.split()[1], ending) == (b"%d" % status, "eof")
    assert rig.forwarder.requests == []


async def test_a_silent_client_is_closed(rig):
    assert await send_and_read(await rig.proxy(head_timeout=0.1), b"") == (b"", "eof")


async def test_closing_lets_a_tunnel_finish_but_does_not_wait_for_idle_clients(rig):
    sidecar = await rig.sidecar()
    proxy = await sidecar.serve_proxy(LOOPBACK, 0)
    idle_reader, idle_writer = await asyncio.open_connection(*proxy)
    reader, writer = await asyncio.open_connection(*proxy)
    writer.write(connect(await rig.upstream(echo)))
    await reader.readexactly(len(ESTABLISHED))
    closing = asyncio.create_task(sidecar.close(600))
    assert await idle_reader.read() == b""
    with pytest.raises(ConnectionRefusedError):
        await asyncio.open_connection(*proxy)
    writer.write(b"still here")
    writer.write_eof()
    assert await reader.read() == b"still here"
    await closing
    writer.close()
    idle_writer.close()


async def test_closing_resets_what_outlasts_the_timeout(rig):
    endings = []
    destination = await rig.upstream(lambda sock: endings.append(read_to_end(sock)))
    sidecar = await rig.sidecar()
    established = []

    def script(sock):
        sock.sendall(connect(destination))
        established.append(read_until(sock, ESTABLISHED))
        return read_to_end(sock)

    client = asyncio.create_task(talk(await sidecar.serve_proxy(LOOPBACK, 0), script))
    await eventually(lambda: established)
    await sidecar.close()
    assert await client == (b"", "reset")
    assert await eventually(lambda: endings) == [(b"", "reset")]
