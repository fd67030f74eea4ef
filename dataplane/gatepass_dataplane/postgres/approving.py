"""Asking a person, for a statement or a connection, while its client waits."""

import asyncio
from collections.abc import Callable, Hashable, Mapping
from typing import Literal

from gatepass.approvals.asking import Approvals
from gatepass.approvals.requests import Answer, Ask, Result
from gatepass.resources.db_service import DBServiceSpec
from gatepass.sql.verdicts import SqlReason, Verdict
from gatepass.sql.vocabulary import Decision
from gatepass_dataplane.postgres import messages
from gatepass_dataplane.postgres.journal import Journal
from gatepass_dataplane.postgres.refusals import DENIED, RefusedError
from gatepass_dataplane.postgres.rulings import Ruling, described

Approved = dict[Hashable, str]
"""Exactly what was agreed to, and the id of each request."""

_REASONS = {
    Result.DENIED: (SqlReason.APPROVAL_DENIED, "approval denied"),
    Result.TIMED_OUT: (SqlReason.APPROVAL_TIMEOUT, "approval timeout"),
    Result.UNAVAILABLE: (SqlReason.APPROVAL_UNAVAILABLE, "approval unavailable"),
}


class UnapprovedError(RefusedError):
    request: str | None = None


def questions(ruling: Ruling) -> dict[int, Hashable]:
    """For each statement that needs an approval, what one has to have been given for."""
    judgement = ruling.judgement
    return {
        index: (index, verdict.rule, verdict.redirects, judgement.statements[index].effects)
        for index, verdict in enumerate(judgement.verdicts)
        if verdict.decision is Decision.APPROVE
    }


class Asker:
    """One connection's."""

    def __init__(self, approvals: Approvals, journal: Journal) -> None:
        self.tell: Callable[[bytes], None] = lambda _: None
        self._approvals, self._journal = approvals, journal
        self._interrupted: asyncio.Future[None] | None = None
        self._has_left = False

    def interrupt(self) -> bool:
        """Withdraw the request that is waiting. False if none is."""
        if self._interrupted is None or self._interrupted.done():
            return False
        self._interrupted.set_result(None)
        return True

    def client_left(self) -> None:
        self._has_left = True
        self.interrupt()

    async def ask_for_statement(self, ruling: Ruling, index: int) -> str:
        spec, statement = ruling.policy.spec, ruling.judgement.statements[index]
        level, limit = spec.approval_statement_preview, spec.approval_statement_preview_chars
        summary = ruling.source.shown(statement, level, limit) or statement.verb
        verdict = ruling.judgement.verdicts[index]
        try:
            return await self.ask("statement", summary, verdict, described(statement), spec)
        except UnapprovedError as refusal:
            self._journal.refused(refusal, ruling, approval=refusal.request)
            raise
        except asyncio.CancelledError:
            text = "the connection was closed while the statement waited"
            ended = RefusedError(SqlReason.CANCELLED_DURING_APPROVAL, text, verdict=verdict)
            self._journal.refused(ended, ruling)
            raise

    async def ask(
        self,
        kind: Literal["statement", "connection"],
        summary: str,
        verdict: Verdict,
        details: Mapping[str, object],
        spec: DBServiceSpec,
    ) -> str:
        """The id of the request, once it is approved."""
        assert verdict.timeout is not None
        fields = dict(self._journal.fields)
        subject = fields.get("on_behalf_of")
        ask = Ask(
            kind=kind,
            requester=str(fields.pop("source_identity")),
            resource=f"DBService {fields.pop('db_service')}",
            summary=summary,
            details={**fields, **details, "rule": verdict.rule, "message": verdict.message},
            timeout=verdict.timeout,
            approvals=(spec.access and spec.access.approvals) or 1,
            on_behalf_of=None if subject is None else str(subject),
        )
        filed: list[str] = []

        def on_filed(request: str) -> None:
            filed.append(request)
            text = f"Gatepass is waiting for the approval of request {request}"
            self.tell(messages.report("NOTICE", {"C": "00000", "M": text, "H": verdict.message}))

        answer = None if self._has_left else await self._answer(ask, on_filed)
        if answer and answer.result is Result.APPROVED and answer.request:
            return answer.request
        refusal = _refusal(answer, verdict)
        refusal.request = filed[0] if filed else None
        raise refusal

    async def _answer(self, ask: Ask, on_filed: Callable[[str], None]) -> Answer | None:
        asking = asyncio.create_task(self._approvals.ask(ask, on_filed))
        self._interrupted = interrupted = asyncio.get_running_loop().create_future()
        try:
            await asyncio.wait([asking, interrupted], return_when=asyncio.FIRST_COMPLETED)
            return None if interrupted.done() else asking.result()
        finally:
            self._interrupted = None
            asking.cancel()


def _refusal(answer: Answer | None, verdict: Verdict) -> UnapprovedError:
    if answer is None:
        text = "canceling statement due to user request"
        return UnapprovedError(SqlReason.CANCELLED_DURING_APPROVAL, text, verdict=verdict)
    reason, text = _REASONS[answer.result]
    return UnapprovedError(reason, DENIED + text, verdict=verdict, hint=answer.comment)
