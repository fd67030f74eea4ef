"""`explain` and `validate`, admission, and a running `up`."""

import json

import cedarpy
import pytest
import yaml
from aiohttp import test_utils, web
from typer.testing import CliRunner

from gatepass_cli.main import app
from gatepass_operator.kubernetes.admission import Admission
from tests.support.cedar import EVERYTHING
from tests.support.people import log_in, people_gateway, reaching
from tests.support.policy import Agent, access_policy, backend, permission, signing_key
from tests.support.waiting import eventually

TOOLS, RAW = "tools.default.gatepass.internal:80", "www.example.com:443"
CARELESS = """forbid (principal, action == Action::"mcpCallTool", resource)
    when { context.numbers.hasTag("n") && context.numbers.getTag("n") > 5 };"""
MISSPELT = 'permit (principal, action, resource) when { resource.nmae == "a" };'


@pytest.fixture
def files(tmp_path):
    path = tmp_path / "policy.yaml"
    statements = (
        '@id("raw") forbid (principal, action, resource is Destination);',
        'permit (principal in Group::"sre", action, resource) when { context.approved };',
        CARELESS,
    )
    documents = (
        *(people_gateway(), signing_key(TOOLS, RAW), permission("bot", TOOLS, RAW)),
        *(backend(name="tools", kind="mcp"), access_policy(*statements)),
    )
    path.write_text(yaml.safe_dump_all(documents))
    return str(path)


@pytest.mark.parametrize(
    ("arguments", "reason", "actions"),
    [
        (f"--as default/bot {RAW}", "forbidden_by_policy", ["tcpConnect"]),
        (f"--as default/bot {TOOLS}", None, ["mcpConnect"]),
        (f"--as default/bot {TOOLS} --tool a", None, ["mcpConnect", "mcpCallTool"]),
        (
            f'--as default/bot {TOOLS} --tool a --arguments {{"n":6}}',
            "forbidden_by_policy",
            ["mcpConnect", "mcpCallTool"],
        ),
        (f"--as default/other {TOOLS}", "no_permission", []),
        (f"--user alice {TOOLS}", "not_permitted", ["mcpConnect"]),
        ("--user alice --group sre default/tools --tool a", "approval_required", ["mcpConnect"]),
        ("--user alice --group a --group sre --approved default/tools", None, ["mcpConnect"]),
        (f"--user alice --group sre --approved {RAW}", "not_permitted", []),
    ],
)
def test_explain_gives_the_ruling(files, arguments, reason, actions):
    result = CliRunner().invoke(app, ["explain", "-f", files, "--json", *arguments.split()])
    answer = json.loads(result.stdout)
    assert (result.exit_code, answer["reason"]) == (int(bool(reason)), reason)
    assert [each["action"] for each in answer.get("policy", ())] == actions


@pytest.mark.parametrize(("kind", "what"), [("mysql", "tunnels"), ("http", "requests")])
def test_explain_says_what_a_backend_carries(tmp_path, kind, what):
    served = backend(f"{kind}://db.example.com:80", name="tools", kind=kind, hosts=[RAW])
    path = tmp_path / "policy.yaml"
    path.write_text(yaml.safe_dump_all((signing_key(RAW), permission("bot", RAW), served)))
    result = CliRunner().invoke(app, ["explain", "-f", str(path), "--as", "default/bot", RAW])
    assert f"{what} that Backend default/tools allows go to {kind}://" in result.stdout


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        (f"--as default/bot --group a {TOOLS}", "go with --user"),
        (f"--as default/bot --user a {TOOLS}", "give one of"),
        (f"--user a --tool a --arguments [] {TOOLS}", "JSON object"),
        (f"--user a --request GET {TOOLS}", "only at kinds http"),
        ("--user a default/absent", "no DBService or Backend"),
    ],
)
def test_explain_refuses_a_muddled_question(files, arguments, problem):
    result = CliRunner().invoke(app, ["explain", "-f", files, *arguments.split()])
    assert result.exit_code != 0
    assert problem in f"{result.output} {result.exception}"


def test_validate_warns_and_prints_the_schema(files):
    result = CliRunner().invoke(app, ["validate", "--strict", files])
    assert result.exit_code == 1
    assert "spec.cedar: line 3: a call gets past this forbid" in result.stdout
    schema = CliRunner().invoke(app, ["validate", "--cedar-schema"]).stdout
    assert cedarpy.validate_policies(CARELESS, schema)
    assert not cedarpy.validate_policies(MISSPELT, schema)


async def test_admission_refuses_what_the_schema_does_not_allow():
    application = web.Application()
    application.add_routes(Admission(None, None, b"").routes())
    async with test_utils.TestClient(test_utils.TestServer(application)) as client:

        async def review(*statements):
            request = {"uid": "1", "object": access_policy(*statements)}
            answer = await client.post("/validate", json={"request": request})
            return (await answer.json())["response"]

        warned, refused = await review(CARELESS), await review(EVERYTHING, MISSPELT)
    assert (warned["allowed"], len(warned["warnings"]), refused["allowed"]) == (True, 1, False)
    assert "line 2: attribute `nmae`" in refused["status"]["message"]


async def test_an_edit_cuts_open_tunnels_and_is_recorded(
    database_url, roles, upstream, other_upstream
):
    agent = Agent()
    common = (
        *(people_gateway(), signing_key(upstream.address), permission(agent, upstream.address)),
        backend(other_upstream.address, name="echo", kind="tcp"),
    )
    roles.write_policy(*common, access_policy(EVERYTHING))
    up = await roles.up("--database-url", database_url)
    caller = await roles.call(up, agent)
    session = log_in(roles.state, up.address)
    async with reaching(roles.state, session, "Backend default/echo") as (human, granted):
        agents = await caller.connect(upstream.address)
        persons = await human.connect(str(granted.destination))
        assert await agents.echoes()

        forbid = '@id("bots") forbid (principal is Agent, action, resource);'
        roles.write_policy(*common, access_policy(EVERYTHING, forbid))
        assert await agents.is_cut()
        assert await caller.outcome(upstream.address) == "forbidden_by_policy"
        assert await persons.echoes()
        explained = await roles.admin("explain", "--identity", agent.identity, upstream.address)
        assert "policy: tcpConnect is forbidden by default/access#bots" in explained.stdout

        roles.write_policy(*common)
        assert await persons.is_cut()

    async def is_open():
        return await caller.outcome(upstream.address) == 200

    await eventually(is_open)
    tail = await roles.admin("audit", "tail", "--json", "-n", "200")
    events = [json.loads(line)["event"] for line in tail.stdout.splitlines()]
    changes = [each.removeprefix("policy.") for each in events if each.startswith("policy.")]
    assert changes == ["applied", "configured", "applied", "withdrawn"]
