"""What only HTTP/2 can say, sent by h2 with its own checks turned off."""

import asyncio

import pytest
from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.errors import ErrorCodes

from gatepass_dataplane.http.http2 import MAX_STREAMS
from tests.support.tunnel import ok, read_until, write_until_blocked
from tests.support.waiting import DEADLINE, eventually

PSEUDO = {":method": "POST", ":scheme": "http", ":authority": "a", ":path": "/"}


class Peer(H2Connection):
    def __init__(self, reader, writer):
        unchecked = {"validate_outbound_headers": False, "normalize_outbound_headers": False}
        super().__init__(H2Configuration(**unchecked))
        self.reader, self.writer, self.events = reader, writer, []
        self.initiate_connection()

    def ask(self, *headers, is_whole=True):
        """A header whose name begins with a colon replaces the usual one."""
        pseudo = PSEUDO | {name: value for name, value in headers if name.startswith(":")}
        fields = [*pseudo.items(), *(each for each in headers if not each[0].startswith(":"))]
        stream = self.get_next_available_stream_id()
        fields = [(name, value.encode("latin-1")) for name, value in fields if value is not None]
        self.send_headers(stream, fields, end_stream=is_whole)
        return stream

    def flush(self):
        self.writer.write(self.data_to_send())

    async def next(self, kind):
        async with asyncio.timeout(DEADLINE):
            while not (found := [each for each in self.events if isinstance(each, kind)]):
                self.flush()
                data = await self.reader.read(1 << 16)
                assert data, "the connection ended"
                self.events += self.receive_data(data)
        self.events.remove(found[0])
        return found[0]

    async def head(self):
        return dict((await self.next(events.ResponseReceived)).headers)


@pytest.fixture
async def peer(engine):
    peer = Peer(*await asyncio.open_connection(*engine.address))
    yield peer
    peer.writer.close()


@pytest.mark.parametrize(
    "header",
    [
        (":method", "GET /x HTTP/1.1\r\nx:"),
        (":method", "get"),
        (":method", "CONNECT"),
        (":path", "/ HTTP/1.1"),
        (":path", "/\r\nx: y"),
        (":path", "http://b/"),
        (":path", None),
        (":scheme", "http://b/?"),
        (":authority", "a b"),
        (":authority", "u@a"),
        (":authority", None),
        (":protocol", "websocket"),
        ("host", "b"),
        ("x", "a\r\ny: b"),
        ("x", "a\x0bb"),
        ("x: y", "a"),
        ("X", "a"),
        ("transfer-encoding", "chunked"),
        ("connection", "x"),
        ("content-length", "1"),
        ("content-length", "-0"),
    ],
)
async def test_a_request_that_could_be_misread_costs_only_its_stream(engine, peer, header):
    peer.ask(header)
    assert (await peer.head())[b"gatepass-reason"] == b"malformed_request"
    assert (engine.malformed, engine.exchanges) == (["malformed_request"], [])
    peer.ask(("host", "A:80"))
    assert (await peer.head())[b":status"] == b"200"


async def test_fields_are_translated(engine, peer):
    await engine.replies(
        b"HTTP/1.1 103 OK\r\nLink: </a>\r\n\r\n"
        b"HTTP/1.1 204 OK\r\nSet-Cookie: a=\xe9\r\nSet-Cookie: b=2\r\nConnection: close\r\n\r\n"
    )
    stream = peer.ask(("cookie", "a=1"), ("x", "\xe9"), ("cookie", "b=2"), is_whole=False)
    peer.send_data(stream, b"hi")
    peer.send_headers(stream, [("x-trailer", "late")], end_stream=True)
    assert (b"link", b"</a>") in (await peer.next(events.InformationalResponseReceived)).headers
    response = await peer.next(events.ResponseReceived)
    assert response.stream_ended
    assert response.headers[1:] == [(b"set-cookie", b"a=\xe9"), (b"set-cookie", b"b=2")]
    ((head, body),) = engine.heard
    assert (list(head.headers)[1:-1], body) == ([(b"x", b"\xe9"), (b"cookie", b"a=1; b=2")], b"hi")


@pytest.mark.parametrize(("length", "first"), [(0, b""), (2, b"ab"), (9, b"ab")])
async def test_a_false_length_never_gives_the_upstream_a_whole_request(engine, peer, length, first):
    await engine.replies(ok(b""))
    stream = peer.ask(("content-length", str(length)), is_whole=False)
    peer.send_data(stream, first)
    peer.ask((":path", "/honest"))
    assert (await peer.head())[b":status"] == b"200"
    peer.send_data(stream, b"c", end_stream=True)
    assert (await peer.head())[b"gatepass-reason"] == b"malformed_request"
    assert [head.target for head, _ in engine.heard] == [b"/honest"]


async def test_a_closed_window_holds_the_upstream_back(engine, peer):
    def serve(sock):
        sock.sendall(read_until(sock, b"\r\n\r\n") and b"HTTP/1.1 200 OK\r\n\r\n")
        engine.heard.append(write_until_blocked(sock))

    await engine.script(serve)
    peer.ask()
    await peer.head()
    assert await eventually(lambda: engine.heard) == [True]


async def test_streams_are_limited(engine, peer):
    engine.decide = lambda exchange: None
    streams = [peer.ask() for _ in range(MAX_STREAMS + 1)]
    refusal = await peer.next(events.StreamReset)
    assert (refusal.stream_id, refusal.error_code) == (streams[-1], ErrorCodes.REFUSED_STREAM)
    assert len(engine.exchanges) == MAX_STREAMS


async def test_a_client_that_only_cancels_is_dropped(engine, peer):
    engine.decide = lambda exchange: None
    for batch in range(1, 40):
        for _ in range(100):
            peer.reset_stream(peer.ask())
        peer.flush()
        await eventually(lambda n=batch * 100: len(engine.exchanges) == n or engine.malformed)
        if engine.malformed:
            break
    ending = await peer.next(events.ConnectionTerminated)
    assert ending.error_code == ErrorCodes.ENHANCE_YOUR_CALM


async def test_a_reset_cancels_one_exchange(engine, peer):
    stream = peer.ask((":path", "/events"))
    await peer.head()
    peer.reset_stream(stream)
    peer.ask()
    assert (await peer.head())[b":status"] == b"200"
    assert set(await engine.outcomes(2)) == {"caller_cancelled", None}


async def test_draining_finishes_the_streams_in_flight(either):
    async with either.http("2") as client, client.stream("GET", "/events") as response:
        either.connections[0].drain()
        for event in (b"last", b""):
            either.site.events.put_nowait(event)
        assert await response.aread() == b"last"
        await eventually(lambda: not either.connections[0].is_busy)
    assert await either.close_reason() == "completed"


@pytest.mark.parametrize("asks_again", [False, True])
async def test_a_draining_connection_says_goaway(engine, peer, asks_again):
    peer.ask((":path", "/events"))
    await peer.head()
    engine.connections[0].drain()
    if asks_again:
        peer.ask((":path", "/events"))
        peer.flush()
    else:
        engine.site.events.put_nowait(b"")
    # h2 cannot read past a GOAWAY, so this looks for the frame itself.
    goaway = b"\0\0\x08\x07\0\0\0\0\0"
    await asyncio.wait_for(peer.reader.readuntil(goaway), DEADLINE)
    assert engine.connections[0].is_busy == asks_again
