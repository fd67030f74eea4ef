"""What a session does with frames that are odd, wrong or far too many."""

import random

import hpack
import pytest
from h2.errors import ErrorCodes as Code
from h2.settings import SettingCodes as Setting

from gatepass.errors import InvalidValueError
from gatepass.tunnel import frames
from gatepass.tunnel.errors import MalformedError
from gatepass.tunnel.frames import END_HEADERS, END_STREAM, MAX_31_BITS, PADDED, frame
from gatepass.tunnel.headers import read_request, sendable
from gatepass.tunnel.session import MAX_STREAMS, MAX_WASTE
from tests.tunnel.harness import CONNECT, GREETING, Endpoint, data, headers, serving

BLOCK = hpack.Encoder().encode(CONNECT)
PING = frame(frames.PING, 0, 0, b"12345678")
OK = [(":status", "200")]

CONNECTION_ERRORS = {
    "data on stream 0": (data(0, b"x"), Code.PROTOCOL_ERROR),
    "data on an idle stream": (data(9, b"x"), Code.PROTOCOL_ERROR),
    "reset of an idle stream": (frames.reset(9, 0), Code.PROTOCOL_ERROR),
    "credit for an idle stream": (frames.window_update(9, 1), Code.PROTOCOL_ERROR),
    "even stream": (headers(6), Code.PROTOCOL_ERROR),
    "stream going backwards": (headers(1), Code.PROTOCOL_ERROR),
    "too much padding": (data(3, b"\x02x", PADDED), Code.PROTOCOL_ERROR),
    "oversized frame": (data(3, bytes(frames.ACCEPTED_FRAME_SIZE + 1)), Code.FRAME_SIZE_ERROR),
    "short ping": (frame(frames.PING, 0, 0, b"x"), Code.FRAME_SIZE_ERROR),
    "ping on a stream": (frame(frames.PING, 0, 3, bytes(8)), Code.PROTOCOL_ERROR),
    "ragged settings": (frame(frames.SETTINGS, 0, 0, bytes(7)), Code.FRAME_SIZE_ERROR),
    "ack with settings": (frame(frames.SETTINGS, 1, 0, bytes(6)), Code.FRAME_SIZE_ERROR),
    "short goaway": (frame(frames.GOAWAY, 0, 0, bytes(4)), Code.FRAME_SIZE_ERROR),
    "tiny frame size": (frames.settings({Setting.MAX_FRAME_SIZE: 1}), Code.PROTOCOL_ERROR),
    "push setting": (frames.settings({Setting.ENABLE_PUSH: 2}), Code.PROTOCOL_ERROR),
    "push": (frame(frames.PUSH_PROMISE, END_HEADERS, 3, bytes(4)), Code.PROTOCOL_ERROR),
    "huge initial window": (
        frames.settings({Setting.INITIAL_WINDOW_SIZE: 2**31}),
        Code.FLOW_CONTROL_ERROR,
    ),
    "overflow by settings": (
        frames.window_update(3, 1) + frames.settings({Setting.INITIAL_WINDOW_SIZE: MAX_31_BITS}),
        Code.FLOW_CONTROL_ERROR,
    ),
    "connection overflow": (frames.window_update(0, MAX_31_BITS), Code.FLOW_CONTROL_ERROR),
    "zero credit": (frames.window_update(0, 0), Code.PROTOCOL_ERROR),
    "lone continuation": (frame(frames.CONTINUATION, END_HEADERS, 3), Code.PROTOCOL_ERROR),
    "data inside a block": (headers(5, flags=0) + data(3, b"x"), Code.PROTOCOL_ERROR),
    "block across streams": (
        headers(5, flags=0) + frame(frames.CONTINUATION, END_HEADERS, 7),
        Code.PROTOCOL_ERROR,
    ),
    "endless block": (
        headers(5, flags=0) + frame(frames.CONTINUATION, 0, 5) * 20,
        Code.ENHANCE_YOUR_CALM,
    ),
    "large block": (frame(frames.HEADERS, 0, 5, bytes(40_000)), Code.ENHANCE_YOUR_CALM),
    "compression bomb": (headers(5, [("x", "y" * 3000)] * 100), Code.ENHANCE_YOUR_CALM),
    "endless integer": (
        frame(frames.HEADERS, END_HEADERS, 5, b"\xff" * 3000 + b"\x01"),
        Code.COMPRESSION_ERROR,
    ),
    "bad compression": (frame(frames.HEADERS, END_HEADERS, 5, b"\xff"), Code.COMPRESSION_ERROR),
}

STREAM_ERRORS = {
    "window overrun": (data(1, bytes(65_536)), Code.FLOW_CONTROL_ERROR),
    "window overflow": (frames.window_update(1, MAX_31_BITS), Code.FLOW_CONTROL_ERROR),
    "zero credit": (frames.window_update(1, 0), Code.PROTOCOL_ERROR),
    "data after the end": (data(1, b"x", END_STREAM) + data(1, b"y"), Code.STREAM_CLOSED),
    "headers after the end": (data(1, b"", END_STREAM) + headers(1), Code.STREAM_CLOSED),
    "trailers in a tunnel": (
        headers(1, [("x", "y")], END_HEADERS | END_STREAM),
        Code.PROTOCOL_ERROR,
    ),
}

FLOODS = {
    "pings": lambda n: PING,
    "settings": lambda n: frames.settings({}),
    "empty data": lambda n: data(1, b""),
    "priorities": lambda n: frame(frames.PRIORITY, 0, 1, bytes(5)),
    "resets": lambda n: frame(1, END_HEADERS, n, b"\x82\x86\x84") + frames.reset(n, Code.CANCEL),
    "provoked resets": lambda n: (
        frame(1, END_HEADERS, n, b"\x82\x86\x84") + frames.window_update(n, 0)
    ),
}


@pytest.mark.parametrize(("wire", "code"), CONNECTION_ERRORS.values(), ids=CONNECTION_ERRORS)
def test_a_connection_error_sends_goaway_and_fails_every_stream(wire, code):
    server = serving(3)
    goaway = server.feed(wire)[-1]
    assert (goaway.type, goaway.error_code, server.ended) == (frames.GOAWAY, code, True)
    assert isinstance(server.collectors[3].error, ConnectionResetError)


@pytest.mark.parametrize(("wire", "code"), STREAM_ERRORS.values(), ids=STREAM_ERRORS)
def test_a_stream_error_spares_its_siblings(wire, code):
    server = serving(1, 3)
    (reset,) = server.feed(wire, data(3, b"fine"))
    assert (reset.type, reset.stream_id, reset.error_code) == (frames.RST_STREAM, 1, code)
    assert isinstance(server.collectors[1].error, ConnectionResetError)
    assert (server.collectors[3].data, server.ended) == (b"fine", False)


@pytest.mark.parametrize("start", [b"GET / HTTP/1.1\r\n", frames.PREFACE + PING])
def test_a_connection_starts_with_the_preface_and_settings(start):
    assert Endpoint().feed(start)[-1].error_code == Code.PROTOCOL_ERROR


def test_unusual_but_valid_frames_work_one_byte_at_a_time():
    first = b"\x03" + bytes(5) + BLOCK[:4] + bytes(3)
    wire = [
        GREETING,
        frame(frames.PRIORITY, 0, 7, bytes(5)),
        frame(0x42, 0xFF, 0, b"an extension"),
        frames.settings({0x99: 1, Setting.HEADER_TABLE_SIZE: 0}),
        frame(frames.HEADERS, PADDED | frames.HAS_PRIORITY, 1, first),
        frame(frames.CONTINUATION, END_HEADERS, 1, BLOCK[4:]),
        data(1 | 1 << 31, b"reserved "),
        data(1, b"\x02bit\0\0", PADDED | END_STREAM),
        PING,
    ]
    server = Endpoint()
    sent = [reply for byte in b"".join(wire) for reply in server.feed(bytes([byte]))]
    assert (server.collectors[1].data, server.collectors[1].ended) == (b"reserved bit", True)
    assert (sent[-1].opaque_data, set(sent[-1].flags)) == (b"12345678", {"ACK"})


def test_frames_that_crossed_our_reset_are_dropped():
    server = serving(1)
    server.collectors[1].transport.abort()
    server.advance(0)
    trailers = headers(1, [("x", "y")], END_HEADERS | END_STREAM)
    late = [data(1, b"late"), frames.window_update(1, 5), trailers, frames.reset(1, 8)]
    assert (server.feed(*late), server.ended, server.collectors[1].data) == ([], False, b"")


def test_a_fault_in_one_protocol_resets_only_its_stream():
    server = serving(1, 3)
    server.collectors[1].data_received = lambda _: 1 / 0
    (reset,) = server.feed(data(1, b"x"), data(3, b"y"))
    assert (reset.stream_id, reset.error_code) == (1, Code.INTERNAL_ERROR)
    assert server.collectors[3].data == b"y"


@pytest.mark.parametrize("make", FLOODS.values(), ids=FLOODS)
def test_a_flood_ends_the_connection(make):
    server = serving(1, accepts=False)
    server.session.receive(b"".join(make(3 + 2 * n) for n in range(MAX_WASTE + 1)))
    assert server.error.code == Code.ENHANCE_YOUR_CALM


def requests(count, fields):
    """Requests from one encoder, which sends only an index for what it has sent before."""
    encoder = hpack.Encoder()
    blocks = [encoder.encode(CONNECT + fields) for _ in range(2)]
    assert len(blocks[1]) < 20
    return [frames.header_frames(2 * n + 1, blocks[n > 0]) for n in range(count)]


def test_small_blocks_that_decode_to_large_ones_end_the_connection():
    server = serving()
    server.feed(*requests(100, [("x", "a" * 3900)] * 8))
    assert server.error.code == Code.ENHANCE_YOUR_CALM
    assert len(server.collectors) < 20


def test_a_client_may_repeat_a_header_that_fills_the_table_at_any_rate():
    server = serving()
    server.feed(*requests(MAX_WASTE + 1, [("authorization", "a" * 3900)]))
    assert (len(server.collectors), server.ended) == (MAX_WASTE + 1, False)


def test_a_client_may_cancel_all_its_requests_now_and_then():
    server = serving(accepts=False)
    for start in range(1, 6 * MAX_STREAMS, 2 * MAX_STREAMS):
        server.feed(*map(FLOODS["resets"], range(start, start + 2 * MAX_STREAMS, 2)))
        server.advance(10)
    assert (len(server.finished), server.ended) == (3 * MAX_STREAMS, False)


def test_answers_do_not_pile_up_for_a_peer_that_does_not_read():
    server = serving()
    server.session.outbox.paused = True
    for _ in range(20):
        server.session.receive(PING * 5000)
        server.now += 60
    assert "does not read" in str(server.error)


@pytest.mark.parametrize("answers_ping", [True, False])
def test_going_away_serves_requests_in_flight_and_ends_after_the_last(answers_ping):
    server = serving(1)
    server.session.go_away()
    warning, ping = server.advance(0)
    assert (warning.last_stream_id, warning.error_code) == (MAX_31_BITS, Code.NO_ERROR)
    assert [reply.type for reply in server.feed(headers(3))] == [frames.HEADERS]
    pong = frame(frames.PING, frames.ACK, 0, ping.opaque_data)
    (final,) = server.feed(pong) if answers_ping else server.advance(2)
    assert final.last_stream_id == 3
    assert server.feed(headers(5))[0].error_code == Code.REFUSED_STREAM
    server.feed(frames.reset(1, 8), data(3, b"still served"))
    assert (server.collectors[3].data, server.ended) == (b"still served", False)
    server.feed(frames.reset(3, 8))
    assert (server.ended, server.error) == (True, None)


def greeted_client():
    client = Endpoint(is_client=True)
    client.feed(frames.settings({Setting.MAX_CONCURRENT_STREAMS: 2}))
    return client


def test_a_client_learns_from_goaway_which_requests_were_not_processed():
    client = greeted_client()
    kept, dropped = client.request(), client.request()
    client.feed(frames.goaway(1, Code.NO_ERROR))
    assert (kept.lost, dropped.error.code) == (False, Code.REFUSED_STREAM)
    assert not client.session.can_request


@pytest.mark.parametrize(
    "wire", [data(1, b"x"), headers(1, [(":status", "2000")]), headers(1, CONNECT)]
)
def test_a_client_resets_a_stream_without_a_proper_response(wire):
    client = greeted_client()
    collector = client.request()
    client.feed(wire)
    assert collector.error.code == Code.PROTOCOL_ERROR


def test_mutated_traffic_is_served_or_refused_but_never_crashes():
    valid = GREETING + headers(1) + data(1, b"hello") + PING + headers(3)
    valid += frames.window_update(3, 9) + data(3, b"\x01x\0", PADDED)
    valid += frames.reset(1, 8) + frames.goaway(0, 0)
    outcomes = set()
    for seed in range(3000):
        rng, wire, server = random.Random(seed), bytearray(valid), Endpoint()
        for _ in range(rng.randint(1, 3)):
            wire[rng.randrange(len(GREETING), len(wire))] = rng.choice([0, 1, rng.randrange(256)])
        cut = rng.randrange(len(wire))
        server.feed(wire[:cut])
        server.feed(wire[cut:])
        outcomes.add(server.error and server.error.code)
    assert outcomes >= {None, Code.PROTOCOL_ERROR, Code.FRAME_SIZE_ERROR, Code.COMPRESSION_ERROR}


@pytest.mark.parametrize(
    "fields",
    [
        [(":authority", "a.test:443")],
        [*CONNECT, (":path", "/")],
        [*CONNECT, (":scheme", "https")],
        [*CONNECT, (":protocol", "websocket")],
        [*CONNECT, (":authority", "b.test:443")],
        [("x", "y"), *CONNECT],
        [(":method", "CONNECT"), (":authority", "a.test:443\n")],
        [(":method", "GET")],
        [*CONNECT, ("Upper", "y")],
        [*CONNECT, ("x", "y\r\nz: w")],
        [*CONNECT, ("x", " y")],
        [*CONNECT, ("connection", "close")],
        [*CONNECT, ("te", "gzip")],
    ],
)
def test_malformed_requests(fields):
    with pytest.raises(MalformedError):
        read_request(fields)


def test_repeated_headers_are_joined():
    assert read_request([*CONNECT, ("x", "1"), ("x", "2")]).headers == {"x": "1, 2"}


@pytest.mark.parametrize("header", [(":path", "/"), ("x", "y\n"), ("x", "y" * 20_000)])
def test_a_caller_cannot_send_a_header_that_would_end_the_connection(header):
    with pytest.raises(InvalidValueError):
        sendable([header])
