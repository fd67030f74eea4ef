"""A bounded cache of issuers' keys, which fetches each set once however many requests want it."""

import asyncio
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from gatepass.aauth.errors import SignatureError
from gatepass.aauth.keys import PublicKey
from gatepass.errors import GatepassError

DEFAULT_FRESH_SECONDS = 300.0
KEPT_SECONDS = 24 * 3600.0
_FIRST_BACKOFF = 5.0
_LONGEST_BACKOFF = 300.0
_QUEUE_SECONDS = 2.0
_BUSY = "too many issuers are being looked up"

Clock = Callable[[], float]


class BusyError(GatepassError):
    """Too much is being fetched. No expired key serves then, or a flood could keep one alive."""


class KeySet(NamedTuple):
    keys: Mapping[str, PublicKey]
    size: int
    fresh_seconds: float | None


class Capacity(NamedTuple):
    entries: int
    bytes: int
    fetches: int
    """At once. Eight times as many may be waiting."""


@dataclass(slots=True)
class Entry:
    keys: Mapping[str, PublicKey] = field(default_factory=dict)
    size: int = 0
    fresh_until: float = 0.0
    kept_until: float = 0.0
    next_fetch: float = 0.0
    backoff: float = 0.0
    failure: SignatureError | None = None
    """Of the latest fetch."""
    fetching: asyncio.Task[bool] | None = None


Load = Callable[[], Awaitable[KeySet]]


class Shelf:
    def __init__(self, capacity: Capacity, clock: Clock) -> None:
        self._capacity, self._clock = capacity, clock
        self._entries: OrderedDict[Hashable, Entry] = OrderedDict()
        self._bytes = 0
        self._slots = asyncio.Semaphore(capacity.fetches)
        self._tasks: set[asyncio.Task[bool]] = set()

    def __len__(self) -> int:
        return len(self._entries)

    def __contains__(self, name: Hashable) -> bool:
        return name in self._entries

    def fresh_key(self, name: Hashable, kid: str) -> PublicKey | None:
        entry = self._entries.get(name)
        if entry is None:
            return None
        now = self._clock()
        if now >= entry.fresh_until and now >= min(entry.next_fetch, entry.kept_until):
            return None
        self._entries.move_to_end(name)
        return entry.keys.get(kid)

    async def refreshed(self, name: Hashable, load: Load, interval: float, kid: str) -> Entry:
        """The entry, fetched again if its turn has come. Raises `BusyError`."""
        entry = self._entries.get(name) or Entry()
        if self._clock() >= entry.kept_until:
            entry.keys = {}
        if entry.fetching is None and self._clock() >= entry.next_fetch:
            self._begin(name, entry, load, interval)
        # Nobody waits a second time for an issuer that is down, if its old key will do.
        must_wait = not (entry.failure and kid in entry.keys)
        if entry.fetching and must_wait and not await asyncio.shield(entry.fetching):
            raise BusyError(_BUSY)
        return entry

    def prune(self) -> None:
        now = self._clock()
        for name, entry in list(self._entries.items()):
            if not entry.fetching and now > max(
                entry.kept_until, entry.next_fetch + _LONGEST_BACKOFF
            ):
                self._bytes -= self._entries.pop(name).size

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    def _begin(self, name: Hashable, entry: Entry, load: Load, interval: float) -> None:
        if len(self._tasks) >= self._capacity.fetches * 8:
            raise BusyError(_BUSY)
        self._entries[name] = entry
        entry.fetching = task = asyncio.create_task(self._fetch(entry, load, interval))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _fetch(self, entry: Entry, load: Load, interval: float) -> bool:
        """False if it never got its turn."""
        try:
            async with asyncio.timeout(_QUEUE_SECONDS):
                await self._slots.acquire()
            try:
                self._keep(entry, await load(), interval)
            except SignatureError as failure:
                self._back_off(entry, failure, interval)
            finally:
                self._slots.release()
        except TimeoutError:
            return False
        finally:
            entry.fetching = None
            self._make_room()
        return True

    def _keep(self, entry: Entry, found: KeySet, interval: float) -> None:
        now = self._clock()
        fresh = DEFAULT_FRESH_SECONDS if found.fresh_seconds is None else found.fresh_seconds
        # The first fetch does not use up the turn, or a rotation just after it would be an outage.
        entry.next_fetch = now + interval if entry.kept_until else now
        entry.fresh_until = now + min(max(fresh, interval), KEPT_SECONDS)
        entry.kept_until = now + KEPT_SECONDS
        self._bytes += found.size - entry.size
        entry.keys, entry.size, entry.failure, entry.backoff = found.keys, found.size, None, 0.0

    def _back_off(self, entry: Entry, failure: SignatureError, interval: float) -> None:
        least = interval if entry.keys else min(_FIRST_BACKOFF, interval)
        entry.backoff = max(least, min(entry.backoff * 2, _LONGEST_BACKOFF))
        entry.next_fetch = self._clock() + entry.backoff
        # A copy, without the frames and the documents that its traceback would keep alive.
        entry.failure = SignatureError(failure.code, failure.step, failure.detail)

    def _make_room(self) -> None:
        """Those without keys go first, so that names which lead nowhere displace no issuer."""
        if self._fits():
            return
        idle = [name for name, entry in self._entries.items() if not entry.fetching]
        # A few failures stay even so: each keeps its server from being asked again at once.
        failed = [name for name in idle if not self._entries[name].keys]
        for name in dict.fromkeys(failed[: -(self._capacity.entries // 8 or 1)] + idle):
            self._bytes -= self._entries.pop(name).size
            if self._fits():
                return

    def _fits(self) -> bool:
        return len(self._entries) <= self._capacity.entries and self._bytes <= self._capacity.bytes
