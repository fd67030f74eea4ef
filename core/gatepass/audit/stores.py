"""Where an `AuditLog` puts its records."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import asyncpg
import structlog
from cryptography.hazmat.primitives.serialization import Encoding

from gatepass.audit.chain import (
    FORMAT,
    WRITER_ROLES,
    Chain,
    Checkpoint,
    Position,
    is_valid_at,
    new_chain_id,
    now_micros,
    record_hash,
    to_micros,
)
from gatepass.audit.details import as_fields
from gatepass.errors import GatepassError
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import Role, role_of
from gatepass.registry.database import (
    DATABASE_ERRORS,
    Connection,
    Database,
    DatabaseUnavailableError,
    describe,
)

WRITE_TIMEOUT = 5.0

Entry: TypeAlias = tuple[int, str, str]
"""A record before it is hashed: its time, event and details."""

# The usual batch of a quiet gateway, spared the cost of arrays.
_RECORD = """
    INSERT INTO gatepass_audit_records (chain, seq, at, event, details, hash)
    VALUES ($1, $2, timestamptz 'epoch' + $3::bigint * interval '1 microsecond', $4, $5, $6)"""
# Each statement below takes the parameters of the one before it, and some more.
_RECORDS = """
    INSERT INTO gatepass_audit_records (chain, seq, at, event, details, hash)
    SELECT $1::text, $2::bigint + n - 1, timestamptz 'epoch' + at * interval '1 microsecond',
           event, details, hash
    FROM unnest($3::bigint[], $4::text[], $5::text[], $6::bytea[])
         WITH ORDINALITY AS batch (at, event, details, hash, n)"""
_CHECKPOINT = """
    INSERT INTO gatepass_audit_checkpoints (chain, seq, hash, at, closed, signature)
    VALUES ($1, $7, $8, timestamptz 'epoch' + $9::bigint * interval '1 microsecond', $10, $11)"""
_CHAIN = """
    INSERT INTO gatepass_audit_chains (id, format, opened_at, certificate)
    VALUES ($1, $12, timestamptz 'epoch' + $13::bigint * interval '1 microsecond', $14)"""
_SEALING = f"WITH records AS ({_RECORDS}) {_CHECKPOINT}"
_OPENING = f"WITH records AS ({_RECORDS}), checkpoint AS ({_CHECKPOINT}) {_CHAIN}"
# The server gives up before we do, so that abandoned attempts do not pile up there.
_SESSION = "SET synchronous_commit = on; SET lock_timeout = '2s'; SET statement_timeout = '4s'"
_HOLDS = "SELECT gatepass_audit_holds($1, $2, $3, $4, $5, $6, $7)"


class ChainTakenError(GatepassError):
    """Somebody else has written where this chain's next rows belong."""


@dataclass(slots=True)
class Batch:
    """What one statement stores. Its rows never change, so that it can be sent again."""

    chain: Chain
    first: int
    columns: tuple[Sequence[int], Sequence[str], Sequence[str], Sequence[bytes]]
    end: Position
    checkpoint: Checkpoint | None = None
    is_in_doubt: bool = False
    """Whether an attempt may have stored it, or may still."""

    @classmethod
    def after(cls, chain: Chain, start: Position, entries: Sequence[Entry]) -> "Batch":
        seq, digest, hashes = start.seq, start.hash, []
        for at, event, details in entries:
            seq += 1
            digest = record_hash(digest, seq, at, event, details)
            hashes.append(digest)
        ats, events, texts = zip(*entries, strict=True) if entries else ((), (), ())
        end = Position(chain.id, seq, digest)
        return cls(chain, start.seq + 1, (ats, events, texts, hashes), end)


class PostgresStore:
    """Chains in Postgres, signed with `credential`. It needs no right but to insert."""

    def __init__(self, database: Database, credential: Credential) -> None:
        role = role_of(credential.certificate)
        if role is None or role not in WRITER_ROLES:
            raise GatepassError(f"a certificate with the role {role} may not own an audit chain")
        if not is_valid_at(credential.certificate, now_micros()):
            raise GatepassError(f"the {role}'s certificate has expired, or is not valid yet")
        self._role = role
        self._credential = credential
        timeout = min(database.query_timeout, WRITE_TIMEOUT)
        self._database = replace(database, query_timeout=timeout)
        self._connection: Connection | None = None

    def new_chain(self) -> Chain:
        certificate = self._credential.certificate
        # A writer may outlive its certificate, and then be forced off its chain.
        opened_at = min(now_micros(), to_micros(certificate.not_valid_after_utc))
        der = certificate.public_bytes(Encoding.DER)
        return Chain(new_chain_id(self._role), FORMAT, opened_at, der)

    def sign(self, batch: Batch, *, closed: bool) -> Checkpoint:
        unsigned = Checkpoint(*batch.end, at=now_micros(), closed=closed)
        return unsigned.signed(batch.chain, self._credential.key)

    async def write(self, batch: Batch) -> None:
        """Commit `batch`, unless an earlier attempt did."""
        try:
            connection = self._connection
            if connection is None or connection.is_closed():
                connection = self._connection = await self._database.connect()
                await connection.execute(_SESSION)
            if not await _insert(connection, batch):
                raise ChainTakenError(
                    f"somebody else has written to the audit chain {batch.chain.id}"
                )
        except DATABASE_ERRORS as error:
            self.close()
            raise DatabaseUnavailableError(f"Postgres: {describe(error)}") from None

    def close(self) -> None:
        if self._connection is not None:
            self._connection.terminate()
            self._connection = None


class LogStore:
    """The process log, for a gateway whose database has no audit tables. Nothing is chained."""

    def __init__(self, role: Role = Role.GATEWAY) -> None:
        self.name = new_chain_id(role)
        # A record is not a diagnostic, so no log level may drop it.
        unfiltered = structlog.make_filtering_bound_logger(logging.NOTSET)
        self._logger = structlog.wrap_logger(None, wrapper_class=unfiltered)

    def write(self, record_id: str, event: str, details: Mapping[str, object]) -> None:
        self._logger.bind(id=record_id, **as_fields(details)).info(event)


Store: TypeAlias = PostgresStore | LogStore


async def _insert(connection: Connection, batch: Batch) -> bool:
    """Whether the batch is stored now. False if somebody else's rows are in its way."""
    was_in_doubt, batch.is_in_doubt = batch.is_in_doubt, True
    try:
        statement, arguments = _statement(batch)
        await connection.fetch(statement, batch.chain.id, batch.first, *arguments)
    except asyncpg.UniqueViolationError:
        rows = (*batch.columns, batch.checkpoint and batch.checkpoint.signature)
        return bool(await connection.fetchval(_HOLDS, batch.chain.id, batch.first, *rows))
    except asyncpg.LockNotAvailableError as error:
        batch.is_in_doubt = was_in_doubt
        # Only a wait for an uncommitted row has a context. It is not ours if none is in doubt.
        if was_in_doubt or "gatepass_audit_" not in error.as_dict().get("context", ""):
            raise
        return False
    return True


def _statement(batch: Batch) -> tuple[str, Sequence[object]]:
    """The statement that stores `batch`, and its arguments from the third on."""
    chain, checkpoint = batch.chain, batch.checkpoint
    if checkpoint is None:
        if batch.first == batch.end.seq:
            return _RECORD, [column[0] for column in batch.columns]
        return _RECORDS, batch.columns
    seal = checkpoint.seq, checkpoint.hash, checkpoint.at, checkpoint.closed, checkpoint.signature
    if batch.first > 1:
        return _SEALING, (*batch.columns, *seal)
    return _OPENING, (*batch.columns, *seal, chain.format, chain.opened_at, chain.certificate)
