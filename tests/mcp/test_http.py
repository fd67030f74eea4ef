"""The official SDK on both sides of a real gateway, and requests that it would never send."""

import asyncio
import hashlib
import json

import httpx
import pytest
from mcp import MCPError
from mcp.types import ElicitResult

from tests.mcp.parts import (
    ACCEPT,
    NEW,
    OLD,
    TERMS,
    Session,
    call,
    messages_in,
    reason_of,
    reply_of,
    request,
    sdk_client,
    serving_http,
    sessionless,
    text_of,
)
from tests.support.databases import until
from tests.support.people import access_policy
from tests.support.policy import Agent, aauth_policy, gateway, permission, route, secret
from tests.support.served import INTERNAL

LARGE_REFUNDS = """
@id("large-refunds")
forbid (principal, action == Action::"mcpCallTool", resource)
when { context.tool == "refund" }
unless { context.numbers.hasTag("amount") && context.numbers.getTag("amount") <= 100 };
"""
NO_COUNTING = """
forbid (principal, action == Action::"mcpCallTool", resource)
when { ["count", "endless"].contains(context.tool) };
forbid (principal, action == Action::"mcpReadResource", resource)
when { context.uri == "docs://public/readme" };
"""


@pytest.mark.parametrize("mode", [OLD, "auto"])
async def test_the_sdk_sees_and_uses_only_what_is_listed(served, publish, site, mode):
    publish()
    async with sdk_client(served.proxy, mode) as client:
        assert (client.protocol_version == NEW) == (mode == "auto")
        tools = await client.list_tools()
        assert {tool.name for tool in tools.tools} == set(TERMS["tools"])
        assert text_of(await client.call_tool("echo", {"text": "héllo"})) == "héllo"
        assert text_of(await client.call_tool("deploy", {"region": "eu"})) == "deployed to eu"
        refused = await client.call_tool("drop_everything")
        assert refused.is_error
        assert "You may not use the tool 'drop_everything'" in text_of(refused)

        resources = (await client.list_resources()).resources
        assert [str(each.uri) for each in resources] == ["docs://public/readme"]
        templates = (await client.list_resource_templates()).resource_templates
        assert [each.uri_template for each in templates] == ["docs://public/pages/{page}"]
        assert (await client.read_resource("docs://public/pages/7")).contents[0].text == "page 7"
        with pytest.raises(MCPError, match="mcp_not_listed"):
            await client.read_resource("docs://private/keys")

        assert [each.name for each in (await client.list_prompts()).prompts] == ["greet"]
        assert (await client.get_prompt("greet")).messages[0].content.text == "Hello"
        with pytest.raises(MCPError, match="mcp_not_listed"):
            await client.get_prompt("internal")
    assert site.ran == [("echo", "héllo"), ("deploy", "eu")]
    assert served.records("mcp.refused")[0]["id"] in text_of(refused)


@pytest.mark.parametrize("mode", [OLD, NEW])
async def test_progress_arrives_while_the_tool_runs_and_a_cancel_ends_it(
    served, publish, site, mode
):
    publish()
    progressed = asyncio.Event()

    async def on_progress(*_):
        progressed.set()

    async with sdk_client(served.proxy, mode) as client:
        running = asyncio.create_task(client.call_tool("endless", progress_callback=on_progress))
        await asyncio.wait_for(progressed.wait(), 20)
        assert site.ran == []
        running.cancel()
        await asyncio.to_thread(until, lambda: site.ran, "the tool to be cancelled")


async def test_a_server_may_ask_its_client(served, publish):
    async def agree(*_):
        return ElicitResult(action="accept", content={"agreed": True})

    publish()
    async with sdk_client(served.proxy, OLD, elicitation_callback=agree) as client:
        assert text_of(await client.call_tool("confirm")) == "accept"


def test_lists_in_plain_json_are_filtered_and_private(served, publish):
    with serving_http(json_response=True) as site:
        publish(url=site.url, mcp={"tools": ["e*"]})
        listed = served.client().post("/", **sessionless("tools/list"))
    assert listed.headers["content-type"] == "application/json"
    result = listed.json()["result"]
    assert [tool["name"] for tool in result["tools"]] == ["echo", "endless"]
    assert result["cacheScope"] == "private"


def test_nothing_is_allowed_without_an_entry(served, publish, site):
    publish(mcp=None)
    client = served.client()
    assert reply_of(client.post("/mcp", **sessionless("tools/list")))["result"]["tools"] == []
    assert reason_of(client.post("/mcp", **call("echo", text="x"))) == "mcp_not_listed"
    assert site.ran == []


def test_cedar_judges_arguments_and_hides_what_no_call_could_use(served, publish, site):
    publish(access_policy(LARGE_REFUNDS + NO_COUNTING))
    client = served.client()
    tools = reply_of(client.post("/mcp", **sessionless("tools/list")))["result"]["tools"]
    assert {tool["name"] for tool in tools} == set(TERMS["tools"]) - {"count", "endless"}
    assert not reply_of(client.post("/mcp", **call("refund", amount=100)))["result"]["isError"]
    for arguments in [{"amount": 101}, {"amount": "101"}, {"Amount": 101}, {}]:
        refused = client.post("/mcp", **call("refund", **arguments))
        assert (refused.status_code, reason_of(refused)) == (200, "forbidden_by_policy")
        assert "default/people#large-refunds" in refused.json()["result"]["content"][0]["text"]
    assert site.ran == [("refund", 100)]
    for uri in ["docs://public/readme", "docs://public/%72eadme"]:
        read = client.post("/mcp", **sessionless("resources/read", uri=uri))
        assert reason_of(read) == "forbidden_by_policy"


def test_a_new_forbid_ends_a_call_that_is_running(served, publish, site):
    publish()
    running = call("endless", meta={"progressToken": "t"})
    with served.client(timeout=30).stream("POST", "/mcp", **running) as response:
        messages = messages_in(response.iter_lines())
        assert next(messages)["method"] == "notifications/progress"
        publish(access_policy(NO_COUNTING))
        with pytest.raises(httpx.TransportError):
            next(messages)
    until(lambda: site.ran == [("endless", "ended")], "the server to hear of it")
    assert served.records("mcp.ended")[0]["close_reason"] == "forbidden_by_policy"


def test_what_is_not_understood_never_reaches_the_server(served, publish, site):
    publish()
    client, echo = served.client(), call("echo", text="x")
    as_json = {**ACCEPT, "content-type": "application/json"}
    twice = '{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"x","name":"echo"}}'
    misnamed = {**echo, "headers": {**echo["headers"], "mcp-name": "drop_everything"}}
    from_a_page = {**echo, "headers": {**echo["headers"], "origin": "https://example.com"}}
    for response, status, reason in [
        (client.post("/mcp", json=[echo["json"]], headers=ACCEPT), 400, "mcp_malformed"),
        (client.post("/mcp", content=twice, headers=as_json), 400, "mcp_malformed"),
        (client.post("/mcp", content="{", headers=as_json), 400, "mcp_not_json"),
        (client.post("/mcp", content="{}"), 415, "mcp_unsupported_media"),
        (client.post("/mcp", **sessionless("admin/wipe")), 404, "mcp_unknown_method"),
        (client.post("/mcp", **misnamed), 400, "mcp_header_mismatch"),
        (client.post("/mcp", **from_a_page), 403, "mcp_origin"),
        (client.post("/admin", **echo), 404, "mcp_not_the_endpoint"),
        (client.get("/mcp", headers=ACCEPT), 405, "mcp_http_method"),
        (client.put("/mcp", **echo), 405, "mcp_http_method"),
    ]:
        assert (response.status_code, reason_of(response)) == (status, reason)
        assert response.json()["error"]["data"]["audit_id"] == response.headers["gatepass-audit-id"]
    assert site.seen == []


def test_the_server_gets_the_gateways_credential_and_the_callers_name(served, publish, site):
    credentials = {"secretRef": {"name": "token", "key": "value"}}
    publish(secret("token", value="s3cret"), credentials=credentials)
    echo = call("echo", text="x")
    echo["headers"] |= {"authorization": "Bearer mine", "x-auth-user-id": "root"}
    assert served.client().post("/mcp?tool=drop_everything", **echo).status_code == 200
    (seen,) = site.seen
    assert (seen["path"], seen["query"], seen["authorization"]) == ("/rpc", b"", "Bearer s3cret")
    assert served.identity in seen.values()
    assert "root" not in seen.values()


def test_a_session_is_its_holders_alone_at_every_replica(served, publish, site, client_of):
    other = Agent("tester-0123abcd")
    replica = served.installation.second_gateway()
    publish(permission(other, f"{INTERNAL}:80", name="other"))
    session = Session(served.client())
    assert session.call("echo", client_of(served.agent, replica), text="a").status_code == 200
    assert reason_of(session.call("echo", client_of(other), text="b")) == "mcp_session_unknown"

    bare = {**ACCEPT, "mcp-session-id": site.seen[-1]["mcp-session-id"]}
    guessed = session.client.post("/mcp", json=request("ping"), headers=bare)
    assert (guessed.status_code, reason_of(guessed)) == (404, "mcp_session_unknown")
    # A 404 would tell the client that its session is over.
    unknown = session.post(request("admin/wipe"))
    assert (unknown.status_code, unknown.json()["error"]["code"]) == (200, -32601)

    assert session.client.delete("/mcp", headers=session.headers).status_code == 200
    assert session.call("echo", text="c").status_code == 404
    assert site.ran == [("echo", "a")]


def test_a_ticket_is_no_cover_for_a_request_that_the_server_takes_as_sessionless(
    served, publish, site
):
    publish()
    session, post = Session(served.client()), sessionless("tasks/list")
    site.seen.clear()
    modern = session.headers | post["headers"]
    for response in [
        session.client.post("/mcp", json=post["json"], headers=modern),
        session.client.post("/mcp", json=request("tasks/list"), headers=modern),
        session.client.delete("/mcp", headers=modern),
    ]:
        assert reason_of(response) == "mcp_header_mismatch"
    assert site.seen == []
    assert served.records("mcp.refused")[0]["status"] == 400


def test_no_server_is_sent_mirrored_arguments_that_it_would_not_check(served, publish, site):
    publish()
    session = Session(served.client())
    session.headers |= {"mcp-param-region": "us", "mcp_param_zone": "b"}
    assert session.call("deploy", region="eu").status_code == 200
    assert [name for name in site.seen[-1] if "param" in name] == []


@pytest.mark.parametrize("level", ["digest", "full"])
def test_each_call_is_recorded_with_its_arguments_only_as_configured(served, publish, level):
    publish(mcp={**TERMS, "logArguments": level})
    client = served.client()
    client.post("/mcp", **call("echo", id="a", text="hunter2"))
    client.post("/mcp", **call("echo", id="b"))
    client.post("/mcp", **call("drop_everything", id="c"))
    last = {each["mcp"]["id"]: each for each in served.records("mcp.%", 3)}
    assert (last["a"]["source_identity"], last["a"]["backend"]) == (served.identity, "default/api")
    assert last["a"]["mcp"] == {
        "method": "tools/call",
        "id": "a",
        "tool": "echo",
        "argument_names": ["text"],
        "arguments_sha256": hashlib.sha256(b'{"text":"hunter2"}').hexdigest(),
        **({"arguments": {"text": "hunter2"}} if level == "full" else {}),
        "outcome": "result",
    }
    assert ("hunter2" in json.dumps(served.records("%"))) == (level == "full")
    assert last["b"]["mcp"]["outcome"] == "tool_error"
    assert (last["c"]["mcp"]["tool"], last["c"]["reason"]) == ("drop_everything", "mcp_not_listed")


def test_a_strict_log_has_the_call_before_the_server_does(served, publish):
    publish(gateway(audit={"strict": True}))
    assert served.client().post("/mcp", **call("echo", text="x")).status_code == 200
    (allowed,), (ended,) = served.records("mcp.allowed"), served.records("mcp.ended")
    assert (allowed["mcp"]["tool"], "outcome" in allowed["mcp"]) == ("echo", False)
    assert (ended["record"], ended["mcp"]["outcome"]) == (allowed["id"], "result")


def test_scopes_bind_each_request(served, publish, site, client_of):
    scoped = Agent("tester-0123abcd")
    for pattern, reason in [("other::* /*", "out_of_scope"), ("api::POST /mcp", None)]:
        scopes = {"proxyPath": [pattern]}
        publish(permission(scoped, f"{INTERNAL}:80", name="scoped", scopes=scopes))
        assert reason_of(client_of(scoped).post("/mcp", **call("echo", text=pattern))) == reason
    assert site.ran == [("echo", "api::POST /mcp")]
    session = Session(client_of(scoped))
    assert reason_of(session.client.delete("/mcp", headers=session.headers)) == "out_of_scope"


def test_no_route_leads_to_it(served, publish, site):
    publish(gateway(http={"routes": [route()]}), aauth_policy(mode="Permissive"))
    answer = httpx.post(f"{served.outside}/mcp", **call("echo", text="x"), trust_env=False)
    assert reason_of(answer) == "backend_unavailable"
    assert site.seen == []


def test_a_large_call_is_judged_like_any_other(served, publish, site):
    publish()
    client, text = served.client(), "x" * 200_000
    assert text in client.post("/mcp", **call("echo", text=text)).text
    assert reason_of(client.post("/mcp", **call("drop_everything", text=text))) == "mcp_not_listed"
    assert len(site.seen) == 1


def test_a_failure_is_a_reply_to_its_request(served, publish):
    publish(url=served.upstream.url, maxBodyBytes=1000)
    client = served.client()
    failed = client.post("/mcp", **call("echo", id=7, text="x"))
    assert (failed.status_code, reason_of(failed)) == (502, "malformed_response")
    assert (failed.json()["id"], failed.json()["error"]["code"]) == (7, -32603)
    assert client.post("/mcp", **call("echo", text="x" * 1000)).status_code == 413
