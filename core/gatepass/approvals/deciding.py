"""The approver's side: listing the genuine requests, and deciding one."""

import asyncio
import re
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from gatepass.approvals import store
from gatepass.approvals.asking import POLL_SECONDS, STORE_SECONDS
from gatepass.approvals.requests import WITHDRAWN, Result
from gatepass.approvals.signed import ACCESS, Decision, Request
from gatepass.approvals.votes import Tally
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.pki.ca import Credential
from gatepass.pki.documents import ID_DIGITS, Authorities, NotGenuineError, Signed
from gatepass.registry.database import Connection
from gatepass.resources.fields import write_time
from gatepass.times import utc_now

MAX_LISTED = 1000
TAKE_UP_SECONDS = POLL_SECONDS + STORE_SECONDS + 2
"""Whoever filed it, if alive, has ended a decided request by then, one way or the other."""
_OUTCOME_POLL_SECONDS = 0.05

_ENDINGS: dict[str, str] = {
    Result.APPROVED: "was already approved",
    Result.DENIED: "was already denied",
    Result.TIMED_OUT: "has expired",
    Result.UNAVAILABLE: "was given up by its gateway, which stopped or could not use the database",
    WITHDRAWN: "was withdrawn: its requester no longer waits",
}


class UndecidableError(GatepassError):
    """This decision cannot be made on this request. The message is for the approver."""


@dataclass(frozen=True)
class Listing:
    requests: list[Tally]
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
    genuine, rejected = await tallies_of(connection, authorities, rows[:MAX_LISTED], now)
    requests = [each for each in genuine if each.request.expires_at > now]
    requests.sort(key=lambda each: each.request.filed_at)
    return Listing(requests, rejected, is_complete=len(rows) <= MAX_LISTED)


async def tallies_of(
    connection: Connection, authorities: Authorities, rows: Sequence[store.Row], now: datetime
) -> tuple[list[Tally], dict[str, str]]:
    """The genuine requests with their votes, and why each of the other rows is not genuine."""
    tallies, rejected = [], {}
    decisions: defaultdict[str, list[Signed]] = defaultdict(list)
    if rows:
        for request_id, signed in await store.decisions_on(connection, [row.id for row in rows]):
            decisions[request_id].append(signed)
    for row in rows:
        try:
            request = Request.verified(row.signed, authorities)
            if row.id != row.signed.id:
                raise NotGenuineError("is stored under another request's id")
        except NotGenuineError as error:
            rejected[row.id] = f"it {error}"
        else:
            tally = Tally(row.signed.digest, request)
            tallies.append(tally.counting(decisions[row.id], authorities, now))
        await asyncio.sleep(0)  # An authority has others to answer meanwhile.
    return tallies, rejected


async def find(
    connection: Connection, authorities: Authorities, request_id: str
) -> tuple[Tally, str | None]:
    """A request, and the outcome that its row claims."""
    check_request_id(request_id)
    if (row := await store.find_request(connection, request_id)) is None:
        raise unknown(request_id)
    tallies, rejected = await tallies_of(connection, authorities, [row], utc_now())
    if not tallies:
        raise UndecidableError(f"request {request_id} is not genuine: {rejected[row.id]}")
    return tallies[0], row.outcome


def unknown(request_id: str) -> UndecidableError:
    return UndecidableError(f"there is no request {request_id}; see `gatepass requests`")


def check_open(tally: Tally, outcome: str | None, decision: Decision) -> None:
    """Raises unless `decision` would count."""
    if outcome is None and tally.request.expires_at <= decision.decided_at:
        outcome = Result.TIMED_OUT
    if tally.result and outcome in (None, tally.result):
        raise UndecidableError(f"{_ended(tally.id, tally.result)} by {', '.join(tally.deciders)}")
    if outcome is not None:
        raise UndecidableError(_ended(tally.id, outcome))
    if decision.decision == "approved":
        if tally.request.belongs_to(decision.by):
            raise UndecidableError(f"request {tally.id} is your own; somebody else must approve it")
        if decision.by in tally.approvers:
            raise UndecidableError(f"you have approved request {tally.id} already")


async def decide(
    connection: Connection,
    authorities: Authorities,
    credential: Credential,
    request_id: str,
    result: Literal["approved", "denied"],
    *,
    by: str,
    comment: str = "",
) -> Tally:
    """Sign and store a decision. If that settles the request, wait until it has been acted on."""
    async with connection.transaction():
        await store.lock(connection)
        tally, outcome = await find(connection, authorities, request_id)
        decision = Decision(tally.digest, result, by, comment, utc_now())
        check_open(tally, outcome, decision)
        signed = decision.signed_by(credential)
        tally.count(signed, authorities, decision.decided_at)
        await store.add_decision(connection, request_id, signed)
    await confirm(tally, lambda: store.outcome_of(connection, request_id))
    return tally


async def confirm(tally: Tally, read_outcome: Callable[[], Awaitable[str | None]]) -> None:
    """Raises unless a settled request is ended accordingly, by the role that filed it."""
    if tally.result is None:
        return
    deadline = time.monotonic() + TAKE_UP_SECONDS
    while (outcome := await read_outcome()) is None:
        if time.monotonic() >= deadline:
            raise UndecidableError(f"request {tally.id}: the decision is stored, {_unread(tally)}")
        await asyncio.sleep(_OUTCOME_POLL_SECONDS)
    if outcome != tally.result:
        raise UndecidableError(f"the decision had no effect: {_ended(tally.id, outcome)}")


def _unread(tally: Tally) -> str:
    if tally.request.kind == ACCESS:
        return "but no authority has taken it up. It counts as soon as one does"
    return (
        "but its gateway has not taken it up and may be gone. The decision still counts if the "
        f"gateway reads it before {write_time(tally.request.expires_at)}"
    )


def _ended(request_id: str, outcome: str) -> str:
    return f"request {request_id} {_ENDINGS.get(outcome, 'has ended')}"
