"""Messages, events, replies and tickets, with no gateway."""

import json
import re
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from gatepass.access.judging import Principal, Ruling
from gatepass.mcp import wire
from gatepass.mcp.framing import Event, Events, Lines, TooLargeError
from gatepass.pki.ca import CertificateAuthority
from gatepass.pki.certificates import Role
from gatepass.resources.manifests import parse_object
from gatepass.resources.mcp import McpTerms
from gatepass.times import utc_now
from gatepass_dataplane.connector.backends import LocalBackend
from gatepass_dataplane.http.heads import Response
from gatepass_dataplane.http.problems import ProblemError
from gatepass_dataplane.mcp import messages, replies
from gatepass_dataplane.mcp.approving import question_for
from gatepass_dataplane.mcp.calls import Call, endpoint
from gatepass_dataplane.mcp.messages import Item
from gatepass_dataplane.mcp.refusals import McpReason
from gatepass_dataplane.mcp.rules import Rules
from gatepass_dataplane.mcp.sessions import Ticket
from gatepass_dataplane.mcp.stdio import Way
from gatepass_dataplane.postgres.budget import Budget
from tests.mcp.parts import request, sessionless

AS_JSON = {b"content-type": b"application/json; charset=utf-8"}
LISTED = {"jsonrpc": "2.0", "id": 1, "result": {"tools": [{"name": "a"}, {"name": "b"}, "c"]}}


def items(message, *, has_session=False):
    body = message if isinstance(message, bytes) else json.dumps(message).encode()
    return messages.items_of(messages.read_message(body, AS_JSON), has_session=has_session)


def reason(action, *arguments, **options):
    with pytest.raises(ProblemError) as raised:
        action(*arguments, **options)
    return raised.value.reason


def with_argument(text):
    start = b'{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"a","arguments":{"x":'
    return start + text + b"}}}"


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        (request("tools/call", name="a", arguments=None), [("tool", "a")]),
        (request("resources/subscribe", uri="a:b"), [("resource", "a:b")]),
        (
            request("completion/complete", ref={"type": "ref/prompt", "name": "a"}),
            [("prompt", "a")],
        ),
        (
            request("completion/complete", ref={"type": "ref/resource", "uri": "a:{b}"}),
            [("resource", "a:{b}")],
        ),
        (
            request(
                "subscriptions/listen", notifications={"resourceSubscriptions": ["a:1", "a:2"]}
            ),
            [("resource", "a:1"), ("resource", "a:2")],
        ),
        (with_argument(b'[{"a":1,"A":"\\ud83d\\ude00"}]'), [("tool", "a")]),
        (with_argument(b"[5.0, 1e2, -0.0, 1e23, 0.10000000000000001]"), [("tool", "a")]),
        (request("tools/list"), []),
    ],
)
def test_what_a_message_asks_for(message, expected):
    assert items(message) == expected


@pytest.mark.parametrize(
    "message",
    [
        request("tools/call", name="a", Name="b"),
        request("tools/call", name="a", Arguments={"x": 1}),
        request("tools/call") | {"params": {"name": "a", "argument\u017f": {"x": 1}}},
        request("tools/call", name="a", arguments={"path": "a", "PATH": "b"}),
        request("tools/call", name="a", arguments="{}"),
        request("tools/call", name="a "),
        request("tools/call", name="a\0b"),
        request("tools/call", name=["a"]),
        request("tools/call"),
        request("completion/complete", ref={"type": "ref/other", "name": "a"}),
        request("subscriptions/listen", notifications={"ResourceSubscriptions": ["a:1"]}),
        request("subscriptions/listen", notifications={"resourceSubscriptions": "a:1"}),
        request("ping") | {"Method": "tools/call"},
        request("ping") | {"result": {}},
        request("ping") | {"params": ["a"]},
        request("ping") | {"jsonrpc": "1.0"},
        request("ping", None),
        request("ping", True),
        request("ping", 1.5),
        with_argument(b'{"a":1,"\\u0061":2}'),
        with_argument(b'{"options":{"force":false,"Force":true}}'),
        with_argument(b"99.99999999999999999999"),
        with_argument(b"9007199254740993.0"),
        with_argument(b"1e-99999999999999999999"),
        request("tasks/list", _META={}),
    ],
)
def test_what_could_be_read_in_two_ways_is_refused(message):
    assert reason(items, message) == McpReason.MALFORMED


@pytest.mark.parametrize(
    "text",
    [b"NaN", b"1e999", b'"\\ud800"', b'"\xff"', b"9" * 5000, b"[" * 70 + b"]" * 70, b"[" * 99_999],
    ids=["nan", "infinite", "surrogate", "latin-1", "digits", "deep", "deeper"],
)
def test_only_plain_json_is_read(text):
    assert reason(items, with_argument(text)) == McpReason.NOT_JSON


def test_a_call_cannot_pass_as_a_notification():
    message = {"jsonrpc": "2.0", "method": "tools/call", "params": {"name": "a"}}
    assert reason(items, message) == McpReason.UNKNOWN_METHOD


@pytest.mark.parametrize(
    "message", [request("tasks/list"), {"jsonrpc": "2.0", "id": 1, "result": {}}]
)
def test_tasks_and_replies_need_a_session(message):
    assert items(message, has_session=True) == []
    assert reason(items, message) in (McpReason.UNKNOWN_METHOD, McpReason.SESSION_REQUIRED)


def test_headers_must_say_what_the_body_does():
    post = sessionless("prompts/get", name="grüß")
    message = messages.read_message(wire.encode(post["json"]), AS_JSON)
    headers = {name.encode(): wire.to_header(text) for name, text in post["headers"].items()}
    messages.check_headers(message, headers)
    for name in (wire.NAME_HEADER, wire.METHOD_HEADER, wire.VERSION_HEADER):
        without = {key: value for key, value in headers.items() if key != name}
        for wrong in (without, headers | {name: b"other"}, headers | {name: b"=?base64?*?="}):
            assert reason(messages.check_headers, message, wrong) == McpReason.HEADER_MISMATCH
    for doubtful in ([(b"mcp-name", b"a")] * 2, [(b"mcp_session_id", b"a")]):
        assert reason(messages.single_headers, doubtful) == McpReason.HEADER_MISMATCH


@given(st.text())
def test_any_text_survives_a_header(text):
    assert wire.from_header(wire.to_header(text)) == text


@pytest.mark.parametrize(
    "tail", ["../key", "%2e%2e/key", "%252e%252e%252fkey", "..\\key", "a/..", "a%00", "..;/key"]
)
def test_a_uri_cannot_climb_out_of_its_glob(tail):
    terms, who = McpTerms(resources=("file:///docs/*",)), Principal("agent", is_person=False)
    rules = Rules(terms, None, None, who, utc_now())
    assert rules.shows(Item("resource", "file:///docs/a..b/my%20notes"))
    uri = Item("resource", f"file:///docs/{tail}")
    assert reason(rules.check, uri, {}) == McpReason.AMBIGUOUS_URI


def rules_of(**terms):
    return Rules(
        McpTerms.model_validate(terms), None, None, Principal("a", is_person=False), utc_now()
    )


@pytest.mark.parametrize("tail", ["#.md", "?.md", "%23.md", "%253F.md"])
def test_a_query_or_fragment_cannot_complete_a_glob(tail):
    rules = rules_of(resources=["file:///docs/*.md", "find://{a,b}*"])
    assert rules.shows(Item("resource", f"file:///docs/notes.md{tail}"))
    assert rules.shows(Item("resource", "find://a{?query}"))
    assert reason(rules.check, Item("resource", f"file:///docs/key{tail}"), {}) == "mcp_not_listed"


@pytest.mark.parametrize("tool", ["Refund", "\uff52efund", "droptable", "DROPTABLE"])
def test_no_spelling_of_a_tool_avoids_its_approval(tool):
    rules = rules_of(tools=["*"], approveTools=["refund", "dropT*", "x[Z-a]"])
    assert rules.check(Item("tool", tool), {}).needs_approval
    assert not rules.check(Item("tool", "echo"), {}).needs_approval


def test_a_verdict_says_when_the_clock_may_change_it():
    until = utc_now()
    judge = SimpleNamespace(tool=lambda *_: Ruling(allowed=True, until=until))
    rules = replace(rules_of(tools=["a"]), judge=judge, resource=object())
    assert Call(items=[Item("tool", "a")]).verdict(rules).until == until


def test_an_approver_is_told_where_the_call_would_run():
    body = wire.encode(request("tools/call", name="a"))
    call = Call(messages.read_message(body, AS_JSON), [Item("tool", "a")])
    behind = SimpleNamespace(address="sv::site::one"), SimpleNamespace(name="production")
    way = Way(Mock(tunnel="t"), Mock(), Mock(behind=behind), "eu")
    details = question_for(call, way, rules_of()).details
    where = details["instance"], details["connector_backend"], details["remote_hint"]
    assert where == ("sv::site::one", "production", "eu")


@pytest.mark.parametrize(
    ("prefix", "path", "expected"),
    [
        (b"/rpc", b"/", b"/rpc"),
        (b"/rpc", b"/mcp", b"/rpc"),
        (b"/rpc", b"/rpc/", b"/rpc/"),
        (b"", b"/", b"/"),
        (b"", b"/mcp", b"/mcp"),
    ],
)
def test_requests_go_to_the_one_endpoint(prefix, path, expected):
    assert endpoint(prefix, path) == expected
    assert reason(endpoint, prefix, b"/mcp/admin") == McpReason.NOT_THE_ENDPOINT


@given(st.sampled_from([b"\n", b"\r", b"\r\n"]), st.sets(st.integers(0, 90)))
def test_events_are_the_same_however_they_are_cut(newline, cuts):
    text = (
        b"\xef\xbb\xbfid: 1\ndata\n\n: ping\n\nevent: message\ndata: {\ndata:}\nx: y\n\ndata: half"
    )
    text, events, edges = text.replace(b"\n", newline), Events(), sorted(cuts)
    pieces = [text[a:b] for a, b in zip([0, *edges], [*edges, None], strict=True)]
    found = [event for piece in pieces for event in events.feed(piece)]
    assert found == [
        Event(b"", b"id: 1\n"),
        Event(None, b": ping\n"),
        Event(b"{\n}", b"event: message\n"),
    ]
    assert Events().feed(b"".join(event.encode() for event in found)) == found


@pytest.mark.parametrize(
    ("reader", "piece"), [(Lines, b"x" * 6), (Events, b"data: x\n"), (Events, b"id: x\n")]
)
def test_no_message_grows_without_bound(reader, piece):
    with pytest.raises(TooLargeError):
        reader(100).feed(piece * 100)


def filtering():
    return replies.Replies(
        9, lambda item: item.name == "a", lambda _: None, replies.Allowance("a/b")
    )


def test_one_tenants_servers_leave_room_for_anothers(monkeypatch):
    monkeypatch.setattr(replies, "BUDGET", Budget(100))
    first, second, other = map(replies.Allowance, ["a/one", "a/two", "b/one"])
    first.hold(50)
    assert reason(second.hold, 1) == "buffers_full"
    other.hold(50)
    first.hold(0)
    second.hold(50)


def head(media, *headers, status=200):
    return Response(status, [(b"content-type", media), *headers], 1, False, 0, [])


def test_a_list_is_filtered_on_whichever_stream_it_comes():
    rewrite, before = filtering(), replies.BUDGET.left
    stream = Event(wire.encode(LISTED), b"id: 4\n").encode()
    begun, content = rewrite(head(wire.EVENT_STREAM, (b"mcp-session-id", b"s")), stream[:50], False)
    assert (begun.length, content) == (None, b"")
    assert b"mcp-session-id" not in dict(begun.headers)
    assert replies.BUDGET.left < before
    (event,) = Events().feed(rewrite(None, stream[50:], False)[1])
    assert (event.id, json.loads(event.data)["result"]) == (b"4", {"tools": [{"name": "a"}]})
    assert (rewrite.hidden, replies.BUDGET.left) == (2, before)


def test_no_news_comes_of_a_resource_that_is_hidden():
    def update(uri):
        news = {"jsonrpc": "2.0", "method": "notifications/resources/updated"}
        event = Event(wire.encode(news | {"params": {"uri": uri}})).encode()
        return Events().feed(filtering()(head(wire.EVENT_STREAM), event, True)[1])

    assert (len(update("a")), update("b")) == (1, [])


def test_what_needs_no_change_keeps_its_bytes():
    body = b'{"jsonrpc": "2.0", "id": 9, "result": {"n": 1.10000000000000000001}}'
    assert filtering()(head(wire.JSON), body, True)[1] == body
    assert filtering()(head(b"text/plain", status=401), b"who?", True)[1] == b"who?"


def test_a_reply_that_cannot_be_filtered_is_not_passed_on():
    listed = wire.encode(LISTED)
    for response, body in [
        (head(wire.JSON, (b"content-encoding", b"gzip")), listed),
        (head(wire.JSON), b"[%b]" % listed),
        (head(wire.EVENT_STREAM), b"data: %b,\n\n" % listed),
    ]:
        assert reason(filtering(), response, body, True) == "malformed_response"
    long = wire.encode(LISTED | {"result": {"tools": [{}] * (replies.MAX_LISTED + 1)}})
    assert reason(filtering(), head(wire.JSON), long, True) == "response_too_large"


def test_a_ticket_counts_only_as_a_gateway_signed_it():
    now, ticket = utc_now(), Ticket("me", "session", None, None)
    ca, stranger = CertificateAuthority.generate(now), CertificateAuthority.generate(now)

    def header(ticket=ticket, by=ca, role=Role.GATEWAY):
        return ticket.as_header(by.issue(role, now))

    good = header()
    assert Ticket.from_header(good, "me", [ca.certificate], now) == ticket
    other = header(Ticket("me", "another", None, None))
    spliced = b".".join([other.split(b".")[0], *good.split(b".")[1:]])
    for bad, holder, at in [
        (good, "you", now),
        (good, "me", now + timedelta(days=4000)),
        (spliced, "me", now),
        (header(by=stranger), "me", now),
        (header(role=Role.OPERATOR), "me", now),
        (b"\xff..", "me", now),
    ]:
        refusal = reason(Ticket.from_header, bad, holder, [ca.certificate], at)
        assert refusal == McpReason.SESSION_UNKNOWN


def test_every_reason_is_documented_and_the_examples_are_valid():
    text = (Path(__file__).parents[2] / "docs/mcp.md").read_text()
    assert [code for code in McpReason if f"`{code}`" not in text] == []
    backend, connector = map(yaml.safe_load, re.findall(r"```yaml\n(.*?)```", text, re.DOTALL))
    assert parse_object(backend).spec.mcp.needs_approval("refund")
    offers = [LocalBackend.model_validate(each).offer for each in connector["backends"]]
    assert [(each.kind, each.is_stdio) for each in offers] == [("mcp", False), ("mcp", True)]
