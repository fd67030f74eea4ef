"""Telling everyone which CAs to trust, and noting who has heard."""

import asyncio
import re
import socket
from collections.abc import Awaitable, Callable

from aiohttp import web
from cryptography import x509

from gatepass import keys
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.logs import get_logger
from gatepass.pki.certificates import Role, is_issued_by, role_of
from gatepass.pki.keyring import Keyring, Lineage
from gatepass.pki.sessions import person_of
from gatepass.pki.trust import ca_fingerprint
from gatepass.registry.database import Pool
from gatepass.times import utc_now
from gatepass_operator.authority.answering import client_certificate, route
from gatepass_operator.rotation.receipts import Receipt, write_receipt

_REPLICATED = (Role.GATEWAY, Role.OPERATOR)

log = get_logger()


class Announcer:
    def __init__(self, keyring: Keyring, pool: Pool) -> None:
        self._keyring, self._pool = keyring, pool

    def routes(self) -> list[web.RouteDef]:
        return [route("GET", "/v1/ca", self._answer)]

    async def follow(self, read: Callable[[], Awaitable[Lineage]], pause: float) -> None:
        """Keep the keyring as its store has it. While that cannot be read, the last one stands."""
        trusted, reported, last_failure = self._keyring.trusted, "", None
        while True:
            try:
                self._keyring.use(await read())
                if trusted.is_rotating and trusted.revision != reported:
                    ours = self._keyring.credential(Role.AUTHORITY).certificate
                    await self._note(ours, socket.gethostname(), trusted.revision)
                    reported = trusted.revision
                last_failure = None
            except GatepassError as error:
                if str(error) != last_failure:
                    log.warning("cannot follow the CA's rotation; retrying", error=str(error))
                last_failure = str(error)
            await asyncio.sleep(pause)

    async def _answer(self, http: web.Request) -> web.Response:
        trusted = self._keyring.trusted
        if (certificate := client_certificate(http)) is not None:
            # A caller that does not say what it holds is taken to keep this answer.
            trusts, instance = http.query.get("trusts", trusted.revision), ""
            if role_of(certificate) in _REPLICATED:
                instance = http.query.get("instance", "")
            if not re.fullmatch("[0-9a-f]{16}/[!-~]{0,253}", f"{trusts}/{instance}"):
                raise InvalidValueError("`trusts` must be a revision, and `instance` a host name")
            await self._note(certificate, instance, trusts)
        return web.Response(body=trusted.pem, content_type="application/x-pem-file")

    async def _note(self, certificate: x509.Certificate, instance: str, trusts: str) -> None:
        trusted, role = self._keyring.trusted, role_of(certificate)
        issuer = next((ca for ca in trusted if is_issued_by(certificate, [ca])), None)
        if issuer is None or role is None:
            return
        receipt = Receipt(
            key=keys.fingerprint(keys.spki_of(certificate.public_key())),
            instance=instance,
            role=role,
            name=person_of(certificate, trusted, utc_now()).identity if role is Role.USER else "",
            trusts=trusts,
            issuer=ca_fingerprint(issuer),
            expires_at=certificate.not_valid_after_utc,
        )
        async with self._pool.connection() as connection:
            await write_receipt(connection, receipt)
