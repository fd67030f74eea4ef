"""People, through `gatepass mcp proxy` and the bridge that it runs."""

import asyncio
import json
from contextlib import asynccontextmanager
from functools import partial

import httpx
import pytest
from mcp import Client, MCPError, StdioServerParameters
from mcp.server.streamable_http import EventMessage, EventStore

from gatepass.destinations import parse_destination
from gatepass.mcp.bridge import Bridge
from gatepass.mcp.posting import Endpoint
from gatepass.people.home import Home
from gatepass.tunnel.client import TunnelClient
from gatepass.tunnel.tls import client_context
from tests.mcp.parts import OLD, call, request, serving_http, text_of
from tests.support.people import access_policy, log_in, people_gateway
from tests.support.programs import GATEPASS
from tests.support.served import INTERNAL
from tests.support.waiting import DEADLINE, eventually

SUPPORT = """
permit (principal in Group::"support", action == Action::"mcpConnect", resource);
permit (principal in Group::"support", action == Action::"mcpCallTool", resource)
when { ["echo", "deploy", "count"].contains(context.tool) };
"""
GREETING = request(
    "initialize",
    protocolVersion="2025-11-25",
    capabilities={},
    clientInfo={"name": "test", "version": "1"},
)


@pytest.mark.parametrize("mode", [OLD, "auto"])
async def test_a_person_uses_the_tools_that_a_policy_permits(served, publish, site, tmp_path, mode):
    async def on_progress(step, *_):
        steps.append(step)

    publish(people_gateway(), access_policy(SUPPORT))
    installation, home, steps = served.installation, tmp_path / "home", []
    log_in(installation.roles.state, installation.up.address, "alice", ["support"]).save(Home(home))
    proxy = StdioServerParameters(
        command=str(GATEPASS), args=["mcp", "proxy", "api"], env={"GATEPASS_HOME": str(home)}
    )
    async with Client(proxy, mode=mode) as client:
        tools = await client.list_tools()
        assert {tool.name for tool in tools.tools} == {"echo", "deploy", "count"}
        assert text_of(await client.call_tool("deploy", {"region": "süd"})) == "deployed to süd"
        assert text_of(await client.call_tool("count", progress_callback=on_progress)) == "counted"
        assert "not_permitted" in text_of(await client.call_tool("refund", {"amount": 1}))
        with pytest.raises(MCPError, match="not_permitted"):
            await client.get_prompt("greet")
    assert (site.ran, steps) == ([("deploy", "süd")], [1, 2])
    assert {each["source_identity"] for each in served.records("mcp.%")} == {"user:alice"}


@asynccontextmanager
async def bridged(served):
    """`(say, hear)`, for a bridge with the agent's key."""
    agent, installation = served.agent, served.installation
    trust = installation.state.ca_certificate.read_bytes()
    context = client_context(trust, agent.certificate_pem, agent.key_pem)
    client = TunnelClient(parse_destination(installation.up.address), lambda: context)
    destination, said, heard = parse_destination(f"{INTERNAL}:80"), asyncio.Queue(), asyncio.Queue()

    async def lines():
        while (message := await said.get()) is not None:
            yield json.dumps(message).encode()

    async def hear():
        return json.loads(await asyncio.wait_for(heard.get(), DEADLINE))

    bridge = Bridge(Endpoint(partial(client.open, destination), destination), heard.put)
    serving = asyncio.create_task(bridge.serve(lines()))
    try:
        yield said.put_nowait, hear
    finally:
        said.put_nowait(None)
        await serving
        await client.close()
    assert heard.empty()


async def test_a_session_that_has_ended_is_begun_anew(served, publish, site):
    def end(session):
        return httpx.delete(site.url, headers={"mcp-session-id": session}, trust_env=False)

    publish()
    async with bridged(served) as (say, hear):
        say(GREETING)
        assert "result" in await hear()
        say({"jsonrpc": "2.0", "method": "notifications/initialized"})
        await eventually(lambda: len(site.seen) == 3, "the bridge to listen")
        assert end(first := site.seen[-1]["mcp-session-id"]).status_code == 200
        say(request("tools/call", 2, name="echo", arguments={"text": "again"}))
        assert (await hear())["result"]["content"][0]["text"] == "again"
    assert site.ran == [("echo", "again")]
    assert site.seen[-1]["mcp-session-id"] != first


class Remembered(EventStore):
    def __init__(self):
        self.events = []

    async def store_event(self, stream_id, message):
        self.events.append((stream_id, message))
        return str(len(self.events) - 1)

    async def replay_events_after(self, last_event_id, send_callback):
        wanted = self.events[int(last_event_id)][0]
        for index, (stream_id, message) in enumerate(self.events):
            if index > int(last_event_id) and stream_id == wanted and message:
                await send_callback(EventMessage(message, str(index)))
        return wanted


async def test_a_stream_that_the_server_closes_early_is_resumed(served, publish):
    with serving_http(event_store=Remembered()) as site:
        publish(url=site.url, mcp={"tools": ["call_back"]})
        async with bridged(served) as (say, hear):
            say(GREETING)
            await hear()
            say({"jsonrpc": "2.0", "method": "notifications/initialized"})
            say(request("tools/call", 2, name="call_back"))
            assert (await hear())["result"]["content"][0]["text"] == "resumed"
    assert any("last-event-id" in each for each in site.seen)


async def test_a_cancelled_request_is_cut_and_never_answered(served, publish, site):
    publish()
    async with bridged(served) as (say, hear):
        say(call("endless", 5, {"progressToken": "t"})["json"])
        assert (await hear())["method"] == "notifications/progress"
        say({"jsonrpc": "2.0", "method": "notifications/cancelled", "params": {"requestId": 5}})
        await eventually(lambda: site.ran == [("endless", "ended")], "the tool to be cancelled")


async def test_every_failure_is_the_reply_to_its_request(served, publish):
    publish(maxBodyBytes=500)
    async with bridged(served) as (say, hear):
        say([])
        assert (await hear())["error"]["code"] == -32700
        say(call("echo", 4, text="x" * 500)["json"])
        too_large = await hear()
        assert (too_large["id"], too_large["error"]["data"]["reason"]) == (4, "request_too_large")
        served.publish(permit=())
        say(call("echo", 5, text="x")["json"])
        refused = await hear()
        assert refused["id"] == 5
        assert "Gatepass: " in refused["error"]["message"]
