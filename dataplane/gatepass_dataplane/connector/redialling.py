"""Which gateway to dial next, and after how long. No I/O."""

from collections.abc import Callable, Sequence

from gatepass.destinations import Destination

SHORTEST_PAUSE = 0.2
LONGEST_PAUSE = 10.0
STEADY_SECONDS = 30.0
_LONGEST_PAUSE_AFTER_A_LINK = 2.0
_SHARE_OF_OUTAGE = 0.25


class Redialling:
    """A pause is a share of those before it, so a short outage is not made much longer.

    `chance` gives numbers from 0 to 1, which keep a fleet from coming back all at once.
    """

    def __init__(self, chance: Callable[[], float]) -> None:
        self._chance = chance
        self._last: Destination | None = None
        self._waited = 0.0

    def next(self, gateways: Sequence[Destination]) -> tuple[Destination, float]:
        """The one after the last that was dialled. A round of them all takes one pause."""
        last = self._last
        self._last = gateways[(gateways.index(last) + 1) % len(gateways) if last in gateways else 0]
        if last is None:
            return self._last, 0.0
        longest = min(max(self._waited * _SHARE_OF_OUTAGE, SHORTEST_PAUSE), LONGEST_PAUSE)
        pause = longest * (1 + self._chance()) / 2 / len(gateways)
        self._waited += pause
        return self._last, pause

    def link_lasted(self, seconds: float) -> None:
        """A short one does not start the pauses afresh, so a gateway that drops each is spared."""
        remembered = _LONGEST_PAUSE_AFTER_A_LINK / _SHARE_OF_OUTAGE
        self._waited = 0.0 if seconds >= STEADY_SECONDS else min(self._waited, remembered)
