"""Flow control, with `h2` as the peer: it raises if we overrun a window or break a rule."""

import random

import h2.config
import h2.connection
import h2.events
import pytest
from h2.settings import SettingCodes

from gatepass.tunnel import frames
from gatepass.tunnel.stream import LINGER_SECONDS, STALL_SECONDS
from gatepass.tunnel.windows import INITIAL_WINDOW, MAX_WINDOW, Budget
from tests.tunnel.harness import CONNECT, Endpoint, data, serving

SIZES = [0, 1, 9, 1000, 16_384, 65_535, 65_536, 400_000]
CUTS = [1, 2, 8, 9, 10, 500, 16_393, 100_000, 1 << 30]


class Flow:
    """One direction of one stream."""

    def __init__(self, rng):
        self.whole = rng.randbytes(rng.choice(SIZES))
        self.sent, self.ended = 0, False

    def take(self, size):
        piece = self.whole[self.sent : self.sent + size]
        self.sent += len(piece)
        return piece


class Conversation:
    """Random moves by both ends and by the network between them."""

    def __init__(self, seed, is_client):
        self.rng = rng = random.Random(seed)
        self.ours = Endpoint(is_client=is_client, budget=Budget(rng.choice([0, 1 << 28])))
        self.full_budget = self.ours.budget.left
        config = h2.config.H2Configuration(
            client_side=not is_client,
            validate_inbound_headers=False,
            validate_outbound_headers=False,
        )
        self.peer = h2.connection.H2Connection(config)
        self.peer.initiate_connection()
        self.inbound = bytearray()
        self.ids = list(range(1, 2 * rng.randint(1, 4), 2))
        self.outgoing = {i: Flow(rng) for i in self.ids}
        self.incoming = {i: Flow(rng) for i in self.ids}
        self.heard = {i: bytearray() for i in self.ids}
        self.heard_end, self.owed = set(), dict.fromkeys([0, *self.ids], 0)
        self.exchange()
        for i in self.ids:
            self.ours.request() if is_client else self.peer.send_headers(i, CONNECT)
        self.exchange()

    def exchange(self):
        for _ in range(2):
            self.carry_in(1 << 30)
            self.carry_out(1 << 30)

    def carry_in(self, size):
        self.inbound += self.peer.data_to_send()
        self.ours.session.receive(bytes(self.inbound[:size]))
        del self.inbound[:size]
        assert self.ours.error is None

    def carry_out(self, size):
        self.ours.run()
        events = self.peer.receive_data(bytes(self.ours.output[:size]))
        del self.ours.output[:size]
        for event in events:
            assert not isinstance(event, h2.events.StreamReset | h2.events.ConnectionTerminated)
            if isinstance(event, h2.events.RequestReceived):
                self.peer.send_headers(event.stream_id, [(":status", "200")])
            elif isinstance(event, h2.events.DataReceived):
                self.heard[event.stream_id] += event.data
                self.owed[event.stream_id] += event.flow_controlled_length
                self.owed[0] += event.flow_controlled_length
            elif isinstance(event, h2.events.StreamEnded):
                self.heard_end.add(event.stream_id)

    def we_write(self, i, size):
        flow, collector = self.outgoing[i], self.ours.collectors[i]
        if flow.ended or collector.congested:
            return
        collector.transport.write(flow.take(size))
        if flow.sent == len(flow.whole):
            flow.ended = True
            collector.transport.write_eof()

    def peer_writes(self, i, size):
        flow = self.incoming[i]
        if flow.ended:
            return
        room = min(self.peer.local_flow_control_window(i), self.peer.max_outbound_frame_size)
        padding = self.rng.choice([None, None, None, 0, 200]) if room > 256 else None
        piece = flow.take(min(size, room if padding is None else room - 256))
        flow.ended = flow.sent == len(flow.whole)
        if piece or flow.ended:
            self.peer.send_data(i, piece, end_stream=flow.ended, pad_length=padding)

    def peer_credits(self, i, size):
        if (size := min(size, self.owed[i])) and i not in self.heard_end:
            self.owed[i] -= size
            self.peer.increment_flow_control_window(size, i or None)

    def peer_changes_settings(self):
        self.peer.update_settings(
            {SettingCodes.INITIAL_WINDOW_SIZE: self.rng.choice([3000, 20_000, 1 << 20])}
        )
        self.exchange()

    def move(self):
        rng, outbox = self.rng, self.ours.session.outbox
        i, size = rng.choice(self.ids), rng.choice(CUTS)
        stream = self.ours.collectors[i].transport
        moves = {
            lambda: self.we_write(i, size): 10,
            lambda: self.peer_writes(i, size): 20,
            lambda: self.peer_credits(rng.choice([0, i]), size): 10,
            lambda: self.carry_in(size): 25,
            lambda: self.carry_out(size): 15,
            lambda: setattr(outbox, "paused", True): 2,
            outbox.resume: 4,
            stream.pause_reading: 4,
            stream.resume_reading: 4,
            self.peer_changes_settings: 1,
        }
        rng.choices(list(moves), list(moves.values()))[0]()

    def finish(self):
        """With everyone willing, each round must move something until all is done."""
        self.ours.session.outbox.resume()
        collectors = self.ours.collectors
        before = None
        while not all(c.lost for c in collectors.values()) or len(self.heard_end) < len(self.ids):
            for i in self.ids:
                collectors[i].transport.resume_reading()
                self.we_write(i, 100_000)
                self.peer_writes(i, 100_000)
                self.peer_credits(i, 1 << 30)
            self.peer_credits(0, 1 << 30)
            self.exchange()
            progress = [
                (len(self.heard[i]), self.owed[i], len(c.data), c.lost, self.outgoing[i].ended)
                for i, c in collectors.items()
            ]
            assert progress != before, "the connection hangs"
            before = progress
        self.exchange()


@pytest.mark.parametrize("is_client", [False, True], ids=["server", "client"])
def test_every_byte_arrives_however_frames_are_cut_and_windows_move(is_client):
    for seed in range(150):
        talk = Conversation(seed, is_client)
        for _ in range(talk.rng.choice([20, 300])):
            talk.move()
        talk.finish()
        for i, collector in talk.ours.collectors.items():
            assert collector.data == talk.incoming[i].whole, seed
            assert talk.heard[i] == talk.outgoing[i].whole, seed
            assert (collector.ended, collector.error) == (True, None), seed
        assert talk.ours.session.outbox.window == talk.peer.inbound_flow_control_window, seed
        assert talk.ours.budget.left == talk.full_budget, seed


def credit_for(sent, stream_id):
    return sum(
        frame.window_increment
        for frame in sent
        if frame.type == frames.WINDOW_UPDATE and frame.stream_id == stream_id
    )


def fill(server, stream_id, window):
    """Use all of a stream's window, and return what it is reopened to."""
    sizes = [min(16_384, window - start) for start in range(0, window, 16_384)]
    return credit_for(server.feed(*(data(stream_id, bytes(size)) for size in sizes)), stream_id)


def test_a_window_doubles_up_to_its_limit_and_returns_its_budget():
    server, windows = serving(1), [INITIAL_WINDOW]
    full = server.budget.left
    for _ in range(9):
        windows.append(fill(server, 1, windows[-1]))
    assert windows == [min(INITIAL_WINDOW << step, MAX_WINDOW) for step in range(10)]
    assert server.budget.left == full - (MAX_WINDOW - INITIAL_WINDOW)
    server.feed(frames.reset(1, 8))
    assert server.budget.left == full


def test_a_window_does_not_grow_without_budget():
    assert fill(serving(1, budget=Budget(1 << 20)), 1, INITIAL_WINDOW) == INITIAL_WINDOW


def test_a_window_does_not_grow_for_a_trickle():
    server = serving(1)
    server.advance(60)
    assert fill(server, 1, INITIAL_WINDOW) == INITIAL_WINDOW


def test_a_paused_consumer_earns_no_credit_and_then_no_growth():
    server = serving(1, 3)
    slow = server.collectors[1]
    slow.transport.pause_reading()
    assert (fill(server, 1, INITIAL_WINDOW), slow.data) == (0, b"")
    assert fill(server, 3, INITIAL_WINDOW) == 2 * INITIAL_WINDOW
    slow.transport.resume_reading()
    assert credit_for(server.advance(0), 1) == len(slow.data) == INITIAL_WINDOW


def test_padding_is_credited_even_while_the_data_waits():
    server = serving(1)
    server.collectors[1].transport.pause_reading()
    server.feed(data(1, b"\xffx" + bytes(255), frames.PADDED) * 255)
    server.collectors[1].transport.resume_reading()
    assert credit_for(server.advance(0), 1) == INITIAL_WINDOW


def test_nothing_is_sent_until_a_negative_window_recovers():
    server = serving(1)
    stream = server.collectors[1].transport
    stream.write(bytes(100))
    server.feed(frames.settings({SettingCodes.INITIAL_WINDOW_SIZE: 10}))
    stream.write_eof()
    assert server.feed(frames.window_update(1, 89)) == []
    (last,) = server.feed(frames.window_update(1, 1))
    assert "END_STREAM" in last.flags


def test_the_connection_window_is_credited_even_for_a_closed_stream():
    server = serving(1)
    server.collectors[1].transport.abort()
    megabyte = data(1, bytes(1 << 17)) * 8
    assert sum(credit_for(server.feed(megabyte), 0) for _ in range(512)) == 512 << 20


def test_waiting_streams_take_turns():
    server = serving(1, 3, 5)
    server.feed(frames.settings({SettingCodes.INITIAL_WINDOW_SIZE: 1 << 24}))
    server.session.outbox.paused = True
    for collector in server.collectors.values():
        collector.transport.write(bytes(1 << 20))
        assert collector.congested
    assert server.feed(frames.window_update(0, (384 << 10) - INITIAL_WINDOW)) == []
    server.session.outbox.resume()
    sent = server.advance(0)
    shares = [sum(len(f.data) for f in sent if f.stream_id == i) for i in (1, 3, 5)]
    assert shares == [128 << 10] * 3


def test_a_busy_writer_yields_until_the_next_round_of_events():
    server = serving(1)
    server.feed(frames.window_update(0, 1 << 30), frames.window_update(1, 1 << 30))
    writer, written = server.collectors[1], 0
    while not writer.congested and written < 100:
        writer.transport.write(bytes(256 << 10))
        written += 1
    assert written == 5
    server.run()
    assert not writer.congested


def test_closing_gives_up_on_a_peer_that_takes_nothing_but_not_on_a_slow_one():
    server = serving(1)
    collector = server.collectors[1]
    collector.transport.write(bytes(INITIAL_WINDOW + 10))
    collector.transport.close()
    server.advance(STALL_SECONDS - 1)
    server.feed(frames.window_update(0, 1), frames.window_update(1, 1))
    assert server.advance(STALL_SECONDS - 1) == []
    assert [frame.type for frame in server.advance(1)] == [frames.RST_STREAM]
    assert isinstance(collector.error, ConnectionResetError)


def test_breaking_off_sends_the_tail_and_never_a_clean_end():
    server = serving(1)
    stream = server.collectors[1].transport
    stream.write(bytes(INITIAL_WINDOW + 10))
    stream.break_off()
    server.feed(data(1, b"", frames.END_STREAM))
    tail, reset = server.feed(frames.window_update(0, 10), frames.window_update(1, 10))
    assert (len(tail.data), set(tail.flags), reset.type) == (10, set(), frames.RST_STREAM)


def test_lingering_resets_only_a_peer_that_does_not_end_in_time():
    server = serving(1, 3)
    for collector in server.collectors.values():
        collector.transport.linger()
    assert fill(server, 3, INITIAL_WINDOW) == INITIAL_WINDOW
    (end,) = server.feed(data(1, b"unwanted", frames.END_STREAM))
    assert (end.stream_id, set(end.flags)) == (1, {"END_STREAM"})
    end, reset = server.advance(LINGER_SECONDS)
    assert (end.stream_id, set(end.flags), reset.error_code) == (3, {"END_STREAM"}, 0)
    assert (server.finished, server.collectors[1].data) == ([1, 3], b"")


@pytest.mark.parametrize("resumes", [True, False])
def test_data_held_at_a_reset_waits_a_while_for_its_consumer(resumes):
    server = serving(1)
    collector = server.collectors[1]
    collector.transport.pause_reading()
    server.feed(data(1, b"last words"), frames.reset(1, 8))
    assert (collector.transport.is_closing(), collector.lost) == (True, False)
    if resumes:
        collector.transport.resume_reading()
    server.advance(0 if resumes else STALL_SECONDS)
    assert (collector.data, collector.ended) == (b"last words" if resumes else b"", False)
    assert isinstance(collector.error, ConnectionResetError)
    assert server.finished == [1]
