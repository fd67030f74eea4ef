import asyncio
import json
import random

import asyncpg
import pytest
from cryptography.hazmat.primitives.asymmetric import rsa

from gatepass import keys
from gatepass.errors import GatepassError
from gatepass.identities import MAX_IDENTITY_LENGTH
from gatepass.permissions.rows import Subject
from gatepass.registry.database import Database, DatabaseRole
from gatepass.registry.schema import SchemaError, check_schema, migrate, migrations
from gatepass.resources.fields import MAX_KEY_BYTES
from gatepass.resources.manifests import parse_object
from tests.support.policy import Agent, permission
from tests.support.programs import GATEPASS
from tests.support.roles import run


async def test_migrating_is_repeatable_and_safe_to_race(empty_database_url):
    database = Database(empty_database_url)
    first, second = sorted(await asyncio.gather(migrate(database), migrate(database)), key=len)
    assert (first, second) == ([], [path.stem for path in migrations().values()])
    result = await run(
        GATEPASS, "migrate", "--json", env={"GATEPASS_DATABASE_URL": empty_database_url}
    )
    assert json.loads(result.stdout) == {"applied": [], "version": max(migrations())}


async def test_an_sl5_registry_is_adopted_with_its_rows_and_its_version(sl5):
    sql = sl5.registry.sql
    await sl5.registry.grant(Agent().subject, "a.example.com:443")
    columns = """SELECT table_name, column_name, data_type FROM information_schema.columns
                 WHERE table_name ~ '^(agent_gateway|principal_|permission_)' ORDER BY 1, 2"""
    before = await sql.fetch(columns), await sql.fetch("TABLE permission_registry")
    with pytest.raises(SchemaError, match="run `gatepass migrate`"):
        await check_schema(sql)
    assert "0001" not in "".join(await migrate(Database(sl5.url)))
    await check_schema(sql)
    assert (await sql.fetch(columns), await sql.fetch("TABLE permission_registry")) == before
    assert await sql.fetchval("SELECT max(version) FROM agent_gateway_schema_version") == 1


async def test_a_failed_migration_changes_nothing(empty_database_url):
    async with Database(empty_database_url).connection() as connection:
        await connection.execute("CREATE TABLE gatepass_enrolments ()")
        result = await run(GATEPASS, "migrate", "--database-url", empty_database_url)
        assert (result.returncode, "gatepass_enrolments" in result.stderr) == (1, True)
        assert await connection.fetchval("SELECT to_regclass('permission_registry')") is None


@pytest.mark.parametrize(
    "url",
    ["postgresql://u:hunter2@127.0.0.1:1/x", "postgresql://u:hun/ter2@127.0.0.1:1/x", "hunter2"],
)
async def test_a_bad_url_gets_one_line_without_its_password(url):
    result = await run(GATEPASS, "migrate", "--database-url", url)
    assert (result.returncode, len(result.stderr.splitlines())) == (1, 1)
    assert "hun" not in result.stderr


STATEMENTS = {
    "read the registry": "SELECT FROM permission_registry, principal_signing_keys",
    "write permissions": "UPDATE permission_registry SET revoked_at = NULL",
    "write delegations": "DELETE FROM principal_key_permissions",
    "clear revocations": "DELETE FROM gatepass_revocations",
    "append to the log": "INSERT INTO gatepass_audit_chains VALUES ('c', 1, now(), '')",
    "read the log": "SELECT FROM gatepass_audit_records",
    "edit the log": "UPDATE gatepass_audit_records SET event = ''",
    "cut the log": "DELETE FROM gatepass_audit_records",
}
WRITING = {"write permissions", "write delegations", "clear revocations"}


@pytest.mark.parametrize(
    ("role", "rights"),
    [
        (DatabaseRole.GATEWAY, {"read the registry", "append to the log"}),
        (
            DatabaseRole.CONTROL,
            {"read the registry", "append to the log", "read the log", *WRITING},
        ),
        (DatabaseRole.AUDITOR, {"read the registry", "read the log"}),
    ],
)
async def test_each_role_has_only_its_own_rights(database_url, role, rights):
    held = set()
    async with Database(database_url, role).connection() as connection:
        await check_schema(connection)
        for name, statement in STATEMENTS.items():
            try:
                await connection.execute(statement)
            except asyncpg.InsufficientPrivilegeError:
                continue
            held.add(name)
    assert held == rights


async def test_a_port_out_of_range_is_not_wrapped_round():
    with pytest.raises(GatepassError, match="malformed"):
        await Database(f"postgresql://u@127.0.0.1:{65536 + 1}/x").connect()


async def test_the_largest_row_that_a_permission_can_have_is_storable(sl5):
    await migrate(Database(sl5.url))
    noise = random.Random(1)
    identity, host = (noise.randbytes(size).hex() for size in (MAX_IDENTITY_LENGTH // 2, 130))
    await sl5.registry.permit(
        Subject(identity, noise.randbytes(MAX_KEY_BYTES)), host, name=noise.randbytes(190).hex()
    )
    assert await sl5.registry.sql.fetchval("SELECT count(*) FROM permission_registry") == 1


def test_no_permission_can_have_a_larger_one():
    huge = rsa.RSAPublicNumbers(65537, random.Random(1).getrandbits(24_000) | 1).public_key()
    document = permission(Agent(), "a.example.com")
    subject = document["spec"]["subject"]
    for change in ({"publicKey": keys.spki_to_pem(keys.spki_of(huge))}, {"identity": "é" * 300}):
        document["spec"]["subject"] = subject | change
        with pytest.raises(GatepassError, match="bytes"):
            parse_object(document)
