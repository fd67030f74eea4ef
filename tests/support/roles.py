"""The real `gatepass` command, as processes that tests start, watch and end."""

import asyncio
import json
import os
import signal
import subprocess
import urllib.error
import urllib.request
from contextlib import AsyncExitStack, suppress

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.support.caller import calling
from tests.support.programs import GATEPASS
from tests.support.waiting import DEADLINE, eventually

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


async def run(*argv, **options):
    """Run a program to its end, leaving the loop free to serve it."""
    options = {"capture_output": True, "text": True, "timeout": 90, **options}
    return await asyncio.to_thread(subprocess.run, list(map(str, argv)), **options)


async def http_get(url):
    def get():
        try:
            response = _DIRECT.open(url, timeout=DEADLINE)
        except urllib.error.HTTPError as error:
            response = error
        with response:
            return response.status, response.read().decode()

    return await asyncio.to_thread(get)


class Process:
    def __init__(self, log_file, *arguments, env=None, **options):
        self._log_file = log_file
        with log_file.open("wb") as log:
            self.popen = subprocess.Popen(
                [GATEPASS, *map(str, arguments)],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env={**os.environ, **(env or {})},
                **options,
            )

    @property
    def log(self):
        return self._log_file.read_text()

    def events(self, name):
        lines = [json.loads(line) for line in self.log.split("\n")[:-1] if line.startswith("{")]
        return [line for line in lines if line["event"] == name]

    async def until(self, condition, what):
        def check():
            result = condition()
            assert result or self.popen.poll() is None, f"it ended before {what}:\n{self.log}"
            return result

        return await eventually(check, what, 60)

    async def ended(self):
        await eventually(lambda: self.popen.poll() is not None, "the process to end")
        return self.popen.returncode

    async def stop(self, number=signal.SIGTERM):
        self.popen.send_signal(number)
        return await self.ended()

    async def metric(self, name, **labels):
        """The sum of the samples that have these labels."""
        _, text = await http_get(f"http://{self.metrics}/metrics")
        samples = (
            each for family in text_string_to_metric_families(text) for each in family.samples
        )
        return sum(
            s.value for s in samples if s.name == name and labels.items() <= s.labels.items()
        )

    async def readiness(self):
        return (await http_get(f"http://{self.metrics}/readyz"))[0]


class Roles:
    """Starts processes and callers for one test, and ends them all after it."""

    def __init__(self, folder, stack, *, quiet=False):
        self._quiet = quiet
        self.folder, self._stack, self._count = folder, stack, 0
        self.state = folder / "state"
        self.policy = folder / "policy.yaml"

    def start(self, *arguments, **options):
        self._count += 1
        process = Process(self.folder / f"process-{self._count}.log", *arguments, **options)
        self._stack.push_async_callback(self._end, process)
        return process

    def write_policy(self, *documents):
        draft = self.policy.with_suffix(".draft")
        draft.write_text(yaml.safe_dump_all(documents))
        draft.replace(self.policy)

    async def up(self, *arguments, **options):
        endpoints = self.state / "endpoints.json"
        endpoints.unlink(missing_ok=True)
        up = self.start("up", "-f", self.policy, "--state", self.state, *arguments, **options)
        await up.until(endpoints.exists, "endpoints.json")
        up.endpoints = json.loads(endpoints.read_text())
        up.address, up.metrics, up.ca = (up.endpoints[key] for key in ("gateway", "metrics", "ca"))
        return up

    async def gateway(self, ca, *arguments, **options):
        gateway = self.start("gateway", "--metrics", "127.0.0.1:0", *arguments, **options)
        (listening,) = await gateway.until(lambda: gateway.events("listening"), "it listened")
        gateway.address, gateway.metrics, gateway.ca = (
            listening["address"],
            listening["metrics"],
            ca,
        )
        return gateway

    async def authority(self, *arguments, listen="127.0.0.1:0"):
        """`gatepass authority -f`, on the same policy and state folder as `up` would use."""
        where = "--state", self.state, "--listen", listen
        authority = self.start("authority", "-f", self.policy, *where, *arguments)
        (ready,) = await authority.until(lambda: authority.events("ready"), "it was ready")
        authority.address, authority.metrics = ready["authority"], ready["metrics"]
        return authority

    async def token(self, *arguments):
        made = await self.admin("auth", "create-token", *arguments)
        assert made.returncode == 0, made.stderr
        return made.stdout.strip()

    async def joined_gateway(self, name, authority, database_url, token="", listen="127.0.0.1:0"):
        """A gateway that joins the authority at that address, with its state in `name`."""
        joining = "--authority", authority, "--state", self.folder / name
        where = "--listen", listen, "--http", "127.0.0.1:0", "--database-url", database_url
        env = {"GATEPASS_JOIN_TOKEN": token}
        return await self.gateway(self.state / "ca.pem", *joining, *where, env=env)

    async def replica(self, database_url, folder=None):
        """A gateway of its own, on the files that `up` has left in the state folder."""
        folder = folder or self.state
        files = "--bundle", folder / "bundle.json", "--cert", folder / "gateway.key"
        where = "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0", "--database-url", database_url
        if (endpoints := self.state / "endpoints.json").exists():
            where += "--authority", json.loads(endpoints.read_text())["authority"]
        return await self.gateway(self.state / "ca.pem", *files, *where)

    async def call(self, gateway, agent):
        return await self._stack.enter_async_context(calling(gateway.address, gateway.ca, agent))

    async def admin(self, *arguments):
        return await run(GATEPASS, *arguments, "--state", self.state)

    async def _end(self, process):
        if process.popen.poll() is None:
            process.popen.terminate()
            with suppress(AssertionError):
                await process.ended()
            process.popen.kill()
        if not self._quiet:
            print(process.log)
        assert "Traceback" not in process.log, process.log


@pytest.fixture
def _databases_first(request):
    """So that they are dropped after the processes have ended, which else wait for them."""
    for name in ("database_url", "empty_database_url"):
        if name in request.fixturenames:
            request.getfixturevalue(name)


@pytest.fixture
async def roles(tmp_path, _databases_first):
    async with AsyncExitStack() as stack:
        yield Roles(tmp_path, stack)


class Upstream:
    """Echoes, and counts who got through to it."""

    def __init__(self):
        self.connections = 0
        self._writers = []

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._echo, "127.0.0.1", 0)
        self.port = self._server.sockets[0].getsockname()[1]
        self.address = f"localhost:{self.port}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for writer in self._writers:
            writer.transport.abort()

    async def _echo(self, reader, writer):
        self.connections += 1
        self._writers.append(writer)
        with suppress(OSError):
            while data := await reader.read(65536):
                writer.write(data)
                await writer.drain()
        writer.close()


@pytest.fixture
async def upstream():
    async with Upstream() as server:
        yield server


@pytest.fixture
async def other_upstream():
    async with Upstream() as server:
        yield server


async def until_outcome(caller, authority, wanted):
    async def has_it():
        return await caller.outcome(authority) == wanted

    await eventually(has_it, f"{authority} to give {wanted}")


async def audit_records(sql, event):
    rows = await sql.fetch(
        "SELECT chain, seq, details FROM gatepass_audit_records WHERE event = $1 ORDER BY at", event
    )
    return [{"id": f"{chain}:{seq}", **json.loads(details)} for chain, seq, details in rows]
