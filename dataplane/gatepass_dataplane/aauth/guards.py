"""What all of a gateway's guards share, and the upkeep of it."""

import asyncio
import time
from collections.abc import Mapping

from gatepass.registry.database import Database
from gatepass.resources.aauth_policy import AAuthPolicySpec
from gatepass.service import background
from gatepass_dataplane.aauth.discovery import Discovery
from gatepass_dataplane.aauth.guard import Guard, Memory
from gatepass_dataplane.aauth.principals import Principals
from gatepass_dataplane.aauth.replays import ReplayCache
from gatepass_dataplane.aauth.shared_replays import SharedReplays
from gatepass_dataplane.aauth.shelves import Clock
from gatepass_dataplane.gateway.upstreams import Resolver

_PRUNE_SECONDS = 5.0


class Guards:
    def __init__(
        self, database: Database, resolver: Resolver, clock: Clock = time.monotonic
    ) -> None:
        self._memory = Memory(
            Discovery(resolver, clock), Principals(), ReplayCache(), SharedReplays(database)
        )

    def guard(self, name: str, spec: AAuthPolicySpec, credentials: Mapping[str, str]) -> Guard:
        """No two policies may have the same `name`."""
        return Guard(name, spec, credentials, self._memory)

    async def run(self) -> None:
        try:
            async with background(self._memory.shared_replays.run()):
                while True:
                    await asyncio.sleep(_PRUNE_SECONDS)
                    self._memory.replays.prune(time.time())
                    self._memory.discovery.prune()
        finally:
            self._memory.discovery.close()
