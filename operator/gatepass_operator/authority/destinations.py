"""Telling each sidecar what its key may reach, as soon as that changes.

A sidecar needs the ports, to listen on them, and the moment at which its rows exist, to let its
agent start. It is trusted for nothing, so this is a convenience and is not verified.
"""

import asyncio
import hashlib
import json
import time

from gatepass.pki.trust import Trust
from gatepass.registry.database import Pool
from gatepass.registry.notices import Channel, Handler
from gatepass.service import wait_for_event

_LONGEST_WAIT_SECONDS = 25.0
_READ = """
    SELECT identity, is_planned, ARRAY(
        SELECT DISTINCT destination FROM permission_registry
        WHERE subject_identity = identity AND subject_public_key_spki_der = public_key
        ORDER BY 1 LIMIT 10000)
    FROM gatepass_enrolments WHERE public_key = $1 ORDER BY not_after DESC LIMIT 1
"""


class DestinationFeed:
    def __init__(self, pool: Pool, trust: Trust) -> None:
        self._pool, self._trust = pool, trust
        # Waiters, under the identity whose rows they wait for, or None until they have rows.
        self._waiters: dict[str | None, set[asyncio.Event]] = {}

    @property
    def handlers(self) -> dict[Channel, Handler]:
        return {Channel.SUBJECTS: self._notice, Channel.ENROLMENTS: lambda _: self._wake(None)}

    async def follow_trust(self) -> None:
        while True:
            await self._trust.next_change().wait()
            self._notice(None)

    async def next_answer(self, key: bytes, after: str | None) -> dict[str, object]:
        """The answer once its `version` is not `after`, or else the same one after a while."""
        deadline = time.monotonic() + _LONGEST_WAIT_SECONDS
        identity, changed = None, asyncio.Event()
        while True:
            # Registered before reading, so that no change falls in between.
            waiters = self._waiters.setdefault(identity, set())
            waiters.add(changed)
            changed.clear()
            try:
                found, answer = await self._read(key)
                if answer["version"] != after or time.monotonic() >= deadline:
                    return answer
                if found == identity:
                    await wait_for_event(changed, deadline - time.monotonic())
            finally:
                waiters.remove(changed)
                if not waiters:
                    del self._waiters[identity]
            identity = found

    async def _read(self, key: bytes) -> tuple[str | None, dict[str, object]]:
        async with self._pool.connection() as connection:
            identity, is_planned, destinations = await connection.fetchrow(_READ, key) or (
                None,
                False,
                [],
            )
        answer: dict[str, object] = {
            "enrolled": identity is not None,
            "in_force": is_planned,
            "destinations": destinations,
            "cas": self._trust.revision,
        }
        version = hashlib.sha256(json.dumps(answer).encode()).hexdigest()[:16]
        return identity if is_planned else None, {**answer, "version": version}

    def _notice(self, identity: str | None) -> None:
        for name in self._waiters if identity is None else [identity]:
            self._wake(name)

    def _wake(self, identity: str | None) -> None:
        for changed in self._waiters.get(identity, ()):
            changed.set()
