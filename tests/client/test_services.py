"""Tunnels, a connector's backends and derived permissions, through every real part."""

import socket
import socketserver
import threading
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import httpx
import pytest

from gatepass import client
from tests.client.acting import act_for
from tests.support.connectors import start_connector
from tests.support.databases import until
from tests.support.policy import Agent, backend, remote_backend
from tests.support.served import INTERNAL
from tests.support.tunnel import LOOPBACK
from tests.support.waiting import DEADLINE


class Shouts(socketserver.StreamRequestHandler):
    def handle(self):
        self.wfile.write(self.rfile.read().upper())


class ShoutsDatagrams(socketserver.DatagramRequestHandler):
    handle = Shouts.handle


@pytest.fixture
def shouting():
    """The URLs of a TCP and a UDP server, which each answer in upper case."""
    with ExitStack() as stack:
        urls = {}
        for scheme, kind, handler in [
            ("tcp", socketserver.TCPServer, Shouts),
            ("udp", socketserver.UDPServer, ShoutsDatagrams),
        ]:
            server = stack.enter_context(kind((LOOPBACK, 0), handler))
            threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
            stack.callback(server.shutdown)
            urls[scheme] = f"{scheme}://{LOOPBACK}:{server.server_address[1]}"
        yield urls


def names(*backends):
    return [f"{each}.default.gatepass.internal:80" for each in backends]


def refusal(call, *arguments, **options):
    with pytest.raises(client.RefusedError) as raised:
        call(*arguments, **options)
    return raised.value.reason


def shout(target, **choices):
    with client.open_tunnel(target, **choices) as sock:
        sock.settimeout(DEADLINE)
        sock.sendall(b"hello")
        sock.shutdown(socket.SHUT_WR)
        return sock.makefile("rb").read()


def test_tcp_and_udp(served, way, shouting):
    described = [backend(url, name=kind, kind=kind) for kind, url in shouting.items()]
    served.publish(*described, permit=names("tcp", "udp"))
    assert shout("sv::tcp") == b"HELLO"
    with client.open_udp_tunnel("sv::udp") as tunnel:
        tunnel.settimeout(DEADLINE)
        for datagram in (b"one", b"two"):
            tunnel.send(datagram)
            assert tunnel.recv() == datagram.upper()
        tunnel.send(bytes(1401))
        with pytest.raises(ConnectionError):
            tunnel.recv()
    assert refusal(client.open_tunnel, "sv::other") == "no_permission"
    assert refusal(client.open_tunnel, "sv::udp")
    assert refusal(client.open_udp_tunnel, "sv::tcp")


def test_a_caller_lowers_its_own_limits(served, shouting):
    at = {"sidecar": served.proxy}
    with socket.create_server((LOOPBACK, 0)) as silent:
        slow = backend(f"http://{LOOPBACK}:{silent.getsockname()[1]}")
        raw = backend(shouting["tcp"], name="tcp", kind="tcp")
        served.publish(slow, raw, permit=names("api", "tcp"))
        transport = client.HTTPXTransport("sv::api", timeout=0.05, **at)
        with httpx.Client(transport=transport, timeout=DEADLINE) as http:
            assert http.get("http://api/").status_code == 504
    assert shout("sv::tcp", max_bytes=100, **at) == b"HELLO"
    with pytest.raises(ConnectionResetError):
        shout("sv::tcp", max_bytes=7, **at)
    with client.open_tunnel("sv::tcp", idle_timeout=0.5, **at) as sock:
        sock.settimeout(DEADLINE)
        with pytest.raises(ConnectionResetError):
            sock.recv(1)


def test_a_connectors_backends_and_instances_are_chosen(served, surfaces, shouting):
    kinds = {"api": "http", "tcp": "tcp", "udp": "udp"}
    described = [remote_backend("tools", name=name, kind=kind) for name, kind in kinds.items()]
    served.publish(*described, permit=names(*kinds))
    second = served.website()
    offers = [
        {"name": "first", "url": served.upstream.url},
        {"name": "second", "url": second.url},
        {"name": "cache", "url": shouting["tcp"], "allowRemoteHints": ["cache-*"]},
        {"name": "dns", "url": shouting["udp"]},
    ]
    installation, at = served.installation, {"sidecar": served.proxy}
    connector = installation.call(
        start_connector(
            installation.roles, [installation.up], offers, instance="one", drainTimeout="1ms"
        )
    )
    try:
        with httpx.Client(transport=client.HTTPXTransport("sv::api::one", **at)) as http:
            http.get("http://api/1")
            http.get("http://api/2", headers=client.headers(backend="second"))
        assert [each.last.target for each in (served.upstream, second)] == ["/1", "/2"]
        with httpx.Client(transport=client.HTTPXTransport("sv::api::two", **at)) as http:
            assert http.get("http://api/").status_code == 503

        assert shout("sv::tcp", hint="cache-1", **at) == b"HELLO"
        assert refusal(shout, "sv::tcp", hint="db-1", **at)

        (port,) = surfaces({"target": "sv::udp", "protocol": "udp"})
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.settimeout(DEADLINE)
            sock.sendto(b"query", port)
            assert sock.recv(99) == b"QUERY"
    finally:
        installation.call(connector.process.stop())


def test_a_choice_that_a_raw_destination_cannot_honour_is_refused(served):
    served.publish(permit=[served.upstream.address])
    with httpx.Client(transport=client.HTTPXTransport(sidecar=served.proxy)) as http:
        for choice in ("instance", "backend", "on_behalf_of", "permission"):
            response = http.get(served.upstream.url, headers=client.headers(**{choice: "a"}))
            assert refusal(client.raise_for_refusal, response)
        assert served.upstream.seen == []
        assert http.get(served.upstream.url).status_code == 200


def test_a_sub_agent_gets_less_until_it_is_revoked(served, way):
    act_for(served, "ann", maxHops=1, scopes={"proxyPath": ["*::GET /a", "*::GET /b"]})
    key = Agent()
    narrower = {"destinations": ["sv::api.default"], "proxy_path": ["*::GET /a"], "ttl": 300}
    wider = narrower | {"proxy_path": ["*"]}
    assert refusal(client.derive, "helper", key.public_pem, **wider) == "not_narrower"
    derived = client.derive(
        "helper", key.public_pem.encode(), **narrower | {"ttl": timedelta(minutes=5)}
    )
    assert timedelta(0) < derived.not_after - datetime.now(UTC) <= timedelta(minutes=5)
    assert (derived.destinations, derived.on_behalf_of) == ((f"{INTERNAL}:80",), "user:ann")

    installation = served.installation
    with installation.sidecar(installation.up, Agent(derived.identity, key.key)) as sidecar:
        proxy = installation.call(sidecar.serve_proxy(LOOPBACK, 0))
        with httpx.Client(transport=client.HTTPXTransport("sv::api", sidecar=str(proxy))) as http:
            assert [http.get(f"http://api/{path}").status_code for path in "ab"] == [200, 403]
            assert served.upstream.last.headers["X-Auth-User-ID"] == "user:ann"
            client.revoke(derived.id)
            until(lambda: http.get("http://api/a").status_code == 403, "the revocation")


def test_a_sandbox_derives_only_for_the_relays_subject(served, surfaces, socket_path):
    act_for(served, "ann", "bob", maxHops=1)
    surfaces(profile="sidecar-own", allowedTargets=["sv::api"], onBehalfOf="user:ann")
    key, asked = Agent().public_pem, {"destinations": names("api"), "on_behalf_of": "user:bob"}
    assert client.derive("a", key, sidecar=socket_path, **asked).on_behalf_of == "user:ann"
    assert refusal(client.derive, "b", key, sidecar=socket_path) == "relay_target_denied"
    bobs = client.derive("c", key, sidecar=served.proxy, **asked)
    assert bobs.on_behalf_of == "user:bob"
    assert refusal(client.revoke, bobs.id, sidecar=socket_path)
    client.revoke(bobs.id, sidecar=served.proxy)
