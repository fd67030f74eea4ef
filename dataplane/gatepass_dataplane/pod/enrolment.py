"""Getting the pod's key enrolled, and following what it may reach, for as long as it takes."""

import asyncio
from collections.abc import Awaitable, Callable

from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.joining.pauses import pauses
from gatepass.logs import get_logger
from gatepass_dataplane.pod.authority import Authority

_NOT_IN_FORCE = "enrolled; waiting for the operator to put this pod's permissions in force"

log = get_logger()


class Enrolment:
    """Until it is first in force, it tells `report` what it is waiting for."""

    def __init__(
        self,
        authority: Authority,
        report: Callable[[str], None],
        store_cas: Callable[[bytes], None],
    ) -> None:
        self.in_force = asyncio.Event()
        self._authority = authority
        self._key = authority.key
        self._store_cas = store_cas
        self._confirmed_with: object = None
        self._report = report

    async def enrol(self) -> None:
        retries = pauses()
        while True:
            try:
                return await self._key.enrol()
            except GatepassError as error:
                self._waiting(f"waiting to enrol: {error}")
            await asyncio.sleep(next(retries))

    async def follow(self, on_change: Callable[[list[Destination]], Awaitable[None]]) -> None:
        """While the key is not in force, the last destinations stand: the gateway decides."""
        version, retries = None, pauses()
        while True:
            try:
                standing = await self._authority.standing(version)
                await self._follow_cas(standing.cas)
            except GatepassError as error:
                self._waiting(f"waiting for this pod's destinations: {error}")
                await asyncio.sleep(next(retries))
                continue
            if not standing.enrolled:
                self._waiting("the enrolment is gone; enrolling again")
                await asyncio.sleep(next(retries))
                await self.enrol()
                version = None
                continue
            if not standing.in_force:
                self._waiting(_NOT_IN_FORCE)
            elif standing.version != version:
                await on_change(standing.destinations)
                self.in_force.set()
            version, retries = standing.version, pauses()

    async def _follow_cas(self, announced: str) -> None:
        key = self._key
        # The authority's note of what we trust ends with the certificate that we showed.
        owes_word = key.trust.is_rotating and key.certificate is not self._confirmed_with
        if announced and (announced != key.trust.revision or owes_word):
            await key.keep_up(self._authority.reach, self._store_cas)
            self._confirmed_with = key.certificate

    def _waiting(self, why: str) -> None:
        if self.in_force.is_set():
            log.warning(why)
        else:
            self._report(why)
