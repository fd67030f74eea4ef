"""The approver's side: listing the genuine requests, and deciding one."""

import asyncio
import re
import time
from dataclasses import dataclass
from typing import Literal, NamedTuple

from gatepass.approvals import store
from gatepass.approvals.asking import POLL_SECONDS, STORE_SECONDS
from gatepass.approvals.requests import WITHDRAWN, Result
from gatepass.approvals.signed import Decision, Request
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.pki.ca import Credential
from gatepass.pki.documents import ID_DIGITS, Authorities, NotGenuineError
from gatepass.registry.database import Connection
from gatepass.resources.fields import write_time
from gatepass.times import utc_now

MAX_LISTED = 1000
TAKE_UP_SECONDS = POLL_SECONDS + STORE_SECONDS + 2
"""A gateway that is alive has ended a decided request by then, one way or the other."""
_LOCK = 0x67702D6465636964  # "gp-decid"
_OUTCOME_POLL_SECONDS = 0.05

_ENDINGS: dict[str, str] = {
    Result.APPROVED: "was already approved",
    Result.DENIED: "was already denied",
    Result.TIMED_OUT: "has expired",
    Result.UNAVAILABLE: "was given up by its gateway, which stopped or could not use the database",
    WITHDRAWN: "was withdrawn: its requester no longer waits",
}


class Pending(NamedTuple):
    id: str
    digest: str
    request: Request


@dataclass(frozen=True)
class Listing:
    requests: list[Pending]
    """Oldest first."""
    rejected: dict[str, str]
    """Why each of the other rows is not genuine, by the id that it claims."""
    is_complete: bool


def check_request_id(request_id: str) -> None:
    if not re.fullmatch(f"[0-9a-f]{{{ID_DIGITS}}}", request_id):
        raise InvalidValueError(
            f"{request_id!a} is not a request's id, which has {ID_DIGITS} hex digits; "
            "see `gatepass requests`"
        )


async def list_pending(connection: Connection, authorities: Authorities) -> Listing:
    now = utc_now()
    rows = await store.pending_requests(connection, now, MAX_LISTED + 1)
    requests, rejected = [], {}
    for row in rows[:MAX_LISTED]:
        try:
            pending = _verified(row, authorities)
        except NotGenuineError as error:
            rejected[row.id] = f"it {error}"
            continue
        if pending.request.expires_at > now:
            requests.append(pending)
    requests.sort(key=lambda each: each.request.filed_at)
    return Listing(requests, rejected, is_complete=len(rows) <= MAX_LISTED)


async def decide(
    connection: Connection,
    authorities: Authorities,
    credential: Credential,
    request_id: str,
    result: Literal["approved", "denied"],
    *,
    by: str,
    comment: str = "",
) -> Pending:
    """Sign and store a decision. Returns only once the gateway says that it has acted on it."""
    check_request_id(request_id)
    async with connection.transaction():
        # Of two approvers at once, the second learns of the first. No gateway waits for this lock.
        await connection.execute("SET LOCAL idle_in_transaction_session_timeout = '10s'")
        await connection.execute("SELECT pg_advisory_xact_lock($1)", _LOCK)
        pending = await _undecided(connection, authorities, request_id)
        decision = Decision(pending.digest, result, by, comment, utc_now())
        await store.add_decision(connection, request_id, decision.signed_by(credential))
    outcome = await _outcome(connection, request_id)
    if outcome is None:
        raise GatepassError(
            f"request {request_id}: the decision is stored, but its gateway has not taken it up "
            "and may be gone. The decision still counts if the gateway reads it before "
            f"{write_time(pending.request.expires_at)}"
        )
    if outcome != result:
        raise GatepassError(f"the decision had no effect: {_ended(request_id, outcome)}")
    return pending


def _verified(row: store.Row, authorities: Authorities) -> Pending:
    request = Request.verified(row.signed, authorities)
    if row.id != row.signed.id:
        raise NotGenuineError("is stored under another request's id")
    return Pending(row.id, row.signed.digest, request)


async def _undecided(connection: Connection, authorities: Authorities, request_id: str) -> Pending:
    if (row := await store.find_request(connection, request_id)) is None:
        raise GatepassError(f"there is no request {request_id}; see `gatepass requests`")
    try:
        pending = _verified(row, authorities)
    except NotGenuineError as error:
        raise GatepassError(f"request {request_id} is not genuine: it {error}") from None
    now = utc_now()
    outcome = row.outcome or (Result.TIMED_OUT if pending.request.expires_at <= now else None)
    for _, signed in await store.decisions_on(connection, [request_id]):
        try:
            earlier = Decision.verified(signed, authorities, pending.digest, now)
        except NotGenuineError:
            continue
        if outcome in (None, earlier.decision):
            raise GatepassError(f"{_ended(request_id, earlier.decision)} by {earlier.by}")
    if outcome is not None:
        raise GatepassError(_ended(request_id, outcome))
    return pending


async def _outcome(connection: Connection, request_id: str) -> str | None:
    deadline = time.monotonic() + TAKE_UP_SECONDS
    while time.monotonic() < deadline:
        if outcome := await store.outcome_of(connection, request_id):
            return outcome
        await asyncio.sleep(_OUTCOME_POLL_SECONDS)
    return None


def _ended(request_id: str, outcome: str) -> str:
    return f"request {request_id} {_ENDINGS.get(outcome, 'has ended')}"
