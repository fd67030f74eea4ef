"""The two tables. Nothing that is read here has been verified."""

from collections.abc import Collection, Iterable
from datetime import datetime
from typing import NamedTuple, Self

from asyncpg import Record

from gatepass.pki.documents import Signed
from gatepass.registry.database import Connection

MAX_DECISIONS = 32
"""How many are read for one request. Whoever buries the real ones only makes it time out."""

_LOCK = 0x67702D6465636964  # "gp-decid"
_INSERT = """
    INSERT INTO gatepass_approval_requests (id, body, signer, signature, expires_at"""
_FILE = f"{_INSERT}) VALUES ($1, $2, $3, $4, $5) ON CONFLICT (id) DO NOTHING"
# An abandoned filing may still be on its way, and must find the request ended when it arrives.
_END = f"""{_INSERT}, outcome, ended_at) VALUES ($1, $2, $3, $4, $5, $6, now())
    ON CONFLICT (id) DO UPDATE SET outcome = $6, ended_at = now()"""
_DECISIONS = f"""
    SELECT id, body, signer, signature FROM unnest($1::text[]) AS id, LATERAL (
        SELECT * FROM gatepass_approval_decisions WHERE request = id
        ORDER BY seq LIMIT {MAX_DECISIONS}) AS first
    ORDER BY seq"""  # noqa: S608
COLUMNS = "id, body, signer, signature, outcome"
_REQUESTS = f"SELECT {COLUMNS} FROM gatepass_approval_requests"  # noqa: S608
_PENDING = f"{_REQUESTS} WHERE outcome IS NULL AND expires_at > $1 ORDER BY expires_at LIMIT $2"


class Row(NamedTuple):
    id: str
    signed: Signed
    outcome: str | None

    @classmethod
    def of(cls, record: Record) -> Self:
        """From the `COLUMNS`."""
        return cls(record[0], Signed(record[1], record[2], record[3]), record[4])


class Ending(NamedTuple):
    signed: Signed
    expires_at: datetime
    outcome: str


async def file_request(connection: Connection, signed: Signed, expires_at: datetime) -> None:
    await connection.execute(_FILE, signed.id, *signed, expires_at)


async def end_requests(connection: Connection, endings: Iterable[Ending]) -> None:
    await connection.executemany(_END, [(signed.id, *signed, *rest) for signed, *rest in endings])


async def find_request(connection: Connection, request_id: str) -> Row | None:
    row = await connection.fetchrow(f"{_REQUESTS} WHERE id = $1", request_id)
    return Row.of(row) if row else None


async def pending_requests(connection: Connection, now: datetime, limit: int) -> list[Row]:
    rows = await connection.fetch(_PENDING, now, limit)
    return [Row.of(row) for row in rows]


async def outcome_of(connection: Connection, request_id: str) -> str | None:
    query = "SELECT outcome FROM gatepass_approval_requests WHERE id = $1"
    outcome: str | None = await connection.fetchval(query, request_id)
    return outcome


async def add_decision(connection: Connection, request_id: str, signed: Signed) -> None:
    await connection.execute(
        """INSERT INTO gatepass_approval_decisions (request, body, signer, signature)
           VALUES ($1, $2, $3, $4)""",
        request_id,
        *signed,
    )


async def decisions_on(connection: Connection, ids: Collection[str]) -> list[tuple[str, Signed]]:
    """Oldest first, each with its request's id."""
    return [(row[0], Signed(*row[1:])) for row in await connection.fetch(_DECISIONS, list(ids))]


async def lock(connection: Connection) -> None:
    """Until the transaction ends, so that of two who act at once the second learns of the first.

    No gateway waits for it.
    """
    await connection.execute("SET LOCAL idle_in_transaction_session_timeout = '10s'")
    await connection.execute("SELECT pg_advisory_xact_lock($1)", _LOCK)


async def prune(connection: Connection) -> None:
    await connection.execute("SELECT gatepass_prune_approvals()")
