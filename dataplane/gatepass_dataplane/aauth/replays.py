"""The signatures that this gateway has accepted, for as long as each could be sent again."""

from collections import Counter
from dataclasses import dataclass, field
from enum import Enum, auto

MAX_REMEMBERED = 500_000
_SLICE_SECONDS = 8
_KEY_SHARE = 4096
_POLICY_SHARE = 256


class Use(Enum):
    FIRST = auto()
    REPEATED = auto()
    OVER_SHARE = auto()
    """Memory is short, and this key has had its part."""
    FULL = auto()


@dataclass(slots=True)
class _Slice:
    """One policy's signatures that were created within a few seconds, and are forgotten as one."""

    until: float
    marks: set[bytes] = field(default_factory=set)
    by_key: Counter[int] = field(default_factory=Counter)


class ReplayCache:
    """Nothing is forgotten early. What does not fit is refused, and the greedy first.

    From half full, a key gets only a small share of each slice. Keys cost nothing to make, so from
    three quarters the same holds for a policy.
    """

    def __init__(self, capacity: int = MAX_REMEMBERED) -> None:
        self._capacity = capacity
        self._size = 0
        self._slices: dict[tuple[str, int], _Slice] = {}

    def __len__(self) -> int:
        return self._size

    def use(self, policy: str, thumbprint: str, mark: bytes, created: int, until: float) -> Use:
        place = policy, created // _SLICE_SECONDS
        if (found := self._slices.get(place)) is None:
            found = self._slices[place] = _Slice(until)
        if mark in found.marks:
            return Use.REPEATED
        if self._size * 2 >= self._capacity and (refusal := self._ration(found, thumbprint)):
            return refusal
        found.marks.add(mark)
        found.until = max(found.until, until)
        self._size += 1
        return Use.FIRST

    def prune(self, now: float) -> None:
        for place in [place for place, each in self._slices.items() if each.until < now]:
            self._size -= len(self._slices.pop(place).marks)

    def _ration(self, found: _Slice, thumbprint: str) -> Use | None:
        key = hash(thumbprint)
        if found.by_key[key] > self._capacity // _KEY_SHARE:
            return Use.OVER_SHARE
        is_crowded = self._size * 4 >= self._capacity * 3
        if self._size >= self._capacity or (
            is_crowded and len(found.marks) > self._capacity // _POLICY_SHARE
        ):
            return Use.FULL
        found.by_key[key] += 1
        return None
