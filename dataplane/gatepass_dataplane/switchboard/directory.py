"""Following the other replicas' leases. Notices make a change prompt; polling makes it certain."""

import asyncio
from collections.abc import Callable
from datetime import datetime

from gatepass.audit.repeats import Repeats
from gatepass.logs import get_logger
from gatepass.permissions.bundle import Bundle
from gatepass.pki.documents import Signed
from gatepass.registry.database import Connection, Database, DatabaseUnavailableError, Pool
from gatepass.service import wait_for_event
from gatepass.times import utc_now
from gatepass_dataplane.switchboard import store
from gatepass_dataplane.switchboard.holders import Holder
from gatepass_dataplane.switchboard.leases import Heartbeat, Lease, digest_of, summary
from gatepass_dataplane.switchboard.roster import Roster
from gatepass_dataplane.switchboard.trunks import Trunks
from gatepass_dataplane.switchboard.trust import RejectedError, Rejection

POLL_SECONDS = 2.0
_PACE_SECONDS = 0.1
_LEASES_PER_QUERY = 200

log = get_logger()


class Directory:
    """A heartbeat counts until it expires, or its holder signs a later one."""

    def __init__(
        self,
        database: Database,
        bundle: Callable[[], Bundle],
        roster: Roster,
        trunks: Trunks,
        repeats: Repeats,
        reader: str,
    ) -> None:
        self.changed = asyncio.Event()
        self._pool = Pool(database, 1)
        self._bundle, self._roster, self._trunks = bundle, roster, trunks
        self._repeats, self._reader = repeats, reader
        self._holders: dict[str, Holder] = {}
        self._accepted: set[Signed] = set()
        self._read_at = utc_now()

    async def run(self) -> None:
        try:
            while True:
                if self._bundle().gateway:
                    await self._try_to_read()
                self._expire()
                await asyncio.sleep(_PACE_SECONDS)
                await wait_for_event(self.changed, POLL_SECONDS)
                self.changed.clear()
        finally:
            self._pool.close()
            for name in list(self._holders):
                self._forget(name)

    def review(self) -> None:
        """The bundle has changed."""
        self._expire()
        for holder in self._holders.values():
            holder.use(holder.leases, self._bundle())
        self.changed.set()

    async def _try_to_read(self) -> None:
        now = utc_now()
        try:
            async with (
                self._pool.connection() as connection,
                connection.transaction(isolation="repeatable_read", readonly=True),
            ):
                rows = await store.heartbeats(connection, self._bundle().gateway, self._reader)
                self._accepted.intersection_update(rows)
                for signed in set(rows) - self._accepted:
                    try:
                        await self._accept(connection, signed, utc_now())
                        self._accepted.add(signed)
                    except RejectedError as error:
                        self._record(error)
        except DatabaseUnavailableError as error:
            log.debug("cannot read the connectors' leases", error=str(error))
        else:
            self._read_at = now

    async def _accept(self, connection: Connection, signed: Signed, now: datetime) -> None:
        heartbeat, signer = Heartbeat.verified(signed, self._bundle(), now)
        known = self._holders.get(heartbeat.holder)
        if heartbeat.holder == self._reader or (
            known and heartbeat.serial <= known.heartbeat.serial
        ):
            return
        if known and heartbeat.leases == known.heartbeat.leases:
            known.heartbeat, known.signer = heartbeat, signer
            return
        leases = await self._leases(connection, heartbeat, known)
        signer.check_not_withdrawn(self._bundle())  # It may have changed during the wait.
        if (holder := self._holders.get(heartbeat.holder)) is None:
            holder = Holder(self._roster, self._trunks, heartbeat, signer)
            self._holders[heartbeat.holder] = holder
        holder.heartbeat, holder.signer = heartbeat, signer
        holder.use(leases, self._bundle())

    async def _leases(
        self, connection: Connection, heartbeat: Heartbeat, known: Holder | None
    ) -> dict[bytes, Lease | None]:
        """Only the bodies that are new are read, and only once their digests are vouched for."""
        digests = await store.digests(connection, heartbeat.holder)
        if summary(digests) != heartbeat.leases:
            raise _not_as_signed()
        leases = {d: lease for d, lease in known.leases.items() if d in digests} if known else {}
        missing = list(digests - leases.keys())
        for start in range(0, len(missing), _LEASES_PER_QUERY):
            wanted = missing[start : start + _LEASES_PER_QUERY]
            for body in await store.bodies(connection, heartbeat.holder, wanted):
                if (digest := digest_of(body)) in digests:
                    leases[digest] = self._read_lease(body)
                await asyncio.sleep(0)  # let traffic through
        if summary(leases) != heartbeat.leases:
            raise _not_as_signed()
        return leases

    def _read_lease(self, body: bytes) -> Lease | None:
        try:
            return Lease.read(body)
        except RejectedError as error:
            self._record(error)
            return None

    def _expire(self) -> None:
        """While Postgres is down no heartbeat can arrive, so the last ones last as tunnels do."""
        bundle, now = self._bundle(), utc_now()
        as_of = max(self._read_at, now - bundle.settings.max_staleness)
        for name, holder in list(self._holders.items()):
            try:
                holder.signer.check(bundle, now)
            except RejectedError:
                self._forget(name)
                continue
            if holder.heartbeat.not_after <= as_of or holder.heartbeat.gateway != bundle.gateway:
                self._forget(name)

    def _forget(self, name: str) -> None:
        self._holders.pop(name).use({}, self._bundle())
        self._accepted.clear()

    def _record(self, error: RejectedError) -> None:
        details = {"reason": error.reason.value, "detail": str(error)}
        if self._repeats.note("peer.lease_rejected", str(error), details):
            log.warning("ignored a replica's leases", **details)


def _not_as_signed() -> RejectedError:
    return RejectedError(Rejection.BAD_LEASE, "its leases are not those that its heartbeat signs")
