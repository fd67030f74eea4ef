"""Stdio servers: each stream gets a process of its own, which ends with it."""

import asyncio
import errno
import os
import signal
import socket
import subprocess
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from gatepass.logs import get_logger
from gatepass.permissions.rows import PermissionRow
from gatepass_dataplane.connector.backends import LocalBackend

GRACE_SECONDS = 2.0
"""After the end of its input, and again after SIGTERM."""

log = get_logger()


class Commands:
    def __init__(self) -> None:
        self._running = Counter[str]()

    @asynccontextmanager
    async def running(
        self,
        backend: LocalBackend,
        row: PermissionRow | None,
        protocol: Callable[[], asyncio.Protocol],
    ) -> AsyncIterator[None]:
        """Connects `protocol` to a new process's input and output. Raises `OSError`."""
        if self._running[backend.name] >= backend.max_processes:
            raise OSError(f"its maxProcesses of {backend.max_processes} are all running")
        self._running[backend.name] += 1
        try:
            ours, process = _start(backend, row)
            try:
                await asyncio.get_running_loop().create_unix_connection(protocol, sock=ours)
                yield
            finally:
                await _end(process)
                log.info("a process has ended", backend=backend.name, status=process.returncode)
        finally:
            self._running -= Counter([backend.name])


def environment(backend: LocalBackend, row: PermissionRow | None) -> dict[str, str]:
    """Of the connector's own variables, which hold its token and its proxy, only PATH."""
    caller = {
        "GATEPASS_CALLER": row.subject.identity if row else "",
        "GATEPASS_ON_BEHALF_OF": (row and row.mandate.on_behalf_of) or "",
    }
    return {"PATH": os.environ.get("PATH", os.defpath), **backend.env, **caller}


def _start(
    backend: LocalBackend, row: PermissionRow | None
) -> tuple[socket.socket, "subprocess.Popen[bytes]"]:
    assert backend.command is not None
    user = backend.run_as
    ours, theirs = socket.socketpair()
    with theirs:
        try:
            # The event loop's own way to start one cannot change the user.
            process = subprocess.Popen(
                backend.command,
                stdin=theirs.fileno(),
                stdout=theirs.fileno(),
                stderr=None if backend.show_stderr else subprocess.DEVNULL,
                env=environment(backend, row),
                cwd=backend.directory,
                user=user,
                group=user,
                extra_groups=None if user is None else (),
                start_new_session=True,
            )
        except (OSError, ValueError) as error:
            ours.close()
            raise error if isinstance(error, OSError) else OSError(errno.EINVAL, "") from None
    return ours, process


async def _end(process: "subprocess.Popen[bytes]") -> None:
    """Its whole group, since a launcher such as npx leaves the work to a child."""
    try:
        if not await _has_exited(process):
            _signal(process, signal.SIGTERM)
            await _has_exited(process)
    finally:
        _signal(process, signal.SIGKILL)
    if await _has_exited(process):
        process.wait()


async def _has_exited(process: "subprocess.Popen[bytes]") -> bool:
    with suppress(TimeoutError):
        async with asyncio.timeout(GRACE_SECONDS):
            while _is_running(process):  # noqa: ASYNC110
                await asyncio.sleep(0.02)
            return True
    return False


def _is_running(process: "subprocess.Popen[bytes]") -> bool:
    """It is not reaped, so that its group's id can be nobody else's when that is signalled."""
    return not os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)


def _signal(process: "subprocess.Popen[bytes]", number: signal.Signals) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, number)
