"""Deriving as a user does it: through a sidecar, a gateway, the authority and Postgres."""

import json
import re
import signal
from pathlib import Path
from types import SimpleNamespace

import httpx
import psycopg
import pytest

from gatepass.choices import NO_CHOICES
from gatepass.deriving.asks import Objection, ObjectionError
from gatepass.deriving.records import MAX_DERIVED_ROWS
from gatepass.destinations import parse_destination
from gatepass.permissions.bundle import Bundle
from gatepass.permissions.decision import Allow, Question, decide
from gatepass.pki.ca import Credential
from gatepass.registry.database import Database, DatabaseUnavailableError
from gatepass.registry.lookup import read_evidence
from gatepass.service import background
from gatepass_dataplane.gateway import holders, permissions_door
from tests.support.connectors import start_connector
from tests.support.databases import until
from tests.support.policy import Agent, backend, permission, remote_backend, signing_key
from tests.support.programs import GATEPASS
from tests.support.proxied import ANYTHING, Route
from tests.support.roles import audit_records, run
from tests.support.served import INTERNAL
from tests.support.waiting import eventually

API = f"{INTERNAL}:80"
PAGE = Path(__file__).parents[2] / "docs/on-behalf-of.md"
DOOR = "http://permissions.gatepass.internal"
READ = {"proxyPath": ["api::GET /v1/*"]}


class Holder:
    """An agent behind a sidecar of its own."""

    def __init__(self, served, agent, gateway=None):
        installation = served.installation
        sidecar = served.enter(installation.sidecar(gateway or installation.up, agent))
        self.served, self.agent = served, agent
        self.proxy = f"http://{installation.call(sidecar.serve_proxy('127.0.0.1', 0))}"
        self.http = served.enter(httpx.Client(proxy=self.proxy, timeout=40))

    def get(self, path="/v1/a", **options):
        return outcome(self.http.get(f"http://{INTERNAL}{path}", **options))

    def ask(self, agent=None, headers=None, **asked):
        body = {"name": "sub", "publicKey": (agent or Agent()).public_pem, **asked}
        return self.http.post(f"{DOOR}/v1/derive", json=body, headers=headers)

    def derive(self, **asked):
        response = self.ask(agent := Agent(), **asked)
        assert response.status_code == 201, response.text
        agent.identity = response.json()["identity"]
        child = Holder(self.served, agent)
        child.derived, child.id = response.json(), response.json()["id"]
        return child

    def revoke(self, child, **options):
        return outcome(self.http.post(f"{DOOR}/v1/revoke", json={"id": child.id}, **options))

    def listed(self, **options):
        return self.http.get(f"{DOOR}/v1/permissions", **options).json()


def outcome(response):
    return response.headers.get("gatepass-reason", response.status_code)


def execute(served, statement, *values):
    with psycopg.connect(served.installation.registry, autocommit=True) as registry:
        cursor = registry.execute(statement, values or None)
        return cursor.description and cursor.fetchall()


def lead_with(served, *grants, destinations=(API,)):
    """Each grant is the rest of a Permission's spec. Their names are new for each test."""
    permissions = (
        permission(served.agent, *destinations, name=f"{served.identity}-{number}", **spec)
        for number, spec in enumerate(grants)
    )
    served.publish(
        signing_key(*destinations), backend(served.upstream.url), *permissions, permit=()
    )
    return Holder(served, served.agent)


def test_a_sub_agent_gets_less_and_the_backend_and_the_audit_log_know_whose(served):
    scopes = {"proxyPath": ["api::* /v1/*"]}
    lead = lead_with(served, {"onBehalfOf": "user:alice", "maxHops": 2, "scopes": scopes})
    child = lead.derive(name="reader", scopes=READ, maxHops=1, ttl=600)
    grandchild = child.derive(name="one", scopes={"proxyPath": ["api::GET /v1/a"]}, ttl="5m")
    assert grandchild.agent.identity == f"system:derived:reader/one:{served.identity}"
    assert [each.get("/v1/b") for each in (child, grandchild)] == [200, "out_of_scope"]
    assert outcome(child.http.post(f"http://{INTERNAL}/v1/a")) == "out_of_scope"
    assert grandchild.get() == 200
    headers = served.upstream.last.headers
    assert headers["x-auth-user-id"] == "user:alice"
    assert headers["x-auth-actor-id"] == grandchild.agent.identity

    routed = served.records("proxy_http_routed", 2)[-1]
    assert (routed["root_actor"], routed["on_behalf_of"]) == (served.identity, "user:alice")
    assert [child.id in each for each in routed["lineage"]] == [False, True]
    first, second = served.records("derivation.signed", 2)
    assert (first["holder"], first["proxy_path"]) == (served.identity, READ["proxyPath"])
    assert (second["derivation"], second["parent"]) == (grandchild.id, child.id)
    assert lead.listed()["derived"] == child.listed()["permissions"] == [child.derived]

    wider = child.ask(scopes=scopes)
    assert (wider.status_code, outcome(wider)) == (403, "not_narrower")
    assert outcome(child.ask(ttl="11m")) == "not_narrower"
    assert outcome(grandchild.ask()) == "not_derivable"
    refused = served.records("derivation.refused", 2)[0]
    assert (refused["id"], refused["reason"]) == (wider.json()["audit_id"], "not_narrower")


def test_revoking_one_cuts_its_descendants_and_a_copy_restores_nothing(served):
    lead = lead_with(served, {"maxHops": 2})
    child, sibling = lead.derive(maxHops=1), lead.derive()
    grandchild = child.derive()
    tables = "permission_registry", "gatepass_mandates", "gatepass_derivations"
    execute(served, "".join(f"CREATE TABLE copy_of_{each} AS TABLE {each};" for each in tables))
    assert [sibling.revoke(child), lead.revoke(grandchild)] == ["not_found"] * 2
    with grandchild.http.stream("GET", f"http://{INTERNAL}/events") as stream:
        assert (stream.status_code, lead.revoke(child)) == (200, 200)
        with pytest.raises(httpx.TransportError):
            stream.read()
    assert [each.get() for each in (lead, sibling)] == [200, 200]
    assert [each.get() for each in (child, grandchild)] == ["permission_revoked"] * 2
    assert outcome(child.ask()) == "no_permission"
    assert [each["id"] for each in lead.listed()["derived"]] == [sibling.id]
    assert lead.revoke(child) == 200

    state = served.installation.state
    until(lambda: grandchild.id in state.bundle.read_text(), "the bundle to name it")
    restore = "".join(f"INSERT INTO {t} TABLE copy_of_{t}; DROP TABLE copy_of_{t};" for t in tables)
    emptied = "".join(f"DELETE FROM {each};" for each in ("gatepass_revocations", *tables))
    execute(served, emptied + restore)
    assert lead.derive().get() == 200  # so the control plane has read the copies
    assert 200 not in [each.get() for each in (child, grandchild)]
    ended = {each["derivation"] for each in served.records("derivation.ended", 2)}
    assert ended >= {child.id, grandchild.id}
    assert sibling.id not in ended


def test_a_gateway_refuses_the_descendants_of_a_revoked_row_with_no_control_plane(served):
    installation = served.installation
    replica = installation.call(installation.roles.replica(installation.registry))
    child = lead_with(served, {"maxHops": 1}).derive()
    child = Holder(served, child.agent, replica)
    until(lambda: child.get() == 200, "the replica to load the bundle")
    installation.up.popen.send_signal(signal.SIGSTOP)
    try:
        assert outcome(Holder(served, served.agent, replica).ask()) == "authority_unavailable"
        revoke = "UPDATE permission_registry SET revoked_at = now() WHERE subject_identity = %s"
        execute(served, revoke, served.identity)
        until(lambda: child.get() == "permission_revoked", "the child to be refused")
    finally:
        installation.up.popen.send_signal(signal.SIGCONT)
        installation.call(replica.stop())


def test_editing_a_mandate_or_a_derivation_in_postgres_grants_nothing(served):
    lead = lead_with(served, {"maxHops": 1, "scopes": READ})
    child, intruder = lead.derive(), Agent()
    forge = (
        "INSERT INTO gatepass_derivations SELECT reverse(id), namespace, name, holder, identity, 1,"
        " not_after, replace(replace(body, id, reverse(id)), %s, %s), signer, signature"
        " FROM gatepass_derivations WHERE id = %s"
    )
    execute(served, forge, child.agent.subject.key.hex(), intruder.subject.key.hex(), child.id)
    assert lead.derive().get() == 200
    intruder.identity = child.agent.identity
    assert Holder(served, intruder).get() == "forbidden"
    for change in ("DELETE FROM gatepass_mandates", "UPDATE gatepass_mandates SET mandate = '{'"):
        execute(served, change)
        assert lead.get("/admin") != 200
        until(lambda: lead.get() == child.get() == 200, "the repair")
    assert [each.target for each in served.upstream.seen if "admin" in each.target] == []


def test_the_choices_of_the_tunnel_bind_the_door(served):
    lead = lead_with(served, *({"onBehalfOf": each, "maxHops": 1} for each in ("alice", "bob")))
    assert outcome(lead.ask()) == "subject_ambiguous"
    bobs = lead.derive(onBehalfOf="bob")
    assert [each["onBehalfOf"] for each in lead.listed()["permissions"]] == ["alice", "bob"]
    final = {"Gatepass-Final": "1", "Gatepass-On-Behalf-Of": "alice"}
    assert lead.ask(headers=final).json()["onBehalfOf"] == "alice"
    assert outcome(lead.ask(headers=final, onBehalfOf="bob")) == "bad_choice"
    assert outcome(lead.ask(headers=final, on_behalf_of="bob")) == "bad_request"
    assert outcome(lead.ask(headers=final, permission=bobs.derived["permission"])) == "bad_choice"
    assert lead.revoke(bobs, headers=final) == "not_found"
    listed = lead.listed(headers=final)
    assert {each["onBehalfOf"] for each in listed["permissions"] + listed["derived"]} == {"alice"}


def test_bad_asks_are_told_why_and_strangers_nothing(served):
    lead = lead_with(served, {"maxHops": 1})
    for asked, complaint in [
        ({"name": "a:b"}, "name: 'a:b' is not a name"),
        ({"publicKey": "x"}, "publicKey"),
        ({"ttl": "25h"}, "ttl: must be at most 1d"),
        ({"ttl": 0}, "ttl"),
        ({"ttl": 0.001}, "ttl: must be at least 1s"),
        ({"destinations": []}, "destinations: must not be empty"),
        ({"scopes": {"proxyPath": ["/v1"]}}, "scopes.proxyPath[0]"),
        ({"hops": 1}, "unknown field"),
    ]:
        response = lead.ask(**asked)
        assert (response.status_code, outcome(response)) == (400, "bad_request")
        assert complaint in response.json()["detail"]
    for body in (b"", b"[]", b"\xff", b'{"name": "a", "name": "b"}', b"[" * 50_000):
        assert outcome(lead.http.post(f"{DOOR}/v1/derive", content=body)) == "bad_request"
    assert lead.http.post(f"{DOOR}/v1/derive", content=b" " * 100_000).status_code == 413
    assert outcome(lead.http.get(f"{DOOR}/v1/derive")) == "not_found"
    assert outcome(Holder(served, Agent(served.identity)).ask()) == "forbidden"


@pytest.mark.parametrize("cause", ["no lease", "no registry"])
def test_one_that_is_not_signed_in_time_is_withdrawn_for_good(served, monkeypatch, cause):
    """The control plane learns of the revocation first, and of the derivation later."""
    installation, lead, child = served.installation, lead_with(served, {"maxHops": 1}), Agent()
    state = installation.state
    door = holders.Holders(
        SimpleNamespace(bundle=Bundle.from_json(state.bundle.read_bytes())),
        Database(installation.registry),
        parse_destination(installation.up.endpoints["authority"]),
        lambda: Credential.from_pem((state.path / "gateway.key").read_bytes()),
    )
    read = holders.read_all_evidence

    async def read_only_the_parent(connection, subject):
        if subject != served.agent.subject:
            raise DatabaseUnavailableError("it is down")
        return await read(connection, subject)

    async def derive():
        body = json.dumps({"name": "late", "publicKey": child.public_pem})
        async with background(door.run()):
            with pytest.raises(ObjectionError, match="it is withdrawn") as refused:
                await door.derive(served.agent.subject, NO_CHOICES, body)
        return refused.value.objection

    monkeypatch.setattr(holders, "SIGNING_SECONDS", 0 if cause == "no lease" else 0.01)
    monkeypatch.setattr(holders, "read_all_evidence", read_only_the_parent)
    execute(served, "ALTER TABLE gatepass_derivations DISABLE TRIGGER gatepass_notify")
    try:
        assert installation.call(derive()) == "not_signed"
        lead_with(served, {"maxHops": 1}, {"onBehalfOf": "user:alice"})  # one pass, at least
    finally:
        execute(served, "ALTER TABLE gatepass_derivations ENABLE TRIGGER gatepass_notify")
    assert lead.derive().get() == 200
    child.identity = f"system:derived:late:{served.identity}"
    assert Holder(served, child).get() in ("forbidden", "permission_revoked")


def test_one_namespace_cannot_fill_the_door(served):
    async def visit(agent, times):
        caller = await installation.roles.call(installation.up, agent)
        tunnels = [await caller.connect("permissions.gatepass.internal:80") for _ in range(times)]
        return {each.status for each in tunnels}

    installation, each_key = served.installation, permissions_door.MAX_VISITS_PER_KEY
    crowd = [Agent() for _ in range(permissions_door.MAX_VISITS_PER_NAMESPACE // each_key + 1)]
    served.publish(
        signing_key(API, namespaces=["*"], subjects=["*"]),
        *(permission(each, API, name=f"p{n}", namespace="crowd") for n, each in enumerate(crowd)),
        permission(served.agent, API),
        permit=(),
    )
    outcomes = [installation.call(visit(each, each_key)) for each in crowd]
    assert outcomes == [{200}] * (len(crowd) - 1) + [{429}]
    assert installation.call(visit(served.agent, 1)) == {200}


def test_a_sub_agent_goes_through_a_connector_until_it_is_revoked(served):
    installation = served.installation
    offers = [{"name": name, "url": served.upstream.url} for name in ("api", "other")]
    connector = installation.call(start_connector(installation.roles, [installation.up], offers))
    grant = permission(served.agent, API, name=served.identity, onBehalfOf="user:alice", maxHops=1)
    served.publish(signing_key(API), remote_backend(), grant, permit=())
    lead = Holder(served, served.agent)
    child, other = lead.derive(scopes=READ), {"Gatepass-Backend": "other"}
    until(lambda: lead.get(headers=other) == 200, "the connector to have its warrant")
    assert [child.get("/admin"), child.get(headers=other)] == ["out_of_scope"] * 2
    assert child.get(headers={"X-Auth-Root-Actor-ID": "admin"}) == 200
    told = served.upstream.last.headers
    assert [told[f"x-auth-{name}-id"] for name in ("user", "actor", "root-actor")] == [
        "user:alice",
        child.agent.identity,
        served.identity,
    ]
    assert [child.id in told[f"x-auth-{name}-id"] for name in ("grant", "root-grant")] == [1, 0]

    who = "--identity", child.agent.identity, "--address", "169.254.0.1"
    answer = json.loads(
        installation.call(installation.roles.admin("explain", API, *who, "--json")).stdout
    )
    assert (answer["decision"], answer["checks"]["address"]) == ("allow", "not checked")
    assert "a connector serves Backend default/api" in answer["notes"][0]

    assert lead.revoke(child) == 200
    until(lambda: child.get() == "permission_revoked", "the child to be refused")
    assert lead.get() == 200
    installation.call(connector.process.stop())


def test_a_permission_has_only_so_many_derived_rows(served):
    lead = lead_with(served, {"maxHops": 1}, destinations=["*.example.com:443"])
    names = [f"n{number}.example.com:443" for number in range(256)]
    for _ in range(MAX_DERIVED_ROWS // len(names)):
        assert outcome(lead.ask(destinations=names)) == 201
    assert outcome(lead.ask(destinations=names[:1])) == "too_many_derived"


def test_one_agent_acts_for_many(served):
    lead = lead_with(served, *({"onBehalfOf": f"user:{number}"} for number in range(40)))
    for subject in ("user:0", "user:39"):
        assert lead.get(headers={"Gatepass-On-Behalf-Of": subject}) == 200
        assert served.upstream.last.headers["x-auth-user-id"] == subject


def test_a_sub_agent_escapes_no_database_rule(proxied, served):
    address, installation = proxied.server.address, proxied.installation
    rules = [{"name": "anyone", "decision": "allow"}]
    delegable = permission(served.agent, address, name=served.identity, maxHops=1)
    proxied.apply(delegable, rules=ANYTHING, connectionRules=rules)
    child = Holder(served, served.agent).derive()
    route = Route(proxied, installation.up, child.agent)
    try:
        assert route.connect().execute("SELECT 1").fetchone() == (1,)
        barred = {"name": "not-lead", "clientIdentity": served.identity, "decision": "deny"}
        proxied.apply(delegable, rules=ANYTHING, connectionRules=[barred, *rules])
        with pytest.raises(psycopg.OperationalError, match="not-lead"):
            route.connect()
    finally:
        route.close()


def test_the_commands(served, tmp_path):
    def gatepass(*arguments):
        return served.installation.call(run(GATEPASS, *arguments))

    lead = lead_with(served, {"onBehalfOf": "user:alice", "maxHops": 1})
    agent, key, sidecar = Agent(), tmp_path / "sub.pub", ("--sidecar", lead.proxy)
    key.write_text(agent.public_pem)
    derive = "permission", "derive", "sub", "--public-key", key, *sidecar
    made = gatepass(*derive, "--proxy-path", "api::GET /v1/*", "--json")
    derived = json.loads(made.stdout)
    agent.identity = derived["identity"]
    assert Holder(served, agent).get() == 200
    wider = gatepass(*derive, "--destination", "example.com:443")
    assert (wider.returncode, "not_narrower" in wider.stderr) == (1, True)

    state = "--state", served.installation.state.path
    explain = "explain", API, "--identity", agent.identity, *state
    told = gatepass(*explain).stdout
    assert told.startswith("allow")
    assert f"root_actor: {served.identity}" in told
    assert "no_such_mandate" in gatepass(*explain, "--on-behalf-of", "user:bob").stdout
    assert gatepass("permission", "revoke", derived["id"], *sidecar).returncode == 0
    assert json.loads(gatepass(*explain, "--json").stdout)["reason"] == "permission_revoked"


def test_sl5s_mode_refuses_a_v2_row(served):
    async def verdict():
        question = Question(served.agent.subject, parse_destination(API))
        async with Database(served.installation.registry).connection() as connection:
            (evidence,), now = await read_evidence(connection, [question], sl5_only=True)
        return decide(question, evidence, None, now)

    lead_with(served, {})
    assert isinstance(served.installation.call(verdict()), Allow)
    lead_with(served, {"scopes": READ})
    assert served.installation.call(verdict()).reason == "bad_signature"


async def test_a_restart_keeps_a_child_and_what_was_revoked(database_url, roles, upstream, sql):
    async def post(gateway, path, **fields):
        door = await (await roles.call(gateway, lead)).connect("permissions.gatepass.internal:80")
        body = json.dumps(fields)
        head = (
            f"POST {path} HTTP/1.1\r\nHost: a\r\nConnection: close\r\nContent-Length: {len(body)}"
        )
        door.send(f"{head}\r\n\r\n{body}".encode())
        return json.loads((await door.body()).partition(b"\r\n\r\n")[2])

    lead, kept, revoked, where = Agent(), Agent(), Agent(), upstream.address
    roles.write_policy(signing_key(where), permission(lead, where, maxHops=1))
    up = await roles.up("--database-url", database_url, "--lease", "4s")
    for child in (kept, revoked):
        derived = await post(up, "/v1/derive", name="sub", publicKey=child.public_pem)
        child.identity = derived["identity"]
    tunnel, cut = [await (await roles.call(up, each)).connect(where) for each in (kept, revoked)]
    await post(up, "/v1/revoke", id=derived["id"])
    assert await cut.is_cut()

    async def has_outlived_its_first_lease():
        return len(await audit_records(sql, "permission.renewed")) >= 3

    await eventually(has_outlived_its_first_lease)
    assert await tunnel.echoes()
    await up.stop()
    await sql.execute("DELETE FROM gatepass_revocations; DELETE FROM permission_registry")
    up = await roles.up("--database-url", database_url)
    assert await (await roles.call(up, kept)).outcome(where) == 200
    assert await (await roles.call(up, revoked)).outcome(where) == "forbidden"


async def test_signing_offline_shows_the_mandate_that_it_signs(roles):
    key = roles.folder / "ops.key"
    key.write_bytes(Agent().key_pem)
    roles.write_policy(permission(Agent(), API, onBehalfOf="user:alice", scopes=READ))
    signed = await run(GATEPASS, "permission", "sign", roles.policy, "--key", key)
    assert signed.stdout.endswith("  on_behalf_of  user:alice\n  proxy_path    api::GET /v1/*\n")


def test_the_documented_policy_is_valid(served, tmp_path):
    policy = tmp_path / "policy.yaml"
    policy.write_text(re.search(r"```yaml\n(.*?)```", PAGE.read_text(), re.DOTALL)[1])
    assert served.installation.call(run(GATEPASS, "validate", "--strict", policy)).returncode == 0


def test_every_objection_is_documented():
    text = PAGE.read_text()
    assert [code for code in Objection if f"`{code}`" not in text] == []
