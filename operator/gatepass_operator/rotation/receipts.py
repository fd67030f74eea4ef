"""Each role's word on which CAs it trusts, and which of them certified it."""

from datetime import datetime
from typing import NamedTuple

from gatepass.registry.database import Connection

MAX_READ = 200_000
_WRITE = """
    WITH ended AS (
        DELETE FROM gatepass_ca_receipts WHERE expires_at < now() AND (key, instance) <> ($1, $2))
    INSERT INTO gatepass_ca_receipts AS old VALUES ($1, $2, $3, $4, $5, $6, $7)
    ON CONFLICT (key, instance) DO UPDATE SET trusts = $5, issuer = $6, expires_at = $7
    WHERE (old.trusts, old.issuer, old.expires_at) <> ($5, $6, $7)
"""
_READ = """
    SELECT key, instance, role, name, trusts, issuer, expires_at FROM gatepass_ca_receipts
    WHERE expires_at > now() AND isfinite(expires_at) LIMIT $1
"""


class Receipt(NamedTuple):
    key: str
    instance: str
    """The host, for roles whose replicas may share a key. Otherwise empty."""
    role: str
    name: str
    """A person's identity. Otherwise empty."""
    trusts: str
    issuer: str
    expires_at: datetime


async def write_receipt(connection: Connection, receipt: Receipt) -> None:
    await connection.execute(_WRITE, *receipt)


async def read_receipts(connection: Connection) -> list[Receipt]:
    return [Receipt(*row) for row in await connection.fetch(_READ, MAX_READ)]
