"""Carrying stored documents over to the new CA. Their text, and so their ids, stay as they are."""

from collections.abc import Collection

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding

from gatepass import keys
from gatepass.approvals.signed import Decision, Request
from gatepass.deriving.records import Derivation
from gatepass.pki.ca import CertificateAuthority, Credential, start_leaf
from gatepass.pki.certificates import CLOCK_SKEW, Role, is_issued_by, role_of
from gatepass.registry.database import Connection
from gatepass_operator.authority.invitations import Invitation, Revocation

REVOCATIONS = ("gatepass_node_revocations",)
"""What these hold can only take access away."""
_SIGNING_ROLES = (Role.AUTHORITY, Role.GATEWAY)
_BATCH = 500
# Only a table's own kind is signed: any other could be copied from there to where it counts.
_HEADINGS = {
    "gatepass_approval_decisions": Decision.heading,
    "gatepass_approval_requests": Request.heading,
    "gatepass_derivations": Derivation.heading,
    "gatepass_join_tokens": Invitation.heading,
    "gatepass_node_revocations": Revocation.heading,
}
_PRESENT = "SELECT name FROM unnest($1::text[]) AS name WHERE to_regclass(name) IS NOT NULL"


async def document_tables(connection: Connection) -> list[str]:
    return [name for (name,) in await connection.fetch(_PRESENT, list(_HEADINGS))]


async def resign(
    connection: Connection, tables: Collection[str], old: x509.Certificate, ca: CertificateAuthority
) -> dict[str, int]:
    """How many rows of each table were carried over. A forged one is left as it is."""
    counts = {}
    for table in tables:
        async with connection.transaction():
            signers = await connection.fetch(f"SELECT DISTINCT signer FROM {table}")  # noqa: S608
            counts[table] = 0
            for (der,) in signers:
                if signer := _signer_under(old, der):
                    counts[table] += await _resign_rows(connection, table, signer, ca)
    return counts


async def _resign_rows(
    connection: Connection, table: str, signer: x509.Certificate, ca: CertificateAuthority
) -> int:
    try:
        twin, spki = _twin_of(signer, ca), keys.spki_of(signer.public_key())
    except (ValueError, OverflowError, UnsupportedAlgorithm):
        return 0  # A thief of the old key made it, and must not hold up that key's retirement.
    heading, count = f"{_HEADINGS[table]}\n", 0
    old, new = (each.public_bytes(Encoding.DER) for each in (signer, twin.certificate))
    read = f"SELECT ctid, body, signature FROM {table} WHERE signer = $1 FOR UPDATE"  # noqa: S608
    write = f"UPDATE {table} SET signer = $2, signature = $3 WHERE ctid = $1"  # noqa: S608
    cursor = await connection.cursor(read, old)
    while rows := await cursor.fetch(_BATCH):
        genuine = [
            (place, new, keys.sign(twin.key, body.encode()))
            for place, body, signature in rows
            if body.startswith(heading) and keys.verifies(spki, body.encode(), signature)
        ]
        await connection.executemany(write, genuine)
        count += len(genuine)
    return count


def _signer_under(old: x509.Certificate, der: bytes | None) -> x509.Certificate | None:
    try:
        signer = x509.load_der_x509_certificate(der or b"")
    except (ValueError, x509.InvalidVersion):
        return None
    return signer if is_issued_by(signer, [old]) and role_of(signer) in _SIGNING_ROLES else None


def _twin_of(signer: x509.Certificate, ca: CertificateAuthority) -> Credential:
    """The same names and dates, so a document counts for no more than it did.

    The key is new, and is thrown away: whoever holds the old one gains no certificate by this.
    """
    key, start = keys.generate_key(), signer.not_valid_before_utc + CLOCK_SKEW
    names = signer.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    title, lifetime = f"gatepass {role_of(signer)}", signer.not_valid_after_utc - start
    builder = start_leaf(title, key.public_key(), ca, start, lifetime)
    return Credential(
        builder.add_extension(names, critical=False).sign(ca.key, hashes.SHA256()), key
    )
