"""The one audit writer: a queue, and a task that commits it in batches.

Appending only encodes and queues. The task wakes when somebody waits, or when records have
lingered long enough, so all that arrives during one commit shares the next.
"""

import asyncio
import math
import time
from collections.abc import Mapping, Sequence
from typing import Self

from gatepass.audit.chain import (
    CLOSED,
    OPENED,
    WITNESSED,
    Chain,
    Position,
    Seal,
    from_micros,
    now_micros,
)
from gatepass.audit.details import decode_details, encode_details, storable_event
from gatepass.audit.stores import Batch, ChainTakenError, Entry, LogStore, PostgresStore, Store
from gatepass.audit.waiters import Waiters
from gatepass.errors import GatepassError
from gatepass.logs import get_logger
from gatepass.pki.certificates import Role
from gatepass.times import format_time

LINGER = 0.05
CHECKPOINT_INTERVAL = 0.5
RETRY_PAUSE = 0.2
OPEN_TIMEOUT = 15.0
_BATCH_RECORDS = 1000
_BATCH_BYTES = 1 << 20

log = get_logger()


class AuditUnavailableError(GatepassError):
    """Records cannot be stored now, so nothing that depends on one may be granted."""


class AuditLog:
    def __init__(
        self,
        store: Store,
        *,
        max_records: int = 20_000,
        max_bytes: int = 16 << 20,
        close_timeout: float = 3.0,
    ) -> None:
        self._store = store
        self._max_records, self._max_bytes = max_records, max_bytes
        self._close_timeout = close_timeout
        self.latest_seal: Seal | None = None
        """The last checkpoint that is known to be committed."""

        self._queue: list[Entry] = []
        self._queued_bytes = 0
        # These count records. Unlike sequence numbers, they run on when the chain is replaced.
        self._appended = self._stored = self._sealed = 0
        self._for_room = Waiters(lambda: self._unavailable("its queue is full"))
        self._for_commit = Waiters(self._unavailable)
        self._for_seal = Waiters(self._unavailable)

        self._task: asyncio.Task[None] | None = None
        self._wake: asyncio.Future[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = math.inf
        self._next_checkpoint = 0.0
        self._failure: str | None = None
        self._is_closed = False

        self._seq = 0
        if isinstance(store, LogStore):
            self._lines: LogStore | None = store
            self.chain = store.name
        else:
            self._lines = None
            self._begin(store.new_chain(), [(OPENED, {})])

    @property
    def queued(self) -> int:
        return len(self._queue)

    @property
    def is_healthy(self) -> bool:
        return self._failure is None and not self._is_closed and self.has_room()

    async def __aenter__(self) -> Self:
        if isinstance(self._store, PostgresStore):
            self._task = asyncio.create_task(self._write(self._store), name=f"audit {self.chain}")
            try:
                await self.seal(OPEN_TIMEOUT)
            except BaseException:
                self._stop(self._store)
                raise
        return self

    async def __aexit__(self, *_: object) -> None:
        if isinstance(self._store, PostgresStore) and self._task is not None:
            self.append(CLOSED, {})
            self._is_closed = True
            self._lines = LogStore()
            self._wake_writer()
            try:
                await asyncio.wait([self._task], timeout=self._close_timeout)
            finally:
                self._stop(self._store)

    def append(self, event: str, details: Mapping[str, object]) -> str:
        """Queue a record and return its id. It never refuses: `room` is what admits new work."""
        return self.append_encoded(event, encode_details(details))

    def append_encoded(self, event: str, text: str) -> str:
        """For records so frequent that their writer keeps most of `encode_details`' text ready."""
        self._seq += 1
        record_id = f"{self.chain}:{self._seq}"
        if self._lines is not None:
            self._lines.write(record_id, storable_event(event), decode_details(text))
            return record_id
        self._queue.append((now_micros(), storable_event(event), text))
        self._queued_bytes += len(text)
        self._appended += 1
        if len(self._queue) == 1 and self._task is not None:
            self._wake_writer_in(LINGER)
        return record_id

    def has_room(self) -> bool:
        return len(self._queue) < self._max_records and self._queued_bytes < self._max_bytes

    async def room(self, timeout: float) -> None:
        """Wait until the queue is below its bounds."""
        if not self.has_room():
            deadline = time.monotonic() + timeout
            self._wake_writer()
            # Those who were woken before us may have filled it again.
            while not self.has_room():
                await self._for_room.wait(0, deadline - time.monotonic())

    async def durable(self, timeout: float) -> None:
        """Wait until all that was appended is committed. On failure it stays queued."""
        if self._is_closed:
            raise self._unavailable()
        if self._stored < self._appended:
            self._wake_writer()
            await self._for_commit.wait(self._appended, timeout)

    async def seal(self, timeout: float) -> None:
        """Wait until all that was appended is committed, and covered by a checkpoint."""
        if self._is_closed:
            raise self._unavailable()
        if self._sealed < self._appended:
            self._wake_writer()
            await self._for_seal.wait(self._appended, timeout)

    def _unavailable(self, otherwise: str = "no answer in time") -> AuditUnavailableError:
        reason = "it is closed" if self._is_closed else self._failure or otherwise
        return AuditUnavailableError(f"cannot write the audit log: {reason}")

    def _begin(self, chain: Chain, opening: Sequence[tuple[str, Mapping[str, object]]]) -> None:
        """Put a new chain's first records at the front of the queue."""
        self._chain, self.chain = chain, chain.id
        self._end = Position(chain.id, 0, chain.genesis)
        entries = [(now_micros(), event, encode_details(details)) for event, details in opening]
        self._queue[:0] = entries
        self._queued_bytes += sum(len(text) for _, _, text in entries)
        self._seq = len(self._queue)
        # They take the counts of the last stored records, so the marks of those who wait hold.
        self._stored = self._sealed = self._stored - len(entries)

    async def _write(self, store: PostgresStore) -> None:
        loop = asyncio.get_running_loop()
        while not (self._is_closed and self._sealed == self._appended):
            self._wake = loop.create_future()
            if not (self._is_closed or self._for_commit or self._for_seal or self._is_backed_up()):
                if self._queue:
                    self._wake_writer_in(LINGER)
                elif self._sealed < self._stored:
                    self._wake_writer_in(self._next_checkpoint - time.monotonic())
                await self._wake
            if batch := self._next_batch(store):
                await self._commit(store, batch)

    def _is_backed_up(self) -> bool:
        return len(self._queue) >= _BATCH_RECORDS or self._queued_bytes >= _BATCH_BYTES

    def _next_batch(self, store: PostgresStore) -> Batch | None:
        entries = self._queue[:_BATCH_RECORDS]
        if self._queued_bytes > _BATCH_BYTES:
            entries = _within(entries, _BATCH_BYTES)
        now = time.monotonic()
        is_last = len(entries) == len(self._queue)
        is_due = now >= self._next_checkpoint or self._end.seq == 0
        is_wanted = is_last and (self._is_closed or bool(self._for_seal))
        signs = (is_due or is_wanted) and self._sealed < self._stored + len(entries)
        if not entries and not signs:
            return None
        batch = Batch.after(self._chain, self._end, entries)
        if signs:
            batch.checkpoint = store.sign(batch, closed=self._is_closed and is_last)
            self._next_checkpoint = now + CHECKPOINT_INTERVAL
        return batch

    async def _commit(self, store: PostgresStore, batch: Batch) -> None:
        while True:
            try:
                await store.write(batch)
                break
            except ChainTakenError as error:
                self._move_to(store.new_chain(), str(error))
                await asyncio.sleep(RETRY_PAUSE)
                return
            except Exception as error:  # whatever went wrong, the records must not be given up
                self._note_failure(str(error) or type(error).__name__)
                await asyncio.sleep(RETRY_PAUSE)
        if self._failure is not None:
            self._failure = None
            log.info("the audit log is being written again", chain=self.chain)
        _, _, texts, _ = batch.columns
        del self._queue[: len(texts)]
        self._queued_bytes -= sum(map(len, texts))
        self._stored += len(texts)
        self._end = batch.end
        self._for_commit.release(self._stored)
        self._for_room.release(0)
        if batch.checkpoint is not None:
            self._sealed = self._stored
            self.latest_seal = Seal(batch.chain, batch.checkpoint)
            self._for_seal.release(self._sealed)

    def _note_failure(self, reason: str) -> None:
        if self._failure is None and self.latest_seal is not None:
            log.error("cannot write the audit log", chain=self.chain, reason=reason)
        self._failure = reason
        self._for_commit.fail()
        self._for_seal.fail()

    def _move_to(self, chain: Chain, reason: str) -> None:
        """Carry the queue over to a new chain. Each record keeps the id that it was given."""
        for index, (record_id, (at, event, text)) in enumerate(self._queued_records()):
            text = encode_details({"first_id": record_id} | decode_details(text))
            self._queue[index] = (at, event, text)
        self._queued_bytes = sum(len(text) for _, _, text in self._queue)
        log.error(reason, new_chain=chain.id)
        opening: list[tuple[str, Mapping[str, object]]] = []
        # If none of the old chain was stored, its opening is still at the front of the queue.
        if self._end.seq:
            opening.append((OPENED, {"follows": self._end.to_details(), "reason": reason}))
            if self.latest_seal is not None and chain.id.startswith(Role.AUTHORITY):
                # The anchor moves to the new chain, so even its first seal must vouch for the old.
                opening.append((WITNESSED, self.latest_seal.checkpoint.position.to_details()))
        self._begin(chain, opening)

    def _queued_records(self) -> list[tuple[str, Entry]]:
        numbered = enumerate(self._queue, self._end.seq + 1)
        return [(f"{self.chain}:{seq}", entry) for seq, entry in numbered]

    def _wake_writer(self) -> None:
        if self._wake is not None and not self._wake.done():
            self._wake.set_result(None)

    def _wake_writer_in(self, delay: float) -> None:
        """An earlier timer is left running: waking too soon costs less than setting it anew."""
        due = time.monotonic() + delay
        if due < self._timer_due:
            if self._timer is not None:
                self._timer.cancel()
            self._timer_due = due
            self._timer = asyncio.get_running_loop().call_later(max(delay, 0.001), self._on_timer)

    def _on_timer(self) -> None:
        self._timer, self._timer_due = None, math.inf
        self._wake_writer()

    def _stop(self, store: PostgresStore) -> None:
        for pending in (self._task, self._timer):
            if pending is not None:
                pending.cancel()
        store.close()
        self._is_closed = True
        self._lines = LogStore()
        if self._queue and (self.latest_seal is not None or len(self._queue) > 1):
            log.error("these audit records may not have been stored", count=len(self._queue))
            for record_id, (at, event, text) in self._queued_records():
                details = decode_details(text) | {"recorded_at": format_time(from_micros(at))}
                self._lines.write(record_id, event, details)
        self._queue, self._queued_bytes = [], 0
        for waiters in (self._for_room, self._for_commit, self._for_seal):
            waiters.fail()


def _within(entries: list[Entry], limit: int) -> list[Entry]:
    """The first entries, up to and including the one that reaches `limit` bytes."""
    for count, (_, _, text) in enumerate(entries, 1):
        if (limit := limit - len(text)) <= 0:
            return entries[:count]
    return entries
