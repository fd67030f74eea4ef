"""Forwards from a Unix socket."""

import os
import socket
import sys
import tempfile
from pathlib import Path

import pytest

from gatepass.destinations import Destination
from gatepass.errors import GatepassError, InvalidValueError
from gatepass_dataplane.sidecar.forwards import parse_forward
from gatepass_dataplane.sidecar.service import is_same_user
from tests.support.programs import require
from tests.support.roles import run
from tests.support.tunnel import curl, ok, says

NOBODY = 65534


@pytest.fixture
def path():
    with tempfile.TemporaryDirectory() as folder:  # Short enough for a socket's name.
        Path(folder).chmod(0o755)
        yield Path(folder, "a.sock")


@pytest.fixture
async def website(rig):
    return await rig.upstream(says(ok(b"A")), "a.test:80")


def test_a_path_has_a_slash():
    assert parse_forward("/x/.s.PGSQL.1:db.test:1") == (Path("/x/.s.PGSQL.1"), ("db.test", 1))
    assert parse_forward("./80:[::1]:80") == (Path.cwd() / "80", Destination("::1", 80))
    for text in ("a.sock:db.test:1", "/x/:db.test", "/x:y/z:db.test:1", "/x\0y:db.test:1"):
        with pytest.raises(InvalidValueError, match="is not a forward"):
            parse_forward(text)


@pytest.mark.skipif(sys.platform != "linux", reason="peers are checked on Linux")
@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as another user")
@pytest.mark.parametrize("admits", [is_same_user, None])
async def test_another_user_is_refused_unless_allowed(rig, website, path, admits):
    await (await rig.sidecar()).forward_socket(path, website, admits)
    request = "--unix-socket", path, "http://a.test/"
    assert (await curl(*request)).stdout == b"A"
    other = await run(require("curl"), "-qs", *request, user=NOBODY, env={})
    assert (other.stdout, len(rig.forwarder.requests)) == (("", 1) if admits else ("A", 2))


async def test_an_abandoned_socket_is_replaced_and_ours_is_removed(rig, website, path):
    with socket.socket(socket.AF_UNIX) as killed:
        killed.bind(str(path))
    sidecar = await rig.sidecar()
    await sidecar.forward_socket(path, website, is_same_user)
    assert (await curl("--unix-socket", path, "http://a.test/")).stdout == b"A"
    await sidecar.close()
    assert not path.exists()


async def test_a_file_or_a_live_socket_is_left_alone(rig, website, path):
    sidecar = await rig.sidecar()
    (file := path.with_name("notes")).write_text("mine")
    with socket.socket(socket.AF_UNIX) as live:
        live.bind(str(path))
        live.listen()
        for taken in (path, file):
            with pytest.raises(GatepassError, match=f"cannot listen on {taken}: Address already"):
                await sidecar.forward_socket(taken, website, is_same_user)
    await sidecar.close()
    assert (path.is_socket(), file.read_text()) == (True, "mine")


async def test_a_path_that_is_too_long_is_an_error(rig, website, path):
    with pytest.raises(GatepassError, match="path too long"):
        await (await rig.sidecar()).forward_socket(path.with_name("x" * 200), website, None)
