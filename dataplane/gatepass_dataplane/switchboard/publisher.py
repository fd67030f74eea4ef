"""Telling the other replicas which connectors this one holds."""

import asyncio
import secrets
from collections.abc import Callable, Iterable
from contextlib import suppress

from gatepass.destinations import Destination
from gatepass.logs import get_logger
from gatepass.permissions.bundle import Bundle
from gatepass.pki.ca import Credential
from gatepass.registry.database import Database, DatabaseUnavailableError, Pool
from gatepass.service import wait_for_event
from gatepass.times import utc_now
from gatepass_dataplane.switchboard import store
from gatepass_dataplane.switchboard.leases import HEARTBEAT_LIFETIME, Heartbeat, Lease, summary

BEAT_SECONDS = 5.0
_PACE_SECONDS = 0.1  # Links that come or go together share one write.
_RETRY_SECONDS = 0.5
_FAREWELL_SECONDS = 1.0
_ANY_ADDRESS = ("0.0.0.0", "::")  # noqa: S104

log = get_logger()


class Publisher:
    """A gateway that holds no connector, or serves nothing through one, writes nothing."""

    def __init__(
        self,
        database: Database,
        bundle: Callable[[], Bundle],
        credential: Callable[[], Credential],
        leases: Callable[[], Iterable[Lease]],
    ) -> None:
        self.holder = secrets.token_hex(16)
        self.changed = asyncio.Event()
        self._pool = Pool(database, 1)
        self._bundle, self._credential, self._leases = bundle, credential, leases
        self._address: Destination | None = None
        self._serial = 0
        self._gateway = ""
        """The Gateway under whose name leases of ours may be stored."""
        self._written: tuple[object, ...] = ()
        self._is_failing = False

    def advertise(self, address: Destination) -> None:
        if address.host in _ANY_ADDRESS:
            log.info("without --advertise, other replicas cannot reach this one's connectors")
        else:
            self._address = address
            self.changed.set()

    async def run(self) -> None:
        try:
            while True:
                await wait_for_event(self.changed, BEAT_SECONDS)
                self.changed.clear()
                is_written = await self._try_to_write()
                await asyncio.sleep(_PACE_SECONDS if is_written else _RETRY_SECONDS)
        finally:
            try:
                with suppress(DatabaseUnavailableError, TimeoutError):
                    async with asyncio.timeout(_FAREWELL_SECONDS):
                        await self._write(())
            finally:
                self._pool.close()

    async def _try_to_write(self) -> bool:
        try:
            await self._write(self._leases() if self._bundle().gateway else ())
        except DatabaseUnavailableError as error:
            if not self._is_failing:
                log.warning("cannot write the connectors' leases", error=str(error))
            self._is_failing = True
            self.changed.set()
        else:
            self._is_failing = False
        return not self._is_failing

    async def _write(self, leases: Iterable[Lease]) -> None:
        bodies = {lease.digest: lease.body for lease in leases}
        if self._address is None or not (bodies or self._gateway):
            return
        self._gateway = self._bundle().gateway or self._gateway
        self._serial += 1
        heartbeat = Heartbeat(
            holder=self.holder,
            gateway=self._gateway,
            host=self._address.host,
            port=self._address.port,
            serial=self._serial,
            not_after=utc_now() + HEARTBEAT_LIFETIME,
            leases=summary(bodies),
        )
        signed = heartbeat.signed_by(self._credential())
        content = heartbeat.gateway, heartbeat.leases, signed.signer
        is_news = content != self._written or self._is_failing
        async with self._pool.connection() as connection:
            await store.write(connection, heartbeat, signed, bodies, is_news=is_news)
        self._written = content
        if not bodies:
            self._gateway = ""
