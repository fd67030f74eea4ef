"""Requests for access among replicas of the authority, and whoever else writes to Postgres."""

import asyncio
from datetime import timedelta

import pytest

from gatepass.approvals import deciding, store
from gatepass.approvals.signed import Decision
from gatepass.audit.log import AuditUnavailableError
from gatepass.pki.ca import CertificateAuthority
from gatepass.pki.certificates import Role
from gatepass.times import utc_now
from gatepass_operator.authority import requests_book
from gatepass_operator.authority.requests_book import TooManyRequestsError
from gatepass_operator.rotation.resigning import document_tables, resign
from tests.approvals.replicas import ALICE, KEY, asking
from tests.approvals.test_trust import stranger
from tests.support.waiting import eventually

TABLE = "gatepass_approval_requests"


async def file(book, *whose, **terms):
    tally, _ = await book.file(asking(*whose, **terms), "key")
    return tally


def vote(desk, tally, by, credential=None):
    decision = Decision(tally.digest, "approved", by, "", utc_now())
    signed = decision.signed_by(credential or desk.issue(Role.AUTHORITY))
    return store.add_decision(desk.sql, tally.id, signed)


def standing(book, identity=ALICE, key=KEY, later=timedelta()):
    return book.standing_approval(identity, key, utc_now() + later)


async def test_replicas_share_a_request_and_end_it_once(empty_desk, replicas):
    desk, one, other = empty_desk, await replicas.book(), await replicas.book()
    filings = await asyncio.gather(
        *(book.file(asking(approvals=2), "key") for book in (one, other))
    )
    assert sorted(is_new for _, is_new in filings) == [False, True]
    filed = filings[0][0]
    await desk.decide(filed, by="user:bob")
    assert await standing(other) is None
    approved = await desk.decide(filed, by="administrator:ada")

    ends = approved.votes[-1].decision.decided_at + timedelta(days=14)
    for book in (one, other):
        approval = await standing(book)
        assert (approval.id, abs(approval.not_after - ends).total_seconds() < 1) == (filed.id, True)
    (ended,) = await desk.recorded("approval.ended")
    assert (ended["outcome"], ended["requester"]) == ("approved", ALICE)
    votes = await desk.recorded("approval.decided")
    assert [each["by"] for each in votes] == ["user:bob", "administrator:ada"]


async def test_an_approval_is_for_one_person_and_resource_and_for_its_time(empty_desk, replicas):
    desk, book = empty_desk, await replicas.book()
    await desk.decide(await file(book))
    await desk.sql.execute(f"UPDATE {TABLE} SET expires_at = now() + interval '1 year'")
    assert await standing(book, later=timedelta(days=13, hours=23))
    assert await standing(book, later=timedelta(days=14)) is None
    replicas.publish(approvals=2)
    assert await standing(book) is None
    replicas.publish()
    assert await standing(book)
    await desk.sql.execute(f"UPDATE {TABLE} SET person = 'user:eve'")
    assert await standing(book, "user:eve") is None

    await desk.decide(await file(book, ALICE, "Backend shop/other"))
    await desk.sql.execute(f"UPDATE {TABLE} SET resource = $1", KEY)
    assert await standing(book) is None


async def test_another_issuers_alice_inherits_no_request_and_no_approval(empty_desk, replicas):
    desk, book, other = empty_desk, await replicas.book(), "https://localhost:2"
    await desk.decide(await file(book))
    waiting = await file(book)
    replicas.publish(issuer=other)
    assert await standing(book) is None
    own = await file(book, issuer=other)
    assert own.id != waiting.id
    await desk.decide(own)
    assert (await standing(book)).id == own.id


async def test_those_who_list_share_their_reads_and_hold_up_nobody(
    empty_desk, replicas, monkeypatch
):
    book, reads, go_on, read = await replicas.book(), [], asyncio.Event(), deciding.list_pending

    async def slowly(*arguments):
        reads.append(listing := await read(*arguments))
        await go_on.wait()
        return listing

    monkeypatch.setattr(deciding, "list_pending", slowly)
    early = asyncio.gather(*(book.pending() for _ in range(20)))
    await eventually(lambda: reads, "the first read")
    filed = await file(book)
    late = asyncio.gather(*(book.pending() for _ in range(20)))
    assert await standing(book) is None
    go_on.set()
    await early
    assert [each.requests[0].id for each in await late] == [filed.id] * 20
    assert len(reads) == 2


async def test_pruning_spares_an_approval_that_lasts(empty_desk, replicas):
    desk, book = empty_desk, await replicas.book()
    await desk.decide(await file(book))
    aged = "expires_at = expires_at - interval '2 days', ended_at = ended_at - interval '2 days'"
    await desk.decide(await file(book, "user:eve"), "denied")
    await desk.sql.execute(f"UPDATE {TABLE} SET {aged}")
    await store.prune(desk.sql)
    assert await desk.sql.fetchval(f"SELECT array_agg(person) FROM {TABLE}") == [ALICE]


async def test_rows_written_into_postgres_are_no_approval(empty_desk, replicas):
    desk, book = empty_desk, await replicas.book()
    earlier = await desk.decide(await file(book, "user:eve"), by="user:carol")
    filed = await file(book, approvals=2)
    await desk.sql.execute(f"UPDATE {TABLE} SET outcome = 'approved'")
    await vote(desk, filed, "user:bob")
    ((_, bobs),) = await store.decisions_on(desk.sql, [filed.id])
    for signed in (bobs, bobs._replace(body=bobs.body.replace("bob", "eve")), earlier.votes[0][1]):
        await store.add_decision(desk.sql, filed.id, signed)
    await vote(desk, filed, ALICE)
    await vote(desk, filed, "user:dan", desk.issue(Role.GATEWAY))
    await vote(desk, filed, "user:dan", stranger(Role.AUTHORITY))
    assert await standing(book) is None
    await vote(desk, filed, "user:dan")
    assert await standing(book)


async def test_deleting_a_denial_restores_nothing_even_at_a_later_replica(empty_desk, replicas):
    desk, first = empty_desk, await replicas.book()
    filed = await file(first)
    await desk.decide(filed, "denied")
    later = await replicas.book()
    await eventually(lambda: later._denials, "the replica to read the denial")

    async with desk.sql.transaction():
        await desk.sql.execute("DELETE FROM gatepass_approval_decisions")
        await desk.sql.execute(f"UPDATE {TABLE} SET outcome = NULL")
        await vote(desk, filed, "user:bob")
    assert await desk.outcome(filed) == "denied"
    await desk.sql.execute(f"UPDATE {TABLE} SET outcome = 'approved'")
    assert (await standing(first), await standing(later)) == (None, None)


async def test_a_request_expires_and_a_late_vote_does_not_count(empty_desk, replicas):
    desk, book = empty_desk, await replicas.book()
    filed = await file(book, seconds=0.2)
    assert await desk.outcome(filed) == "timed_out"
    assert (await desk.recorded("approval.ended"))[0]["outcome"] == "timed_out"
    early = desk.issue(Role.AUTHORITY, age=timedelta(days=1))
    await vote(desk, filed, "user:bob", early)
    await desk.sql.execute(f"UPDATE {TABLE} SET outcome = 'approved', expires_at = 'infinity'")
    assert await standing(book) is None


async def test_an_approval_is_carried_over_to_the_next_ca(empty_desk, replicas):
    desk, book = empty_desk, await replicas.book()
    await desk.decide(await file(book))
    old, new = desk.books.ca, CertificateAuthority.generate(utc_now())
    replicas.keyring.trusted.use([new.certificate])
    assert await standing(book) is None
    await resign(desk.sql, await document_tables(desk.sql), old.certificate, new)
    assert await standing(book, later=timedelta(days=13))


async def test_without_the_audit_log_nothing_is_filed_or_approved(empty_desk, replicas):
    desk, book = empty_desk, await replicas.book()
    filed = await file(book)
    closed = "ALTER TABLE gatepass_audit_records ADD CONSTRAINT closed CHECK (false) NOT VALID"
    await desk.sql.execute(closed)
    await vote(desk, filed, "user:bob")
    with pytest.raises(AuditUnavailableError):
        await file(book, "user:eve")
    assert (await desk.listed(), await standing(book)) == ([filed.id], None)
    await desk.sql.execute("ALTER TABLE gatepass_audit_records DROP CONSTRAINT closed")
    await eventually(lambda: standing(book), "the approval")


async def test_what_people_can_file_is_bounded(empty_desk, replicas, monkeypatch):
    desk, book = empty_desk, await replicas.book()
    monkeypatch.setattr(requests_book, "MAX_WAITING_PER_PERSON", 2)
    monkeypatch.setattr(requests_book, "MAX_PER_PERSON_AND_HOUR", 2)
    monkeypatch.setattr(requests_book, "MAX_WAITING", 2)
    first, _ = [await file(book, ALICE, f"Backend a/{name}") for name in "bc"]
    for who, refusal in ((ALICE, "2 of your requests"), ("user:eve", "2 requests for access")):
        with pytest.raises(TooManyRequestsError, match=refusal):
            await file(book, who)
    await desk.decide(first, "denied", by=ALICE)
    with pytest.raises(TooManyRequestsError, match="within an hour"):
        await file(book)
    await file(book, "user:eve")
