"""What was sent to the server, and which of its replies belongs to what.

The server answers in order, so a queue of what it still owes is enough to know when each message
took effect, failed or was skipped. Rows are counted past by their headers, and never read.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence

from gatepass_dataplane.leg import Leg
from gatepass_dataplane.postgres import messages
from gatepass_dataplane.postgres.messages import HEADER_BYTES, Backend, Frontend, read_header
from gatepass_dataplane.postgres.refusals import violation

HEAD_BYTES = 1 << 16
"""Of a longer message only so much is looked at. The rest streams through."""
_MAX_OWED = 2048
_MAX_OWN_ROW_BYTES = 16 << 20

FLOWING, BLOCKED, COPYING, SKIPPING = range(4)
"""Whether the client's messages go on; wait until nothing is owed; may only be a COPY's; or are
dropped until its next Sync, as the server drops them after an error."""

_UNREAD = frozenset({Backend.DATA_ROW, Backend.COPY_DATA})
_ENDED_BY_READY = frozenset({Frontend.SYNC, Frontend.QUERY, Frontend.FUNCTION_CALL})
_UNASKED = frozenset({Backend.NOTIFICATION, Backend.PARAMETER_STATUS})


class Watcher:
    """Learns what became of one message. `ended` is always its last call."""

    __slots__ = ()

    def completed(self, tag: bytes) -> None:
        """A statement ran to its end, or with no tag, to the row limit."""

    def failed(self, body: bytes) -> None:
        pass

    def ended(self, is_done: bool) -> None:
        """It was done unless it failed, was skipped, or the connection closed first."""


NOBODY = Watcher()


class Aside(Watcher):
    """The outcome of the gateway's own messages."""

    __slots__ = ("error", "row")

    def __init__(self) -> None:
        self.row = b""
        self.error: dict[str, str] | None = None

    def failed(self, body: bytes) -> None:
        self.error = messages.report_fields(body)


class SkippedError(Exception):
    """An earlier message has failed, so the server would ignore this one."""


class Pipeline:
    def __init__(self, client: Leg, server: Leg, settings: dict[str, str]) -> None:
        self.mode = FLOWING
        self.status = messages.IDLE
        self.settings = settings
        """As last reported. The server reports a change only when it is next ready."""
        self.batch = 0
        """Counts Syncs. Within one batch, a message runs only if all before it succeeded."""
        self.has_work = False
        """A Sync now would commit something, or drop a portal."""
        self.last_sent: bytes | None = None
        self.hides_ready = self.last_query_failed = False
        self.on_setting: Callable[[], None] = lambda: None
        self.on_idle: Callable[[], None] = lambda: None
        """No transaction is open, and nothing is owed."""

        self._client, self._server = client, server
        self._unsent: list[bytes] = []
        self._owed: deque[tuple[int, Watcher]] = deque()
        self._last_kind = Frontend.SYNC
        self._has_failed = False
        self._aside: Aside | None = None
        self._progress: asyncio.Future[None] | None = None

        self._partial = bytearray()
        self._wanted = 0
        self._rest = 0
        self._hides_rest = False
        self._interjections: list[bytes] = []
        self._readers: dict[int, Callable[[bytes], object]] = {
            Backend.PARSE_COMPLETE: self._done,
            Backend.BIND_COMPLETE: self._done,
            Backend.CLOSE_COMPLETE: self._done,
            Backend.ROW_DESCRIPTION: self._described,
            Backend.NO_DATA: self._described,
            Backend.COMMAND_COMPLETE: self._completed,
            Backend.EMPTY_QUERY: self._completed,
            Backend.PORTAL_SUSPENDED: self._completed,
            Backend.FUNCTION_RESULT: lambda _: self._completed(b"CALL\0"),
            Backend.READY: self._ready,
            Backend.ERROR: self._error,
            Backend.PARAMETER_STATUS: self._setting,
            Backend.COPY_IN: self._copy_in,
            Backend.DATA_ROW: self._own_row,
        }
        passing = Backend.NOTICE, Backend.NOTIFICATION, Backend.PARAMETER_DESCRIPTION
        for kind in (*passing, Backend.COPY_OUT, Backend.COPY_DONE):
            self._readers[kind] = len

    @property
    def is_running(self) -> bool:
        return bool(self._owed)

    @property
    def is_at_rest(self) -> bool:
        """The server has said that it is ready, and has been sent nothing since."""
        return not self._owed and self._last_kind in _ENDED_BY_READY

    @property
    def is_between_messages(self) -> bool:
        return not self._rest

    def send(self, kind: int, message: bytes, watcher: Watcher = NOBODY) -> None:
        """A message that the server answers."""
        if self.mode == SKIPPING:
            watcher.ended(False)
            return
        self._unsent.append(message)
        self._owed.append((kind, watcher))
        self._last_kind, self.last_sent = kind, message
        if len(self._owed) >= _MAX_OWED:
            self.mode = BLOCKED

    def sync(self) -> None:
        if self.mode == SKIPPING:
            self.mode = FLOWING
        self.batch += 1
        self.has_work = False
        self.send(Frontend.SYNC, messages.SYNC)

    def block(self) -> None:
        """Send nothing more until what was last sent has been answered."""
        if self.mode != SKIPPING:
            self.mode = BLOCKED

    def pass_on(self, data: bytes) -> None:
        """Bytes that the server does not answer."""
        self._unsent.append(data)
        self.last_sent = data

    def flush(self) -> None:
        if unsent := self._unsent:
            self._server.write(b"".join(unsent))
            unsent.clear()

    def tell(self, message: bytes) -> None:
        """Our own message to the client, which must not land inside one of the server's."""
        if self._rest:
            self._interjections.append(message)
        else:
            self._client.write(message)

    async def drain(self) -> None:
        """Wait until the server owes nothing."""
        await self._wait_while(lambda: bool(self._owed))
        if self.mode == SKIPPING:
            raise SkippedError

    async def unblocked(self) -> None:
        await self._wait_while(lambda: self.mode == BLOCKED)

    async def aside(self, own: Sequence[bytes]) -> Aside:
        """Send messages of our own, and keep their replies from the client."""
        await self.drain()
        self._aside = aside = Aside()
        for message in own:
            self.send(message[0], message, aside)
        await self._wait_while(lambda: bool(self._owed))
        if self.mode == SKIPPING:
            self.sync()
            await self.drain()
        self._aside = None
        if self.is_at_rest:
            self.has_work = False
        return aside

    def close(self) -> None:
        while self._owed:
            self._owed.popleft()[1].ended(False)
        self._readers.clear()

    def feed(self, data: bytes) -> None:
        """What the server sent."""
        if self._partial:
            self._partial += data
            if len(self._partial) < self._wanted:
                return
            data, self._partial = bytes(self._partial), bytearray()
        elif self._rest and (self._hides_rest or self._interjections):
            data = self._finish_message(data)
        size, at, shown = len(data), self._rest, 0
        aside, readers = self._aside, self._readers
        self._wanted = HEADER_BYTES
        while at + HEADER_BYTES <= size:
            kind, length = read_header(data, at)
            end = at + 1 + length
            if kind in _UNREAD and aside is None:
                at = end
                continue
            if end > size and not self._has_head(kind, end - at, size - at):
                break
            if length < 4 or kind not in readers:
                raise violation(f"the server sent an unexpected message of type {kind}")
            is_hidden = readers[kind](data[at + HEADER_BYTES : end]) is True
            if is_hidden or (aside is not None and self._is_ours(kind, aside)):
                self._show(data[shown:at])
                shown = end
            at = end
        self._pass_replies(data, shown, at)

    def _pass_replies(self, data: bytes, shown: int, at: int) -> None:
        size = len(data)
        if at < size:
            self._partial += data[at:]
            self._rest = 0
        else:
            self._rest = at - size
            self._hides_rest = shown > size or (self._hides_rest and not size)
        if shown < at and shown < size:
            self._client.write(data[shown:at])
        if not self._owed and self.mode == BLOCKED:
            self.mode = FLOWING
        if self._progress is not None and not self._progress.done():
            self._progress.set_result(None)

    def _show(self, data: bytes) -> None:
        if data:
            self._client.write(data)

    def _has_head(self, kind: int, size: int, arrived: int) -> bool:
        if kind == Backend.DATA_ROW and size > _MAX_OWN_ROW_BYTES:
            raise violation("the catalog's answer is too large")
        self._wanted = size if kind == Backend.DATA_ROW else min(size, HEAD_BYTES)
        return arrived >= self._wanted

    def _finish_message(self, data: bytes) -> bytes:
        rest, data = data[: self._rest], data[self._rest :]
        self._rest -= len(rest)
        if not self._hides_rest:
            self._show(rest)
        if not self._rest:
            self._hides_rest = False
            self._show(b"".join(self._interjections))
            self._interjections.clear()
        return data

    def _is_ours(self, kind: int, aside: Aside) -> bool:
        if kind == Backend.ERROR:
            # The server's last words are for the client.
            return aside.error is not None and aside.error.get("V", aside.error.get("S")) == "ERROR"
        return kind not in _UNASKED

    async def _wait_while(self, condition: Callable[[], bool]) -> None:
        """The connection's idle timeout is its deadline."""
        if condition() and self._last_kind not in _ENDED_BY_READY:
            self._unsent.append(messages.FLUSH)
        self.flush()
        while condition():
            self._progress = asyncio.get_running_loop().create_future()
            await self._progress
        self._progress = None

    def _first(self) -> tuple[int, Watcher]:
        if not self._owed:
            raise violation("the server answered a message that was not sent")
        return self._owed[0]

    def _done(self, _: bytes) -> None:
        if not self._owed:
            self._first()
        self._owed.popleft()[1].ended(True)

    def _described(self, _: bytes) -> None:
        if self._first()[0] == Frontend.DESCRIBE:
            self._owed.popleft()

    def _completed(self, tag: bytes) -> None:
        kind, watcher = self._first()
        watcher.completed(tag)
        if kind == Frontend.EXECUTE:
            self._owed.popleft()
            watcher.ended(True)

    def _ready(self, body: bytes) -> bool:
        kind, watcher = self._first()
        if kind not in _ENDED_BY_READY or len(body) != 1:
            raise violation("the server was ready out of turn")
        self._owed.popleft()
        watcher.ended(not self._has_failed)
        self.status, self.last_query_failed, self._has_failed = body[0], self._has_failed, False
        if not self._owed and self._last_kind in _ENDED_BY_READY:
            self.last_sent = None
            if self.status == messages.IDLE:
                self.on_idle()
        return self.hides_ready and kind == Frontend.QUERY

    def _error(self, body: bytes) -> None:
        owed = self._owed
        if not owed:
            return
        kind, watcher = owed[0]
        watcher.failed(body)
        if kind in _ENDED_BY_READY:
            self._has_failed = True
            if self.mode == COPYING:
                self.mode = BLOCKED
            return
        while owed and owed[0][0] != Frontend.SYNC:
            owed.popleft()[1].ended(False)
        if not owed:
            self.mode = SKIPPING

    def _setting(self, body: bytes) -> None:
        name, value = messages.read_setting(body)
        if name in self.settings:
            self.settings[name] = value
            self.on_setting()

    def _copy_in(self, _: bytes) -> None:
        # Only a statement that was known to be a COPY has kept later messages from the server.
        if self.mode != BLOCKED or len(self._owed) != 1:
            raise violation("the server began a COPY that was not expected")
        self.mode = COPYING

    def _own_row(self, body: bytes) -> None:
        assert self._aside is not None
        self._aside.row = body[6:]
