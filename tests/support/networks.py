"""Two network namespaces, joined by one cable. Nothing in them has a way out."""

import ctypes
import json
import os
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.support.programs import missing, require

EDGE, PRIVATE = "10.77.0.1", "10.77.0.2"
_NETWORK = 0x40000000
_OWN = Path("/proc/thread-self/ns/net")


def _move(call, *arguments):
    libc = ctypes.CDLL(None)
    if not hasattr(libc, call) or getattr(libc, call)(*arguments) != 0:
        missing("the right to make a network namespace")


class Namespace:
    def __init__(self, stack):
        with _OWN.open() as home:
            _move("unshare", _NETWORK)
            self._file = stack.enter_context(_OWN.open())
            _move("setns", home.fileno(), _NETWORK)
        self.path = f"/proc/{os.getpid()}/fd/{self._file.fileno()}"
        self.ip("link set lo up")

    @contextmanager
    def entered(self):
        """Sockets, threads and processes that this thread makes meanwhile stay here."""
        with _OWN.open() as home:
            _move("setns", self._file.fileno(), _NETWORK)
            try:
                yield
            finally:
                _move("setns", home.fileno(), _NETWORK)

    def ip(self, *commands):
        self._run("ip", "-batch", "-", script="\n".join(commands))

    def firewall(self, *, outbound="accept"):
        """Drop all that comes in unasked. `outbound` is the rule for new connections out."""
        known = 'oif "lo" accept; ct state established,related accept'
        self._run(
            "nft",
            "-f",
            "-",
            script=f"""
                flush ruleset
                table inet wall {{
                    counter dropped {{}}
                    chain input {{
                        type filter hook input priority 0; policy drop
                        {known.replace("oif", "iif")}; counter name dropped
                    }}
                    chain output {{
                        type filter hook output priority 0; policy drop
                        {known}; {outbound}
                    }}
                }}
            """,
        )

    def dropped_packets(self):
        listing = self._run("nft", "--json", "list", "counter", "inet", "wall", "dropped")
        return json.loads(listing)["nftables"][-1]["counter"]["packets"]

    def _run(self, program, *arguments, script=""):
        command = [require(program), *arguments]
        with self.entered():
            result = subprocess.run(command, input=script, text=True, capture_output=True)
        assert result.returncode == 0, result.stderr
        return result.stdout


class Within:
    """`Roles`, whose long-lived processes start in `namespace`. Its commands still run here."""

    def __init__(self, namespace, roles):
        self._namespace, self._roles = namespace, roles

    def start(self, *arguments, **options):
        with self._namespace.entered():
            return self._roles.start(*arguments, **options)

    def __getattr__(self, name):
        return getattr(self._roles, name)


@contextmanager
def edge_and_private():
    """This thread is in the edge's namespace while the block lasts. Yields the private one."""
    with ExitStack() as stack:
        edge, private = Namespace(stack), Namespace(stack)
        edge.ip(f"link add eth0 type veth peer name eth0 netns {private.path}")
        for namespace, address in ((edge, EDGE), (private, PRIVATE)):
            namespace.ip(f"address add {address}/24 dev eth0", "link set eth0 up")
        with edge.entered():
            yield private
