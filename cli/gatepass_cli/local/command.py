"""Running the user's command, so that nothing it starts outlives it, or us."""

import asyncio
import json
import socket
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from gatepass_cli.local import supervisor


class Supervisor(NamedTuple):
    process: subprocess.Popen[bytes]
    line: socket.socket


def start_supervisor(
    module: str = supervisor.__name__, *also: socket.socket, env: Mapping[str, str] | None = None
) -> Supervisor:
    """Its arguments are the descriptors of its end of the line, and of `also`."""
    ours, theirs = socket.socketpair()
    with theirs:
        descriptors = [each.fileno() for each in (theirs, *also)]
        # Not the loop's own subprocesses: uvloop kills those when they are abandoned.
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", module, *map(str, descriptors)],
            pass_fds=descriptors,
            env=env,
        )
    return Supervisor(process, ours)


async def run_command(
    argv: Sequence[str],
    environment: Mapping[str, str],
    stop: asyncio.Event,
    under: Supervisor | None = None,
) -> int:
    """Run `argv` on our standard streams, until it ends or `stop` is set.

    Returns its status as a shell would. `environment` is the whole of its environment.
    """
    loop = asyncio.get_running_loop()
    process, ours = under or start_supervisor()
    with ours:
        ours.setblocking(False)

        async def instruct() -> None:
            with suppress(OSError):
                job = json.dumps([list(argv), dict(environment)])
                await loop.sock_sendall(ours, f"{job}\n".encode())
                await stop.wait()
                ours.shutdown(socket.SHUT_WR)

        async def wait() -> int:
            with suppress(OSError):
                await loop.sock_recv(ours, 1)  # it says nothing, and hangs up as it exits
            while process.poll() is None:  # noqa: ASYNC110
                await asyncio.sleep(0.005)
            return supervisor.shell_status(process.returncode)

        instructing = asyncio.create_task(instruct())
        try:
            return await wait()
        except asyncio.CancelledError:
            with suppress(OSError):
                ours.shutdown(socket.SHUT_WR)
            await wait()
            raise
        finally:
            instructing.cancel()
