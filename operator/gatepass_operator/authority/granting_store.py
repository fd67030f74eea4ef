"""People's rows in Postgres, and the ends of their sessions."""

import asyncio
from collections.abc import Sequence

from gatepass import keys
from gatepass.permissions.rows import PermissionRow
from gatepass.pki.documents import Signed
from gatepass.pki.sessions import Person
from gatepass.registry.database import Connection, DatabaseUnavailableError, Pool

_MAX_WAITING = 5000
_ROWS_PER_COMMIT = 500
_COMMIT_SECONDS = 10.0

# Renewal never undoes a `revoked_at`.
_WRITE = """
    INSERT INTO gatepass_grants AS g
        (permission_id, identity, fingerprint, destination, not_after, body, signer, signature)
    SELECT * FROM unnest($1::text[], $2::text[], $3::text[], $4::text[], $5::timestamptz[],
                         $6::bytea[], $7::bytea[], $8::bytea[]) AS new (id, identity, session)
    WHERE NOT EXISTS (SELECT FROM gatepass_node_revocations WHERE fingerprint = session)
    ON CONFLICT (permission_id) DO UPDATE SET
        identity = excluded.identity, fingerprint = excluded.fingerprint,
        destination = excluded.destination, not_after = excluded.not_after, body = excluded.body,
        signer = excluded.signer, signature = excluded.signature
    WHERE g.revoked_at IS NULL
    RETURNING permission_id
"""
# An expired row stays a while, so that its holder is told why it is refused. A revoked one stays
# until its session must have ended.
_PRUNE = """
    DELETE FROM gatepass_grants WHERE permission_id IN (
        SELECT permission_id FROM gatepass_grants
        WHERE not_after < now() - interval '1 hour'
          AND (revoked_at IS NULL OR not_after < now() - interval '30 hours')
        FOR UPDATE SKIP LOCKED)
"""
_END = """
    INSERT INTO gatepass_node_revocations (fingerprint, ends_at, body, signer, signature)
    VALUES ($1, $2, $3, $4, $5)
"""
_HAS_ENDED = "SELECT EXISTS (SELECT FROM gatepass_node_revocations WHERE fingerprint = $1)"


class RowWriter:
    """All the rows that arrive during one commit share the next."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._waiting = asyncio.Queue[tuple[PermissionRow, asyncio.Future[bool]]](_MAX_WAITING)

    async def write(self, row: PermissionRow) -> bool:
        """False if it was not stored, because the row or its session has been revoked."""
        is_stored = asyncio.get_running_loop().create_future()
        try:
            self._waiting.put_nowait((row, is_stored))
            async with asyncio.timeout(_COMMIT_SECONDS):
                return bool(await is_stored)
        except (asyncio.QueueFull, TimeoutError):
            raise DatabaseUnavailableError("Postgres does not keep up with grants") from None

    async def run(self) -> None:
        while True:
            batch = [await self._waiting.get()]
            while len(batch) < _ROWS_PER_COMMIT and not self._waiting.empty():
                batch.append(self._waiting.get_nowait())
            stored: set[str] | DatabaseUnavailableError
            try:
                stored = await self._commit([row for row, waiter in batch if not waiter.done()])
            except DatabaseUnavailableError as error:
                stored = error
            for row, waiter in batch:
                if waiter.done():
                    continue
                if isinstance(stored, set):
                    waiter.set_result(row.permission_id in stored)
                else:
                    waiter.set_exception(DatabaseUnavailableError(str(stored)))

    async def _commit(self, rows: Sequence[PermissionRow]) -> set[str]:
        # One statement may touch a row once, and replicas must lock rows in the same order.
        latest = sorted({row.permission_id: _columns(row) for row in rows}.values())
        if not latest:
            return set()
        async with self._pool.connection() as connection:
            return {each[0] for each in await connection.fetch(_WRITE, *zip(*latest, strict=True))}


def _columns(row: PermissionRow) -> tuple[object, ...]:
    identity, key = row.subject
    finding = row.permission_id, identity, keys.fingerprint(key), row.destination, row.not_after
    return *finding, row.signed_text(), row.certificate, row.signature


async def end_session(connection: Connection, person: Person, revocation: Signed) -> None:
    await connection.execute(_END, person.fingerprint, person.not_after, *revocation)


async def has_ended(connection: Connection, person: Person) -> bool:
    """Unverified, because it can only take access away."""
    return bool(await connection.fetchval(_HAS_ENDED, person.fingerprint))


async def prune(connection: Connection) -> None:
    await connection.execute(_PRUNE)
    await connection.execute("SELECT gatepass_prune_ended_sessions()")
