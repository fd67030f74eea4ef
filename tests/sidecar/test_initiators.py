"""A local port that is bound to one target."""

import asyncio
import os
import socket
import subprocess
import sys

import pytest

from gatepass.tunnel.datagrams import frame
from gatepass_dataplane.sidecar import datagrams, owners
from tests.support.programs import require
from tests.support.tunnel import LOOPBACK, curl, echo, ok, read_to_end, says, talk
from tests.support.waiting import DEADLINE, eventually

TOOLS = "tools.default.gatepass.internal:80"
NOBODY = 65534
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="owners are looked up on Linux")
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as another user")


async def test_curl_needs_only_another_base_url(rig):
    server = says(ok(b"page"))
    await rig.upstream(server, TOOLS)
    port = await rig.initiator("sv::tools::a", onBehalfOf="user:ann", timeout="2s")
    assert (await curl(f"http://{port}/v1/x?q=1")).stdout == b"page"
    assert server.heard[0].startswith(
        b"GET /v1/x?q=1 HTTP/1.1\r\nHost: tools.default.gatepass.internal\r\n"
    )
    chosen = {"instance": "a", "on-behalf-of": "user:ann", "timeout-ms": "2000"}
    assert rig.asked() == [(TOOLS, {f"gatepass-{name}": value for name, value in chosen.items()})]


async def test_an_http_caller_reads_a_refusal(rig):
    answer = (await curl("-i", f"http://{await rig.initiator('sv::tools')}/")).stdout
    assert answer.startswith(b"HTTP/1.1 403")
    assert b"no_permission: ask for a permission" in answer


async def test_a_caller_chooses_only_what_is_left_open(rig):
    await rig.upstream(says(ok(b"page")), TOOLS)
    url = f"http://{await rig.initiator('sv::tools', onBehalfOf='user:ann', maxBytes=10)}/"
    assert b"was settled" in (await curl("-H", "Gatepass-On-Behalf-Of: user:bob", url)).stdout
    assert rig.asked() == []
    await curl("-H", "Gatepass-Backend: v2", "-H", "Gatepass-Max-Bytes: 99", url)
    chosen = rig.asked()[0][1]
    assert (chosen["gatepass-backend"], chosen["gatepass-max-bytes"]) == ("v2", "10")


async def test_it_is_no_proxy_and_serves_no_foreign_name(rig):
    await rig.upstream(says(ok(b"page")), TOOLS)
    await rig.upstream(says(ok(b"other")), "other.test:80")
    port = await rig.initiator("sv::tools")
    assert b"405" in (await curl("-x", port, "--proxytunnel", "http://other.test/")).stderr
    assert b"host_mismatch" in (await curl("-x", port, "http://other.test/")).stdout
    assert b"host_mismatch" in (await curl("-H", "Host: other.test", f"http://{port}/")).stdout
    assert rig.asked() == []
    assert (await curl("-H", "Host: localhost:1", f"http://{port}/")).stdout == b"page"


async def test_a_web_page_from_elsewhere_cannot_use_it(rig):
    await rig.upstream(says(ok(b"page")), TOOLS)
    url = f"http://{await rig.initiator('sv::tools')}/"
    foreign = ["https://other.test", "http://192.0.2.1:80", "http://localhost.other.test", "null"]
    for header in [*(f"Origin: {each}" for each in foreign), "Sec-Fetch-Site: cross-site"]:
        assert (await curl("-H", header, "-d", "x", url)).stdout.startswith(b"cross_site")
    assert rig.asked() == []
    for origin in ("http://localhost:3000", "http://127.0.0.1", "http://[::1]:1", "http://[::1]"):
        assert (await curl("-H", f"Origin: {origin}", url)).stdout == b"page"


async def test_a_client_with_a_proxy_still_reaches_it(rig):
    await rig.upstream(says(ok(b"page")), TOOLS)
    port = await rig.initiator("sv::tools", hint="eu")
    proxy = await rig.local.serve_proxy(LOOPBACK, 0)
    assert (await curl("-x", proxy, f"http://{port}/")).stdout == b"page"
    assert rig.asked() == [(TOOLS, {"gatepass-hint": "eu"})]


async def test_tcp_keeps_its_half_close(rig):
    await rig.upstream(lambda sock: sock.sendall(read_to_end(sock)[0].upper()), TOOLS)
    port = await rig.initiator("sv::tools", protocol="tcp", hint="cache-1")

    def script(sock):
        sock.sendall(b"hello")
        sock.shutdown(socket.SHUT_WR)
        return read_to_end(sock)

    assert await talk(port, script) == (b"HELLO", "eof")
    assert rig.asked() == [(TOOLS, {"gatepass-hint": "cache-1"})]


@linux_only
@as_root
@pytest.mark.parametrize("allowed", [False, True])
async def test_another_user_is_refused_unless_allowed(rig, allowed):
    await rig.upstream(says(ok(b"page")), TOOLS)
    port = await rig.initiator("sv::tools", allowOtherUsers=allowed)
    command = [require("curl"), "-q", "-s", f"http://{port}/"]
    other = await asyncio.to_thread(
        subprocess.run, command, user=NOBODY, capture_output=True, env={}
    )
    assert other.stdout.startswith(b"page" if allowed else b"other_user")


@pytest.fixture
def sender(rig):
    def connect(port):
        sock = rig.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        sock.settimeout(DEADLINE)
        sock.connect(port)
        return sock

    return connect


async def exchange(sock, datagram):
    sock.send(datagram)
    return await asyncio.to_thread(sock.recv, 65536)


async def test_each_udp_source_has_its_own_tunnel(rig, sender):
    await rig.upstream(echo, TOOLS)  # It echoes the frames.
    port = await rig.initiator("sv::tools", protocol="udp")
    one, other = sender(port), sender(port)
    for datagram in (b"a", bytes(60_000), b"c"):
        assert await exchange(one, datagram) == datagram
        assert await exchange(other, datagram + b"!") == datagram + b"!"
    assert rig.asked() == [(TOOLS, {"gatepass-protocol": "udp"})] * 2
    await rig.local.close()
    await eventually(lambda: len(rig.forwarder.closed) == 2)


async def test_the_longest_silent_source_makes_room(rig, sender, monkeypatch):
    monkeypatch.setattr(datagrams, "MAX_SESSIONS", 2)
    await rig.upstream(echo, TOOLS)
    port = await rig.initiator("sv::tools", protocol="udp")
    first, second, third = (sender(port) for _ in range(3))
    for sock in (first, second, first, third):
        await exchange(sock, b"?")
    assert await eventually(lambda: rig.forwarder.closed) == [rig.forwarder.relays[1]]
    assert await exchange(second, b"again") == b"again"


async def test_a_source_whose_tunnel_ended_gets_another(rig, sender):
    await rig.upstream(lambda sock: sock.recv(99) and sock.sendall(frame(b"bye")), TOOLS)
    sock = sender(await rig.initiator("sv::tools", protocol="udp"))
    assert await exchange(sock, b"?") == b"bye"
    await eventually(lambda: rig.forwarder.closed)
    assert await exchange(sock, b"?") == b"bye"


async def test_a_refused_source_is_not_asked_about_for_each_datagram(rig, sender, monkeypatch):
    monkeypatch.setattr(datagrams, "_PAUSE_SECONDS", 600)
    port = await rig.initiator("sv::tools", protocol="udp")
    refused = sender(port)
    for _ in range(10):
        refused.send(b"?")
        await eventually(rig.asked)
    await rig.upstream(echo, TOOLS)
    assert await exchange(sender(port), b"later") == b"later"
    assert len(rig.asked()) == 2


@linux_only
@as_root
@pytest.mark.parametrize("allowed", [False, True])
async def test_another_users_datagrams_are_dropped_unless_allowed(rig, sender, allowed):
    await rig.upstream(echo, TOOLS)
    port = await rig.initiator("sv::tools", protocol="udp", allowOtherUsers=allowed)
    theirs = sender(port)
    os.fchown(theirs.fileno(), NOBODY, -1)
    theirs.send(b"theirs")
    assert await exchange(sender(port), b"ours") == b"ours"
    assert len(rig.asked()) == 1 + allowed


@linux_only
@pytest.mark.parametrize("is_connected", [True, False])
def test_a_udp_socket_has_an_owner_only_while_it_is_open(is_connected):
    with socket.socket(type=socket.SOCK_DGRAM) as ours, socket.socket(type=ours.type) as theirs:
        ours.bind((LOOPBACK, 0))
        if is_connected:
            theirs.connect(ours.getsockname())
        theirs.sendto(b"?", ours.getsockname())
        peer, local = map(owners.endpoint, (ours.recvfrom(1)[1], ours.getsockname()))
        assert owners.sender_of(peer, local) == owners.sender_by_proc(peer) == os.geteuid()
        theirs.close()
        assert owners.sender_of(peer, local) is None
