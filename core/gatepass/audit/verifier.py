"""Judging the stored log. It is fed rows, does no I/O, and remembers little about each chain."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from cryptography import x509

from gatepass.audit.chain import (
    BOOKKEEPING,
    FORGED,
    OPENED,
    PRUNED,
    WITNESSED,
    Chain,
    Checkpoint,
    Position,
    Record,
    Writer,
    record_hash,
    writer_of,
)
from gatepass.audit.details import decode_details
from gatepass.pki.certificates import Role

FAULTS_PER_CHAIN = 20


class Fault(NamedTuple):
    chain: str
    seq: int | None
    code: str
    message: str


class Claim(NamedTuple):
    """Somebody's word that a checkpoint exists."""

    position: Position
    source: str


@dataclass
class ChainReport:
    id: str
    records: int = 0
    pruned: int = 0
    """The sequence number of the checkpoint that it starts at, or 0 if it is whole."""
    last: int = 0
    sealed: int = 0
    """The sequence number of its last good checkpoint."""
    unsealed: int = 0
    closed: bool = False
    faults: list[Fault] = field(default_factory=list)
    """The first few."""

    def fault(self, seq: int | None, code: str, message: str) -> None:
        if len(self.faults) < FAULTS_PER_CHAIN:
            self.faults.append(Fault(self.id, seq, code, message))


@dataclass(frozen=True)
class Report:
    chains: list[ChainReport]

    @property
    def faults(self) -> list[Fault]:
        return [fault for chain in self.chains for fault in chain.faults]

    @property
    def records(self) -> int:
        return sum(chain.records for chain in self.chains)

    @property
    def unsealed(self) -> int:
        return sum(chain.unsealed for chain in self.chains)

    @property
    def pruned(self) -> int:
        return sum(chain.pruned for chain in self.chains)


class _Walk:
    """One chain, followed in order. After a fault it carries on from what is stored."""

    def __init__(self, name: str, chain: Chain | None, authorities: Sequence[x509.Certificate]):
        self.report = ChainReport(name)
        self.hash = chain.genesis if chain else None
        self.writer: Writer | None = None
        self.has_checkpoint = False
        owner = writer_of(chain, authorities) if chain else "its row in the chains table is missing"
        if isinstance(owner, Writer):
            self.writer = owner
        else:
            self.report.fault(None, "untrusted", owner)

    def record(self, record: Record) -> None:
        report, seq = self.report, record.seq
        report.records += 1
        report.unsealed += 1
        if seq <= report.last:
            report.fault(seq, "inserted", "a record is out of sequence")
            return
        if report.closed:
            report.fault(seq, "after_close", "a record follows the closing checkpoint")
        elif seq > report.last + 1:
            self._missing(seq - 1)
        elif self.hash is not None and record.hash != record_hash(self.hash, *record[1:5]):
            report.fault(seq, "altered", "the record does not match its hash")
        report.last, self.hash = seq, record.hash

    def checkpoint(self, checkpoint: Checkpoint) -> None:
        report, seq = self.report, checkpoint.seq
        self.has_checkpoint = True
        if self.writer is None:
            return
        if not self.writer.has_signed(checkpoint):
            report.fault(seq, "bad_signature", "the checkpoint's signature is not its writer's")
            return
        if report.last == 0:
            report.pruned = seq
        elif seq > report.last:
            self._missing(seq)
        elif checkpoint.hash != self.hash:
            report.fault(seq, "rewritten", "the records up to here are not those that were signed")
            return
        report.last, self.hash = seq, checkpoint.hash
        report.sealed, report.unsealed = seq, 0
        report.closed |= checkpoint.closed

    def _missing(self, through: int) -> None:
        first = self.report.last + 1
        self.report.fault(first, "missing", f"{_span(first, through)} missing")


class Verifier:
    """Feed it rows by chain and sequence number, each record before its checkpoint.

    What witnesses say piles up in `claims`. The caller empties that list, looks the checkpoints
    up, and passes to `unmet` each that is not there.
    """

    def __init__(self, chains: Iterable[Chain], authorities: Sequence[x509.Certificate]) -> None:
        self.claims: list[Claim] = []
        self._walks = {chain.id: _Walk(chain.id, chain, authorities) for chain in chains}
        self._unmet: dict[str, Claim] = {}
        self._ends: dict[str, Claim] = {}
        """By the chain that follows, so that one chain's word never replaces another's."""
        self._forgeries: dict[str, Fault] = {}
        self._may_start_at: dict[str, int] = {}
        self._unsealed_prunings: dict[str, dict[str, int]] = {}

    def feed(self, row: Record | Checkpoint) -> None:
        if (walk := self._walks.get(row.chain)) is None:
            walk = self._walks[row.chain] = _Walk(row.chain, None, ())
        if isinstance(row, Record):
            walk.record(row)
            if walk.writer is not None and row.event.startswith(BOOKKEEPING):
                self._read_bookkeeping(row, walk.writer.role)
            return
        walk.checkpoint(row)
        # Anybody can hash a record. One that excuses a deletion counts only once it is signed.
        prunings = self._unsealed_prunings.pop(row.chain, {})
        if not walk.report.faults:
            for chain, seq in prunings.items():
                self._may_start_at[chain] = max(seq, self._may_start_at.get(chain, 0))

    def unmet(self, claim: Claim) -> None:
        # The latest is enough: if pruning excuses it, it excuses the earlier ones too.
        known = self._unmet.get(claim.position.chain)
        if known is None or claim.position.seq > known.position.seq:
            self._unmet[claim.position.chain] = claim

    def finish(self) -> Report:
        reports = {name: walk.report for name, walk in self._walks.items()}
        for name, walk in self._walks.items():
            report = walk.report
            if not walk.has_checkpoint:
                report.fault(None, "missing", "it has no checkpoint; every chain opens with one")
            if report.pruned > (allowed := self._may_start_at.get(name, 0)):
                gone = _span(allowed + 1, report.pruned)
                report.fault(allowed + 1, "missing", f"{gone} missing, and not by pruning")
        for (name, seq, _), source in self._unmet.values():
            report = reports.setdefault(name, ChainReport(name))
            if name not in self._walks:
                report.fault(None, "removed", f"the chain is gone; {source} saw record {seq}")
            elif seq > report.last:
                message = f"the chain ends at record {report.last}; {source} saw record {seq}"
                report.fault(report.last + 1, "truncated", message)
            elif seq >= report.pruned:
                report.fault(seq, "rewritten", f"the checkpoint that {source} saw is not there")
        self._check_ends(reports)
        for name, forgery in self._forgeries.items():
            reports.setdefault(name, ChainReport(name)).fault(*forgery[1:])
        return Report([reports[name] for name in sorted(reports)])

    def _check_ends(self, reports: dict[str, ChainReport]) -> None:
        for (name, seq, digest), source in self._ends.values():
            if (left := self._walks.get(name)) is None:
                report = reports.setdefault(name, ChainReport(name))
                if not report.faults:
                    report.fault(None, "removed", f"the chain is gone; {source} follows it")
            elif (left.report.last, left.hash) != (seq, digest):
                message = f"its writer left it after record {seq} ({source}), yet it ends otherwise"
                left.report.fault(seq + 1, "inserted", message)

    def _read_bookkeeping(self, record: Record, role: Role) -> None:
        details, source = decode_details(record.details), f"{record.chain}:{record.seq}"
        if record.event == OPENED:
            if record.seq == 1 and (end := Position.from_details(details.get("follows"))):
                self._ends.setdefault(record.chain, Claim(end, source))
        elif role == Role.AUTHORITY and record.event == FORGED:
            match details:
                case {"chain": str(name), "seq": int(seq)}:
                    message = f"{source} saw a checkpoint here that did not verify"
                    self._forgeries.setdefault(name, Fault(name, seq, "forged", message))
        elif role == Role.AUTHORITY and (position := Position.from_details(details)):
            if record.event == WITNESSED:
                self.claims.append(Claim(position, source))
            elif record.event == PRUNED and position.chain in self._walks:
                self._unsealed_prunings.setdefault(record.chain, {})[position.chain] = position.seq


def _span(first: int, last: int) -> str:
    return f"record {first} is" if first == last else f"records {first} to {last} are"
