"""Write access to Postgres grants nothing, and restores nothing. It can take access away."""

import json
import shutil
from datetime import timedelta

import pytest

from gatepass import keys
from gatepass.permissions.rows import derive_permission_id
from gatepass.times import format_time, utc_now
from tests.support.policy import Agent, permission, secret, signed_offline, signing_key
from tests.support.roles import audit_records, until_outcome
from tests.support.sl5 import Registry
from tests.support.waiting import eventually

AGENT, INTRUDER = Agent(), Agent("intruder")
TABLES = ("principal_signing_keys", "principal_key_permissions", "permission_registry")


@pytest.fixture
def policy(upstream, other_upstream):
    both = upstream.address, other_upstream.address
    return signing_key(*both), permission(AGENT, *both)


@pytest.fixture
async def up(database_url, roles, policy):
    roles.write_policy(*policy)
    return await roles.up("--database-url", database_url)


async def lone_gateway(roles, up, database_url):
    """A gateway with no control plane left to repair what the owner does."""
    assert await up.stop() == 0
    return await roles.replica(database_url)


async def keep_copies(sql):
    for table in TABLES:
        await sql.execute(f"CREATE TABLE copy_of_{table} AS TABLE {table}")


async def put_copies_back(sql):
    inserts = "".join(f"INSERT INTO {table} TABLE copy_of_{table};" for table in TABLES)
    await sql.execute(f"TRUNCATE gatepass_revocations, {', '.join(TABLES)}; {inserts}")


async def another_pass(up, sql):
    passes = await up.metric("gatepass_reconciles_total")
    await sql.execute("SELECT pg_notify('gatepass_rows', '*')")

    async def has_passed():
        return await up.metric("gatepass_reconciles_total") > passes

    await eventually(has_passed)


def faults(roles):
    reports = json.loads((roles.state / "status.json").read_text())
    return {each["name"]: each["reason"] for each in reports if not each["ready"]}


async def test_an_owner_who_inserts_a_key_a_delegation_and_a_row_gets_403(up, roles, sql, upstream):
    registry = Registry(sql, roles.folder)
    await registry.add_key()
    await registry.grant(INTRUDER.subject, upstream.address)
    refused = await (await roles.call(up, INTRUDER)).connect(upstream.address)
    assert (refused.status, refused.outcome, upstream.connections) == (403, "signer_not_pinned", 0)
    assert await (await roles.call(up, AGENT)).outcome(upstream.address) == 200
    assert await sql.fetchval(
        "SELECT count(*) FROM permission_registry WHERE permission_id = 'perm-1'"
    )


async def test_an_owner_who_swaps_a_pinned_key_for_their_own_gets_403(
    up, roles, sql, database_url, upstream
):
    gateway = await lone_gateway(roles, up, database_url)
    await sql.execute(f"TRUNCATE {', '.join(TABLES)}")
    registry = Registry(sql, roles.folder)
    await registry.add_key("platform")
    await registry.delegate(upstream.address, "platform")
    name = derive_permission_id(
        "default", "grant", upstream.address, INTRUDER.subject.key, lease=True
    )
    await registry.permit(
        INTRUDER.subject, upstream.address, "platform", timedelta(), timedelta(minutes=5), name
    )
    assert (
        await (await roles.call(gateway, INTRUDER)).outcome(upstream.address) == "signer_not_pinned"
    )


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (lambda key, grant: [key], "permission_withdrawn"),
        (lambda key, grant: [signing_key("a.example.com"), grant], "delegation_not_pinned"),
        (lambda key, grant: [grant], "signer_not_pinned"),
    ],
    ids=["permission", "delegation", "key"],
)
async def test_an_owner_who_puts_back_what_was_deleted_gets_403(
    up, roles, sql, database_url, policy, upstream, edit, reason
):
    await keep_copies(sql)
    tunnel = await (await roles.call(up, AGENT)).connect(upstream.address)
    assert await tunnel.echoes()
    roles.write_policy(*edit(*policy))
    assert await tunnel.is_cut()
    gateway = await lone_gateway(roles, up, database_url)
    await put_copies_back(sql)
    assert await (await roles.call(gateway, AGENT)).outcome(upstream.address) == reason


async def test_a_deletion_while_down_is_not_undone_either(
    up, roles, sql, database_url, policy, upstream
):
    await keep_copies(sql)
    assert await up.stop() == 0
    await sql.execute("TRUNCATE permission_registry")  # so that no trace of the row is left
    roles.write_policy(policy[0])
    gateway = await lone_gateway(
        roles, await roles.up("--database-url", database_url), database_url
    )
    await put_copies_back(sql)
    assert (
        await (await roles.call(gateway, AGENT)).outcome(upstream.address) == "permission_withdrawn"
    )


async def test_an_offline_row_counts_only_while_it_is_listed(roles, sql, database_url, upstream):
    signer, now = Agent(), utc_now()
    key = signing_key(upstream.address, publicKey=signer.public_pem)
    times = {"notBefore": format_time(now), "notAfter": format_time(now + timedelta(days=30))}
    roles.write_policy(
        key, signed_offline(permission(AGENT, upstream.address, **times), signer.key)
    )
    up = await roles.up("--database-url", database_url)
    tunnel = await (await roles.call(up, AGENT)).connect(upstream.address)
    assert await tunnel.echoes()
    await keep_copies(sql)
    roles.write_policy(key)
    assert await tunnel.is_cut()
    gateway = await lone_gateway(roles, up, database_url)
    await put_copies_back(sql)
    assert (
        await (await roles.call(gateway, AGENT)).outcome(upstream.address) == "permission_withdrawn"
    )


async def test_revoking_a_row_by_sql_holds_until_the_permission_is_created_anew(
    up, roles, sql, database_url, policy, upstream, other_upstream
):
    caller = await roles.call(up, AGENT)
    doomed, sibling = (
        await caller.connect(upstream.address),
        await caller.connect(other_upstream.address),
    )
    # Undone before anyone could have seen it.
    async with sql.transaction():
        await sql.execute(
            "UPDATE permission_registry SET revoked_at = now() WHERE destination = $1",
            upstream.address,
        )
        await sql.execute("UPDATE permission_registry SET revoked_at = NULL")
    assert await doomed.is_cut()
    assert await sibling.echoes()
    assert await caller.outcome(upstream.address) == "permission_revoked"
    await eventually(lambda: faults(roles) == {"grant": "Revoked"})
    await eventually(lambda: sql.fetchval("SELECT count(revoked_at) FROM permission_registry"))
    (closed,) = await eventually(lambda: audit_records(sql, "tunnel.closed"))
    assert closed["close_reason"] == "permission_revoked"

    assert await up.stop() == 0
    await sql.execute(
        "UPDATE permission_registry SET revoked_at = NULL; TRUNCATE gatepass_revocations"
    )
    caller = await roles.call(await roles.up("--database-url", database_url), AGENT)
    assert await caller.outcome(upstream.address) == "permission_revoked"
    assert await caller.outcome(other_upstream.address) == 200

    roles.write_policy(policy[0])
    await until_outcome(caller, upstream.address, "forbidden")
    roles.write_policy(*policy)
    await until_outcome(caller, upstream.address, 200)
    assert faults(roles) == {}


@pytest.mark.parametrize("table", TABLES[:2])
async def test_revoking_a_key_or_delegation_by_sql_holds_too(
    up, roles, sql, policy, upstream, table
):
    caller = await roles.call(up, AGENT)
    tunnel = await caller.connect(upstream.address)
    await keep_copies(sql)
    await sql.execute(f"UPDATE {table} SET revoked_at = now()")
    assert await tunnel.is_cut()
    await eventually(lambda: faults(roles).get("platform") == "Revoked")
    await put_copies_back(sql)
    await eventually(lambda: sql.fetchval(f"SELECT count(revoked_at) = count(*) FROM {table}"))
    assert (await caller.connect(upstream.address)).status == 403
    roles.write_policy(policy[1])
    await eventually(lambda: sql.fetchval("SELECT count(*) = 0 FROM principal_signing_keys"))
    roles.write_policy(*policy)
    await until_outcome(caller, upstream.address, 200)


async def test_a_change_that_fires_no_trigger_is_found_by_polling(up, roles, sql, upstream):
    tunnel = await (await roles.call(up, AGENT)).connect(upstream.address)
    assert await tunnel.echoes()
    await sql.execute("ALTER TABLE permission_registry DISABLE TRIGGER USER")
    await sql.execute("UPDATE permission_registry SET revoked_at = now()")
    assert await tunnel.is_cut()


async def test_drift_is_repaired_and_recorded(up, roles, sql, upstream):
    await keep_copies(sql)
    caller = await roles.call(up, AGENT)
    for damage in (
        "UPDATE permission_registry SET not_after = 'infinity'",
        "DELETE FROM permission_registry",
        "UPDATE principal_key_permissions SET destination = '*.com:443'",
        "UPDATE principal_signing_keys SET public_key_spki_der = 'junk'",
        f"TRUNCATE {', '.join(TABLES)}",
    ):
        before = len(await audit_records(sql, "registry.repaired"))
        await sql.execute(damage)

        async def is_recorded(before=before):
            return len(await audit_records(sql, "registry.repaired")) > before

        await eventually(is_recorded, damage)
        assert await caller.outcome(upstream.address) == 200
    assert await sql.fetchval("SELECT count(*) FROM principal_key_permissions") == 2


async def test_a_pass_that_changes_nothing_writes_nothing(up, sql):
    async def versions():
        return [await sql.fetch(f"SELECT xmin::text FROM {table}") for table in TABLES]

    before = await versions()
    await another_pass(up, sql)
    assert await versions() == before


async def test_a_forged_or_replayed_enrolment_earns_nothing(roles, sql, database_url, upstream):
    roles.write_policy(signing_key(upstream.address), permission("bot", upstream.address))
    arguments = "--database-url", database_url, "--as", "default/bot"
    await (await roles.up(*arguments)).stop()
    earlier = await sql.fetchval("SELECT public_key FROM gatepass_enrolments")
    await roles.up(*arguments)
    await sql.execute(
        """INSERT INTO gatepass_enrolments SELECT identity, $1, holder, not_after, signer, signature
           FROM gatepass_enrolments WHERE public_key <> $2""",
        INTRUDER.subject.key,
        earlier,
    )
    await sql.execute("DELETE FROM permission_registry")  # its repair proves a later pass
    held = await eventually(
        lambda: sql.fetch("SELECT subject_public_key_spki_der FROM permission_registry")
    )
    assert len(held) == 1
    assert held[0][0] not in (earlier, INTRUDER.subject.key)


async def test_postgres_holds_no_private_key(up, roles, sql):
    secrets = [
        roles.state / "ca.key",
        roles.state / "gateway.key",
        roles.state / "signing-keys/platform",
    ]
    tables = await sql.fetch("SELECT tablename FROM pg_tables WHERE schemaname = 'public'")
    dump = "".join([str(await sql.fetch(f"SELECT t::text FROM {name} t")) for (name,) in tables])
    assert AGENT.subject.key.hex() in dump
    for file in secrets:
        assert file.stat().st_mode & 0o077 == 0
        assert (
            f"{keys.load_private_key(file.read_bytes()).private_numbers().private_value:x}"
            not in dump
        )
    assert "PRIVATE KEY" not in dump + up.log + (roles.state / "bundle.json").read_text()


async def test_signing_again_or_extending_a_delegation_interrupts_nothing(
    roles, sql, database_url, upstream, other_upstream
):
    signer, now = Agent(), utc_now()

    def write_policy(minutes):
        end = format_time(now + timedelta(minutes=minutes))
        offline = permission(AGENT, upstream.address, notBefore=format_time(now), notAfter=end)
        roles.write_policy(
            signing_key(upstream.address, publicKey=signer.public_pem),
            signed_offline(offline, signer.key),
            signing_key({"destination": other_upstream.address, "notAfter": end}, name="online"),
            permission(AGENT, other_upstream.address, name="leased", key="online"),
        )

    write_policy(5)
    await roles.up("--database-url", database_url)
    late = roles.folder / "late"  # a replica that gets its bundle long after the rows
    shutil.copytree(roles.state, late)
    replica = await roles.replica(database_url, late)
    caller = await roles.call(replica, AGENT)
    tunnels = [await caller.connect(each.address) for each in (upstream, other_upstream)]
    write_policy(500)
    extended = "SELECT count(*) = 2 FROM permission_registry WHERE not_after > now() + '10 min'"
    await eventually(lambda: sql.fetchval(extended))
    await eventually(
        lambda: (late / "bundle.json").read_text() != (roles.state / "bundle.json").read_text()
    )
    for each in (upstream, other_upstream):
        assert await caller.outcome(each.address) == 200
    shutil.copy(roles.state / "bundle.json", late)
    await eventually(lambda: replica.events("reloaded the bundle"))
    for each, tunnel in zip((upstream, other_upstream), tunnels, strict=True):
        assert await caller.outcome(each.address) == 200
        assert await tunnel.echoes()


@pytest.mark.parametrize("table", ["permission_registry", "gatepass_audit_records"])
async def test_an_owners_lock_delays_grants_but_no_revocation(
    up, roles, sql, upstream, other_upstream, table
):
    tunnel = await (await roles.call(up, AGENT)).connect(upstream.address)

    def is_pinned():
        return "new.example.com" in (roles.state / "bundle.json").read_text()

    async with sql.transaction():
        await sql.execute(f"LOCK {table} IN SHARE MODE")
        roles.write_policy(signing_key(upstream.address, other_upstream.address, "new.example.com"))
        assert await tunnel.is_cut()
        assert not is_pinned()
    await eventually(is_pinned)


async def test_a_start_that_cannot_write_still_narrows_the_bundle(
    up, roles, sql, database_url, upstream
):
    caller = await roles.call(await lone_gateway(roles, up, database_url), AGENT)
    assert await caller.outcome(upstream.address) == 200
    await sql.execute("REVOKE DELETE ON permission_registry FROM gatepass_control")
    roles.write_policy(signing_key("other.example.com"))
    failed = roles.start(
        "up", "-f", roles.policy, "--state", roles.state, "--database-url", database_url
    )
    assert await failed.ended() == 1
    await until_outcome(caller, upstream.address, "delegation_not_pinned")


async def test_a_key_that_cannot_be_deleted_yet_causes_no_more_writes(up, roles, sql, policy):
    await sql.execute("UPDATE permission_registry SET revoked_at = now()")
    roles.write_policy(policy[1])
    await eventually(lambda: sql.fetchval("SELECT count(*) = 0 FROM principal_key_permissions"))
    notices = []
    await sql.add_listener("gatepass_keys", lambda *notice: notices.append(notice))
    await another_pass(up, sql)
    await sql.execute("SELECT")
    assert notices == []


async def test_rotating_a_key_spares_open_tunnels_and_voids_its_rows(
    roles, sql, database_url, upstream
):
    def write_policy():
        key = signing_key(upstream.address, secretRef={"name": "key"})
        roles.write_policy(
            key, secret("key", pem=Agent().key_pem.decode()), permission(AGENT, upstream.address)
        )

    write_policy()
    up = await roles.up("--database-url", database_url)
    caller = await roles.call(up, AGENT)
    tunnel = await caller.connect(upstream.address)
    await keep_copies(sql)
    write_policy()
    await eventually(lambda: "reloaded the bundle" in up.log)
    assert await caller.outcome(upstream.address) == 200
    assert await tunnel.echoes()
    gateway = await lone_gateway(roles, up, database_url)
    await put_copies_back(sql)
    assert await (await roles.call(gateway, AGENT)).outcome(upstream.address) == "signer_not_pinned"
