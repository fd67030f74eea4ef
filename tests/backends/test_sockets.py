"""Backends of kind `ws`."""

import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from tests.backends.asking import outcome, upgrade, websocket
from tests.support.policy import aauth_policy, gateway, route
from tests.support.tunnel import free_port

OPEN = aauth_policy(mode="Optional")


def publish(served, *documents, **spec):
    spec = {"url": f"ws://{served.upstream.address}", **spec}
    served.publish_backend(*documents, kind="ws", **spec)


def last_words(socket, message=None):
    with pytest.raises(ConnectionClosed) as closed:  # noqa: PT012
        if message is not None:
            socket.send(message)
        socket.recv(20)
    return closed.value.rcvd and (closed.value.rcvd.code, closed.value.rcvd.reason)


@pytest.mark.parametrize("strict", [False, True], ids=["usual audit", "strict audit"])
def test_a_websocket_is_relayed_and_recorded_as_a_tunnel(served, strict):
    secure = served.website(tls=True)
    where = {"url": f"wss://{secure.address}/base", "upstreamCa": secure.ca_pem}
    publish(served, gateway(audit={"strict": strict}), allowRemoteHints=["chat"], **where)
    with websocket(served, hint="chat") as socket:
        socket.send("hello")
        assert socket.recv(20) == "hello"
        (opened,) = served.records(r"tunnel\_opened")
    assert secure.last.target == "/base/socket"
    assert secure.last.headers["X-Auth-User-ID"] == served.identity
    (closed,) = served.records(r"tunnel\_closed")
    named = {"source_identity": served.identity, "backend": "default/api", "path": "/socket"}
    named |= {"protocol": "ws", "remote_hint": "chat", "authority_mode": "direct"}
    assert opened.items() >= named.items()
    assert closed.items() >= (named | {"record": opened["id"], "close_reason": "completed"}).items()
    # Each way: the message, and a close frame with its code. A client's frames have a mask.
    assert (closed["bytes_client_to_dest"], closed["bytes_dest_to_client"]) == (11 + 8, 7 + 4)
    assert served.records("proxy_http_%", 0) == []


def test_nothing_but_a_websocket_is_served(served):
    publish(served, allowPaths=["/v1/*"])
    assert outcome(served.client().get("/v1/socket")) == "upgrade_required"
    assert upgrade(served, "/socket") == "path_not_allowed"
    assert upgrade(served, "/v1/socket", hint="any") == "no_matching_backend"
    assert not served.upstream.seen
    assert upgrade(served, "/v1/page") == "upgrade_declined"
    publish(served, url=f"ws://localhost:{free_port()}")
    assert upgrade(served) == "upstream_unreachable"
    assert [each["reason"] for each in served.records(r"tunnel\_open\_failed", 5)] == [
        *("upgrade_required", "path_not_allowed", "no_matching_backend"),
        *("upgrade_declined", "upstream_unreachable"),
    ]
    assert served.records(r"tunnel\_opened", 0) == served.records("proxy_http_%", 0) == []


@pytest.mark.parametrize(
    ("spec", "choices", "message", "code", "reason"),
    [
        ({"maxMessageBytes": 1000}, {}, "a" * 1001, 1009, "message_too_large"),
        ({"maxBytes": 3000}, {"max_bytes": 10**6}, "a" * 1000, 1009, "quota"),
        ({}, {"max_bytes": 3000}, "a" * 1000, 1009, "quota"),
        ({"idleTimeout": "500ms"}, {}, None, 1001, "idle_timeout"),
        ({}, {"idle_timeout": 0.5}, None, 1001, "idle_timeout"),
    ],
    ids=["message", "bytes", "the caller's bytes", "idle", "the caller's idle"],
)
def test_a_limit_ends_it_and_says_so(served, spec, choices, message, code, reason):
    """The client offers compression, under which these messages would be a few bytes each."""
    publish(served, **spec)
    with websocket(served, **choices) as socket:
        socket.send("a" * 1000)
        assert socket.recv(20) == "a" * 1000
        assert last_words(socket, message) == (code, reason)
    assert served.records(r"tunnel\_closed")[0]["close_reason"] == reason


def test_a_rule_edit_ends_one_that_it_would_refuse(served):
    publish(served)
    with websocket(served) as socket:
        publish(served, allowPaths=["/socket"])
        socket.send("still allowed")
        assert socket.recv(20) == "still allowed"
        publish(served, allowPaths=["/other"])
        assert last_words(socket) == (1008, "path_not_allowed")


def test_a_route_leads_to_one_under_the_gateways_quota(served):
    publish(served, OPEN, gateway(http={"routes": [route()]}, quotas={"tunnelBytes": 100}))
    with connect(f"ws{served.outside.removeprefix('http')}/socket", proxy=None) as socket:
        socket.send("hello")
        assert socket.recv(20) == "hello"
        assert last_words(socket, "a" * 100) == (1009, "quota")
    assert served.records(r"tunnel\_closed")[0]["route"] == "api"
