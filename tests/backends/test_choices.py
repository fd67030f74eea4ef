"""The limits that a caller lowers, and the choices that a Backend with a `url` cannot honour."""

import socket

import httpx
import pytest

from tests.backends.asking import choosing, events, inside, outcome
from tests.support.policy import aauth_policy, gateway, route

OPEN = aauth_policy(mode="Optional")
PAGE = 45  # the length of what a `Website` answers


@pytest.fixture(params=["tunnel", "proxy", "route"])
def client(request, served):
    served.publish_route(OPEN)
    if request.param == "route":
        return served.enter(httpx.Client(base_url=served.outside, trust_env=False))
    return inside(served) if request.param == "tunnel" else served.client()


def test_a_caller_lowers_each_limit_and_raises_none(served, client):
    def get(**choices):
        return outcome(client.get("/", headers=choosing(**choices)))

    assert [get(max_bytes=PAGE - 1), get(max_bytes=PAGE), get()] == ["response_too_large", 200, 200]
    assert not [name for each in served.upstream.seen for name in each.headers if "atepass" in name]
    with events(client, idle_timeout=0.1) as lines, pytest.raises(httpx.TransportError):
        next(lines)
    assert served.records("proxy_http_stream_closed")[-1]["close_reason"] == "idle_timeout"

    served.publish_route(OPEN, maxResponseBodyBytes=PAGE - 1)
    assert get(max_bytes=10 * PAGE) == "response_too_large"
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        served.publish_route(OPEN, url=url)
        assert get(timeout=0.1) == "first_byte_timeout"
        served.publish_route(OPEN, url=url, firstByteTimeout="100ms")
        assert get(timeout=3600) == "first_byte_timeout"


def test_a_choice_is_honoured_or_refused_and_never_ignored(served):
    served.publish_backend(allowRemoteHints=["blue-*"])
    client = inside(served)
    cases = [
        (choosing(backend="api"), 200),
        (choosing(backend="_default"), 200),
        (choosing(hint="blue-1"), 200),
        (choosing(hint="red-1"), "no_matching_backend"),
        (choosing(backend="other"), "bad_choice"),
        (choosing(instance="one"), "bad_choice"),
        (choosing(protocol="udp"), "bad_choice"),
        ({"Gatepass-Timeout": "5"}, "bad_choice"),
        ({"Gatepass-Max-Bytes": "-1"}, "bad_choice"),
        ({"Gatepass-Hint": b"\xff"}, "bad_choice"),
        ([("Gatepass-Hint", "blue-1"), ("Gatepass-Hint", "blue-2")], "bad_choice"),
    ]
    assert [(each, outcome(client.get("/", headers=each))) for each, _ in cases] == cases
    assert len(served.upstream.seen) == 3
    assert "blue-1" in [each.get("remote_hint") for each in served.records("proxy_http_routed", 3)]


def test_a_caller_from_outside_chooses_nothing(served):
    served.publish_route(OPEN, allowRemoteHints=["*"])
    for name in ("instance", "backend", "hint", "on_behalf_of", "permission"):
        response = httpx.get(served.outside, headers=choosing(**{name: "api"}), trust_env=False)
        assert outcome(response) == "bad_choice"
    assert not served.upstream.seen


def test_the_gateways_quota_caps_a_backend_that_has_no_cap(served):
    quota = gateway(quotas={"requestBodyBytes": 4}, http={"routes": [route()]})
    served.publish_backend(quota, OPEN, maxBodyBytes=0)
    outside = served.enter(httpx.Client(base_url=served.outside, trust_env=False))
    for client in (served.client(), outside):
        bodies = b"1234", b"12345", iter([b"123", b"45"])
        results = [outcome(client.put("/", content=body)) for body in bodies]
        assert results == [200, "request_too_large", "request_too_large"]
