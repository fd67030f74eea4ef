"""The writer stores every record exactly once, or says that it cannot."""

import asyncio
import io
import json
import logging
from datetime import UTC, datetime, timedelta

import asyncpg
import pytest
import structlog

from gatepass.audit import log as writer
from gatepass.audit.log import AuditLog, AuditUnavailableError
from gatepass.audit.reading import reader
from gatepass.audit.stores import LogStore, PostgresStore
from gatepass.audit.tail import find_record
from gatepass.errors import GatepassError
from gatepass.logs import configure_logs
from gatepass.pki.certificates import Role
from gatepass.registry.database import Database, DatabaseRole
from gatepass.times import utc_now
from tests.support.postgres import Link
from tests.support.waiting import eventually


@pytest.fixture
def logged():
    """The process log, at a level that hides all but errors."""
    stream, handlers = io.StringIO(), logging.root.handlers[:]
    configure_logs(logging.ERROR, stream=stream)
    yield lambda: [json.loads(line) for line in stream.getvalue().splitlines()]
    structlog.reset_defaults()
    logging.basicConfig(level=logging.WARNING, handlers=handlers, force=True)


async def test_a_record_is_stored_and_then_sealed_without_being_asked(books):
    async with books.log() as audit:
        assert audit.append("tunnel.allowed", {"n": 1}) == f"{audit.chain}:2"
        assert await eventually(books.details) == [{"n": 1}]
        await eventually(lambda: audit.latest_seal.checkpoint.seq == 2)
    [chain] = (await books.verify()).chains
    assert (chain.records, chain.sealed, chain.closed, chain.faults) == (3, 3, True, [])


async def test_those_who_wait_together_share_a_commit_and_no_checkpoint(books, sql, monkeypatch):
    monkeypatch.setattr(writer, "CHECKPOINT_INTERVAL", 600)
    monkeypatch.setattr(writer, "LINGER", 600)
    async with books.log() as audit:

        async def admit(number):
            audit.append("tunnel.allowed", {"n": number})
            await audit.durable(10)

        await asyncio.gather(*map(admit, range(50)))
        commits = "SELECT count(DISTINCT xmin::text), count(*) FROM gatepass_audit_records"
        assert tuple(await sql.fetchrow(commits)) == (2, 51)
        report = await books.verify()
        assert (report.unsealed, report.faults) == (50, [])
        await audit.seal(10)
        assert (await books.verify()).unsealed == 0


async def test_a_backlog_of_many_or_large_records_is_stored_in_order(books):
    sent = [{"n": n} for n in range(2500)] + [{"n": letter * 700_000} for letter in "abcd"]
    async with books.log() as audit:
        for details in sent:
            audit.append("tunnel.allowed", details)
    assert await books.details() == sent
    assert await books.faults() == []


async def test_any_text_or_value_is_stored(books):
    text = "nul\0 line\n lone\ud800 é😀 '); DROP TABLE x; --"
    loop = []
    loop.append(loop)
    odd = {"nan": float("nan"), "loop": loop, ("a",): 1, "at": datetime(2030, 1, 1, tzinfo=UTC)}
    async with books.log() as audit:
        audit.append("tunnel.allowed", {text: text, "big": 1 << 70})
        audit.append("tunnel.allowed", odd)
        audit.append(text, {})
    assert await books.details() == [
        {text: text, "big": 1 << 70},
        {"nan": "nan", "loop": "[[...]]", "('a',)": 1, "at": "2030-01-01T00:00:00.000000Z"},
    ]
    report = await books.verify()
    assert (report.records, report.faults) == (5, [])


async def test_commits_are_synchronous_whatever_the_database_prefers(books, sql):
    await sql.execute(
        f"""ALTER DATABASE {await sql.fetchval("SELECT current_database()")}
                SET synchronous_commit = off;
            ALTER TABLE gatepass_audit_records
                ADD mode text DEFAULT current_setting('synchronous_commit')"""
    )
    await books.write(1)
    assert await sql.fetchval("SELECT array_agg(DISTINCT mode) FROM gatepass_audit_records") == [
        "on"
    ]


async def test_an_outage_refuses_and_then_loses_nothing(books):
    async with Link(books.url) as link, books.log(url=link.url) as audit:
        link.cut()
        audit.append("tunnel.allowed", {"n": 1})
        with pytest.raises(AuditUnavailableError, match="Postgres"):
            await audit.durable(600)
        assert (audit.is_healthy, audit.queued) == (False, 1)
        audit.append("tunnel.allowed", {"n": 2})
        link.restore()
        await eventually(lambda: audit.is_healthy and not audit.queued)
    assert await books.details() == [{"n": 1}, {"n": 2}]
    assert await books.faults() == []


async def test_a_write_that_hangs_is_given_up_and_made_again(books):
    async with Link(books.url) as link, books.log(url=link.url, query_timeout=1.5) as audit:
        link.freeze()
        audit.append("tunnel.allowed", {})
        with pytest.raises(AuditUnavailableError, match="Postgres: no answer in time"):
            await audit.durable(600)
        link.restore()
    assert await books.details() == [{}]
    assert await books.faults() == []


async def test_each_waiter_has_its_own_deadline(books):
    async with Link(books.url) as link, books.log(url=link.url) as audit:
        link.freeze()
        audit.append("tunnel.allowed", {})
        patient, cancelled = (asyncio.create_task(audit.durable(600)) for _ in range(2))
        with pytest.raises(AuditUnavailableError, match="no answer in time"):
            await audit.durable(0.05)
        cancelled.cancel()
        link.restore()
        await patient
        assert await books.details() == [{}]


@pytest.mark.parametrize("wait", [AuditLog.durable, AuditLog.seal])
async def test_a_commit_whose_answer_was_lost_is_not_repeated(books, wait, monkeypatch):
    monkeypatch.setattr(writer, "CHECKPOINT_INTERVAL", 600)
    async with Link(books.url) as link, books.log(url=link.url) as audit:
        chain = audit.chain
        audit.append("warm", {})  # so that the statement is prepared, and needs no reply to run
        await wait(audit, 10)
        link.hold_replies()
        audit.append("tunnel.allowed", {"n": 1})
        waiting = asyncio.create_task(wait(audit, 600))
        await eventually(books.details)
        link.cut()
        with pytest.raises(AuditUnavailableError):
            await waiting
        audit.append("tunnel.allowed", {"n": 2})
        link.restore()
    assert audit.chain == chain
    assert await books.details() == [{"n": 1}, {"n": 2}]
    assert await books.faults() == []


async def test_a_planted_row_moves_the_writer_to_a_new_chain_and_ids_still_work(books):
    async with books.log() as audit:
        old = audit.chain
        await books.plant(old, 2)
        record_id = audit.append("tunnel.allowed", {"n": 1})
        await audit.durable(10)
        assert await books.details() == [{"first_id": record_id, "n": 1}]
        assert audit.append("tunnel.closed", {}) == f"{audit.chain}:3"
    assert audit.chain != old
    assert (await books.details("chain.opened"))[1]["follows"]["chain"] == old
    assert await books.faults() == [(old, 2, "altered"), (old, 2, "inserted")]
    async with reader(Database(books.url)) as connection:
        assert (await find_record(connection, record_id))[:2] == (audit.chain, 2)
    await books.cut(old, 1)
    assert await books.faults() == []


async def test_a_planted_row_with_our_hash_does_not_pass_for_ours(books, sql):
    async with Link(books.url) as link, books.log(url=link.url) as audit:
        audit.append("warm", {})
        await audit.seal(10)
        link.hold_replies()
        record_id = audit.append("tunnel.allowed", {"n": 1})
        waiting = asyncio.create_task(audit.seal(600))
        await eventually(books.details)
        await sql.execute("UPDATE gatepass_audit_records SET event = 'planted' WHERE seq = 3")
        link.cut()
        await asyncio.gather(waiting, return_exceptions=True)
        link.restore()
    assert await books.details() == [{"first_id": record_id, "n": 1}]


async def test_an_uncommitted_planted_row_does_not_block_but_a_locked_table_is_waited_for(books):
    async with books.log() as audit:
        first = audit.chain
        await books.sql.execute("BEGIN; LOCK gatepass_audit_records")
        audit.append("waits", {})
        with pytest.raises(AuditUnavailableError, match="lock timeout"):
            await audit.durable(600)
        await books.sql.execute("ROLLBACK")
        await audit.seal(10)
        assert audit.chain == first

        await books.sql.execute("BEGIN")
        await books.plant(first, 3)
        audit.append("moves", {})
        await audit.durable(20)
        assert audit.chain != first
        await books.sql.execute("ROLLBACK")
    assert await books.faults() == []


@pytest.mark.parametrize("bound", [{"max_records": 3}, {"max_bytes": 250}])
async def test_a_full_queue_slows_callers_and_drops_nothing(books, bound):
    async with Link(books.url) as link, books.log(url=link.url, **bound) as audit:
        link.freeze()
        for _ in range(3):
            await audit.room(0)
            audit.append("tunnel.allowed", {"text": "x" * 100})
        with pytest.raises(AuditUnavailableError, match="queue is full"):
            await audit.room(0.05)
        assert not audit.is_healthy
        depths = []

        async def admit():
            await audit.room(20)
            audit.append("tunnel.allowed", {"text": "x" * 100})
            depths.append(audit.queued)

        link.restore()
        await asyncio.gather(*(admit() for _ in range(10)))
        assert max(depths) == 3
    assert len(await books.details()) == 13


async def test_what_cannot_be_stored_at_exit_goes_to_the_process_log(books, logged):
    async with Link(books.url) as link:
        async with books.log(url=link.url, close_timeout=0.1) as audit:
            link.freeze()
            ids = [audit.append("tunnel.closed", {"n": 1})]
        ids.append(audit.append("tunnel.closed", {"n": 2}))
    with pytest.raises(AuditUnavailableError, match="closed"):
        await audit.durable(10)
    lines = [line for line in logged() if line["event"] == "tunnel.closed"]
    assert [(line["id"], line["n"]) for line in lines] == [(ids[0], 1), (ids[1], 2)]
    assert await books.faults() == []


async def test_it_does_not_open_without_its_tables(books, empty_database_url):
    with pytest.raises(AuditUnavailableError, match="does not exist"):
        await books.log(url=empty_database_url).__aenter__()


def test_a_credential_that_could_not_be_verified_is_refused(books):
    with pytest.raises(GatepassError, match="role workload"):
        books.log(Role.WORKLOAD)
    expired = books.ca.issue(Role.GATEWAY, utc_now() - timedelta(days=31))
    with pytest.raises(GatepassError, match="expired"):
        PostgresStore(Database(books.url), expired)


@pytest.mark.parametrize(
    ("role", "rights"),
    [
        (DatabaseRole.GATEWAY, {"INSERT"}),
        (DatabaseRole.CONTROL, {"INSERT", "SELECT"}),
        (DatabaseRole.AUDITOR, {"SELECT"}),
    ],
)
async def test_each_role_has_only_its_rights(database_url, role, rights):
    async with Database(database_url, role).connection() as connection:
        for table in ("chains", "records", "checkpoints"):
            for right in ("SELECT", "INSERT", "UPDATE", "DELETE", "TRUNCATE", "TRIGGER"):
                query = "SELECT has_table_privilege($1, $2)"
                has = await connection.fetchval(query, f"gatepass_audit_{table}", right)
                assert has == (right in rights)
        with pytest.raises(asyncpg.InsufficientPrivilegeError):
            await connection.execute("DELETE FROM gatepass_audit_records")


async def test_the_log_store_writes_a_line_at_once_at_any_level(logged):
    async with AuditLog(LogStore()) as audit:
        record_id = audit.append("tunnel.denied", {"why": "a\nb", "event": "other", "self": 1})
        [line] = logged()
        await audit.room(0)
        await audit.durable(0)
        await audit.seal(0)
    assert (line["id"], line["event"], line["why"]) == (record_id, "tunnel.denied", "a\nb")
    assert (line["details.event"], line["details.self"]) == ("other", 1)
