"""Where a Backend may lead, whose it is, and how it stops. Only the loopback is ever dialled."""

import http.client
import shutil
import signal
import socket
from contextlib import AsyncExitStack, closing
from ipaddress import ip_address

import httpx
import psycopg
import pytest

from gatepass.destinations import Destination
from gatepass_dataplane.backends import listener
from gatepass_dataplane.gateway.authorizer import RegistryAccess
from gatepass_dataplane.gateway.service import Gateway, GatewayConfig
from tests.support.databases import until
from tests.support.policy import (
    Agent,
    aauth_policy,
    backend,
    db_service,
    gateway,
    permission,
    route,
    secret,
    signing_key,
)
from tests.support.served import address_of

OPEN = aauth_policy(mode="Optional")
TO_THE_TEAM = gateway(http={"routes": [route(backend="team/api")]})


@pytest.fixture
def in_process(served, tmp_path):
    """Starts a gateway on the policy so far, for which every name is on the loopback."""
    installation, stack = served.installation, AsyncExitStack()

    async def resolve(_):
        return [ip_address("127.0.0.1")]

    async def start():
        for name in ("bundle.json", "secrets.json", "gateway.key"):
            shutil.copy(installation.state.path / name, tmp_path)
        config = GatewayConfig(
            listen=Destination("127.0.0.1", 0),
            http=Destination("127.0.0.1", 0),
            registry=RegistryAccess.for_gateway(installation.registry),
            bundle=tmp_path / "bundle.json",
            certificate=tmp_path / "gateway.key",
            key=tmp_path / "gateway.key",
            resolver=resolve,
        )
        await stack.enter_async_context((started := Gateway(config)).running())
        return started.http_url

    yield lambda: installation.call(start())
    installation.call(stack.aclose())


def outcome(url):
    response = httpx.get(url, trust_env=False)
    return response.headers.get("gatepass-reason", response.status_code)


@pytest.mark.parametrize("namespace", ["default", "team"])
def test_a_name_never_leads_a_backend_to_the_loopback(served, in_process, namespace):
    name = f"api.corp.test:{served.upstream.port}"
    served.publish(
        signing_key(name, name="team", namespaces=["team"]),
        backend(f"http://{name}", namespace=namespace),
        gateway(http={"routes": [route(backend=f"{namespace}/api")]}),
        OPEN,
    )
    assert outcome(in_process()) == "address_not_allowed"
    assert not served.upstream.seen


@pytest.mark.parametrize("claim", [db_service, lambda name: backend(f"http://{name}")])
def test_a_tenants_backend_is_no_way_round_the_administrators_claim(served, claim):
    literal = f"127.0.0.1:{served.upstream.port}"
    policy = [
        signing_key(literal, name="team", namespaces=["team"]),
        backend(f"http://{literal}", namespace="team"),
        *(TO_THE_TEAM, OPEN),
    ]
    served.publish(*policy)
    assert outcome(served.outside) == 200
    served.publish(*policy, claim(served.upstream.address))
    assert outcome(served.outside) == "address_claimed"
    assert len(served.upstream.seen) == 1


def test_two_teams_each_attach_their_own_key_to_one_api(served):
    host, agents = "api.example.com:80", {team: Agent(f"{team}-agent") for team in ("red", "blue")}
    credentials = {"secretRef": {"name": "api", "key": "key"}}
    places = host, served.upstream.address
    policy = [signing_key(*places, name="teams", namespaces=list(agents), subjects=["*-agent"])]
    for team, agent in agents.items():
        policy += (
            permission(agent, host, namespace=team, key="teams"),
            backend(served.upstream.url, namespace=team, hosts=[host], credentials=credentials),
            secret("api", team, key=f"{team}-key"),
        )
    served.publish(*policy)
    installation = served.installation
    for team, agent in agents.items():
        with installation.sidecar(installation.up, agent) as sidecar:
            proxy = installation.call(sidecar.serve_proxy("127.0.0.1", 0))
            assert httpx.get(f"http://{host}/", proxy=f"http://{proxy}").status_code == 200
        seen = served.upstream.last.headers
        assert (seen["Authorization"], seen["X-Auth-Tenant-ID"]) == (f"Bearer {team}-key", team)


def test_under_strict_audit_nothing_is_sent_unrecorded(served):
    strict = gateway(audit={"strict": True}, http={"routes": [route()]})
    served.publish_backend(strict, OPEN)
    with psycopg.connect(served.installation.registry) as registry:
        registry.execute("LOCK gatepass_audit_records")
        assert httpx.get(served.outside, trust_env=False).json()["reason"] == "audit_unavailable"
    assert not served.upstream.seen
    until(lambda: outcome(served.outside) == 200, "the log to be written again")
    assert {each["result"] for each in served.records("proxy_http_routed", 2)} == {"running"}
    assert served.records("proxy_http_stream_closed")[0]["status"] == 200


def test_a_stopping_gateway_closes_idle_connections_and_finishes_a_stream(served):
    served.publish_route(OPEN)
    installation = served.installation
    replica = installation.call(installation.roles.replica(installation.registry))
    url = replica.events("listening")[0]["http"]
    with (
        closing(http.client.HTTPConnection(*address_of(url), timeout=20)) as idle,
        httpx.stream("GET", f"{url}/events", trust_env=False) as stream,
    ):
        idle.request("GET", "/")
        assert idle.getresponse().read()
        replica.popen.send_signal(signal.SIGTERM)
        assert idle.sock.recv(1) == b""
        for event in ("last", None):
            served.upstream.say(event)
        assert stream.read() == b"data: last\n\n"
    assert installation.call(replica.ended()) == 0


def test_silent_connections_make_room_and_busy_ones_stay(served, in_process, monkeypatch):
    monkeypatch.setattr(listener, "MAX_CONNECTIONS", 2)
    served.publish_route(OPEN)
    url = in_process()
    with (
        httpx.stream("GET", f"{url}/events", trust_env=False) as busy,
        socket.create_connection(address_of(url), timeout=20) as silent,
    ):
        assert outcome(url) == 200
        with pytest.raises(ConnectionResetError):
            silent.recv(1)
        served.upstream.say(None)
        assert busy.read() == b""
