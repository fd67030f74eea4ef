"""Applying the migrations, and refusing to start on a database that lacks them."""

from pathlib import Path

import asyncpg

from gatepass.errors import GatepassError
from gatepass.registry.database import Connection, Database, DatabaseRole

SL5_VERSION = 1
_MIGRATION_LOCK = 0x6761746570617373  # "gatepass"


class SchemaError(GatepassError):
    """The database is not at the version that this program needs."""


def migrations() -> dict[int, Path]:
    """The SQL files by version. A wheel carries them beside this module; a checkout, at its top."""
    here = Path(__file__).resolve().parent
    folder = here / "sql" if (here / "sql").is_dir() else here.parents[2] / "migrations"
    return {int(path.name[:4]): path for path in sorted(folder.glob("[0-9][0-9][0-9][0-9]_*.sql"))}


async def migrate(database: Database) -> list[str]:
    """Apply what is missing, all or nothing, and return its names. Safe to run twice at once."""
    async with database.connection() as connection, connection.transaction():
        await connection.execute("SELECT pg_advisory_xact_lock($1)", _MIGRATION_LOCK)
        try:
            applied = await _apply_missing(connection)
            await _join_roles(connection)
        except asyncpg.InsufficientPrivilegeError as error:
            raise SchemaError(
                f"cannot migrate: {error}. Use a login that owns the database, and that either has "
                f"CREATEROLE or is a member of {', '.join(DatabaseRole)}"
            ) from None
    return applied


async def check_schema(
    connection: Connection, *, sl5_only: bool = False, needed: int | None = None
) -> None:
    """Fail unless the schema is usable. A newer one of ours is: migrations only ever add."""
    sl5 = await _version(connection, "agent_gateway_schema_version")
    if sl5 == 0:
        raise SchemaError("the database has no registry schema; run `gatepass migrate`")
    _check_sl5_version(sl5)
    if sl5_only:
        return
    found = await _version(connection, "gatepass_schema_version")
    needed = needed or max(migrations())
    if found < needed:
        raise SchemaError(
            f"the database schema is at version {found}, and this release needs {needed}; "
            "run `gatepass migrate`"
        )


async def _apply_missing(connection: Connection) -> list[str]:
    sl5 = await _version(connection, "agent_gateway_schema_version")
    if sl5:
        _check_sl5_version(sl5)
    await connection.execute(
        """CREATE TABLE IF NOT EXISTS gatepass_schema_version (
               version integer PRIMARY KEY, applied_at timestamptz NOT NULL DEFAULT now())"""
    )
    # A registry that SL5's own migration made is adopted as our first.
    current = max(await _version(connection, "gatepass_schema_version"), sl5)
    missing = {version: path for version, path in migrations().items() if version > current}
    for version, path in missing.items():
        await connection.execute(path.read_text(encoding="utf-8"))
        await connection.execute("INSERT INTO gatepass_schema_version VALUES ($1)", version)
    return [path.stem for path in missing.values()]


async def _join_roles(connection: Connection) -> None:
    """Let the owner drop to each role, as `gatepass up` does with the one URL that it is given."""
    # Since Postgres 16, creating a role makes its creator a member who cannot become it.
    needed = "SET" if connection.get_server_version().major >= 16 else "MEMBER"
    for role in DatabaseRole:
        if not await connection.fetchval("SELECT pg_has_role($1, $2)", role, needed):
            await connection.execute(f"GRANT {role} TO CURRENT_USER")


def _check_sl5_version(version: int) -> None:
    if version != SL5_VERSION:
        raise SchemaError(f"the registry schema is at version {version}; only {SL5_VERSION} works")


async def _version(connection: Connection, table: str) -> int:
    if await connection.fetchval("SELECT to_regclass($1) IS NULL", table):
        return 0
    return await connection.fetchval(f"SELECT max(version) FROM {table}") or 0  # noqa: S608
