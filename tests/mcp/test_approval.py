"""Calls that wait for a person."""

import json
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from tests.mcp.parts import Session, call, reason_of, reply_of, sessionless
from tests.support.people import access_policy

REFUNDS_WAIT = {"tools": ["echo"], "approveTools": ["refund"]}
LARGE_REFUNDS_WAIT = """
forbid (principal, action == Action::"mcpCallTool", resource)
when { context.tool == "refund" }
unless {
  context.approved || (context.numbers.hasTag("amount") && context.numbers.getTag("amount") <= 100)
};
"""


@pytest.fixture
def threads():
    with ThreadPoolExecutor() as threads:
        yield threads


def administer(served, *arguments):
    done = served.installation.call(served.installation.roles.admin(*arguments))
    assert done.returncode == 0, done.stderr
    return done.stdout


def filed(served, count=1):
    return served.records("approval.requested", count)[count - 1]["request"]


def test_an_approval_is_for_one_call(served, publish, site, threads):
    publish(mcp=REFUNDS_WAIT)
    client = served.client(timeout=60)
    tools = reply_of(client.post("/mcp", **sessionless("tools/list")))["result"]["tools"]
    assert [tool["name"] for tool in tools] == ["echo", "refund"]

    first = threads.submit(client.post, "/mcp", **call("refund", amount=5))
    request = filed(served)
    (shown,) = json.loads(administer(served, "requests", "--json"))
    assert (shown["kind"], shown["summary"]) == ("tool", 'refund {"amount": 5}')
    assert site.ran == []
    administer(served, "approve", request)
    assert not reply_of(first.result())["result"]["isError"]
    assert served.records("mcp.allowed", 2)[1]["mcp"]["approval"] == request

    second = threads.submit(client.post, "/mcp", **call("refund", amount=5))
    administer(served, "deny", filed(served, 2), "--comment", "Not twice")
    assert reason_of(second.result()) == "approval_denied"
    assert "Not twice" in second.result().json()["result"]["content"][0]["text"]
    assert site.ran == [("refund", 5)]


def test_a_policy_may_ask_for_approval_by_the_arguments(served, publish, site, threads):
    publish(access_policy(LARGE_REFUNDS_WAIT), mcp={"tools": ["refund"]})
    client = served.client(timeout=60)
    assert reason_of(client.post("/mcp", **call("refund", amount=100))) is None
    large = threads.submit(client.post, "/mcp", **call("refund", amount=101))
    request = filed(served)
    assert site.ran == [("refund", 100)]
    administer(served, "approve", request)
    assert reason_of(large.result()) is None
    assert site.ran == [("refund", 100), ("refund", 101)]


def test_an_approval_does_not_outweigh_a_later_rule(served, publish, site, threads):
    publish(mcp=REFUNDS_WAIT)
    waiting = threads.submit(served.client(timeout=60).post, "/mcp", **call("refund", amount=5))
    request = filed(served)
    publish(mcp={"tools": ["echo"]})
    administer(served, "approve", request)
    assert reason_of(waiting.result()) == "mcp_not_listed"
    assert site.ran == []


def test_silence_refuses(served, publish, site):
    publish(mcp={**REFUNDS_WAIT, "approvalTimeout": "1s"})
    refused = served.client().post("/mcp", **call("refund", amount=5))
    assert reason_of(refused) == "approval_timeout"
    assert refused.json()["result"]["isError"]
    assert site.ran == []


def test_a_client_that_cancels_or_leaves_withdraws_its_request(served, publish, site, threads):
    publish(mcp=REFUNDS_WAIT)
    session = Session(served.client(timeout=60))
    waiting = threads.submit(session.call, "refund", amount=5)
    filed(served)
    session.post(
        {"jsonrpc": "2.0", "method": "notifications/cancelled", "params": {"requestId": 2}}
    )
    assert reason_of(waiting.result()) == "cancelled_during_approval"

    with pytest.raises(httpx.ReadTimeout):
        session.client.post("/mcp", **call("refund", amount=5), timeout=0.3)
    assert [each["outcome"] for each in served.records("approval.ended", 2)] == ["withdrawn"] * 2
    assert site.ran == []
