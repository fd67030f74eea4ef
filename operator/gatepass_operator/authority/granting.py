"""What a person who has logged in asks of the authority: the list, a grant, and logging out."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Annotated, TypeVar

from aiohttp import web
from pydantic import BaseModel, ConfigDict, Field

from gatepass import keys
from gatepass.access.catalogue import Access, Reachable
from gatepass.access.judging import Principal
from gatepass.approvals.requests import Approval
from gatepass.audit.log import AuditLog
from gatepass.audit.repeats import Repeats
from gatepass.errors import GatepassError
from gatepass.logs import get_logger
from gatepass.permissions.bundle import Bundle
from gatepass.permissions.personal import certified, personal_row
from gatepass.permissions.reasons import Reason
from gatepass.permissions.rows import PermissionRow, Subject
from gatepass.pki.certificates import Role
from gatepass.pki.keyring import Keyring
from gatepass.pki.sessions import Person
from gatepass.registry.database import DatabaseUnavailableError, Pool
from gatepass.times import format_time, utc_now
from gatepass_operator.authority import granting_store as store
from gatepass_operator.authority.answering import (
    Peers,
    access_for,
    client_certificate,
    read_json,
    route,
)
from gatepass_operator.authority.enrolling import record_durably
from gatepass_operator.authority.invitations import Revocation
from gatepass_operator.authority.policies import Policies

K = TypeVar("K")
V = TypeVar("V")
StandingApproval = Callable[[str, str, datetime], Awaitable[Approval | None]]
"""Of an identity, for the resource with that key."""

_PRUNE_SECONDS = 300.0
_AUDIT_SECONDS = 5.0
_MAX_REMEMBERED = 10_000
_ENDED = "this session has been ended; log in again"

log = get_logger()


class _Asked(BaseModel):
    model_config = ConfigDict(extra="forbid")

    resource: Annotated[str, Field(min_length=1, max_length=400)]


async def logged_in(http: web.Request, peers: Peers, pool: Pool) -> Person:
    """As `Peers.person`, and it also refuses a session that ended too lately to be in a bundle."""
    person = peers.person(http)
    async with pool.connection() as connection:
        if await store.has_ended(connection, person):
            raise web.HTTPForbidden(text=_ENDED)
    return person


class Granter:
    def __init__(
        self,
        keyring: Keyring,
        pool: Pool,
        audit: AuditLog,
        repeats: Repeats,
        peers: Peers,
        policies: Policies,
        standing_approval: StandingApproval,
    ) -> None:
        self._keyring, self._pool, self._audit, self._repeats = keyring, pool, audit, repeats
        self._peers, self._policies, self._standing_approval = peers, policies, standing_approval
        self._rows = store.RowWriter(pool)
        self._ended: dict[str, None] = {}
        """The latest sessions to log out here, so that repeating it adds no rows."""
        self._denials: dict[tuple[str, str, Reason], str] = {}
        """The latest record of each, for the repeats that are only counted."""

    def routes(self) -> list[web.RouteDef]:
        return [
            route("GET", "/v1/resources", self._list),
            route("POST", "/v1/grant", self._grant),
            route("POST", "/v1/logout", self._log_out),
        ]

    async def run(self) -> None:
        """No grant is stored unless this runs."""
        async with asyncio.TaskGroup() as jobs:
            jobs.create_task(self._rows.run())
            jobs.create_task(self._prune_forever())

    async def _list(self, http: web.Request) -> web.Response:
        person = await logged_in(http, self._peers, self._pool)
        (bundle, access), now, listed = self._policy_for(person), utc_now(), []
        for _, resource in sorted(access.resources.items()):
            ruling = bundle.judge.connect(_principal(person), resource, now)
            if ruling.allowed or ruling.needs_approval:
                waits = not ruling.allowed and not await self._standing_approval(
                    person.identity, resource.key, now
                )
                listed.append({**_described(resource), "needs_approval": waits})
            await asyncio.sleep(0)  # let grants through
        return web.json_response({"resources": listed})

    async def _grant(self, http: web.Request) -> web.Response:
        person, key = self._peers.person(http), (await read_json(http, _Asked)).resource
        (bundle, access), now, who = self._policy_for(person), utc_now(), _principal(person)
        if (resource := access.resources.get(key)) is None:
            return self._deny(person, key, Reason.NOT_PERMITTED)  # as if it existed
        ruling, approval = bundle.judge.connect(who, resource, now), None
        if ruling.needs_approval:
            approval = await self._standing_approval(person.identity, key, now)
        if approval is not None:
            ruling = bundle.judge.connect(replace(who, approved=True), resource, now)
        if not ruling.allowed:
            return self._deny(person, key, ruling.reason or Reason.NOT_PERMITTED, ruling.policies)

        assert access.login is not None
        ends = min(now + access.login.grant_ttl, (approval or person).not_after, person.not_after)
        subject = Subject(person.identity, _key_of(http))
        rests_on = approval.id if approval else None
        row = personal_row(subject, person.groups, resource, person.gateway, now, ends, rests_on)
        record = await self._record(person, row, ruling.policies)
        if not await self._rows.write(certified(row, self._keyring.credential(Role.AUTHORITY))):
            return self._deny(person, key, Reason.PERMISSION_REVOKED)
        answer = {
            "destination": row.destination,
            "permission_id": row.permission_id,
            "not_after": format_time(ends),
            "seconds": (ends - utc_now()).total_seconds(),
            "audit_id": record,
        }
        return web.json_response(answer)

    async def _log_out(self, http: web.Request) -> web.Response:
        """Taking access away waits for no record, and needs no policy."""
        person = self._peers.person(http)
        if person.fingerprint not in self._ended:
            revocation = Revocation(person.fingerprint, person.not_after)
            signed = revocation.signed_by(self._keyring.credential(Role.AUTHORITY))
            async with self._pool.connection() as connection:
                await store.end_session(connection, person, signed)
            _remember(self._ended, person.fingerprint, None)
            await record_durably(self._audit, "session.ended", _naming(person))
        return web.Response(status=204)

    def _policy_for(self, person: Person) -> tuple[Bundle, Access]:
        if (bundle := self._policies.bundle(person.gateway)) is None:
            raise GatepassError(f"there is no current bundle of the Gateway {person.gateway}")
        if person.fingerprint in bundle.revoked_nodes or person.fingerprint in self._ended:
            raise web.HTTPForbidden(text=_ENDED)
        return bundle, access_for(person, bundle)

    async def _record(self, person: Person, row: PermissionRow, policies: Sequence[str]) -> str:
        details = {
            **_naming(person),
            **row.mandate.described(),
            "permission_id": row.permission_id,
            "destination": row.destination,
            "not_after": format_time(row.not_after),
            "policies": policies,
        }
        await self._audit.room(_AUDIT_SECONDS)
        record = self._audit.append("grant.issued", details)
        await self._audit.durable(_AUDIT_SECONDS)
        return record

    def _deny(
        self, person: Person, key: str, reason: Reason, policies: Sequence[str] = ()
    ) -> web.Response:
        why = {"resource": key, "reason": reason.value, "policies": policies}
        kind = person.fingerprint, key, reason
        if self._audit.has_room():
            details = {**_naming(person), "groups": person.groups, **why}
            if record := self._repeats.note("grant.denied", kind, details):
                _remember(self._denials, kind, record)
        answer = {**why, "message": reason.advice, "audit_id": self._denials.get(kind)}
        return web.json_response(answer, status=reason.status)

    async def _prune_forever(self) -> None:
        while True:
            try:
                async with self._pool.connection() as connection:
                    await store.prune(connection)
            except DatabaseUnavailableError as error:
                log.warning("cannot prune people's expired rows", error=str(error))
            await asyncio.sleep(_PRUNE_SECONDS)


def _principal(person: Person) -> Principal:
    return Principal(identity=person.identity, groups=person.groups, is_person=True)


def _key_of(http: web.Request) -> bytes:
    certificate = client_certificate(http)
    if certificate is None:  # it has hung up
        raise web.HTTPUnauthorized(text="log in with `gatepass login`")
    return keys.spki_of(certificate.public_key())


def _naming(person: Person) -> dict[str, object]:
    return {
        "identity": person.identity,
        "key_fingerprint": person.fingerprint,
        "gateway": person.gateway,
    }


def _described(resource: Reachable) -> dict[str, object]:
    told = {"key", "kind", "namespace", "name", "destination"}
    return {**resource.model_dump(mode="json", include=told), "environment": resource.environment}


def _remember(memory: dict[K, V], key: K, value: V) -> None:
    memory[key] = value
    if len(memory) > _MAX_REMEMBERED:
        del memory[next(iter(memory))]
