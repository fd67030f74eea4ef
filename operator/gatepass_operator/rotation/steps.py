"""An administrator's rotation. Each step is on record first, and can be resumed from any point."""

import asyncio
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Protocol

from gatepass.errors import GatepassError
from gatepass.pki.certificates import Role
from gatepass.pki.keyring import Lineage, successor_of
from gatepass.pki.succession import Phase
from gatepass.pki.trust import ca_fingerprint
from gatepass.registry.database import Database, DatabaseRole
from gatepass.times import utc_now
from gatepass_operator.authority.administering import Administrator
from gatepass_operator.rotation.resigning import REVOCATIONS, document_tables, resign
from gatepass_operator.rotation.waiting import Estate, Laggard, find_laggards

SETTLE_SECONDS = 10.0
"""For each gateway to sign a heartbeat with its new certificate, and the others to read it."""
_POLL_SECONDS = 0.5
_RECORDED_LAGGARDS = 20


class Site(Protocol):
    """A state folder, or a cluster."""

    def database(self, role: DatabaseRole | None) -> Database: ...

    async def lineage(self) -> Lineage: ...

    async def store_lineage(self, old: Lineage, new: Lineage) -> None:
        """Store and publish `new`. It raises unless `old` is what is stored."""

    async def estate(self, lineage: Lineage) -> Estate: ...


class NotReadyError(GatepassError):
    """The next phase would cut someone off."""


@dataclass(frozen=True)
class Rotation:
    site: Site
    administrator: str
    patience: timedelta
    """How long each phase waits for those who follow by themselves."""
    is_forced: bool = False
    tell: Callable[[str], None] = lambda _: None

    async def laggards(self, lineage: Lineage) -> list[Laggard]:
        estate = await self.site.estate(lineage)
        async with self.site.database(DatabaseRole.CONTROL).connection() as connection:
            return await find_laggards(connection, lineage, estate, utc_now())

    async def prepare(self) -> None:
        """Have everyone trust a new CA."""
        if (await self._resumed()).phase is Phase.STEADY:
            await self._announce()
        await self._wait()

    async def begin(self) -> None:
        """Have a new CA sign, and everyone renew."""
        if (await self._resumed()).phase is Phase.STEADY:
            await self._announce()
        if (await self.site.lineage()).phase is Phase.TRUSTING:
            await self._switch()
        await self._wait()

    async def finish(self) -> None:
        """Retire the old CA."""
        phase = (await self._resumed()).phase
        if phase is Phase.TRUSTING:
            await self._switch()
        if phase is not Phase.STEADY:
            await self._retire()

    async def _resumed(self) -> Lineage:
        """An earlier run may have ended between storing and publishing."""
        lineage = await self.site.lineage()
        await self.site.store_lineage(lineage, lineage)
        return lineage

    async def _announce(self) -> None:
        lineage = await self.site.lineage()
        successor = successor_of(lineage.current, utc_now())
        await self._record(lineage, "ca.announced", next=ca_fingerprint(successor.certificate))
        await self.site.store_lineage(lineage, lineage.announce(successor, utc_now()))
        self.tell("announced the next CA")

    async def _switch(self) -> None:
        lineage, left = await self._clear("switch to the next CA")
        switched = lineage.switch(lineage.current.certificate, utc_now())
        successor = ca_fingerprint(switched.current.certificate)
        await self._record(lineage, "ca.switched", next=successor, **self._overruled(left))
        await self.site.store_lineage(lineage, switched)
        self.tell("the new CA signs")

    async def _retire(self) -> None:
        lineage, left = await self._clear("retire the old CA")
        retired, old = lineage.retire(utc_now()), lineage.retiring
        assert old is not None
        await self._record(
            lineage, "ca.retired", retired=ca_fingerprint(old), **self._overruled(left)
        )
        async with self.site.database(None).connection() as connection:
            # After a compromise, anything that the old CA vouches for may be an intruder's.
            tables = REVOCATIONS if self.is_forced else await document_tables(connection)
            counts = await resign(connection, tables, old, lineage.current)
        await self._record(lineage, "ca.documents_resigned", counts=counts)
        if not self.is_forced:
            await asyncio.sleep(SETTLE_SECONDS)
        await self.site.store_lineage(lineage, retired)
        self.tell(f"retired the old CA; documents signed anew: {sum(counts.values())}")

    async def _clear(self, step: str) -> tuple[Lineage, list[Laggard]]:
        lineage, left = await self._wait()
        if left and not self.is_forced:
            raise NotReadyError(
                f"cannot {step} yet. Run this again later, or give --force to cut them off"
            )
        return lineage, left

    async def _wait(self) -> tuple[Lineage, list[Laggard]]:
        lineage, told = await self.site.lineage(), None
        deadline = time.monotonic() + self.patience.total_seconds()
        while True:
            left = await self.laggards(lineage)
            following = [each for each in left if each.follows]
            if not following or time.monotonic() >= deadline:
                return lineage, left
            if len(following) != told:
                told = len(following)
                self.tell(f"waiting for {following[0].who}" + f" and {told - 1} more" * (told > 1))
            await asyncio.sleep(_POLL_SECONDS)

    def _overruled(self, left: Sequence[Laggard]) -> dict[str, object]:
        first = [each.who for each in left[:_RECORDED_LAGGARDS]]
        return {"forced": self.is_forced, "cut_off": len(left), "first_cut_off": first}

    async def _record(self, lineage: Lineage, event: str, **details: object) -> None:
        credential = lineage.current.issue(Role.AUTHORITY, utc_now())
        database = self.site.database(DatabaseRole.CONTROL)
        signing = ca_fingerprint(lineage.current.certificate)
        await Administrator(self.administrator, credential, database).record(
            event, {"signing": signing, **details}
        )
