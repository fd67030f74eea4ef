"""Backends of kind `kubernetes`, before a stand-in. tests/e2e has kubectl and a real API server."""

import socket
import socketserver
import threading
from contextlib import contextmanager

import httpx
import pytest
from websockets.sync.client import connect

from tests.backends.asking import KEY, as_person, events, grant, inside, outcome, tunnel
from tests.support.connectors import start_connector
from tests.support.people import access_policy, people_gateway
from tests.support.policy import aauth_policy, backend, gateway, resource, route, secret
from tests.support.tunnel import read_until

TOKEN = secret("cluster", token="the-gateways-token")
CLUSTER = {"kind": "kubernetes", "credentials": {"secretRef": {"name": "cluster", "key": "token"}}}
ACCESS = 'permit(principal, action == Action::"k8sAccess", resource);'
POD = "/api/v1/namespaces/shop/pods/web"
SPDY = (
    f"POST {POD}/exec HTTP/1.1\r\nHost: localhost\r\nContent-Length: 0\r\n"
    "Connection: Upgrade\r\nUpgrade: SPDY/3.1\r\n\r\n"
).encode()


def publish(served, *documents, **spec):
    served.publish_backend(TOKEN, *documents, **CLUSTER, **spec)


def credentials(seen):
    """Whatever in a request says who makes it."""
    marks = "imperson", "auth", "x-remote", "audit"
    pairs = ((name.lower(), value) for name, value in seen.headers.items())
    return sorted(each for each in pairs if any(mark in each[0] for mark in marks))


@contextmanager
def switching(protocol):
    """A server that answers any request with 101, and then shouts back. Gives its URL and heads."""
    heads = []

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            heads.append(read_until(self.request, b"\r\n\r\n").lower())
            answer = f"HTTP/1.1 101 \r\nConnection: Upgrade\r\nUpgrade: {protocol}\r\n\r\n"
            self.request.sendall(answer.encode())
            while data := self.request.recv(4096):
                self.request.sendall(data.upper())

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://localhost:{server.server_address[1]}", heads
        server.shutdown()


def test_the_api_server_sees_the_person_and_nothing_that_they_claim(served):
    secure = served.website(tls=True)
    where = {"url": secure.url, "upstreamCa": secure.ca_pem, "kubernetes": {"groupPrefix": "oidc:"}}
    publish(served, people_gateway(), access_policy(ACCESS), **where)
    claimed = (
        *("Impersonate-User", "IMPERSONATE-GROUP", "Impersonate_Group", "Impersonate-Uid"),
        *("Impersonate-Extra-scopes", "Authorization", "X-Remote-User", "Audit-ID"),
    )
    headers = dict.fromkeys(claimed, "admin") | {"Connection": "Impersonate-User"}
    client = as_person(served, "alice", ["dev", "ops"])
    assert outcome(client.delete(f"{POD}?dryRun=All", headers=headers)) == 200
    assert credentials(secure.last) == [
        ("authorization", "Bearer the-gateways-token"),
        ("impersonate-group", "oidc:dev"),
        ("impersonate-group", "oidc:ops"),
        ("impersonate-user", "user:alice"),
    ]
    (record,) = served.records("proxy_http_routed")
    act = {"verb": "delete", "api_group": "", "resource": "pods", "namespace": "shop"}
    assert record["kubernetes"] == act | {"name": "web"}
    assert record["impersonated"] == {"user": "user:alice", "groups": ["oidc:dev", "oidc:ops"]}


def test_an_issuer_cannot_name_one_of_kubernetes_own_groups(served):
    publish(served, people_gateway(), access_policy(ACCESS))
    assert outcome(as_person(served, "eve", ["system:masters"]).get(POD)) == "cannot_impersonate"
    assert served.upstream.seen == []
    assert served.records("proxy_http_failed")[0]["kubernetes"]["name"] == "web"


def test_a_forbid_keeps_everyone_from_a_path(served):
    forbid = 'forbid(principal, action == Action::"httpRequest", resource)'
    policy = access_policy(f'{ACCESS} {forbid} when {{ context.path like "*/exec*" }};')
    publish(served, people_gateway(), policy)
    for client in (as_person(served), inside(served)):
        assert outcome(client.get(f"{POD}/log")) == 200
        assert outcome(client.post(f"{POD}/exec")) == "forbidden_by_policy"


def test_an_agent_is_itself_or_its_subject(served):
    described = backend(served.upstream.url, **CLUSTER)
    grants = grant(served), grant(served, "alices", onBehalfOf="user:alice")
    served.publish(KEY, TOKEN, described, *grants, permit=())
    client = inside(served)
    client.get(POD)
    client.get(POD, headers={"Gatepass-On-Behalf-Of": "user:alice"})
    users = [each.headers["Impersonate-User"] for each in served.upstream.seen]
    assert users == [served.identity, "user:alice"]


def test_no_route_lends_the_gateways_token_to_a_stranger(served):
    publish(served, gateway(http={"routes": [route()]}), aauth_policy(mode="Optional"))
    assert httpx.get(f"{served.outside}{POD}", trust_env=False).is_error
    assert served.upstream.seen == []


def test_a_page_of_another_origin_cannot_use_a_forwarded_port(served):
    publish(served)
    client = inside(served)
    origins = str(client.base_url), "https://pages.example", "http://127.0.0.1:1", "null"
    results = [outcome(client.post(POD, headers={"Origin": each})) for each in origins]
    assert results == [200, "cross_origin", "cross_origin", "cross_origin"]


def test_a_websocket_brings_no_token_of_its_own(served):
    publish(served)
    offered = ["base64url.bearer.authorization.k8s.io.YWRtaW4", "v5.channel.k8s.io"]
    with connect(f"ws://{served.forwarded()}/socket", subprotocols=offered, proxy=None) as channel:
        channel.send("hello")
        assert channel.recv(20) == "hello"
    assert served.upstream.last.headers.getall("Sec-WebSocket-Protocol") == ["v5.channel.k8s.io"]


def test_spdy_is_relayed_unread_and_quiet_streams_outlast_the_gateways_idle_timeout(served):
    url, heads = served.enter(switching("SPDY/3.1"))
    publish(served, gateway(idleTimeout="1s", quotas={"tunnelBytes": 1 << 20}), url=url)
    sock = tunnel(served)
    sock.sendall(SPDY)
    assert b"upgrade: SPDY/3.1" in read_until(sock, b"\r\n\r\n")
    assert b"upgrade: spdy/3.1" in heads[0]
    assert f"impersonate-user: {served.identity}".encode() in heads[0]
    assert tunnel(served).recv(1) == b"", "a tunnel that was opened later has idled out"
    no_websocket_frame = b"\x80\x7f" + b"\xff" * 8
    sock.sendall(no_websocket_frame + b"quiet\n")
    assert read_until(sock, b"\n") == no_websocket_frame + b"QUIET\n"
    sock.shutdown(socket.SHUT_WR)
    (closed,) = served.records("proxy_http_stream_closed")
    assert (closed["status"], closed["kubernetes"]["subresource"]) == (101, "exec")


@pytest.mark.parametrize(
    ("spec", "answer"), [({}, "SPDY/3.1"), (CLUSTER, "h2c")], ids=["kind http", "another protocol"]
)
def test_no_other_upgrade_is_relayed(served, spec, answer):
    url, heads = served.enter(switching(answer))
    served.publish_backend(TOKEN, url=url, **spec)
    sock = tunnel(served)
    sock.sendall(SPDY)
    assert b"gatepass-reason: malformed_response" in read_until(sock, b"\r\n\r\n")
    assert (b"upgrade" in heads[0]) == bool(spec)


def test_a_watch_ends_when_its_caller_would_go_by_another_name(served):
    publish(served)
    with events(inside(served), "/api/v1/events?watch=1") as watch:
        assert served.records("proxy_http_routed")[0]["kubernetes"]["verb"] == "watch"
        publish(served, kubernetes={"groupPrefix": "oidc:"})
        served.upstream.say("same name")
        assert next(watch) == "data: same name"
        publish(served, kubernetes={"userPrefix": "gatepass:"})
        with pytest.raises(httpx.TransportError):
            next(watch)
    assert served.records("proxy_http_stream_closed")[0]["close_reason"] == "policy_changed"


def test_a_stream_that_impersonates_nobody_ends_when_its_backend_becomes_a_cluster(served):
    served.publish_backend(TOKEN, credentials=CLUSTER["credentials"])
    with events(inside(served)) as stream:
        served.records("proxy_http_routed")
        publish(served)
        with pytest.raises(httpx.TransportError):
            next(stream)


def test_a_person_reaches_a_cluster_behind_a_connector(served):
    installation, secure = served.installation, served.website(tls=True)
    offers = [{"name": "api", "url": secure.url, "headerMode": "passthrough"}]
    starting = start_connector(installation.roles, [installation.up], offers, service="default/k8s")
    connector = installation.call(starting)
    try:
        spec = {"connector": {"service": "k8s"}, "upstreamCa": secure.ca_pem, **CLUSTER}
        documents = resource("Backend", "api", spec), people_gateway(), access_policy(ACCESS)
        served.publish(TOKEN, *documents, permit=())
        client = as_person(served)
        assert outcome(client.get(POD, headers={"Authorization": "Bearer mine"})) == 200
    finally:
        installation.call(connector.process.stop())
    assert credentials(secure.last) == [
        ("authorization", "Bearer the-gateways-token"),
        ("impersonate-user", "user:alice"),
    ]
