"""A request's life: filed, then decided, expired, withdrawn or given up."""

import asyncio
import base64
import json
from datetime import timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

from gatepass.approvals import asking, deciding, store
from gatepass.approvals.requests import Answer, Ask, Result
from gatepass.approvals.signed import MAX_BODY_BYTES, Request
from gatepass.errors import GatepassError
from gatepass.pki.certificates import Role
from gatepass.times import utc_now
from tests.support.postgres import Link
from tests.support.waiting import DEADLINE, eventually


@pytest.mark.parametrize("decision", ["approved", "denied"])
async def test_a_decision_answers_its_own_request_and_no_other(desk, decision):
    filed, twin = await desk.file(), await desk.file()
    assert await desk.listed() == [filed.id, twin.id]
    await desk.decide(filed, decision, comment="ticket 7")
    assert await filed.answer == Answer(decision, filed.id, ("administrator:ada",), "ticket 7")
    assert (await desk.listed(), twin.answer.done()) == ([twin.id], False)
    for again in ("approved", "denied"):
        with pytest.raises(GatepassError, match=f"already {decision} by administrator:ada"):
            await desk.decide(filed, again)


async def test_a_notice_brings_the_decision_without_a_poll(empty_desk, monkeypatch):
    monkeypatch.setattr(asking, "POLL_SECONDS", 3600)
    await empty_desk.gateway()
    filed = await empty_desk.file()
    await empty_desk.decide(filed)
    assert (await filed.answer).result is Result.APPROVED


async def test_a_poll_brings_it_without_a_notice(empty_desk):
    await empty_desk.gateway(listens=False)
    filed = await empty_desk.file()
    await empty_desk.decide(filed)
    assert (await filed.answer).result is Result.APPROVED


async def test_a_request_that_nobody_decides_times_out(desk):
    filed = await desk.file(seconds=1)
    assert await filed.answer == Answer(Result.TIMED_OUT, filed.id)
    assert (await desk.outcome(filed), await desk.listed()) == ("timed_out", [])
    with pytest.raises(GatepassError, match="has expired"):
        await desk.decide(filed)


async def test_cancelling_withdraws(desk):
    filed = await desk.file()
    filed.answer.cancel()
    assert (await desk.outcome(filed), await desk.listed()) == ("withdrawn", [])
    assert (await desk.recorded("approval.ended"))[0]["outcome"] == "withdrawn"
    with pytest.raises(GatepassError, match="was withdrawn"):
        await desk.decide(filed)


async def test_a_filing_that_arrives_after_its_withdrawal_is_not_pending(desk):
    request = request_at(utc_now())
    signed = request.signed_by(desk.issue(Role.GATEWAY))
    await store.end_requests(desk.sql, [store.Ending(signed, request.expires_at, "withdrawn")])
    await store.file_request(desk.sql, signed, request.expires_at)
    assert await desk.listed() == []


async def test_of_two_approvers_at_once_one_decides_and_the_other_is_told(desk):
    filed = await desk.file()
    results = await asyncio.gather(
        desk.decide(filed, "approved"), desk.decide(filed, "denied"), return_exceptions=True
    )
    (refusal,) = [each for each in results if isinstance(each, GatepassError)]
    assert f"was already {(await filed.answer).result}" in str(refusal)
    assert len(await store.decisions_on(desk.sql, [filed.id])) == 1


async def test_the_log_holds_the_approvers_signature_and_not_the_statement(desk):
    filed = await desk.file(summary="UPDATE people SET pin = 'hunter2'", details={"x": "hunter2"})
    await desk.decide(filed, comment="fine")
    about = {"request": filed.id, "requester": "agent-alpha", "resource": "DBService shop/orders"}
    assert await desk.recorded("approval.ended") == [about | {"outcome": "approved"}]
    (requested,) = await desk.recorded("approval.requested")
    (decided,) = await desk.recorded("approval.decided")
    proof = decided.pop("proof")
    assert decided == about | {"decision": "approved", "by": "administrator:ada", "comment": "fine"}
    signer = x509.load_der_x509_certificate(base64.b64decode(proof["signer"]))
    signer.verify_directly_issued_by(desk.books.ca.certificate)
    signature, body = base64.b64decode(proof["signature"]), proof["body"]
    signer.public_key().verify(signature, body.encode(), ec.ECDSA(hashes.SHA256()))
    assert json.loads(body.splitlines()[1])["request_digest"] == requested["digest"]
    assert "hunter2" not in str(await desk.sql.fetch("SELECT details FROM gatepass_audit_records"))
    assert await desk.books.faults() == []


async def test_an_approval_takes_effect_only_once_its_record_is_committed(empty_desk):
    desk = empty_desk
    async with Link(desk.books.url) as link:
        await desk.gateway(audit_url=link.url)
        filed = await desk.file()
        await desk.audit.durable(DEADLINE)
        link.freeze()
        await store.add_decision(desk.sql, filed.id, desk.decision(filed))
        await eventually(lambda: desk.audit.queued, "the decision's record to be queued")
        assert not filed.answer.done()
        link.restore()
        assert (await filed.answer).result is Result.APPROVED
        assert len(await desk.books.details("approval.decided")) == 1
        await desk.audit.__aexit__()


async def test_an_approval_that_cannot_be_recorded_has_no_effect(desk):
    filed = await desk.file()
    await desk.sql.execute("REVOKE INSERT ON gatepass_audit_records FROM gatepass_gateway")
    with pytest.raises(GatepassError, match=r"had no effect.*given up by its gateway"):
        await desk.decide(filed)
    why = "the audit log cannot be written"
    assert await filed.answer == Answer(Result.UNAVAILABLE, filed.id, comment=why)
    await desk.sql.execute("GRANT INSERT ON gatepass_audit_records TO gatepass_gateway")
    assert (await desk.recorded("approval.ended"))[0]["outcome"] == "unavailable"


@pytest.mark.parametrize("fault", [Link.cut, Link.freeze])
async def test_an_unreachable_database_is_unavailable_and_leaves_nothing_pending(empty_desk, fault):
    desk, ids = empty_desk, []
    async with Link(desk.books.url) as link:
        await desk.gateway(link.url)
        fault(link)
        answer = await desk.ask(ids.append, seconds=0.3)
        why = "the database of requests is unreachable"
        assert (answer, ids) == (Answer(Result.UNAVAILABLE, comment=why), [])
        link.restore()
        filed = await desk.file()
        assert await desk.listed() == [filed.id]


async def test_a_wait_outlasts_an_outage_and_one_that_does_not_is_unavailable(empty_desk):
    desk = empty_desk
    async with Link(desk.books.url) as link:
        await desk.gateway(link.url)
        patient, hasty = await desk.file(), await desk.file(seconds=2)
        link.cut()
        await store.add_decision(desk.sql, patient.id, desk.decision(patient))
        assert (await hasty.answer).result is Result.UNAVAILABLE
        assert not patient.answer.done()
        link.restore()
        assert (await patient.answer).result is Result.APPROVED
        assert await desk.outcome(hasty) == "unavailable"


async def test_a_gateway_that_stops_ends_its_requests(desk):
    filed = await desk.file()
    desk.job.cancel()
    assert (await filed.answer).result is Result.UNAVAILABLE
    assert (await desk.outcome(filed), await desk.listed()) == ("unavailable", [])
    assert await desk.ask() == Answer(Result.UNAVAILABLE, comment="the gateway is stopping")


def request_at(filed_at):
    about = {"requester": "a", "resource": "r", "summary": "s"}
    return Request.of(Ask(kind="connection", **about, timeout=timedelta(minutes=1)), filed_at)


async def orphan(desk, age):
    """What a gateway leaves behind when it dies."""
    request = request_at(utc_now() - age)
    signed = request.signed_by(desk.issue(Role.GATEWAY, age))
    await store.file_request(desk.sql, signed, request.expires_at)
    return signed


async def test_a_dead_gateways_request_lasts_until_its_expiry_and_no_longer(desk, monkeypatch):
    monkeypatch.setattr(deciding, "TAKE_UP_SECONDS", 0.1)
    fresh, stale = await orphan(desk, timedelta()), await orphan(desk, timedelta(minutes=2))
    await desk.sql.execute("UPDATE gatepass_approval_requests SET expires_at = 'infinity'")
    assert await desk.listed() == [fresh.id]
    with pytest.raises(GatepassError, match="has expired"):
        await desk.decide(stale)
    with pytest.raises(GatepassError, match="has not taken it up"):
        await desk.decide(fresh)


async def test_pending_requests_are_bounded_for_a_requester_a_tenant_and_a_gateway(desk):
    ids, tasks = [], []

    def fill(prefix):
        for number in range(asking.MAX_PENDING_PER_TENANT):
            requester = f"{prefix}{number // asking.MAX_PENDING_PER_REQUESTER}"
            tasks.append(desk.ask(ids.append, requester=requester))

    async def refusal(requester):
        answer = await desk.ask(requester=requester, seconds=5)
        assert answer.result is Result.UNAVAILABLE
        return answer.comment

    fill("system:serviceaccount:a:bot-")
    assert "of this identity" in await refusal("system:serviceaccount:a:bot-0")
    assert "of this identity" in await refusal("system:derived:sub:system:serviceaccount:a:bot-0")
    assert "of namespace a" in await refusal("system:serviceaccount:a:another")
    fill("agent-")
    assert "of identities outside namespaces" in await refusal("another")
    fill("system:serviceaccount:ab:bot-")
    fill("system:serviceaccount:c:bot-")
    assert "at this gateway" in await refusal("system:serviceaccount:d:bot")
    await eventually(lambda: len(ids) == asking.MAX_PENDING, "all to be filed")
    assert sorted(await desk.listed()) == sorted(ids)
    tasks[0].cancel()
    assert (await desk.file(requester="system:serviceaccount:a:bot-0")).id in await desk.listed()


async def test_a_request_is_refused_rather_than_cut_to_fit(desk):
    largest = "x" * (MAX_BODY_BYTES - len((await desk.file(summary="")).signed.body))
    await desk.file(summary=largest)
    assert (await desk.listing()).requests[-1].request.summary == largest
    refusal = await desk.ask(summary=largest + "x")
    assert (refusal.result, "larger than" in refusal.comment) == (Result.UNAVAILABLE, True)


async def test_a_gateway_prunes_what_is_old_and_keeps_what_is_pending(empty_desk):
    desk, count = empty_desk, "SELECT count(*) FROM gatepass_approval_requests"
    old, recent = await orphan(desk, timedelta(hours=25)), await orphan(desk, timedelta(hours=23))
    pending = await orphan(desk, timedelta())
    await store.add_decision(desk.sql, old.id, old)
    await desk.gateway()

    async def is_pruned():
        return await desk.sql.fetchval(count) == 2

    await eventually(is_pruned)
    assert await store.find_request(desk.sql, recent.id)
    assert await store.decisions_on(desk.sql, [old.id]) == []
    await desk.sql.execute(
        """INSERT INTO gatepass_approval_requests
           SELECT n, '', '', '', now() + interval '1 hour', 'withdrawn', now()
           FROM generate_series(1, 1500) AS n"""
    )
    await store.prune(desk.sql)
    assert (await desk.sql.fetchval(count), await desk.listed()) == (1001, [pending.id])
