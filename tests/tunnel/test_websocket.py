"""What the gateway's listener does for a client that has shown no certificate."""

import asyncio
import ssl

import pytest
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.frames import Frame, Opcode

from gatepass.tunnel import frames
from gatepass.tunnel.tls import outer_context
from gatepass.tunnel.websocket import MAX_MESSAGE_BYTES, PATH, SUBPROTOCOL, AcceptedWebSocket
from tests.support.tunnel import LOOPBACK, Collector, curl, talk
from tests.support.waiting import DEADLINE
from tests.tunnel.harness import GREETING, headers

UPGRADE = (
    f"GET {PATH} HTTP/1.1\r\nHost: a\r\nUpgrade: websocket\r\nConnection: upgrade\r\n"
    f"Sec-WebSocket-Key: {'A' * 22}==\r\nSec-WebSocket-Version: 13\r\n"
    f"Sec-WebSocket-Protocol: {SUBPROTOCOL}\r\n\r\n"
).encode()


@pytest.fixture(autouse=True)
async def no_callback_fails():
    failures = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: failures.append(context))
    yield
    assert failures == []


def dial(address, path=PATH, **options):
    options = {"subprotocols": [SUBPROTOCOL], "ssl": outer_context(None), "proxy": None} | options
    return connect(f"wss://{address}{path}", **options)


async def is_closed(websocket):
    async with asyncio.timeout(DEADLINE):
        await websocket.wait_closed()
    return websocket.close_code


async def test_any_websocket_client_can_carry_the_tls_in_fragments_and_between_pings(rig):
    _, address = await rig.gateway()
    incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
    tls = rig.pki.client_context().wrap_bio(incoming, outgoing, server_hostname=LOOPBACK)
    async with asyncio.timeout(DEADLINE), dial(address) as websocket:
        while True:
            try:
                assert tls.read(9)[3] == frames.SETTINGS
                break
            except ssl.SSLWantReadError:
                if records := outgoing.read():
                    await websocket.send([records[:3], b"", records[3:]])
                await (await websocket.ping())
                incoming.write(await websocket.recv())
    assert websocket.close_code == 1000


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"path": "/"}, 404),
        ({"subprotocols": None}, 400),
        ({"subprotocols": ["chat"]}, 400),
        ({"origin": "https://site.test"}, 403),
    ],
    ids=["path", "no subprotocol", "other subprotocol", "browser"],
)
async def test_no_other_websocket_is_served(rig, options, status):
    _, address = await rig.gateway()
    with pytest.raises(InvalidStatus) as refused:
        await dial(address, **options)
    assert refused.value.response.status_code == status


@pytest.mark.parametrize(("path", "status"), [("/metrics", b"404"), (PATH, b"426")])
async def test_a_plain_request_is_answered_and_reaches_no_handler(rig, path, status):
    _, address = await rig.gateway()
    done = await curl("-k", "--http1.1", "-w", "%{http_code}", f"https://{address}{path}")
    assert (done.returncode, done.stdout[-3:], rig.forwarder.requests) == (0, status, [])


@pytest.mark.parametrize(
    "message",
    [GREETING + headers(1), "text", bytes(MAX_MESSAGE_BYTES + 1)],
    ids=["http2 without tls", "text", "too large"],
)
async def test_a_websocket_carries_nothing_but_tls(rig, message):
    server, address = await rig.gateway(handshake_timeout=3600)
    async with dial(address) as websocket:
        try:
            await websocket.send(message)
        except ConnectionClosed:
            assert len(message) > MAX_MESSAGE_BYTES
        assert await is_closed(websocket)
    assert (rig.forwarder.requests, rig.links, server.connection_count) == ([], [], 0)


async def test_a_websocket_counts_as_a_handshake_until_its_tunnel_is_up(rig):
    _, hasty = await rig.gateway(handshake_timeout=1)
    _, small = await rig.gateway(handshake_timeout=3600, max_handshakes=1)
    async with dial(hasty) as late, dial(small) as oldest, dial(small) as newest:
        assert await is_closed(late) == await is_closed(oldest) == 1006
        await (await newest.ping())


@pytest.mark.parametrize(
    "request_bytes",
    [
        GREETING + headers(1),
        b"\0\r\n\r\n",
        b"GET / HTTP/1.1\r\n" + b"X: %s\r\n" % (b"y" * 4000) * 5,
        b"POST / HTTP/1.1\r\nContent-Length: 5\r\n\r\nhello",
        UPGRADE + b"\xff" * 20,
        UPGRADE + Frame(Opcode.CLOSE, b"").serialize(mask=True),
        UPGRADE.replace(b"13", b"12") + Frame(Opcode.BINARY, b"early").serialize(mask=True),
    ],
    ids=["http2", "junk", "endless", "body", "bad frame", "early close", "early data"],
)
async def test_a_bad_handshake_is_hung_up_on(rig, request_bytes):
    _, address = await rig.gateway(handshake_timeout=3600)

    def script(sock):
        answer = b""
        with outer_context(None).wrap_socket(sock) as secure:
            secure.sendall(request_bytes)
            try:
                while data := secure.recv(1 << 16):
                    answer += data
            except (ssl.SSLError, ConnectionError):
                pass
        return answer

    assert not (await talk(address, script)).startswith(b"HTTP/1.1 101")
    assert rig.forwarder.requests == []


def test_pongs_do_not_pile_up_for_a_peer_that_does_not_read():
    class Socket(list):
        write = list.append

    sent, carried = Socket(), Collector()
    websocket = AcceptedWebSocket(carried)
    websocket.connection_made(sent)
    websocket.data_received(UPGRADE)
    ping = Frame(Opcode.PING, b"?").serialize(mask=True)
    websocket.pause_writing()
    websocket.data_received(ping * 100)
    assert (sent[1:], carried.congested) == ([], True)
    websocket.resume_writing()
    websocket.data_received(ping)
    assert (sent[1:], carried.congested) == ([b"\x8a\x01?"], False)
