"""From a ruling to leave to run it: denials, approvals and the audit log's consent."""

from collections.abc import Iterable
from functools import partial

from gatepass.sql.judging import Judgement
from gatepass.sql.policy import Policy
from gatepass.sql.verdicts import SqlReason
from gatepass.sql.vocabulary import Decision
from gatepass_dataplane.postgres import messages
from gatepass_dataplane.postgres.approving import Approved, Asker, questions
from gatepass_dataplane.postgres.journal import Journal, Run
from gatepass_dataplane.postgres.judge import Judge
from gatepass_dataplane.postgres.names import Portal, SqlNames
from gatepass_dataplane.postgres.pipeline import Pipeline
from gatepass_dataplane.postgres.plans import Plans
from gatepass_dataplane.postgres.refusals import RefusedError
from gatepass_dataplane.postgres.rulings import Entries, Ruling, Source, is_stateful

MAX_ROUNDS = 4


def recorded(refusal: RefusedError, ruling: Ruling, journal: Journal) -> RefusedError:
    journal.refused(refusal, ruling)
    return refusal


def check(ruling: Ruling, journal: Journal) -> None:
    if ruling.judgement.verdict.decision is Decision.DENY:
        raise recorded(RefusedError.of(ruling.judgement.verdict), ruling, journal)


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
        self.is_cancelled = False
        """The client has cancelled the message in hand, of which the server knows nothing yet."""

    async def to_prepare(self, source: Source) -> Ruling:
        """A ruling that is no denial."""
        prepared = {}
        if any(map(is_stateful, source.statements)):
            await self._pipeline.drain()
            prepared = self._names.executable(source)
        try:
            ruling = await self._judge.rule(source, prepared)
        except RefusedError as refusal:
            self._journal.refused(refusal, Ruling.refusing(source, self._judge.policy))
            raise
        check(ruling, self._journal)
        self._heed_cancel(ruling)
        return ruling

    async def to_run(self, source: Source, approved: Approved) -> Ruling:
        """A ruling that is no denial, with all that it needs in `approved`."""
        for _ in range(MAX_ROUNDS):
            ruling = await self.to_prepare(source)
            if ruling.is_stateful:
                await self.to_go_on(self._names.cursors_read(source).values())
            if any(key not in approved for key in questions(ruling).values()):
                await self._pipeline.drain()  # Nobody is asked about what would be skipped.
                await approve(ruling, approved, self._asker)
                self._judge.forget()  # People take a while, and names and rules move on.
            elif ruling.policy is self._judge.policy:
                return ruling
        raise recorded(kept_changing(), ruling, self._journal)

    async def begin(self, ruling: Ruling, approved: Approved, portal: Portal | None = None) -> Run:
        """Its watcher, which keeps the records and the connection's names."""
        entries = list(entries_of(ruling, approved, self._journal))
        if not ruling.is_stateful:
            return await self._run_of(tuple(entries), portal)
        weight, statements = self._names.reserve(ruling), ruling.judgement.statements
        for index, prepared in self._names.executed(ruling.source).items():
            await self._plans.align(prepared, (statements[index],))
        if len(statements) > 1 and any(each.executes for each in ruling.source.statements):
            self._plans.are_in_doubt = True  # Its other statements may change names on the way.
        for index, read in self._names.cursors_read(ruling.source).items():
            if read.prepared:  # The FETCH runs a statement that no Execute has recorded.
                (entries[index],) = entries_of(read.ruling, read.approved or {}, self._journal)
        is_in_vain = self._pipeline.is_at_rest and self._pipeline.status == messages.FAILED
        run = await self._run_of(tuple(entries), portal)
        if not is_in_vain or any(each.boundary for each in statements):
            run.on_concluded = partial(self._names.apply, ruling, weight)
        return run

    async def to_go_on(self, portals: Iterable[Portal]) -> None:
        """A portal keeps the relations that it was planned with, so new rules must allow those."""
        for portal in portals:
            rounds = 0
            while portal.statements and portal.policy is not self._judge.policy:
                if (rounds := rounds + 1) > MAX_ROUNDS:
                    raise recorded(kept_changing(), portal.ruling, self._journal)
                await self._bring_under(self._judge.policy, portal)

    async def _bring_under(self, policy: Policy, portal: Portal) -> None:
        (statement,) = portal.statements
        verdict, source = policy.evaluate(statement), portal.ruling.source
        ruling = Ruling(source, Judgement((statement,), (verdict,), verdict, source.text), policy)
        check(ruling, self._journal)
        if verdict.decision is Decision.APPROVE:
            await self._pipeline.drain()
            portal.approved = portal.approved or {}
            await approve(ruling, portal.approved, self._asker)
        if verdict.redirects != portal.policy.evaluate(statement).redirects:
            raise recorded(redirect_changed(), ruling, self._journal)
        ruling.entries = self._journal.entries(ruling)
        portal.policy, portal.ruling = policy, ruling

    async def _run_of(self, entries: Entries, portal: Portal | None) -> Run:
        """The one that the portal's Bind began, if that says the same."""
        if portal is not None and (begun := portal.run) is not None:
            portal.run = None
            if begun.entries == entries:
                return begun
            begun.ended(True)
        return await self._journal.begin(entries)

    def _heed_cancel(self, ruling: Ruling) -> None:
        if self.is_cancelled:
            refusal = RefusedError(SqlReason.CANCELLED, "canceling statement due to user request")
            raise recorded(refusal, ruling, self._journal)


def kept_changing() -> RefusedError:
    text = "the statement's names or rules kept changing while it waited"
    return RefusedError(SqlReason.CATALOG_CHANGED, text)


def names_changed() -> RefusedError:
    text = "the statement's names no longer mean what they meant at its Bind"
    return RefusedError(SqlReason.CATALOG_CHANGED, text)


def redirect_changed() -> RefusedError:
    text = "the statement's redirect has changed since it was prepared"
    return RefusedError(SqlReason.REDIRECT_CHANGED, text, hint="Prepare it again.")
