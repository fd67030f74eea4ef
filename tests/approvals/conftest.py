"""A gateway's `Approvals` on real Postgres, and an administrator beside it."""

import asyncio
import subprocess
import sys
from contextlib import AsyncExitStack
from datetime import timedelta
from types import SimpleNamespace

import pytest

from gatepass.approvals import deciding, store
from gatepass.approvals.asking import Approvals
from gatepass.approvals.requests import Ask
from gatepass.approvals.signed import Decision
from gatepass.pki.certificates import Role
from gatepass.registry.database import Database, DatabaseRole
from gatepass.registry.notices import Notices
from gatepass.times import utc_now
from gatepass_cli.main import main
from gatepass_operator.authority import requests_book, webhook
from gatepass_operator.state import StateFolder
from tests.approvals.replicas import Replicas
from tests.support.waiting import DEADLINE, eventually


async def end(task):
    task.cancel()
    await asyncio.wait([task], timeout=DEADLINE)
    assert task.cancelled() or task.exception() is None


class Desk:
    def __init__(self, books, stack):
        self.books, self.sql, self.stack = books, books.sql, stack

    def issue(self, role, age=timedelta()):
        return self.books.ca.issue(role, utc_now() - age)

    def start(self, job):
        task = asyncio.create_task(job)
        self.stack.push_async_callback(end, task)
        return task

    async def gateway(self, url=None, *, audit_url=None, listens=True, credential=None):
        database = Database(url or self.books.url, DatabaseRole.GATEWAY)
        notices, credential = Notices(database, {}), credential or self.issue(Role.GATEWAY)
        self.audit = await self.stack.enter_async_context(self.books.log(url=audit_url))
        self.approvals = Approvals(
            database, notices, self.audit, lambda: credential, lambda: self.books.authorities
        )
        self.job = self.start(self.approvals.run())
        if listens:
            self.start(notices.run())
            await eventually(notices.connected.is_set, "LISTEN")

    def ask(self, on_filed=lambda _: None, *, seconds=60, **fields):
        usual = {"requester": "agent-alpha", "summary": "DELETE FROM orders"}
        fixed = {"kind": "statement", "resource": "DBService shop/orders"}
        ask = Ask(**fixed, **usual | fields, timeout=timedelta(seconds=seconds))
        return self.start(self.approvals.ask(ask, on_filed))

    async def file(self, **fields):
        ids = []
        answer = self.ask(ids.append, **fields)
        await eventually(lambda: ids or answer.done(), "the request to be filed")
        assert ids, answer.result()
        signed = (await store.find_request(self.sql, ids[0])).signed
        return SimpleNamespace(id=ids[0], answer=answer, signed=signed)

    def decision(self, filed, decision="approved", credential=None):
        unsigned = Decision(filed.signed.digest, decision, "administrator:ada", "", utc_now())
        return unsigned.signed_by(credential or self.issue(Role.AUTHORITY))

    async def decide(self, filed, decision="approved", by="administrator:ada", **options):
        trust = self.books.authorities, self.issue(Role.AUTHORITY)
        async with Database(self.books.url, DatabaseRole.CONTROL).connection() as connection:
            return await deciding.decide(connection, *trust, filed.id, decision, by=by, **options)

    async def listing(self):
        async with Database(self.books.url, DatabaseRole.AUDITOR).connection() as connection:
            return await deciding.list_pending(connection, self.books.authorities)

    async def listed(self):
        return [each.id for each in (await self.listing()).requests]

    async def outcome(self, filed):
        return await eventually(lambda: store.outcome_of(self.sql, filed.id), "an outcome")

    async def recorded(self, event):
        return await eventually(lambda: self.books.details(event), event)


@pytest.fixture
def state(books, tmp_path):
    folder = StateFolder(tmp_path / "state")
    folder.create()
    with folder.running() as books.ca:
        folder.store_settings(database_url=books.url)
    books.authorities = [books.ca.certificate]
    return folder


@pytest.fixture
async def empty_desk(books, state):
    """With no gateway yet."""
    async with AsyncExitStack() as stack:
        yield Desk(books, stack)


@pytest.fixture
async def desk(empty_desk):
    await empty_desk.gateway()
    return empty_desk


@pytest.fixture
def replicas(empty_desk, monkeypatch):
    monkeypatch.setattr(requests_book, "POLL_SECONDS", 0.05)
    monkeypatch.setattr(webhook, "POLL_SECONDS", 0.05)
    return Replicas(empty_desk)


@pytest.fixture
def gatepass(state, capsys, monkeypatch):
    """Runs the command in this process, which spares each call the time of its imports."""

    def status():
        try:
            main()
        except SystemExit as ending:
            return ending.code

    async def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["gatepass", *arguments, "--state", str(state.path)])
        capsys.readouterr()
        code = await asyncio.to_thread(status)
        return subprocess.CompletedProcess(sys.argv, code, *capsys.readouterr())

    return run
