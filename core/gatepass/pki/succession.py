"""How one signing key gives way to the next. It knows nothing of X.509, and does no I/O."""

from dataclasses import dataclass, replace
from datetime import datetime
from enum import StrEnum
from typing import Generic, Self, TypeVar

from gatepass.errors import InvalidValueError

Key = TypeVar("Key")
Public = TypeVar("Public")


class Phase(StrEnum):
    STEADY = "steady"
    TRUSTING = "trusting"
    """The next key is published, and signs nothing yet."""
    RENEWING = "renewing"
    """It signs. What the one before it signed still counts."""


@dataclass(frozen=True)
class Succession(Generic[Key, Public]):
    """A key that has stopped signing is kept only as its public half."""

    current: Key
    next: Key | None = None
    retiring: Public | None = None
    retired: tuple[Public, ...] = ()
    since: datetime | None = None
    """When this phase began, unless there has never been another."""

    def __post_init__(self) -> None:
        if self.next is not None and self.retiring is not None:
            raise InvalidValueError("only one rotation can be under way")

    @property
    def phase(self) -> Phase:
        if self.next is not None:
            return Phase.TRUSTING
        return Phase.STEADY if self.retiring is None else Phase.RENEWING

    def announce(self, successor: Key, now: datetime) -> Self:
        self._expect(Phase.STEADY)
        return replace(self, next=successor, since=now)

    def switch(self, public_half: Public, now: datetime) -> Self:
        """`public_half` is that of the current key."""
        self._expect(Phase.TRUSTING)
        assert self.next is not None
        return replace(self, current=self.next, next=None, retiring=public_half, since=now)

    def retire(self, now: datetime) -> Self:
        self._expect(Phase.RENEWING)
        assert self.retiring is not None
        return replace(self, retiring=None, retired=(*self.retired, self.retiring), since=now)

    def _expect(self, phase: Phase) -> None:
        if self.phase is not phase:
            raise InvalidValueError(f"the rotation is in the phase {self.phase}, not {phase}")
