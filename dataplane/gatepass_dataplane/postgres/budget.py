"""How much SQL text the gateway holds: while it arrives, and for as long as it stays prepared."""

from gatepass.sql.verdicts import SqlReason
from gatepass_dataplane.postgres.refusals import RefusedError

MAX_TEXT_BYTES = 32 << 20
_FREE_BYTES = 1 << 20
"""Each connection's own, so that those who send long texts cannot starve those who do not."""
_CONNECTION_BYTES = 96 << 20
_GATEWAY_BYTES = 256 << 20


class Budget:
    def __init__(self, limit: int = _GATEWAY_BYTES) -> None:
        self.left = limit


class Share:
    """One connection's part of the budget."""

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._held = 0

    def take(self, size: int) -> None:
        held = self._held + size
        if held > _FREE_BYTES:
            if held > _CONNECTION_BYTES:
                text = f"this connection holds more than {_CONNECTION_BYTES >> 20} MiB of SQL text"
                raise RefusedError(SqlReason.TOO_LARGE, text)
            if min(size, held - _FREE_BYTES) > self._budget.left:
                raise RefusedError(SqlReason.BUSY, "the gateway holds too much SQL text; try again")
        self.force(size)

    def force(self, size: int) -> None:
        """For what can no longer be refused."""
        self._held += size
        if self._held > _FREE_BYTES:
            self._budget.left -= min(size, self._held - _FREE_BYTES)

    def give_back(self, size: int) -> None:
        size = min(size, self._held)
        if self._held > _FREE_BYTES:
            self._budget.left += min(size, self._held - _FREE_BYTES)
        self._held -= size

    def close(self) -> None:
        self.give_back(self._held)
