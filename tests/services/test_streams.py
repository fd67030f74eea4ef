"""Backends of kinds tcp and udp, dialled by the gateway and behind a connector."""

import asyncio
import signal
from contextlib import AsyncExitStack

import pytest

from gatepass.tunnel.datagrams import frame
from tests.support.connectors import start_connector
from tests.support.estate import Services, internal
from tests.support.policy import (
    backend,
    db_service,
    gateway,
    permission,
    remote_backend,
    signing_key,
)
from tests.support.roles import Roles, Upstream
from tests.support.waiting import DEADLINE, eventually

API = internal("api")
UDP = ("gatepass-protocol", "udp")


class Site:
    """Echoing servers, with a connector before them. Its methods block."""

    def __init__(self, installation):
        self.installation, self.call = installation, installation.call
        self._stack = AsyncExitStack()
        self.echo, self.other, self.services = map(self.enter, (Upstream(), Upstream(), Services()))
        self.backends = [
            self.tcp("primary", self.echo, allowRemoteHints=["db-*"]),
            self.tcp("cache", self.other, allowRemoteHints=["cache-*"], maxBytes=100),
            self.tcp("plain", self.echo),
            {"name": "dns", "url": self.services.url("udp"), "maxDatagramBytes": 10},
            {"name": "db", "url": f"postgres://127.0.0.1:{self.other.port}"},
        ]

    @staticmethod
    def tcp(name, server, **fields):
        return {"name": name, "url": f"tcp://127.0.0.1:{server.port}", **fields}

    def enter(self, manager):
        return self.call(self._stack.enter_async_context(manager))

    def connector(self, stack, service, instance, backends=None):
        shared = self.installation.roles
        roles = Roles(shared.folder / f"{service}-{instance}", stack, quiet=True)
        roles.folder.mkdir()
        roles.state = shared.state
        starting = start_connector(
            roles,
            [self.installation.up],
            backends or self.backends,
            service=f"default/{service}",
            instance=instance,
        )
        return self.call(starting)


@pytest.fixture(scope="module")
def site(shared_installation):
    site = Site(shared_installation)
    site.connector(site._stack, "streams", "one")
    yield site
    site.call(site._stack.aclose())


class Dialler:
    def __init__(self, served, stack):
        self._served, self.call = served, served.installation.call
        roles = Roles(served.installation.roles.folder, stack)
        self._caller = self.call(roles.call(served.installation.up, served.agent))

    def open(self, *headers, to=API, **choices):
        chosen = [(f"gatepass-{name.replace('_', '-')}", str(v)) for name, v in choices.items()]
        return self.call(self._caller.connect(to, *headers, *chosen))

    def outcome(self, *headers, **choices):
        tunnel = self.open(*headers, **choices)
        if tunnel.status == 200:
            self.send(tunnel, b"", end=True)
            self.call(tunnel.body())
        return tunnel.outcome

    def send(self, tunnel, data, end=False):
        async def send():
            tunnel.send(data, end)

        self.call(send())

    def receive(self, tunnel, size):
        return self.call(asyncio.wait_for(tunnel._received.readexactly(size), DEADLINE))

    def close_reason(self, tunnel):
        assert self.call(tunnel.is_cut())
        return self._own("tunnel.closed")

    def _own(self, event):
        def last():
            records = self._served.records(event)
            own = [each for each in records if each["source_identity"] == self._served.identity]
            return own and own[-1]["close_reason"]

        return asyncio.run(eventually(last, "the tunnel's last record"))


@pytest.fixture
def stack(served):
    stack = AsyncExitStack()
    yield stack
    served.installation.call(stack.aclose())


@pytest.fixture
def dialler(served, stack):
    return Dialler(served, stack)


@pytest.fixture(params=["direct", "connector"])
def described(request, site):
    """Backend `api`, either way."""

    def describe(kind="tcp", **spec):
        if request.param == "connector":
            return remote_backend("streams", kind=kind, **spec)
        port = site.echo.port if kind == "tcp" else site.services.ports["udp"]
        return backend(f"{kind}://127.0.0.1:{port}", kind=kind, **spec)

    describe.instance = "sv::streams::one" if request.param == "connector" else None
    describe.name = "plain" if request.param == "connector" else "api"
    return describe


def test_a_tcp_tunnel_is_recorded_from_opening_to_closing(served, dialler, described):
    served.publish(described())
    tunnel = dialler.open()
    dialler.send(tunnel, b"hello", end=True)
    assert dialler.call(tunnel.body()) == b"hello"
    (opened,), (closed,) = served.records("tunnel\\_opened"), served.records("tunnel\\_closed")
    allowed = next(
        each for each in served.records("tunnel.allowed") if each["id"] == opened["tunnel"]
    )
    for record in (allowed, opened, closed):
        assert record.get("instance") == described.instance
        assert (record["source_identity"], record["authority_mode"]) == (served.identity, "direct")
    assert (opened["backend"], opened["protocol"]) == ("default/api", "tcp")
    assert (closed["bytes_client_to_dest"], closed["bytes_dest_to_client"]) == (5, 5)
    assert closed["close_reason"] == "completed"


def test_a_caller_without_the_permission_is_a_failed_opening(served, dialler, described):
    served.publish(described(), permit=[internal("other")])
    assert dialler.outcome() == "no_permission"
    (failed,) = served.records("tunnel\\_open\\_failed")
    assert (failed["backend"], failed["reason"]) == ("default/api", "no_permission")


@pytest.mark.parametrize(
    ("cap", "asked", "quota"), [(100, 0, 0), (100, 1000, 0), (0, 100, 0), (1000, 0, 100)]
)
def test_the_lowest_cap_cuts_a_tunnel(served, dialler, described, cap, asked, quota):
    served.publish(described(maxBytes=cap), gateway(quotas={"tunnelBytes": quota}))
    tunnel = dialler.open(max_bytes=asked)
    assert dialler.call(tunnel.echoes(bytes(50)))
    dialler.send(tunnel, b"!")
    assert dialler.close_reason(tunnel) == "quota"


def test_a_caller_lowers_the_idle_timeout(served, dialler, described):
    served.publish(described())
    assert dialler.close_reason(dialler.open(idle_timeout_ms=40)) == "idle_timeout"


def test_datagrams_keep_their_bounds_and_their_limit(served, dialler, described):
    served.publish(described("udp", maxDatagramBytes=20 if described.instance else 10))
    tunnel = dialler.open(UDP)
    dialler.send(tunnel, frame(b"one") + frame(b"0123456789"))
    assert dialler.receive(tunnel, 17) == frame(b"ONE") + frame(b"0123456789")
    dialler.send(tunnel, frame(bytes(11)))
    assert dialler.close_reason(tunnel) == "datagram_too_large"


@pytest.mark.parametrize(("kind", "headers"), [("udp", ()), ("tcp", (UDP,))])
def test_a_stream_and_datagrams_are_never_confused(served, dialler, described, kind, headers):
    served.publish(described(kind))
    assert dialler.outcome(*headers) == "bad_choice"


@pytest.mark.parametrize(
    ("pattern", "outcome"),
    [("{}::tcp *", 200), ("{}::udp *", "out_of_scope"), ("other::tcp *", "out_of_scope")],
)
def test_tunnel_target_binds(served, dialler, described, pattern, outcome):
    scopes = {"tunnelTarget": [pattern.format(described.name)]}
    grant = permission(served.agent, API, scopes=scopes)
    served.publish(described(), signing_key(API), grant, permit=())
    assert dialler.outcome() == outcome


def test_a_tunnel_is_never_passed_to_another_subject(served, dialler, described):
    alice, bob = (
        permission(served.agent, API, name=name, onBehalfOf=f"user:{name}")
        for name in ("alice", "bob")
    )
    key = signing_key(API, subjects=["user:*", served.identity])
    served.publish(described(), key, alice, permit=())
    tunnel = dialler.open()
    served.publish(described(), key, alice, bob, permit=())
    assert dialler.call(tunnel.echoes())
    assert dialler.outcome() == "subject_ambiguous"
    assert dialler.outcome(on_behalf_of="user:eve") == "no_such_mandate"
    bobs = dialler.open(on_behalf_of="user:bob")
    served.publish(described(), key, bob, permit=())
    assert dialler.call(tunnel.is_cut())
    assert dialler.call(bobs.echoes())
    subjects = [each["on_behalf_of"] for each in served.records("tunnel\\_opened")]
    assert subjects == ["user:alice", "user:bob"]


@pytest.mark.parametrize(
    ("choices", "chosen"),
    [
        ({}, "plain"),
        ({"hint": "db-7"}, "primary"),
        ({"hint": "cache-1"}, "cache"),
        ({"backend": "cache"}, "cache"),
        ({"backend": "cache", "hint": "cache-1", "instance": "one"}, "cache"),
    ],
    ids=str,
)
def test_a_backend_is_chosen_by_hint_or_name(served, dialler, site, choices, chosen):
    served.publish(remote_backend("streams", kind="tcp"))
    before = site.other.connections
    assert dialler.outcome(**choices) == 200
    assert served.records("tunnel\\_opened")[0]["connector_backend"] == chosen
    assert site.other.connections - before == (chosen == "cache")


def test_no_choice_leads_beyond_what_is_declared(served, dialler, site):
    served.publish(remote_backend("streams", kind="tcp"))
    before = site.other.connections
    for choices in (
        {"hint": f"127.0.0.1:{site.other.port}"},
        {"backend": "cache", "hint": "db-7"},
        {"backend": "nothing"},
        {"backend": "db"},  # only a DBService may have it
    ):
        assert dialler.outcome(**choices) == "no_matching_backend"
    assert dialler.outcome(instance="two") == "connector_unavailable"
    served.publish(remote_backend({"service": "sv::streams::one", "backend": "plain"}, kind="tcp"))
    assert dialler.outcome(backend="cache") == "bad_choice"
    served.publish(remote_backend("streams", kind="tcp", allowRemoteHints=["db-*"]))
    assert dialler.outcome(hint="cache-1") == "no_matching_backend"
    assert dialler.outcome(hint="db-7") == 200
    assert site.other.connections == before


def test_a_connectors_own_cap_holds(served, dialler, site):
    served.publish(remote_backend("streams", kind="tcp"))
    tunnel = dialler.open(backend="cache")
    dialler.send(tunnel, bytes(101))
    assert dialler.close_reason(tunnel) == "quota"


def test_a_tunnel_sticks_to_its_instance(served, dialler, site, stack):
    served.publish(remote_backend("sticky", kind="tcp"))
    assert dialler.outcome() == "connector_unavailable"
    first = site.connector(stack, "sticky", "one", [site.tcp("plain", site.echo)])
    tunnel = dialler.open()
    site.connector(stack, "sticky", "two", [site.tcp("plain", site.other)])
    before = site.other.connections
    assert dialler.call(tunnel.echoes())
    first.process.popen.kill()
    assert dialler.close_reason(tunnel) == "upstream_reset"
    assert site.other.connections == before
    assert dialler.outcome() == 200
    instances = [each["instance"] for each in served.records("tunnel\\_opened", 2)]
    assert instances == ["sv::sticky::one", "sv::sticky::two"]


def test_a_backend_that_does_not_answer_is_a_failed_opening(served, dialler, site, stack):
    served.publish(remote_backend("deaf", kind="tcp"))
    site.connector(stack, "deaf", "one", [{"name": "gone", "url": "tcp://127.0.0.1:1"}])
    assert dialler.outcome() == "upstream_unreachable"
    (failed,) = served.records("tunnel\\_open\\_failed")
    assert (failed["reason"], failed["instance"]) == ("upstream_unreachable", "sv::deaf::one")


def test_a_frozen_connector_is_not_taken_for_a_dead_backend(served, dialler, site, stack):
    served.publish(remote_backend("frozen", kind="tcp"), gateway(dialTimeout="1s"))
    popen = site.connector(stack, "frozen", "one").process.popen
    popen.send_signal(signal.SIGSTOP)
    try:
        assert dialler.outcome(timeout_ms=20) == "upstream_unreachable"
        assert dialler.outcome() == "connector_unavailable"
    finally:
        popen.send_signal(signal.SIGCONT)
    failures = served.records("tunnel\\_open\\_failed", 2)
    assert [each["reason"] for each in failures] == [
        "upstream_unreachable",
        "connector_unavailable",
    ]


def test_a_raw_tunnel_takes_no_choice_of_backend(served, dialler, site):
    served.publish(permit=[site.echo.address])
    assert dialler.outcome(to=site.echo.address, timeout_ms=5000) == 200
    for choice in ("instance", "backend", "hint", "colour"):
        assert dialler.outcome(to=site.echo.address, **{choice: "x"}) == "bad_choice"


def test_a_tcp_backend_is_no_way_round_a_claim(served, dialler, site):
    raw = backend(f"tcp://127.0.0.1:{site.echo.port}", kind="tcp")
    served.publish(raw)
    tunnel = dialler.open()
    served.publish(raw, db_service(site.echo.address))
    assert dialler.close_reason(tunnel) == "address_claimed"
    assert dialler.outcome() == "address_claimed"


def test_a_namespace_has_only_its_quota_of_tunnels(served, dialler, site):
    both = site.echo.address, site.other.address
    served.publish(
        gateway(quotas={"tunnelsPerNamespace": 2}),
        signing_key(*both, namespaces=["red", "blue"], subjects=[served.identity]),
        permission(served.agent, both[0], namespace="red"),
        permission(served.agent, both[1], namespace="blue"),
        permit=(),
    )
    first, second, third = (dialler.open(to=both[0]) for _ in range(3))
    assert (first.status, second.status, third.status) == (200, 200, 429)
    assert third.outcome == "too_many_tunnels"
    assert dialler.outcome(to=both[1]) == 200
    dialler.send(first, b"", end=True)
    asyncio.run(eventually(lambda: dialler.outcome(to=both[0]) == 200, "room for another"))


def test_the_quota_of_bytes_binds_inspected_tunnels(served):
    served.publish_backend(gateway(quotas={"tunnelBytes": 2000}))
    client = served.client()
    assert client.post("/", content=bytes(100)).status_code == 200
    assert client.post("/", content=bytes(5000)).status_code == 502
    assert [len(each.body) for each in served.upstream.seen] == [100]
    assert "quota" in {each["close_reason"] for each in served.records("tunnel.closed")}
