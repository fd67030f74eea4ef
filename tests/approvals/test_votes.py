"""Several approvers, for a request that a gateway holds."""

from datetime import timedelta

import pytest

from gatepass.approvals import store
from gatepass.approvals.requests import Answer, Ask, Result
from gatepass.approvals.signed import AccessRequest, Decision, Request
from gatepass.errors import GatepassError
from gatepass.identities import derived_identity
from gatepass.pki.certificates import Role
from gatepass.pki.documents import NotGenuineError
from gatepass.times import utc_now
from tests.approvals.test_trust import rejections


def ask(**fields):
    usual = {"kind": "tool", "requester": "agent-alpha", "resource": "Backend a/b", "summary": ""}
    return Ask(**usual | fields, timeout=timedelta(minutes=1))


async def test_a_request_waits_for_as_many_different_approvers_as_it_names(desk):
    filed = await desk.file(approvals=2, on_behalf_of="carol")
    assert (await desk.decide(filed, by="user:ada")).result is None
    for by, refusal in (("user:ada", "approved .* already"), ("user:carol", "your own")):
        with pytest.raises(GatepassError, match=refusal):
            await desk.decide(filed, by=by)
        # The gateway does not rely on whoever signs having checked.
        vote = Decision(filed.signed.digest, "approved", by, "", utc_now())
        await store.add_decision(desk.sql, filed.id, vote.signed_by(desk.issue(Role.AUTHORITY)))
    await store.add_decision(
        desk.sql, filed.id, (await store.decisions_on(desk.sql, [filed.id]))[0][1]
    )
    reasons = ["it repeats an approver", "it approves its maker's own request"]
    assert await rejections(desk, 2) == reasons
    assert not filed.answer.done()

    await desk.decide(filed, by="user:bob")
    assert await filed.answer == Answer(Result.APPROVED, filed.id, ("user:ada", "user:bob"))
    assert [each["by"] for each in await desk.recorded("approval.decided")] == [
        "user:ada",
        "user:bob",
    ]


async def test_one_denial_ends_it_whoever_has_approved(desk):
    filed = await desk.file(approvals=3)
    await desk.decide(filed, by="user:ada")
    await desk.decide(filed, by="user:bob")
    await desk.decide(filed, "denied", by="user:ada", comment="on second thoughts")
    assert await filed.answer == Answer(
        Result.DENIED, filed.id, ("user:ada",), "on second thoughts"
    )
    with pytest.raises(GatepassError, match="already denied by user:ada"):
        await desk.decide(filed, by="user:eve")


@pytest.mark.parametrize(
    "fields",
    [
        {"requester": "user:carol"},
        {"requester": derived_identity("user:carol", "1f")},
        {"on_behalf_of": "user:carol"},
        {"on_behalf_of": "carol"},
    ],
)
def test_a_request_belongs_to_its_requester_and_to_whom_that_acts_for(fields):
    request = Request.of(ask(**fields), utc_now())
    assert (request.belongs_to("user:carol"), request.belongs_to("user:caro")) == (True, False)


def test_details_cannot_set_the_terms():
    details = {"approvals_needed": 0, "on_behalf_of": "ada", "duration_seconds": 9, "tool": "rm"}
    assert Request.of(ask(details=details), utc_now()).details == {"tool": "rm"}
    assert Request.of(ask(details=details, approvals=2), utc_now()).approvals_needed == 2


@pytest.mark.parametrize(("kind", "filer"), [("access", Role.AUTHORITY), ("tool", Role.GATEWAY)])
async def test_each_kind_has_one_role_that_files_it(books, kind, filer):
    request = AccessRequest.of(ask(kind=kind), utc_now())
    (other,) = {Role.AUTHORITY, Role.GATEWAY} - {filer}
    genuine, posing = (request.signed_by(books.ca.issue(r, utc_now())) for r in (filer, other))
    assert Request.verified(genuine, books.authorities).kind == kind
    with pytest.raises(NotGenuineError, match=f"a kind that no {other} files"):
        Request.verified(posing, books.authorities)
