"""Logging in: an issuer's ID token and a key, for a session."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import datetime
from uuid import UUID

from aiohttp import web
from cryptography import x509

from gatepass import keys
from gatepass.audit.log import AuditLog
from gatepass.audit.repeats import Repeats
from gatepass.errors import InvalidValueError
from gatepass.logs import get_logger
from gatepass.people.id_tokens import (
    LEEWAY,
    LoginRefusedError,
    Refusal,
    Vouched,
    read_token,
    verify,
)
from gatepass.people.oidc import IssuerError, LoginRequest, LoginTerms
from gatepass.permissions.bundle import Bundle
from gatepass.pki.keyring import Keyring
from gatepass.pki.sessions import certify_person
from gatepass.registry.database import Pool
from gatepass.resources.access import Login
from gatepass.times import utc_now
from gatepass_operator.authority.answering import Peers, pem_response, read_json, route
from gatepass_operator.authority.enrolling import proven_key, record_durably
from gatepass_operator.authority.issuers import Issuers
from gatepass_operator.authority.policies import Policies
from gatepass_operator.authority.spent_tokens import SpentTokens

_MAX_REQUEST_BYTES = 48 << 10
_PRUNED_AT_ONCE = 100

log = get_logger()


class Logins:
    def __init__(
        self,
        keyring: Keyring,
        pool: Pool,
        audit: AuditLog,
        repeats: Repeats,
        peers: Peers,
        policies: Policies,
    ) -> None:
        self._keyring, self._pool, self._audit, self._repeats = keyring, pool, audit, repeats
        self._peers, self._policies = peers, policies
        self._issuers, self._spent = Issuers(), SpentTokens()

    def routes(self) -> list[web.RouteDef]:
        return [route("GET", "/v1/login", self._terms), route("POST", "/v1/login", self._log_in)]

    async def _terms(self, http: web.Request) -> web.Response:
        _, _, login = self._settings(http)
        terms = LoginTerms.model_validate(login, from_attributes=True)
        return web.json_response(text=terms.model_dump_json())

    async def _log_in(self, http: web.Request) -> web.Response:
        gateway, bundle, login = self._settings(http)
        async with self._refusals(http, gateway, login) as known:
            asked = await read_json(http, LoginRequest, limit=_MAX_REQUEST_BYTES)
            request = _signing_request(asked.csr)
            spki = proven_key(request)
            fingerprint = known["key_fingerprint"] = keys.fingerprint(spki)
            token = read_token(asked.id_token)
            issuer_keys = await self._issuers.of(login).for_token(token)
            now = utc_now()
            vouched = verify(token, issuer_keys, login, spki, now)
            known["identity"] = vouched.identity
            if self._peers.is_revoked(fingerprint):
                raise LoginRefusedError(Refusal.REVOKED, "this key has been revoked")
            if not vouched.is_bound and not await self._is_first_use(vouched, fingerprint, now):
                raise LoginRefusedError(Refusal.TOKEN_USED, "this token has been used already")
        certificate = certify_person(
            self._keyring.signing,
            request.public_key(),
            vouched.identity,
            vouched.groups,
            gateway,
            login.issuer,
            now,
            login.session_ttl,
            bundle.settings.identity_oid,
        )
        details = {
            "name": vouched.name,
            "groups": vouched.groups,
            "token_bound": vouched.is_bound,
            "not_after": certificate.not_valid_after_utc,
        }
        await record_durably(self._audit, "session.started", known | details)
        return pem_response(certificate)

    def _settings(self, http: web.Request) -> tuple[str, Bundle, Login]:
        asked = http.query.get("gateway") or None
        bundle = self._policies.bundle(asked)
        if bundle is None:
            raise web.HTTPNotFound(text="there is no such Gateway, or it is not ready")
        if bundle.access is None or bundle.access.login is None:
            raise web.HTTPNotFound(text="this Gateway has no `spec.login`")
        return self._policies.name_of(asked), bundle, bundle.access.login

    async def _is_first_use(self, vouched: Vouched, fingerprint: str, now: datetime) -> bool:
        """Postgres tells the other replicas. Clearing its mark does not make this one forget."""
        mark, kept = UUID(vouched.digest[:32]), vouched.usable_until - now + LEEWAY
        async with self._pool.connection() as connection:
            await connection.execute("SELECT gatepass_prune_signatures($1)", _PRUNED_AT_ONCE)
            is_new = await connection.fetchval(
                "SELECT gatepass_use_signatures($1, $2)", [mark], [kept.seconds]
            )
        return bool(is_new) and self._spent.spend(vouched.digest, fingerprint, now + kept, now)

    @asynccontextmanager
    async def _refusals(
        self, http: web.Request, gateway: str, login: Login
    ) -> AsyncIterator[dict[str, object]]:
        """Records a refusal, with whatever the block has put into the dictionary by then."""
        known: dict[str, object] = {"gateway": gateway, "issuer": login.issuer, "peer": http.remote}

        def note(reason: Refusal, error: Exception) -> str | None:
            details = {"reason": reason, "detail": str(error), **known}
            return self._repeats.note("session.refused", (reason, known.get("identity")), details)

        try:
            yield known
        except LoginRefusedError as error:
            record = note(error.reason, error)
            text = f"{error} (audit record {record})" if record else str(error)
            raise web.HTTPForbidden(text=text) from None
        except IssuerError as error:
            if note(Refusal.ISSUER_UNAVAILABLE, error):
                log.warning("cannot get the issuer's keys", issuer=login.issuer, error=str(error))
            text = f"{Refusal.ISSUER_UNAVAILABLE}: the authority cannot get the issuer's keys"
            raise web.HTTPServiceUnavailable(text=text) from None
        except (InvalidValueError, web.HTTPRequestEntityTooLarge) as error:
            note(Refusal.BAD_REQUEST, error)
            raise


def _signing_request(pem: str) -> x509.CertificateSigningRequest:
    try:
        return x509.load_pem_x509_csr(pem.encode())
    except (ValueError, x509.InvalidVersion):
        raise InvalidValueError("csr: must be a certificate request in PEM") from None
