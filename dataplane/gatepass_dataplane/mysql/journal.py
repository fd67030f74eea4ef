"""The audit records of one connection."""

import asyncio
import codecs
from collections.abc import Iterator, Mapping
from itertools import count
from time import monotonic

from gatepass.audit.log import AuditUnavailableError
from gatepass.resources.db_service import LogLevel
from gatepass.sql.verdicts import SqlReason
from gatepass.sql.vocabulary import Decision
from gatepass_dataplane.ledger import AUDIT_DEADLINE_SECONDS, Ledger
from gatepass_dataplane.mysql.redaction import redacted
from gatepass_dataplane.mysql.replies import Outcome
from gatepass_dataplane.postgres.refusals import RefusedError

STATEMENT = "db_statement"
PART_BYTES = 1 << 16
_RESULT, _TEXT = "db_statement_result", "db_statement_text"
_STEPS_IN_A_TURN = 512

Details = Mapping[str, object]


class Journal:
    def __init__(self, ledger: Ledger, fields: dict[str, object]) -> None:
        self.ledger, self.fields = ledger, fields
        self.is_strict = False
        self.level = LogLevel.PARAMETERS_REDACTED

    async def shown(self, text: bytes, status: int) -> bytes:
        """What the log may have of a statement. Raises `RefusedError`."""
        if self.level is not LogLevel.PARAMETERS_REDACTED:
            return text if self.level is LogLevel.FULL else b""
        shown = bytearray()
        for step, piece in zip(count(1), redacted(text, status), strict=False):
            shown += piece
            if not step % _STEPS_IN_A_TURN:
                await asyncio.sleep(0)
        return bytes(shown.strip())

    async def begin(self, details: Details, shown: bytes = b"") -> "Run":
        """Nothing runs that cannot be recorded, and under `strict`, that has not been.

        A long text goes on in further records, so that no padding can push anything out of the log.
        """
        parts, total = _parts(shown), -(-len(shown) // PART_BYTES)
        text = {"statement": next(parts, None), "parts": total if total > 1 else None}
        await self._wait(for_commit=False)
        run = Run(self, {**details, **{name: value for name, value in text.items() if value}})
        try:
            if self.is_strict or total > 1:
                run.record_early()
            for number, part in enumerate(parts, 2):
                await asyncio.sleep(0)
                await self._wait(for_commit=False)
                run.follow_up(_TEXT, {"part": number, "statement": part})
            if self.is_strict:
                await self._wait(for_commit=True)
        except BaseException:
            run.conclude({"result": "skipped"})
            raise
        return run

    async def connected(self, details: Details) -> None:
        await self._wait(for_commit=False)
        self.ledger.audit.append("db_connection", {**self.fields, **details})

    def note(self, event: str, details: Details) -> str | None:
        return self.ledger.note(event, {**self.fields, **details})

    def refused(self, refusal: RefusedError, details: Details) -> None:
        """`refusal` gets its record's id."""
        self.ledger.decisions[Decision.DENY] += 1
        why = {"decision": Decision.DENY, "reason": refusal.reason, "explanation": str(refusal)}
        refusal.recorded(self.note(STATEMENT, {**details, **why, "result": "refused"}))

    async def _wait(self, *, for_commit: bool) -> None:
        audit = self.ledger.audit
        try:
            await (audit.durable if for_commit else audit.room)(AUDIT_DEADLINE_SECONDS)
        except AuditUnavailableError:
            raise RefusedError(SqlReason.AUDIT_UNAVAILABLE, "cannot write the audit log") from None


class Run:
    """One command, from its sending to its end."""

    __slots__ = ("_details", "_journal", "record", "started")

    def __init__(self, journal: Journal, details: Details) -> None:
        self._journal, self._details = journal, details
        self.record: str | None = None
        self.started = monotonic()
        journal.ledger.watch(self)

    def record_early(self) -> None:
        self._write({"result": "running"})

    def ended(self, outcome: Outcome) -> None:
        result: dict[str, object] = {"result": "ok", "results": outcome.results}
        if failure := outcome.failure:
            codes = {"error_code": failure.sqlstate, "error_number": failure.number}
            result |= {"result": "error", **codes}
        self.conclude({**result, "rows": outcome.rows})

    def conclude(self, result: Details) -> None:
        result = {**result, "duration_ms": int((monotonic() - self.started) * 1000)}
        if self.record is None:
            self._write(result)
        else:
            self.follow_up(_RESULT, result)

    def follow_up(self, event: str, details: Details) -> None:
        journal = self._journal
        about = {name: journal.fields[name] for name in ("source_identity", "backend")}
        journal.ledger.audit.append(event, {**about, "record": self.record, **details})

    def _write(self, result: Details) -> None:
        journal, ledger = self._journal, self._journal.ledger
        del ledger.unrecorded[self]
        ledger.decisions[Decision.ALLOW] += 1
        details = {**journal.fields, **self._details, "decision": Decision.ALLOW, **result}
        self.record = ledger.audit.append(STATEMENT, details)


def _parts(shown: bytes) -> Iterator[str]:
    decoder = codecs.getincrementaldecoder("utf-8")("backslashreplace")
    for at in range(0, len(shown), PART_BYTES):
        yield decoder.decode(shown[at : at + PART_BYTES], final=at + PART_BYTES >= len(shown))
