"""Whether a connection may begin, and whether it may stay when its DBService changes."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from gatepass.resources.db_service import MatchKind
from gatepass.resources.problems import shortened
from gatepass.sql.judging import judge
from gatepass.sql.policy import Client, Policy
from gatepass.sql.verdicts import SqlReason
from gatepass.sql.vocabulary import Decision
from gatepass_dataplane.postgres import clearance
from gatepass_dataplane.postgres.analyst import Analyst
from gatepass_dataplane.postgres.approving import Approved, Asker, UnapprovedError
from gatepass_dataplane.postgres.journal import Journal
from gatepass_dataplane.postgres.judge import read_text
from gatepass_dataplane.postgres.refusals import DENIED, FatalError, RefusedError
from gatepass_dataplane.postgres.rulings import Entries, Ruling, Source
from gatepass_dataplane.postgres.startup import Startup, as_text

_EVENT = "db_connection"


class Admission:
    def __init__(self, identity: str, policy: Policy, journal: Journal, asker: Asker) -> None:
        self.policy = policy
        self.client = Client(identity)
        self._journal, self._asker = journal, asker
        self._kind: MatchKind | None = None
        self._approved_by: str | None = None

    def introduce(self, startup: Startup) -> None:
        names = startup.user, startup.database, startup.application_name
        user, database, application = map(as_text, names)
        self.client = Client(self.client.identity, user, database, application)
        self._journal.fields |= {"db_user": user, "database": database}

    def would_admit(self, kind: MatchKind) -> bool:
        return self.policy.admit(kind, self.client).decision is not Decision.DENY

    async def admit(self, kind: MatchKind) -> None:
        verdict = self.policy.admit(kind, self.client)
        details: dict[str, object] = {"match_kind": kind, "rule": verdict.rule}
        if self.client.application_name:
            details["application_name"] = shortened(self.client.application_name)
        try:
            if verdict.decision is Decision.DENY:
                raise RefusedError.of(verdict, SqlReason.CONNECTION_DENIED)
            if verdict.decision is Decision.APPROVE:
                summary = f"open a connection ({kind})"
                asking = self._asker.ask("connection", summary, verdict, details, self.policy.spec)
                details["approval"] = await asking
                self._approved_by = verdict.rule
        except RefusedError as refusal:
            if isinstance(refusal, UnapprovedError):
                details["approval"] = refusal.request
            refusal.sqlstate = SqlReason.CONNECTION_DENIED.sqlstate
            refusal.recorded(
                self._journal.note(_EVENT, decision=Decision.DENY, reason=refusal.reason, **details)
            )
            raise
        await self._journal.room()
        self._kind = kind
        if objection := self.objection():  # The rules may have changed while it waited.
            raise objection
        self._journal.note(_EVENT, decision=verdict.decision, **details)
        if self._journal.is_strict:
            await self._journal.durable()

    @asynccontextmanager
    async def settings_of(self, startup: Startup, analyst: Analyst) -> AsyncIterator[None]:
        """A setting at startup must not escape the rules for SET. The block logs in."""
        if startup.is_replication or not (text := startup.as_statements()):
            yield
            return
        source = await read_text(analyst, self.policy, text.encode(), text, "utf-8")
        run = await self._journal.begin(await self._clear(source))
        try:
            yield
            for _ in run.entries:
                run.completed(b"SET\0")
        finally:
            run.ended(False)

    async def _clear(self, source: Source) -> Entries:
        approved = Approved()
        for _ in range(clearance.MAX_ROUNDS):
            judgement = judge(source.text, source.statements, self.policy, {}, {}, live=True)
            ruling = Ruling(source, judgement, self.policy)
            clearance.check(ruling, self._journal)
            if not await clearance.approve(ruling, approved, self._asker):
                ruling.entries = self._journal.entries(ruling)
                return clearance.entries_of(ruling, approved, self._journal)
        raise clearance.recorded(clearance.kept_changing(), ruling, self._journal)

    def objection(self) -> FatalError | None:
        """Why the rules, as they are now, do not let this connection stay."""
        if self._kind is None:
            return None
        verdict = self.policy.admit(self._kind, self.client)
        if verdict.decision is Decision.DENY:
            return FatalError(SqlReason.POLICY_CHANGED, str(RefusedError.of(verdict)))
        if verdict.decision is Decision.APPROVE and verdict.rule != self._approved_by:
            text = f"{DENIED}a connection now needs an approval; connect again"
            return FatalError(SqlReason.POLICY_CHANGED, text)
        return None
