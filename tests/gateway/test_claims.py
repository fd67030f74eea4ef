"""Claimed upstreams behind a real gateway. Only the loopback is ever dialled."""

import asyncio
import shutil
import socket
from contextlib import asynccontextmanager
from ipaddress import ip_address
from pathlib import Path

import psycopg
import pytest

from gatepass.destinations import Destination
from gatepass_dataplane.gateway import gate, whereabouts
from gatepass_dataplane.gateway.authorizer import RegistryAccess
from gatepass_dataplane.gateway.service import Gateway, GatewayConfig
from gatepass_dataplane.postgres import opening
from tests.support.caller import calling
from tests.support.databases import PASSWORD
from tests.support.policy import db_service, permission, secret, signing_key
from tests.support.proxied import ANYTHING
from tests.support.roles import http_get, until_outcome
from tests.support.waiting import eventually

# For claimed names alone. Nothing is permitted to reach them, so it is never dialled.
ELSEWHERE = "192.0.2.1"


class Scene:
    """An echo server, and a gateway in this process on a copy of an installation's files."""

    def __init__(self, proxied, upstream, folder):
        self.proxied, self.upstream, self.folder = proxied, upstream, folder
        self.name, self.literal = upstream.address, f"127.0.0.1:{upstream.port}"
        self.claimed_name = f"db.corp.test:{upstream.port}"
        self.answer = None
        self.gateway = None

    async def apply(self, *documents, files=("secrets.json", "bundle.json")):
        places = self.name, self.literal
        policy = [signing_key(*places), permission(self.proxied.agent, *places), *documents]
        await asyncio.to_thread(self.proxied.installation.publish, policy)
        for name in files:
            shutil.copy(self.proxied.state / name, self.folder / "draft")
            (self.folder / "draft").replace(self.folder / name)
        if self.gateway and "bundle.json" in files:
            wanted = self.proxied.installation.state.read_bundle().revision

            async def is_loaded():
                _, revision = await http_get(f"http://{self.gateway.metrics_address}/revision")
                return revision.strip() == wanted

            await eventually(is_loaded)

    @asynccontextmanager
    async def calling(self):
        key = shutil.copy(self.proxied.state / "gateway.key", self.folder)
        config = GatewayConfig(
            listen=Destination("127.0.0.1", 0),
            metrics=Destination("127.0.0.1", 0),
            registry=RegistryAccess.for_gateway(self.proxied.installation.registry),
            bundle=self.folder / "bundle.json",
            certificate=Path(key),
            key=Path(key),
            resolver=self._resolve,
        )
        self.gateway = Gateway(config)
        ca, agent = self.proxied.gateway.ca, self.proxied.agent
        async with self.gateway.running(), calling(str(self.gateway.address), ca, agent) as caller:
            yield caller

    async def records(self, event, *fields):
        """Once the gateway has ended."""
        found = await asyncio.to_thread(self.proxied.records, event)
        ours = (each for each in found if self.proxied.identity in each.values())
        return [tuple(each.get(field) for field in fields) for each in ours]

    async def _resolve(self, host):
        if self.answer is None:
            raise socket.gaierror
        return [ip_address(self.answer)]


@pytest.fixture
def scene(proxied, upstream, tmp_path):
    return Scene(proxied, upstream, tmp_path)


async def test_a_new_claim_cuts_raw_tunnels_under_every_name(scene):
    await scene.apply()
    async with scene.calling() as caller:
        tunnels = [await caller.connect(each) for each in (scene.name, scene.literal)]
        assert [await each.echoes() for each in tunnels] == [True, True]
        await scene.apply(db_service(scene.name))
        assert [await each.is_cut() for each in tunnels] == [True, True]
        refused = await caller.connect(scene.literal)
        assert refused.outcome == "address_claimed"
        assert b"claim: DBService default/appdb" in await refused.body()
        assert await caller.outcome(scene.literal) == "address_claimed"
    assert scene.upstream.connections == 2
    closed = await scene.records("tunnel.closed", "close_reason")
    assert sorted(closed) == [("address_claimed",), ("claim_changed",)]
    fields = "db_service", "bypass_mode", "destination", "suppressed_count"
    assert await scene.records("db_bypass_attempt", *fields) == [
        ("default/appdb", "address", scene.literal, count) for count in (0, 2)
    ]


@pytest.mark.parametrize("sent", [b"", b"\0\0\0\x30\0\3"], ids=["nothing", "half a packet"])
async def test_a_handshake_that_stalls_is_ended(scene, monkeypatch, sent):
    monkeypatch.setattr(opening, "HANDSHAKE_SECONDS", 0.05)
    await scene.apply(db_service(scene.name))
    async with scene.calling() as caller:
        tunnel = await caller.connect(scene.name)
        tunnel.send(sent)
        assert b"C08006\0" in await tunnel.body()
    assert scene.upstream.connections == 0
    assert await scene.records("db_handshake_fail", "reason") == [("handshake_timeout",)]


async def test_a_tunnel_is_cut_once_a_claimed_name_comes_to_lead_there(scene, monkeypatch):
    for module in (gate, whereabouts):
        monkeypatch.setattr(module, "FRESH_SECONDS", 0.05)
    scene.answer = ELSEWHERE
    await scene.apply(db_service(scene.claimed_name))
    async with scene.calling() as caller:
        tunnel = await caller.connect(scene.name)
        assert await tunnel.echoes()
        scene.answer = "127.0.0.1"
        assert await tunnel.is_cut()
        scene.answer = None
        assert await caller.outcome(scene.name) == "address_claimed"
    assert set(await scene.records("db_bypass_attempt", "bypass_mode")) == {("other_name",)}


@pytest.mark.parametrize(
    ("mode", "outcome", "warnings"),
    [("off", 200, 0), ("observe", 200, 1), ("enforce", "claim_not_resolved", 0)],
)
async def test_unavoidability_decides_when_a_claimed_name_does_not_resolve(
    scene, mode, outcome, warnings
):
    await scene.apply(db_service(scene.claimed_name, unavoidability=mode))
    async with scene.calling() as caller:
        assert await caller.outcome(scene.name) == outcome
    found = await scene.records("degraded_visibility_warning", "db_service", "reason")
    assert found == [("default/appdb", "claim_not_resolved")] * warnings


@pytest.mark.parametrize(("mode", "outcome"), [("off", 200), ("enforce", "claim_not_resolved")])
async def test_it_also_decides_when_a_claimed_name_may_not_be_looked_up(scene, mode, outcome):
    scene.answer = ELSEWHERE
    await scene.apply(
        db_service(scene.claimed_name, namespace="team", unavoidability=mode),
        signing_key(scene.name, name="team", namespaces=["team"], subjects=["*"]),
        permission(scene.proxied.agent, scene.name, namespace="team", key="team"),
    )
    async with scene.calling() as caller:
        assert await caller.outcome(scene.name) == outcome


async def test_a_callers_impatience_casts_no_doubt_on_a_claimed_name(scene):
    answered = asyncio.Event()

    async def resolve_slowly(host):
        await answered.wait()
        return [ip_address(ELSEWHERE)]  # too late for the one tunnel that asks for it

    scene._resolve = resolve_slowly
    await scene.apply(
        db_service(scene.claimed_name, unavoidability="enforce"),
        signing_key(scene.claimed_name, name="other"),
        permission(scene.proxied.agent, scene.claimed_name, name="other", key="other"),
    )
    async with scene.calling() as caller:
        hasty = await caller.connect(scene.claimed_name, ("gatepass-timeout-ms", "1"))
        answered.set()
        assert await caller.outcome(scene.name) == 200
        assert hasty.outcome == "name_not_resolved"


async def test_under_enforce_only_a_tunnel_that_was_checked_outlasts_dns(scene, monkeypatch):
    for module in (gate, whereabouts):
        monkeypatch.setattr(module, "FRESH_SECONDS", 0.05)
    scene.answer = ELSEWHERE
    known = db_service(scene.claimed_name, unavoidability="enforce")
    await scene.apply(known)
    async with scene.calling() as caller:
        tunnel = await caller.connect(scene.name)
        scene.answer = None
        await until_outcome(caller, scene.name, "claim_not_resolved")
        await scene.apply(known)
        assert await tunnel.echoes()
        unknown = f"new.corp.test:{scene.upstream.port}"
        await scene.apply(known, db_service(unknown, name="new", unavoidability="enforce"))
        assert await tunnel.is_cut()


async def test_deleting_a_claim_cuts_no_other_tunnel(scene):
    scene.answer = ELSEWHERE
    await scene.apply(db_service(scene.claimed_name, unavoidability="enforce"))
    async with scene.calling() as caller:
        tunnel = await caller.connect(scene.name)
        await scene.apply()
        assert await tunnel.echoes()


async def test_without_its_secrets_a_claim_is_refused_and_revocation_goes_on(scene):
    login = secret("login", username="app", password="correct-horse")
    service = db_service(scene.name, credentialsRef={"name": "login"})
    await scene.apply(service, login, files=["bundle.json"])
    async with scene.calling() as caller:
        assert await caller.outcome(scene.name) == "claim_not_ready"
        await scene.apply(service, login, files=["secrets.json"])
        await until_outcome(caller, scene.name, 200)
        inspected = await caller.connect(scene.name)
        (scene.folder / "secrets.json").write_text("damaged")
        await scene.apply(service, files=["bundle.json"])
        assert await inspected.is_cut()
        assert await caller.outcome(scene.name) == "claim_not_in_force"
    assert scene.upstream.connections == 0
    assert set(await scene.records("tunnel.allowed", "claim")) == {("DBService default/appdb",)}


def test_an_open_connection_follows_edits_and_ends_with_its_service(proxied):
    proxied.apply(rules=ANYTHING)
    connection = proxied.connect()
    proxied.apply(rules=ANYTHING, login=("app", "no-longer-right"))
    assert connection.execute("SELECT current_user").fetchone() == ("app",)
    with pytest.raises(psycopg.OperationalError, match="authentication"):
        proxied.connect()
    proxied.apply(rules=[])
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        connection.execute("SELECT 1")
    address = proxied.server.address
    proxied.installation.publish([signing_key(address), permission(proxied.agent, address)])
    with pytest.raises(psycopg.OperationalError):
        connection.execute("SELECT 1")
    assert "claim_changed" in [each["close_reason"] for each in proxied.records("tunnel.closed", 2)]


def test_the_trust_file_verifies_the_upstreams_name_and_one_file_holds_the_login(proxied):
    proxied.apply(rules=ANYTHING)
    verifying = {"host": "localhost", "hostaddr": "127.0.0.1", "sslmode": "verify-full"}
    endpoints = proxied.gateway.endpoints
    connection = proxied.connect(**verifying, sslrootcert=endpoints["trust"])
    assert connection.execute("SELECT 1").fetchone() == (1,)
    with pytest.raises(psycopg.OperationalError, match="certificate verify failed"):
        proxied.connect(**verifying, sslrootcert=endpoints["ca"])
    files = [path for path in proxied.state.iterdir() if path.is_file()]
    holders = {
        path.name: path.stat().st_mode & 0o777 for path in files if PASSWORD in path.read_text()
    }
    assert holders == {"secrets.json": 0o600}
    assert PASSWORD not in str(proxied.records("claim.served", 1))
