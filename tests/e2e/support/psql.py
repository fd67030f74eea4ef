"""psql in an agent's pod, with its connection held open."""

import subprocess
import threading
from queue import SimpleQueue

from tests.e2e.support import objects
from tests.e2e.support.cluster import DEADLINE, address_of

_DONE = "-- done"


class Session:
    def __init__(self, cluster, pod, url):
        self._cluster, self._pod, self._lines = cluster, pod, SimpleQueue()
        # Joined in the pod: kubectl would not keep the two streams in order. The old stderr is held
        # open, since containerd closes stdin as soon as either stream ends.
        psql = "sh", "-c", 'exec "$@" 3>&2 2>&1', "-", *objects.psql("--set=ON_ERROR_STOP=0", url)
        self._process = subprocess.Popen(
            ["kubectl", "exec", "-i", *address_of(pod), "-c", "main", "--", *psql],
            env=cluster.environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        threading.Thread(target=self._read, daemon=True).start()

    def __enter__(self):
        self._pid = self(r"\! echo $PPID")
        assert self._pid.isdigit(), self._pid
        return self

    def __exit__(self, *_):
        self._process.stdin.close()
        try:
            self._process.wait(5)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()

    def __call__(self, statement):
        self.send(statement)
        return self.answer()

    def send(self, statement):
        print(statement, rf"\echo {_DONE}", sep="\n", file=self._process.stdin, flush=True)

    def answer(self):
        """All that psql printed for the last statement, errors included."""
        return "\n".join(iter(lambda: self._lines.get(timeout=DEADLINE), _DONE))

    def press_control_c(self):
        self._cluster.execute(self._pod, "sh", "-c", f"kill -INT {self._pid}")

    def _read(self):
        with self._process.stdout as output:
            for line in output:
                self._lines.put(line.rstrip("\n"))
        self._lines.put(_DONE)
