"""What a person who has logged in does with requests: file one for access, list, approve, deny."""

import asyncio
import json
from collections.abc import Awaitable, Callable
from datetime import datetime, timedelta
from typing import Annotated, Literal, NamedTuple

from aiohttp import web
from pydantic import BaseModel, ConfigDict, Field, StrictInt

from gatepass.access.catalogue import Access
from gatepass.access.judging import Judge, Principal, Ruling
from gatepass.approvals import deciding, showing, store
from gatepass.approvals.asking import STORE_SECONDS
from gatepass.approvals.deciding import UndecidableError
from gatepass.approvals.requests import Approval, Ask, Result
from gatepass.approvals.signed import ACCESS, Decision, Request, check_comment
from gatepass.approvals.votes import Tally
from gatepass.audit.log import AuditLog
from gatepass.audit.repeats import Repeats
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.permissions.reasons import Reason
from gatepass.pki.certificates import Role
from gatepass.pki.keyring import Keyring
from gatepass.pki.sessions import Person
from gatepass.registry.database import Database, Pool
from gatepass.resources.fields import format_duration
from gatepass.times import utc_now
from gatepass_operator.authority.answering import Handler, Peers, access_for, read_json, route
from gatepass_operator.authority.enrolling import record_durably
from gatepass_operator.authority.granting import logged_in
from gatepass_operator.authority.policies import Policies
from gatepass_operator.authority.requests_book import (
    GATEWAY,
    ISSUER,
    AccessBook,
    TooManyRequestsError,
)
from gatepass_operator.authority.webhook import ReadSecret, Webhook, no_secrets

DEFAULT_DURATION = timedelta(hours=1)
_MAX_LISTED_BYTES = 3 << 20
_NOT_PERMITTED = Ruling(allowed=False, reason=Reason.NOT_PERMITTED)


class _Asked(BaseModel):
    model_config = ConfigDict(extra="forbid")

    resource: Annotated[str, Field(min_length=1, max_length=400)]
    reason: str
    duration_seconds: Annotated[StrictInt, Field(ge=1, lt=1 << 31)] | None = None


class _Voted(BaseModel):
    model_config = ConfigDict(extra="forbid")

    decision: Literal["approved", "denied"]
    comment: str = ""


class _Caller(NamedTuple):
    """A person, and the policy of the Gateway at which they logged in."""

    person: Person
    access: Access
    judge: Judge

    @property
    def principal(self) -> Principal:
        return Principal(self.person.identity, self.person.groups, is_person=True)

    def owns(self, request: Request) -> bool:
        """Another Gateway's issuer may give the same name to somebody else."""
        is_here = request.resource in self.access.resources
        return is_here and request.belongs_to(self.person.identity)

    def may_decide(self, request: Request) -> Ruling:
        if (resource := self.access.resources.get(request.resource)) is None:
            return _NOT_PERMITTED
        return self.judge.approve(self.principal, resource, request.requester, utc_now())

    def may_read(self, request: Request) -> bool:
        return self.owns(request) or self.may_decide(request).allowed


class Requests:
    def __init__(
        self,
        keyring: Keyring,
        database: Database,
        audit: AuditLog,
        repeats: Repeats,
        peers: Peers,
        policies: Policies,
        read_secret: ReadSecret = no_secrets,
    ) -> None:
        self._keyring, self._audit, self._repeats = keyring, audit, repeats
        self._peers, self._policies = peers, policies
        # Its own, since a vote holds a connection while it waits for its record.
        self._pool = Pool(database, 4, acquire_timeout=STORE_SECONDS)
        self._book = AccessBook(keyring, self._pool, audit, policies)
        self._webhook = Webhook(keyring, self._pool, audit, policies, read_secret)

    def routes(self) -> list[web.RouteDef]:
        return [
            route("POST", "/v1/requests", self._handler(self._file)),
            route("GET", "/v1/requests", self._handler(self._list)),
            route("GET", "/v1/requests/{id}", self._handler(self._show)),
            route("POST", "/v1/requests/{id}/decision", self._handler(self._decide)),
        ]

    async def standing_approval(self, identity: str, key: str, now: datetime) -> Approval | None:
        return await self._book.standing_approval(identity, key, now)

    async def run(self) -> None:
        """A background job. It must end before the audit log closes."""
        try:
            async with asyncio.TaskGroup() as jobs:
                jobs.create_task(self._book.run())
                jobs.create_task(self._webhook.run())
        finally:
            self._pool.close()

    def _handler(self, action: Callable[[web.Request, _Caller], Awaitable[object]]) -> Handler:
        async def handle(http: web.Request) -> web.Response:
            person = await logged_in(http, self._peers, self._pool)
            if (bundle := self._policies.bundle(person.gateway)) is None:
                raise GatepassError(f"there is no current bundle of the Gateway {person.gateway}")
            caller = _Caller(person, access_for(person, bundle), bundle.judge)
            try:
                return web.json_response(await action(http, caller))
            except TooManyRequestsError as error:
                raise web.HTTPTooManyRequests(text=str(error)) from None
            except UndecidableError as error:
                raise web.HTTPConflict(text=str(error)) from None

        return handle

    async def _file(self, http: web.Request, caller: _Caller) -> object:
        asked, settings = await read_json(http, _Asked), caller.access.approvals
        check_comment(asked.reason, "a reason")
        if not asked.reason.strip():
            raise InvalidValueError("give a reason, for the approvers and the audit log")
        duration = _duration(asked.duration_seconds, settings.max_duration)
        key, resource = asked.resource, caller.access.resources.get(asked.resource)
        ruling = _NOT_PERMITTED  # An unknown resource is refused as if it existed.
        if resource is not None:
            ruling = caller.judge.connect(caller.principal, resource, utc_now())
        if ruling.allowed:
            raise web.HTTPConflict(text=f"you need no approval for {key}")
        if resource is None or not ruling.needs_approval:
            self._refused(caller, "request", {"resource": key}, ruling.reason, ruling)
            raise web.HTTPForbidden(text=f"no approval would let you reach {key}")
        person = caller.person
        ask = Ask(
            kind="access",
            requester=person.identity,
            resource=key,
            summary=asked.reason,
            details={GATEWAY: person.gateway, ISSUER: person.issuer, "groups": list(person.groups)},
            timeout=settings.request_ttl,
            approvals=resource.approvals,
            duration=duration,
        )
        tally, is_new = await self._book.file(ask, person.fingerprint)
        return showing.as_json(tally) | {"is_new": is_new}

    async def _list(self, _http: web.Request, caller: _Caller) -> object:
        listing = await self._book.pending()
        listed, room = [], _MAX_LISTED_BYTES
        for tally in map(self._book.remembering, listing.requests):
            if tally.result is None and caller.may_read(tally.request):
                shown = showing.as_json(tally)
                if (room := room - len(json.dumps(shown))) < 0:
                    break
                listed.append(shown)
            await asyncio.sleep(0)  # let grants through
        return {"requests": listed, "is_complete": listing.is_complete and room >= 0}

    async def _show(self, http: web.Request, caller: _Caller) -> object:
        async with self._pool.connection() as connection:
            tally, outcome = await self._book.find(connection, http.match_info["id"])
        if not caller.may_read(tally.request):
            raise deciding.unknown(tally.id)
        if outcome in (Result.APPROVED, Result.DENIED) and tally.result != outcome:
            raise UndecidableError(f"request {tally.id} is marked {outcome}, but not by its votes")
        return showing.as_json(tally, outcome)

    async def _decide(self, http: web.Request, caller: _Caller) -> object:
        voted, person = await read_json(http, _Voted), caller.person
        check_comment(voted.comment)
        async with self._pool.connection() as connection, connection.transaction():
            await store.lock(connection)
            tally, outcome = await self._book.find(connection, http.match_info["id"])
            decision = Decision(
                tally.digest, voted.decision, person.identity, voted.comment, utc_now()
            )
            ruling = self._check(caller, tally, outcome, decision)
            signed = decision.signed_by(self._keyring.credential(Role.AUTHORITY))
            tally.count(signed, self._keyring.trusted, decision.decided_at)
            details = {"decision": voted.decision, "comment": voted.comment, **_naming(person)}
            details["policies"] = ruling.policies
            await record_durably(self._audit, "approval.voted", tally.naming() | details)
            await store.add_decision(connection, tally.id, signed)
        if self._book.remembering(tally).request.kind == ACCESS:
            self._book.wake.set()
        await deciding.confirm(tally, lambda: self._outcome(tally.id))
        return showing.as_json(tally, tally.result) | voted.model_dump() | {"by": person.identity}

    def _check(
        self, caller: _Caller, tally: Tally, outcome: str | None, decision: Decision
    ) -> Ruling:
        """Whoever a request belongs to needs no policy to deny it, and can never approve it."""
        ruling, is_own = caller.may_decide(tally.request), caller.owns(tally.request)
        if not (ruling.allowed or is_own):
            self._refused(caller, decision.decision, tally.naming(), ruling.reason, ruling)
            raise web.HTTPForbidden(text=f"no policy lets you decide request {tally.id}")
        try:
            deciding.check_open(tally, outcome, decision)
        except UndecidableError as error:
            self._refused(caller, decision.decision, tally.naming(), str(error), ruling)
            raise
        return ruling

    async def _outcome(self, request_id: str) -> str | None:
        async with self._pool.connection() as connection:
            return await store.outcome_of(connection, request_id)

    def _refused(
        self, caller: _Caller, attempt: str, about: dict[str, object], why: object, ruling: Ruling
    ) -> None:
        if self._audit.has_room():
            kind = caller.person.identity, attempt, *about.values()
            details = {"attempt": attempt, "reason": why, "policies": ruling.policies}
            self._repeats.note("approval.refused", kind, about | _naming(caller.person) | details)


def _duration(seconds: int | None, longest: timedelta) -> timedelta:
    if seconds is None:
        return min(DEFAULT_DURATION, longest)
    if seconds > longest.total_seconds():
        raise InvalidValueError(f"access lasts at most {format_duration(longest)}")
    return timedelta(seconds=seconds)


def _naming(person: Person) -> dict[str, object]:
    return {"by": person.identity, "groups": person.groups, "key_fingerprint": person.fingerprint}
