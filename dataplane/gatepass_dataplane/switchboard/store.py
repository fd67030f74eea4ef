"""Heartbeats and leases in Postgres. Nothing that is read here has been verified."""

from collections.abc import Collection, Mapping

from gatepass.pki.documents import Signed
from gatepass.registry.database import Connection
from gatepass.registry.notices import Channel
from gatepass_dataplane.switchboard.leases import Heartbeat
from gatepass_dataplane.switchboard.shares import MAX_LINKS

MAX_HOLDERS = 256

_BEAT = """
    INSERT INTO gatepass_heartbeats (holder, gateway, body, signer, signature)
    VALUES ($1, $2, $3, $4, $5)
    ON CONFLICT (holder) DO UPDATE
    SET gateway = $2, body = $3, signer = $4, signature = $5, written_at = now()"""
_PRUNE = """
    DELETE FROM gatepass_heartbeats WHERE holder IN (
        SELECT holder FROM gatepass_heartbeats WHERE written_at < now() - interval '1 minute'
        LIMIT 16 FOR UPDATE SKIP LOCKED)"""
_DROP_OTHERS = """
    DELETE FROM gatepass_connector_leases
    WHERE holder = $1 AND digest NOT IN (SELECT unnest($2::bytea[]))"""
_ADD = "INSERT INTO gatepass_connector_leases (holder, body) SELECT $1, unnest($2::bytea[])"
_HEARTBEATS = """
    SELECT body, signer, signature FROM gatepass_heartbeats
    WHERE gateway = $1 AND holder <> $2 AND written_at > now() - interval '20 seconds'
    ORDER BY written_at DESC LIMIT $3"""
_DIGESTS = "SELECT digest FROM gatepass_connector_leases WHERE holder = $1 LIMIT $2"
_BODIES = """
    SELECT body FROM gatepass_connector_leases
    WHERE holder = $1 AND digest = ANY ($2::bytea[]) LIMIT cardinality($2)"""


async def write(
    connection: Connection,
    heartbeat: Heartbeat,
    signed: Signed,
    bodies: Mapping[bytes, bytes],
    *,
    is_news: bool,
) -> None:
    """Make the holder's rows those of `bodies`, which are by digest, whatever they were."""
    holder = heartbeat.holder
    async with connection.transaction():
        await connection.execute(_BEAT, holder, heartbeat.gateway, *signed)
        stored = await digests(connection, holder)
        if is_news or stored != bodies.keys():
            await connection.execute(_DROP_OTHERS, holder, list(bodies))
            await connection.execute(_ADD, holder, [bodies[d] for d in bodies.keys() - stored])
            notify = "SELECT pg_notify($1, $2)"
            await connection.execute(notify, Channel.CONNECTORS.value, f"={holder}")
    await connection.execute(_PRUNE)


async def heartbeats(connection: Connection, gateway: str, reader: str) -> list[Signed]:
    rows = await connection.fetch(_HEARTBEATS, gateway, reader, MAX_HOLDERS)
    return [Signed(*row) for row in rows]


async def digests(connection: Connection, holder: str) -> set[bytes]:
    return {row[0] for row in await connection.fetch(_DIGESTS, holder, MAX_LINKS + 1)}


async def bodies(connection: Connection, holder: str, wanted: Collection[bytes]) -> list[bytes]:
    return [row[0] for row in await connection.fetch(_BODIES, holder, list(wanted))]
