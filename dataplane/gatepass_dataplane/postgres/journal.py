"""The audit records of statements."""

import re
from collections.abc import Callable, Mapping
from time import monotonic

from gatepass.audit.details import encode_details
from gatepass.audit.log import AuditUnavailableError
from gatepass.sql.effects import Statement
from gatepass.sql.verdicts import SqlReason, Verdict
from gatepass.sql.vocabulary import Decision
from gatepass_dataplane.ledger import AUDIT_DEADLINE_SECONDS, Ledger
from gatepass_dataplane.postgres import messages
from gatepass_dataplane.postgres.pipeline import Watcher
from gatepass_dataplane.postgres.refusals import RefusedError
from gatepass_dataplane.postgres.rulings import Entries, Ruling, described

STATEMENT = "db_statement"
_RESULT = "db_statement_result"
_MAX_TEXT_CHARS = 1 << 16
_TRANSACTION = {
    messages.IDLE: "idle",
    messages.IN_TRANSACTION: "in_transaction",
    messages.FAILED: "failed",
}
_SQLSTATE = re.compile(r"[0-9A-Z]{5}")


class Journal:
    """One connection's."""

    def __init__(self, ledger: Ledger, fields: dict[str, object], *, is_strict: bool) -> None:
        self.ledger, self.fields, self.is_strict = ledger, fields, is_strict
        self.status: Callable[[], int] = lambda: messages.IDLE
        self.is_closed = False
        self.unparsed: Entries = ()
        """What the server has just refused at its Parse, so that skipping it is no news."""

    def entries(self, ruling: Ruling, approvals: Mapping[int, str] | None = None) -> Entries:
        entries = []
        for index, verdict in enumerate(ruling.judgement.verdicts):
            details = self._details(ruling, ruling.judgement.statements[index], verdict)
            if approvals and index in approvals:
                details["approval"] = approvals[index]
            entries.append((encode_details(details).removesuffix("}"), verdict.decision))
        return tuple(entries)

    async def begin(self, entries: Entries) -> "Run":
        """Nothing runs that cannot be recorded, and under `strict`, that has not been."""
        await self.room()
        run = Run(self, entries)
        if self.is_strict and entries:
            run.record_early()
            try:
                await self.durable()
            except BaseException:
                run.ended(False)
                raise
        return run

    async def room(self) -> None:
        try:
            await self.ledger.audit.room(AUDIT_DEADLINE_SECONDS)
        except AuditUnavailableError:
            raise _unrecordable() from None

    async def durable(self) -> None:
        try:
            await self.ledger.audit.durable(AUDIT_DEADLINE_SECONDS)
        except AuditUnavailableError:
            raise _unrecordable() from None

    def note(self, event: str, **details: object) -> str | None:
        return self.ledger.note(event, {**self.fields, **details})

    def refused(self, refusal: RefusedError, ruling: Ruling | None = None, **more: object) -> None:
        """Record each statement of a text that will not run. `refusal` gets its record's id."""
        more |= {"tx_context": _TRANSACTION.get(self.status()), "result": "refused"}
        own = refusal.verdict or Verdict(Decision.DENY)
        outcome = {"decision": Decision.DENY, "reason": refusal.reason, "explanation": str(refusal)}
        if ruling is None or not ruling.judgement.statements:
            self.ledger.decisions[Decision.DENY] += 1
            refusal.recorded(self.note(STATEMENT, **outcome, rule=own.rule, **more))
            return
        judgement = ruling.judgement
        for statement, verdict in zip(judgement.statements, judgement.verdicts, strict=True):
            details = self._details(ruling, statement, verdict)
            is_at_fault = refusal.verdict is None or verdict == own
            if is_at_fault:
                details |= outcome
            elif verdict.decision is not Decision.DENY:
                details |= {"decision": Decision.DENY, "reason": SqlReason.DENIED_BY_SIBLING}
            self.ledger.decisions[Decision.DENY] += 1
            record = self.ledger.note(STATEMENT, details | more)
            refusal.recorded(record if is_at_fault else None)

    def _details(self, ruling: Ruling, statement: Statement, verdict: Verdict) -> dict[str, object]:
        level = ruling.policy.spec.log_statements
        optional = {
            "statement": ruling.source.shown(statement, level, _MAX_TEXT_CHARS),
            "reason": verdict.reason,
            "message": verdict.message,
            "redirects": dict(verdict.redirects),
        }
        return {
            **self.fields,
            **described(statement),
            "decision": verdict.decision,
            "rule": verdict.rule,
            **{name: value for name, value in optional.items() if value},
        }


class Parsing(Watcher):
    """A Parse is recorded only if it fails."""

    __slots__ = ("_entries", "_journal")

    def __init__(self, journal: Journal, entries: Entries) -> None:
        self._journal, self._entries = journal, entries

    def failed(self, body: bytes) -> None:
        run = Run(self._journal, self._entries)
        run.failed(body)
        run.ended(False)
        self._journal.unparsed = self._entries


class Run(Watcher):
    """The statements of one Query or Execute, from their sending to their end.

    A portal's first run begins at its Bind, since planning can already read data.
    """

    __slots__ = ("_early", "_journal", "_next", "entries", "on_concluded", "started")

    def __init__(self, journal: Journal, entries: Entries) -> None:
        self._journal, self.entries = journal, entries
        self._next = 0
        self._early: dict[int, str] | None = None
        self.on_concluded: Callable[[int, bool], None] | None = None
        """Told each statement's index, and whether it succeeded."""
        self.started = monotonic()
        journal.ledger.watch(self)

    def record_early(self) -> None:
        del self._journal.ledger.unrecorded[self]
        waiting = range(self._next, len(self.entries))
        self._early = {index: self._write(index, '"running"') for index in waiting}

    def completed(self, tag: bytes) -> None:
        if self.on_concluded is not None and self._next < len(self.entries):
            self.on_concluded(self._next, True)
        rows = tag[tag.rfind(b" ") + 1 : -1]
        if rows.isdigit():
            self._conclude(f'"ok","rows":{int(rows)}')
        else:
            self._conclude('"ok"' if tag else '"suspended"')

    def failed(self, body: bytes) -> None:
        if self.on_concluded is not None and self._next < len(self.entries):
            self.on_concluded(self._next, False)
        # The server's message may quote data, so only its code is kept.
        code = messages.report_fields(body).get("C", "")
        self._conclude(f'"error","error_code":"{code if _SQLSTATE.fullmatch(code) else ""}"')

    def ended(self, is_done: bool) -> None:
        journal = self._journal
        is_skipped = not (is_done or journal.is_closed)
        if is_skipped and self._early is None and journal.unparsed == self.entries:
            self._next = len(self.entries)
        while self._next < len(self.entries):
            self._conclude('"skipped"' if is_skipped else '"bound"' if is_done else '"unknown"')
        journal.unparsed = ()
        journal.ledger.unrecorded.pop(self, None)

    def _conclude(self, result: str) -> None:
        index = self._next
        if index >= len(self.entries):
            return
        self._next += 1
        result = f'{result},"duration_ms":{int((monotonic() - self.started) * 1000)}'
        if self._early is None:
            self._write(index, result)
            return
        about = {name: self._journal.fields[name] for name in ("source_identity", "db_service")}
        start = encode_details({**about, "record": self._early[index]}).removesuffix("}")
        self._journal.ledger.audit.append_encoded(_RESULT, f'{start},"result":{result}}}')

    def _write(self, index: int, result: str) -> str:
        journal = self._journal
        start, decision = self.entries[index]
        journal.ledger.decisions[decision] += 1
        context = _TRANSACTION.get(journal.status())
        text = f'{start},"tx_context":"{context}","result":{result}}}'
        return journal.ledger.audit.append_encoded(STATEMENT, text)


def _unrecordable() -> RefusedError:
    return RefusedError(SqlReason.AUDIT_UNAVAILABLE, "Gatepass cannot write its audit log")
