"""Reading recent records for people and scripts. Nothing here is verified."""

import asyncio
import json
import re
from collections.abc import Callable

from gatepass.audit.chain import BOOKKEEPING, OPENED, Record, from_micros
from gatepass.audit.details import as_fields, decode_details, encode_details, storable_event
from gatepass.audit.rows import as_record
from gatepass.errors import InvalidValueError
from gatepass.logs import plain_value
from gatepass.registry.database import Connection
from gatepass.times import format_time

_POLL = 0.25
_PAGE = 500

_WANTED = "CASE WHEN $1::text IS NULL THEN event NOT LIKE $2 ELSE event LIKE $1 END"
# Chains are walked by their primary key, so that appending pays for no index on the time.
_LAST = f"""
    SELECT * FROM (
        SELECT recent.* FROM gatepass_audit_chains, LATERAL (
            SELECT chain, seq, at, event, details, hash FROM gatepass_audit_records
            WHERE chain = id AND {_WANTED} ORDER BY seq DESC LIMIT $3) AS recent
        ORDER BY at DESC, chain DESC, seq DESC LIMIT $3) AS last
    ORDER BY at, chain, seq"""  # noqa: S608
_ENDS = """
    SELECT id, coalesce((SELECT max(seq) FROM gatepass_audit_records WHERE chain = id), 0)
    FROM gatepass_audit_chains"""
_NEXT = f"""
    SELECT next.*, {_WANTED} FROM gatepass_audit_chains
    LEFT JOIN unnest($3::text[], $4::bigint[]) AS seen (id, seq) USING (id), LATERAL (
        SELECT chain, seq, at, event, details, hash,
               -- Keeps a chain in order across pages, even if its writer's clock was set back.
               max(at) OVER (ORDER BY seq) AS turn
        FROM gatepass_audit_records
        WHERE chain = id AND seq > coalesce(seen.seq, 0) ORDER BY seq LIMIT {_PAGE}) AS next
    ORDER BY turn, chain, next.seq LIMIT {_PAGE}"""  # noqa: S608
_MOVED = """
    SELECT moved.chain, moved.seq, moved.at, moved.event, moved.details, moved.hash
    FROM gatepass_audit_chains
    JOIN gatepass_audit_records AS opening ON opening.chain = id AND opening.seq = 1
    JOIN gatepass_audit_records AS moved ON moved.chain = id
    WHERE opening.event = $1 AND opening.details <> '{}' AND starts_with(moved.details, $2)"""


async def tail(
    connection: Connection,
    show: Callable[[Record], None],
    count: int,
    event: str | None = None,
    *,
    follow: bool = False,
) -> None:
    """Show the last `count` records, oldest first, and with `follow` each that is stored later.

    `connection` is a `reader`. In `event`, `*` stands for any text; None is all but bookkeeping.
    """
    wanted = (None if event is None else _like_pattern(event), f"{BOOKKEEPING}%")
    async with connection.transaction(isolation="repeatable_read", readonly=True):
        seen = {end[0]: end[1] for end in await connection.fetch(_ENDS)}
        async for row in connection.cursor(_LAST, *wanted, count, prefetch=_PAGE):
            show(as_record(row))
    while follow:
        rows = await connection.fetch(_NEXT, *wanted, list(seen), list(seen.values()))
        for *columns, _, is_wanted in rows:
            record = as_record(columns)
            seen[record.chain] = record.seq
            if is_wanted:
                show(record)
        if len(rows) < _PAGE:
            await asyncio.sleep(_POLL)


async def find_record(connection: Connection, record_id: str) -> Record | None:
    """The record that was given this id, also if its writer had to move it to another chain."""
    if not (parts := re.fullmatch(r"([a-z]+-[0-9a-f]{12}):([0-9]{1,18})", record_id)):
        raise InvalidValueError(f"{record_id!r} is not a record id such as gateway-3fa9c2d1e07b:42")
    start = encode_details({"first_id": record_id}).removesuffix("}")
    row = await connection.fetchrow(_MOVED, OPENED, start) or await connection.fetchrow(
        """SELECT chain, seq, at, event, details, hash FROM gatepass_audit_records
           WHERE chain = $1 AND seq = $2""",
        parts[1],
        int(parts[2]),
    )
    return as_record(row) if row else None


def json_line(record: Record) -> str:
    envelope = {"id": f"{record.chain}:{record.seq}", "time": _time(record), "event": record.event}
    return json.dumps(envelope | as_fields(decode_details(record.details)))


def text_line(record: Record) -> str:
    envelope = _time(record), f"{record.chain}:{record.seq}", record.event
    details = as_fields(decode_details(record.details)).items()
    fields = (f"{plain_value(k)}={plain_value(v)}" for k, v in details if v is not None)
    return " ".join((*map(plain_value, envelope), *fields))


def _time(record: Record) -> str:
    try:
        return format_time(from_micros(record.at))
    except OverflowError:
        return "invalid"


def _like_pattern(event: str) -> str:
    return re.sub(r"[\\%_]", r"\\\g<0>", storable_event(event)).replace("*", "%")
