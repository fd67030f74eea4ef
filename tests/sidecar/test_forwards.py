"""Port forwards, and who may use the sidecar's ports."""

import asyncio
import os
import socket
import subprocess
import sys

import pytest
from structlog.testing import capture_logs

from gatepass.destinations import Destination
from gatepass.errors import InvalidValueError
from gatepass_dataplane.sidecar import owners
from gatepass_dataplane.sidecar.forwards import parse_forward
from tests.support.programs import require
from tests.support.tunnel import LOOPBACK, curl, echo, ok, read_to_end, reset, says, talk

NOBODY = 65534
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="owners are checked on Linux")


def test_forwards_are_parsed():
    assert parse_forward("5432:DB.test:5433") == (5432, Destination("db.test", 5433))
    assert parse_forward("0:[::1]:80") == (0, Destination("::1", 80))


@pytest.mark.parametrize(
    "text", ["5432", "5432:db.test", "x:db.test:1", "70000:db.test:1", "1:::1:80", "1:*.test:1"]
)
def test_a_bad_forward_is_quoted(text):
    with pytest.raises(InvalidValueError, match=r"is not a (forward|destination)"):
        parse_forward(text)


async def test_a_forward_carries_a_server_that_speaks_first(rig):
    sidecar = await rig.sidecar()
    destination = await rig.upstream(lambda sock: (sock.sendall(b"banner "), echo(sock)))

    def script(sock):
        sock.sendall(b"early")
        sock.shutdown(socket.SHUT_WR)
        return read_to_end(sock)

    local = await sidecar.forward(LOOPBACK, 0, destination)
    assert await talk(local, script) == (b"banner early", "eof")


async def test_a_refused_forward_is_reset_and_logged(rig):
    local = await (await rig.sidecar()).forward(LOOPBACK, 0, Destination("a.test", 1))
    with capture_logs() as logs:
        assert await talk(local, read_to_end) == (b"", "reset")
    assert [(line["reason"], line["audit_id"]) for line in logs] == [("no_permission", "audit-17")]


async def test_only_binding_beyond_loopback_warns(rig):
    sidecar = await rig.sidecar()
    with capture_logs() as logs:
        await sidecar.serve_proxy("localhost", 0)
        everywhere = await sidecar.serve_proxy("0.0.0.0", 0)
    assert [line["address"] for line in logs] == [str(everywhere)]


@pytest.fixture(params=["netlink", "proc"])
def lookup(request, monkeypatch):
    """Leaves the sidecar only one of its two ways to find an owner."""

    def unavailable(*_):
        raise OSError

    if request.param == "proc":
        monkeypatch.setattr(owners, "owner_by_netlink", unavailable)
    else:
        monkeypatch.setattr(owners, "owner_by_proc", lambda *_: None)


@linux_only
@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as another user")
@pytest.mark.parametrize("same_user_only", [True, False])
async def test_another_user_is_refused_unless_allowed(rig, lookup, same_user_only):
    sidecar = await rig.sidecar(same_user_only=same_user_only)
    proxy = await sidecar.serve_proxy(LOOPBACK, 0)
    local = await sidecar.forward(LOOPBACK, 0, await rig.upstream(says(ok(b"A")), "a.test:80"))
    for arguments in (["-x", str(proxy), "http://a.test/"], [f"http://{local}/"]):
        assert (await curl(*arguments)).stdout == b"A"
        command = [require("curl"), "-q", "-s", *arguments]
        other = await asyncio.to_thread(
            subprocess.run, command, user=NOBODY, capture_output=True, env={}
        )
        assert (other.stdout == b"A") != same_user_only
    assert len(rig.forwarder.requests) == (2 if same_user_only else 4)


@linux_only
@pytest.mark.parametrize("finish", [socket.socket.close, reset])
@pytest.mark.parametrize(
    ("bind", "dial"), [(LOOPBACK, LOOPBACK), (LOOPBACK, f"::ffff:{LOOPBACK}"), ("::1", "::1")]
)
def test_a_socket_has_an_owner_only_while_it_is_open(lookup, bind, dial, finish):
    family = socket.AF_INET6 if ":" in bind else socket.AF_INET
    try:
        listener = socket.create_server((bind, 0), family=family)
        client = socket.create_connection((dial, listener.getsockname()[1]))
    except OSError:
        pytest.skip("IPv6 is unavailable")
    with listener, listener.accept()[0] as accepted:
        ends = owners.endpoint(accepted.getpeername()), owners.endpoint(accepted.getsockname())
        client.shutdown(socket.SHUT_WR)
        assert owners.owner_of(*ends) == os.geteuid()
        finish(client)
        assert owners.owner_of(*ends) is None


@linux_only
def test_a_listener_on_the_peers_port_is_not_taken_for_the_peer(lookup):
    with socket.create_server((LOOPBACK, 0)) as listener:
        peer = owners.endpoint(listener.getsockname())
        assert owners.owner_of(peer, owners.endpoint((LOOPBACK, 1))) is None
