"""Mandates and derivations through `plan` and `decide`, on a clock that the test moves."""

import json
import secrets
from dataclasses import replace
from datetime import timedelta
from functools import partial
from ipaddress import ip_address

import pytest

from gatepass import keys
from gatepass.deriving.asks import Ask, ObjectionError, derive, parent_for, read_body
from gatepass.deriving.records import holdings
from gatepass.errors import GatepassError
from gatepass.permissions.mandates import PLAIN
from gatepass.resources.base import Ref
from gatepass.resources.manifests import parse_object
from gatepass_operator.plan.descendants import ended_mark
from gatepass_operator.plan.planner import Plan, plan
from gatepass_operator.plan.revocations import Mark, dump_revocations, load_revocations
from tests.plan import conftest
from tests.support.policy import Agent, db_service, permission, signed_offline, signing_key

A, B, ANY = "a.example.com:443", "b.example.com:443", "*.example.com:443"
KEY, LEAD = signing_key(ANY), Agent("lead")


class Family(conftest.World):
    def __init__(self):
        self.derivations = {}
        super().__init__()

    def ask(self, holder, **asked):
        """A sub-agent, whose derivation is not stored yet."""
        child = Agent()
        ask = read_body(Ask, json.dumps({"name": "sub", "publicKey": child.public_pem, **asked}))
        held = holdings(row for row in self.rows if row.subject == holder.subject)
        parent = parent_for(ask, held, self.now)
        child.record = derive(ask, parent, secrets.token_hex(12), self.now)
        child.identity = child.record.identity
        return child

    def derive(self, holder, **asked):
        child = self.ask(holder, **asked)
        self.store(child.record)
        return child

    def store(self, record):
        self.derivations[record.id] = record
        self.wait()

    def revoke(self, child):
        self.wait(marks=[ended_mark(child.record.namespace, child.record.id)])


@pytest.fixture
def world(monkeypatch):
    family = Family()

    def with_derivations(*arguments):
        return plan(*arguments, dict(family.derivations))

    monkeypatch.setattr(conftest, "plan", with_derivations)
    return family


@pytest.mark.parametrize(
    ("subjects", "namespace", "served", "status"),
    [
        ([], "default", "user:alice", "InForce"),
        ([], "team", "user:alice", "NotDelegated"),
        (["user:*@example.com"], "team", "user:alice@example.com", "InForce"),
        (["user:*@example.com"], "team", "user:alice@example.org", "NotDelegated"),
        (["user:*@example.com"], "default", "user:alice@example.org", "NotDelegated"),
        (["*"], "team", "system:serviceaccount:team:other", "InForce"),
        (["*"], "team", "system:serviceaccount:rival:other", "NotDelegated"),
    ],
)
def test_the_key_says_whom_a_namespace_may_act_for(world, subjects, namespace, served, status):
    key = signing_key(A, namespaces=["*"], subjects=subjects)
    world.apply(key, permission("pod", A, namespace=namespace, onBehalfOf=served))
    assert world.reason(namespace=namespace) == status


@pytest.mark.parametrize(
    "change",
    [{"onBehalfOf": "user:bob"}, {"scopes": {"tunnelTarget": ["*"]}}, {"maxHops": 1}],
    ids=lambda change: next(iter(change)),
)
def test_changing_a_mandate_withdraws_the_old_lease(world, change):
    world.apply(KEY, permission(LEAD, A))
    before = world.registry()
    world.apply(KEY, permission(LEAD, A, **change))
    assert world.outcome(LEAD, A, before) == "permission_withdrawn"
    assert world.outcome(LEAD, A) == "allow"
    stripped = [replace(each, row=replace(each.row, mandate=PLAIN)) for each in world.registry()]
    assert world.outcome(LEAD, A, stripped) == "bad_signature"


def test_an_offline_signature_covers_the_mandate(world):
    key = keys.generate_key()
    offline = signing_key(A, publicKey=keys.spki_to_pem(keys.spki_of(key)))
    times = {"notBefore": "2030-01-01T00:00:00Z", "notAfter": "2030-02-01T00:00:00Z"}
    signed = signed_offline(permission(LEAD, A, onBehalfOf="user:alice", **times), key)
    world.apply(offline, signed)
    assert world.verdict(LEAD, A).grants[0].row.mandate.on_behalf_of == "user:alice"
    with pytest.raises(ObjectionError, match="signed offline"):
        world.ask(LEAD)
    world.apply(offline, {**signed, "spec": {**signed["spec"], "onBehalfOf": "user:bob"}})
    assert (world.reason(), world.rows) == ("BadSignature", [])
    with pytest.raises(GatepassError, match="cannot go with signatures"):
        parse_object({**signed, "spec": {**signed["spec"], "maxHops": 1}})


@pytest.mark.parametrize(
    ("scopes", "raw", "passed_through"),
    [
        ({"proxyPath": ["*::GET /v1/*"]}, "out_of_scope", "out_of_scope"),
        ({"proxyPath": ["*"]}, "allow", "allow"),
        ({"tunnelTarget": ["_default::tcp a.*:443"]}, "allow", "allow"),
        ({"tunnelTarget": ["_default::tcp b.*:443"]}, "out_of_scope", "allow"),
    ],
)
def test_paths_cannot_be_escaped_by_going_unread(world, scopes, raw, passed_through):
    world.apply(KEY, permission(LEAD, A, scopes=scopes))
    assert world.outcome(LEAD, A) == raw
    world.apply(KEY, permission(LEAD, A, scopes=scopes), db_service(A, tlsMode="passthrough"))
    assert world.outcome(LEAD, A) == passed_through


def test_a_child_is_renewed_with_its_parent_until_its_own_end(world):
    world.apply(KEY, permission(LEAD, A, B, maxHops=2, onBehalfOf="user:alice"))
    child = world.derive(LEAD, destinations=[A], ttl="1h", maxHops=1)
    grandchild = world.derive(child, ttl="50m")
    assert world.outcome(child, B) == "no_permission"
    root, middle, leaf = (
        world.verdict(each, A).grants[0].row for each in (LEAD, child, grandchild)
    )
    assert leaf.mandate.lineage == (root.permission_id, middle.permission_id)
    assert (leaf.mandate.root_actor, leaf.mandate.on_behalf_of) == ("lead", "user:alice")
    for minute in range(1, 62):
        world.wait(1)
        allowed = [world.outcome(each, A) == "allow" for each in (LEAD, child, grandchild)]
        assert allowed == [True, minute < 60, minute < 50]
    assert world.plan.revocations == {}


SCOPES = {"proxyPath": ["api::GET /v1/*"], "tunnelTarget": ["api::ws"]}


@pytest.mark.parametrize(
    ("asked", "complaint"),
    [
        ({"destinations": [A, B]}, "does not cover b.example.com"),
        ({"destinations": [ANY]}, "does not cover"),
        ({"ttl": "61m"}, "outlast"),
        ({"maxHops": 2}, "below the parent's 2"),
        ({"scopes": {}}, "cannot be dropped"),
        ({"scopes": {"tunnelTarget": ["api::ws"]}}, "cannot be dropped"),
        ({"scopes": {**SCOPES, "proxyPath": ["api::* /v1/*"]}}, "no proxyPath pattern"),
    ],
)
def test_an_ask_that_widens_is_refused(world, asked, complaint):
    world.apply(KEY, permission(LEAD, A, maxHops=2, scopes=SCOPES, notAfter="2030-01-01T01:00:00Z"))
    assert world.ask(LEAD, ttl="1h", maxHops=1, scopes=SCOPES).record.destinations == (A,)
    with pytest.raises(ObjectionError, match=complaint) as refused:
        world.ask(LEAD, **asked)
    assert refused.value.objection == "not_narrower"


@pytest.mark.parametrize(
    "forgery",
    [
        {"destinations": (B,)},
        {"on_behalf_of": "user:bob"},
        {"on_behalf_of": None},
        {"remaining_hops": 1},
        {"proxy_path": None},
        {"proxy_path": ("malformed",)},
        {"holder_key": "00"},
        {"holder_identity": "other"},
        {"parent": "0" * 24},
    ],
    ids=str,
)
def test_the_plan_checks_a_record_again_whoever_vouched_for_it(world, forgery):
    grants = partial(permission, LEAD, maxHops=1, scopes=SCOPES, onBehalfOf="user:alice")
    world.apply(KEY, grants(A), grants(B, name="other"))
    record = world.ask(LEAD, destinations=[A]).record
    world.store(replace(record, **forgery))
    assert len(world.rows) == 2
    world.store(record)
    assert len(world.rows) == 3


@pytest.mark.parametrize(
    ("patterns", "complaint"),
    [
        ([f"a::GET /{n}" + "x*" * 100 for n in range(64)], "more than 2048 bytes"),
        (["a::GET /" + "{a,b}" * 6 + "?*" * 100], "braces"),
        (["a::GET /" + "[ -\ud7a3]" * 40], "ASCII"),
    ],
    ids=["many", "braces", "ranges"],
)
def test_scopes_that_would_stall_a_gateway_are_never_compiled(monkeypatch, patterns, complaint):
    monkeypatch.setattr("gatepass.permissions.scopes.check_glob", pytest.fail)
    asked = {"name": "sub", "publicKey": LEAD.public_pem, "scopes": {"proxyPath": patterns}}
    with pytest.raises(ObjectionError, match=complaint):
        read_body(Ask, json.dumps(asked))


def test_the_parent_is_the_one_that_has_all_that_is_asked(world):
    world.apply(KEY, permission(LEAD, A, maxHops=1), permission(LEAD, B, name="b", maxHops=1))
    assert world.ask(LEAD, destinations=[B]).record.name == "b"
    for asked, objection in [
        ({}, "permission_ambiguous"),
        ({"destinations": [A, B]}, "not_narrower"),
    ]:
        with pytest.raises(ObjectionError) as refused:
            world.ask(LEAD, **asked)
        assert refused.value.objection == objection
    with pytest.raises(ObjectionError, match="no hops left"):
        world.ask(world.derive(LEAD, destinations=[A]))


def test_a_narrower_name_gains_no_address_that_the_root_lacks(world):
    exact = Agent("exact")
    world.apply(
        signing_key(ANY, A), permission(LEAD, ANY, maxHops=1), permission(exact, A, name="a")
    )
    child, private = world.derive(LEAD, destinations=[A]), ip_address("10.0.0.1")
    reach = [bool(world.verdict(each, A).grant_for(private)) for each in (exact, LEAD, child)]
    assert reach == [True, False, False]


@pytest.mark.parametrize("how", ["revoked", "deleted", "root revoked", "root deleted", "new uid"])
def test_an_ended_child_and_its_descendants_stay_ended(world, how):
    grant = partial(permission, LEAD, ANY, maxHops=2)
    world.apply(KEY, grant())
    child, sibling = (world.derive(LEAD, destinations=[A], maxHops=1) for _ in range(2))
    grandchild, copies = world.derive(child), world.registry()
    match how:
        case "revoked":
            world.revoke(child)
        case "deleted":
            del world.derivations[child.record.id]
            world.wait()
        case "root revoked":
            world.wait(marks=[Mark(Ref("Permission", "default", "grant"), ANY)])
        case "root deleted":
            world.apply(KEY)
        case "new uid":
            world.apply(KEY, grant(uid="another"))
    assert {world.outcome(each, A, copies) for each in (child, grandchild)} == {
        "permission_withdrawn"
    }

    remembered = load_revocations(dump_revocations(world.plan.revocations))
    world.plan = Plan.start(world.plan.settings, world.now, remembered)
    world.derivations[child.record.id] = child.record
    world.apply(KEY, grant(uid="created-anew"))
    allowed = [world.outcome(each, A) == "allow" for each in (LEAD, sibling, child, grandchild)]
    assert allowed == [True, how in ("revoked", "deleted"), False, False]
    assert world.wait(15).revocations == {}


def test_a_permission_that_was_created_later_is_not_the_parent(world):
    grant = permission(LEAD, A, maxHops=1)
    world.apply(KEY, grant)
    child = world.derive(LEAD)
    world.restart()
    grant["metadata"]["creationTimestamp"] = world.now + timedelta(seconds=1)
    world.apply(KEY, grant)
    assert world.outcome(child, A) == "no_permission"


def test_a_child_counts_only_while_its_parent_covers_it_and_its_holder_lives(world):
    pod = Agent("system:serviceaccount:default:pod")
    world.enrol(pod)
    world.apply(KEY, permission("pod", A, B, maxHops=1))
    child = world.derive(pod)
    world.apply(KEY, permission("pod", A, maxHops=1))
    assert [world.outcome(child, each) for each in (A, B)] == ["allow", "no_permission"]
    world.apply(KEY, permission("pod", A, maxHops=1, scopes={"tunnelTarget": ["*::tcp *"]}))
    assert [world.outcome(each, A) for each in (pod, child)] == ["allow", "no_permission"]
    world.apply(KEY, permission("pod", A, maxHops=1))
    copies = world.registry()
    assert world.outcome(child, A) == "allow"
    world.enrolments = {}
    world.wait(1)
    assert world.outcome(child, A, copies) == "permission_withdrawn"


def test_the_list_of_ended_ones_is_bounded_at_the_cost_of_the_busiest(world):
    world.restart(max_ended=3)
    other, key = Agent("other"), signing_key(A, namespaces=["*"], subjects=["*"])
    world.apply(key, permission(LEAD, A, maxHops=1), permission(other, A, maxHops=1, namespace="b"))
    bystander, *busy = world.derive(other), *(world.derive(LEAD) for _ in range(5))
    for child in busy[:4]:
        world.revoke(child)
    assert len(world.plan.revocations) == 1
    world.wait(1)
    allowed = [world.outcome(each, A) == "allow" for each in (*busy, bystander, world.derive(LEAD))]
    assert allowed == [False] * 5 + [True] * 2


def test_derived_rows_leave_room_in_a_tenants_budget(world):
    world.restart(rows_per_namespace=4)
    key = signing_key(A, namespaces=["*"], subjects=["*"])
    world.apply(key, permission(LEAD, A, maxHops=1, namespace="team"))
    children = []
    for _ in range(3):
        children.append(world.derive(LEAD))
        world.wait(1)
    assert [world.outcome(each, A) for each in children] == ["allow", "allow", "no_permission"]
