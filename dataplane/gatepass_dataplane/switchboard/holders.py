"""Another replica, as the holder of some connectors: its leases, and whether it answers."""

import asyncio
from collections.abc import Mapping
from dataclasses import replace

from gatepass.connectors.orders import Order
from gatepass.logs import get_logger
from gatepass.permissions.bundle import Bundle
from gatepass.tunnel.errors import GatewayUnreachableError, RefusedError
from gatepass.tunnel.stream import Stream
from gatepass_dataplane.switchboard import metrics, refusals
from gatepass_dataplane.switchboard.instances import Instance
from gatepass_dataplane.switchboard.leases import Heartbeat, Lease
from gatepass_dataplane.switchboard.roster import Roster, Seat
from gatepass_dataplane.switchboard.trunks import PROBE_HEADER, Trunks
from gatepass_dataplane.switchboard.trust import Trusted

PROBE_SECONDS = 1.0
_PROBE_DEADLINE_SECONDS = 2.0

log = get_logger()


class Holder:
    """Probes keep a connection ready, and find a silent death long before a heartbeat expires.

    A missed probe only steers new streams away. It cuts none, so a busy peer loses nothing.
    """

    def __init__(
        self, roster: Roster, trunks: Trunks, heartbeat: Heartbeat, signer: Trusted
    ) -> None:
        self.heartbeat, self.signer = heartbeat, signer
        self.leases: Mapping[bytes, Lease | None] = {}
        """By digest. None for one that this release cannot read."""
        self.is_healthy = True
        self._roster, self._trunks = roster, trunks
        self._seated: dict[bytes, list[Instance]] = {}
        self._prober: asyncio.Task[None] | None = None

    def use(self, leases: Mapping[bytes, Lease | None], bundle: Bundle) -> None:
        self.leases = leases
        valid = {
            digest: lease
            for digest, lease in leases.items()
            if lease and lease.key not in bundle.revoked_nodes
        }
        metrics.ELSEWHERE.inc(len(valid) - len(self._seated))
        for digest in self._seated.keys() - valid.keys():
            self._roster.remove(self._seated.pop(digest))
        for digest in valid.keys() - self._seated.keys():
            self._seated[digest] = self._seat(valid[digest])
        if valid and self._prober is None:
            self._prober = asyncio.create_task(self._probe_forever())
        elif self._prober and not valid:
            self._prober.cancel()
            self._prober = None
            self._note(None)

    async def open(self, order: Order) -> Stream:
        headers = replace(order, depth=order.depth + 1).headers()
        try:
            return await self._trunks.open(self.heartbeat.address, self.signer, headers)
        except RefusedError as refused:
            raise refusals.from_peer(refused) from None
        except GatewayUnreachableError as error:
            if self._prober:
                self._note(str(error))
            raise refusals.unavailable("the gateway that holds it cannot be reached") from None

    def _seat(self, lease: Lease) -> list[Instance]:
        announced = lease.announcement
        instances = [
            Instance(service, announced.instance, announced.offers_of(service), is_local=False)
            for service in announced.services
        ]
        for instance in instances:
            self._roster.add(Seat(instance, self, lease.since, lease.is_leaving))
        return instances

    async def _probe_forever(self) -> None:
        while True:
            self._note(await self._probe())
            await asyncio.sleep(PROBE_SECONDS)

    async def _probe(self) -> str | None:
        """What is wrong, if anything."""
        headers = [(PROBE_HEADER, self.heartbeat.holder)]
        try:
            async with asyncio.timeout(_PROBE_DEADLINE_SECONDS):
                stream = await self._trunks.open(self.heartbeat.address, self.signer, headers)
        except TimeoutError:
            return f"no answer in {_PROBE_DEADLINE_SECONDS:g} s"
        except RefusedError as refused:
            return refusals.from_peer(refused).message
        except GatewayUnreachableError as error:
            return str(error)
        stream.close()
        return None

    def _note(self, failure: str | None) -> None:
        if self.is_healthy == (failure is None):
            return
        self.is_healthy = failure is None
        self._roster.reconsider()
        metrics.PEERS_UNREACHABLE.inc(-1 if self.is_healthy else 1)
        if failure:
            log.warning("cannot reach a replica", address=str(self.heartbeat.address), why=failure)
        elif self._prober:
            log.info("a replica answers again", address=str(self.heartbeat.address))
