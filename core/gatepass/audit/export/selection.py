"""Which records an export takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from gatepass.audit.chain import BOOKKEEPING, FORGED, Record
from gatepass.audit.export.events import Event


@dataclass(frozen=True)
class Selection:
    events: Sequence[str] = ()
    identities: Sequence[str] = ()
    since: int | None = None
    until: int | None = None

    def take(self, record: Record) -> Event | None:
        if self.since is not None and record.at < self.since:
            return None
        if self.until is not None and record.at >= self.until:
            return None
        if self.events:
            if not _matches(record.event, self.events):
                return None
        elif record.event.startswith(BOOKKEEPING) and record.event != FORGED:
            return None
        event = Event.of(record)
        if self.identities and not any(_matches(i, self.identities) for i in event.identities):
            return None
        return event

    def describe(self) -> dict[str, object]:
        names = {"events": sorted({*self.events}), "identities": sorted({*self.identities})}
        return {**names, "since": self.since}


def _matches(text: str, patterns: Sequence[str]) -> bool:
    """Only `*` is special."""
    return any(fnmatchcase(text, p.replace("[", "[[]").replace("?", "[?]")) for p in patterns)
