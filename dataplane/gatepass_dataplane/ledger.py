"""What the inspectors share about their audit records.

A statement or a request is recorded when it ends, so that one record has both the decision and the
result. One that takes longer is recorded while it runs, and its result follows on its own.
"""

import asyncio
from collections import Counter
from collections.abc import Mapping
from time import monotonic
from typing import Protocol

from gatepass.audit.log import AuditLog
from gatepass.audit.repeats import Repeats

AUDIT_DEADLINE_SECONDS = 3.0
_RUNNING_SECONDS = 0.05


class Running(Protocol):
    started: float

    def record_early(self) -> None:
        """It must also leave `unrecorded`."""


class Ledger:
    """For all of one inspector's connections."""

    def __init__(self, audit: AuditLog) -> None:
        self.audit = audit
        self.repeats = Repeats(audit)
        self.decisions = Counter[str]()
        self.unrecorded: dict[Running, None] = {}
        self._timer: asyncio.TimerHandle | None = None

    def note(self, event: str, details: Mapping[str, object]) -> str | None:
        """For refusals, which stand even when the log has no room. Then they are counted."""
        if self.audit.has_room():
            return self.audit.append(event, details)
        return self.repeats.note(event, details.get("source_identity"), details)

    def watch(self, run: Running) -> None:
        self.unrecorded[run] = None
        if self._timer is None:
            self._sweep_later()

    def _sweep_later(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(_RUNNING_SECONDS, self._sweep)

    def _sweep(self) -> None:
        self._timer, long_ago = None, monotonic() - _RUNNING_SECONDS
        for run in [run for run in self.unrecorded if run.started <= long_ago]:
            if run in self.unrecorded:
                run.record_early()
        if self.unrecorded and self._timer is None:
            self._sweep_later()
