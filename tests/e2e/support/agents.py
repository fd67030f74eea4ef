"""Driving in_pod/probe.py inside a pod, over one `kubectl exec`."""

import json
import select
import subprocess

from tests.e2e.support import objects
from tests.e2e.support.cluster import DEADLINE, address_of, until


class Agent:
    """The probe's functions, called by name. Leaving it closes whatever it holds open."""

    def __init__(self, cluster, pod):
        self.pod = pod
        command = "kubectl", "exec", "-i", *address_of(pod), "-c", "main", "--"
        self._process = subprocess.Popen(
            [*command, *objects.python("probe")],
            env=cluster.environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        try:
            self._process.communicate(timeout=5)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.communicate()

    def __call__(self, function, *arguments):
        print(json.dumps([function, *arguments]), file=self._process.stdin, flush=True)
        assert select.select([self._process.stdout], [], [], DEADLINE)[0], f"{function} hangs"
        answer = self._process.stdout.readline()
        assert answer, f"the probe ended during {function}"
        return json.loads(answer)

    def comes_to_reach(self, destination):
        until(lambda: self("echoes", destination), f"{destination} to be reachable", 30)

    def holds(self, destination):
        """Open the connection that `still_echoes` and `is_cut` then ask about."""
        until(lambda: self("hold", destination), f"a connection to {destination}", 30)

    def is_refused(self, destination):
        """A raw socket gets nothing, and where there is a proxy, it answers 403."""
        if self("has_proxy") and self("connect", destination)["status"] != 403:
            return False
        return not self("echoes", destination)
