"""Following files as they change, and keeping the last good contents when they break.

Files are polled. That costs a few `stat` calls, and unlike inotify it misses nothing: an editor's
rename, the kubelet's swap of `..data`, a bind mount and a network file system all look alike.
"""

import asyncio
import math
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Generic, TypeVar

from prometheus_client import Counter, Gauge

from gatepass.errors import GatepassError
from gatepass.files import is_open_for_writing
from gatepass.logs import get_logger
from gatepass.service import wait_for_event

T = TypeVar("T")

_POLL_SECONDS = 0.1
# A file being saved is empty or cut short for a moment, and an empty policy revokes everything.
_SETTLE_SECONDS = 0.06
_WRITER_SECONDS = 30.0
# However many files there are, looking at them takes no more than this share of the time.
_POLL_SHARE = 0.05

_RELOADS = Counter("gatepass_reloads", "Attempts to load changed files.", ["source", "result"])
_VALID = Gauge("gatepass_files_valid", "0 while the last good files are in use.", ["source"])

log = get_logger()


class Reloader(Generic[T]):
    """`files` lists what to watch, and `load` reads it or raises `GatepassError`."""

    def __init__(
        self, source: str, files: Callable[[], Iterable[Path]], load: Callable[[], T]
    ) -> None:
        self._source = source
        self._files = files
        self._load = load
        self._requested = asyncio.Event()
        self._open_since = math.inf
        self._seen = self._stamp()
        self.initial = load()
        for result in ("loaded", "rejected"):
            _RELOADS.labels(source, result)
        _VALID.labels(source).set(1)

    def request(self) -> None:
        """Load again now, changed or not."""
        self._requested.set()

    async def run(self, apply: Callable[[T], None]) -> None:
        pause = _POLL_SECONDS
        while True:
            requested = await wait_for_event(self._requested, pause)
            self._requested.clear()
            started = time.monotonic()
            stamp = await asyncio.to_thread(self._stamp)
            pause = max(_POLL_SECONDS, (time.monotonic() - started) / _POLL_SHARE)
            if requested or stamp != self._seen:
                await asyncio.sleep(_SETTLE_SECONDS)
                if await asyncio.to_thread(self._is_being_written):
                    self.request()
                    continue
                await self._reload(stamp, apply)

    async def _reload(self, stamp: object, apply: Callable[[T], None]) -> None:
        outcome: T | GatepassError
        try:
            outcome = await asyncio.to_thread(self._load)
        except GatepassError as error:
            outcome = error
        if stamp != await asyncio.to_thread(self._stamp):
            self.request()  # still changing, so what we read may mix two versions
            return
        self._seen = stamp
        if isinstance(outcome, GatepassError):
            for line in str(outcome).splitlines():
                log.error(f"invalid {self._source}; keeping the last good one", error=line)
            self._count("rejected")
        else:
            apply(outcome)
            log.info(f"reloaded the {self._source}")
            self._count("loaded")

    def _count(self, result: str) -> None:
        _RELOADS.labels(self._source, result).inc()
        _VALID.labels(self._source).set(result == "loaded")

    def _is_being_written(self) -> bool:
        """A shell's `>` empties a file long before a slow program fills it."""
        try:
            # Only empty files count, because a network file system calls every file open.
            empty = (path for path in self._files() if path.stat().st_size == 0)
            is_open = any(map(is_open_for_writing, empty))
        except (OSError, GatepassError):
            is_open = False
        self._open_since = min(self._open_since, time.monotonic()) if is_open else math.inf
        return is_open and time.monotonic() - self._open_since < _WRITER_SECONDS

    def _stamp(self) -> object:
        try:
            stats = [(path, path.stat()) for path in self._files()]
        except (OSError, GatepassError) as error:
            return str(error)
        return [(path, s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for path, s in stats]
