import json
import random
import re
import subprocess
import sys
from dataclasses import replace
from datetime import timedelta, timezone
from pathlib import Path
from typing import get_args

import cedarpy
import pytest

from gatepass.access.catalogue import Kind
from gatepass.access.entities import action_entity, principal_entity, resource_entity
from gatepass.access.judging import Judge, Principal, connect_action
from gatepass.access.schema import ACTION_GROUPS, CONNECT_ACTIONS, schema, schema_text
from gatepass.destinations import Destination
from tests.support.cedar import BOT, EVERYTHING, NOON, judge, person, reachable, said

API, TOOLS, RAW = reachable(), reachable("mcp", "tools"), Destination("api.example.com", 443)
NOTHING = "forbid (principal, action, resource);"


@pytest.mark.parametrize("nobody", [Judge(None), judge()], ids=["no access", "no statement"])
def test_without_a_policy_people_are_refused_and_agents_are_not(nobody):
    assert said(nobody.connect(person(), API, NOON)) == "not_permitted"
    assert said(nobody.request(person(), API, "GET", "/", NOON)) == "not_permitted"
    assert said(nobody.tool(person(), TOOLS, "add", {}, NOON)) == "not_permitted"
    assert said(nobody.connect(BOT, API, NOON)) == "allow"
    assert (nobody.binds(person(), API), nobody.binds(BOT, API)) == (True, False)


@pytest.mark.parametrize("kind", get_args(Kind))
def test_each_kind_is_opened_by_its_own_action_and_no_other(kind):
    for action in sorted(set(CONNECT_ACTIONS.values())):
        one = judge(f'permit (principal, action == Action::"{action}", resource);')
        ruling = one.connect(person(), reachable(kind), NOON)
        assert ruling.allowed == (action == CONNECT_ACTIONS[kind])


def test_the_groups_of_actions_are_the_schemas():
    """Cedar checks the entities that we make against the schema, parents included."""
    entities = [
        *map(action_entity, ACTION_GROUPS),
        *map(principal_entity, (BOT, person("alice", "staff"))),
        *map(resource_entity, (RAW, reachable("postgres"), reachable(labels={"a": "b"}))),
    ]
    for each in entities:
        if each.uid.type != "Action":
            cedarpy.Entities.from_json_str(json.dumps([each.as_json()]), schema())
    declared = re.findall(r"action ([\w, ]+?)(?: in \[.*\])? appliesTo", schema_text())
    assert set(", ".join(declared).split(", ")) == set(ACTION_GROUPS)
    for action, groups in ACTION_GROUPS.items():
        for group in ("use", "connect", "http", "mcp", "ssh"):
            actions = cedarpy.Entities.from_json_str("[]", schema())
            request = {"principal": 'User::"a"', "resource": 'Backend::"a/b"'}
            text = f'permit (principal, action in Action::"{group}", resource);'
            result = cedarpy.is_authorized(
                request | {"action": f'Action::"{action}"'}, text, actions
            )
            assert result.allowed == (group in groups), (action, group)


def test_a_forbid_beats_a_permit_binds_agents_and_is_named():
    both = judge(EVERYTHING, shop=f'@id("closed") {NOTHING}')
    for who in (person(), BOT):
        ruling = both.connect(who, API, NOON)
        assert (said(ruling), ruling.policies) == ("forbidden_by_policy", ("shop/p#closed",))


def test_a_tenant_governs_only_its_own_resources():
    elsewhere = reachable(namespace="bank")
    generous, strict = judge(shop=EVERYTHING), judge(shop=NOTHING)
    assert said(generous.connect(person(), API, NOON)) == "allow"
    assert said(generous.connect(person(), elsewhere, NOON)) == "not_permitted"
    assert said(generous.approve(person(), elsewhere, "user:bob", NOON)) == "not_permitted"
    assert said(strict.connect(BOT, elsewhere, NOON)) == "allow"
    assert said(strict.connect(BOT, RAW, NOON)) == "allow"
    assert not judge(NOTHING, shop=EVERYTHING).connect(person(), API, NOON).allowed


def test_no_person_gets_a_raw_tunnel():
    assert said(judge(EVERYTHING).connect(person(), RAW, NOON)) == "not_permitted"


def test_a_forbidden_destination_has_no_other_way_in():
    closed = judge('forbid (principal, action, resource in Destination::"api.example.com:443");')
    for way in (
        RAW,
        Destination("api.example.com.", 443),
        reachable(upstream="api.example.com.:443"),
        reachable(hosts=["api.example.com:443"]),
    ):
        assert said(closed.connect(BOT, way, NOON)) == "forbidden_by_policy"
    assert said(closed.connect(BOT, API, NOON)) == "allow"


@pytest.mark.parametrize(
    "text", [None, "forbid (principal, action, resource) when { resource.x };"]
)
def test_a_policy_whose_forbids_are_unknown_closes_what_it_governs(text):
    broken = judge(EVERYTHING, shop=text)
    for who in (person(), BOT):
        ruling = broken.connect(who, API, NOON)
        assert (said(ruling), ruling.policies) == ("policy_error", ("shop/p",))
        assert said(broken.connect(who, reachable(namespace="bank"), NOON)) == "allow"
    assert broken.binds(BOT, API)


def test_a_forbid_that_fails_denies_where_cedar_would_allow():
    failing = (
        "forbid (principal, action, resource) when { 9223372036854775807 + context.hour < 0 };"
    )
    sound = "forbid (principal, action, resource) when { context.hour > 23 };"
    ruling = judge(EVERYTHING, sound, f'@id("sum") {failing}').connect(person(), API, NOON)
    assert (said(ruling), ruling.policies) == ("policy_error", ("default/p#sum",))
    assert said(judge(failing).connect(BOT, API, NOON.replace(hour=0))) == "allow"


@pytest.mark.parametrize(
    "name",
    ['x" || true || "', 'Group::"staff"', "staff\n", "staff\0", "Staff", "\ud800"],
    ids=ascii,
)
def test_names_stay_text(name):
    staff = judge('permit (principal in Group::"staff", action, resource);')
    assert not staff.connect(person(name, name), API, NOON).allowed
    assert staff.connect(person("alice", "staff", "other"), API, NOON).allowed


def test_an_agent_cannot_pass_for_a_person_nor_hide_behind_a_new_name():
    rules = judge('forbid (principal in Namespace::"agents", action, resource);', EVERYTHING)
    derived = Principal(f"system:derived:helper:{BOT.identity}")
    assert not rules.connect(derived, API, NOON).allowed
    assert rules.connect(Principal("system:serviceaccount:other:bot"), API, NOON).allowed
    assert not rules.approve(Principal("user:alice"), API, "user:bob", NOON).allowed


def test_an_agent_that_acts_for_someone_is_not_taken_for_a_person_without_groups():
    staff_only = 'forbid (principal is User, action, resource) unless { principal in Group::"s" };'
    assert judge(staff_only).connect(replace(BOT, on_behalf_of="user:alice"), API, NOON).allowed


def test_approval_is_offered_only_where_it_would_help():
    held = "permit (principal, action, resource) when { context.approved };"
    ruling = judge(held).connect(person(), API, NOON)
    assert (said(ruling), ruling.needs_approval) == ("approval_required", True)
    assert judge(held).connect(person(approved=True), API, NOON).allowed
    assert not judge(held, NOTHING).connect(person(), API, NOON).needs_approval


def test_an_agent_is_not_told_to_request_access():
    held = judge("forbid (principal, action, resource) unless { context.approved };")
    assert said(held.connect(BOT, API, NOON)) == "forbidden_by_policy"
    assert said(held.tool(BOT, TOOLS, "add", {}, NOON)) == "approval_required"


def test_nobody_approves_themselves_or_by_approved_access():
    assert judge(EVERYTHING).approve(person(), API, "user:bob", NOON).allowed
    for requester in ("user:alice", "system:derived:helper:user:alice"):
        assert not judge(EVERYTHING).approve(person(), API, requester, NOON).allowed
    held = judge("permit (principal, action, resource) when { context.approved };")
    ruling = held.approve(person(approved=True), API, "user:bob", NOON)
    assert (said(ruling), ruling.needs_approval) == ("not_permitted", False)


def test_a_ruling_on_the_time_is_not_remembered_beyond_its_minute():
    timed = judge(
        "permit (principal, action, resource) "
        'when { context.now < datetime("2030-01-01T12:01:00Z") };'
    )
    first = timed.connect(person(), API, NOON.astimezone(timezone(timedelta(hours=9))))
    assert (first.allowed, first.until) == (True, NOON + timedelta(seconds=30))
    assert not timed.connect(person(), API, first.until).allowed
    assert timed.connect(person(), API, NOON).allowed
    assert judge(EVERYTHING).connect(person(), API, NOON).until is None


def test_a_request_to_kubernetes_needs_no_permit_and_can_be_forbidden():
    rules = judge(
        'forbid (principal, action == Action::"httpRequest", resource) '
        'when { context.method == "DELETE" };'
    )
    cluster = reachable("kubernetes")
    assert said(rules.request(person(), cluster, "GET", "/api", NOON)) == "allow"
    assert said(rules.request(person(), cluster, "DELETE", "/api", NOON)) == "forbidden_by_policy"
    assert said(rules.request(person(), API, "GET", "/api", NOON)) == "not_permitted"


def test_prompts_and_resources_are_judged_apart():
    rules = judge(
        'permit (principal, action == Action::"mcpGetPrompt", resource) '
        'when { context.prompt == "a" };',
        'permit (principal, action == Action::"mcpReadResource", resource) '
        'when { context.uri == "b" };',
    )
    allowed = [
        (kind, name)
        for kind in ("prompt", "resource")
        for name in "ab"
        if rules.mcp_item(person(), TOOLS, kind, name, NOON).allowed
    ]
    assert allowed == [("prompt", "a"), ("resource", "b")]


@pytest.mark.parametrize(
    ("statement", "is_bound"),
    [
        (EVERYTHING, False),
        ("forbid (principal is User, action, resource);", False),
        ('forbid (principal in Namespace::"other", action, resource);', False),
        ('forbid (principal, action, resource == Backend::"shop/other");', False),
        ('forbid (principal is Agent in Namespace::"agents", action, resource);', True),
        (
            'forbid (principal, action == Action::"httpRequest", resource in Namespace::"shop");',
            True,
        ),
    ],
)
def test_hot_paths_skip_only_what_cannot_refuse(statement, is_bound):
    assert judge(statement).binds(BOT, API) == is_bound


def test_the_index_never_changes_what_cedar_would_say():
    chance = random.Random(8)
    principals = ["", " is User", " is Agent", ' == User::"alice"', ' in Group::"a"']
    principals += [
        ' is User in Group::"b"',
        ' in Namespace::"agents"',
        f' in Agent::"{BOT.identity}"',
    ]
    actions = ["", ' in Action::"use"', ' in Action::"http"', ' in Action::"connect"']
    actions += [' in [Action::"dbConnect", Action::"tcpConnect", Action::"mcp"]']
    places = ["", " is Backend", ' in Namespace::"shop"', ' == Backend::"shop/api"']
    places += [' is Backend in Namespace::"bank"', ' in Destination::"api.example.com:443"']
    askers = [BOT, person(), person("alice", "a"), person("bob", "a", "b"), person("bob", "b")]
    targets = [API, TOOLS, reachable("postgres"), reachable("tcp", "x", "bank", upstream=str(RAW))]
    outcomes = set()
    for _ in range(40):
        statements = [
            f"{effect} (principal{chance.choice(principals)}, action{chance.choice(actions)}, "
            f"resource{chance.choice(places)});"
            for effect in ("permit", "permit", "permit", "forbid")
        ]
        ours = judge(*statements)
        for who, target in ((who, target) for who in askers for target in targets):
            named = {
                "principal": principal_entity(who),
                "action": action_entity(connect_action(target)),
                "resource": resource_entity(target),
            }
            expected = cedarpy.is_authorized(
                {role: each.uid.as_json() for role, each in named.items()},
                "".join(statements) + ("" if who.is_person else EVERYTHING),
                [each.as_json() for each in named.values()],
            )
            ruling = ours.connect(who, target, NOON)
            assert ruling.allowed == expected.allowed, (statements, who, target.key)
            assert ruling.allowed or ours.binds(who, target)
            outcomes.add(said(ruling))
    assert outcomes == {"allow", "not_permitted", "forbidden_by_policy"}


def test_cedar_is_not_loaded_without_a_policy():
    code = """
import sys
import gatepass.resources.kinds, gatepass_dataplane.gateway.service
from gatepass.access.catalogue import Access
from gatepass.access.judging import Judge
from tests.support.cedar import BOT, NOON, reachable
assert Judge(Access()).request(BOT, reachable(), "GET", "/", NOON).allowed
assert "cedarpy" not in sys.modules
"""
    subprocess.run(
        [sys.executable, "-c", code], check=True, timeout=90, cwd=Path(__file__).parents[2]
    )
