"""How `up --enforce` starts and ends, and what a DBService's `unavoidability` asks of `up`."""

import socket
import sys

import psutil
import pytest
from structlog.testing import capture_logs

from gatepass.errors import GatepassError
from gatepass.resources.manifests import parse_object
from gatepass_cli.local.unavoidability import Unconfined
from tests.support.policy import db_service, signing_key
from tests.support.programs import GATEPASS, missing, require
from tests.support.roles import audit_records, run
from tests.support.waiting import eventually

WARNING = "can go round the gateway"


def policy(mode):
    return signing_key("localhost:1"), db_service("localhost:1", unavoidability=mode)


@pytest.fixture
async def namespaces():
    require("nft")
    if (await run(require("unshare"), "--user", "--map-root-user", "--net", "true")).returncode:
        missing("the right to make user namespaces")


@pytest.fixture
def up(database_url, roles):
    roles.write_policy(*policy("enforce"))
    return (
        GATEPASS,
        "up",
        "-f",
        roles.policy,
        "--state",
        roles.state,
        "--database-url",
        database_url,
    )


async def test_many_attempts_make_two_records_and_the_status_is_the_commands(
    namespaces, up, sql, tmp_path, monkeypatch
):
    attempts = """
import socket, sys
sys.exit(sum(bool(socket.socket(socket.AF_UNIX).connect_ex(".s.PGSQL.1")) for _ in range(200)))
"""
    monkeypatch.chdir(tmp_path)
    with socket.socket(socket.AF_UNIX) as server:
        server.bind(".s.PGSQL.1")
        server.listen(1000)
        result = await run(*up, "--enforce", "--", sys.executable, "-c", attempts)
    assert result.returncode == 200, result.stderr
    assert WARNING not in result.stderr
    records = await audit_records(sql, "db_bypass_attempt")
    assert [each["suppressed_count"] for each in records] == [0, 199]


@pytest.mark.parametrize("victim", ["up", "keeper"])
async def test_the_command_does_not_outlive_what_confines_it(namespaces, up, roles, victim):
    script = "setsid sleep 600 & echo started; wait"
    process = roles.start(*up[1:], "--enforce", "--", "sh", "-c", script)
    await process.until(lambda: "started" in process.log, "the command started")
    parent = psutil.Process(process.popen.pid)
    (keeper,) = [each for each in parent.children() if "sandbox" in " ".join(each.cmdline())]
    inside = keeper.children(recursive=True)
    assert len(inside) == 3
    (parent if victim == "up" else keeper).kill()
    assert await process.ended() != 0
    await eventually(lambda: not any(map(is_alive, [keeper, *inside])), "them all to end")


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


async def test_without_user_namespaces_the_command_does_not_run(namespaces, up):
    forbid = 'echo 0 > /proc/sys/user/max_user_namespaces && exec "$@"'
    within = "unshare", "--user", "--map-root-user", "sh", "-c", forbid, "sh"
    result = await run(*within, *up, "--enforce", "--", "echo", "ran")
    assert (result.returncode, result.stdout) == (1, "")
    assert "does not let you make user namespaces" in result.stderr


async def test_a_hidden_working_folder_is_an_error(namespaces, up, tmp_path):
    (folder := tmp_path / "more").mkdir()
    result = await run(*up, "-f", ".", "--enforce", "--", "echo", "ran", cwd=folder)
    assert (result.returncode, result.stdout) == (1, "")
    assert f"the working folder, {folder}, is one that it must not see" in result.stderr


async def test_enforce_needs_a_command(tmp_path):
    result = await run(GATEPASS, "up", "-f", ".", "--enforce", cwd=tmp_path)
    assert result.returncode != 0
    assert "give one after --" in result.stderr


async def test_a_service_that_enforces_keeps_an_unconfined_command_from_running(up):
    result = await run(*up, "--", "echo", "ran")
    assert (result.returncode, result.stdout) == (1, "")
    assert "runs only with --enforce" in result.stderr


async def test_an_edit_to_observe_warns_and_one_to_enforce_ends_the_command(up, roles):
    roles.write_policy(*policy("off"))
    process = roles.start(*up[1:], "--", "sh", "-c", "echo started; sleep 600")
    await process.until(lambda: "started" in process.log, "the command started")
    commands = psutil.Process(process.popen.pid).children(recursive=True)
    assert WARNING not in process.log
    roles.write_policy(*policy("observe"))
    await process.until(lambda: WARNING in process.log, "the warning")
    assert any(each.name() == "sh" and is_alive(each) for each in commands)
    roles.write_policy(*policy("enforce"))
    assert await process.ended() == 1
    assert "runs only with --enforce" in process.log
    await eventually(lambda: not any(map(is_alive, commands)), "the command to end")


def test_without_a_command_enforce_warns_once():
    services = [parse_object(policy("enforce")[1])]
    unconfined = Unconfined(has_command=False)
    with capture_logs() as logs:
        unconfined.review(services)
        unconfined.review(services)
    assert [WARNING in line["event"] for line in logs] == [True]
    with pytest.raises(GatepassError, match="only with --enforce"):
        Unconfined(has_command=True).review(services)
