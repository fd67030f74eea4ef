"""Requests for access, from filing to their end. A gateway does the same for those that it files.

Any replica may end any of them, so unlike a gateway's they live in Postgres alone. Each use
verifies the request and counts its votes anew.
"""

import asyncio
from datetime import datetime

from gatepass.approvals import access_store, deciding, store
from gatepass.approvals.asking import POLL_SECONDS, STORE_SECONDS
from gatepass.approvals.deciding import Listing, UndecidableError
from gatepass.approvals.requests import Approval, Ask, Result
from gatepass.approvals.signed import ACCESS, AccessRequest
from gatepass.approvals.votes import Tally, Vote
from gatepass.audit.log import AuditLog
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.logs import get_logger
from gatepass.pki.certificates import Role
from gatepass.pki.keyring import Keyring
from gatepass.registry.database import Connection, Pool
from gatepass.service import wait_for_event
from gatepass.times import utc_now
from gatepass_operator.authority.enrolling import record_durably
from gatepass_operator.authority.policies import Policies

MAX_WAITING = 512
MAX_WAITING_PER_PERSON = 16
MAX_PER_PERSON_AND_HOUR = 32
GATEWAY, ISSUER = "gateway", "issuer"
"""The details that say who vouched for the requester."""
_MAX_DUE = 2000
_MAX_DENIALS = 10_000

log = get_logger()


class TooManyRequestsError(GatepassError):
    pass


class AccessBook:
    def __init__(self, keyring: Keyring, pool: Pool, audit: AuditLog, policies: Policies) -> None:
        self._keyring, self._pool, self._audit, self._policies = keyring, pool, audit, policies
        self.wake = asyncio.Event()
        self._denials: dict[str, Vote] = {}
        """By digest, oldest first. So deleting one from Postgres does not reopen its request."""
        self._looked_at: set[access_store.Due] = set()
        self._listing = asyncio.Lock()
        self._next_listing: asyncio.Task[Listing] | None = None

    async def file(self, ask: Ask, key: str) -> tuple[Tally, bool]:
        """The request and True, or else the one that waits for that resource already."""
        now = utc_now()
        async with self._pool.connection() as connection, connection.transaction():
            await store.lock(connection)
            for earlier in await self._live(connection, ask.requester, ask.resource, None, now):
                is_theirs = earlier.request.details.get(ISSUER) == ask.details[ISSUER]
                if is_theirs and earlier.result is None and earlier.request.expires_at > now:
                    return earlier, False
            _check_room(await access_store.load_of(connection, ask.requester, now))
            request = AccessRequest.of(ask, now)
            signed = request.signed_by(self._keyring.credential(Role.AUTHORITY))
            tally = Tally(signed.digest, request)
            details = {"kind": ACCESS, "digest": signed.digest, "expires_at": request.expires_at}
            details |= {"justification": request.summary, "key_fingerprint": key, **request.details}
            await record_durably(self._audit, "approval.requested", tally.naming() | details)
            await access_store.file_request(connection, request, signed)
        return tally, True

    async def find(self, connection: Connection, request_id: str) -> tuple[Tally, str | None]:
        """A request of any kind, and the outcome that its row claims."""
        tally, outcome = await deciding.find(connection, self._keyring.trusted, request_id)
        return self.remembering(tally), outcome

    async def pending(self) -> Listing:
        """Requests of any kind. Anyone may ask, and a read is costly, so callers share the next.

        Otherwise a few of them would hold the connections that votes and grants need.
        """
        if self._next_listing is None:
            self._next_listing = asyncio.create_task(self._list_in_turn())
        return await asyncio.shield(self._next_listing)

    async def _list_in_turn(self) -> Listing:
        async with self._listing:
            self._next_listing = None
            async with self._pool.connection() as connection:
                return await deciding.list_pending(connection, self._keyring.trusted)

    def remembering(self, tally: Tally) -> Tally:
        """Keeps its denial, or puts back one that was kept."""
        if tally.request.kind != ACCESS:
            return tally
        if (denial := tally.denial) is not None:
            self._denials[tally.digest] = denial
            if len(self._denials) > _MAX_DENIALS:
                del self._denials[next(iter(self._denials))]
        elif (denial := self._denials.get(tally.digest)) is not None:
            tally.votes.append(denial)
        return tally

    async def standing_approval(self, identity: str, key: str, now: datetime) -> Approval | None:
        """The one that lasts longest, of those that meet the resource's threshold of today."""
        async with self._pool.connection() as connection:
            tallies = await self._live(connection, identity, key, Result.APPROVED, now)
        standing = [
            approval
            for tally in tallies
            if (approval := tally.approval) and approval.not_after > now and self._suffices(tally)
        ]
        return max(standing, key=lambda approval: approval.not_after, default=None)

    async def run(self) -> None:
        """A background job. It must end before the audit log closes."""
        is_failing = False
        while True:
            self.wake.clear()
            try:
                if self._has_people():
                    await self._catch_up()
                is_failing = False
            except GatepassError as error:
                if not is_failing:
                    log.error("cannot end requests for access", error=str(error))
                is_failing = True
            await wait_for_event(self.wake, POLL_SECONDS)

    def _has_people(self) -> bool:
        bundles = map(self._policies.bundle, self._policies.gateways())
        return any(bundle and bundle.access and bundle.access.login for bundle in bundles)

    def _suffices(self, tally: Tally) -> bool:
        bundle = self._policies.bundle(tally.request.details.get(GATEWAY))
        if bundle is None or bundle.access is None or bundle.access.login is None:
            return False
        if bundle.access.login.issuer != tally.request.details.get(ISSUER):
            return False  # The name may be somebody else's now.
        resource = bundle.access.resources.get(tally.request.resource)
        return resource is not None and len(tally.approvers) >= resource.approvals

    async def _live(
        self, connection: Connection, identity: str, key: str, outcome: str | None, now: datetime
    ) -> list[Tally]:
        """The columns only find rows. Whose they are is read from what was signed."""
        rows = await access_store.live_requests(connection, identity, key, outcome, now)
        tallies, _ = await deciding.tallies_of(connection, self._keyring.trusted, rows, now)
        return [
            self.remembering(each)
            for each in tallies
            if (each.request.kind, each.request.requester, each.request.resource)
            == (ACCESS, identity, key)
        ]

    async def _catch_up(self) -> None:
        async with self._pool.connection() as connection:
            due = await access_store.due(connection, utc_now(), _MAX_DUE)
            self._looked_at.intersection_update(due)
            for each in due:
                if each not in self._looked_at and await self._look_at(connection, each):
                    self._looked_at.add(each)

    async def _look_at(self, connection: Connection, due: access_store.Due) -> bool:
        """True if it needs no other look until it changes."""
        async with connection.transaction():
            await store.lock(connection)
            try:
                tally, outcome = await self.find(connection, due.id)
            except (UndecidableError, InvalidValueError):
                if due.has_expired and due.outcome is None:
                    await access_store.end_request(connection, due.id, Result.TIMED_OUT, None)
                return True
            if outcome is not None or tally.request.kind != ACCESS:
                return True
            if tally.result is None and not due.has_expired:
                return True
            await self._end(connection, tally)
            return False

    async def _end(self, connection: Connection, tally: Tally) -> None:
        outcome, approval = tally.result or Result.TIMED_OUT, tally.approval
        ending: dict[str, object] = {"outcome": outcome}
        if approval is not None:
            ending["not_after"] = approval.not_after
        # While the log is down, each attempt would only add the same records to its queue.
        await self._audit.durable(STORE_SECONDS)
        for vote in tally.votes:
            self._audit.append("approval.decided", tally.naming() | vote.described())
        await record_durably(self._audit, "approval.ended", tally.naming() | ending)
        until = approval.not_after if approval else None
        await access_store.end_request(connection, tally.id, outcome, until)


def _check_room(load: access_store.Load) -> None:
    if load.own_waiting >= MAX_WAITING_PER_PERSON:
        raise TooManyRequestsError(f"{load.own_waiting} of your requests are waiting already")
    if load.own_last_hour >= MAX_PER_PERSON_AND_HOUR:
        raise TooManyRequestsError(f"you have made {load.own_last_hour} requests within an hour")
    if load.waiting >= MAX_WAITING:
        raise TooManyRequestsError(f"{load.waiting} requests for access are waiting already")
