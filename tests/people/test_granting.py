"""Grants through one real `up`: the door, the authority, Postgres, the gateway and a connector."""

import asyncio
import itertools
from contextlib import AsyncExitStack
from datetime import timedelta

import asyncpg
import pytest
import pytest_asyncio

from gatepass.joining.calls import AuthorityRefusedError
from gatepass.people.grants import GrantRefusedError, grant, keep_granted, list_resources
from gatepass.permissions.bundle import Bundle
from gatepass.pki.certificates import Role
from gatepass.registry.database import Database, DatabaseRole
from gatepass.times import utc_now
from gatepass_operator.authority.granting_store import prune
from gatepass_operator.state import StateFolder
from tests.support.connectors import start_connector
from tests.support.people import access_policy, as_caller, log_in, people_gateway
from tests.support.policy import Agent, backend, permission, remote_backend, signing_key
from tests.support.roles import Roles, Upstream, audit_records, http_get
from tests.support.waiting import eventually

pytestmark = pytest.mark.asyncio(loop_scope="module")

ECHO, ECHO_AT = "Backend default/echo", "echo.default.gatepass.internal:80"
AGENT = Agent()
POLICY = """
    @id("staff") permit(principal in Group::"staff", action in Action::"use", resource)
    unless { resource.name == "vault" || resource.name == "hidden" };
    permit(principal in Group::"staff", action in Action::"use", resource)
    when { resource.name == "vault" && context.approved };
    @id("contractors") forbid(principal in Group::"contractors", action, resource);
"""
_numbers = itertools.count()


class Office:
    def __init__(self, roles, upstream):
        self.roles, self.upstream = roles, upstream

    def write(self, *more, ttl="10m"):
        url = f"tcp://{self.upstream.address}"
        self.roles.write_policy(
            people_gateway(login={"grantTtl": ttl}),
            *(backend(url, name=name, kind="tcp") for name in ("echo", "vault", "hidden")),
            remote_backend(name="far", kind="tcp"),
            signing_key(ECHO_AT),
            permission(AGENT, ECHO_AT),
            access_policy(POLICY),
            *more,
        )

    def bundle(self):
        return Bundle.from_json((self.roles.state / "bundle.json").read_bytes())

    async def has_loaded_the_bundle(self):
        _, revision = await http_get(f"http://{self.up.metrics}/revision")
        return revision.strip() == self.bundle().revision

    async def set_ttl(self, seconds):
        self.write(ttl=f"{seconds}s")
        await eventually(lambda: self.bundle().access.login.grant_ttl.total_seconds() == seconds)

    def person(self, *groups, **terms):
        name, state = f"person-{next(_numbers)}", self.roles.state
        return log_in(state, self.up.address, name, groups or ("staff",), **terms)

    async def caller(self, session):
        return await self.roles.call(self.up, as_caller(session))

    async def tunnel(self, session, key=ECHO):
        granted = await grant(session, key)
        tunnel = await (await self.caller(session)).connect(str(granted.destination))
        assert tunnel.outcome == 200
        assert await tunnel.echoes()
        return tunnel

    async def records(self, event, session, field="identity"):
        found = await audit_records(self.sql, event)
        return [each for each in found if each[field] == session.person.identity]

    async def rows(self, session):
        query = "SELECT * FROM gatepass_grants WHERE fingerprint = $1"
        return await self.sql.fetch(query, session.person.fingerprint)


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def office(tmp_path_factory):
    async with AsyncExitStack() as stack:
        upstream = await stack.enter_async_context(Upstream())
        office = Office(Roles(tmp_path_factory.mktemp("office"), stack), upstream)
        office.write()
        office.up = await office.roles.up()
        office.sql = await asyncpg.connect(office.up.endpoints["registry"])
        stack.callback(office.sql.terminate)
        yield office


async def refusal(call):
    with pytest.raises(AuthorityRefusedError) as raised:
        await call
    return raised.value


async def test_a_grant_is_recorded_and_opens_that_resource_alone(office):
    session = office.person()
    caller = await office.caller(session)
    assert await caller.outcome(ECHO_AT) == "forbidden"

    granted = await grant(session, ECHO)
    (record,) = await office.records("grant.issued", session)
    assert (record["id"], record["permission_id"]) == (granted.audit_id, granted.permission_id)
    assert (record["resource"], record["groups"]) == (ECHO, ["staff"])
    assert record["policies"] == ["default/people#staff"]
    assert 500 < granted.seconds <= 600

    assert await (await caller.connect(ECHO_AT)).echoes()
    (opened,) = await office.records("tunnel.allowed", session, "source_identity")
    assert opened["permission_id"] == granted.permission_id
    for other in ("hidden.default.gatepass.internal:80", office.upstream.address):
        assert await caller.outcome(other) == "no_permission"
    assert await caller.outcome("permissions.gatepass.internal:80") != 200  # so it cannot derive


async def test_the_list_has_what_may_be_reached_or_requested(office):
    listed = await list_resources(office.person())
    assert {each.name: each.needs_approval for each in listed} == {
        "echo": False,
        "far": False,
        "vault": True,
    }
    assert (listed[0].key, listed[0].kind, str(listed[0].destination)) == (ECHO, "tcp", ECHO_AT)
    assert await list_resources(office.person("guests")) == []


@pytest.mark.parametrize(
    ("groups", "name", "reason", "policies"),
    [
        (["guests"], "echo", "not_permitted", ()),
        (["staff"], "hidden", "not_permitted", ()),
        (["staff"], "absent", "not_permitted", ()),
        (["staff"], "vault", "approval_required", ("default/people",)),
        (["staff", "contractors"], "echo", "forbidden_by_policy", ("default/people#contractors",)),
    ],
)
async def test_a_refusal_says_why_and_is_recorded_once(office, groups, name, reason, policies):
    session, key = office.person(*groups), f"Backend default/{name}"
    first, again = [await refusal(grant(session, key)) for _ in range(2)]
    assert (first.status, first.reason, first.policies) == (403, reason, policies)
    assert first.audit_id in str(again)
    (record,) = await eventually(lambda: office.records("grant.denied", session))
    assert (record["id"], record["reason"], record["resource"]) == (first.audit_id, reason, key)
    assert not await office.rows(session)


async def test_a_policy_that_fails_as_it_is_evaluated_denies(office):
    session = office.person()
    overflow = f"""forbid(principal == User::"{session.person.identity[5:]}", action, resource)
        when {{ resource.port * 9223372036854775807 < 0 }};"""
    office.write(access_policy(overflow, "overflow"))
    await eventually(lambda: "9223372036854775807" in office.bundle().as_json.decode())
    error = await refusal(grant(session, ECHO))
    assert (error.reason, error.policies) == ("policy_error", ("default/overflow",))


@pytest.mark.parametrize("body", [None, {}, {"resource": 1}, {"resource": ECHO, "groups": ["x"]}])
async def test_a_malformed_request_is_a_400(office, body):
    assert (await refusal(office.person().call("POST", "/v1/grant", body))).status == 400


async def test_only_a_session_of_this_gateway_is_granted_anything(office):
    assert (await refusal(grant(office.person(gateway="other"), ECHO))).status == 503
    session = office.person()
    ca = StateFolder(office.roles.state).certificate_authority()
    session.credential = ca.issue(Role.GATEWAY, utc_now())
    assert (await refusal(grant(session, ECHO))).status == 401


async def test_no_grant_outlasts_its_session(office):
    session = office.person(hours=0.02)
    assert (await grant(session, ECHO)).not_after == session.person.not_after


async def test_a_change_of_policy_cuts_only_the_tunnels_that_it_forbids(office):
    person, bystander = office.person(), office.person()
    cut, kept = await office.tunnel(person), await office.tunnel(bystander)
    agent = await office.roles.call(office.up, AGENT)
    agents = await agent.connect(ECHO_AT)
    assert await agents.echoes()
    text = f"""forbid(principal == User::"{person.person.identity[5:]}", action, resource);
        forbid(principal is Agent, action, resource);"""
    office.write(access_policy(text, "incident"))
    assert await cut.is_cut()
    assert await agents.is_cut()
    assert await kept.echoes()
    refused = await agent.connect(ECHO_AT)
    assert refused.outcome == "forbidden_by_policy"
    assert b"default/incident" in await refused.body()


async def test_renewal_keeps_a_tunnel_open_and_without_it_the_tunnel_ends(office):
    await office.set_ttl(3)
    session = office.person()
    try:
        async with keep_granted(session, ECHO) as first:
            tunnel = await (await office.caller(session)).connect(ECHO_AT)
            await eventually(lambda: utc_now() > first.not_after + timedelta(seconds=0.7))
            assert await tunnel.echoes()
            assert len(await office.rows(session)) == 1
        assert await tunnel.is_cut()
    finally:
        await office.set_ttl(600)


async def test_a_refused_renewal_ends_the_block(office):
    await office.set_ttl(1)
    session = office.person()

    async def hold():
        async with keep_granted(session, ECHO):
            revoke = "UPDATE gatepass_grants SET revoked_at = now() WHERE fingerprint = $1"
            await office.sql.execute(revoke, session.person.fingerprint)
            await asyncio.Event().wait()

    try:
        with pytest.raises(GrantRefusedError, match="permission_revoked"):
            await asyncio.wait_for(hold(), 20)
    finally:
        await office.set_ttl(600)


async def test_logging_out_ends_the_session_and_postgres_cannot_bring_it_back(office):
    session, other = office.person(), office.person()
    tunnel, kept = await office.tunnel(session), await office.tunnel(other)
    await session.call("POST", "/v1/logout")
    assert await tunnel.is_cut()
    assert await kept.echoes()
    (record,) = await office.records("session.ended", session)
    assert record["key_fingerprint"] == session.person.fingerprint

    await eventually(lambda: session.person.fingerprint in office.bundle().revoked_nodes)
    assert office.bundle().revoked_nodes[session.person.fingerprint] == session.person.not_after
    await eventually(office.has_loaded_the_bundle)
    await office.sql.execute("DELETE FROM gatepass_node_revocations")
    assert await (await office.caller(session)).outcome(ECHO_AT) == "permission_revoked"
    for call in (grant(session, ECHO), list_resources(session)):
        assert "log in again" in str(await refusal(call))


async def test_an_administrator_ends_a_session_by_its_fingerprint(office):
    session = office.person()
    tunnel = await office.tunnel(session)
    done = await office.roles.admin("auth", "revoke", session.person.fingerprint)
    assert done.returncode == 0, done.stderr
    assert await tunnel.is_cut()
    assert (await refusal(grant(session, ECHO))).status == 403


async def test_a_revocation_counts_before_any_bundle_names_it(office):
    session = office.person()
    tunnel = await office.tunnel(session)
    await office.sql.execute(
        "INSERT INTO gatepass_node_revocations (fingerprint, body, signer, signature) "
        "VALUES ($1, '', '', '')",
        session.person.fingerprint,
    )
    assert await tunnel.is_cut()
    assert (await refusal(grant(session, ECHO))).reason == "permission_revoked"
    assert (await refusal(list_resources(session))).status == 403


async def test_rows_that_are_copied_or_edited_in_postgres_grant_nothing(office):
    holder, guest = office.person(), office.person("guests")
    await grant(holder, ECHO)
    await office.sql.execute(
        "INSERT INTO gatepass_grants SELECT 'copy', $2, $3, destination, not_after, body, signer, "
        "signature FROM gatepass_grants WHERE fingerprint = $1",
        *(holder.person.fingerprint, guest.person.identity, guest.person.fingerprint),
    )
    assert await (await office.caller(guest)).outcome(ECHO_AT) == "no_permission"

    (row,) = await office.rows(holder)
    edit = "UPDATE gatepass_grants SET body = $2 WHERE permission_id = $1"
    for body, outcome in (
        (row["body"].replace(b'"staff"', b'"staff","x"'), "bad_signature"),
        (b"\xff", "no_permission"),
    ):
        await office.sql.execute(edit, row["permission_id"], body)
        assert await (await office.caller(holder)).outcome(ECHO_AT) == outcome


async def test_with_the_audit_store_down_nothing_is_granted(office):
    session = office.person()
    await office.sql.execute("REVOKE INSERT ON gatepass_audit_records FROM gatepass_control")
    try:
        assert (await refusal(grant(session, ECHO))).status == 503
        assert not await office.rows(session)
    finally:
        await office.sql.execute("GRANT INSERT ON gatepass_audit_records TO gatepass_control")
    await office.tunnel(session)


async def test_grants_that_arrive_together_are_each_stored(office):
    sessions = [office.person() for _ in range(4)]
    granted = await asyncio.gather(*(grant(each, ECHO) for each in sessions * 2))
    for session, each in zip(sessions * 2, granted, strict=True):
        assert [row["permission_id"] for row in await office.rows(session)] == [each.permission_id]


async def test_pruning_takes_only_what_no_longer_matters(office):
    expired, revoked, live, left = (office.person() for _ in range(4))
    for session in (expired, revoked, live):
        await grant(session, ECHO)
    await left.call("POST", "/v1/logout")
    await office.sql.execute(
        "UPDATE gatepass_grants SET not_after = now() - interval '2 hours', "
        "revoked_at = CASE WHEN fingerprint = $2 THEN now() END WHERE fingerprint IN ($1, $2)",
        *(expired.person.fingerprint, revoked.person.fingerprint),
    )
    await office.sql.execute(
        "INSERT INTO gatepass_node_revocations (fingerprint, body, signer, signature, ends_at) "
        "VALUES ('past', '', '', '', now() - interval '2 hours')"
    )
    database = Database(office.up.endpoints["registry"], DatabaseRole.CONTROL)
    async with database.connection() as connection:
        await prune(connection)
    assert [len(await office.rows(each)) for each in (expired, revoked, live)] == [0, 1, 1]
    ended = await office.sql.fetchval(
        "SELECT array_agg(fingerprint) FROM gatepass_node_revocations"
    )
    assert left.person.fingerprint in ended
    assert "past" not in ended


async def test_a_connector_lets_a_person_through(office):
    offered = {"name": "echo", "kind": "tcp", "url": f"tcp://{office.upstream.address}"}
    await start_connector(office.roles, [office.up], [offered])
    await office.tunnel(office.person(), "Backend default/far")
