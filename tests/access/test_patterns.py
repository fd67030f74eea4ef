"""The patterns of docs/access-policy.md, all in force at once."""

import re
import shlex
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import pytest

from gatepass.destinations import Destination
from gatepass.resources.manifests import parse_object
from tests.support.cedar import BOT, NOON, judge, person, reachable, said
from tests.support.policy import access_policy
from tests.support.programs import GATEPASS
from tests.support.roles import run

PAGE = (Path(__file__).parents[2] / "docs/access-policy.md").read_text()
PATTERNS = re.findall(r"```cedar\n(.*?)```", PAGE, re.DOTALL)
API, LIVE = reachable(), reachable("postgres", environment="production")


@pytest.fixture(scope="module")
def rules():
    return judge(*PATTERNS)


def test_none_has_a_warning():
    assert list(parse_object(access_policy(*PATTERNS)).spec.warnings()) == []


def test_a_team_uses_its_namespace_outside_production(rules):
    member = person("alice", "shop")
    assert rules.connect(member, API, NOON).policies == ("default/p#own-namespace",)
    assert rules.request(member, API, "PUT", "/", NOON).allowed
    assert not rules.connect(member, LIVE, NOON).allowed
    assert not rules.connect(member, reachable(namespace="bank"), NOON).allowed
    assert not rules.approve(member, API, "user:bob", NOON).allowed


def test_production_needs_a_leads_approval(rules):
    assert said(rules.connect(person("alice", "sre"), LIVE, NOON)) == "approval_required"
    assert said(rules.connect(person("alice", "sre", approved=True), LIVE, NOON)) == "allow"
    assert said(rules.connect(person("alice", approved=True), LIVE, NOON)) == "not_permitted"
    assert rules.approve(person("bob", "leads"), LIVE, "user:alice", NOON).allowed
    assert not rules.approve(person("bob", "sre"), LIVE, "user:alice", NOON).allowed


def test_analysts_reach_labelled_databases_in_office_hours(rules):
    analyst = person("alice", "analysts")
    reports = reachable("postgres", labels={"data": "reporting"})
    assert rules.connect(analyst, reports, NOON).allowed
    assert not rules.connect(analyst, reachable("postgres"), NOON).allowed
    for later in (timedelta(hours=6), timedelta(days=4), timedelta(days=5)):
        assert not rules.connect(analyst, reports, NOON + later).allowed


def test_support_reads_orders(rules):
    helper = person("alice", "support")
    assert rules.connect(helper, API, NOON).allowed
    assert rules.request(helper, API, "GET", "/orders/7", NOON).allowed
    assert not rules.request(helper, API, "POST", "/orders/7", NOON).allowed
    assert not rules.request(helper, API, "GET", "/users/7", NOON).allowed


def test_no_agent_reaches_the_paste_site(rules):
    assert not rules.connect(BOT, Destination("paste.example.com", 443), NOON).allowed
    assert not rules.connect(BOT, reachable(upstream="a.paste.example.com:80"), NOON).allowed
    assert rules.connect(BOT, Destination("www.example.com", 443), NOON).allowed


def test_one_person_is_locked_out_with_their_agents(rules):
    assert not rules.connect(person("mallory", "shop"), API, NOON).allowed
    assert not rules.connect(replace(BOT, on_behalf_of="user:mallory"), API, NOON).allowed
    assert rules.connect(replace(BOT, on_behalf_of="user:alice"), API, NOON).allowed


def test_only_small_refunds_go_unapproved(rules):
    def refund(arguments, who=BOT, tool="refund"):
        return said(rules.tool(who, reachable("mcp"), tool, arguments, NOON))

    assert refund({"amount": 100}) == refund({}, tool="search") == "allow"
    for arguments in ({"amount": 101}, {"amount": "5"}, {"amount": 100.5}, {"amount": True}, {}):
        assert refund(arguments) == "approval_required"
    assert refund({"amount": 101}, replace(BOT, approved=True)) == "allow"


async def test_the_first_example_is_what_explain_prints(tmp_path):
    (tmp_path / "policy.yaml").write_text(re.search(r"```yaml\n(.*?)```", PAGE, re.DOTALL)[1])
    command, printed = re.search(r"\$ gatepass (.*?)\n(.*?)```", PAGE, re.DOTALL).groups()
    result = await run(GATEPASS, *shlex.split(command), cwd=tmp_path)
    assert (result.returncode, result.stdout) == (1, printed), result.stderr
