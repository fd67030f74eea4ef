"""MCP servers behind real connectors: those that speak stdio, and those that speak HTTP."""

import os

import pytest
from mcp.types import ElicitResult

from gatepass_dataplane.mcp.stdio import MAX_PER_CALLER
from tests.mcp.parts import (
    NEW,
    OLD,
    SDK_SERVER,
    TERMS,
    TINY_SERVER,
    Session,
    call,
    has_ended,
    messages_in,
    reason_of,
    reply_of,
    request,
    sdk_client,
    sessionless,
    text_of,
)
from tests.support.connectors import start_connector
from tests.support.databases import until
from tests.support.policy import Agent, permission, remote_backend
from tests.support.served import INTERNAL

NOBODY = 65534
_SAY_UID = """read -r _; echo '{"jsonrpc":"2.0","id":1,"result":{"uid":'$(id -u)'}}'; read -r _"""


@pytest.fixture(scope="module")
def _connectors(shared_installation, _site):
    installation = shared_installation
    backends = [
        {"name": "sdk", "command": SDK_SERVER, "env": {"SHOP": "north"}},
        {"name": "tiny", "command": [*TINY_SERVER, "$HOME; a b"], "env": {"SHOP": "north"}},
        {"name": "single", "command": TINY_SERVER, "maxProcesses": 1},
        {"name": "missing", "command": ["/nonexistent/server"]},
        {"name": "web", "url": _site.url, "kind": "mcp"},
        {"name": "nobody", "command": ["sh", "-c", _SAY_UID], "runAs": NOBODY},
    ]
    started = [
        installation.call(
            start_connector(
                installation.roles,
                [installation.up],
                backends,
                service="default/mcp",
                instance=name,
            )
        )
        for name in ("one", "two")
    ]
    yield started
    for connector in started:
        installation.call(connector.process.stop())


@pytest.fixture
def behind(served, _connectors):
    def behind(backend, *documents, instance="one", kind="mcp", tools=("*",)):
        connector = {"service": "mcp", "backend": backend, "instance": instance}
        terms = {"mcp": {"tools": list(tools)}} if kind == "mcp" else {}
        served.publish(remote_backend(connector, kind=kind, **terms), *documents)
        client = served.client(timeout=30)

        def is_warranted():
            """A connector refuses until it has heard of the Backend."""
            probe = client.post("/mcp", **sessionless("server/discover"))
            return reason_of(probe) not in ("connector_refused", "connector_unavailable")

        until(is_warranted, "the connector to hear of the Backend")
        return client

    yield behind
    served.publish()  # which ends its processes


def result_of(response):
    return reply_of(response)["result"]


async def test_the_sdks_client_reaches_its_stdio_server_in_both_revisions(served, behind):
    async def agree(*_):
        return ElicitResult(action="accept", content={"agreed": True})

    async def on_progress(step, *_):
        steps.append(step)

    behind("sdk", tools=TERMS["tools"])
    steps = []
    for mode in (NEW, OLD):
        async with sdk_client(served.proxy, mode, elicitation_callback=agree) as client:
            assert {tool.name for tool in (await client.list_tools()).tools} == set(TERMS["tools"])
            assert text_of(await client.call_tool("variable", {"name": "SHOP"})) == "north"
            assert (await client.call_tool("drop_everything")).is_error
            counted = await client.call_tool("count", progress_callback=on_progress)
            assert text_of(counted) == "counted"
            if mode == OLD:
                assert text_of(await client.call_tool("confirm")) == "accept"
    assert steps == [1, 2, 1, 2]


def test_a_process_has_its_own_arguments_and_variables_alone(served, behind):
    found = result_of(behind("tiny").post("/mcp", **call("surroundings")))
    assert found["argv"] == ["$HOME; a b"]
    found["env"].pop("LC_CTYPE", None)  # Python's own
    assert found["env"] == {
        "PATH": os.environ["PATH"],
        "SHOP": "north",
        "GATEPASS_CALLER": served.identity,
        "GATEPASS_ON_BEHALF_OF": "",
    }


def test_a_process_runs_as_its_user_or_not_at_all(behind):
    answer = behind("nobody").post("/mcp", json=request("initialize"))
    if os.getuid() == 0:
        assert result_of(answer) == {"uid": NOBODY}
    else:
        assert reason_of(answer) == "upstream_unreachable"


def test_no_two_callers_or_sessions_share_a_process(behind, client_of):
    other = Agent("tester-0123abcd")
    client = behind("tiny", permission(other, f"{INTERNAL}:80", name="other"))
    mine = [result_of(client.post("/mcp", **call("pid")))["pid"] for _ in range(2)]
    theirs = result_of(client_of(other).post("/mcp", **call("pid")))["pid"]
    in_sessions = [result_of(Session(client).call("pid"))["pid"] for _ in range(2)]
    assert mine[0] == mine[1]
    assert len({mine[0], theirs, *in_sessions}) == 4


def test_sessionless_requests_with_one_id_are_kept_apart(behind):
    client = behind("tiny")
    first, second, third = (call("hold", 7, {"progressToken": "t"}, n=n) for n in (1, 2, 3))
    with client.stream("POST", "/mcp", **first) as a, client.stream("POST", "/mcp", **second) as b:
        streams = [messages_in(each.iter_lines()) for each in (a, b)]
        assert [next(each)["params"]["progressToken"] for each in streams] == ["t", "t"]
        client.post("/mcp", **call("release"))
        replies = [next(each) for each in streams]
    assert [(each["id"], each["result"]["n"]) for each in replies] == [(7, 1), (7, 2)]

    listen = sessionless("subscriptions/listen", "mine", notifications={"toolsListChanged": True})
    with client.stream("POST", "/mcp", **listen) as listening:
        meta = next(messages_in(listening.iter_lines()))["params"]["_meta"]
        assert meta == {"io.modelcontextprotocol/subscriptionId": "mine"}
    with client.stream("POST", "/mcp", **third):
        pass
    until(
        lambda: len(result_of(client.post("/mcp", **call("pid")))["cancelled"]) == 2,
        "leaving to cancel both requests",
    )


def test_a_session_has_a_stream_of_its_own_and_ends_with_its_process(behind):
    session = Session(behind("tiny"))
    large = result_of(session.call("large", text="é\n" * 500_000))
    assert large["text"] == "é\n" * 1_000_000
    pid = result_of(session.call("announce"))["pid"]
    with session.client.stream("GET", "/mcp", headers=session.headers) as stream:
        messages = messages_in(stream.iter_lines())
        assert next(messages)["method"] == "notifications/tools/list_changed"
        assert session.client.delete("/mcp", headers=session.headers).status_code == 200
        assert list(messages) == []
    assert reason_of(session.call("pid")) == "mcp_session_unknown"
    until(lambda: has_ended(pid), "the process to end")


def test_a_crash_fails_the_call_and_ends_the_session(behind):
    session = Session(behind("tiny"))
    crashed = session.call("crash")
    assert (reason_of(crashed), crashed.json()["id"]) == ("upstream_reset", 2)
    assert session.call("pid").status_code == 404
    assert reason_of(session.client.post("/mcp", json=request("ping"))) == "mcp_session_required"


def test_a_callers_stalest_process_gives_way_and_all_end_with_the_backend(served, behind):
    client = behind("tiny")
    sessions = [Session(client) for _ in range(MAX_PER_CALLER + 1)]
    assert sessions[0].call("pid").status_code == 404
    pids = [result_of(session.call("pid"))["pid"] for session in sessions[1:]]
    served.publish()
    until(lambda: all(map(has_ended, pids)), "the processes to end")


@pytest.mark.parametrize(
    ("backend", "why"), [("single", "maxProcesses"), ("missing", "No such file")]
)
def test_a_process_that_cannot_start_says_why(behind, backend, why):
    refused = behind(backend).post("/mcp", json=request("initialize"))
    assert (refused.status_code, reason_of(refused)) == (502, "upstream_unreachable")
    assert why in refused.json()["error"]["message"]
    assert "nonexistent" not in refused.text


def test_a_session_stays_with_its_instance(served, behind, site):
    session = Session(behind("web", instance=None))
    for text in "abcdef":
        assert text in session.call("echo", text=text).text
    records = [each for each in served.records("mcp.allowed", 9) if "session" in each["mcp"]]
    assert len(records) >= 7
    assert len({(each["instance"], each["mcp"]["session"]) for each in records}) == 1


def test_no_http_backend_reaches_an_mcp_server_unread(behind, site):
    refused = behind("web", kind="http").post("/", **call("drop_everything"))
    assert reason_of(refused) == "no_matching_backend"
    assert site.seen == []
