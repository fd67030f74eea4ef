"""The process that makes the sandbox, and keeps its covers in place until the command has ended.

It has three sockets to `up`: the supervisor's, one for requests and their replies, and one on
which it reports attempts. Whatever goes wrong here kills the supervisor, and with it the command.
"""

import itertools
import json
import math
import os
import select
import signal
import socket
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from gatepass.errors import GatepassError
from gatepass_cli.local import supervisor
from gatepass_cli.sandbox import kernel, network
from gatepass_cli.sandbox.kernel import Namespace
from gatepass_cli.sandbox.layout import Layout
from gatepass_cli.sandbox.syscalls import Filter
from gatepass_cli.sandbox.unix_sockets import UnixSockets
from gatepass_cli.sandbox.view import View, mount_proc
from gatepass_dataplane.sidecar.binding import bound_socket

MAX_MESSAGE_BYTES = 1 << 18
_REFRESH_SECONDS = 0.1
_LAST_SECONDS = 2 * supervisor.GRACE
_MOST_DESCRIPTORS = 1 << 20


class _Keeper:
    def __init__(self, job: int, requests: socket.socket, attempts: socket.socket) -> None:
        self._job, self._requests, self._attempts = job, requests, attempts
        self._poll = select.poll()
        self._view: View | None = None
        self._supervisor = self._connects = self._ended = -1
        self._deadline = math.inf

    def run(self) -> int:
        self._poll.register(self._requests, select.POLLIN)
        refreshed_at = 0.0
        while time.monotonic() < self._deadline:
            ready = dict(self._poll.poll(_REFRESH_SECONDS * 1000))
            if self._ended in ready:
                _, status = os.waitpid(self._supervisor, 0)
                return supervisor.shell_status(os.waitstatus_to_exitcode(status))
            if self._requests.fileno() in ready:
                self._answer()
            if self._view is None:
                continue
            if self._mounts in ready or time.monotonic() > refreshed_at + _REFRESH_SECONDS:
                self._view.refresh()
                self._sockets.hide(self._view)
                refreshed_at = time.monotonic()
            # While `up` takes no reports, connections wait: none is lost.
            if ready.get(self._connects, 0) & select.POLLIN and self._can_report():
                self._watch_connect(self._view)
        return 128 + signal.SIGKILL

    def _answer(self) -> None:
        request = b""
        with suppress(ConnectionError):
            request = self._requests.recv(MAX_MESSAGE_BYTES)
        if not request:
            self._poll.unregister(self._requests)
            self._deadline = time.monotonic() + (_LAST_SECONDS if self._view else 0)
            return
        error, made = None, None
        try:
            made = self._obey(json.loads(request))
        except (GatepassError, OSError) as failure:
            error = _explain(failure)
        with suppress(ConnectionError):
            socket.send_fds(
                self._requests, [json.dumps(error).encode()], [made.fileno()] if made else []
            )
        if made:
            made.close()

    def _obey(self, request: Sequence[Any]) -> socket.socket | None:
        match request:
            case ["enter"]:
                self._enter()
            case ["bind", address, port, kind]:
                return bound_socket(address, port, kind)
            case ["confine", layout]:
                self._confine(Layout(*layout))
            case ["hide", layout] if self._view:
                self._view.layout = Layout(*layout)
        return None

    def _enter(self) -> None:
        self._filter, self._sockets = Filter(), UnixSockets()
        uid, gid = os.geteuid(), os.getegid()
        try:
            kernel.unshare(Namespace.USER | Namespace.MOUNT | Namespace.NETWORK | Namespace.IPC)
            Path("/proc/self/setgroups").write_text("deny")
            Path("/proc/self/uid_map").write_text(f"{uid} {uid} 1")
            Path("/proc/self/gid_map").write_text(f"{gid} {gid} 1")
            # In one of its own, the command could copy the mounts and so dodge later covers.
            Path("/proc/sys/user/max_user_namespaces").write_text("0")
        except OSError as error:
            raise GatepassError(
                f"this machine does not let you make user namespaces ({_explain(error)})"
            ) from None
        self._mounts = os.open("/proc/self/mountinfo", os.O_RDONLY)
        network.set_up()

    def _confine(self, layout: Layout) -> None:
        folder = Path.cwd()
        view = View(layout)
        self._sockets.hide(view)
        if view.covers(folder):
            raise GatepassError(f"the working folder, {folder}, is one that it must not see")
        os.chdir(folder)  # The old one lies beneath the new mounts.
        kernel.unshare(Namespace.PID)
        ours, theirs = socket.socketpair()
        with ours:
            with theirs:
                self._supervisor = os.fork()
                if self._supervisor == 0:
                    self._become_supervisor(theirs)
            error, descriptors, _, _ = socket.recv_fds(ours, MAX_MESSAGE_BYTES, 1)
        if not descriptors:
            raise GatepassError(error.decode(errors="replace") or "its supervisor did not start")
        os.close(self._job)
        # Out of the process group, which both the terminal and the command can signal.
        os.setsid()
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        self._view, self._connects, self._ended = (
            view,
            descriptors[0],
            os.pidfd_open(self._supervisor),
        )
        self._poll.register(self._ended, select.POLLIN)
        self._poll.register(self._connects, select.POLLIN)
        self._poll.register(self._mounts, select.POLLPRI)

    def _become_supervisor(self, keeper: socket.socket) -> NoReturn:
        status = 1
        try:
            try:
                kernel.signal_at_parents_end(signal.SIGKILL)
                _close_all_but(self._job, keeper.fileno())
                mount_proc()
                kernel.drop_privileges()
                connects = self._filter.load()
            except OSError as error:
                keeper.send(_explain(error).encode(errors="replace"))
                raise
            socket.send_fds(keeper, [b"."], [connects])  # It fails if the keeper has gone.
            os.close(connects)
            keeper.close()
            status = supervisor.supervise(self._job)
        finally:
            os._exit(status)

    def _can_report(self) -> bool:
        room = select.poll()
        room.register(self._attempts, select.POLLOUT)
        return bool(room.poll(_REFRESH_SECONDS * 1000))

    def _watch_connect(self, view: View) -> None:
        with self._filter.next_connect(self._connects) as call:
            if call and (attempt := self._sockets.examine(call, view)):
                with suppress(ConnectionError):
                    self._attempts.send(json.dumps(attempt).encode())


def _close_all_but(*kept: int) -> None:
    for low, high in itertools.pairwise([2, *sorted(kept), _MOST_DESCRIPTORS]):
        os.closerange(low + 1, high)


def _explain(error: GatepassError | OSError) -> str:
    if isinstance(error, OSError):
        return ": ".join(str(part) for part in (error.filename, error.strerror) if part)
    return str(error)


def main() -> int:
    if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    job, requests, attempts = map(int, sys.argv[1:])
    try:
        return _Keeper(job, socket.socket(fileno=requests), socket.socket(fileno=attempts)).run()
    except (GatepassError, OSError) as error:
        print(f"gatepass: ending the command: {_explain(error)}", file=sys.stderr)
        return 1


if __name__ == "__main__":
    sys.exit(main())
