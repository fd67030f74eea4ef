"""A small process between `up` and the user's command, which clears up after the command.

Every orphan of the command becomes its child, so all of its descendants are the command's and
none is `up`'s. It reads the job from a socket, and ends the job when that socket closes: because
`up` wants that, or because `up` was killed.
"""

import json
import os
import select
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress

import psutil

from gatepass_cli.local.processes import adopt_orphans, tie_to_this_thread

GRACE = 3.0
_GRACE_AFTER_CTRL_C = 2.0
_KILL_TIMEOUT = 2.0
_ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)


def shell_status(code: int) -> int:
    return code if code >= 0 else 128 - code


class _Supervisor:
    def __init__(self) -> None:
        self._status: int | None = None
        self._received: set[int] = set()
        self._signals, self._signal_writer = socket.socketpair()
        self._signal_writer.setblocking(False)
        signal.set_wakeup_fd(self._signal_writer.fileno(), warn_on_full_buffer=False)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        # A terminal signals the whole group, and this process must be the last to go. What was
        # ignored stays so, for the command to inherit under nohup.
        for number in _ENDING_SIGNALS:
            if signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, lambda number, _: self._received.add(number))
        adopt_orphans()

    def run(self, argv: list[str], environment: dict[str, str], up: socket.socket) -> int:
        try:
            self._command = subprocess.Popen(
                argv, env=environment, preexec_fn=tie_to_this_thread(signal.SIGKILL)
            )
        except (OSError, ValueError) as error:
            is_missing = isinstance(error, FileNotFoundError)
            reason = "command not found" if is_missing else getattr(error, "strerror", error)
            print(f"gatepass: cannot run {argv[0]!r}: {reason}", file=sys.stderr)
            return 127 if is_missing else 126
        while self._reap() and self._status is None and signal.SIGTERM not in self._received:
            if up in self._sleep(None, up):
                break
        self._end_everything()
        return 128 + signal.SIGKILL if self._status is None else self._status

    def _end_everything(self) -> None:
        deadline = time.monotonic() + GRACE
        if signal.SIGINT in self._received:
            # The command had the same Ctrl-C, and a second signal would cut its clean-up short.
            self._wait(lambda: self._status is not None, _GRACE_AFTER_CTRL_C)
        self._signal_all(signal.SIGTERM, signal.SIGCONT)
        self._wait(lambda: False, deadline - time.monotonic())
        # Again and again, because a process may fork between being listed and being killed.
        deadline = time.monotonic() + _KILL_TIMEOUT
        while self._reap() and time.monotonic() < deadline:
            self._signal_all(signal.SIGKILL)
            self._sleep(0.02)

    def _wait(self, is_done: Callable[[], bool], timeout: float) -> None:
        deadline = time.monotonic() + timeout
        while self._reap() and not is_done() and (left := deadline - time.monotonic()) > 0:
            self._sleep(left)

    def _sleep(self, timeout: float | None, *also: socket.socket) -> list[socket.socket]:
        """Until a signal arrives, as one does when a child ends."""
        ready = select.select([self._signals, *also], [], [], timeout)[0]
        if self._signals in ready:
            self._signals.recv(4096)
        return ready

    def _reap(self) -> bool:
        """Collect the children that have ended, and say whether any is left."""
        try:
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                if ended[0] == self._command.pid and self._status is None:
                    self._command.returncode = os.waitstatus_to_exitcode(ended[1])
                    self._status = shell_status(self._command.returncode)
        except ChildProcessError:
            return False
        return True

    def _signal_all(self, *numbers: signal.Signals) -> None:
        for process in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                for number in numbers:
                    process.send_signal(number)


def supervise(line: int) -> int:
    supervisor = _Supervisor()
    # `select` takes only low descriptors, and `up` may have had thousands open.
    up = socket.socket(fileno=os.dup(line))
    with up.makefile("rb") as lines:
        job = lines.readline()
    if not job.endswith(b"\n"):
        return 128 + signal.SIGTERM
    argv, environment = json.loads(job)
    return supervisor.run(argv, environment, up)


if __name__ == "__main__":
    sys.exit(supervise(int(sys.argv[1])))
