"""Datagrams keep their edges on a stream, and their limit."""

import asyncio
import itertools
import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gatepass.destinations import Destination
from gatepass.errors import InvalidValueError
from gatepass.tunnel.datagrams import Deframer, SizeCheck, dial_datagrams, frame
from gatepass.tunnel.relay import Relay
from tests.support.tunnel import LOOPBACK, Collector, echo
from tests.support.waiting import DEADLINE, eventually

LIMIT = 300
ANY = Destination("udp.test", 53)


def in_pieces(data, cuts):
    edges = [0, *sorted(cut % (len(data) + 1) for cut in cuts), len(data)]
    return [data[start:end] for start, end in itertools.pairwise(edges)]


@given(st.lists(st.integers(0, 400)), st.lists(st.integers(0, 5000), max_size=40))
def test_framing_and_its_check_do_not_depend_on_where_the_stream_is_cut(sizes, cuts):
    datagrams = [bytes([size % 256]) * size for size in sizes]
    pieces = in_pieces(b"".join(map(frame, datagrams)), cuts)
    deframer, check = Deframer(), SizeCheck(LIMIT)
    assert [each for piece in pieces for each in deframer.feed(piece)] == datagrams
    assert not deframer.is_midway
    assert all(map(check.admits, pieces)) == all(size <= LIMIT for size in sizes)


def test_the_check_objects_at_the_length_however_it_arrives():
    wire = frame(b"\xff" * LIMIT) + frame(bytes(LIMIT + 1))[:2]
    check = SizeCheck(LIMIT)
    assert [check.admits(bytes([byte])) for byte in wire] == [True] * (len(wire) - 1) + [False]


def test_a_frame_is_a_length_and_its_bytes():
    assert frame(b"abc") == b"\0\3abc"
    assert frame(bytes(65_535))[:2] == b"\xff\xff"
    with pytest.raises(InvalidValueError, match="65,535"):
        frame(bytes(65_536))


class Service:
    def __init__(self, rig):
        self.socket = rig.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self.socket.bind((LOOPBACK, 0))
        self.socket.settimeout(DEADLINE)
        self.address = self.socket.getsockname()

    async def hear(self):
        data, self.caller = await asyncio.to_thread(self.socket.recvfrom, 1 << 16)
        return data

    def say(self, *datagrams):
        for datagram in datagrams:
            self.socket.sendto(datagram, self.caller)

    def heard_nothing(self):
        self.socket.sendto(b"nothing", self.address)
        return self.socket.recv(1 << 16) == b"nothing"


async def tunnel_to(rig, service):
    """A caller's end of a tunnel to `service`, and the list in which its relay ends up."""
    closed = []

    async def handler(request):
        relay = Relay(request.stream, on_closed=closed.append)
        await dial_datagrams(relay.far_protocol, *service.address, max_datagram=LIMIT)
        request.accept()
        relay.start()

    _, address = await rig.server(handler)
    return Collector(await rig.client(address).open(ANY)), closed


async def test_datagrams_cross_whole_and_an_end_closes_the_tunnel(rig):
    service, stranger = Service(rig), Service(rig)
    caller, closed = await tunnel_to(rig, service)
    caller.transport.write(frame(b"one") + frame(b"") + frame(bytes(LIMIT))[:50])
    assert await service.hear() == b"one"
    caller.transport.write(bytes(LIMIT - 48))
    assert await service.hear() == bytes(LIMIT)
    stranger.socket.sendto(b"forged", service.caller)
    service.say(b"", bytes(60_000), b"last")
    await eventually(lambda: caller.data.endswith(b"last"))
    assert Deframer().feed(caller.data) == [bytes(60_000), b"last"]
    caller.transport.write(frame(b"bye"))
    caller.transport.write_eof()
    assert await service.hear() == b"bye"
    await eventually(lambda: caller.lost and closed)
    assert (caller.ended, caller.error, closed[0].reason) == (True, None, "completed")
    stranger.socket = rig.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    stranger.socket.bind(service.caller)  # The tunnel's socket is closed, or this would fail.


@pytest.mark.parametrize(
    ("wire", "reason"),
    [(frame(bytes(LIMIT + 1)), "datagram_too_large"), (frame(b"whole")[:-1], "upstream_reset")],
    ids=["too large", "unfinished"],
)
async def test_a_bad_datagram_is_not_sent_and_cuts_the_tunnel(rig, wire, reason):
    service = Service(rig)
    caller, closed = await tunnel_to(rig, service)
    caller.transport.write(wire)
    caller.transport.write_eof()
    await eventually(lambda: caller.lost and closed)
    assert (caller.ended, closed[0].reason, service.heard_nothing()) == (False, reason, True)


async def test_a_callers_reset_closes_the_socket(rig):
    caller, closed = await tunnel_to(rig, Service(rig))
    caller.transport.abort()
    assert (await eventually(lambda: closed))[0].reason == "client_reset"


async def test_a_service_that_was_down_is_reached_once_it_is_back(rig):
    service, near = Service(rig), Collector()
    service.socket.close()
    await dial_datagrams(lambda: near, *service.address, max_datagram=0)
    rig.callback(near.transport.abort)
    near.transport.write(frame(b"lost") * 3)
    service.socket = rig.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    service.socket.bind(service.address)
    service.socket.settimeout(DEADLINE)
    near.transport.write(frame(b"found") * 2)  # One may be spent on reporting the earlier loss.
    while (heard := await service.hear()) == b"lost":
        pass
    assert (heard, near.lost) == (b"found", False)


async def test_replies_that_a_caller_does_not_take_are_dropped_whole(rig):
    service = Service(rig)
    caller, closed = await tunnel_to(rig, service)
    caller.transport.pause_reading()
    for _ in range(50):
        caller.transport.write(frame(b"more"))
        await service.hear()
        service.say(bytes(50_000))
    caller.transport.write_eof()
    caller.transport.resume_reading()
    await eventually(lambda: caller.lost and closed)
    deframer = Deframer()
    replies = deframer.feed(caller.data)
    assert (set(replies), deframer.is_midway) == ({bytes(50_000)}, False)
    assert len(replies) < 10


@pytest.mark.parametrize("is_early", [False, True])
async def test_a_relay_checks_the_sizes_on_their_way_to_another_stream(rig, is_early):
    _, address = await rig.gateway()
    link, _ = await rig.link(address)
    destination, closed, may_start = await rig.upstream(echo), [], asyncio.Event()

    async def handler(request):
        relay = Relay(request.stream, on_closed=closed.append, max_datagram=LIMIT)
        (await link.open(destination)).set_protocol(relay.far_protocol())
        request.accept()
        await may_start.wait()
        relay.start()

    _, front = await rig.server(handler)
    caller = Collector(await rig.client(front).open(ANY))
    good = b"" if is_early else frame(b"\xff" * LIMIT) * 3
    if not is_early:
        may_start.set()
        caller.transport.write(good)
        await eventually(lambda: caller.data == good)
    caller.transport.write(frame(bytes(LIMIT + 1)))
    may_start.set()
    await eventually(lambda: caller.lost and closed)
    assert (closed[0].reason, closed[0].bytes_up) == ("datagram_too_large", len(good))
    assert not caller.ended
