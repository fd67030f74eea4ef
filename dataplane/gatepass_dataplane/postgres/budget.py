"""The memory that SQL takes in the gateway: while it arrives, and while it stays prepared."""

from collections import Counter

from gatepass.sql.verdicts import SqlReason
from gatepass_dataplane.postgres.refusals import RefusedError

MAX_TEXT_BYTES = 32 << 20
_FREE_BYTES = 1 << 20
"""Each connection's own, so that those who send long texts cannot starve those who do not."""
_CONNECTION_BYTES = 128 << 20
_GATEWAY_BYTES = 256 << 20


class Budget:
    def __init__(self, limit: int = _GATEWAY_BYTES) -> None:
        self.left = self._limit = limit
        self._by_identity = Counter[str]()

    def has(self, identity: str, size: int) -> bool:
        """Nobody gets more than half."""
        return size <= self.left and self._by_identity[identity] + size <= self._limit // 2

    def charge(self, identity: str, size: int) -> None:
        self.left -= size
        self._by_identity[identity] += size
        if not self._by_identity[identity]:
            del self._by_identity[identity]


class Share:
    """One connection's part of the budget."""

    def __init__(self, budget: Budget, identity: str) -> None:
        self._budget, self._identity = budget, identity
        self._held = 0

    def take(self, size: int) -> None:
        held = self._held + size
        if held > _FREE_BYTES:
            if held > _CONNECTION_BYTES:
                text = f"this connection's SQL would take more than {_CONNECTION_BYTES >> 20} MiB"
                raise RefusedError(SqlReason.TOO_LARGE, text)
            if not self._budget.has(self._identity, min(size, held - _FREE_BYTES)):
                raise RefusedError(SqlReason.BUSY, "the gateway holds too much SQL text; try again")
        self.force(size)

    def force(self, size: int) -> None:
        """For what can no longer be refused."""
        self._held += size
        if self._held > _FREE_BYTES:
            self._budget.charge(self._identity, min(size, self._held - _FREE_BYTES))

    def give_back(self, size: int) -> None:
        size = min(size, self._held)
        if self._held > _FREE_BYTES:
            self._budget.charge(self._identity, -min(size, self._held - _FREE_BYTES))
        self._held -= size

    def close(self) -> None:
        self.give_back(self._held)
