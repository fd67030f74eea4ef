"""A stream's cap on bytes."""

import pytest

from gatepass.tunnel import frames
from tests.support.tunnel import Collector, echo, echoed
from tests.support.waiting import eventually
from tests.tunnel.harness import data, serving


def limited(*limits):
    """A server with one stream, what that stream's protocol hears, and the limits that fired."""
    server, fired = serving(1), []
    heard = server.collectors[1]
    for limit in limits:
        heard.transport.limit(limit, lambda limit=limit: fired.append((limit, heard.lost)))
    return server, heard, fired


def test_both_directions_together_may_reach_the_cap():
    server, heard, fired = limited(10)
    heard.transport.write(b"123456")
    heard.transport.write_eof()
    server.feed(data(1, b"7890", frames.END_STREAM))
    assert (heard.data, heard.ended, heard.lost, heard.error) == (b"7890", True, True, None)
    assert fired == []


def test_a_write_past_the_cap_is_not_sent_and_no_clean_end_follows():
    server, heard, fired = limited(10)
    server.feed(data(1, b"123456"))
    heard.transport.write(b"78901")
    heard.transport.write(b"7")
    heard.transport.close()
    assert fired == []
    assert [frame.type for frame in server.feed()] == [frames.RST_STREAM]
    assert (fired, heard.lost) == ([(10, False)], True)


def test_data_past_the_cap_is_not_delivered_and_nor_is_its_end():
    server, heard, fired = limited(10)
    server.feed(data(1, b"123456"))
    sent = server.feed(data(1, b"78901", frames.END_STREAM))
    assert [frame.type for frame in sent] == [frames.RST_STREAM]
    assert (heard.data, heard.ended, fired) == (b"123456", False, [(10, False)])
    assert isinstance(heard.error, ConnectionResetError)


@pytest.mark.parametrize(("size", "is_over"), [(10, False), (11, True)])
def test_what_was_waiting_counts(size, is_over):
    server, heard, fired = limited()
    heard.transport.pause_reading()
    server.feed(data(1, bytes(size)))
    heard.transport.limit(10, lambda: fired.append(10))
    heard.transport.resume_reading()
    server.feed()
    assert (fired, len(heard.data)) == (([10], 0) if is_over else ([], size))


@pytest.mark.parametrize("limits", [(5, 9), (9, 5), (5, 0), (0, 5)], ids=str)
def test_the_lowest_cap_holds(limits):
    server, _, fired = limited(*limits)
    server.feed(data(1, bytes(6)))
    assert fired == [(5, False)]


async def test_a_capped_tunnel_is_cut_with_its_owners_reason(rig):
    async def handler(request):
        request.stream.limit(1 << 20, lambda: relay.cut("quota"))
        await rig.forwarder(request)
        relay = rig.forwarder.relays[-1]

    _, address = await rig.server(handler)
    client, destination = rig.client(address), await rig.upstream(echo)
    assert await echoed(await client.open(destination), bytes(1 << 19))
    heard = Collector(await client.open(destination))
    assert not client.is_idle
    heard.transport.write(bytes((1 << 19) + 1))
    heard.transport.write_eof()
    await eventually(lambda: heard.lost and len(rig.forwarder.closed) == 2)
    assert [relay.reason for relay in rig.forwarder.closed] == ["completed", "quota"]
    assert (heard.ended, client.is_idle) == (False, True)
    assert len(heard.data) < 1 << 19
