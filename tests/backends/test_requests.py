"""An agent's requests to a Backend, through its sidecar."""

import http.client
import json
import socket

import httpx
import pytest
from websockets.exceptions import ConnectionClosedError, InvalidStatus
from websockets.sync.client import connect

from gatepass.destinations import parse_destination
from tests.support.policy import Agent
from tests.support.served import INTERNAL
from tests.support.tunnel import free_port

SPOOFED = [
    *("X-Auth-User-ID", "x-auth-scopes", "X_Auth_User_ID", "X-AUTH_Actor.ID", "X-Workspace-ID"),
    *("X-Aether-Caller-Subject", "x_aether_caller_topic", "X-Forwarded-Host", "X-Original-URL"),
    *("Forwarded", "Proxy", "X-Remote-User", "True-Client-IP"),
]


def verbatim(served, method, target, headers=None):
    """With no client in between that would tidy the request up."""
    connection = http.client.HTTPConnection(served.forwarded(), timeout=20)
    connection.request(method, target, headers=headers or {})
    with connection.getresponse() as response:
        response.read()
    connection.close()
    return response.getheader("gatepass-reason", response.status)


def test_a_request_is_forwarded_and_recorded(served):
    served.publish_backend(url=f"{served.upstream.url}/base/")
    response = served.client().post("/v1/a?key=hunter2", content=b"12345")
    assert response.json()["data"] == [{"id": "hello"}]
    seen = served.upstream.last
    assert (seen.method, seen.target, seen.body) == ("POST", "/base/v1/a?key=hunter2", b"12345")
    assert seen.headers["Host"] == served.upstream.address

    records = served.records("proxy_http_%")
    assert "hunter2" not in json.dumps(records)
    wanted = {
        "source_identity": served.identity,
        "backend": "default/api",
        "method": "POST",
        "path": "/v1/a",
        "status": 200,
        "request_bytes": 5,
        "response_bytes": len(response.content),
        "authority_mode": "direct",
    }
    assert served.records("proxy_http_%")[-1].items() >= wanted.items()
    opened = {each["id"]: each for each in served.records("tunnel.allowed")}
    assert opened[records[-1]["tunnel"]]["claim"] == "Backend default/api"


def test_a_long_path_is_recorded_whole_if_it_was_forwarded(served):
    served.publish_backend(allowPaths=["/v1/*"])
    allowed, denied = (f"/{first}/{'a' * 8000}/end" for first in ("v1", "v2"))
    assert [verbatim(served, "GET", each) for each in (allowed, denied)] == [
        200,
        "path_not_allowed",
    ]
    assert served.records("proxy_http_routed")[0]["path"] == allowed
    assert served.records("proxy_http_failed")[0]["path"] == denied[:1024]


def test_a_denial_names_its_rule_and_its_record(served):
    served.publish_backend(allowPaths=["/v1/*"], allowMethods=["get"])
    client = served.client()
    assert client.get("/v1/a").status_code == 200
    by_path, by_method = client.get("/admin"), client.delete("/v1/a")
    assert len(served.upstream.seen) == 1
    assert (by_path.status_code, by_method.status_code) == (403, 403)
    assert by_path.headers["content-type"] == "application/problem+json"
    said = [
        (each["kind"], each["reason"], each["rule"]) for each in (by_path.json(), by_method.json())
    ]
    assert said == [
        ("ACL_DENIED", "path_not_allowed", "allowPaths"),
        ("ACL_DENIED", "method_not_allowed", "allowMethods"),
    ]
    record = served.records("proxy_http_failed", 2)[0]
    assert record["id"] == by_path.json()["audit_id"] == by_path.headers["gatepass-audit-id"]
    assert (record["policy_decision"], record["path"]) == ("deny", "/admin")
    assert (
        served.installation.call(
            served.installation.up.metric("gatepass_http_requests_total", outcome="denied")
        )
        >= 2
    )


def test_policy_sees_the_path_that_the_upstream_gets(served):
    served.publish_backend(allowPaths=["/v1/*"])
    outcomes = {
        "/v1/../admin": "path_not_allowed",
        "/v1/%2e%2e/admin": "path_not_allowed",
        "/admin?/v1/": "path_not_allowed",
        "/v1/..;/admin": "bad_path",
        "/v1/..%2fadmin": "bad_path",
        "/v1/a%2Fb": "bad_path",
        "/admin/../v1/%61?q=/../%2f": 200,
    }
    assert {each: verbatim(served, "GET", each) for each in outcomes} == outcomes
    assert [each.target for each in served.upstream.seen] == ["/v1/a?q=/../%2f"]


def test_an_encoded_slash_must_be_allowed_both_ways(served):
    served.publish_backend(allowPaths=["/v1/*", "/one/*/x"], allowEncodedSlashes=True)
    assert verbatim(served, "GET", "/one/a%2Fb/x") == "path_not_allowed"
    assert verbatim(served, "GET", "/v1/..%2Fadmin") == "bad_path"
    assert verbatim(served, "GET", "/v1/@scope%2fname") == 200
    assert [each.target for each in served.upstream.seen] == ["/v1/@scope%2Fname"]


def test_a_host_other_than_the_tunnels_is_refused(served):
    served.publish_backend()
    for host in ("other.example.com", f"{INTERNAL}:81", f"{INTERNAL}.example.com"):
        assert verbatim(served, "GET", "/", {"Host": host}) == "host_mismatch"
    assert verbatim(served, "GET", "http://other.example.com/") == "host_mismatch"
    assert not served.upstream.seen
    for host in (INTERNAL.upper(), f"{INTERNAL}:80", "localhost:1234"):
        assert verbatim(served, "GET", "/", {"Host": host}) == 200
        assert served.upstream.last.headers["Host"] == served.upstream.address


def test_an_override_and_trace_get_no_further_than_the_method(served):
    served.publish_backend(allowMethods=["POST", "PATCH"])
    override = "X_HTTP-Method-Override"
    assert verbatim(served, "POST", "/", {override: "delete"}) == "method_not_allowed"
    assert verbatim(served, "POST", "/", {override: "PATCH"}) == 200
    served.publish_backend(allowMethods=["*"])
    assert verbatim(served, "PROPFIND", "/") == 200
    assert verbatim(served, "TRACE", "/") == "method_not_allowed"


@pytest.mark.parametrize(
    ("mode", "mints", "keeps"),
    [("strict", True, False), ("both", True, True), ("passthrough", False, True)],
)
def test_identity_headers_are_the_gateways_alone(served, mode, mints, keeps):
    served.publish_backend(headerMode=mode)
    headers = dict.fromkeys(SPOOFED, "forged") | {"Authorization": "mine", "X-Other": "kept"}
    headers |= {"Connection": "X-Auth-Actor-ID, x-auth-user-id, X-Hop", "X-Hop": "forged"}
    assert verbatim(served, "GET", "/", headers) == 200
    seen = served.upstream.last.headers
    assert "forged" not in seen.values()
    assert (seen["X-Other"], "Authorization" in seen) == ("kept", keeps)
    minted = {
        "x-auth-tenant-id": "default",
        "x-auth-user-id": served.identity,
        "x-auth-principal-type": "Agent",
        "x-auth-actor-id": served.identity,
        "x-auth-actor-type": "Agent",
        "x-auth-authority-mode": "direct",
        "x-auth-workspace-access": "0",
        "x-aether-caller-topic": served.identity,
    }
    found = {name.lower(): value for name, value in seen.items() if name.lower().startswith("x-a")}
    assert found == (minted if mints else {})


@pytest.mark.parametrize(
    ("name", "told"), [("zoë, the:agent", "zo%C3%AB%2C%20the:agent"), ("aauth:a", "aauth%3Aa")]
)
def test_a_free_name_stays_text_and_is_never_an_outside_callers(served, name, told):
    served.agent = Agent(name)
    served.publish_backend()
    served.client().get("/")
    assert served.upstream.last.headers["X-Auth-User-ID"] == told


def test_a_redirect_is_the_callers_to_follow(served):
    served.publish_backend()
    response = served.client().get("/moved")
    assert (response.status_code, response.headers["location"]) == (307, "/elsewhere")
    assert len(served.upstream.seen) == 1


def test_tunnels_share_the_upstreams_connections(served):
    served.publish_backend()
    assert [verbatim(served, "GET", "/") for _ in range(3)] == [200] * 3
    assert len({each.peer for each in served.upstream.seen}) == 1


def test_events_arrive_as_they_are_produced_and_the_stream_is_recorded_twice(served):
    served.publish_backend()
    with served.client().stream("GET", "/events") as response:
        lines = filter(None, response.iter_lines())
        for event in ("one", "two"):
            served.upstream.say(event)
            assert next(lines) == f"data: {event}"
        (routed,) = served.records("proxy_http_routed")
        served.upstream.say(None)
        assert list(lines) == []
    (closed,) = served.records("proxy_http_stream_closed")
    assert (routed["result"], closed["record"]) == ("running", routed["id"])
    assert (closed["close_reason"], closed["response_bytes"]) == ("completed", 22)


def test_a_websocket_is_judged_by_its_path_and_ends_with_its_permission(served):
    served.publish_backend(allowPaths=["/v1/*"])

    def opened(path):
        sock = socket.create_connection(parse_destination(served.forwarded()))
        return connect(f"ws://{INTERNAL}{path}", sock=sock)

    with pytest.raises(InvalidStatus, match="403"):
        opened("/socket")
    with opened("/v1/socket") as websocket:
        websocket.send("hello")
        assert websocket.recv(20) == "hello"
        assert served.upstream.last.headers["X-Auth-User-ID"] == served.identity
        served.publish(permit=())
        with pytest.raises(ConnectionClosedError):
            websocket.recv(20)


def test_a_rule_edit_applies_to_an_open_connection_and_to_a_stream(served):
    served.publish_backend()
    client = served.client()
    with client.stream("GET", "/v1/events") as response:
        lines = filter(None, response.iter_lines())
        assert client.get("/v2/a").status_code == 200
        served.publish_backend(allowPaths=["/v1/*"])
        assert client.get("/v2/a").status_code == 403
        served.upstream.say("still allowed")
        assert next(lines) == "data: still allowed"
        served.publish_backend(allowPaths=["/v2/*"])
        with pytest.raises(httpx.TransportError):
            next(lines)
    (closed,) = (each for each in served.records("%stream_closed") if each["path"] == "/v1/events")
    assert closed["close_reason"] == "path_not_allowed"


def test_failures_have_aethers_kinds(served):
    def kind(response):
        return response.status_code, response.json()["kind"]

    served.publish_backend(maxBodyBytes=4, idleTimeout="200ms")
    assert kind(served.client().put("/", content=b"12345")) == (413, "PAYLOAD_TOO_LARGE")
    assert served.client().put("/", content=b"1234").status_code == 200
    with pytest.raises(httpx.TransportError):
        served.client().get("/events")

    served.publish_backend(url=f"http://localhost:{free_port()}")
    assert kind(served.client().get("/")) == (502, "DIAL_FAILED")
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        served.publish_backend(url=url, firstByteTimeout="200ms")
        assert kind(served.client().get("/")) == (504, "TIMEOUT")
    failed = served.records("proxy_http_failed", 3)
    assert [each["error_kind"] for each in failed] == [
        "PAYLOAD_TOO_LARGE",
        "DIAL_FAILED",
        "TIMEOUT",
    ]


def test_ambiguous_framing_is_refused_and_recorded(served):
    served.publish_backend()
    headers = {"Content-Length": "0", "Transfer-Encoding": "chunked"}
    assert verbatim(served, "POST", "/", headers) != 200
    (record,) = served.records("proxy_http_failed")
    assert (record["error_kind"], record["source_identity"]) == ("DECODE_FAILED", served.identity)
    assert not served.upstream.seen
