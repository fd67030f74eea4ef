"""Signing and revoking derivations, for callers whom a gateway vouches for."""

import asyncio
import secrets
from collections.abc import Awaitable, Callable

from aiohttp import web
from pydantic import TypeAdapter, ValidationError

from gatepass import keys
from gatepass.audit.log import AuditLog
from gatepass.deriving import store
from gatepass.deriving.asks import (
    MAX_ASK_BYTES,
    Ask,
    Objection,
    ObjectionError,
    Petition,
    Withdrawal,
    derive,
    read_body,
)
from gatepass.deriving.records import MAX_DERIVED_ROWS, Derivation
from gatepass.errors import InvalidValueError
from gatepass.permissions.ids import DERIVATION_ID_BYTES
from gatepass.pki.certificates import Role
from gatepass.pki.keyring import Keyring
from gatepass.registry.database import Pool
from gatepass.times import format_time, utc_now
from gatepass_operator.authority.answering import Handler, Peers, route
from gatepass_operator.authority.enrolling import record_durably

_BODY_SECONDS = 10.0
_PETITION = TypeAdapter(Petition)

_Action = Callable[[Petition, str], Awaitable[Derivation]]


class Deriver:
    def __init__(self, keyring: Keyring, pool: Pool, audit: AuditLog, peers: Peers) -> None:
        self._keyring = keyring
        self._pool, self._audit, self._peers = pool, audit, peers

    def routes(self) -> list[web.RouteDef]:
        return [
            route("POST", "/v1/derive", self._handler(self._derive)),
            route("POST", "/v1/revoke-derived", self._handler(self._revoke)),
        ]

    def _handler(self, action: _Action) -> Handler:
        async def handle(http: web.Request) -> web.Response:
            gateway = self._peers.gateway(http)
            try:
                async with asyncio.timeout(_BODY_SECONDS):
                    body = await http.clone(client_max_size=4 * MAX_ASK_BYTES).read()
                petition = _PETITION.validate_json(body)
            except (ValidationError, TimeoutError):
                raise InvalidValueError("the body is not a gateway's petition") from None
            try:
                derivation = await action(petition, gateway.fingerprint)
            except ObjectionError as error:
                answer = {"objection": error.objection.name, "detail": str(error)}
                return web.json_response(answer, status=error.objection.status)
            return web.json_response(vars(derivation.as_holding()))

        return handle

    async def _derive(self, petition: Petition, gateway: str) -> Derivation:
        now, name = utc_now(), secrets.token_hex(DERIVATION_ID_BYTES)
        derivation = derive(read_body(Ask, petition.body), petition.holding, name, now)
        async with self._pool.connection() as connection:
            if not await store.has_room_for(connection, derivation):
                raise _no_room(derivation)
        details = {
            **_naming(derivation, gateway),
            "parent": derivation.parent,
            "key_fingerprint": keys.fingerprint(derivation.subject.key),
            "destinations": derivation.destinations,
            "not_after": format_time(derivation.not_after),
            **derivation.mandate.described(),
        }
        await record_durably(self._audit, "derivation.signed", details)
        signed = derivation.signed_by(self._keyring.credential(Role.AUTHORITY))
        async with self._pool.connection() as connection:
            if not await store.write_derivation(connection, derivation, signed):
                raise _no_room(derivation)
        return derivation

    async def _revoke(self, petition: Petition, gateway: str) -> Derivation:
        """Taking access away waits for no record."""
        name = read_body(Withdrawal, petition.body).id
        async with self._pool.connection() as connection:
            found = await store.read_derivations(connection, [name], self._keyring.trusted)
            if not found or not found[0].comes_from(petition.holding):
                raise ObjectionError(Objection.NOT_FOUND, "you derived nothing with this id")
            await store.revoke_derivation(connection, found[0])
        await record_durably(self._audit, "derivation.revoked", _naming(found[0], gateway))
        return found[0]


def _naming(derivation: Derivation, gateway: str) -> dict[str, object]:
    return {
        "derivation": derivation.id,
        "resource": f"Permission {derivation.namespace}/{derivation.name}",
        "identity": derivation.identity,
        "holder": derivation.holder_identity,
        "holder_key": keys.fingerprint(derivation.holder.key),
        "gateway_key": gateway,
    }


def _no_room(derivation: Derivation) -> ObjectionError:
    return ObjectionError(
        Objection.TOO_MANY_DERIVED,
        f"Permission {derivation.namespace}/{derivation.name} may have {MAX_DERIVED_ROWS:,} "
        "derived rows, one for each sub-agent and destination; wait until some have expired",
    )
