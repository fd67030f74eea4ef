"""Making the registry what the plan says, by comparing first and writing only differences.

Rows that are not ours are left alone: they grant nothing here, and an SL5 gateway may be using
them. A `revoked_at` is never cleared while the resource that it was set on exists.
"""

from collections.abc import Collection
from datetime import datetime

import asyncpg

from gatepass.errors import GatepassError
from gatepass.permissions.rows import PermissionRow, Subject
from gatepass.registry.database import Connection
from gatepass.registry.lookup import interval_columns, interval_fields, stored_mandate
from gatepass_operator.plan.descendants import mark_of_row
from gatepass_operator.plan.planner import Plan, permission_ref
from gatepass_operator.plan.revocations import Mark
from gatepass_operator.registry.keys import delete_unplanned_keys, write_keys
from gatepass_operator.registry.sightings import RevokedRow

_WRITER_LOCK = 0x67617465_77726974  # "gatewrit"
_CLAIM = """
    INSERT INTO gatepass_fence (started_at) VALUES ($1)
    ON CONFLICT (only_row) DO UPDATE SET started_at = $1
"""
_READ = f"""
    SELECT permission_id, signing_key_id, subject_identity, subject_public_key_spki_der,
           destination, signature, {interval_columns("p")}, mandate, lineage
    FROM permission_registry p LEFT JOIN gatepass_mandates USING (permission_id)
"""  # noqa: S608
_WRITE = """
    INSERT INTO permission_registry AS p
        (permission_id, signing_key_id, subject_identity, subject_public_key_spki_der,
         destination, signature, not_before, not_after)
    SELECT * FROM unnest($1::text[], $2::text[], $3::text[], $4::bytea[],
                         $5::text[], $6::bytea[], $7::timestamptz[], $8::timestamptz[])
    ON CONFLICT (permission_id) DO UPDATE SET
        signing_key_id = excluded.signing_key_id, subject_identity = excluded.subject_identity,
        subject_public_key_spki_der = excluded.subject_public_key_spki_der,
        destination = excluded.destination, signature = excluded.signature,
        not_before = excluded.not_before, not_after = excluded.not_after, updated_at = now()
    WHERE p.revoked_at IS NULL
"""
_WRITE_MANDATES = """
    INSERT INTO gatepass_mandates
    SELECT id, mandate, string_to_array(lineage, ' ')
    FROM unnest($1::text[], $2::text[], $3::text[]) AS m (id, mandate, lineage)
"""
_DELETE_MANDATES = "DELETE FROM gatepass_mandates WHERE permission_id = ANY ($1)"
_DELETE_STRAY_MANDATES = """
    DELETE FROM gatepass_mandates m
    WHERE NOT EXISTS (SELECT FROM permission_registry WHERE permission_id = m.permission_id)
"""
_DELETE = "DELETE FROM permission_registry WHERE permission_id = ANY ($1) AND revoked_at IS NULL"
_REVOKE = """
    UPDATE permission_registry SET revoked_at = now(), updated_at = now()
    WHERE permission_id = ANY ($1) AND revoked_at IS NULL
"""
_FORGET = """
    WITH spent AS (
        SELECT * FROM unnest($1::text[], $2::text[], $3::text[]) AS s (kind, name, target)),
    marks AS (
        DELETE FROM gatepass_revocations r USING spent s
        WHERE (r.kind, r.name, r.destination) = (s.kind, s.name, s.target)),
    permissions AS (
        DELETE FROM permission_registry USING spent
        WHERE kind = 'permission' AND permission_id = name),
    delegations AS (
        DELETE FROM principal_key_permissions USING spent
        WHERE kind = 'key' AND signing_key_id = name AND destination = target)
    UPDATE principal_signing_keys SET revoked_at = NULL FROM spent
    WHERE kind = 'key' AND key_id = name AND target = ''
"""


async def write_plan(
    connection: Connection,
    plan: Plan,
    scope: Collection[str] | None,
    spent: Collection[RevokedRow],
    *,
    is_first: bool,
) -> set[str]:
    """Write, in one transaction, the keys and the rows whose ids are in `scope` (None: all).

    `spent` are the revocations whose resources have since been deleted. Returns the ids of the
    rows and keys that differed.
    """
    async with connection.transaction():
        await _pass_fence(connection, plan.started_at, is_first=is_first)
        if spent:
            await connection.execute(_FORGET, *zip(*spent, strict=True))
            if scope is not None:
                scope = {*scope, *(row.name for row in spent if row.kind == "permission")}
        written, has_unplanned_keys = await write_keys(connection, plan)
        written |= await _write_rows(connection, plan, scope)
        if has_unplanned_keys:
            await delete_unplanned_keys(connection, plan)
    return written


async def _pass_fence(connection: Connection, started_at: datetime, *, is_first: bool) -> None:
    """A leader that was paused must not wake up and write over its successor's work."""
    await connection.execute("SELECT pg_advisory_xact_lock($1)", _WRITER_LOCK)
    if is_first:
        await connection.execute(_CLAIM, started_at)
    elif await connection.fetchval("SELECT started_at > $1 FROM gatepass_fence", started_at):
        raise GatepassError("a later control plane has taken over this registry")


async def _write_rows(
    connection: Connection, plan: Plan, scope: Collection[str] | None
) -> set[str]:
    if scope is None:
        await connection.execute(_DELETE_STRAY_MANDATES)
        records = await connection.fetch(f"{_READ} WHERE permission_id LIKE 'gatepass/%'")
        missing = {
            name: row for each in plan.permissions.values() for name, row in each.rows.items()
        }
    else:
        records = await connection.fetch(f"{_READ} WHERE permission_id = ANY ($1)", list(scope))
        missing = {name: row for name in scope if (row := plan.row(name))}
    surplus: list[str] = []
    unrevoked: list[str] = []
    for stored in map(_row, records):
        name, owner = stored.permission_id, permission_ref(stored.permission_id)
        if owner is None or stored.revoked_at or missing.get(name) == stored:
            missing.pop(name, None)
        elif name not in missing:
            is_revoked = (mark_of_row(name) or Mark(owner, stored.destination)) in plan.revocations
            (unrevoked if is_revoked else surplus).append(name)
    for statement, names in ((_DELETE, surplus), (_REVOKE, unrevoked)):
        if names:
            await connection.execute(statement, names)
    if surplus or missing:
        await connection.execute(_DELETE_MANDATES, [*surplus, *missing])
    if missing:
        await connection.execute(_WRITE, *zip(*map(_columns, missing.values()), strict=True))
    if mandates := [_mandate_columns(row) for row in missing.values() if row.mandate.text]:
        await connection.execute(_WRITE_MANDATES, *zip(*mandates, strict=True))
    return {*surplus, *unrevoked, *missing}


def _row(record: asyncpg.Record) -> PermissionRow:
    mandate = stored_mandate(record[9])
    is_intact = mandate.lineage == tuple(record[10] or ())
    return PermissionRow(
        permission_id=record[0],
        key_id=record[1],
        subject=Subject(record[2], record[3]),
        destination=record[4],
        signature=record[5] if is_intact else b"",
        mandate=mandate,
        **interval_fields(record[6:9]),
    )


def _mandate_columns(row: PermissionRow) -> tuple[str, str, str]:
    return row.permission_id, row.mandate.text, " ".join(row.mandate.lineage)


def _columns(row: PermissionRow) -> tuple[object, ...]:
    return (
        *(row.permission_id, row.key_id, *row.subject),
        *(row.destination, row.signature, row.not_before, row.not_after),
    )
