"""Bytes, ends and resets through a real client, server and relay."""

import asyncio
import os
import socket
import threading

import pytest

from gatepass.tunnel import sockets
from gatepass.tunnel.relay import Relay
from tests.support.tunnel import (
    LOOPBACK,
    Collector,
    Forwarder,
    echo,
    read_to_end,
    reset,
    write_until_blocked,
)
from tests.support.waiting import DEADLINE, eventually

LARGE = os.urandom(8_000_000)


async def tunnel_to(rig, serve):
    _, address = await rig.server()
    return Collector(await rig.client(address).open(await rig.upstream(serve)))


async def closed_relay(rig):
    (relay,) = await eventually(lambda: rig.forwarder.closed, "the relay to close")
    return relay


async def test_the_client_may_end_first_and_still_get_the_whole_answer(rig):
    near = await tunnel_to(rig, lambda sock: sock.sendall(read_to_end(sock)[0] + b"!"))
    near.transport.write(LARGE)
    near.transport.write_eof()
    await eventually(lambda: near.lost)
    assert (near.data == LARGE + b"!", near.ended, near.error) == (True, True, None)
    relay = await closed_relay(rig)
    assert (relay.reason, relay.bytes_up, relay.bytes_down) == ("completed", 8_000_000, 8_000_001)


async def test_the_upstream_may_end_first_and_still_get_the_whole_upload(rig):
    heard = []
    near = await tunnel_to(
        rig, lambda sock: (sock.shutdown(socket.SHUT_WR), heard.append(read_to_end(sock)))
    )
    await eventually(lambda: near.ended)
    near.transport.write(LARGE)
    near.transport.close()
    assert await eventually(lambda: heard) == [(LARGE, "eof")]
    assert (await closed_relay(rig)).reason == "completed"


async def test_asyncio_streams_work_over_a_tunnel(rig):
    _, address = await rig.server()
    stream = await rig.client(address).open(await rig.upstream(echo))
    reader = asyncio.StreamReader()
    protocol = asyncio.StreamReaderProtocol(reader)
    stream.set_protocol(protocol)
    writer = asyncio.StreamWriter(stream, protocol, reader, asyncio.get_running_loop())
    writer.write(LARGE)
    echoed, _ = await asyncio.gather(reader.readexactly(len(LARGE)), writer.drain())
    assert echoed == LARGE
    writer.close()
    await writer.wait_closed()


async def test_a_slow_reader_holds_back_its_upstream_and_not_its_siblings(rig):
    blocked = []
    server, address = await rig.server()
    client = rig.client(address)
    flood = await rig.upstream(lambda sock: blocked.append(write_until_blocked(sock)))
    await client.open(flood)
    assert await eventually(lambda: blocked) == [True]
    assert rig.forwarder.relays[0].bytes_down < 512 * 1024
    sibling = Collector(await client.open(await rig.upstream(echo)))
    sibling.transport.write(LARGE)
    await eventually(lambda: len(sibling.data) == len(LARGE))
    assert server.connection_count == 1


async def test_a_slow_upstream_holds_back_the_client_and_not_its_siblings(rig):
    go, heard = threading.Event(), []
    _, address = await rig.server()
    client = rig.client(address)
    slow = await rig.upstream(lambda sock: (go.wait(DEADLINE), heard.append(read_to_end(sock))))
    near = Collector(await client.open(slow))
    near.transport.write(LARGE * 8)
    near.transport.write_eof()
    sibling = Collector(await client.open(await rig.upstream(echo)))
    sibling.transport.write(LARGE * 4)
    await eventually(lambda: len(sibling.data) == len(LARGE) * 4)
    assert near.congested
    assert rig.forwarder.relays[0].bytes_up < len(LARGE) * 3
    go.set()
    assert await eventually(lambda: heard) == [(LARGE * 8, "eof")]


@pytest.mark.parametrize("size", [10, 100_000])
async def test_an_upstream_reset_follows_its_data_and_is_no_clean_end(rig, size):
    """The reset is already there when the data is read, which some libuvs report as an end."""
    accepted = []
    near = await tunnel_to(rig, lambda sock: accepted.append(sock.dup()))
    (sock,) = await eventually(lambda: accepted)
    sock.sendall(LARGE[:size])
    reset(sock)
    await eventually(lambda: near.lost)
    assert len(near.data) >= min(size, 30_000)
    assert LARGE.startswith(near.data)
    assert (near.ended, isinstance(near.error, ConnectionResetError)) == (False, True)
    assert (await closed_relay(rig)).reason == "upstream_reset"


async def test_a_client_reset_follows_its_data_even_to_a_slow_upstream(rig):
    go, heard = threading.Event(), []
    near = await tunnel_to(rig, lambda sock: (go.wait(DEADLINE), heard.append(read_to_end(sock))))
    near.transport.write(LARGE[:400_000])
    near.transport.break_off()
    await eventually(lambda: rig.forwarder.relays[0].reason == "client_reset")
    go.set()
    assert await eventually(lambda: heard) == [(LARGE[:400_000], "reset")]
    await closed_relay(rig)


@pytest.mark.parametrize("reason", ["revoked", "idle_timeout"])
async def test_a_cut_resets_both_sides(rig, reason):
    heard = []
    rig.forwarder = Forwarder(idle_timeout=0.1 if reason == "idle_timeout" else None)
    near = await tunnel_to(rig, lambda sock: heard.append(read_to_end(sock)))
    if reason == "revoked":
        rig.forwarder.relays[0].cut(reason)
        rig.forwarder.relays[0].cut("again")
    assert await eventually(lambda: heard) == [(b"", "reset")]
    await eventually(lambda: near.lost)
    assert (near.ended, isinstance(near.error, ConnectionResetError)) == (False, True)
    assert (await closed_relay(rig)).reason == reason


async def test_traffic_keeps_the_idle_timeout_away(rig):
    rig.forwarder = Forwarder(idle_timeout=0.4)
    near = await tunnel_to(rig, echo)
    loop = asyncio.get_running_loop()
    end = loop.time() + 1
    await eventually(lambda: near.transport.write(b".") or loop.time() > end)
    assert rig.forwarder.closed == []


class Pair:
    """A relay between two sockets, whose other ends the test holds."""

    def __init__(self, rig):
        self.listener = rig.enter_context(socket.create_server((LOOPBACK, 0)))
        self.rig, self.closed = rig, []

    async def dial(self, protocol):
        transport, _ = await asyncio.get_running_loop().create_connection(
            protocol, *self.listener.getsockname()
        )
        self.rig.callback(transport.abort)
        sock = self.rig.enter_context(self.listener.accept()[0])
        sock.settimeout(DEADLINE)
        return transport, sock

    async def connect_near(self):
        self.near, self.client = await self.dial(asyncio.Protocol)
        self.relay = Relay(self.near, on_closed=self.closed.append)
        return self

    async def connect_far(self):
        self.far, self.upstream = await self.dial(self.relay.far_protocol)
        return self


async def test_nothing_flows_and_nothing_is_lost_before_the_start(rig):
    pair = await (await Pair(rig).connect_near()).connect_far()
    for sock, text in [(pair.client, b"question"), (pair.upstream, b"banner")]:
        sock.sendall(text)
        sock.shutdown(socket.SHUT_WR)
    await eventually(lambda: not pair.near.is_reading() and not pair.far.is_reading())
    assert (pair.relay.bytes_up, pair.relay.bytes_down) == (0, 0)
    pair.relay.start()
    assert await asyncio.to_thread(read_to_end, pair.client) == (b"banner", "eof")
    assert await asyncio.to_thread(read_to_end, pair.upstream) == (b"question", "eof")
    assert await eventually(lambda: pair.closed) == [pair.relay]
    assert pair.relay.reason == "completed"


@pytest.mark.parametrize("gone", ["client", "upstream"])
async def test_starting_after_one_side_has_gone_resets_the_other(rig, gone):
    pair = await (await Pair(rig).connect_near()).connect_far()
    reset(getattr(pair, gone))
    await eventually(lambda: pair.near.is_closing() or pair.far.is_closing())
    assert pair.closed == []
    pair.relay.start()
    other = pair.upstream if gone == "client" else pair.client
    assert await asyncio.to_thread(read_to_end, other) == (b"", "reset")
    assert await eventually(lambda: pair.closed) == [pair.relay]
    assert pair.relay.reason == f"{gone}_reset"


async def test_a_cut_during_the_dial_resets_the_far_side_as_it_connects(rig):
    pair = await Pair(rig).connect_near()
    pair.relay.cut("revoked")
    await pair.connect_far()
    pair.relay.start()
    assert await asyncio.to_thread(read_to_end, pair.upstream) == (b"", "reset")
    assert (pair.closed, pair.relay.reason) == ([pair.relay], "revoked")


async def test_last_words_are_salvaged_when_a_write_finds_the_upstream_gone(rig):
    pair = await (await Pair(rig).connect_near()).connect_far()
    pair.relay.start()
    pair.far.pause_reading()
    pair.upstream.sendall(b"413 too large")
    reset(pair.upstream)
    pair.client.sendall(b"more of the body")
    assert await asyncio.to_thread(read_to_end, pair.client) == (b"413 too large", "reset")


@pytest.mark.parametrize("cut", [False, True])
async def test_a_tail_that_outlives_both_ends_is_complete_only_if_it_is_all_sent(rig, cut):
    pair = await (await Pair(rig).connect_near()).connect_far()
    pair.far.set_write_buffer_limits(len(LARGE) * 4)
    pair.relay.start()
    pair.upstream.shutdown(socket.SHUT_WR)
    await asyncio.to_thread(pair.client.sendall, LARGE * 4)
    pair.client.shutdown(socket.SHUT_WR)
    await eventually(pair.far.is_closing)
    assert pair.closed == []
    if cut:
        pair.relay.cut("revoked")
    heard, ending = await asyncio.to_thread(read_to_end, pair.upstream)
    assert (heard == LARGE * 4, ending) == ((False, "reset") if cut else (True, "eof"))


async def test_a_reset_does_not_wait_for_ever_on_a_peer_that_reads_nothing(rig):
    transport, sock = await Pair(rig).dial(asyncio.Protocol)
    transport.write(LARGE * 4)
    await sockets.reset_when_delivered(transport, patience=0.1)
    assert (await asyncio.to_thread(read_to_end, sock))[1] == "reset"
