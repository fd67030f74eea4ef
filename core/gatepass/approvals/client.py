"""A logged-in person's side: asking for access, and deciding others' requests."""

import asyncio
from datetime import datetime, timedelta
from typing import Any, Literal

from gatepass.approvals.requests import WAITING
from gatepass.joining.calls import AuthorityRefusedError, AuthorityUnreachableError
from gatepass.people.sessions import Session
from gatepass.times import utc_now

Shown = dict[str, Any]
"""A request, as `showing.as_json` gives it."""

_PATH = "/v1/requests"
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.25, 3.0
_DECISION_SECONDS = 30.0
_GRACE = timedelta(minutes=1)


async def request_access(
    session: Session, key: str, reason: str, duration: timedelta | None = None
) -> Shown:
    """With `is_new` false, an earlier request for that resource waits, and this is that one."""
    seconds = None if duration is None else int(duration.total_seconds())
    body = {"resource": key, "reason": reason, "duration_seconds": seconds}
    filed: Shown = await session.call("POST", _PATH, body)
    return filed


async def list_requests(session: Session) -> tuple[list[Shown], bool]:
    """The person's own and those that they may decide, and whether that is all of them."""
    answer = await session.call("GET", _PATH)
    return answer["requests"], answer["is_complete"]


async def decide(
    session: Session, request_id: str, decision: Literal["approved", "denied"], comment: str = ""
) -> Shown:
    body = {"decision": decision, "comment": comment}
    path = f"{_PATH}/{request_id}/decision"
    decided: Shown = await session.call("POST", path, body, timeout=_DECISION_SECONDS)
    return decided


async def wait_for_outcome(session: Session, request: Shown) -> Shown:
    """It outlasts an outage of the authority, for as long as the request does."""
    deadline = datetime.fromisoformat(request["expires_at"]) + _GRACE
    pause = _FIRST_PAUSE_SECONDS
    while request["outcome"] == WAITING and utc_now() < deadline:
        await asyncio.sleep(pause)
        pause = min(pause * 1.5, _LONGEST_PAUSE_SECONDS)
        try:
            request = await session.call("GET", f"{_PATH}/{request['id']}")
        except AuthorityUnreachableError:
            continue
        except AuthorityRefusedError as error:
            if error.is_final:
                raise
    return request
