"""The caps of a WebSocket, against frames and peers that `websockets` makes."""

import pytest
import websockets
from hypothesis import given, settings
from hypothesis import strategies as st
from websockets.frames import Frame, Opcode

from gatepass_dataplane.http.reasons import Reason
from gatepass_dataplane.http.websocket import WebSocketCaps
from tests.support.tunnel import LOOPBACK

SIZES = st.sampled_from([0, 1, 125, 126, 127, 65535, 65536]) | st.integers(0, 300)
IDLE = Reason.IDLE_TIMEOUT.problem("")


def frame(size, opcode=Opcode.BINARY, *, fin=True, mask=False):
    return Frame(opcode, b"\xff" * size, fin).serialize(mask=mask)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    messages=st.lists(st.lists(SIZES, min_size=1, max_size=3), max_size=4),
    cap=st.sampled_from([125, 126, 400, 65536, 1 << 20]),
    cuts=st.lists(st.integers(1, 140), max_size=40),
    mask=st.booleans(),
)
def test_exactly_the_frames_before_an_oversized_message_pass(messages, cap, cuts, mask):
    sent, wanted = b"", None
    for fragments in messages:
        for index, size in enumerate(fragments):
            if wanted is None and sum(fragments[: index + 1]) > cap:
                wanted = sent
            opcode = Opcode.CONT if index else Opcode.BINARY
            sent += frame(size, opcode, fin=index == len(fragments) - 1, mask=mask)
            sent += frame(9, Opcode.PING, mask=mask)
    caps, passed, rest = WebSocketCaps(0, cap), b"", sent
    for cut in [*cuts, len(sent)]:
        passed, rest = passed + caps.from_client(rest[:cut]), rest[cut:]
    assert passed == (sent if wanted is None else wanted)
    assert (caps.problem and caps.problem.reason) == (
        None if wanted is None else "message_too_large"
    )


def test_the_byte_cap_sums_both_directions_with_their_framing():
    up, down = frame(10, mask=True), frame(10)
    caps = WebSocketCaps(len(up) + len(down), 0)
    assert (caps.from_client(up), caps.from_upstream(down), caps.problem) == (up, down, None)
    assert (caps.from_upstream(frame(0)), caps.problem.reason) == (b"", "quota")


def test_a_close_frame_is_put_only_between_frames_and_only_once():
    caps, data = WebSocketCaps(0, 1000), frame(200)
    close = Frame(Opcode.CLOSE, b"\x03\xe9idle_timeout").serialize(mask=False)
    assert (caps.from_upstream(data[:3]), caps.farewell(IDLE)) == (b"", close)
    assert (caps.from_upstream(data[3:9]), caps.farewell(IDLE)) == (data[:9], None)
    assert (caps.from_upstream(data[9:]), caps.farewell(IDLE)) == (data[9:], close)
    assert (caps.from_upstream(close), caps.farewell(IDLE)) == (close, b"")


async def connect(engine, **limits):
    """To a server that answers a number with that many bytes, and echoes bytes."""

    async def serve(socket):
        async for message in socket:
            engine.heard.append(len(message))
            await socket.send(bytes(int(message)) if isinstance(message, str) else message)

    server = await engine.enter_async_context(websockets.serve(serve, LOOPBACK, 0))
    engine.aim(server.sockets[0].getsockname())
    engine.limits = engine.limits._replace(**limits)
    socket = websockets.connect(f"ws://{engine.address}", proxy=None, compression=None)
    return await engine.enter_async_context(socket)


@pytest.mark.parametrize(
    ("limits", "last", "code", "reason"),
    [
        ({"message_bytes": 300_000}, [bytes(300_000), b"x"], 1009, "message_too_large"),
        ({"message_bytes": 300_000}, "300001", 1009, "message_too_large"),
        ({"websocket_bytes": 700_000}, "100000", 1009, "quota"),
        ({"message_bytes": 300_000, "websocket_idle": 0.5}, None, 1001, "idle_timeout"),
    ],
    ids=["fragments up", "message down", "bytes", "idle"],
)
async def test_a_client_is_told_which_limit_ended_it(either, limits, last, code, reason):
    socket = await connect(either, **limits)
    await socket.send(bytes(300_000))
    assert await socket.recv() == bytes(300_000)
    with pytest.raises(websockets.ConnectionClosed) as closed:  # noqa: PT012
        if last is not None:
            await socket.send(last)
        await socket.recv()
    assert (closed.value.rcvd.code, closed.value.rcvd.reason) == (code, reason)
    assert await either.outcomes() == [reason]
    assert max(either.heard) == 300_000


async def test_one_within_its_caps_closes_as_its_ends_wish(either):
    socket = await connect(either, message_bytes=10, websocket_bytes=1000, needs_upgrade=True)
    await socket.send("10")
    assert await socket.recv() == bytes(10)
    await socket.close(4000)
    assert (socket.close_code, await either.outcomes()) == (4000, [None])


@pytest.mark.parametrize(("needs_upgrade", "status"), [(False, 200), (True, 502)])
async def test_asking_for_a_websocket_fetches_no_page_where_only_those_are_served(
    engine, needs_upgrade, status
):
    engine.limits = engine.limits._replace(needs_upgrade=needs_upgrade)
    with pytest.raises(websockets.InvalidStatus) as refused:
        await websockets.connect(f"ws://{engine.address}/page", proxy=None)
    response = refused.value.response
    assert (response.status_code, b"/page" in response.body) == (status, not needs_upgrade)
    assert await engine.outcomes() == ["upgrade_declined" if needs_upgrade else None]
