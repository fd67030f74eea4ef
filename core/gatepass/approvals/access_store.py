"""What only an authority does to the table of requests. Nothing read here has been verified."""
# ruff: noqa: S608

from datetime import datetime
from typing import NamedTuple

from gatepass.approvals.signed import Request
from gatepass.approvals.store import COLUMNS, Row
from gatepass.pki.documents import Signed
from gatepass.registry.database import Connection

_TABLE = "gatepass_approval_requests"
_OF_PEOPLE = f"SELECT {COLUMNS} FROM {_TABLE} WHERE person IS NOT NULL"
_VOTES = "(SELECT count(*) FROM gatepass_approval_decisions WHERE request = id)"
_MAX_READ = 16


class Load(NamedTuple):
    waiting: int
    """Everybody's."""
    own_waiting: int
    own_last_hour: int


class Due(NamedTuple):
    id: str
    votes: int
    has_expired: bool
    outcome: str | None


async def file_request(connection: Connection, request: Request, signed: Signed) -> None:
    await connection.execute(
        f"""INSERT INTO {_TABLE} (id, body, signer, signature, expires_at, person, resource)
            VALUES ($1, $2, $3, $4, $5, $6, $7)""",
        signed.id,
        *signed,
        request.expires_at,
        request.requester,
        request.resource,
    )


async def load_of(connection: Connection, person: str, now: datetime) -> Load:
    counts = await connection.fetchrow(
        f"""SELECT count(*) FILTER (WHERE waits), count(*) FILTER (WHERE waits AND person = $1),
                   count(*) FILTER (WHERE person = $1 AND filed_at > now() - interval '1 hour')
            FROM {_TABLE}, LATERAL (SELECT outcome IS NULL AND expires_at > $2 AS waits) AS it
            WHERE person IS NOT NULL""",
        person,
        now,
    )
    assert counts is not None
    return Load(*counts)


async def live_requests(
    connection: Connection, person: str, resource: str, outcome: str | None, now: datetime
) -> list[Row]:
    """Those that wait, or with the outcome `approved`, those that last. Longest first."""
    rows = await connection.fetch(
        f"""{_OF_PEOPLE} AND person = $1 AND resource = $2 AND outcome IS NOT DISTINCT FROM $3
            AND expires_at > $4 ORDER BY expires_at DESC LIMIT {_MAX_READ}""",
        person,
        resource,
        outcome,
        now,
    )
    return list(map(Row.of, rows))


async def due(connection: Connection, now: datetime, limit: int) -> list[Due]:
    """What may need ending, and the denials that could still be undone. Open ones come first."""
    rows = await connection.fetch(
        f"""SELECT id, {_VOTES}, expires_at <= $1, outcome FROM {_TABLE}
            WHERE person IS NOT NULL AND (
                outcome IS NULL AND (expires_at <= $1 OR {_VOTES} > 0)
                OR outcome = 'denied' AND expires_at > $1)
            ORDER BY outcome NULLS FIRST, ended_at DESC LIMIT $2""",
        now,
        limit,
    )
    return [Due(*row) for row in rows]


async def end_request(
    connection: Connection, request_id: str, outcome: str, lasts_until: datetime | None
) -> None:
    await connection.execute(
        f"""UPDATE {_TABLE} SET outcome = $2, ended_at = coalesce($3, now()),
            expires_at = coalesce($3, expires_at) WHERE id = $1""",
        request_id,
        outcome,
        lasts_until,
    )


async def take_announcement(connection: Connection, seconds: float) -> tuple[Row, int] | None:
    """The oldest that is due, and which attempt this is. No other replica gets it for `seconds`.

    People's come first, since an agent can file without end.
    """
    row = await connection.fetchrow(
        f"""UPDATE {_TABLE} SET announcements = least(announcements, 1000) + 1,
                announce_at = now() + make_interval(secs => $1)
            WHERE id = (SELECT id FROM {_TABLE}
                        WHERE announce_at <= now() AND outcome IS NULL AND expires_at > now()
                        ORDER BY person IS NULL, announce_at LIMIT 1 FOR UPDATE SKIP LOCKED)
            RETURNING {COLUMNS}, announcements""",
        seconds,
    )
    return (Row.of(row), row["announcements"]) if row else None


async def announce_again(connection: Connection, request_id: str, seconds: float | None) -> None:
    """None is never."""
    await connection.execute(
        f"UPDATE {_TABLE} SET announce_at = now() + make_interval(secs => $2) WHERE id = $1",
        request_id,
        seconds,
    )
