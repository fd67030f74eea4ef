"""Cutting a connection that carries nothing, at no cost to one that is busy."""

import asyncio
from typing import Protocol

_CHECKS = 4


class Watched(Protocol):
    @property
    def bytes_up(self) -> int: ...
    @property
    def bytes_down(self) -> int: ...

    def cut(self, reason: str) -> None: ...


class IdleWatch:
    __slots__ = ("_interval", "_timer")

    def __init__(self, watched: Watched, timeout: float) -> None:
        self._interval = timeout / _CHECKS
        self._timer: asyncio.TimerHandle | None = None
        self._check(watched, -1, 0)

    def cancel(self) -> None:
        if self._timer is not None:
            self._timer.cancel()

    def _check(self, watched: Watched, before: int, quiet_checks: int) -> None:
        moved = watched.bytes_up + watched.bytes_down
        quiet_checks = quiet_checks + 1 if moved == before else 0
        if quiet_checks == _CHECKS:
            watched.cut("idle_timeout")
        else:
            self._timer = asyncio.get_running_loop().call_later(
                self._interval, self._check, watched, moved, quiet_checks
            )
