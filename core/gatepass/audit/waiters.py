"""Callers who wait for a counter to reach a mark, each with a deadline."""

import asyncio
from collections import deque
from collections.abc import Callable


class Waiters:
    """They share one timer, which is set about once for each timeout's length, not each call.

    Marks must never decrease from one call to the next.
    """

    def __init__(self, overdue: Callable[[], Exception]) -> None:
        self._overdue = overdue
        self._waiting: deque[tuple[int, float, asyncio.Future[None]]] = deque()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = 0.0

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def wait(self, mark: int, timeout: float) -> asyncio.Future[None]:
        loop = asyncio.get_running_loop()
        future: asyncio.Future[None] = loop.create_future()
        deadline = loop.time() + timeout
        self._waiting.append((mark, deadline, future))
        if self._timer is None or deadline < self._timer_due:
            self._set_timer(deadline)
        return future

    def release(self, reached: int) -> None:
        waiting = self._waiting
        while waiting and waiting[0][0] <= reached:
            if not (future := waiting.popleft()[2]).done():
                future.set_result(None)

    def fail(self) -> None:
        self._expire(float("inf"))

    def _expire(self, now: float) -> None:
        for _, deadline, future in self._waiting:
            if deadline <= now and not future.done():
                future.set_exception(self._overdue())
        self._waiting = deque(waiter for waiter in self._waiting if not waiter[2].done())
        self._set_timer(min((deadline for _, deadline, _ in self._waiting), default=None))

    def _set_timer(self, due: float | None) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        if due is not None:
            loop = asyncio.get_running_loop()
            self._timer = loop.call_at(due, lambda: self._expire(max(due, loop.time())))
            self._timer_due = due
