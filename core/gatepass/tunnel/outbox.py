"""The sending half of a connection: frames leave in batches, and waiting streams take turns."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Protocol

from gatepass.tunnel import frames
from gatepass.tunnel.windows import INITIAL_WINDOW

BATCH_BYTES = 256 * 1024
TURN_BYTES = 64 * 1024
ROUND_BYTES = 1 << 20
"""Past this in one round of events, writers pause until the next. The loop would otherwise read
megabytes from each busy socket before it looked at anything else."""


class Sender(Protocol):
    def take_turn(self) -> None:
        """Send up to `TURN_BYTES`, and join the queue again if more could go."""


class Outbox:
    __slots__ = (
        "_call_soon",
        "_parts",
        "_scheduled",
        "_size",
        "_waiting",
        "_write",
        "backlog",
        "frame_size",
        "paused",
        "this_round",
        "window",
    )

    def __init__(
        self, write: Callable[[bytes], None], call_soon: Callable[[Callable[[], None]], object]
    ) -> None:
        self._write = write
        self._call_soon = call_soon
        self._parts: list[bytes | memoryview] = []
        self._size = 0
        self._scheduled = False
        self._waiting: OrderedDict[Sender, None] = OrderedDict()
        self.window = INITIAL_WINDOW
        self.frame_size = frames.DEFAULT_FRAME_SIZE
        self.paused = False
        self.this_round = 0
        self.backlog = 0
        """Bytes of control frames added since the peer stopped reading."""

    def add(self, frame: bytes) -> None:
        """Send a frame that flow control does not govern."""
        self._parts.append(frame)
        if self.paused:
            self.backlog += len(frame)
        self.flush_soon()

    def offer(self, stream_id: int, data: bytes, stream_window: int) -> int:
        """Send as much of `data` as may go ahead of nobody, and return how much that is."""
        if self._waiting or self.paused:
            return 0
        size = min(len(data), stream_window, self.window, BATCH_BYTES)
        if size <= 0:
            return 0
        self.add_data(stream_id, data, size)
        return size

    def add_data(self, stream_id: int, data: bytes, size: int) -> None:
        """Send the first `size` bytes of `data`. The caller has checked both windows."""
        parts, step = self._parts, self.frame_size
        if len(data) == size <= step:
            parts += frames.pack_header(size << 8, 0, stream_id), data
        else:
            view = memoryview(data)[:size]
            for start in range(0, size, step):
                piece = view[start : start + step]
                parts += frames.pack_header(len(piece) << 8, 0, stream_id), piece
        self.window -= size
        self._size += size
        self.this_round += size
        if self._size >= BATCH_BYTES:
            self.write_batch()
        if not self._scheduled:
            self.flush_soon()

    def join_queue(self, sender: Sender) -> None:
        self._waiting[sender] = None
        self.flush_soon()

    def leave_queue(self, sender: Sender) -> None:
        self._waiting.pop(sender, None)

    def resume(self) -> None:
        self.paused, self.backlog = False, 0
        self.flush_soon()

    def flush_soon(self) -> None:
        """Waiting for the end of this round of events lets many streams share one write."""
        if not self._scheduled:
            self._scheduled = True
            self._call_soon(self._flush)

    def write_batch(self) -> None:
        if self._parts:
            batch = b"".join(self._parts)
            self._parts.clear()
            self._size = 0
            self._write(batch)

    def _flush(self) -> None:
        while self._waiting and self.window > 0 and not self.paused:
            self._waiting.popitem(last=False)[0].take_turn()
        self._scheduled, self.this_round = False, 0
        self.write_batch()
