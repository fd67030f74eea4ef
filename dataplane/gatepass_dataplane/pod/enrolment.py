"""Getting the pod's key enrolled, and following what it may reach, for as long as it takes."""

import asyncio
from collections.abc import Awaitable, Callable

from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.joining.pauses import pauses
from gatepass.logs import get_logger
from gatepass_dataplane.pod.authority import Authority
from gatepass_dataplane.sidecar.enrolled_key import EnrolledKey

_NOT_IN_FORCE = "enrolled; waiting for the operator to put this pod's permissions in force"

log = get_logger()


class Enrolment:
    """Until it is first in force, it tells `report` what it is waiting for."""

    def __init__(
        self, authority: Authority, key: EnrolledKey, report: Callable[[str], None]
    ) -> None:
        self.in_force = asyncio.Event()
        self._authority = authority
        self._key = key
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
                standing = await self._authority.standing(self._key, version)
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

    def _waiting(self, why: str) -> None:
        if self.in_force.is_set():
            log.warning(why)
        else:
            self._report(why)
