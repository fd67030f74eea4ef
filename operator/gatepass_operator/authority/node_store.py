"""The rows of join tokens, nodes and their revocations. Only `RevokedNodes` judges any here."""

from collections.abc import Iterable
from datetime import datetime

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from gatepass.logs import get_logger
from gatepass.permissions.bundle import Bundle
from gatepass.pki.certificates import CLOCK_SKEW
from gatepass.pki.documents import Authorities, NotGenuineError, Signed
from gatepass.pki.nodes import Node
from gatepass.registry.database import Connection
from gatepass.times import utc_now
from gatepass_operator.authority.invitations import Invitation, Revocation

MAX_LISTED = 100_000
_MAX_NEW_REVOCATIONS = 1000

# What has ended stays for a day, so that a late node is told why it is refused.
_INVITE = """
    WITH ended AS (DELETE FROM gatepass_join_tokens WHERE expires_at < now() - interval '1 day')
    INSERT INTO gatepass_join_tokens VALUES ($1, $2, $3, $4, $5)
"""
_SPEND = """
    UPDATE gatepass_join_tokens SET used_by = $2
    WHERE digest = $1 AND coalesce(used_by, $2) = $2 RETURNING true
"""
# A pod has one key at a time, which bounds the rows that one pod can cause.
_WRITE_NODE = """
    WITH replaced AS (
        DELETE FROM gatepass_nodes WHERE fingerprint <> $1
            AND (origin = $2 AND origin LIKE 'pod/%' OR expires_at < now() - interval '1 day'))
    INSERT INTO gatepass_nodes VALUES ($1, $2, $3, $4)
    ON CONFLICT (fingerprint) DO UPDATE SET origin = $2, certificate = $3, expires_at = $4
"""
_IS_REVOKED = """
    SELECT EXISTS (SELECT FROM gatepass_node_revocations WHERE fingerprint = $1 OR origin = $2)
"""
_ADD_REVOCATION = """
    INSERT INTO gatepass_node_revocations (fingerprint, origin, body, signer, signature)
    VALUES ($1, $2, $3, $4, $5)
"""
_NEW_REVOCATIONS = """
    SELECT body, signer, signature FROM gatepass_node_revocations
    WHERE fingerprint <> ALL ($1) AND coalesce(ends_at > now(), true) ORDER BY seq DESC LIMIT $2
"""

log = get_logger()


async def add_token(connection: Connection, invitation: Invitation, signed: Signed) -> None:
    await connection.execute(_INVITE, invitation.digest, *signed, invitation.expires_at)


async def find_token(connection: Connection, digest: str) -> Signed | None:
    query = "SELECT body, signer, signature FROM gatepass_join_tokens WHERE digest = $1"
    row = await connection.fetchrow(query, digest)
    return Signed(*row) if row else None


async def spend_token(connection: Connection, digest: str, fingerprint: str) -> bool:
    """Of all keys that try, at whichever replica, one succeeds. It may then succeed again."""
    return bool(await connection.fetchval(_SPEND, digest, fingerprint))


async def write_node(connection: Connection, node: Node, certificate: x509.Certificate) -> None:
    der, end = certificate.public_bytes(Encoding.DER), certificate.not_valid_after_utc
    await connection.execute(_WRITE_NODE, node.fingerprint, node.origin, der, end)


async def find_certificate(connection: Connection, fingerprint: str) -> x509.Certificate | None:
    query = "SELECT certificate FROM gatepass_nodes WHERE fingerprint = $1"
    return next(iter(_certificates(await connection.fetch(query, fingerprint))), None)


async def all_certificates(connection: Connection) -> list[x509.Certificate]:
    query = "SELECT certificate FROM gatepass_nodes ORDER BY expires_at DESC LIMIT $1"
    return _certificates(await connection.fetch(query, MAX_LISTED))


async def is_revoked(connection: Connection, node: Node) -> bool:
    """Unverified, because it can only take access away."""
    return bool(await connection.fetchval(_IS_REVOKED, node.fingerprint, node.origin))


async def add_revocation(
    connection: Connection, fingerprint: str, origin: str | None, signed: Signed
) -> None:
    await connection.execute(_ADD_REVOCATION, fingerprint, origin, *signed)


class RevokedNodes:
    """The control plane's memory of them, until each one's end: deleting a row restores nothing.

    It starts from the bundles that an earlier run published, so it needs no store of its own.
    """

    def __init__(self, authorities: Authorities, published: Iterable[Bundle] = ()) -> None:
        self._authorities = authorities
        self._until: dict[str, datetime] = {}
        for bundle in published:
            self._until |= bundle.revoked_nodes
        self._named: dict[str, tuple[Bundle, Bundle]] = {}

    def __contains__(self, fingerprint: object) -> bool:
        return fingerprint in self._until

    async def read(self, connection: Connection) -> None:
        rows = await connection.fetch(_NEW_REVOCATIONS, list(self._until), _MAX_NEW_REVOCATIONS)
        forged = 0
        # Every logout adds one, which must not stay for ever. Its last grant ends with the session.
        past = utc_now() - CLOCK_SKEW
        if ended := [key for key, until in self._until.items() if until < past]:
            self._named.clear()
            for key in ended:
                del self._until[key]
        for row in rows:
            try:
                revocation = Revocation.verified(Signed(*row), self._authorities)
            except NotGenuineError:
                forged += 1
                continue
            if revocation.fingerprint not in self._until and revocation.until >= past:
                self._until[revocation.fingerprint] = revocation.until
                self._named.clear()
        if forged:
            log.warning("ignoring revocations of nodes that are not genuine", count=forged)

    def named_in(self, gateway: str, bundle: Bundle) -> Bundle:
        """The same object for as long as nothing changes, so that it is serialised only once."""
        if not self._until:
            return bundle
        if gateway not in self._named or self._named[gateway][0] is not bundle:
            fields = {name: getattr(bundle, name) for name in Bundle.model_fields}
            fields["revoked_nodes"] = dict(sorted(self._until.items()))
            self._named[gateway] = bundle, Bundle.model_construct(**fields)
        return self._named[gateway][1]


def _certificates(rows: Iterable[Iterable[bytes]]) -> list[x509.Certificate]:
    certificates = []
    for (der,) in rows:
        try:
            certificates.append(x509.load_der_x509_certificate(der))
        except (ValueError, x509.InvalidVersion):
            continue
    return certificates
