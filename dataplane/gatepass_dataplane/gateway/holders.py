"""What the door `permissions` does for a caller: find what it holds, and petition the authority."""

import asyncio
import json
import ssl
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from pydantic import TypeAdapter

from gatepass.choices import Choices
from gatepass.deriving import store
from gatepass.deriving.asks import (
    Ask,
    Objection,
    ObjectionError,
    Petition,
    Withdrawal,
    parent_for,
    read_body,
)
from gatepass.deriving.records import Holding, holdings
from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.joining.calls import AuthorityRefusedError, AuthorityUnreachableError, Call
from gatepass.joining.reach import directly
from gatepass.logs import get_logger
from gatepass.permissions.bundle import Bundle
from gatepass.permissions.decision import Evidence, Grant, Question, weigh
from gatepass.permissions.ids import owner_of
from gatepass.permissions.mandates import acting_for, choose, is_named
from gatepass.permissions.reasons import Reason
from gatepass.permissions.rows import Subject
from gatepass.pki.ca import Credential
from gatepass.registry.database import Database, DatabaseUnavailableError, Pool
from gatepass.registry.lookup import any_row_of, read_all_evidence
from gatepass.times import utc_now
from gatepass.tunnel.tls import authority_context, load_identity
from gatepass_dataplane.gateway.authorizer import Authorizer

SIGNING_SECONDS = 15.0
_HOLDING = TypeAdapter(Holding)

log = get_logger()


class NotHeldError(GatepassError):
    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason = reason


class Holders:
    def __init__(
        self,
        authorizer: Authorizer,
        database: Database,
        authority: Destination | None,
        credential: Callable[[], Credential],
    ) -> None:
        self._authorizer, self._authority, self._credential = authorizer, authority, credential
        # Its own, so that no crowd at this door delays a tunnel.
        self._pool = Pool(database, 2, acquire_timeout=5)
        self._context: tuple[Credential, str, ssl.SSLContext] | None = None

    async def run(self) -> None:
        """A background job, which only closes the connections when the gateway stops."""
        try:
            await asyncio.Event().wait()
        finally:
            self._pool.close()

    async def namespace_of(self, subject: Subject) -> str | None:
        """That of a Permission which it has a row of. None for a stranger."""
        async with self._pool.connection() as connection:
            row = await any_row_of(connection, subject)
        return None if row is None else (owner_of(row) or ("",))[0]

    async def list(self, subject: Subject, choices: Choices) -> dict[str, Any]:
        held = await self._held(subject, choices, is_for_one=choices.is_final)
        async with self._pool.connection() as connection:
            authorities = self._bundle.authority_certificates
            derived = await store.read_derived_by(connection, subject, authorities, utc_now())
        return {
            "identity": subject.identity,
            "permissions": [each.described() for each in held],
            "derived": [
                each.as_holding().described() for each in derived if any(map(each.comes_from, held))
            ],
        }

    async def derive(self, subject: Subject, choices: Choices, body: str) -> dict[str, Any]:
        """The answer waits until the sub-agent can use what it got."""
        ask = read_body(Ask, body)
        choices = Choices(on_behalf_of=ask.on_behalf_of, permission=ask.permission).within(choices)
        parent = parent_for(ask, await self._held(subject, choices, is_for_one=True), utc_now())
        child = await self._petition("/v1/derive", Petition(parent, body))
        if not await self._becomes_usable(child):
            why = "the control plane did not sign it in time"
            try:
                await self._withdraw(parent, child.derivation)
            except ObjectionError:
                why += f", and it may yet do so; revoke {child.derivation}"
            else:
                why += ", so it is withdrawn; try again"
            raise ObjectionError(Objection.NOT_SIGNED, why)
        return child.described()

    async def revoke(self, subject: Subject, choices: Choices, body: str) -> dict[str, Any]:
        name = read_body(Withdrawal, body).id
        held = await self._held(subject, choices, is_for_one=choices.is_final)
        async with self._pool.connection() as connection:
            authorities = self._bundle.authority_certificates
            found = await store.read_derivations(connection, [name], authorities)
        for parent in held:
            if found and found[0].comes_from(parent):
                return (await self._withdraw(parent, name)).described()
        raise ObjectionError(Objection.NOT_FOUND, "you derived nothing with this id")

    @property
    def _bundle(self) -> Bundle:
        assert self._authorizer.bundle is not None
        return self._authorizer.bundle

    async def _held(
        self, subject: Subject, choices: Choices, *, is_for_one: bool
    ) -> Sequence[Holding]:
        """`is_for_one`: for one subject only, as in a tunnel, even if the caller chose none."""
        grants: Sequence[Grant] = await self._grants(subject)
        if not grants:
            raise NotHeldError(Reason.NO_PERMISSION, "you hold no valid permission")
        if is_for_one:
            chosen = choose(grants, choices.on_behalf_of, choices.permission)
            if isinstance(chosen, Reason):
                raise NotHeldError(chosen, chosen.advice)
            grants = chosen
        if choices.on_behalf_of is not None:
            grants = acting_for(grants, choices.on_behalf_of)
        name = choices.permission
        return holdings(each.row for each in grants if name is None or is_named(each.row, name))

    async def _grants(self, subject: Subject) -> Sequence[Grant]:
        async with self._pool.connection() as connection:
            evidence = await read_all_evidence(connection, subject)
        # An agent that acts for many has thousands of signatures to check.
        return await asyncio.to_thread(_valid, evidence, self._bundle)

    async def _becomes_usable(self, child: Holding) -> bool:
        deadline, pause = time.monotonic() + SIGNING_SECONDS, 0.02
        while time.monotonic() < deadline:
            await asyncio.sleep(pause)
            pause = min(2 * pause, 0.5)
            with suppress(DatabaseUnavailableError):  # it is stored, so it must not be left behind
                rows = (grant.row for grant in await self._grants(child.subject))
                if any(each.derivation == child.derivation for each in holdings(rows)):
                    return True  # its rows are written in one transaction
        return False

    async def _withdraw(self, parent: Holding, name: str | None) -> Holding:
        petition = Petition(parent, json.dumps({"id": name}))
        return await self._petition("/v1/revoke-derived", petition)

    async def _petition(self, path: str, petition: Petition) -> Holding:
        if self._authority is None:
            why = "this gateway was started without --authority; tell an administrator"
            raise ObjectionError(Objection.AUTHORITY_UNAVAILABLE, why)
        call = Call("POST", path, json.dumps(asdict(petition)).encode())
        try:
            return _HOLDING.validate_json(await directly(self._authority).call(call, self._tls()))
        except (AuthorityRefusedError, AuthorityUnreachableError) as error:
            if isinstance(error, AuthorityRefusedError):
                with suppress(ValueError, KeyError, TypeError):
                    answer = json.loads(error.body)
                    raise ObjectionError(Objection[answer["objection"]], answer["detail"]) from None
            log.warning("cannot pass a derivation to the authority", error=str(error))
            why = "the gateway cannot reach the authority; try again shortly"
            raise ObjectionError(Objection.AUTHORITY_UNAVAILABLE, why) from None

    def _tls(self) -> ssl.SSLContext:
        credential, authorities = self._credential(), self._bundle.authorities
        if self._context is None or self._context[:2] != (credential, authorities):
            context, pem = authority_context(authorities.encode()), credential.to_pem()
            load_identity(context, pem, pem)
            self._context = credential, authorities, context
        return self._context[2]


def _valid(evidence: dict[Question, Evidence], bundle: Bundle) -> list[Grant]:
    now = utc_now()
    return [
        grant
        for question, found in evidence.items()
        for grant in weigh(question, found, bundle, now)[0]
    ]
