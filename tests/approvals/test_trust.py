"""Write access to Postgres alone grants nothing."""

from datetime import timedelta

import asyncpg
import pytest

from gatepass import keys
from gatepass.approvals import asking, store
from gatepass.approvals.requests import Answer, Result
from gatepass.approvals.signed import Request
from gatepass.errors import GatepassError
from gatepass.pki.ca import CertificateAuthority
from gatepass.pki.certificates import Role
from gatepass.pki.documents import Signed
from gatepass.registry.database import Database, DatabaseRole
from gatepass.times import utc_now
from tests.support.waiting import eventually


def stranger(role):
    return CertificateAuthority.generate(utc_now()).issue(role, utc_now())


def edited(signed, old, new):
    assert old in signed.body
    return signed._replace(body=signed.body.replace(old, new))


def signed_anew(signed, credential):
    return signed._replace(signature=keys.sign(credential.key, signed.body.encode()))


async def rejections(desk, count):
    async def all_of_them():
        records = await desk.books.details("approval.decision_rejected")
        return len(records) >= count and [record["reason"] for record in records]

    return await eventually(all_of_them, "the rejections")


async def test_only_an_authoritys_signature_over_this_request_decides_it(desk):
    filed, earlier = await desk.file(), await desk.file()
    await desk.decide(earlier)
    authority = desk.issue(Role.AUTHORITY)
    good = desk.decision(filed, credential=authority)
    expired = desk.issue(Role.AUTHORITY, age=timedelta(days=31))
    rows = [
        *(
            (desk.decision(filed, credential=desk.issue(role)), f"in the role {role}")
            for role in (Role.GATEWAY, Role.WORKLOAD, Role.OPERATOR)
        ),
        (desk.decision(filed, credential=stranger(Role.AUTHORITY)), "not from this installation"),
        (desk.decision(filed, credential=expired), "out of date"),
        (signed_anew(good, desk.issue(Role.GATEWAY)), "bad signature"),
        (edited(desk.decision(filed, "denied"), "denied", "approved"), "bad signature"),
        ((await store.decisions_on(desk.sql, [earlier.id]))[0][1], "decides another request"),
        (filed.signed, "not of the format"),
        (signed_anew(edited(good, "-v1", "-v2"), authority), "not of the format"),
        (signed_anew(edited(good, '{"', '{"only_if":1,"'), authority), "is malformed"),
        (signed_anew(edited(good, '"approved"', '"maybe"'), authority), "is malformed"),
        (Signed(good.body, b"", b""), "malformed certificate"),
    ]
    for signed, _ in rows:
        await store.add_decision(desk.sql, filed.id, signed)
    for reason, (_, expected) in zip(await rejections(desk, len(rows)), rows, strict=True):
        assert expected in reason
    assert (filed.answer.done(), await desk.listed()) == (False, [filed.id])
    await desk.decide(filed)
    assert (await filed.answer).result is Result.APPROVED


async def test_an_outcome_written_into_the_row_grants_nothing(desk):
    filed = await desk.file(seconds=1.5)
    await desk.sql.execute("UPDATE gatepass_approval_requests SET outcome = 'approved'")
    await desk.sql.execute("SELECT pg_notify('gatepass_approvals', '=' || $1)", filed.id)
    assert await filed.answer == Answer(Result.TIMED_OUT, filed.id)


async def test_a_decision_that_is_read_after_the_expiry_does_not_count(desk, monkeypatch):
    """As when the machine has slept: its timers are behind, and its clock is not."""
    filed = await desk.file(seconds=1.5)
    monkeypatch.setattr(asking, "utc_now", lambda: utc_now() + timedelta(seconds=2))
    await store.add_decision(desk.sql, filed.id, desk.decision(filed))
    assert await filed.answer == Answer(Result.TIMED_OUT, filed.id)


async def test_a_forged_or_edited_request_is_neither_listed_nor_decided(desk):
    real = await desk.file(summary="DROP TABLE orders")
    request = Request.verified(real.signed, desk.books.authorities)
    harmless = await desk.file(summary="SELECT 1")
    rows = [
        (edited(real.signed, "DROP TABLE orders", "SELECT 1"), "bad signature"),
        (request.signed_by(stranger(Role.GATEWAY)), "not from this installation"),
        (request.signed_by(desk.issue(Role.WORKLOAD)), "in the role workload"),
        (request.signed_by(desk.issue(Role.GATEWAY, timedelta(days=31))), "out of date"),
        (harmless.signed, "stored under another request's id"),
    ]
    update = "UPDATE gatepass_approval_requests SET (body, signer, signature) = ($2, $3, $4)"
    for signed, reason in rows:
        await desk.sql.execute(f"{update} WHERE id = $1", real.id, *signed)
        listing = await desk.listing()
        assert [each.id for each in listing.requests] == [harmless.id]
        assert reason in listing.rejected[real.id]
        with pytest.raises(GatepassError, match=f"not genuine: .*{reason}"):
            await desk.decide(real)
    await desk.sql.execute(f"{update} WHERE id = $1", real.id, *real.signed)
    await desk.decide(real)
    assert (await real.answer).result is Result.APPROVED


async def test_a_gateway_whose_requests_nobody_would_accept_says_so_at_once(empty_desk):
    await empty_desk.gateway(credential=stranger(Role.GATEWAY))
    why = "the gateway cannot sign a request"
    assert await empty_desk.ask() == Answer(Result.UNAVAILABLE, comment=why)


STATEMENTS = {
    "file": "INSERT INTO gatepass_approval_requests VALUES ('new', '', '', '', now())",
    "end": "UPDATE gatepass_approval_requests SET outcome = 'withdrawn'",
    "prune": "SELECT gatepass_prune_approvals()",
    "read requests": "SELECT body FROM gatepass_approval_requests",
    "edit requests": "UPDATE gatepass_approval_requests SET body = ''",
    "delete requests": "DELETE FROM gatepass_approval_requests WHERE false",
    "decide": "INSERT INTO gatepass_approval_decisions VALUES ('old', DEFAULT, '', '', '')",
    "read decisions": "SELECT body FROM gatepass_approval_decisions",
    "edit decisions": "UPDATE gatepass_approval_decisions SET body = ''",
    "delete decisions": "DELETE FROM gatepass_approval_decisions",
}


@pytest.mark.parametrize(
    ("role", "rights"),
    [
        (DatabaseRole.GATEWAY, {"file", "end", "prune", "read decisions"}),
        (DatabaseRole.CONTROL, {"file", "end", "read requests", "decide", "read decisions"}),
        (DatabaseRole.AUDITOR, {"read requests", "read decisions"}),
    ],
)
async def test_each_role_has_only_its_own_rights(database_url, sql, role, rights):
    await sql.execute(STATEMENTS["file"].replace("new", "old"))
    held = set()
    async with Database(database_url, role).connection() as connection:
        for name, statement in STATEMENTS.items():
            try:
                await connection.execute(statement)
            except asyncpg.InsufficientPrivilegeError:
                continue
            held.add(name)
    assert held == rights
