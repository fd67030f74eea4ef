"""Deleting old records, in such a way that what is left still verifies."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime

from cryptography import x509

from gatepass.audit.chain import PRUNED, WITNESSED, Position, Seal, Writer, to_micros, writer_of
from gatepass.audit.log import AuditLog
from gatepass.audit.reading import latest_seals, snapshot, verify
from gatepass.audit.stores import PostgresStore
from gatepass.errors import GatepassError
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import Role
from gatepass.registry.database import Connection, Database

_LOCK = 0x67702D7072756E65  # "gp-prune"
_TIMEOUT = 30.0
_DELETE_TIMEOUT = 3600.0

_CUTS = """
    SELECT DISTINCT ON (chain) chain, seq, hash FROM gatepass_audit_checkpoints
    LEFT JOIN unnest($2::text[], $3::bigint[]) AS pruned (chain, start) USING (chain)
    WHERE at < $1 OR seq = start
    ORDER BY chain, seq DESC"""
_DELETE = """
    WITH cuts AS (SELECT * FROM unnest($1::text[], $2::bigint[]) AS cut (chain, seq)),
    checkpoints AS (DELETE FROM gatepass_audit_checkpoints AS old USING cuts
                    WHERE old.chain = cuts.chain AND old.seq < cuts.seq)
    DELETE FROM gatepass_audit_records AS old USING cuts
    WHERE old.chain = cuts.chain AND old.seq <= cuts.seq"""


async def prune(
    database: Database,
    credential: Credential,
    authorities: Sequence[x509.Certificate],
    before: datetime,
    anchor: Iterable[Seal] = (),
    *,
    by: str | None = None,
) -> int:
    """Cut each chain at its last checkpoint before `before`, and return how many records went.

    `database` has the owner's rights, and `credential` is an authority's.
    """
    store = PostgresStore(database, credential)
    writer = writer_of(store.new_chain(), authorities)
    if not isinstance(writer, Writer) or writer.role != Role.AUTHORITY:
        raise GatepassError("pruning needs an authority's certificate from this installation's CA")
    async with replace(database, query_timeout=_DELETE_TIMEOUT).connection() as owner:
        await _take_charge(owner)
        async with snapshot(database) as connection:
            report = await verify(connection, authorities, anchor)
            if report.faults:
                raise GatepassError(
                    "the audit log does not verify, and pruning could destroy the evidence; "
                    "run `gatepass audit verify`"
                )
            starts = {chain.id: chain.pruned for chain in report.chains}
            rows = await connection.fetch(_CUTS, to_micros(before), [*starts], [*starts.values()])
            cuts = [Position(*row) for row in rows]
            seals = await latest_seals(connection, authorities)
        count = sum(cut.seq - starts[cut.chain] for cut in cuts)
        if count:
            order = {"by": by, "before": before, "records": count}
            await _restate(store, seals, cuts, order)
            await owner.execute(_DELETE, [cut.chain for cut in cuts], [cut.seq for cut in cuts])
    return count


async def _take_charge(owner: Connection) -> None:
    if not await owner.fetchval("SELECT has_table_privilege('gatepass_audit_records', 'DELETE')"):
        raise GatepassError("only the owner of the database may prune the audit log")
    if not await owner.fetchval("SELECT pg_try_advisory_lock($1)", _LOCK):
        raise GatepassError("the audit log is already being pruned")


async def _restate(
    store: PostgresStore,
    seals: Iterable[Seal],
    cuts: Iterable[Position],
    order: Mapping[str, object],
) -> None:
    """Say anew which chains exist and where each may start: the records that did may be going."""
    records = [(WITNESSED, seal.checkpoint.position.to_details()) for seal in seals]
    records += [(PRUNED, cut.to_details() | {"before": order["before"]}) for cut in cuts]
    records.append(("audit.pruned", dict(order)))
    async with AuditLog(store) as audit:
        for event, details in records:
            await audit.room(_TIMEOUT)
            audit.append(event, details)
        await audit.seal(_TIMEOUT)
