"""How much a peer may send on one stream before our consumer has taken it."""

INITIAL_WINDOW = 65_535
"""The protocol's default, so it holds from the first byte, before any SETTINGS are exchanged."""
MAX_WINDOW = 4 << 20
DEFAULT_BUDGET = 256 << 20

# A window that takes longer than this to be half used is not what limits its stream.
_BRISK_SECONDS = 1.0
# One step of growth takes at most this fraction of what is left, so that as the budget runs low,
# many streams get a modest window where a few would have had the largest.
_SHARES = 64


class Budget:
    """The bytes by which all windows together may exceed their initial size."""

    __slots__ = ("left",)

    def __init__(self, size: int = DEFAULT_BUDGET) -> None:
        self.left = size


PROCESS_BUDGET = Budget()


class ReceiveWindow:
    """At all times, `size` is `open` + `taken` + what waits for the consumer."""

    __slots__ = ("_budget", "_credited_at", "lagged", "open", "size", "taken")

    def __init__(self, budget: Budget, now: float) -> None:
        self._budget = budget
        self._credited_at = now
        self.size = INITIAL_WINDOW
        self.open = INITIAL_WINDOW
        """What the peer may still send."""
        self.taken = 0
        """What the consumer has taken, and the peer has not been credited with."""
        self.lagged = False
        """Whether the consumer has paused since the last credit."""

    def credit(self, now: float) -> int:
        """Reopen what was taken, and double the window if both ends are keeping pace."""
        increment = self.taken
        if not self.lagged and now - self._credited_at < _BRISK_SECONDS:
            growth = min(self.size, MAX_WINDOW - self.size)
            if growth * _SHARES <= self._budget.left:
                self._budget.left -= growth
                self.size += growth
                increment += growth
        self.open += increment
        self.taken, self.lagged, self._credited_at = 0, False, now
        return increment

    def release(self) -> None:
        self._budget.left += self.size - INITIAL_WINDOW
        self.size = INITIAL_WINDOW
