"""Reading chains from Postgres: to verify them whole, or to find where each has got to."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager

from cryptography import x509

from gatepass.audit.chain import Checkpoint, Seal, Writer, writer_of
from gatepass.audit.rows import as_chain, as_checkpoint, as_record
from gatepass.audit.verifier import Claim, Report, Verifier
from gatepass.registry.database import Connection, Database
from gatepass.registry.schema import check_schema

_SCHEMA_VERSION = 3
"""Evidence must be readable as it is: an auditor cannot migrate a backup."""
_PAGE = 500
_POSTGRES_EPOCH = 946_684_800_000_000
_INFINITY = (1 << 63) - 1

_ROWS = """
    SELECT chain, seq, at, event, details, hash, NULL AS closed, NULL AS signature, 0 AS kind
    FROM gatepass_audit_records
    UNION ALL
    SELECT chain, seq, at, NULL, NULL, hash, closed, signature, 1 FROM gatepass_audit_checkpoints
    ORDER BY chain, seq, kind"""
_ABSENT = """
    SELECT n - 1 FROM unnest($1::text[], $2::bigint[], $3::bytea[])
         WITH ORDINALITY AS claim (chain, seq, hash, n)
    WHERE NOT EXISTS (SELECT FROM gatepass_audit_checkpoints AS stored
                      WHERE stored.chain = claim.chain AND stored.seq = claim.seq
                        AND stored.hash = claim.hash)"""
_LATEST = """
    SELECT id, format, opened_at, certificate, latest.*
    FROM gatepass_audit_chains
    LEFT JOIN unnest($1::text[], $2::bigint[]) AS known (id, seq) USING (id),
    LATERAL (SELECT chain, seq, hash, at, closed, signature FROM gatepass_audit_checkpoints
             WHERE chain = id AND seq > coalesce(known.seq, 0) ORDER BY seq DESC LIMIT 1) AS latest
    ORDER BY id"""
_NEWEST_FIRST = """
    SELECT chain, seq, hash, at, closed, signature FROM gatepass_audit_checkpoints
    WHERE chain = $1 AND seq > $2 ORDER BY seq DESC"""


@asynccontextmanager
async def reader(database: Database) -> AsyncIterator[Connection]:
    """A connection on which an instant is microseconds, as hashed, whatever was stored."""
    async with database.connection() as connection:
        await check_schema(connection, needed=_SCHEMA_VERSION)
        await connection.set_type_codec(
            "timestamptz",
            schema="pg_catalog",
            format="tuple",
            encoder=lambda micros: (micros - _POSTGRES_EPOCH,),
            decoder=lambda stored: min(stored[0] + _POSTGRES_EPOCH, _INFINITY),
        )
        yield connection


@asynccontextmanager
async def snapshot(database: Database) -> AsyncIterator[Connection]:
    """A `reader` that sees one moment, whatever is written or pruned meanwhile."""
    async with reader(database) as connection:
        await connection.execute("BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY")
        yield connection


async def verify(
    connection: Connection, authorities: Sequence[x509.Certificate], anchor: Iterable[Seal] = ()
) -> Report:
    """Check the whole log. `connection` is a `snapshot`, taken after `anchor` was read."""
    chains = await connection.fetch(
        "SELECT id, format, opened_at, certificate FROM gatepass_audit_chains"
    )
    verifier = Verifier(map(as_chain, chains), authorities)
    verifier.claims += (Claim(seal.checkpoint.position, "the anchor") for seal in anchor)
    await _look_up_claims(connection, verifier)
    await connection.execute(f"DECLARE audit_rows NO SCROLL CURSOR FOR {_ROWS}")
    while rows := await connection.fetch(f"FETCH {_PAGE} FROM audit_rows"):
        for chain, seq, at, event, details, digest, closed, signature, is_checkpoint in rows:
            if is_checkpoint:
                verifier.feed(as_checkpoint((chain, seq, digest, at, closed, signature)))
            else:
                verifier.feed(as_record((chain, seq, at, event, details, digest)))
        await _look_up_claims(connection, verifier)
    await connection.execute("CLOSE audit_rows")
    return verifier.finish()


async def latest_seals(
    connection: Connection,
    authorities: Sequence[x509.Certificate],
    known: Mapping[str, int] | None = None,
    on_forgery: Callable[[Checkpoint], Awaitable[None]] | None = None,
) -> list[Seal]:
    """Each chain's last checkpoint with a good signature, if that is past the `known` number.

    `on_forgery` hears of a bad last checkpoint before the search beneath it, which may be long.
    """
    known = known or {}
    seals, buried = [], []
    for row in await connection.fetch(_LATEST, list(known), list(known.values())):
        chain, latest = as_chain(row[:4]), as_checkpoint(row[4:])
        if isinstance(writer := writer_of(chain, authorities), Writer):
            if writer.has_signed(latest):
                seals.append(Seal(chain, latest))
                continue
            buried.append(writer)
        elif chain.id not in known:
            continue  # It may be a retired CA's. One that was trusted before has been changed.
        if on_forgery is not None:
            await on_forgery(latest)
    for writer in buried:
        if checkpoint := await _last_signed(connection, writer, known.get(writer.chain.id, 0)):
            seals.append(Seal(writer.chain, checkpoint))
    return seals


async def _last_signed(connection: Connection, writer: Writer, after: int) -> Checkpoint | None:
    """However many forgeries lie on top of it: any limit would be a way to hide it."""
    declare = f"DECLARE audit_checkpoints NO SCROLL CURSOR WITH HOLD FOR {_NEWEST_FIRST}"
    await connection.execute(declare, writer.chain.id, after)
    found = None
    while not found and (rows := await connection.fetch(f"FETCH {_PAGE} FROM audit_checkpoints")):
        found = next(filter(writer.has_signed, map(as_checkpoint, rows)), None)
    await connection.execute("CLOSE audit_checkpoints")
    return found


async def _look_up_claims(connection: Connection, verifier: Verifier) -> None:
    claims, verifier.claims = verifier.claims, []
    if claims:
        columns = zip(*(claim.position for claim in claims), strict=True)
        for (index,) in await connection.fetch(_ABSENT, *columns):
            verifier.unmet(claims[index])
