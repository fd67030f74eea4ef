"""What the first release stored must open under every later one.

`first_release/` is what its `up` wrote for a Permission of two destinations, after a tunnel to
`localhost:1` was allowed and the row of `localhost:2` was revoked in the registry. Never write it
anew. Its keys protect nothing, and its CA was given a hundred years.
"""

import json
import shutil
from hashlib import sha256
from pathlib import Path

import pytest

from gatepass.registry import schema
from gatepass.registry.database import Database
from gatepass_operator.state import StateFolder, read_json
from tests.support.policy import Agent, db_service, permission, signing_key

STORED = Path(__file__).with_name("first_release")
MIGRATIONS = {1: "e903196fd568584b", 2: "fc69a477fa1cd801", 3: "824b7d93c9715344"}
RECORDS = 15
VERSION = "SELECT max(version) FROM gatepass_schema_version"
TABLES = "SELECT tablename FROM pg_tables WHERE schemaname = current_schema()"


@pytest.fixture
async def database_url(empty_database_url, monkeypatch):
    released = {version: schema.migrations()[version] for version in MIGRATIONS}
    with monkeypatch.context() as patch:
        patch.setattr(schema, "migrations", lambda: released)
        await schema.migrate(Database(empty_database_url))
    return empty_database_url


@pytest.fixture
async def state(database_url, sql, roles):
    tables = [name for (name,) in await sql.fetch(TABLES)]
    # The stored rows include what the triggers wrote.
    off, on = (
        "".join(f"ALTER TABLE {name} {switch} TRIGGER USER;" for name in tables)
        for switch in ("DISABLE", "ENABLE")
    )
    for script in (off, (STORED / "registry.sql").read_text(), on):
        await sql.execute(script)
    folder = StateFolder(shutil.copytree(STORED / "state", roles.state))
    folder.store_settings(**folder.settings() | {"database_url": database_url})
    return folder


async def printed(roles, *arguments):
    result = await roles.admin(*arguments)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_its_migrations_are_unchanged():
    found = {each: sha256(schema.migrations()[each].read_bytes()) for each in MIGRATIONS}
    assert {each: digest.hexdigest()[:16] for each, digest in found.items()} == MIGRATIONS


async def test_its_audit_log_is_read_and_verified_without_a_migration(state, roles, sql):
    assert await printed(roles, "audit", "verify") == f"verified {RECORDS} records in 2 chains\n"
    lines = (await printed(roles, "audit", "tail", "-n", "100", "--json")).splitlines()
    events = [json.loads(line)["event"] for line in lines]
    assert events[0] == "key.pinned"
    assert events[-3:] == ["registry.revoked", "permission.withdrawn", "tunnel.denied"]

    await sql.execute("DELETE FROM gatepass_audit_records WHERE event = 'tunnel.denied'")
    tampered = await roles.admin("audit", "verify")
    assert (tampered.returncode, "FAILED" in tampered.stdout) == (1, True)
    assert await sql.fetchval(VERSION) == 3


async def test_its_state_and_registry_open_whole_under_up(
    state, roles, sql, database_url, upstream, other_upstream
):
    agent, served = Agent(), {upstream.address, other_upstream.address}
    places = *served, "localhost:2"
    roles.write_policy(
        signing_key(*places), permission(agent, *places), db_service(other_upstream.address)
    )
    signer = state.read_bundle().signers["platform"].public_key
    records = set(await sql.fetch("TABLE gatepass_audit_records"))

    up = await roles.up("--database-url", database_url)
    caller = await roles.call(up, agent)
    assert [await caller.outcome(each) for each in served] == [200, 200]
    live = await sql.fetch("SELECT destination FROM permission_registry WHERE revoked_at IS NULL")
    assert {destination for (destination,) in live} == served
    reasons = {each["name"]: each["reason"] for each in read_json(state.status)}
    assert (reasons["grant"], reasons["appdb"]) == ("Revoked", "InForce")
    assert await up.stop() == 0

    assert await sql.fetchval(VERSION) == max(schema.migrations())
    for name in ("ca.key", "signing-keys/platform", "revocations.json"):
        assert (state.path / name).read_bytes() == (STORED / "state" / name).read_bytes()
    assert state.read_bundle().signers["platform"].public_key == signer
    assert records < set(await sql.fetch("TABLE gatepass_audit_records"))
    anchor = "--anchor", STORED / "state/audit-anchor.json"
    assert "in 4 chains" in await printed(roles, "audit", "verify", *anchor)
