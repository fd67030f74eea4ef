"""The client's bytes, cut into messages and handled strictly one after another.

Most messages are handled at once. When one needs to wait, so do all that follow it.
"""

import asyncio
from collections.abc import Callable, Coroutine, Mapping
from typing import Any

from gatepass.sql.verdicts import SqlReason
from gatepass_dataplane.leg import Leg
from gatepass_dataplane.postgres.budget import MAX_TEXT_BYTES, Share
from gatepass_dataplane.postgres.messages import HEADER_BYTES, Frontend, read_header
from gatepass_dataplane.postgres.pipeline import BLOCKED, COPYING, HEAD_BYTES, Pipeline
from gatepass_dataplane.postgres.refusals import RefusedError, violation

Work = Coroutine[Any, Any, object]
Handler = Callable[[bytes], Work | None]

_MAX_MESSAGE_BYTES = 1 << 30
_HAS_TEXT = frozenset({Frontend.QUERY, Frontend.PARSE})
_HAS_DATA = frozenset({Frontend.BIND, Frontend.FUNCTION_CALL, Frontend.COPY_DATA})


class Inbox:
    def __init__(
        self,
        client: Leg,
        pipeline: Pipeline,
        share: Share,
        handlers: Mapping[int, Handler],
        refuse: Callable[[int, RefusedError], Work],
        on_failure: Callable[[Exception], None],
    ) -> None:
        """Of a long message that holds no SQL, a handler gets only the head. If it sends that,
        the rest follows it."""
        self._on_empty: Callable[[], None] | None = None
        self._client, self._pipeline, self._share = client, pipeline, share
        self._handlers, self._refuse, self._on_failure = handlers, refuse, on_failure
        self._task: asyncio.Task[object] | None = None
        self._waiting = bytearray()
        self._wanted = self._reserved = 0
        self._rest = 0
        self._head: bytes | None = None
        self._passes_rest = False

    def when_empty(self, callback: Callable[[], None]) -> None:
        """Call it once all that has arrived has been handled."""
        self._on_empty = callback
        if self._task is None:
            callback()

    def feed(self, data: bytes) -> None:
        if self._task is not None:
            self._waiting += data
            if len(self._waiting) > HEAD_BYTES:
                self._client.hold("busy")
        elif self._waiting:
            self._waiting += data
            self._pump(b"", 0)
        else:
            self._pump(data, 0)

    def close(self) -> None:
        if self._task is not None:
            self._task.cancel()
        self._handlers, self._waiting = {}, bytearray()

    def _pump(self, data: bytes, at: int) -> None:
        waiting = self._waiting
        while True:
            if at < len(data):
                at = self._handle(data, at)
            if self._task is not None:
                break
            if at < len(data):
                waiting[:0] = data[at:]
            if not waiting or len(waiting) < self._wanted:
                break
            data, at = bytes(waiting), 0
            waiting.clear()
        self._pipeline.flush()
        if self._on_empty is not None and self._task is None:
            self._on_empty()

    def _handle(self, data: bytes, at: int) -> int:
        """Returns where it stopped: at an incomplete message, or after one that must wait."""
        size, pipeline, handlers = len(data), self._pipeline, self._handlers
        self._wanted = HEADER_BYTES
        if self._rest:
            at = self._pass_rest(data, at)
        while at + HEADER_BYTES <= size:
            kind, length = read_header(data, at)
            end = at + 1 + length
            if pipeline.mode == BLOCKED:
                return self._defer(pipeline.unblocked(), data, at)
            if kind not in handlers or length < 4:
                raise violation(f"invalid message: type {kind}, length {length}")
            if end > size or length > HEAD_BYTES:
                return self._handle_unusual(kind, data, at, end)
            message = data[at:end]
            work = self._set_aside(kind, message) if pipeline.mode else handlers[kind](message)
            if work is not None:
                return self._defer(work, data, end)
            at = end
        return at

    def _handle_unusual(self, kind: int, data: bytes, at: int, end: int) -> int:
        """A message that is incomplete, long, or both."""
        size = end - at
        if size > HEAD_BYTES + 1:
            if size > _MAX_MESSAGE_BYTES or kind not in _HAS_TEXT | _HAS_DATA:
                raise violation(f"invalid message: type {kind}, length {size - 1}")
            if self._pipeline.mode == COPYING and kind != Frontend.COPY_DATA:
                raise violation(f"unexpected message of type {kind} during COPY")
            if kind in _HAS_DATA:
                size = HEAD_BYTES
            elif refusal := self._reserve(size, len(data) - at):
                self._release()
                self._rest, self._passes_rest = size, False
                return self._defer(self._refuse(kind, refusal), data, at)
        if at + size > len(data):
            self._wanted = self._reserved or size
            return at
        message = data[at : at + size]
        self._rest = end - at - size
        self._head = message if self._rest else None
        return self._defer(self._handle_long(kind, message), data, at + size)

    async def _handle_long(self, kind: int, message: bytes) -> None:
        await self._pipeline.unblocked()
        is_flowing = not self._pipeline.mode
        work = self._handlers[kind](message) if is_flowing else self._set_aside(kind, message)
        if work is not None:
            await work
        self._passes_rest = self._head is not None and self._pipeline.last_sent is self._head
        self._release()

    def _release(self) -> None:
        self._share.give_back(self._reserved)
        self._head, self._reserved = None, 0

    def _reserve(self, size: int, arrived: int) -> RefusedError | None:
        """In doubling steps, so that to announce a long text takes nothing from the others."""
        if size > MAX_TEXT_BYTES:
            text = f"the statement is longer than {MAX_TEXT_BYTES >> 20} MiB"
            return RefusedError(SqlReason.TOO_LARGE, text)
        reserved = min(size, 2 * arrived)
        try:
            self._share.take(reserved - self._reserved)
        except RefusedError as refusal:
            return refusal
        self._reserved = reserved
        return None

    def _pass_rest(self, data: bytes, at: int) -> int:
        end = min(at + self._rest, len(data))
        self._rest -= end - at
        if self._passes_rest:
            self._pipeline.pass_on(data[at:end])
        if self._rest:
            self._wanted = 0
        return end

    def _set_aside(self, kind: int, message: bytes) -> Work | None:
        """While a COPY is under way, or the server skips to the next Sync."""
        pipeline = self._pipeline
        if kind == Frontend.TERMINATE:
            return self._handlers[kind](message)
        if pipeline.mode != COPYING:
            return self._handlers[kind](message) if kind == Frontend.SYNC else None
        if kind == Frontend.COPY_DATA:
            pipeline.pass_on(message)
        elif kind in (Frontend.COPY_DONE, Frontend.COPY_FAIL):
            pipeline.pass_on(message)
            pipeline.block()
        elif kind not in (Frontend.SYNC, Frontend.FLUSH):
            # The server ignores those two, unless the COPY has just failed. Not sending them
            # leaves no doubt.
            raise violation(f"unexpected message of type {kind} during COPY")
        return None

    def _defer(self, work: Work, data: bytes, at: int) -> int:
        self._task = asyncio.create_task(work)
        self._task.add_done_callback(lambda task: self._resume(task, data, at))
        return at

    def _resume(self, task: "asyncio.Task[object]", data: bytes, at: int) -> None:
        self._task = None
        try:
            if not task.cancelled():
                task.result()
                if self._handlers:
                    self._wanted = 0
                    self._pump(data, at)
                    if self._task is None or len(self._waiting) <= HEAD_BYTES:
                        self._client.release("busy")
        except Exception as error:
            self._on_failure(error)
