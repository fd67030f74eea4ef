"""The user's command gets our terminal and its own status, and leaves nothing behind."""

import asyncio
import os
import pty
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress

import psutil
import pytest

from gatepass_cli.local.command import run_command
from tests.support.waiting import eventually

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")

ENVIRONMENT = {"PATH": os.defpath}
UP = """
import fcntl, os, sys, termios
from gatepass import service
from gatepass_cli.local.command import run_command

async def main():
    return await run_command(sys.argv[1:], os.environ, service.stop_event())

if os.isatty(0):
    fcntl.ioctl(0, termios.TIOCSCTTY, 0)
sys.exit(service.run(main()))
"""
DAEMON = "(setsid sh -c 'echo $$ > daemon; exec sleep 300' &); until [ -s daemon ]; do :; done"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(script, stop=None):
    return asyncio.create_task(
        run_command(["sh", "-c", script], ENVIRONMENT, stop or asyncio.Event())
    )


@contextmanager
def up(*argv, **streams):
    command = [sys.executable, "-c", UP, *argv]
    with subprocess.Popen(command, start_new_session=True, **streams) as process:
        try:
            yield process
        finally:
            process.kill()


async def pid_in(path):
    return int(await eventually(lambda: path.exists() and path.read_text()))


def is_gone(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return True


@pytest.mark.parametrize(
    ("script", "status"),
    [("true", 0), ("exit 42", 42), ("kill -9 $$", 137), ("kill -PIPE $$", 141)],
)
async def test_the_status_is_the_commands(script, status):
    assert await run(script) == status


@pytest.mark.parametrize(
    ("program", "status", "reason"),
    [("no-such-program", 127, "command not found"), ("./notes", 126, "Permission denied")],
)
async def test_a_command_that_cannot_start_says_why(tmp_path, capfd, program, status, reason):
    (tmp_path / "notes").touch()
    assert await run_command([program], ENVIRONMENT, asyncio.Event()) == status
    assert capfd.readouterr() == ("", f"gatepass: cannot run '{program}': {reason}\n")


async def test_it_gets_exactly_the_arguments_and_environment(tmp_path, capfdbinary):
    (tmp_path / "psutil.py").write_text("raise SystemExit('imported from the working folder')")
    environment = ENVIRONMENT | {"ODD": os.fsdecode(b"a\n\xff"), "PYTHONHOME": "/nowhere"}
    assert await run_command(["env", "-0", "X=$y *"], environment, asyncio.Event()) == 0
    given = set(capfdbinary.readouterr().out.split(b"\0")) - {b""}
    assert given == {b"X=$y *", *(os.fsencode(f"{k}={v}") for k, v in environment.items())}


@on_linux
async def test_its_daemons_end_with_it_and_our_other_children_do_not(tmp_path):
    with subprocess.Popen(["sleep", "300"]) as ours:
        assert await run(DAEMON) == 0
        assert not psutil.pid_exists(await pid_in(tmp_path / "daemon"))
        assert ours.poll() is None
        ours.kill()


@on_linux
async def test_orphans_are_reaped_while_it_runs(tmp_path):
    stop = asyncio.Event()
    running = run("(sh -c 'echo $$ > orphan; sleep 0.1; exit 9' &); exec sleep 300", stop)
    orphan = await pid_in(tmp_path / "orphan")
    await eventually(lambda: not psutil.pid_exists(orphan))
    assert not running.done()
    stop.set()
    assert await running == 128 + signal.SIGTERM


@pytest.mark.parametrize(("trap", "status"), [("exit 7", 7), ("", 128 + signal.SIGKILL)])
async def test_stop_asks_first_and_then_kills(tmp_path, trap, status):
    stop = asyncio.Event()
    running = run(f"trap '{trap}' TERM; sleep 300 & echo $! > child; wait", stop)
    child = await pid_in(tmp_path / "child")
    stop.set()
    assert await running == status
    assert is_gone(child)


async def test_cancelling_ends_it_too(tmp_path):
    running = run("echo $$ > command; exec sleep 300")
    command = await pid_in(tmp_path / "command")
    running.cancel()
    await asyncio.wait([running])
    assert running.cancelled()
    assert is_gone(command)


@on_linux
async def test_everything_ends_when_up_is_killed(tmp_path):
    with up("sh", "-c", f"{DAEMON}; echo $$ > command; exec sleep 300") as process:
        pids = [await pid_in(tmp_path / name) for name in ("daemon", "command")]
        process.kill()
        await eventually(lambda: all(map(is_gone, pids)))


async def test_it_reads_the_terminal_and_may_clean_up_after_ctrl_c(tmp_path):
    # It blocks the signal because Python misses one that comes just as `time.sleep` begins.
    agent = """
import pathlib, signal, sys, time
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
pathlib.Path("typed").write_text(input())
signal.sigwait([signal.SIGINT])
time.sleep(0.3)
sys.exit(5)
"""
    keyboard, terminal = pty.openpty()
    with up(sys.executable, "-c", agent, stdin=terminal) as process:
        os.write(keyboard, b"12\n")
        assert await pid_in(tmp_path / "typed") == 12
        os.write(keyboard, b"\x03")
        assert process.wait(20) == 5
    os.close(keyboard)
    os.close(terminal)
