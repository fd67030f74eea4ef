"""The signatures that any replica has accepted. Postgres decides who was first."""

import asyncio
import math
from typing import NamedTuple
from uuid import UUID

from gatepass.logs import get_logger
from gatepass.registry.database import Database, DatabaseUnavailableError, Pool

MAX_WAITING = 4096
TIMEOUT = 3.0
CLOCK_MARGIN = 60
"""How far behind this replica's clock another's may be, in seconds."""
_PRUNE_SECONDS = 20.0
_PRUNED_AT_ONCE = 5000

log = get_logger()


class _Waiting(NamedTuple):
    seconds: int
    is_first: asyncio.Future[bool | None]


class SharedReplays:
    """What arrives during one insert goes into the next. It connects when it is first used."""

    def __init__(self, database: Database) -> None:
        self._pool = Pool(database, size=2)
        self._waiting: dict[UUID, _Waiting] = {}
        self._has_work = asyncio.Event()
        self._has_written = asyncio.Event()
        self._is_failing = False

    async def use(self, mark: bytes, seconds: float) -> bool | None:
        """Whether nobody had used `mark`, which counts for `seconds` more. None if unknown."""
        key = UUID(bytes=mark)
        if key in self._waiting:
            return False
        if len(self._waiting) >= MAX_WAITING:
            return None
        is_first = asyncio.get_running_loop().create_future()
        self._waiting[key] = waiting = _Waiting(math.ceil(seconds) + CLOCK_MARGIN, is_first)
        self._has_work.set()
        return await waiting.is_first

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(self._keep_inserting())
                group.create_task(self._keep_pruning())
        finally:
            self._pool.close()
            _answer(self._waiting, None)

    async def _keep_inserting(self) -> None:
        while True:
            await self._has_work.wait()
            self._has_work.clear()
            batch, self._waiting = self._waiting, {}
            unused = None
            try:
                unused = await self._insert(batch)
            finally:
                _answer(batch, unused)

    async def _insert(self, batch: dict[UUID, _Waiting]) -> set[UUID] | None:
        try:
            async with asyncio.timeout(TIMEOUT), self._pool.connection() as connection:
                rows = await connection.fetch(
                    "SELECT gatepass_use_signatures($1, $2)",
                    list(batch),
                    [each.seconds for each in batch.values()],
                )
        except (DatabaseUnavailableError, TimeoutError) as error:
            if not self._is_failing:
                log.warning(
                    "shared replay protection is failing", cause=str(error) or "no answer in time"
                )
            self._is_failing = True
            return None
        self._is_failing = False
        self._has_written.set()
        return {row[0] for row in rows}

    async def _keep_pruning(self) -> None:
        await self._has_written.wait()
        while True:
            try:
                async with self._pool.connection() as connection:
                    pruned = await connection.fetchval(
                        "SELECT gatepass_prune_signatures($1)", _PRUNED_AT_ONCE
                    )
            except DatabaseUnavailableError as error:
                log.warning("used signatures were not pruned", cause=str(error))
                pruned = 0
            if pruned < _PRUNED_AT_ONCE:
                await asyncio.sleep(_PRUNE_SECONDS)


def _answer(batch: dict[UUID, _Waiting], unused: set[UUID] | None) -> None:
    for key, waiting in batch.items():
        if not waiting.is_first.done():
            waiting.is_first.set_result(None if unused is None else key in unused)
