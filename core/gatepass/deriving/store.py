"""Derivations in Postgres. Only their signed bodies count: the columns are for finding them."""

from collections.abc import Collection
from datetime import datetime

import asyncpg

from gatepass import keys
from gatepass.deriving.records import MAX_DERIVED_ROWS, Derivation
from gatepass.permissions.rows import Subject
from gatepass.pki.documents import Authorities, NotGenuineError, Signed
from gatepass.registry.database import Connection

_LOCKS = 0x64657276  # "derv"
_READ = "SELECT id, body, signer, signature FROM gatepass_derivations d"
_IN_FORCE = f"""
    {_READ} WHERE holder = $1 AND not_after > $2 AND EXISTS (
        SELECT FROM permission_registry
        WHERE subject_identity = d.identity AND strpos(permission_id, d.id) > 0
          AND revoked_at IS NULL)
    ORDER BY not_after, id LIMIT {MAX_DERIVED_ROWS}
"""
_USED = """
    SELECT coalesce(sum(row_count), 0) FROM gatepass_derivations
    WHERE namespace = $1 AND name = $2 AND not_after > $3
"""
_WRITE = "INSERT INTO gatepass_derivations VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)"
# A mark also stands for a row that the control plane has yet to write.
_REVOKE = """
    WITH marks AS (
        INSERT INTO gatepass_revocations (kind, name, destination)
        SELECT 'permission', * FROM unnest($1::text[], $2::text[]) ON CONFLICT DO NOTHING)
    UPDATE permission_registry SET revoked_at = now(), updated_at = now()
    WHERE permission_id = ANY ($1) AND revoked_at IS NULL
"""


async def read_ids(connection: Connection, now: datetime) -> set[str]:
    """Of those that have not expired. The others are cleared away."""
    await connection.execute("DELETE FROM gatepass_derivations WHERE not_after <= $1", now)
    return {record[0] for record in await connection.fetch("SELECT id FROM gatepass_derivations")}


async def read_derivations(
    connection: Connection, ids: Collection[str], authorities: Authorities
) -> list[Derivation]:
    return _genuine(await connection.fetch(f"{_READ} WHERE id = ANY ($1)", list(ids)), authorities)


async def read_derived_by(
    connection: Connection, holder: Subject, authorities: Authorities, now: datetime
) -> list[Derivation]:
    """Those that have a row."""
    found = _genuine(await connection.fetch(_IN_FORCE, _label(holder), now), authorities)
    return [each for each in found if each.holder == holder]


async def has_room_for(connection: Connection, derivation: Derivation) -> bool:
    """One that was revoked keeps its room until it would have expired, which bounds the churn."""
    root = derivation.namespace, derivation.name
    used: int = await connection.fetchval(_USED, *root, derivation.issued_at)
    return used + len(derivation.destinations) <= MAX_DERIVED_ROWS


async def write_derivation(connection: Connection, derivation: Derivation, signed: Signed) -> bool:
    """False if another took the room meanwhile."""
    root = derivation.namespace, derivation.name
    async with connection.transaction():
        lock = "SELECT pg_advisory_xact_lock($1, hashtext($2))"
        await connection.execute(lock, _LOCKS, "/".join(root))
        if not await has_room_for(connection, derivation):
            return False
        about = _label(derivation.holder), derivation.identity, len(derivation.destinations)
        await connection.execute(
            _WRITE, derivation.id, *root, *about, derivation.not_after, *signed
        )
    return True


async def revoke_derivation(connection: Connection, derivation: Derivation) -> None:
    destinations = derivation.destinations
    await connection.execute(_REVOKE, list(map(derivation.row_id, destinations)), destinations)


def _label(holder: Subject) -> str:
    return keys.fingerprint(holder.key)


def _genuine(records: list[asyncpg.Record], authorities: Authorities) -> list[Derivation]:
    found = []
    for stored_id, *signed in records:
        try:
            derivation = Derivation.read(Signed(*signed), authorities)
        except NotGenuineError:
            continue
        if derivation.id == stored_id:
            found.append(derivation)
    return found
