"""Carrying stored documents over to the new CA. Their text, and so their ids, stay as they are."""

from collections.abc import Collection

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding

from gatepass import keys
from gatepass.pki.ca import CertificateAuthority, Credential, start_leaf
from gatepass.pki.certificates import CLOCK_SKEW, Role, is_issued_by, role_of
from gatepass.registry.database import Connection

REVOCATIONS = ("gatepass_node_revocations",)
"""What these hold can only take access away."""
_SIGNING_ROLES = (Role.AUTHORITY, Role.GATEWAY, Role.OPERATOR)
_BATCH = 500
# A heartbeat lasts seconds, and its signer's key says who wrote it.
_TABLES = """
    SELECT table_name FROM information_schema.columns
    WHERE table_schema = current_schema() AND table_name ~ '^gatepass_[a-z_]+$'
      AND table_name <> 'gatepass_heartbeats'
      AND (column_name, data_type)
          IN (('body', 'text'), ('signer', 'bytea'), ('signature', 'bytea'))
    GROUP BY 1 HAVING count(*) = 3 ORDER BY 1
"""


async def document_tables(connection: Connection) -> list[str]:
    return [name for (name,) in await connection.fetch(_TABLES)]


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
    twin, spki, count = _twin_of(signer, ca), keys.spki_of(signer.public_key()), 0
    old, new = (each.public_bytes(Encoding.DER) for each in (signer, twin.certificate))
    read = f"SELECT ctid, body, signature FROM {table} WHERE signer = $1 FOR UPDATE"  # noqa: S608
    write = f"UPDATE {table} SET signer = $2, signature = $3 WHERE ctid = $1"  # noqa: S608
    cursor = await connection.cursor(read, old)
    while rows := await cursor.fetch(_BATCH):
        genuine = [
            (place, new, keys.sign(twin.key, body.encode()))
            for place, body, signature in rows
            if keys.verifies(spki, body.encode(), signature)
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
