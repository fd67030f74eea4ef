"""Every instance that this gateway can reach, and which of them serves. It does no I/O."""

import random
from collections.abc import Iterable
from datetime import datetime
from typing import NamedTuple, Protocol

from gatepass.connectors.orders import Order
from gatepass.tunnel.stream import Stream
from gatepass_dataplane.switchboard.instances import Instance


class Line(Protocol):
    """A way to a connector: its link, or another gateway."""

    @property
    def is_healthy(self) -> bool: ...

    async def open(self, order: Order) -> Stream:
        """Raises `NotOpenedError`."""


class Seat(NamedTuple):
    instance: Instance
    line: Line
    since: datetime
    """When its link began."""
    is_leaving: bool = False
    """It still serves those who picked it before they heard."""


class _Choice(NamedTuple):
    by_name: dict[str, Seat]
    best: list[Instance]


class Roster:
    """A choice is worked out once for each change, so picking costs the same among thousands."""

    def __init__(self) -> None:
        self._seats: dict[str, dict[Instance, Seat]] = {}
        self._choices: dict[str, _Choice] = {}
        self._resting: dict[Instance, float] = {}

    def add(self, seat: Seat) -> None:
        self._seats.setdefault(seat.instance.service, {})[seat.instance] = seat
        self._choices.pop(seat.instance.service, None)

    def remove(self, instances: Iterable[Instance]) -> None:
        for instance in instances:
            seats = self._seats[instance.service]
            del seats[instance]
            if not seats:
                del self._seats[instance.service]
            self._resting.pop(instance, None)
            self._choices.pop(instance.service, None)

    def rest(self, instance: Instance, until: float) -> None:
        """Prefer any other for a while."""
        if instance in self._seats.get(instance.service, ()):
            self._resting[instance] = until
            self._choices.pop(instance.service, None)

    def wake(self, instance: Instance) -> None:
        if self._resting.pop(instance, None) is not None:
            self._choices.pop(instance.service, None)

    def wake_rested(self, now: float) -> None:
        for instance in [each for each, until in self._resting.items() if until <= now]:
            self.wake(instance)

    def reconsider(self) -> None:
        """The health of a line has changed."""
        self._choices.clear()

    def pick(self, service: str, name: str | None = None) -> Instance | None:
        if name:
            seat = self.seat(service, name)
            return seat.instance if seat else None
        choice = self._choice(service)
        return random.choice(choice.best) if choice else None  # noqa: S311

    def seat(self, service: str, name: str) -> Seat | None:
        choice = self._choice(service)
        return choice.by_name.get(name) if choice else None

    def local_seat(self, service: str, name: str) -> Seat | None:
        seat = self.seat(service, name)
        if seat is None or seat.instance.is_local:
            return seat
        seats = self._seats[service].values()
        here = (each for each in seats if each.instance.is_local and each.instance.name == name)
        return max(here, key=self._claim_to_name, default=None)

    def _choice(self, service: str) -> _Choice | None:
        choice = self._choices.get(service)
        if choice is None and (seats := self._seats.get(service)):
            ranked = sorted(seats.values(), key=self._claim_to_name)
            by_name = {seat.instance.name: seat for seat in ranked}
            top = max(map(self._tier, by_name.values()))
            best = [seat.instance for seat in by_name.values() if self._tier(seat) == top]
            choice = self._choices[service] = _Choice(by_name, best)
        return choice

    def _claim_to_name(self, seat: Seat) -> tuple[bool, datetime]:
        """A connector that has dialled again may have left a dead link behind: the newer serves."""
        return self._is_healthy(seat), seat.since

    def _tier(self, seat: Seat) -> tuple[bool, bool]:
        """One that has failed is still tried if there is no other."""
        return self._is_healthy(seat), seat.instance.is_local

    def _is_healthy(self, seat: Seat) -> bool:
        return seat.line.is_healthy and not seat.is_leaving and seat.instance not in self._resting
