"""The sandbox, as `up` sees it from outside."""

import asyncio
import json
import os
import socket
import subprocess
import threading
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path

from gatepass.errors import GatepassError
from gatepass_cli.local.command import Supervisor, start_supervisor
from gatepass_cli.sandbox import keeper
from gatepass_cli.sandbox.layout import Layout
from gatepass_cli.sandbox.unix_sockets import Attempt

_REPLY_SECONDS = 60.0
_EXIT_SECONDS = 1.0


class Sandbox:
    def __init__(self, supervisor: Supervisor, requests: socket.socket) -> None:
        self.supervisor = supervisor
        self._requests = requests
        self._one_at_a_time = threading.Lock()

    async def bind(self, address: str, port: int, kind: socket.SocketKind) -> socket.socket:
        (descriptor,) = await self._ask("bind", address, port, kind)
        return socket.socket(fileno=descriptor)

    async def enter(self) -> None:
        await self._insist("enter")

    async def confine(self, layout: Layout) -> None:
        """Only after this will the supervisor take a command."""
        await self._insist("confine", layout)

    async def hide(self, layout: Layout) -> None:
        """What an earlier layout hid stays hidden."""
        with suppress(_KeeperGoneError):
            await self._ask("hide", layout)

    def holds(self, pid: int | None) -> bool:
        try:
            ours = Path(f"/proc/{self.supervisor.process.pid}/ns/net")
            return pid is not None and ours.samefile(f"/proc/{pid}/ns/net")
        except OSError:
            return False

    async def _insist(self, *request: object) -> None:
        try:
            await self._ask(*request)
        except GatepassError as error:
            raise GatepassError(f"--enforce cannot confine the command: {error}") from None

    async def _ask(self, *request: object) -> list[int]:
        return await asyncio.to_thread(self._exchange, json.dumps(request).encode())

    def _exchange(self, request: bytes) -> list[int]:
        try:
            with self._one_at_a_time:
                self._requests.send(request)
                reply, descriptors, _, _ = socket.recv_fds(
                    self._requests, keeper.MAX_MESSAGE_BYTES, 1
                )
        except ConnectionError:
            reply, descriptors = b"", []
        except OSError as error:
            raise GatepassError(f"the sandbox does not answer: {error}") from None
        for descriptor in descriptors:
            os.set_inheritable(descriptor, False)
        if not reply:
            raise _KeeperGoneError("the sandbox has ended")
        if failure := json.loads(reply):
            raise GatepassError(failure)
        return descriptors


class _KeeperGoneError(GatepassError):
    pass


@asynccontextmanager
async def open_sandbox(
    environment: Mapping[str, str], on_attempt: Callable[[Attempt], None]
) -> AsyncIterator[Sandbox]:
    """Its own processes get `environment`."""
    loop = asyncio.get_running_loop()
    with ExitStack() as stack:
        requests, their_requests = map(stack.enter_context, _pair())
        attempts, their_attempts = map(stack.enter_context, _pair())
        with their_requests, their_attempts:
            supervisor = start_supervisor(
                keeper.__name__, their_requests, their_attempts, env=environment
            )
        requests.settimeout(_REPLY_SECONDS)
        attempts.setblocking(False)

        def take_attempts() -> None:
            with suppress(BlockingIOError):
                while report := attempts.recv(keeper.MAX_MESSAGE_BYTES):
                    on_attempt(Attempt(*json.loads(report)))
                loop.remove_reader(attempts)

        loop.add_reader(attempts, take_attempts)
        try:
            sandbox = Sandbox(supervisor, requests)
            await sandbox.enter()
            yield sandbox
        finally:
            supervisor.line.close()
            requests.shutdown(socket.SHUT_RDWR)
            with suppress(subprocess.TimeoutExpired):
                await asyncio.to_thread(supervisor.process.wait, _EXIT_SECONDS)
            supervisor.process.kill()
            take_attempts()
            loop.remove_reader(attempts)


def _pair() -> tuple[socket.socket, socket.socket]:
    return socket.socketpair(type=socket.SOCK_SEQPACKET)
