"""Running the user's command, so that nothing it starts outlives it, or us."""

import asyncio
import json
import socket
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress

from gatepass_cli.local import supervisor


async def run_command(
    argv: Sequence[str], environment: Mapping[str, str], stop: asyncio.Event
) -> int:
    """Run `argv` on our standard streams, until it ends or `stop` is set.

    Returns its status as a shell would. `environment` is the whole of its environment.
    """
    loop = asyncio.get_running_loop()
    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            # Not the loop's own subprocesses: uvloop kills those when they are abandoned.
            process = subprocess.Popen(  # noqa: ASYNC220
                [sys.executable, "-P", "-m", supervisor.__name__, str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
            )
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
