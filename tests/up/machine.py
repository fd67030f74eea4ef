"""A machine for `up --enforce` to run on: namespaces with servers of their own, and no way out."""

import ctypes
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
from abc import ABC, abstractmethod
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import psycopg
import yaml

from tests.support.databases import until
from tests.support.programs import GATEPASS, missing, require
from tests.support.waiting import DEADLINE

ROOT, USER = 0, 65534
API, PAYROLL, DATABASE = "10.0.0.5", "10.0.0.6", "10.0.0.7"
_HOSTS = {"127.0.0.1": "localhost", API: "api.test", PAYROLL: "payroll.test", DATABASE: "db.test"}
_NETWORK_AND_MOUNTS = 0x40000000 | 0x00020000
_CHECKOUT = Path(__file__).parents[2]
_SHELL = f"""
import json, subprocess, sys
for line in sys.stdin:
    done = subprocess.run(
        json.loads(line), input="", capture_output=True, text=True, timeout={DEADLINE}
    )
    print(json.dumps([done.returncode, done.stdout, done.stderr]), flush=True)
"""


class Shell(ABC):
    """`sh(script)` and `python(code)` give the `CompletedProcess`. Arguments follow the text."""

    @abstractmethod
    def run(self, *argv):
        """Run a command to its end."""

    def sh(self, script, *arguments):
        return self.run("sh", "-c", script, "sh", *arguments)

    def python(self, code, *arguments):
        return self.run(sys.executable, "-IS", "-c", code, *arguments)

    def curl(self, *arguments, **options):
        """It ignores the proxy variables."""
        return self.run(require("curl"), "-qsS", "--noproxy", "*", *arguments, **options)


class Machine(Shell, ExitStack):
    """One thread lives in the namespaces, and so does all that it starts. Programs run as `uid`."""

    def __init__(self, uid):
        super().__init__()
        self.uid = uid
        self.visits = []

    def __enter__(self):
        if sys.platform != "linux" or os.geteuid() != 0:
            missing("the right to make namespaces")
        require("nft")
        self.home = Path(tempfile.mkdtemp()).resolve()  # Short enough for a socket's name.
        self.callback(shutil.rmtree, self.home)
        self.state, self.policy = self.home / "state", self.home / "policy"
        self.policy.mkdir()
        for folder in (self.home, self.policy):
            os.chown(folder, self.uid, self.uid)
            folder.chmod(0o755)
        self._thread = self.enter_context(ThreadPoolExecutor(1))
        self.do(self._move_in)
        return self

    def do(self, function, *arguments, **options):
        return self._thread.submit(function, *arguments, **options).result()

    def run(self, *argv, env=None, **options):
        options = {"input": "", "capture_output": True, "timeout": 90} | options
        return self.do(subprocess.run, list(map(str, argv)), **self._as_user(env) | options)

    def write_policy(self, *documents, to=None):
        draft = self.home / "draft"
        draft.write_text(yaml.safe_dump_all(documents))
        os.chown(draft, self.uid, self.uid)
        draft.replace(to or self.policy / "policy.yaml")

    def up(self, *arguments):
        return GATEPASS, "up", "-f", self.policy, "--state", self.state, *arguments

    def start(self, *argv, env=None, **options):
        options = self._as_user(env) | {"stdin": subprocess.PIPE} | options
        return self.do(subprocess.Popen, list(map(str, argv)), **options)

    def serve_website(self, host, port):
        """It answers with its own address, and notes that in `visits`."""
        visits, address = self.visits, f"{host}:{port}"

        class Page(BaseHTTPRequestHandler):
            def do_GET(self):
                visits.append(address)
                self.send_response_only(200)
                self.send_header("Content-Length", len(address))
                self.end_headers()
                self.wfile.write(address.encode())

        server = self.enter_context(self.do(ThreadingHTTPServer, (host, port), Page))
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        self.callback(server.shutdown)

    def listen_at(self, name):
        """A Unix socket that anyone may connect to. An abstract name begins with `@`."""

        def listen():
            sock = self.enter_context(socket.socket(socket.AF_UNIX))
            if str(name).startswith("@"):
                sock.bind(name.replace("@", "\0", 1))
            else:
                Path(name).parent.mkdir(exist_ok=True)
                sock.bind(str(name))
                Path(name).chmod(0o666)
            sock.listen(1000)
            return sock

        return self.do(listen)

    def _as_user(self, env):
        path = os.pathsep.join([os.defpath, "/usr/sbin", "/sbin"])
        return {
            "user": self.uid,
            "group": self.uid,
            "extra_groups": [],
            "cwd": self.home,
            "text": True,
            "env": {"PATH": path, **(env or {})},
        }

    def _move_in(self):
        if ctypes.CDLL(None).unshare(_NETWORK_AND_MOUNTS) != 0:
            missing("the right to make namespaces")
        hosts = self.home / "hosts"
        hosts.write_text("".join(f"{address} {name}\n" for address, name in _HOSTS.items()))
        _mount("--make-rprivate", "/")
        _mount("--bind", hosts, "/etc/hosts")
        _mount("-t", "tmpfs", "-o", "mode=755", "none", "/run")
        _open_the_way_to(Path(sys.base_prefix), Path(sys.prefix), _CHECKOUT)
        links = [f"address add {address} dev lo\n" for address in (API, PAYROLL, DATABASE)]
        script = "".join(["link set lo up\n", *links])
        subprocess.run([require("ip"), "-batch", "-"], input=script, text=True, check=True)


def _mount(*arguments, **options):
    subprocess.run(["mount", "--no-mtab", *map(str, arguments)], check=True, **options)


def _open_the_way_to(*folders):
    """Python may be installed in root's home. An open folder takes that one's place."""
    sources = {folder: os.open(folder, os.O_PATH) for folder in folders}
    closed = {step for each in folders for step in each.parents if not step.stat().st_mode & 1}
    for step in sorted(closed):
        step.mkdir(parents=True, exist_ok=True)
        _mount("-t", "tmpfs", "-o", "mode=755", "none", step)
    for folder, source in sources.items():
        if not folder.exists():
            folder.mkdir(parents=True)
            way = f"/proc/self/fd/{source}"
            _mount("--no-canonicalize", "--rbind", way, folder, pass_fds=[source])
        os.close(source)


class Agent(Shell):
    """The command of a running `up`, which runs what it is told to."""

    def __init__(self, machine, up, log):
        self.machine, self.up, self._log = machine, up, log

    @property
    def log(self):
        return self._log.read_text()

    @property
    def endpoints(self):
        return json.loads((self.machine.state / "endpoints.json").read_text())

    def run(self, *argv):
        print(json.dumps(list(map(str, argv))), file=self.up.stdin, flush=True)
        answer = self.up.stdout.readline()
        assert answer, f"the command has ended:\n{self.log}"
        return subprocess.CompletedProcess(argv, *json.loads(answer))

    def records(self, event, **wanted):
        """Waits until some have these details."""

        def read():
            with self.machine.do(psycopg.connect, self.endpoints["registry"]) as registry:
                rows = registry.execute(
                    "SELECT details FROM gatepass_audit_records WHERE event = %s ORDER BY at",
                    [event],
                )
                found = [json.loads(details) for (details,) in rows]
            return [each for each in found if wanted.items() <= each.items()]

        return until(read, f"a record of {event} with {wanted}")


@contextmanager
def running(machine, *arguments, env=None):
    log = machine.home / "up.log"
    with log.open("w") as stderr:
        command = machine.up(*arguments, "--", sys.executable, "-IS", "-c", _SHELL)
        up = machine.start(*command, env=env, stdout=subprocess.PIPE, stderr=stderr)
    with up:
        agent = Agent(machine, up, log)
        try:
            agent.run("true")
            yield agent
            up.stdin.close()
            up.wait(DEADLINE)
        finally:
            up.kill()
            print(agent.log)
    assert "Traceback" not in agent.log
