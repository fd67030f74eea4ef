"""One HTTP/2 connection, in either role, with no I/O: bytes in, calls on a `Host` out."""

from collections.abc import Callable
from typing import Protocol

from h2.errors import ErrorCodes
from h2.settings import SettingCodes

from gatepass.tunnel import frames
from gatepass.tunnel.errors import MalformedError, ProtocolError, StreamResetError
from gatepass.tunnel.frames import MAX_31_BITS
from gatepass.tunnel.headers import MAX_HEADER_BYTES, Block, Fields, HeaderCodec, RawFields
from gatepass.tunnel.outbox import Outbox
from gatepass.tunnel.stream import Clock, Stream
from gatepass.tunnel.windows import INITIAL_WINDOW, PROCESS_BUDGET, Budget, ReceiveWindow

MAX_STREAMS = 4096
MAX_BACKLOG_BYTES = 1 << 20
MAX_WASTE = 10_000
"""Frames that make us work and move nothing, allowed in a burst: above `MAX_STREAMS`, so that a
client may cancel all its requests at once."""
WASTE_PER_SECOND = 500

# Streams' windows bound the memory. This one is credited on receipt and only has to stay open.
_CONNECTION_WINDOW = 1 << 30
_SETTINGS_WASTE = 100  # A SETTINGS frame may touch every stream.
_INFLATION_PER_WASTE = 32
_GOAWAY_PING = b"going..."
_GOAWAY_SECONDS = 2.0


class Host(Protocol):
    def write(self, data: bytes) -> None: ...

    def established(self) -> None:
        """The peer's first SETTINGS have arrived."""

    def head_received(self, stream: Stream, fields: Fields) -> None:
        """A request (on a server) or a response (on a client). May raise `MalformedError`."""

    def stream_finished(self, stream: Stream) -> None:
        """The stream is closed, and holds no more data."""

    def session_ended(self, error: ProtocolError | None) -> None:
        """Everything is written: close the connection."""


class Session:
    def __init__(
        self,
        host: Host,
        clock: Clock,
        *,
        is_client: bool,
        max_streams: int = MAX_STREAMS,
        budget: Budget = PROCESS_BUDGET,
    ) -> None:
        self.clock = clock
        self.outbox = Outbox(self._write, clock.call_soon)
        self.streams: dict[int, Stream] = {}
        """Those that are open or half closed."""
        self.is_established = self.is_retired = self.is_ended = False
        self.on_goaway: Callable[[], None] | None = None
        self._host = host
        self._is_client = is_client
        self._budget = budget
        self._reader = frames.FrameReader(b"" if is_client else frames.PREFACE)
        self._codec = HeaderCodec()
        self._last_id = 0
        self._goaway_id: int | None = None
        self._peer_max_streams = MAX_31_BITS
        self._peer_window = INITIAL_WINDOW
        self._uncredited = 0
        self._waste, self._wasted_at = 0.0, clock.time()
        self._greet(max_streams)

    @property
    def can_request(self) -> bool:
        has_room = len(self.streams) < self._peer_max_streams
        return self.is_established and has_room and not self.is_retired

    def request(self, fields: Fields) -> Stream:
        assert self._is_client
        assert self.can_request
        stream = self._add_stream(self._last_id + 2 if self._last_id else 1)
        self.outbox.add(self._codec.encode(stream.id, fields))
        if stream.id == MAX_31_BITS:
            self.retire()
        return stream

    def respond(self, stream: Stream, status: int, fields: Fields) -> None:
        stream.on_answer(is_tunnel=status == 200)
        if stream.id in self.streams:
            self.outbox.add(self._codec.encode(stream.id, [(":status", str(status)), *fields]))

    def inform(self, stream: Stream, status: int, fields: RawFields, is_last: bool = False) -> None:
        """Send a head and no more, as an interim response needs."""
        if stream.id in self.streams:
            head = [(b":status", b"%d" % status), *fields]
            self.outbox.add(self._codec.encode(stream.id, head, is_last=is_last))

    def reply(self, stream: Stream, status: int, fields: RawFields, *, is_whole: bool) -> None:
        """Respond to a request that is not for a tunnel. `is_whole`: no body follows."""
        self.inform(stream, status, fields, is_whole)
        stream.on_answer(is_tunnel=False, is_whole=is_whole)

    def ping(self, payload: bytes = bytes(8)) -> None:
        self.outbox.add(frames.frame(frames.PING, 0, 0, payload))

    def go_away(self) -> None:
        """Ask the client to move on. Requests already in flight are still served (section 6.8)."""
        if self._goaway_id is None:
            self._send_goaway(MAX_31_BITS)
            self.ping(_GOAWAY_PING)
            self.clock.call_later(_GOAWAY_SECONDS, self._finish_going_away)

    def warn(self) -> None:
        """As the client, say that we will leave soon. Until then, requests may still follow."""
        if self._goaway_id is None:
            self._send_goaway(MAX_31_BITS)

    def retire(self) -> None:
        """Start no more streams, and end after the last one."""
        self.is_retired = True
        if not self.streams:
            self.clock.call_soon(self.end)

    def end(self, error: ProtocolError | None = None) -> None:
        if self.is_ended:
            return
        last_id = 0 if self._is_client else self._last_id
        if error is not None:
            self._send_goaway(last_id, error.code, str(error))
        elif self._goaway_id in (None, MAX_31_BITS):
            self._send_goaway(last_id)
        self.outbox.write_batch()
        self.connection_lost(str(error or "the connection was closed"))
        self._host.session_ended(error)

    def connection_lost(self, why: str) -> None:
        self.is_ended = self.is_retired = True
        for stream in list(self.streams.values()):
            stream.on_reset(StreamResetError(why))

    def receive(self, data: bytes) -> None:
        if self.is_ended:
            return
        try:
            for kind, flags, stream_id, payload in self._reader.read(data):
                if kind == frames.DATA and not self._codec.unfinished and self.is_established:
                    self._on_data(flags, stream_id, payload)
                else:
                    self._on_control(kind, flags, stream_id, payload)
            if self.outbox.backlog > MAX_BACKLOG_BYTES:
                raise ProtocolError("the peer does not read", ErrorCodes.ENHANCE_YOUR_CALM)
        except ProtocolError as error:
            self.end(error)

    def charge_waste(self, amount: int = 1) -> None:
        """Count work that the peer caused for nothing. Only valid while receiving."""
        now = self.clock.time()
        self._waste = max(0.0, self._waste - (now - self._wasted_at) * WASTE_PER_SECOND) + amount
        self._wasted_at = now
        if self._waste > MAX_WASTE:
            raise ProtocolError("too many useless frames", ErrorCodes.ENHANCE_YOUR_CALM)

    def stream_left_wire(self, stream: Stream) -> None:
        del self.streams[stream.id]
        if self.is_retired and not self.streams:
            self.clock.call_soon(self.end)

    def stream_finished(self, stream: Stream) -> None:
        self._host.stream_finished(stream)

    def _write(self, data: bytes) -> None:
        if not self.is_ended:
            self._host.write(data)

    def _greet(self, max_streams: int) -> None:
        values: dict[int, int] = {
            SettingCodes.MAX_FRAME_SIZE: frames.ACCEPTED_FRAME_SIZE,
            SettingCodes.MAX_HEADER_LIST_SIZE: MAX_HEADER_BYTES,
        }
        if self._is_client:
            self.outbox.add(frames.PREFACE)
            values[SettingCodes.ENABLE_PUSH] = 0
        else:
            values[SettingCodes.MAX_CONCURRENT_STREAMS] = max_streams
        self.outbox.add(frames.settings(values))
        self.outbox.add(frames.window_update(0, _CONNECTION_WINDOW - INITIAL_WINDOW))

    def _add_stream(self, stream_id: int) -> Stream:
        self._last_id = stream_id
        window = ReceiveWindow(self._budget, self.clock.time())
        stream = self.streams[stream_id] = Stream(self, stream_id, self._peer_window, window)
        return stream

    def _find(self, stream_id: int) -> Stream | None:
        """None for a closed stream: its frames may have crossed our reset, and are dropped."""
        if stream_id > self._last_id or not stream_id & 1:
            raise ProtocolError(f"stream {stream_id} was never opened")
        return self.streams.get(stream_id)

    def _reject(self, stream: Stream, code: ErrorCodes, why: str) -> None:
        stream.abort(code, StreamResetError(why, code))
        self.charge_waste()

    def _send_goaway(self, last_id: int, code: int = ErrorCodes.NO_ERROR, why: str = "") -> None:
        if self._goaway_id is not None:
            last_id = min(last_id, self._goaway_id)
        self._goaway_id = last_id
        self.outbox.add(frames.goaway(last_id, code, why))

    def _finish_going_away(self) -> None:
        if self._goaway_id == MAX_31_BITS:
            self._send_goaway(self._last_id)
            self.retire()

    def _on_data(self, flags: int, stream_id: int, payload: bytes) -> None:
        size = len(payload)
        self._uncredited += size
        if self._uncredited >= _CONNECTION_WINDOW // 2:
            self.outbox.add(frames.window_update(0, self._uncredited))
            self._uncredited = 0
        if flags & frames.PADDED:
            payload = frames.unpad(payload)
        if not payload and not flags & frames.END_STREAM:
            self.charge_waste()
        stream = self.streams.get(stream_id) or self._find(stream_id)
        if stream is None:
            return
        if stream.received_end:
            self._reject(stream, ErrorCodes.STREAM_CLOSED, "data followed the end of the stream")
        elif self._is_client and not stream.answered:
            self._reject(stream, ErrorCodes.PROTOCOL_ERROR, "data came before the response")
        elif not stream.on_data(payload, size):
            self._reject(stream, ErrorCodes.FLOW_CONTROL_ERROR, "the peer overran its window")
        elif flags & frames.END_STREAM:
            stream.on_end()

    def _on_control(self, kind: int, flags: int, stream_id: int, payload: bytes) -> None:
        if not self.is_established and (kind != frames.SETTINGS or flags & frames.ACK):
            raise ProtocolError("the first frame must be SETTINGS")
        if self._codec.unfinished or kind in (frames.HEADERS, frames.CONTINUATION):
            if block := self._codec.read(kind, flags, stream_id, payload):
                self._on_block(block)
        elif kind == frames.WINDOW_UPDATE:
            self._on_window_update(stream_id, frames.read_31_bits(payload))
        elif kind == frames.RST_STREAM:
            self._on_reset(stream_id, int.from_bytes(payload))
        elif kind == frames.SETTINGS:
            self._on_settings(flags, payload)
        elif kind == frames.PING:
            self._on_ping(flags, payload)
        elif kind == frames.GOAWAY:
            self._on_goaway(frames.read_31_bits(payload))
        elif kind == frames.PUSH_PROMISE:
            raise ProtocolError("server push is disabled")
        else:
            self.charge_waste()

    def _on_block(self, block: Block) -> None:
        stream_id, fields, ends_stream, inflation = block
        if inflation:
            self.charge_waste(1 + inflation // _INFLATION_PER_WASTE)
        is_new = not self._is_client and stream_id > self._last_id and stream_id % 2 == 1
        stream = self._add_stream(stream_id) if is_new else self._find(stream_id)
        if stream is None:
            if any(name == ":method" for name, _ in fields):
                raise ProtocolError(f"stream {stream_id} cannot be opened again")
            self.charge_waste()
        elif is_new and self.is_retired:
            self._reject(stream, ErrorCodes.REFUSED_STREAM, "the connection is closing")
        elif stream.received_end:
            self._reject(stream, ErrorCodes.STREAM_CLOSED, "headers followed the end of the stream")
        elif is_new or (self._is_client and not stream.answered):
            self._on_head(stream, fields, ends_stream)
        elif stream.is_tunnel or not ends_stream:
            self._reject(stream, ErrorCodes.PROTOCOL_ERROR, "headers came in mid-stream")
        else:
            stream.on_end()  # Trailers.

    def _on_head(self, stream: Stream, fields: Fields, ends_stream: bool) -> None:
        try:
            if self._is_client:
                self._host.head_received(stream, fields)
                if ends_stream and not stream.answered:
                    raise MalformedError("the stream ended without a final response")
                if ends_stream:
                    stream.on_end()
            else:
                stream.received_end = ends_stream
                self._host.head_received(stream, fields)
        except MalformedError as error:
            self._reject(stream, ErrorCodes.PROTOCOL_ERROR, str(error))

    def _on_window_update(self, stream_id: int, increment: int) -> None:
        if stream_id == 0:
            self.outbox.window += increment
            if increment == 0:
                raise ProtocolError("a window update adds nothing")
            if self.outbox.window > MAX_31_BITS:
                raise ProtocolError("the window overflows", ErrorCodes.FLOW_CONTROL_ERROR)
            self.outbox.flush_soon()
        elif stream := self._find(stream_id):
            if increment == 0:
                self._reject(stream, ErrorCodes.PROTOCOL_ERROR, "a window update adds nothing")
            elif stream.send_window + increment > MAX_31_BITS:
                self._reject(stream, ErrorCodes.FLOW_CONTROL_ERROR, "the window overflows")
            else:
                stream.on_credit(increment)

    def _on_reset(self, stream_id: int, code: int) -> None:
        if stream := self._find(stream_id):
            stream.on_reset(StreamResetError(f"the peer reset the stream (code {code})", code))
            if not stream.answered:
                self.charge_waste()

    def _on_settings(self, flags: int, payload: bytes) -> None:
        self.charge_waste(_SETTINGS_WASTE + len(payload))
        if flags & frames.ACK:
            return
        window = self._peer_window
        for code, value in frames.read_settings(payload):
            _check_setting(code, value, from_server=self._is_client)
            if code == SettingCodes.INITIAL_WINDOW_SIZE:
                window = value
            elif code == SettingCodes.MAX_FRAME_SIZE:
                self.outbox.frame_size = value
            elif code == SettingCodes.MAX_CONCURRENT_STREAMS:
                self._peer_max_streams = value
        self.outbox.add(frames.frame(frames.SETTINGS, frames.ACK, 0))
        change, self._peer_window = window - self._peer_window, window
        for stream in list(self.streams.values()):
            if stream.send_window + change > MAX_31_BITS:
                raise ProtocolError("a window overflows", ErrorCodes.FLOW_CONTROL_ERROR)
            stream.on_credit(change)
        if not self.is_established:
            self.is_established = True
            self._host.established()

    def _on_ping(self, flags: int, payload: bytes) -> None:
        self.charge_waste()
        if not flags & frames.ACK:
            self.outbox.add(frames.frame(frames.PING, frames.ACK, 0, payload))
        elif payload == _GOAWAY_PING:
            self._finish_going_away()

    def _on_goaway(self, last_id: int) -> None:
        self.charge_waste(_SETTINGS_WASTE)
        if self._is_client or last_id != MAX_31_BITS:  # From a client, that is only `warn`.
            self.retire()
        if self.on_goaway is not None:
            self.on_goaway()
        if self._is_client:
            for stream in [stream for stream in self.streams.values() if stream.id > last_id]:
                error = StreamResetError("the peer is going away", ErrorCodes.REFUSED_STREAM)
                stream.on_reset(error)


def _check_setting(code: int, value: int, *, from_server: bool) -> None:
    if code == SettingCodes.INITIAL_WINDOW_SIZE and value > MAX_31_BITS:
        raise ProtocolError("the initial window is too large", ErrorCodes.FLOW_CONTROL_ERROR)
    if code == SettingCodes.ENABLE_PUSH and value > (0 if from_server else 1):
        raise ProtocolError(f"ENABLE_PUSH cannot be {value}")
    if code == SettingCodes.MAX_FRAME_SIZE and not (
        frames.DEFAULT_FRAME_SIZE <= value <= frames.LARGEST_FRAME_SIZE
    ):
        raise ProtocolError(f"the largest frame cannot be {value} bytes")
