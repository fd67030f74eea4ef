"""The sandbox's socket: operations, the clamp, and an identity that it cannot choose."""

import asyncio
import json
import select
import socket
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

from gatepass.client import RefusedError, open_tunnel
from gatepass.config_files import parse_config
from gatepass.errors import GatepassError
from gatepass_dataplane.sidecar import service
from gatepass_dataplane.sidecar.surfaces import Surfaces, serving
from tests.support.tunnel import curl, echo, ok, read_until, says
from tests.support.waiting import DEADLINE, eventually

TOOLS = "tools.default.gatepass.internal"
DOOR = "permissions.gatepass.internal"
FINAL = {"gatepass-final": "1"}


@pytest.fixture
def path():
    with tempfile.TemporaryDirectory() as folder:  # Short enough for a socket's name.
        yield Path(folder) / "relay.sock"


@pytest.fixture
async def relay(rig, path):
    """Starts it, and returns curl on its socket. That gives the body, or else the reason."""

    async def fetch(*arguments):
        form = "\n%header{gatepass-reason}"
        result = await curl("--unix-socket", path, "-w", form, *arguments)
        body, _, reason = result.stdout.decode().rpartition("\n")
        return reason or body

    async def start(*targets, **fields):
        surfaces = Surfaces(relay={"listen": f"unix://{path}", "allowedTargets": targets, **fields})
        client = rig.client((await rig.server())[1])
        await rig.enter_async_context(serving(surfaces, client, "default"))
        return fetch

    start.tools = says(ok(b"tools"))
    await rig.upstream(start.tools, f"{TOOLS}:80")
    await rig.upstream(says(ok(b"other")), "other.test:80")
    return start


async def tunnel(path, target, **choices):
    def use():
        with open_tunnel(target, sidecar=path, **choices) as sock:
            sock.sendall(b"GET / HTTP/1.1\r\n\r\n")
            return "open" if sock.recv(4096) else "silent"

    try:
        return await asyncio.to_thread(use)
    except RefusedError as refused:
        return refused.reason


async def test_the_socket_is_for_its_group_and_is_removed(rig, relay, path):
    await relay()
    assert stat.S_IMODE(path.stat().st_mode) == 0o660
    await rig.aclose()
    assert not path.exists()


@pytest.mark.parametrize(
    ("fields", "allowed"),
    [
        ({}, {"http"}),
        ({"profile": "tool-stub-only"}, set()),
        ({"profile": "sandbox-tunnels"}, {"http", "tunnel"}),
        ({"profile": "sidecar-own"}, {"http", "tunnel", "derive"}),
        ({"operations": ["tunnel"]}, {"tunnel"}),
        ({"operations": []}, set()),
    ],
)
async def test_only_allowed_operations_reach_the_gateway(rig, relay, path, fields, allowed):
    await rig.upstream(says(ok(b"mine")), f"{DOOR}:80")
    fetch = await relay("sv::tools", **fields)
    upgrade = "-H", "Connection: Upgrade", "-H", "Upgrade: websocket"
    outcomes = [
        ("http", await fetch(f"http://{TOOLS}/"), "tools"),
        ("tunnel", await fetch(*upgrade, f"http://{TOOLS}/"), "tools"),
        ("tunnel", await tunnel(path, "sv::tools"), "open"),
        ("derive", await fetch(f"http://{DOOR}/"), "mine"),
    ]
    for operation, outcome, success in outcomes:
        assert outcome == (success if operation in allowed else "relay_op_denied")
    assert len(rig.asked()) == sum(operation in allowed for operation, _, _ in outcomes)


@pytest.mark.parametrize(
    ("targets", "reaches"),
    [
        ([], False),
        (["sv::tools"], True),
        (["sv::tools.other", f"{TOOLS}:81"], False),
        (["*.default.gatepass.internal:80"], True),
    ],
    ids=str,
)
async def test_every_operation_is_clamped(rig, relay, path, targets, reaches):
    fetch = await relay(*targets, profile="sandbox-tunnels")
    assert await fetch("http://other.test/") == "relay_target_denied"
    assert await tunnel(path, "other.test:80") == "relay_target_denied"
    absolute = "--request-target", "http://other.test/"
    assert await fetch(*absolute, f"http://{TOOLS}/") == "relay_target_denied"
    assert rig.asked() == []
    assert await fetch(f"http://{TOOLS}/") == ("tools" if reaches else "relay_target_denied")
    assert await tunnel(path, "sv::tools") == ("open" if reaches else "relay_target_denied")


async def test_a_target_with_an_instance_binds_the_sandbox_to_it(rig, relay):
    fetch = await relay("sv::tools::a", "sv::tools::b")
    for instance, outcome in [("", "tools"), ("b", "tools"), ("c", "relay_target_denied")]:
        assert await fetch("-H", f"Gatepass-Instance: {instance}", f"http://{TOOLS}/") == outcome
    assert [headers["gatepass-instance"] for _, headers in rig.asked()] == ["a", "b"]


async def test_rewriting_takes_the_first_exact_target(rig, relay):
    fetch = await relay("*.test:80", "sv::tools::a", clamp="rewriteFirstMatch")
    assert await fetch("http://other.test/") == "other"
    assert await fetch("-H", "Gatepass-Instance: b", "http://localhost/x") == "tools"
    assert rig.asked()[1] == (f"{TOOLS}:80", {"gatepass-instance": "a", **FINAL})
    assert relay.tools.heard[0].startswith(f"GET /x HTTP/1.1\r\nHost: {TOOLS}\r\n".encode())


async def test_rewriting_with_no_exact_target_refuses(relay):
    fetch = await relay("*.example:80", clamp="rewriteFirstMatch")
    assert await fetch("http://other.test/") == "relay_target_denied"


@pytest.mark.parametrize("clamp", ["reject", "rewriteFirstMatch"])
async def test_no_target_opens_the_gateways_own_names(rig, relay, path, clamp):
    names = [f"{DOOR}:80", f"{DOOR}.:80", "authority.gatepass.internal:443"]
    await relay(*names, "*.gatepass.internal:80", profile="sidecar-own", clamp=clamp)
    for name in [*names, "peer.gatepass.internal:80", "other.test:80"]:
        assert await tunnel(path, name) == "relay_target_denied"
    assert rig.asked() == []


@pytest.mark.parametrize("configured", [{}, {"onBehalfOf": "user:ann"}], ids=["itself", "for-ann"])
async def test_the_sandboxs_own_claims_are_discarded(rig, relay, path, configured):
    fetch = await relay("sv::tools", profile="sandbox-tunnels", maxBytes=100, **configured)
    claims = ["Gatepass-On-Behalf-Of: user:bob", "Gatepass-Permission: default/admin"]
    claims += ["Proxy-Authorization: Basic Ym9i", "Gatepass-Max-Bytes: 999", "Gatepass-Hint: eu"]
    assert await fetch(*(f"-H{each}" for each in claims), f"http://{TOOLS}/") == "tools"
    assert await tunnel(path, "sv::tools", on_behalf_of="user:bob", hint="eu") == "open"
    sent = {"gatepass-hint": "eu", "gatepass-max-bytes": "100", **FINAL}
    sent |= {"gatepass-on-behalf-of": "user:ann"} if configured else {}
    assert rig.asked() == [(f"{TOOLS}:80", sent)] * 2
    assert not any(word in relay.tools.heard[0] for word in (b"bob", b"admin", b"Ym9i"))


def repeats_the_body(sock):
    head = read_until(sock, b"\r\n\r\n").lower()
    length = int(head.partition(b"content-length: ")[2].split()[0])
    sock.sendall(ok(sock.makefile("rb").read(length)))


@pytest.mark.parametrize("header", ["X-A: b", "Transfer-Encoding: chunked", "Expect: 100-continue"])
async def test_a_derivation_within_the_clamp_passes_with_one_reading(rig, relay, header):
    await rig.upstream(repeats_the_body, f"{DOOR}:80")
    fetch = await relay("*.test:80", profile="sidecar-own", permission="default/a")
    body = '{"destinations": ["b.example:80"], "permission": "b", "destinations": ["a.test:80"]}'
    passed = await fetch("-H", header, "-d", body, f"http://{DOOR}/")
    assert passed == '{"destinations": ["a.test:80"]}'
    assert rig.asked() == [(f"{DOOR}:80", {"gatepass-permission": "default/a", **FINAL})]


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        (json.dumps({"destinations": ["a.test:80", "b.example:80"]}), "relay_target_denied"),
        (json.dumps({"destinations": [f"{TOOLS}:80"]}), "relay_target_denied"),
        (json.dumps({"destinations": []}), "relay_target_denied"),
        (json.dumps({"destinations": [1]}), "relay_target_denied"),
        ("{}", "relay_target_denied"),
        ("{", "bad_request"),
        pytest.param("[" * 50_000, "bad_request", id="deep"),
        pytest.param(" " * 70_000, "bad_request", id="long"),
    ],
)
async def test_a_derivation_cannot_leave_the_clamp(rig, relay, body, reason):
    fetch = await relay("*.test:80", "sv::tools::a", profile="sidecar-own")
    assert await fetch("-d", body, f"http://{DOOR}/") == reason
    assert rig.asked() == []


async def test_sessions_are_bounded_and_so_are_those_turned_away(rig, relay, path, monkeypatch):
    monkeypatch.setattr(service, "_MAX_TURNED_AWAY", 1)
    target = str(await rig.upstream(echo))
    await relay(target, profile="sandbox-tunnels")
    held = [await asyncio.to_thread(open_tunnel, target, sidecar=path) for _ in range(8)]
    assert await tunnel(path, target) == "relay_busy"

    silent = [rig.enter_context(socket.socket(socket.AF_UNIX)) for _ in range(2)]
    for sock in silent:
        sock.connect(str(path))
    ended, _, _ = await asyncio.to_thread(select.select, silent, [], [], DEADLINE)
    assert ended[0].recv(1) == b""

    for sock in (*silent, *held):
        sock.close()

    async def has_room():
        with suppress(ConnectionError):
            return await tunnel(path, target) == "open"

    await eventually(has_room)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("relay:\n  listen: relay.sock", "f:2: relay.listen: must be an absolute path"),
        ("relay:\n  listen: /a\n  allowedTarget: []", "did you mean `allowedTargets`"),
        ("relay: {listen: /a, profile: sidecar-own, operations: []}", "not both"),
        ("relay: {listen: /a, allowedTargets: ['sv::*']}", "is not a service"),
        ("relay: {listen: /a, onBehalfOf: ''}", "relay.onBehalfOf: must be short"),
        ("relay:\n  listen: /a\n  onBehalfOf:", "f:3: relay.onBehalfOf: is empty"),
        ("relay:\n  listen: /a\n  maxBytes:", "f:3: relay.maxBytes: is empty"),
        ("initiators: [{listen: 'a:1', target: 'a:1', backend: }]", "backend: is empty"),
        ("relay: {listen: /a, operations: [http, derive]}", "allow `http` and `tunnel` too"),
        ("relay: {listen: /a, profile: sidecar-own, maxBytes: 9}", "relay.maxBytes: would not"),
        ("relay: {listen: /a, profile: sidecar-own, timeout: 1s}", "relay.timeout: would not"),
        ("initiators: [{listen: '8888', target: 'a:1'}]", "write host:port"),
        ("initiators: [{listen: 'localhost:1', target: '*.a:1'}]", "wildcard"),
        ("initiators: [&a {listen: 'localhost:1', target: 'a:1'}, *a]", "an earlier initiator"),
        ("relay: {listen: /a}\nrelay: {listen: /b}", "f:2: relay: duplicate key"),
        ("", "one YAML mapping"),
    ],
)
def test_a_bad_file_is_explained(text, message):
    with pytest.raises(GatepassError) as error:
        parse_config(Surfaces, Path("f"), text.encode())
    assert message in str(error.value)
