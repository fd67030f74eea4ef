"""Asking the authority for one resource at a time, and keeping that permission renewed."""

import asyncio
import json
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from gatepass.destinations import Destination, parse_destination
from gatepass.errors import GatepassError
from gatepass.joining.calls import AuthorityRefusedError
from gatepass.logs import get_logger
from gatepass.people.sessions import NotLoggedInError, Session
from gatepass.service import background
from gatepass.times import utc_now

_SHORTEST_PAUSE_SECONDS = 0.5
_RETRY_SECONDS = 5.0
_MALFORMED = KeyError, TypeError, ValueError

log = get_logger()


@dataclass(frozen=True)
class Listed:
    key: str
    """What `grant` takes: `Backend namespace/name`."""
    kind: str
    namespace: str
    name: str
    destination: Destination
    environment: str | None
    needs_approval: bool
    """False once an approval stands."""


@dataclass(frozen=True)
class Granted:
    destination: Destination
    not_after: datetime
    permission_id: str
    """A tunnel should choose it: two tenants' resources may share one destination."""
    seconds: float
    """How long it had left when it was given. Unlike `not_after`, it needs no shared clock."""
    audit_id: str


class GrantRefusedError(AuthorityRefusedError):
    def __init__(self, refusal: AuthorityRefusedError, fields: dict[str, Any]) -> None:
        super().__init__(refusal.status, refusal.body)
        self.reason: str = fields["reason"]
        self.policies: tuple[str, ...] = tuple(fields["policies"])
        self.audit_id: str | None = fields["audit_id"]
        notes = [f"policy {name}" for name in self.policies]
        notes += [f"audit record {self.audit_id}"] if self.audit_id else []
        text = f"{fields['resource']} is refused: {self.reason}. {fields['message']}"
        self.args = (f"{text} ({', '.join(notes)})" if notes else text,)


async def list_resources(session: Session) -> list[Listed]:
    """What the person may reach, or may request."""
    answer = await session.call("GET", "/v1/resources")
    try:
        return [
            Listed(
                key=each["key"],
                kind=each["kind"],
                namespace=each["namespace"],
                name=each["name"],
                destination=parse_destination(each["destination"]),
                environment=each["environment"],
                needs_approval=each["needs_approval"],
            )
            for each in answer["resources"]
        ]
    except _MALFORMED:
        raise GatepassError("the authority's list of resources is malformed") from None


async def grant(session: Session, key: str) -> Granted:
    """Raises `GrantRefusedError` if policy says no, and otherwise what `Session.call` does."""
    try:
        answer = await session.call("POST", "/v1/grant", {"resource": key})
    except AuthorityRefusedError as refusal:
        raise _explained(refusal) from None
    try:
        return Granted(
            parse_destination(answer["destination"]),
            datetime.fromisoformat(answer["not_after"]),
            answer["permission_id"],
            float(answer["seconds"]),
            answer["audit_id"],
        )
    except _MALFORMED:
        raise GatepassError("the authority's grant is malformed") from None


@asynccontextmanager
async def keep_granted(session: Session, key: str) -> AsyncIterator[Granted]:
    """The block runs under a grant that is renewed at half life. A refusal ends the block."""
    granted = await grant(session, key)
    async with background(_renew_forever(session, key, granted.seconds)):
        yield granted


async def _renew_forever(session: Session, key: str, seconds: float) -> None:
    pause = seconds / 2
    while True:
        await _pass(max(pause, _SHORTEST_PAUSE_SECONDS))
        try:
            seconds = (await grant(session, key)).seconds
            pause = seconds / 2
            await session.refresh_trust()
        except GatepassError as error:
            if isinstance(error, AuthorityRefusedError) and error.is_final:
                raise
            if utc_now() > session.person.not_after:
                raise NotLoggedInError("the session has expired; run `gatepass login`") from None
            log.warning("cannot renew the permission; retrying", resource=key, error=str(error))
            pause = min(seconds / 4, _RETRY_SECONDS)


async def _pass(seconds: float) -> None:
    """By the wall clock too, because the loop's own stops while a laptop sleeps."""
    wall, steady = time.time() + seconds, time.monotonic() + seconds
    while (left := min(wall - time.time(), steady - time.monotonic())) > 0:  # noqa: ASYNC110
        await asyncio.sleep(min(left, _RETRY_SECONDS))


def _explained(refusal: AuthorityRefusedError) -> AuthorityRefusedError:
    try:
        return GrantRefusedError(refusal, json.loads(refusal.body))
    except _MALFORMED:
        return refusal
