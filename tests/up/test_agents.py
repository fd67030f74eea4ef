"""Unmodified clients, run by `up`, reach a Backend with nothing but what `up` gives them."""

import asyncio
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.databases import until
from tests.support.policy import backend, permission, secret, signing_key
from tests.support.programs import require
from tests.support.served import INTERNAL, Website
from tests.support.waiting import DEADLINE
from tests.up.machine import ROOT, Machine, running

HOST, KEY = "api.example.com", "sk-real-0123456789"
NAMES = f"{HOST}:443", "*.default.gatepass.internal:80"
both_names = pytest.mark.parametrize("base", [f"https://{HOST}", f"http://{INTERNAL}"])

STATUSES = """
import sys, httpx, requests, urllib.error, urllib.request
def urllib_status(url):
    try:
        return urllib.request.urlopen(url).status
    except urllib.error.HTTPError as refusal:
        return refusal.status
with requests.Session() as first, httpx.Client() as second:
    for url in sys.argv[1:]:
        print(first.get(url).status_code, second.get(url).status_code, urllib_status(url))
"""
NODE = "for (const url of process.argv.slice(1)) console.log((await fetch(url)).status)"
STREAMS = """
import sys, httpx
with httpx.Client(base_url=sys.argv[1]) as client:
    client.post("/v1/files", content=(bytes([n]) * 65536 for n in range(64))).raise_for_status()
    with client.stream("GET", "/v1/events") as events:
        for line in filter(None, events.iter_lines()):
            client.post("/v1/heard", content=line)
"""
SOCKET = """
import asyncio, sys, aiohttp
async def main():
    async with aiohttp.ClientSession(trust_env=True) as client:
        ws = await client.ws_connect(sys.argv[1])
        await ws.send_str("hello")
        print(await ws.receive_str())
asyncio.run(main())
"""


class Servers:
    """An event loop within the machine."""

    def __init__(self, machine):
        self._loop = asyncio.new_event_loop()
        thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        machine.do(thread.start)
        machine.callback(self._loop.close)
        machine.callback(thread.join)
        machine.callback(self._loop.call_soon_threadsafe, self._loop.stop)

    def call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(DEADLINE)


@pytest.fixture(scope="module")
def machine():
    with Machine(ROOT) as machine:
        yield machine


@pytest.fixture(scope="module")
def website(machine):
    with Website(Servers(machine), tls=True) as website:
        yield website


@pytest.fixture(scope="module", params=[(), ("--enforce",)], ids=["plain", "enforced"])
def agent(request, machine, website):
    spec = {
        "hosts": [HOST],
        "upstreamCa": website.ca_pem,
        "allowPaths": ["/v1/*"],
        "credentials": {"secretRef": {"name": "api", "key": "key"}},
    }
    grant = signing_key(*NAMES), permission("default", *NAMES)
    machine.write_policy(*grant, backend(website.url, **spec), secret("api", key=KEY))
    # Such a setting is common, and would send a Backend's own name past the sidecar.
    with running(machine, *request.param, env={"NO_PROXY": ".internal"}) as agent:
        agent.is_enforced = bool(request.param)
        yield agent


@pytest.fixture(autouse=True)
def seen(website):
    website.seen.clear()
    return website.seen


def python(agent, code, *arguments):
    result = agent.run(sys.executable, "-c", code, *arguments)
    assert result.returncode == 0, result.stderr
    return result.stdout.splitlines()


def keys_in(seen):
    return [each.headers["Authorization"].removeprefix("Bearer ") for each in seen]


def test_pythons_clients_go_on_after_a_denial(agent, seen):
    bases, paths = (f"https://{HOST}", f"http://{INTERNAL}"), ("/v1/a", "/admin", "/v1/b")
    statuses = python(agent, STATUSES, *(base + path for base in bases for path in paths))
    assert statuses == ["200 200 200", "403 403 403", "200 200 200"] * 2
    assert keys_in(seen) == [KEY] * 12


@both_names
def test_a_denial_does_not_cost_the_connection(agent, seen, base):
    report = "-w", "%{stderr}%{http_code}:%{num_connects} "
    urls = f"{base}/v1/a", f"{base}/admin", f"{base}/v1/b"
    assert agent.run(require("curl"), "-qsS", *report, *urls).stderr == "200:1 403:0 200:0 "
    assert keys_in(seen) == [KEY] * 2


@both_names
def test_bodies_stream_both_ways(agent, website, seen, base):
    with ThreadPoolExecutor() as pool:
        finished = pool.submit(python, agent, STREAMS, base)
        website.say("first")
        until(lambda: finished.done() or len(seen) == 3, "the event to be heard in mid-stream")
        website.say(None)
        finished.result()
    assert seen[2].body == b"data: first"
    assert seen[0].body == b"".join(bytes([n]) * 65536 for n in range(64))


@both_names
def test_a_websocket_is_upgraded(agent, seen, base):
    assert python(agent, SOCKET, f"{base}/v1/socket") == ["hello"]
    assert keys_in(seen) == [KEY]


def test_a_name_that_no_backend_has_says_so(agent):
    result = agent.run(require("curl"), "-qsS", "http://absent.default.gatepass.internal/")
    assert result.stdout.startswith("no_such_backend")


@both_names
def test_a_client_that_ignores_the_proxy_is_served_only_when_confined(agent, seen, base):
    node = "env", "-u", "NODE_USE_ENV_PROXY", require("node"), "--input-type=module", "-e", NODE
    result = agent.run(*node, f"{base}/v1/a", f"{base}/admin")
    wanted = (["200", "403"], [KEY]) if agent.is_enforced else ([], [])
    assert (result.stdout.split(), keys_in(seen)) == wanted, result.stderr
