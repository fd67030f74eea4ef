"""Making the registry's signing keys and delegations what the plan says."""

from dataclasses import replace
from typing import TypeVar

from gatepass import keys
from gatepass.permissions.rows import DelegationRow, KeyRow
from gatepass.registry.database import Connection
from gatepass.registry.lookup import interval_columns, interval_fields
from gatepass_operator.plan.planner import Plan

Row = TypeVar("Row", KeyRow, DelegationRow)

_READ_KEYS = f"""
    SELECT key_id, public_key_spki_der, {interval_columns("k")}
    FROM gatepass_managed_keys LEFT JOIN principal_signing_keys k USING (key_id)
"""  # noqa: S608
_READ_DELEGATIONS = f"""
    SELECT id, key_id, destination, {interval_columns("d")}
    FROM principal_key_permissions d JOIN gatepass_managed_keys ON key_id = signing_key_id
    ORDER BY d.revoked_at NULLS LAST, id
"""  # noqa: S608
# A key that is being renamed is still referred to by its rows, so it gives up its bytes instead.
_FREE_PUBLIC_KEY = """
    UPDATE principal_signing_keys SET public_key_spki_der = convert_to(key_id, 'UTF8')
    WHERE public_key_spki_der = $2 AND key_id <> $1
      AND key_id IN (SELECT key_id FROM gatepass_managed_keys)
"""
_WRITE_KEY = """
    INSERT INTO principal_signing_keys AS k
        (key_id, public_key_spki_der, not_before, not_after, revoked_at, algorithm)
    VALUES ($1, $2, $3, $4, CASE WHEN $5 THEN now() END, $6)
    ON CONFLICT (key_id) DO UPDATE SET
        public_key_spki_der = $2, not_before = $3, not_after = $4, updated_at = now(),
        revoked_at = coalesce(k.revoked_at, excluded.revoked_at)
"""
_WRITE_DELEGATION = """
    INSERT INTO principal_key_permissions
        (signing_key_id, destination, not_before, not_after, revoked_at)
    VALUES ($1, $2, $3, $4, CASE WHEN $5 THEN now() END)
"""
_UNUSED_KEYS = """
    SELECT key_id FROM gatepass_managed_keys WHERE key_id <> ALL ($1)
        AND NOT EXISTS (SELECT FROM permission_registry WHERE signing_key_id = key_id)
        AND NOT EXISTS (SELECT FROM principal_key_permissions WHERE signing_key_id = key_id)
"""
_DELETE_KEYS = """
    WITH unmanaged AS (DELETE FROM gatepass_managed_keys WHERE key_id = ANY ($1))
    DELETE FROM principal_signing_keys WHERE key_id = ANY ($1)
"""


def planned_keys(plan: Plan) -> dict[str, KeyRow]:
    return {name: row for name, signer in plan.signers.items() if (row := signer.key_row())}


async def write_keys(connection: Connection, plan: Plan) -> tuple[set[str], bool]:
    """Returns the keys that needed a write, and whether any key is left to delete."""
    planned, written = planned_keys(plan), set[str]()
    stored = {
        name: KeyRow(key_id=name, public_key=public_key, **interval_fields(times))
        for name, public_key, *times in await connection.fetch(_READ_KEYS)
    }
    for name, row in planned.items():
        if name not in stored:
            await connection.execute("INSERT INTO gatepass_managed_keys VALUES ($1)", name)
        elif _is_stored_as(row, stored[name]):
            continue
        await connection.execute(_FREE_PUBLIC_KEY, name, row.public_key)
        await connection.execute(_WRITE_KEY, name, row.public_key, *_times(row), keys.ALGORITHM)
        written.add(name)
    written |= await _write_delegations(connection, plan, planned)
    return written, bool(stored.keys() - planned.keys())


async def delete_unplanned_keys(connection: Connection, plan: Plan) -> None:
    """A key that someone else's rows refer to stays, without delegations: it grants nothing."""
    if unused := await connection.fetch(_UNUSED_KEYS, list(planned_keys(plan))):
        await connection.execute(_DELETE_KEYS, [record[0] for record in unused])


async def _write_delegations(
    connection: Connection, plan: Plan, planned: dict[str, KeyRow]
) -> set[str]:
    missing = {
        (name, row.destination): row
        for name in planned
        for row in plan.signers[name].delegation_rows()
    }
    surplus: dict[int, str] = {}
    for number, name, destination, *times in await connection.fetch(_READ_DELEGATIONS):
        stored = DelegationRow(key_id=name, destination=destination, **interval_fields(times))
        wanted = missing.get((name, destination))
        if wanted and (stored.revoked_at or _is_stored_as(wanted, stored)):
            del missing[name, destination]
        elif not stored.revoked_at:
            surplus[number] = name
    if surplus:
        await connection.execute(
            "DELETE FROM principal_key_permissions WHERE id = ANY ($1) AND revoked_at IS NULL",
            list(surplus),
        )
    if missing:
        values = [(row.key_id, row.destination, *_times(row)) for row in missing.values()]
        await connection.executemany(_WRITE_DELEGATION, values)
    return {*surplus.values(), *(name for name, _ in missing)}


def _is_stored_as(wanted: Row, stored: Row) -> bool:
    """A stored `revoked_at` is never a difference to repair. A missing one is."""
    if wanted.revoked_at and not stored.revoked_at:
        return False
    return replace(wanted, revoked_at=stored.revoked_at) == stored


def _times(row: KeyRow | DelegationRow) -> tuple[object, ...]:
    return row.not_before, row.not_after, row.revoked_at is not None
