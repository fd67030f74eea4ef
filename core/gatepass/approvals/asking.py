"""The gateway's side: filing a request, and waiting for a decision that counts.

What waits is known only here, in memory. So a decision is used once and in time, whatever is done
to the rows. One job reads decisions and stores outcomes for all who wait.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

from gatepass.approvals import store
from gatepass.approvals.requests import WITHDRAWN, Answer, Ask, Result
from gatepass.approvals.signed import MAX_BODY_BYTES, Request
from gatepass.approvals.votes import Tally
from gatepass.audit.log import AuditLog, AuditUnavailableError
from gatepass.identities import namespace_of, root_identity
from gatepass.logs import get_logger
from gatepass.pki.ca import Credential
from gatepass.pki.documents import Authorities, NotGenuineError, Signed
from gatepass.registry.database import Connection, Database, DatabaseUnavailableError, Pool
from gatepass.registry.notices import Channel, Notices
from gatepass.service import wait_for_event
from gatepass.times import utc_now

MAX_PENDING = 256
MAX_PENDING_PER_TENANT = 64
MAX_PENDING_PER_REQUESTER = 16
POLL_SECONDS = 1.0
STORE_SECONDS = 5.0
_PRUNE_SECONDS = 600.0
_PRUNE_AFTER_ENDINGS = 100
_FAREWELL_SECONDS = 1.0

_NO_DATABASE = "the database of requests is unreachable"
_NO_AUDIT = "the audit log cannot be written"
_STOPPING = "the gateway is stopping"

log = get_logger()


class _UnavailableError(Exception):
    """Its message is for the requester, so it names nothing of our own database."""


@dataclass
class _Waiting:
    request: Request
    signed: Signed
    tally: Tally
    is_filed: bool = False
    settled: asyncio.Event = field(default_factory=asyncio.Event)
    rejected: set[int] = field(default_factory=set)
    """Hashes of the rows that did not count, so that each is checked and recorded once."""


class Approvals:
    def __init__(
        self,
        database: Database,
        notices: Notices,
        audit: AuditLog,
        credential: Callable[[], Credential],
        authorities: Callable[[], Authorities],
    ) -> None:
        """It subscribes to `notices`, so make it before they run."""
        database = replace(database, query_timeout=min(database.query_timeout, STORE_SECONDS))
        self._filing = Pool(database, 2, acquire_timeout=STORE_SECONDS)
        self._following = Pool(database, 1)
        self._audit = audit
        self._credential, self._authorities = credential, authorities
        self._waiting: dict[str, _Waiting] = {}
        # An outcome that is pushed out during an outage is no loss: its request expires.
        self._endings: deque[store.Ending] = deque(maxlen=MAX_PENDING)
        self._wake = asyncio.Event()
        self._is_reachable = True
        self._is_stopped = False
        self._prune_at = 0.0
        self._ended_since_pruning = 0
        notices.subscribe(Channel.APPROVALS, self._on_notice)

    async def ask(self, ask: Ask, on_filed: Callable[[str], None] = lambda _: None) -> Answer:
        """Wait for a decision. `on_filed` gets the id once an approver can see the request.

        Cancelling the task withdraws the request.
        """
        try:
            waiting = self._admit(ask)
        except _UnavailableError as error:
            return Answer(Result.UNAVAILABLE, comment=str(error))
        outcome = WITHDRAWN
        try:
            answer = await self._answer(waiting, ask.timeout.total_seconds(), on_filed)
            outcome = answer.result
            return answer
        finally:
            self._end(waiting, outcome)

    async def run(self) -> None:
        """A background job. It must end before the audit log closes."""
        try:
            while True:
                self._wake.clear()
                if self._waiting or self._endings or self._is_pruning_due():
                    await self._catch_up()
                else:
                    # Requests are rare, and a connection that idles may be dropped in silence.
                    self._hang_up()
                await wait_for_event(self._wake, POLL_SECONDS)
        finally:
            await self._stop()

    def _admit(self, ask: Ask) -> _Waiting:
        if self._is_stopped:
            raise _UnavailableError(_STOPPING)
        self._check_room(ask.requester)
        request = Request.of(ask, utc_now())
        signed = request.signed_by(self._credential())
        # It is never cut to fit: the approver would agree to what they have not seen.
        if len(signed.body) > MAX_BODY_BYTES:
            raise _UnavailableError(f"the request is larger than {MAX_BODY_BYTES:,} bytes")
        try:
            Request.verified(signed, self._authorities())
        except NotGenuineError as error:
            log.error("no approver would accept this gateway's request", reason=f"it {error}")
            raise _UnavailableError("the gateway cannot sign a request") from None
        waiting = self._waiting[signed.id] = _Waiting(
            request, signed, Tally(signed.digest, request)
        )
        return waiting

    def _check_room(self, requester: str) -> None:
        """A tenant can make any number of identities, so it has a share of its own too."""
        others = [root_identity(each.request.requester) for each in self._waiting.values()]
        if (own := others.count(root_identity(requester))) >= MAX_PENDING_PER_REQUESTER:
            raise _UnavailableError(f"{own} requests of this identity are waiting already")
        tenant = namespace_of(requester)
        if (shared := list(map(namespace_of, others)).count(tenant)) >= MAX_PENDING_PER_TENANT:
            whose = f"namespace {tenant}" if tenant else "identities outside namespaces"
            raise _UnavailableError(f"{shared} requests of {whose} are waiting already")
        if len(others) >= MAX_PENDING:
            raise _UnavailableError(f"{MAX_PENDING} requests are waiting at this gateway already")

    async def _answer(
        self, waiting: _Waiting, timeout: float, on_filed: Callable[[str], None]
    ) -> Answer:
        request_id, deadline = waiting.signed.id, time.monotonic() + timeout
        try:
            await self._file(waiting, min(timeout, STORE_SECONDS))
            on_filed(request_id)
            await wait_for_event(waiting.settled, deadline - time.monotonic())
            return await self._conclude(waiting)
        except _UnavailableError as error:
            filed = request_id if waiting.is_filed else None
            return Answer(Result.UNAVAILABLE, filed, comment=str(error))

    async def _file(self, waiting: _Waiting, timeout: float) -> None:
        request, signed = waiting.request, waiting.signed
        try:
            await self._audit.room(timeout)
            async with asyncio.timeout(timeout), self._filing.connection() as connection:
                await store.file_request(connection, signed, request.expires_at)
        except AuditUnavailableError:
            raise _UnavailableError(_NO_AUDIT) from None
        except (DatabaseUnavailableError, TimeoutError) as error:
            self._note_outage(error)
            raise _UnavailableError(_NO_DATABASE) from None
        waiting.is_filed = self._is_reachable = True
        details = {"kind": request.kind, "digest": signed.digest, "expires_at": request.expires_at}
        self._record("approval.requested", waiting, details)

    async def _conclude(self, waiting: _Waiting) -> Answer:
        if self._is_stopped:
            raise _UnavailableError(_STOPPING)
        if (result := waiting.tally.result) is None:
            if not self._is_reachable:
                raise _UnavailableError(_NO_DATABASE)
            return Answer(Result.TIMED_OUT, waiting.signed.id)
        if result is Result.APPROVED:
            try:
                await self._audit.durable(STORE_SECONDS)
            except AuditUnavailableError:
                raise _UnavailableError(_NO_AUDIT) from None
            if self._is_stopped:
                raise _UnavailableError(_STOPPING)
        comment = waiting.tally.votes[-1].decision.comment
        return Answer(result, waiting.signed.id, waiting.tally.deciders, comment)

    def _end(self, waiting: _Waiting, outcome: str) -> None:
        if self._waiting.pop(waiting.signed.id, None) is None:
            return
        if waiting.is_filed:
            self._record("approval.ended", waiting, {"outcome": outcome})
        self._endings.append(store.Ending(waiting.signed, waiting.request.expires_at, outcome))
        self._wake.set()

    def _on_notice(self, request_id: str | None) -> None:
        if request_id is None or request_id in self._waiting:
            self._wake.set()

    async def _catch_up(self) -> None:
        try:
            async with self._following.connection() as connection:
                for request_id, signed in await store.decisions_on(connection, self._waiting):
                    if waiting := self._waiting.get(request_id):
                        self._consider(waiting, signed)
                self._is_reachable = True
                await self._store_endings(connection)
                if self._is_pruning_due():
                    self._prune_at = time.monotonic() + _PRUNE_SECONDS
                    self._ended_since_pruning = 0
                    await store.prune(connection)
        except DatabaseUnavailableError as error:
            self._note_outage(error)

    def _consider(self, waiting: _Waiting, signed: Signed) -> None:
        """A denial settles a request, and so does the last approval that it needs."""
        now, tally, rejected = utc_now(), waiting.tally, waiting.rejected
        if tally.result or now >= waiting.request.expires_at or hash(signed) in rejected:
            return
        try:
            vote = tally.count(signed, self._authorities(), now)
        except NotGenuineError as error:
            if len(rejected) < store.MAX_DECISIONS:
                rejected.add(hash(signed))
                self._record("approval.decision_rejected", waiting, {"reason": f"it {error}"})
            return
        if vote is not None:
            self._record("approval.decided", waiting, vote.described())
        if tally.result:
            waiting.settled.set()

    async def _store_endings(self, connection: Connection) -> None:
        if endings := list(self._endings):
            await store.end_requests(connection, endings)
            self._ended_since_pruning += len(endings)
            while self._endings and self._endings[0] in endings:
                self._endings.popleft()

    def _is_pruning_due(self) -> bool:
        is_late = time.monotonic() >= self._prune_at
        return is_late or self._ended_since_pruning >= _PRUNE_AFTER_ENDINGS

    async def _stop(self) -> None:
        self._is_stopped = True
        for waiting in list(self._waiting.values()):
            self._end(waiting, Result.UNAVAILABLE)
            waiting.settled.set()
        try:
            if self._endings:
                with suppress(DatabaseUnavailableError, TimeoutError):
                    async with (
                        asyncio.timeout(_FAREWELL_SECONDS),
                        self._following.connection() as connection,
                    ):
                        await self._store_endings(connection)
        finally:
            self._hang_up()

    def _hang_up(self) -> None:
        self._filing.close()
        self._following.close()

    def _note_outage(self, error: Exception) -> None:
        if self._is_reachable:
            log.error("cannot reach the requests for approval", error=str(error) or "no answer")
        self._is_reachable = False

    def _record(self, event: str, waiting: _Waiting, details: dict[str, object]) -> None:
        self._audit.append(event, waiting.tally.naming() | details)
