"""From schema version 3, which has no tables for approvals."""

import pytest

from gatepass.approvals.requests import Result
from gatepass.registry import schema
from gatepass.registry.database import Database, DatabaseRole
from tests.support.policy import Agent, permission, signing_key
from tests.support.programs import GATEPASS
from tests.support.roles import run

TABLES = """SELECT tablename FROM pg_tables
            WHERE schemaname = current_schema() AND tablename <> 'gatepass_schema_version'"""


@pytest.fixture
def released(monkeypatch):
    """Call it to make this process know only the migrations that version 3 has."""
    known = {version: path for version, path in schema.migrations().items() if version <= 3}
    return lambda: monkeypatch.setattr(schema, "migrations", lambda: known)


@pytest.fixture
async def database_url(empty_database_url, released, monkeypatch):
    released()
    await schema.migrate(Database(empty_database_url))
    monkeypatch.undo()
    return empty_database_url


async def test_a_database_with_data_upgrades_whole_and_then_takes_requests(
    empty_desk, gatepass, released
):
    desk, books, sql = empty_desk, empty_desk.books, empty_desk.sql
    await books.write(3, 2)
    await sql.execute(
        """INSERT INTO gatepass_enrolments VALUES ('a', 'key', 'pod', now(), '', '');
           INSERT INTO gatepass_revocations VALUES ('key', 'platform', '');
           INSERT INTO gatepass_managed_keys VALUES ('platform')"""
    )
    before = {name: await sql.fetch(f"TABLE {name}") for (name,) in await sql.fetch(TABLES)}
    for arguments in (["requests"], ["approve", "0" * 16]):
        assert "run `gatepass migrate`" in (await gatepass(*arguments)).stderr

    assert (await schema.migrate(Database(books.url)))[0] == "0004_approvals"
    assert {name: await sql.fetch(f"TABLE {name}") for name in before} == before
    await desk.gateway()
    filed = await desk.file()
    await desk.decide(filed)
    assert (await filed.answer).result is Result.APPROVED

    released()
    async with Database(books.url, DatabaseRole.GATEWAY).connection() as connection:
        await schema.check_schema(connection)
    await books.write(1)
    assert await books.faults() == []


async def test_a_gateway_does_not_start_before_the_migration(roles, database_url):
    roles.write_policy(signing_key("a.example.com:443"), permission(Agent(), "a.example.com:443"))
    await (await roles.up()).stop()
    files = "--bundle", roles.state / "bundle.json", "--cert", roles.state / "gateway.key"
    where = "--listen", "127.0.0.1:0", "--database-url", database_url
    result = await run(GATEPASS, "gateway", *files, *where)
    assert (result.returncode, "schema is at version 3" in result.stderr) == (1, True)
    await schema.migrate(Database(database_url))
    assert (await roles.replica(database_url)).events("listening")
