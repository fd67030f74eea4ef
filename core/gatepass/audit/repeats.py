"""Events that a caller can cause at will, recorded without letting it flood the log."""

import asyncio
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

from gatepass.audit.log import AuditLog

_OTHERS = object()


@dataclass(slots=True)
class _Tally:
    details: Mapping[str, object]
    suppressed: int = 0


class Repeats:
    """The first of a kind is recorded at once, with a `suppressed_count` of 0.

    When the window ends, the latest of its repeats is recorded with their number. So the records
    of a kind stand for as many events as their counts add up to, plus one for each count of 0.
    """

    def __init__(self, audit: AuditLog, *, window: float = 60.0, max_kinds: int = 1000) -> None:
        self._audit, self._window, self._max_kinds = audit, window, max_kinds
        self._tallies: dict[tuple[str, Hashable], _Tally] = {}
        self._timer: asyncio.TimerHandle | None = None

    def note(self, event: str, key: Hashable, details: Mapping[str, object]) -> str | None:
        """The id of its record, or None if it was only counted."""
        if (event, key) not in self._tallies and len(self._tallies) >= self._max_kinds:
            key = _OTHERS
        if tally := self._tallies.get((event, key)):
            tally.details = details
            tally.suppressed += 1
            return None
        self._tallies[event, key] = _Tally(details)
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(self._window, self.flush)
        return self._audit.append(event, {**details, "suppressed_count": 0})

    def flush(self) -> None:
        """End the window now. Call it before the log closes, so that no count is lost."""
        if self._timer is not None:
            self._timer.cancel()
        tallies, self._tallies, self._timer = self._tallies, {}, None
        for (event, _), tally in tallies.items():
            if tally.suppressed:
                self._audit.append(event, {**tally.details, "suppressed_count": tally.suppressed})
