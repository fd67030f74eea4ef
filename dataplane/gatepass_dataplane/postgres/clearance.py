"""From a ruling to leave to run it: denials, approvals and the audit log's consent."""

from collections.abc import Iterable
from functools import partial

from gatepass.sql.judging import Judgement
from gatepass.sql.verdicts import SqlReason
from gatepass.sql.vocabulary import Decision
from gatepass_dataplane.postgres.approving import Approved, Asker, questions
from gatepass_dataplane.postgres.journal import Journal, Run
from gatepass_dataplane.postgres.judge import Judge
from gatepass_dataplane.postgres.names import Portal, SqlNames
from gatepass_dataplane.postgres.pipeline import Pipeline
from gatepass_dataplane.postgres.plans import Plans
from gatepass_dataplane.postgres.refusals import RefusedError
from gatepass_dataplane.postgres.rulings import Entries, Ruling, Source, is_stateful

_MAX_ROUNDS = 4


def check(ruling: Ruling, journal: Journal) -> None:
    if ruling.judgement.verdict.decision is Decision.DENY:
        refusal = RefusedError.of(ruling.judgement.verdict)
        journal.refused(refusal, ruling)
        raise refusal


async def approve(ruling: Ruling, approved: Approved, asker: Asker) -> bool:
    """Ask about each statement that still needs it. Returns whether there was any."""
    open_questions = {i: key for i, key in questions(ruling).items() if key not in approved}
    for index, key in open_questions.items():
        approved[key] = await asker.ask_for_statement(ruling, index)
    return bool(open_questions)


def entries_of(ruling: Ruling, approved: Approved, journal: Journal) -> Entries:
    requests = {index: approved[key] for index, key in questions(ruling).items()}
    return journal.entries(ruling, requests) if requests else ruling.entries


class Clearance:
    def __init__(
        self,
        judge: Judge,
        pipeline: Pipeline,
        names: SqlNames,
        plans: Plans,
        asker: Asker,
        journal: Journal,
    ) -> None:
        self._judge, self._pipeline, self._names = judge, pipeline, names
        self._plans, self._asker, self._journal = plans, asker, journal

    async def to_prepare(self, source: Source) -> Ruling:
        """A ruling that is no denial."""
        prepared = {}
        if any(map(is_stateful, source.statements)):
            await self._pipeline.drain()
            prepared = self._names.executable(source)
        ruling = await self._judge.rule(source, prepared)
        check(ruling, self._journal)
        return ruling

    async def to_run(self, source: Source, approved: Approved) -> Ruling:
        """A ruling that is no denial, with all that it needs in `approved`."""
        for _ in range(_MAX_ROUNDS):
            ruling = await self.to_prepare(source)
            if ruling.is_stateful:
                await self.to_go_on(self._names.cursors_read(source).values())
            if any(key not in approved for key in questions(ruling).values()):
                await self._pipeline.drain()  # Nobody is asked about what would be skipped.
                await approve(ruling, approved, self._asker)
                self._judge.forget()  # People take a while, and names and rules move on.
            elif ruling.policy is self._judge.policy:
                return ruling
        text = "the statement's names or rules kept changing while it waited"
        refusal = RefusedError(SqlReason.CATALOG_CHANGED, text)
        self._journal.refused(refusal, ruling)
        raise refusal

    async def begin(self, ruling: Ruling, approved: Approved) -> Run:
        """Its watcher, which keeps the records and the connection's names."""
        entries = list(entries_of(ruling, approved, self._journal))
        if not ruling.is_stateful:
            return await self._journal.begin(tuple(entries))
        weight, statements = self._names.reserve(ruling.source), ruling.judgement.statements
        for index, prepared in self._names.executed(ruling.source).items():
            await self._plans.align(prepared, (statements[index],))
        if len(statements) > 1 and any(each.executes for each in ruling.source.statements):
            self._plans.are_in_doubt = True  # Its other statements may change names on the way.
        for index, portal in self._names.cursors_read(ruling.source).items():
            if portal.prepared:  # The FETCH runs a statement that no Execute has recorded.
                (entries[index],) = entries_of(portal.ruling, portal.approved or {}, self._journal)
        run = await self._journal.begin(tuple(entries))
        run.on_completed = partial(self._names.apply, ruling, weight=weight)
        return run

    async def to_go_on(self, portals: Iterable[Portal]) -> None:
        """A portal keeps the relations that it was planned with, so new rules must allow those."""
        for portal in portals:
            policy = self._judge.policy
            if portal.policy is policy or not portal.statements:
                continue
            (statement,) = portal.statements
            verdict, source = policy.evaluate(statement), portal.ruling.source
            judgement = Judgement((statement,), (verdict,), verdict, source.text)
            ruling = Ruling(source, judgement, policy)
            check(ruling, self._journal)
            if verdict.decision is Decision.APPROVE:
                await self._pipeline.drain()
                portal.approved = portal.approved or {}
                await approve(ruling, portal.approved, self._asker)
            if verdict.redirects != portal.policy.evaluate(statement).redirects:
                refusal = redirect_changed()
                self._journal.refused(refusal, ruling)
                raise refusal
            ruling.entries = self._journal.entries(ruling)
            portal.policy, portal.ruling = policy, ruling


def redirect_changed() -> RefusedError:
    text = "the statement's redirect has changed since it was prepared"
    return RefusedError(SqlReason.REDIRECT_CHANGED, text, hint="Prepare it again.")
