"""One timer for all deadlines, so that a request sets none."""

import asyncio
from time import monotonic
from typing import Protocol

from gatepass.logs import get_logger

INTERVAL = 0.25

log = get_logger()


class Watched(Protocol):
    def check(self, now: float) -> bool:
        """Act on what is overdue. False if there is nothing more to watch."""


_watched: dict[asyncio.AbstractEventLoop, set[Watched]] = {}


def watch(subject: Watched) -> None:
    loop = asyncio.get_running_loop()
    if loop not in _watched:
        _watched[loop] = set()
        loop.call_later(INTERVAL, _sweep, loop)
    _watched[loop].add(subject)


def _sweep(loop: asyncio.AbstractEventLoop) -> None:
    subjects, now = _watched[loop], monotonic()
    for subject in list(subjects):
        try:
            if not subject.check(now):
                subjects.discard(subject)
        except Exception:
            log.exception("a deadline could not be checked")
    if subjects:
        loop.call_later(INTERVAL, _sweep, loop)
    else:
        del _watched[loop]
