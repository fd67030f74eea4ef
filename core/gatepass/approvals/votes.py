"""Counting the decisions on one request. Gateways, authorities and commands all count here."""

import base64
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple, Self

from gatepass.approvals.requests import Approval, Result
from gatepass.approvals.signed import Decision, Request
from gatepass.pki.documents import ID_DIGITS, Authorities, NotGenuineError, Signed


class Vote(NamedTuple):
    decision: Decision
    signed: Signed

    def described(self) -> dict[str, object]:
        """With the approver's own signature, so that the log need not take its writer's word."""
        decision, signed = self
        proof = {
            "body": signed.body,
            "signer": base64.b64encode(signed.signer).decode(),
            "signature": base64.b64encode(signed.signature).decode(),
        }
        said = {"decision": decision.decision, "by": decision.by, "comment": decision.comment}
        return said | {"proof": proof}


@dataclass
class Tally:
    """A genuine request, and the decisions that count."""

    digest: str
    request: Request
    votes: list[Vote] = field(default_factory=list)

    @property
    def id(self) -> str:
        return self.digest[:ID_DIGITS]

    @property
    def approvers(self) -> tuple[str, ...]:
        return tuple(each.by for each, _ in self.votes if each.decision == "approved")

    @property
    def denial(self) -> Vote | None:
        return next((vote for vote in self.votes if vote.decision.decision == "denied"), None)

    @property
    def result(self) -> Result | None:
        """None while it is open. One denial outweighs any number of approvals."""
        if self.denial is not None:
            return Result.DENIED
        return Result.APPROVED if len(self.approvers) >= self.request.approvals_needed else None

    @property
    def deciders(self) -> tuple[str, ...]:
        return (denial.decision.by,) if (denial := self.denial) else self.approvers

    @property
    def approval(self) -> Approval | None:
        """Access runs from the signed time of the vote that completed it."""
        if self.result is not Result.APPROVED or (duration := self.request.duration) is None:
            return None
        times = sorted(decision.decided_at for decision, _ in self.votes)
        return Approval(self.id, times[self.request.approvals_needed - 1] + duration)

    def naming(self) -> dict[str, object]:
        """What every audit record of it begins with."""
        request = self.request
        return {"request": self.id, "requester": request.requester, "resource": request.resource}

    def count(self, signed: Signed, authorities: Authorities, now: datetime) -> Vote | None:
        """None if it has been counted before. Raises `NotGenuineError` if it does not count."""
        if any(vote.signed.body == signed.body for vote in self.votes):
            return None
        # Access outlasts its request, and may outlast the certificate of whoever signed for it.
        at = min(now, self.request.expires_at)
        decision = Decision.verified(signed, authorities, self.digest, at)
        if decision.decided_at > self.request.expires_at:
            raise NotGenuineError("was made after the request expired")
        if decision.decision == "approved":
            if self.request.belongs_to(decision.by):
                raise NotGenuineError("approves its maker's own request")
            if decision.by in self.approvers:
                raise NotGenuineError("repeats an approver")
        self.votes.append(vote := Vote(decision, signed))
        return vote

    def counting(self, rows: Iterable[Signed], authorities: Authorities, now: datetime) -> Self:
        for signed in rows:
            with suppress(NotGenuineError):
                self.count(signed, authorities, now)
        return self
