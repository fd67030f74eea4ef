"""Raw bytes: what is refused, what is stripped, and that it does not matter how they are cut."""

import asyncio
import json
from itertools import pairwise

import httptools
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from gatepass_dataplane.http import heads
from gatepass_dataplane.http.framing import Chunked, Counted, HeadReader
from tests.http.harness import GET, LAST_GET, responses_in, sha256, verdict
from tests.support.tunnel import ok, read_to_end, talk

POST = b"POST / HTTP/1.1\r\nHost: a\r\n"
CHUNKED = b"Transfer-Encoding: chunked\r\n"
AMBIGUOUS = {
    "length and coding": b"Content-Length: 5\r\n" + CHUNKED + b"\r\n0\r\n\r\n",
    "coding and length": CHUNKED + b"Content-Length: 5\r\n\r\n0\r\n\r\n",
    "empty coding and length": b"Transfer-Encoding:\r\nContent-Length: 1\r\n\r\nx",
    "same length twice": b"Content-Length: 1\r\nContent-Length: 1\r\n\r\nx",
    "list of lengths": b"Content-Length: 1, 1\r\n\r\nx",
    "signed length": b"Content-Length: +1\r\n\r\nx",
    "hexadecimal length": b"Content-Length: 0x1\r\n\r\nx",
    "empty length": b"Content-Length:\r\n\r\n",
    "huge length": b"Content-Length: 9999999999999999999\r\n\r\n",
    "two codings": b"Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
    "identity": b"Transfer-Encoding: identity\r\n\r\n",
    "chunked twice": CHUNKED * 2 + b"\r\n0\r\n\r\n",
    "folded": b"X: a\r\n b\r\nContent-Length: 0\r\n\r\n",
    "folded after nothing": b"Transfer-Encoding:\r\n chunked\r\n\r\n0\r\n\r\n",
    "bare LF": b"X: a\nContent-Length: 0\r\n\r\n",
    "bare LF at the end": b"Content-Length: 0\r\n\n",
    "bare CR": b"X: a\rContent-Length: 0\r\n\r\n",
    "space before colon": b"Content-Length : 0\r\n\r\n",
    "NUL": b"X: a\0b\r\nContent-Length: 0\r\n\r\n",
    "chunk too long": CHUNKED + b"\r\n1\r\nxx\r\n0\r\n\r\n",
    "chunk size with bare LF": CHUNKED + b"\r\n1\nx\r\n0\r\n\r\n",
    "chunk extension with LF": CHUNKED + b"\r\n1;a\nb\r\nx\r\n0\r\n\r\n",
    "chunk size with prefix": CHUNKED + b"\r\n0x1\r\nx\r\n0\r\n\r\n",
    "chunk size overflows": CHUNKED + b"\r\n10000000000000001\r\nx\r\n0\r\n\r\n",
    "trailers end in bare LF": CHUNKED + b"\r\n0\r\n\n",
}
BAD_REQUESTS = {
    **{name: POST + rest for name, rest in AMBIGUOUS.items()},
    "chunked in 1.0": b"POST / HTTP/1.0\r\nHost: a\r\n" + CHUNKED + b"\r\n0\r\n\r\n",
    "no host": b"GET / HTTP/1.1\r\n\r\n",
    "no host in 1.0": b"GET / HTTP/1.0\r\n\r\n",
    "no host beside a URL": b"GET http://a/ HTTP/1.1\r\n\r\n",
    "two hosts": POST + b"Host: a\r\n\r\n",
    "host with a path": b"GET / HTTP/1.1\r\nHost: a/b\r\n\r\n",
    "another host": b"GET http://b/ HTTP/1.1\r\nHost: a\r\n\r\n",
    "another port": b"GET http://a:81/ HTTP/1.1\r\nHost: a\r\n\r\n",
    "user in the URL": b"GET http://a@b/ HTTP/1.0\r\n\r\n",
    "another scheme": b"GET ftp://a/ HTTP/1.1\r\nHost: a\r\n\r\n",
    "CONNECT": b"CONNECT a:80 HTTP/1.1\r\nHost: a:80\r\n\r\n",
    "star": b"GET * HTTP/1.1\r\nHost: a\r\n\r\n",
    "fragment": b"GET /a#b HTTP/1.1\r\nHost: a\r\n\r\n",
    "not ASCII": b"GET /\xa0 HTTP/1.1\r\nHost: a\r\n\r\n",
    "two spaces": b"GET  / HTTP/1.1\r\nHost: a\r\n\r\n",
    "0.9": b"GET /\r\n\r\n",
    "2.0": b"GET / HTTP/2.0\r\nHost: a\r\n\r\n",
    "another protocol": b"SSH-2.0-OpenSSH\r\n",
}
BAD_RESPONSES = {
    **{name: b"HTTP/1.1 200 OK\r\n" + rest for name, rest in AMBIGUOUS.items()},
    "chunked in 1.0": b"HTTP/1.0 200 OK\r\n" + CHUNKED + b"\r\n0\r\n\r\n",
    "unasked 101": b"HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n",
    "endless 1xx": b"HTTP/1.1 100 Continue\r\n\r\n" * 17 + ok(b""),
    "1xx with a body": b"HTTP/1.1 103 OK\r\nContent-Length: 38\r\n\r\n" + ok(b""),
    "huge head": b"HTTP/1.1 200 OK\r\nX: " + b"x" * 70_000 + b"\r\n\r\n",
    "another protocol": b"RTSP/1.0 200 OK\r\n\r\n",
}


@pytest.mark.parametrize("name", BAD_REQUESTS)
async def test_an_ambiguous_request_is_refused_with_all_that_follows(engine, name):
    data, end = await engine.raw(BAD_REQUESTS[name] + GET)
    assert (verdict(data), end) == ((400, "malformed_request"), "eof")
    assert json.loads(responses_in(data)[0][2])["audit_id"] == "audit-1"
    assert (engine.malformed, engine.exchanges, engine.dials) == (["malformed_request"], [], 0)


@pytest.mark.parametrize("name", BAD_RESPONSES)
async def test_an_ambiguous_response_is_refused(engine, name):
    await engine.replies(BAD_RESPONSES[name], ok(b"fine"))
    refused, served = responses_in((await engine.raw(GET + LAST_GET))[0])
    assert (refused[0], refused[1][b"gatepass-reason"]) == (502, b"malformed_response")
    assert (served[2], engine.dials) == (b"fine", 2)


async def test_a_head_has_a_cap(engine):
    await engine.replies(ok(b""))
    head = LAST_GET[:-2] + b"X: %b\r\n\r\n"
    assert verdict((await engine.raw(head % (b"x" * 65_000)))[0]) == (200, "")
    assert verdict((await engine.raw(head % (b"x" * 66_000)))[0]) == (431, "head_too_large")


async def test_trailers_have_a_cap(engine):
    await engine.replies(ok(b""))
    data, _ = await engine.raw(POST + CHUNKED + b"\r\n0\r\nX: " + b"x" * 500_000 + b"\r\n\r\n")
    assert (verdict(data), engine.heard) == ((400, "malformed_request"), [])


@pytest.mark.parametrize(
    ("head", "authority", "target"),
    [
        (b"GET http://a.test/b?c HTTP/1.1\r\nHost: A.test:80", b"a.test", b"/b?c"),
        (b"GET HTTPS://[::1]:8?c HTTP/1.0", b"[::1]:8", b"/?c"),
        (b"\r\nGET //a/../b HTTP/1.1\r\nhOsT:  a:1\t", b"a:1", b"//a/../b"),
        (b"OPTIONS * HTTP/1.1\r\nHost: a", b"a", b"*"),
    ],
)
async def test_each_form_of_target_is_read(engine, head, authority, target):
    await engine.replies(ok(b""))
    await engine.raw(head + b"\r\nConnection: close\r\n\r\n")
    assert engine.exchanges[0].request.authority == authority
    assert engine.heard[0][0].target == target


async def test_what_belongs_to_one_hop_is_stripped_both_ways(engine):
    await engine.replies(
        b"HTTP/1.1 200 OK\r\nConnection: X-Private\r\nX-Private: 1\r\nKeep-Alive: max=9\r\n"
        b'Alt-Svc: h3=":443"\r\nGatepass-Reason: forged\r\nSet-Cookie: a=1\r\nSet-Cookie: b=2\r\n'
        + CHUNKED
        + b"\r\n1\r\nx\r\n0\r\nGatepass-Audit-Id: forged\r\n\r\n"
    )
    engine.decide = lambda exchange: engine.forward(exchange, more=[(b"x-minted", b"ours")])
    data, _ = await engine.raw(
        POST + b"Connection: close, X-Minted, Upgrade, Host\r\nX-Minted: theirs\r\nX-Kept: \xe9\r\n"
        b"Upgrade: h2c\r\nTE: trailers\r\nProxy-Authorization: x\r\nContent_Length: 9\r\n"
        + CHUNKED
        + b"\r\n2;a=b\r\nhi\r\n0\r\nX-Minted: late\r\n\r\n"
    )
    assert engine.exchanges[0].request.headers == [(b"x-kept", b"\xe9")]
    ((head, body),) = engine.heard
    assert list(head.headers) == [
        (b"host", b"upstream.test"),
        (b"x-kept", b"\xe9"),
        (b"x-minted", b"ours"),
        (b"content-length", b"2"),
    ]
    assert body == b"hi"
    assert data == (
        b"HTTP/1.1 200 OK\r\nset-cookie: a=1\r\nset-cookie: b=2\r\ntransfer-encoding: chunked\r\n"
        b"connection: close\r\n\r\n1\r\nx\r\n0\r\n\r\n"
    )


@pytest.mark.parametrize(
    ("target", "header"),
    [
        (b"/", (b"x", b"a\r\ny: b")),
        (b"/", (b"x", b"a\nb")),
        (b"/", (b"x", b"a\0")),
        (b"/", (b"x: y", b"a")),
        (b"/", (b"content-length", b"5")),
        (b"/", (b"Host", b"b")),
        (b"/ HTTP/1.1\r\nx:", (b"x", b"a")),
    ],
)
async def test_a_handler_cannot_split_a_message(engine, target, header):
    engine.decide = lambda exchange: engine.forward(exchange, target, [header])
    assert verdict((await engine.raw(LAST_GET))[0]) == (500, "internal_error")
    assert engine.dials == 0
    if target == b"/":
        engine.decide = lambda exchange: exchange.answer(200, [header], b"")
        assert verdict((await engine.raw(LAST_GET))[0]) == (500, "internal_error")


async def test_a_pipeline_is_answered_in_order_after_a_half_close(either):
    def decide(exchange):
        if exchange.request.target.endswith(b"0"):
            return either.forward(exchange)
        return exchange.answer(200, [], b'{"target": "%b"}' % exchange.request.target)

    def script(sock):
        sock.sendall(b"".join(b"GET /%d HTTP/1.1\r\nHost: a\r\n\r\n" % n for n in range(3000)))
        sock.shutdown(1)
        return read_to_end(sock)

    either.decide = decide
    data, end = await talk(either.address, script)
    targets = [json.loads(body)["target"] for _, _, body in responses_in(data)]
    assert (targets, end) == ([f"/{n}" for n in range(3000)], "eof")
    assert await either.close_reason() == "completed"


async def test_requests_sent_a_byte_at_a_time_are_read_alike(engine):
    requests = POST + CHUNKED + b"\r\n2\r\nhi\r\n0\r\n\r\n" + POST + b"Content-Length: 1\r\n\r\nx"
    reader, writer = await asyncio.open_connection(*engine.address)
    for count, byte in enumerate(requests + LAST_GET, 1):
        writer.write(bytes([byte]))
        while sum(each.bytes_up for each in engine.connections) < count:  # noqa: ASYNC110
            await asyncio.sleep(0)
    found = responses_in(await reader.read())
    writer.close()
    digests = [json.loads(body)["digest"] for _, _, body in found]
    assert digests == [sha256(b"hi"), sha256(b"x"), sha256(b"")]


_PIECES = st.lists(
    st.lists(st.sampled_from([b"\r\n", b"\r", b"\n", b"0", b"x", GET]), min_size=1).map(b"".join),
    max_size=3,
)
_TRAILERS = st.sampled_from([None, b"", b"X: y\r\n", b"X:\r\n"])


@given(st.lists(st.tuples(_PIECES, _TRAILERS), min_size=1, max_size=3), st.sets(st.integers(1, 99)))
@example([([], b""), ([], None)], set())
def test_where_a_stream_is_cut_changes_nothing(messages, sizes):
    stream = b""
    for pieces, trailers in messages:
        if trailers is None:
            stream += POST + b"Content-Length: %d\r\n\r\n" % sum(map(len, pieces))
            stream += b"".join(pieces)
        else:
            chunks = b"".join(b"%x;a\r\n%b\r\n" % (len(piece), piece) for piece in pieces)
            stream += POST + CHUNKED + b"\r\n" + chunks + b"0\r\n" + trailers + b"\r\n"
    bodies = [b"".join(pieces) for pieces, _ in messages]
    several = sorted(len(stream) * size // 100 for size in sizes)
    for cuts in (several, range(len(stream)), *([at] for at in range(min(len(stream), 300)))):
        assert _bodies_in([stream[a:b] for a, b in pairwise([0, *cuts, len(stream)])]) == bodies


def _bodies_in(reads):
    head, body, content, found = HeadReader(httptools.HttpRequestParser), None, b"", []
    for data in reads:
        while data:
            if body is None:
                if (data := head.read(data)) is None:
                    break
                length = heads.read_request(head)[0].length
                body = Chunked() if length is None else Counted(length)
            more, data = body.read(data)
            content += more
            if data is not None:
                found.append(content)
                head, body, content = HeadReader(httptools.HttpRequestParser), None, b""
    return found
