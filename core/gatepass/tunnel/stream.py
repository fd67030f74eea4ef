"""One HTTP/2 stream, as an `asyncio.Transport`."""

import asyncio
from collections.abc import Callable
from typing import Any, Protocol

from h2.errors import ErrorCodes

from gatepass.logs import get_logger
from gatepass.tunnel import frames
from gatepass.tunnel.errors import StreamResetError
from gatepass.tunnel.outbox import BATCH_BYTES, ROUND_BYTES, TURN_BYTES, Outbox
from gatepass.tunnel.windows import ReceiveWindow

STALL_SECONDS = 30.0
"""How long the last bytes of a broken or closing stream may go without moving."""
LINGER_SECONDS = 5.0

_HIGH_WATER = 64 * 1024
_LOW_WATER = 16 * 1024

log = get_logger()


class Timer(Protocol):
    def cancel(self) -> None: ...


class Clock(Protocol):
    """All that a session needs of an event loop."""

    def time(self) -> float: ...
    def call_soon(self, callback: Callable[[], object], /) -> object: ...
    def call_later(self, delay: float, callback: Callable[[], object], /) -> Timer: ...


class Owner(Protocol):
    outbox: Outbox
    clock: Clock

    def stream_left_wire(self, stream: "Stream") -> None: ...
    def stream_finished(self, stream: "Stream") -> None: ...


class Stream(asyncio.Transport):
    """It differs from a socket's transport in three ways.

    `set_protocol` calls `connection_made`, and what arrived earlier follows. A stream closes by
    itself once both directions have ended. And data that arrived before a reset is delivered
    before `connection_lost` reports it.

    Its user sets `is_idle` while it is kept open for later, and need not hold up a link's drain.
    """

    __slots__ = (
        "_allowance",
        "_closing",
        "_discarding",
        "_final_code",
        "_finished",
        "_held",
        "_on_exceeded",
        "_on_wire",
        "_outbox",
        "_owner",
        "_pending",
        "_protocol",
        "_reading",
        "_sent_end",
        "_stall_timer",
        "_told_end",
        "_wants_end",
        "_window",
        "_writable",
        "_writer_paused",
        "answered",
        "error",
        "id",
        "is_idle",
        "is_tunnel",
        "received_end",
        "send_window",
    )

    def __init__(
        self, owner: Owner, stream_id: int, send_window: int, window: ReceiveWindow
    ) -> None:
        self.id = stream_id
        self.send_window = send_window
        self.answered = self.is_tunnel = self.is_idle = self.received_end = False
        self.error: Exception | None = None
        self._owner = owner
        self._outbox = owner.outbox
        self._window = window
        self._protocol: asyncio.Protocol | None = None
        self._held = bytearray()
        self._pending = bytearray()
        self._final_code: int | None = None
        self._stall_timer: Timer | None = None
        self._on_wire = self._reading = True
        self._writable = self._writer_paused = self._wants_end = self._sent_end = False
        self._closing = self._discarding = self._finished = False
        self._told_end = False
        self._allowance = 0
        self._on_exceeded: Callable[[], None] | None = None

    def limit(self, max_bytes: int, on_exceeded: Callable[[], None]) -> None:
        """Carry `max_bytes` more, both ways together; 0 is no limit, and the lowest one holds.

        The chunk that would pass it is dropped and the stream is reset, so that it never looks
        complete. `on_exceeded` is called soon after, before the protocol hears of the reset.
        """
        left = max_bytes - len(self._held)
        if max_bytes and (self._on_exceeded is None or left < self._allowance):
            self._allowance, self._on_exceeded = left, on_exceeded
            self._spend(0)

    def set_protocol(self, protocol: asyncio.BaseProtocol) -> None:
        assert isinstance(protocol, asyncio.Protocol)
        self._protocol = protocol
        self._told_end = False
        protocol.connection_made(self)
        if self._writer_paused:
            protocol.pause_writing()
        if self._held or self.received_end or not self._on_wire:
            self._owner.clock.call_soon(self._deliver)

    def get_protocol(self) -> asyncio.BaseProtocol:
        return self._protocol or asyncio.Protocol()

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return default

    def is_closing(self) -> bool:
        return self._closing

    def is_reading(self) -> bool:
        return self._reading and not self._discarding

    def pause_reading(self) -> None:
        self._reading = False
        self._window.lagged = True

    def resume_reading(self) -> None:
        if not self._reading:
            self._reading = True
            if self._held or self._window.taken:
                self._owner.clock.call_soon(self._deliver)

    def write(self, data: "bytes | bytearray | memoryview[Any]") -> None:
        if not self._writable:
            if self._closing:
                return
            raise RuntimeError("cannot write before the response, or after write_eof()")
        if type(data) is not bytes:
            data = bytes(data)
        if self._on_exceeded is not None and not self._spend(len(data)):
            return
        sent = 0 if self._pending else self._outbox.offer(self.id, data, self.send_window)
        self.send_window -= sent
        if sent < len(data):
            self._pending += memoryview(data)[sent:]
            self._queue()
            if len(self._pending) > _HIGH_WATER:
                self._pause_writer()
        elif sent > _HIGH_WATER and self._outbox.this_round > ROUND_BYTES:
            self._pause_writer()
            self._owner.clock.call_soon(self._resume_writer)

    def get_write_buffer_size(self) -> int:
        return len(self._pending)

    def get_write_buffer_limits(self) -> tuple[int, int]:
        return _LOW_WATER, _HIGH_WATER

    def can_write_eof(self) -> bool:
        return True

    def write_eof(self) -> None:
        if self._writable:
            self._writable, self._wants_end = False, True
            self._end_if_flushed()
        elif not (self.answered or self._closing):
            raise RuntimeError("cannot write before the response")

    def close(self) -> None:
        """Send what is buffered and the end of the stream, and ask the peer to stop sending."""
        self._wants_end |= self.answered and self._final_code is None
        self._close_with(ErrorCodes.NO_ERROR if self.answered else ErrorCodes.CANCEL)

    def linger(self) -> None:
        """Close once the peer has ended its side, or in a while. What it sends is dropped."""
        self._discard_input()
        if self.received_end:
            self.close()
        elif self._on_wire and self._stall_timer is None:
            self._credit_discarded()
            self._stall_timer = self._owner.clock.call_later(LINGER_SECONDS, self.close)

    def break_off(self, code: int = ErrorCodes.CONNECT_ERROR) -> None:
        """Send what is buffered, then reset: the peer gets every byte, but no clean end."""
        self._close_with(code)

    def abort(self, code: int = ErrorCodes.CANCEL, error: Exception | None = None) -> None:
        """Reset now, dropping what is buffered in both directions."""
        self._discard_input()
        self.error = self.error or error
        if self._on_wire:
            self._outbox.add(frames.reset(self.id, code))
            self._leave_wire()

    # What the session reports. None of it is for a stream's user.

    def on_answer(self, *, is_tunnel: bool, is_whole: bool = False) -> None:
        self.answered, self.is_tunnel, self._writable = True, is_tunnel, not self._closing
        if is_whole:
            self._sent_end = True
            self.write_eof()

    def on_data(self, data: bytes, size: int) -> bool:
        """Take `data`, which used `size` of the window. False if that was more than was open."""
        window = self._window
        window.open -= size
        if window.open < 0:
            return False
        if self._discarding:
            self._credit_discarded()
            return True
        if self._on_exceeded is not None and not self._spend(len(data)):
            return True
        if self._held or not self._reading or self._protocol is None:
            self._held += data
            window.taken += size - len(data)
            return True
        window.taken += size
        if data:
            try:  # `_tell`, written out for the path that every chunk takes
                self._protocol.data_received(data)
            except Exception as error:
                self._fail(error)
        if window.taken * 2 >= window.size:
            self._credit()
        return True

    def on_end(self) -> None:
        self.received_end = True
        if self._sent_end and self._on_wire:
            self._leave_wire()
        elif self._discarding:
            self.close()
        else:
            self._deliver()

    def on_reset(self, error: StreamResetError) -> None:
        polite = error.code == ErrorCodes.NO_ERROR and self.received_end and not self._pending
        self.error = None if polite else error
        self._leave_wire()
        if self._held:
            self._watch_for_stall()

    def on_credit(self, increment: int) -> None:
        self.send_window += increment
        self._queue()
        if self._wants_end:
            self._end_if_flushed()

    def take_turn(self) -> None:
        size = min(len(self._pending), self.send_window, self._outbox.window, TURN_BYTES)
        if size <= 0:
            return
        self._outbox.add_data(self.id, bytes(memoryview(self._pending)[:size]), size)
        del self._pending[:size]
        self.send_window -= size
        self._queue()
        if self._stall_timer is not None:
            self._watch_for_stall()
        self._end_if_flushed()
        self._resume_writer()

    def _spend(self, size: int) -> bool:
        self._allowance -= size
        if self._allowance < 0 and self._on_exceeded is not None:
            self._owner.clock.call_soon(self._on_exceeded)
            self._on_exceeded = None
            self.abort(error=StreamResetError("it has carried all that it may", ErrorCodes.CANCEL))
        return self._allowance >= 0

    def _pause_writer(self) -> None:
        if not self._writer_paused:
            self._writer_paused = True
            if self._protocol is not None:
                self._protocol.pause_writing()

    def _resume_writer(self) -> None:
        if self._writer_paused and len(self._pending) <= _LOW_WATER:
            self._writer_paused = False
            if self._protocol is not None:
                self._tell(self._protocol.resume_writing)

    def _queue(self) -> None:
        if self._pending and self.send_window > 0:
            self._outbox.join_queue(self)

    def _close_with(self, code: int) -> None:
        self._discard_input()
        if self._on_wire and self._final_code is None:
            self._final_code = code
            self._end_if_flushed()
            if self._on_wire:
                self._watch_for_stall()

    def _end_if_flushed(self) -> None:
        if self._pending or not self._on_wire:
            return
        if self._wants_end and not self._sent_end:
            if self.send_window < 0:
                return  # Some peers count even an empty frame against a negative window.
            self._sent_end = True
            self._outbox.add(frames.frame(frames.DATA, frames.END_STREAM, self.id))
        if self._sent_end and self.received_end:
            self._leave_wire()
        elif self._final_code is not None:
            self.abort(self._final_code)

    def _discard_input(self) -> None:
        self._closing = self._discarding = True
        self._writable = False
        self._held.clear()
        if not self._on_wire:
            self._owner.clock.call_soon(self._deliver)

    def _leave_wire(self) -> None:
        self._on_wire = self._writable = False
        self._closing = True
        self._pending.clear()
        self._outbox.leave_queue(self)
        self._owner.stream_left_wire(self)
        self._owner.clock.call_soon(self._deliver)

    def _watch_for_stall(self) -> None:
        if self._stall_timer is not None:
            self._stall_timer.cancel()
        self._stall_timer = self._owner.clock.call_later(STALL_SECONDS, self._give_up)

    def _give_up(self) -> None:
        self.abort(error=StreamResetError("the end of the stream was not read", ErrorCodes.CANCEL))

    def _credit(self) -> None:
        if self._reading and not (self.received_end or self._closing):
            increment = self._window.credit(self._owner.clock.time())
            self._outbox.add(frames.window_update(self.id, increment))

    def _credit_discarded(self) -> None:
        """Some peers read nothing until they have finished writing, so let them finish."""
        window = self._window
        if window.open * 2 <= window.size:
            self._outbox.add(frames.window_update(self.id, window.size - window.open))
            window.open, window.taken = window.size, 0

    def _deliver(self) -> None:
        """Bring the protocol up to date: held data, then the end of it, then the stream's fate."""
        while self._held and self._reading and self._protocol is not None:
            data = bytes(memoryview(self._held)[:BATCH_BYTES])
            del self._held[:BATCH_BYTES]
            self._window.taken += len(data)
            if self._stall_timer is not None:
                self._watch_for_stall()
            self._tell(self._protocol.data_received, data)
        if self._held:
            return
        if self._window.taken * 2 >= self._window.size:
            self._credit()
        if self.received_end and self._protocol and not (self._told_end or self._discarding):
            self._told_end = True
            if not self._tell(self._protocol.eof_received):
                self.close()
        if not self._on_wire:
            self._finish()

    def _finish(self) -> None:
        if not self._finished:
            self._finished, self._on_exceeded = True, None
            self._window.release()
            if self._stall_timer is not None:
                self._stall_timer.cancel()
            self._owner.stream_finished(self)
        if self._protocol is not None:
            # Letting go of the protocol frees both at once, without the cycle collector.
            protocol, self._protocol = self._protocol, None
            self._tell(protocol.connection_lost, self.error)

    def _tell(self, callback: Callable[..., object], *arguments: object) -> object:
        try:
            return callback(*arguments)
        except Exception as error:
            self._fail(error)
            return None

    def _fail(self, error: Exception) -> None:
        """A fault in one stream's protocol must not take its siblings down."""
        log.error("a stream's protocol failed", exc_info=error)
        self.abort(ErrorCodes.INTERNAL_ERROR, error)
