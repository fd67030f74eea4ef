"""HTTP and WebSocket Backends behind real connector processes."""

import asyncio
from contextlib import ExitStack
from types import SimpleNamespace

import httpx
import pytest

from tests.backends.asking import KEY, choosing, events, grant, inside, outcome, upgrade, websocket
from tests.backends.test_sockets import last_words
from tests.support.aauth import Key
from tests.support.connectors import start_connector
from tests.support.databases import until
from tests.support.policy import aauth_policy, gateway, resource, route, secret
from tests.support.served import Website
from tests.support.tunnel import free_port

BOTH = {"sv::site::one", "sv::site::two"}


@pytest.fixture(scope="module")
def far(shared_installation):
    """Two instances of service `site`. Each backend's path says who served a request."""
    installation = shared_installation
    with ExitStack() as stack:
        site = stack.enter_context(Website(installation))
        secure = stack.enter_context(Website(installation, tls=True))

        def backends(instance):
            def offer(name, base=site.url, **terms):
                return {"name": name, "url": f"{base}/{instance}/{name}", **terms}

            return [
                offer("blue", allowRemoteHints=["blue-*"]),
                offer("v1", allowPaths=["/v1/*"], allowMethods=["GET", "PUT"], maxBodyBytes=4),
                offer("strict", allowPaths=["/strict"], headerMode="strict"),
                offer("lax", allowPaths=["/lax"], headerMode="passthrough"),
                offer("brief", allowPaths=["/brief/*"], idleTimeout="300ms"),
                offer("secure", secure.url, allowPaths=["/secure"]),
                offer("down", f"http://127.0.0.1:{free_port()}", allowPaths=["/down"]),
                offer("rest", allowPaths=["/", "/v1/*", "/events", "/socket"]),
                offer("chat", f"ws://{site.address}", maxBytes=3000),
            ]

        async def start(name):
            roles, where = installation.roles, [installation.up]
            return await start_connector(
                roles, where, backends(name), service="default/site", instance=name
            )

        async def start_both():
            return await asyncio.gather(start("one"), start("two"))

        one, two = installation.call(start_both())
        yield SimpleNamespace(site=site, secure=secure, one=one, two=two)
        for connector in (one, two):
            installation.call(connector.process.stop())


def publish(served, *documents, connector=None, grants=None, **spec):
    described = resource("Backend", "api", {"connector": connector or {"service": "site"}, **spec})
    served.publish(KEY, described, *(grants or [grant(served)]), *documents, permit=())


def ask(far, client, path="/", method="GET", **choices):
    """The instance and backend that served it, or why none did."""
    result = outcome(client.request(method, path, headers=choosing(**choices)))
    return tuple(far.site.last.target.split("/")[1:3]) if result == 200 else result


def test_each_request_picks_an_instance_and_is_recorded_under_its_name(served, far):
    publish(served)
    client = inside(served)
    seen = [ask(far, client) for _ in range(40)]
    assert set(seen) == {("one", "rest"), ("two", "rest")}
    headers = far.site.last.headers
    assert (headers["Host"], headers["X-Auth-User-ID"]) == (far.site.address, served.identity)
    records = served.records("proxy_http_routed", 40)
    assert [(each["instance"], each["connector_backend"]) for each in records] == [
        (f"sv::site::{instance}", backend) for instance, backend in seen
    ]
    assert len({each["tunnel"] for each in records}) == 1


def test_a_caller_may_name_an_instance_unless_the_backend_does(served, far):
    publish(served)
    client = served.client()
    assert {ask(far, client, instance="two") for _ in range(8)} == {("two", "rest")}
    publish(served, connector={"service": "sv::site::one", "backend": "v1"})
    client = inside(served)
    assert {ask(far, client, "/v1/a") for _ in range(8)} == {("one", "v1")}
    assert ask(far, client, "/") == "no_matching_backend"
    assert ask(far, client, "/v1/a", instance="two") == "bad_choice"
    assert ask(far, client, "/v1/a", backend="rest") == "bad_choice"


def test_the_first_backend_that_matches_serves_and_its_rules_hold_however_it_is_chosen(served, far):
    publish(served, connector={"service": "sv::site::one"})
    client, none = inside(served), "no_matching_backend"
    assert ask(far, client, "/v1/a") == ("one", "v1")
    assert ask(far, client, "/v1/a", "DELETE") == ("one", "rest")
    assert ask(far, client, "/v1/a", backend="rest") == ("one", "rest")
    assert ask(far, client, "/v1/a", hint="blue-7") == ("one", "blue")
    assert ask(far, client, "/unlisted") == none
    assert ask(far, client, "/", backend="v1") == none
    assert ask(far, client, "/v1/a", "DELETE", backend="v1") == none
    assert ask(far, client, "/v1/a", backend="v1", hint="blue-7") == none
    assert ask(far, client, "/", backend="chat") == none
    assert ask(far, client, "/", hint=far.site.address) == none
    override = choosing(backend="v1") | {"X-HTTP-Method-Override": "DELETE"}
    assert outcome(client.put("/v1/a", headers=override)) == none
    assert served.records("proxy_http_failed", 7)[-1]["instance"] == "sv::site::one"


def test_the_stricter_of_the_backends_terms_and_the_connectors_holds(served, far):
    def told(path):
        assert client.get(path, headers={"Authorization": "mine"}).status_code == 200
        return [name in far.site.last.headers for name in ("X-Auth-User-ID", "Authorization")]

    publish(served, headerMode="both", maxBodyBytes=8, allowMethods=["GET", "PUT"])
    client = served.client()
    assert (told("/strict"), told("/lax")) == ([True, False], [True, True])
    assert outcome(client.delete("/")) == "method_not_allowed"
    sizes = [("/v1/a", 4), ("/v1/a", 5), ("/", 8), ("/", 9)]
    results = [outcome(client.put(path, content=bytes(size))) for path, size in sizes]
    assert results == [200, "request_too_large"] * 2
    with events(client, "/brief/events") as lines, pytest.raises(httpx.TransportError):
        next(lines)
    assert served.records("proxy_http_stream_closed")[-1]["close_reason"] == "idle_timeout"


def test_scopes_name_the_connectors_backends(served, far):
    scopes = {"proxyPath": ["v*::GET /v1/*", "_default::* /", "api::* /"]}
    publish(served, grants=[grant(served, onBehalfOf="user:alice", scopes=scopes)])
    client = served.client()
    assert ask(far, client, "/v1/a")[1] == "v1"
    assert far.site.last.headers["X-Auth-Subject-ID"] == "user:alice"
    assert ask(far, client, "/v1/a", backend="rest") == ask(far, client) == "out_of_scope"


def test_a_connection_is_reused_only_under_the_permission_that_opened_it(served, far):
    grants = [grant(served, name, onBehalfOf=f"user:{name}") for name in ("a", "b")]
    publish(served, connector={"service": "sv::site::one"}, grants=grants)
    peers = []
    for subject in ("user:a", "user:b", "user:a"):
        assert ask(far, served.client(), on_behalf_of=subject) == ("one", "rest")
        peers.append(far.site.last.peer)
    assert peers[0] == peers[2] != peers[1]


def test_the_gateway_verifies_the_upstream_and_adds_its_secrets_itself(served, far):
    publish(served)
    assert outcome(served.client().get("/secure")) == "upstream_tls_failed"
    publish(
        served,
        secret("api", value="hunter2", pem=Key().pem.decode()),
        upstreamCa=far.secure.ca_pem,
        credentials={"secretRef": {"name": "api", "key": "value"}},
        signing={"keyRef": {"name": "api", "key": "pem"}},
    )
    assert served.client().post("/secure", content=b"signed").status_code == 200
    seen = far.secure.last
    assert (seen.headers["Authorization"], seen.body) == ("Bearer hunter2", b"signed")
    assert "Signature" in seen.headers
    assert outcome(served.client().get("/")) == "no_matching_backend"


def test_failures_have_aethers_kinds(served, far):
    def kind(path="/", **choices):
        response = inside(served).get(path, headers=choosing(**choices))
        return response.status_code, response.json()["kind"], response.json()["reason"]

    unavailable = 503, "SIDECAR_UNAVAILABLE", "connector_unavailable"
    publish(served)
    assert kind("/down") == (502, "DIAL_FAILED", "upstream_unreachable")
    assert kind("/unlisted") == (403, "ACL_DENIED", "no_matching_backend")
    assert kind(instance="three") == unavailable
    publish(served, connector={"service": "absent"})
    assert kind() == unavailable


def test_a_route_reaches_a_connector(served, far):
    publish(served, gateway(http={"routes": [route()]}), aauth_policy(mode="Optional"))
    client = served.enter(httpx.Client(base_url=served.outside, trust_env=False))
    assert ask(far, client, "/v1/a")[1] == "v1"
    (record,) = served.records("proxy_http_routed")
    assert (record["route"], record["instance"] in BOTH) == ("api", True)


@pytest.mark.parametrize(
    ("service", "path", "reason", "private"),
    [
        ("sv::site::one", "/unlisted", "no_matching_backend", "sv::site::one"),
        ("sv::site::one", "/down", "upstream_unreachable", "backend down"),
        ("absent", "/", "connector_unavailable", "sv::absent"),
    ],
)
def test_only_agents_and_the_audit_log_learn_what_is_behind_a_route(
    served, far, service, path, reason, private
):
    documents = gateway(http={"routes": [route()]}), aauth_policy(mode="Optional")
    publish(served, *documents, connector={"service": service})
    response = httpx.get(served.outside + path, trust_env=False)
    assert outcome(response) == reason
    assert private not in response.text
    assert private in served.records("proxy_http_failed")[0]["explanation"]
    assert private in served.client().get(path).text


def test_a_gateway_that_holds_no_link_reaches_an_upstream_over_tls(served, far):
    documents = gateway(http={"routes": [route()]}), aauth_policy(mode="Optional")
    client = served.enter(httpx.Client(base_url=served.second_outside(), trust_env=False))
    publish(served, *documents, upstreamCa=far.secure.ca_pem)
    until(lambda: outcome(client.get("/secure")) == 200, "the other gateway's leases")
    body = bytes(range(256)) * 8192
    assert (outcome(client.put("/secure", content=body)), far.secure.last.body) == (200, body)


def test_websockets_pass_under_either_kind(served, far):
    publish(served)
    assert (upgrade(served), far.site.last.target.split("/")[2]) == (101, "rest")
    publish(served, kind="ws")
    with websocket(served, instance="two") as socket:
        socket.send("a" * 1000)
        assert (socket.recv(20), far.site.last.target) == ("a" * 1000, "/two/chat/socket")
        assert last_words(socket, "a" * 1000) == (1009, "quota")
    for event in (r"tunnel\_opened", r"tunnel\_closed"):
        (record,) = served.records(event)
        assert (record["instance"], record["connector_backend"]) == ("sv::site::two", "chat")


def test_a_stream_outlasts_a_reload_and_an_edit_while_new_requests_follow_them(served, far):
    publish(served)
    client, call, before = inside(served), served.installation.call, far.two.settings["backends"]
    with events(inside(served), instance="two") as lines:
        assert ask(far, client, instance="two") == ("two", "rest")
        try:
            call(far.two.reload(backends=[{"name": "rest", "url": f"{far.site.url}/two/moved"}]))
            until(lambda: ask(far, client, instance="two") == ("two", "moved"), "the new offer")
            publish(served, allowMethods=["GET"])
            far.site.say("still here")
            assert next(lines) == "data: still here"
        finally:
            call(far.two.reload(backends=before))
            until(lambda: ask(far, client, instance="two") == ("two", "rest"), "the old offer")
        publish(served, allowMethods=["PUT"])
        with pytest.raises(httpx.TransportError):
            next(lines)


def test_a_stream_whose_connector_dies_does_not_look_complete(served, far):
    publish(served)
    try:
        with events(inside(served), instance="two") as lines:
            served.records("proxy_http_routed")
            far.two.process.popen.kill()
            with pytest.raises(httpx.TransportError):
                next(lines)
        assert served.records("proxy_http_stream_closed")[0]["close_reason"] == "upstream_reset"
        client = inside(served)
        assert {ask(far, client) for _ in range(10)} == {("one", "rest")}
    finally:
        served.installation.call(far.two.start())
