"""Letting nodes join, and renewing their certificates."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from datetime import datetime, timedelta

from aiohttp import web
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes

from gatepass import keys
from gatepass.audit.log import AuditLog
from gatepass.audit.repeats import Repeats
from gatepass.errors import InvalidValueError
from gatepass.joining.tokens import JOIN_SCHEME, digest_of, is_secret, origin_of
from gatepass.pki.ca import LEAF_LIFETIME
from gatepass.pki.documents import NotGenuineError
from gatepass.pki.keyring import Keyring
from gatepass.pki.nodes import hosts_of, node_of
from gatepass.registry.database import Pool
from gatepass.times import utc_now
from gatepass_operator.authority import node_store
from gatepass_operator.authority.answering import (
    Authenticate,
    Peers,
    client_certificate,
    credentials,
    pem_response,
    read_signing_request,
    route,
)
from gatepass_operator.authority.enrolling import proven_key, record_durably
from gatepass_operator.authority.enrolments import pod_of
from gatepass_operator.authority.invitations import (
    Application,
    Entitlement,
    Invitation,
    NotAdmittedError,
    Refused,
    entitle_pod,
)
from gatepass_operator.authority.spent_tokens import SpentTokens

POD_LIFETIME = timedelta(hours=1)
"""Short, because nothing else ends it when the pod does."""
_FRESH_SHARE = 2 / 3


class Admissions:
    def __init__(
        self,
        keyring: Keyring,
        pool: Pool,
        audit: AuditLog,
        repeats: Repeats,
        peers: Peers,
        authenticate: Authenticate,
        spent: SpentTokens,
    ) -> None:
        self._keyring = keyring
        self._pool, self._audit, self._repeats = pool, audit, repeats
        self._peers, self._authenticate, self._spent = peers, authenticate, spent

    def routes(self) -> list[web.RouteDef]:
        return [route("POST", "/v1/join", self._join), route("POST", "/v1/renew", self._renew)]

    async def _join(self, http: web.Request) -> web.Response:
        async with self._refusals("node.join_refused", http) as known:
            request, query = await read_signing_request(http), http.query
            fingerprint = known["key_fingerprint"] = keys.fingerprint(proven_key(request))
            hosts = tuple(query.getall("host", ()))
            asked = Application(query.get("role", ""), query.get("name", ""), hosts, fingerprint)
            match credentials(http):
                case scheme, secret if scheme == JOIN_SCHEME and is_secret(secret):
                    entitlement = await self._redeem(digest_of(secret), asked)
                case "Bearer", token if token and (bearer := await self._authenticate(token)):
                    entitlement = entitle_pod(*bearer, asked)
                case _:
                    raise NotAdmittedError(
                        Refused.UNAUTHENTICATED,
                        "show a join token or, in a cluster, a pod's token for the audience "
                        "`gatepass`",
                    )
            return pem_response(await self._certify(entitlement, request.public_key()))

    async def _renew(self, http: web.Request) -> web.Response:
        async with self._refusals("node.renewal_refused", http) as known:
            try:
                node, shown = self._peers.node(http), client_certificate(http)
            except web.HTTPUnauthorized as refusal:
                raise NotAdmittedError(Refused.UNAUTHENTICATED, refusal.text or "") from None
            assert shown is not None
            known["key_fingerprint"] = node.fingerprint
            if not node.origin or pod_of(node.origin):
                message = "only a node that joined with a token renews by its certificate alone"
                raise NotAdmittedError(Refused.NOT_RENEWABLE, message, node.origin)
            entitlement = Entitlement(node, hosts_of(shown))
            certificate = await self._certify(entitlement, shown.public_key(), is_renewal=True)
            return pem_response(certificate)

    async def _redeem(self, digest: str, asked: Application) -> Entitlement:
        """A token is spent only on a request that it is good for."""
        async with self._pool.connection() as connection:
            signed = await node_store.find_token(connection, digest)
        if signed is None:
            raise NotAdmittedError(Refused.TOKEN_UNKNOWN, "there is no such token, or it expired")
        try:
            invitation = Invitation.verified(signed, self._keyring.trusted, digest)
        except NotGenuineError as error:
            raise NotAdmittedError(Refused.TOKEN_FORGED, f"the token's record {error}") from None
        now = utc_now()
        entitlement = invitation.entitle(asked, now)
        async with self._pool.connection() as connection:
            is_first = await node_store.spend_token(connection, digest, asked.fingerprint)
        if not (
            is_first and self._spent.spend(digest, asked.fingerprint, invitation.expires_at, now)
        ):
            message = "this token has been used already"
            raise NotAdmittedError(Refused.TOKEN_USED, message, origin_of(digest))
        return entitlement

    async def _certify(
        self, entitlement: Entitlement, key: CertificatePublicKeyTypes, *, is_renewal: bool = False
    ) -> x509.Certificate:
        node, hosts = entitlement
        async with self._pool.connection() as connection:
            is_revoked = await node_store.is_revoked(connection, node)
            last = await node_store.find_certificate(connection, node.fingerprint)
        if is_revoked or self._peers.is_revoked(node.fingerprint):
            raise NotAdmittedError(Refused.REVOKED, "this node has been revoked", node.origin)
        now, lifetime = utc_now(), POD_LIFETIME if pod_of(node.origin) else LEAF_LIFETIME
        if last is not None and self._says(last, entitlement, now):
            # Asking again and again signs nothing, and adds nothing to the log.
            if last.not_valid_after_utc - now > lifetime * _FRESH_SHARE:
                return last
            is_renewal = True
        certificate = self._keyring.signing.certify(
            node.role, key, now, hosts=hosts, node=node, lifetime=lifetime
        )
        event = "node.renewed" if is_renewal else "node.joined"
        await record_durably(self._audit, event, _details(entitlement, certificate))
        async with self._pool.connection() as connection:
            await node_store.write_node(connection, node, certificate)
        return certificate

    def _says(self, certificate: x509.Certificate, entitlement: Entitlement, now: datetime) -> bool:
        try:
            node = node_of(certificate, [self._keyring.signing.certificate], now)
        except InvalidValueError:
            return False
        return (node, hosts_of(certificate)) == entitlement

    @asynccontextmanager
    async def _refusals(self, event: str, http: web.Request) -> AsyncIterator[dict[str, object]]:
        """Records a refusal, with whatever the block has put into the dictionary by then."""
        known: dict[str, object] = {"peer": http.remote}
        try:
            yield known
        except NotAdmittedError as error:
            details = {"reason": error.reason, "origin": error.origin, **known}
            self._repeats.note(event, (error.reason, error.origin), details)
            raise web.HTTPForbidden(text=str(error)) from None
        except (InvalidValueError, web.HTTPRequestEntityTooLarge):
            self._repeats.note(event, Refused.BAD_REQUEST, {"reason": Refused.BAD_REQUEST, **known})
            raise


def _details(entitlement: Entitlement, certificate: x509.Certificate) -> Mapping[str, object]:
    node, hosts = entitlement
    return {
        "role": node.role,
        "instance": node.name,
        "services": node.services,
        "hosts": hosts,
        "key_fingerprint": node.fingerprint,
        "origin": node.origin,
        "not_after": certificate.not_valid_after_utc,
    }
