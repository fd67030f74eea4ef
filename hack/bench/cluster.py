"""How soon a change is in force in a real cluster, among a few Permissions and among 10,000.

The test cluster's API is reachable only from its node, so hack/e2e runs this module as a program.
"""

import asyncio
import json
import math
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from statistics import median

from kubernetes import client, config

from gatepass import keys
from gatepass.resources.base import API_VERSION
from hack.bench.figures import Figure
from tests.e2e.support import objects
from tests.e2e.support.agents import Agent
from tests.e2e.support.cluster import SYSTEM, Cluster, conditions_of, name_of
from tests.e2e.support.installation import Installation
from tests.e2e.support.objects import AGENTS, ECHO

TRIES = 20
MANY = 10_000
CONNECTIONS = 4
POLL_SECONDS = 0.025
PATIENCE = 600
NO_CLUSTER = 77


async def in_a_cluster(_roles):
    command = Path(__file__).parents[1] / "e2e", sys.executable, "-m", __name__
    process = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
    async for line in process.stdout:
        yield Figure(**json.loads(line))
    if await process.wait() == NO_CLUSTER:
        print("cluster: skipped, because no cluster can be had on this machine")
    elif process.returncode:
        sys.exit("cluster: the benchmark failed")


class Api:
    """For what kubectl would be too heavy for: many creations, and watching."""

    def __init__(self, kubeconfig):
        settings = client.Configuration()
        config.load_kube_config(kubeconfig, client_configuration=settings)
        settings.connection_pool_maxsize = CONNECTIONS + 1
        self._objects = client.CustomObjectsApi(client.ApiClient(settings))
        self._version = API_VERSION.split("/")

    def create(self, permission):
        self._objects.create_namespaced_custom_object(
            *self._version, AGENTS, "permissions", permission, _request_timeout=30
        )

    @contextmanager
    def watch_ready(self, plural):
        """The name of each resource that is reported Ready for its generation, from now on."""
        listing = self._objects.list_cluster_custom_object
        now = listing(*self._version, plural, limit=1)["metadata"]["resourceVersion"]
        options = {"resource_version": now, "timeout_seconds": PATIENCE, "_preload_content": False}
        response = listing(*self._version, plural, watch=True, **options)
        try:
            changed = (json.loads(line)["object"] for line in response)
            yield (name_of(each) for each in changed if _is_ready(each))
        finally:
            response.close()


def _is_ready(item):
    assert item["kind"] != "Status", f"the watch failed: {item}"
    ready = conditions_of(item).get("Ready", {})
    generation = item["metadata"]["generation"]
    return (ready.get("status"), ready.get("observedGeneration")) == ("True", generation)


def _timed(action, effect):
    """Seconds until `effect` returns: from the start of `action`, and from its end."""

    def noticed():
        assert effect(), "the change did not take effect"
        return time.monotonic()

    with ThreadPoolExecutor(1) as pool:
        waiting, started = pool.submit(noticed), time.monotonic()
        action()
        returned = time.monotonic()
        return waiting.result() - started, max(waiting.result() - returned, 0)


def _percentile(values):
    return sorted(values)[math.ceil(0.95 * len(values)) - 1]


def _figure(name, timings, target):
    whole, after_return = zip(*timings, strict=True)
    detail = (
        f"95th percentile of {len(whole)}; median {median(whole):.2f} s; "
        f"{_percentile(after_return):.2f} s from kubectl's return"
    )
    return Figure(name, _percentile(whole), "s", target, detail)


def _apply(cluster, item):
    cluster.kubectl("apply", "-f-", stdin=json.dumps(item))


def grant_and_cut(cluster, agent, way, port):
    destination = f"{ECHO}:{port}"
    granted = objects.permission(f"timed-{port}", destination)
    assert agent.is_refused(destination)
    usable = _timed(
        lambda: _apply(cluster, granted), lambda: agent("poll", way, destination, POLL_SECONDS)
    )
    agent.holds(destination)
    return usable, _timed(lambda: cluster.delete(granted), lambda: agent("is_cut"))


def among_few(cluster, agent, ports):
    cuts = []
    for way in ("proxy", "raw socket"):
        timings = [grant_and_cut(cluster, agent, way, next(ports)) for _ in range(TRIES)]
        cuts += [cut for _, cut in timings]
        yield _figure(f"apply to usable, by {way}", [usable for usable, _ in timings], 1)
    yield _figure("delete to cut", cuts, 1)


def new_delegations(cluster, api):
    """A SigningKey is Ready once every replica has loaded the bundle that holds it."""

    def delegate(count):
        key = objects.signing_key("growing", *(f"host{n}.test:443" for n in range(count)))
        with api.watch_ready("signingkeys") as ready:
            return _timed(lambda: _apply(cluster, key), lambda: "growing" in ready)

    yield _figure("a delegation on every replica", [delegate(n + 1) for n in range(TRIES)], 5)


def _pinned(number):
    key = keys.spki_to_pem(keys.spki_of(keys.generate_key()))
    subject = {"identity": f"partner-{number}", "publicKey": key}
    return objects.permission(f"many-{number}", f"{ECHO}:{objects.ECHO_PORT}", subject=subject)


def among_many(cluster, installation, api, agent, ports):
    permissions, leader = [_pinned(number) for number in range(MANY)], installation.leader()
    waiting = set(map(name_of, permissions))

    def create_all():
        with ThreadPoolExecutor(CONNECTIONS) as pool:
            list(pool.map(api.create, permissions))

    with api.watch_ready("permissions") as ready:

        def all_are_ready():
            for name in ready:
                waiting.discard(name)
                if not waiting:
                    return True
            return False

        whole, after_last = _timed(create_all, all_are_ready)
    detail = f"{whole - after_last:.0f} s to create them, and {after_last:.1f} s after the last"
    yield Figure(f"{MANY:,} Permissions Ready", whole, "s", 120, detail)

    timings = [grant_and_cut(cluster, agent, "proxy", next(ports)) for _ in range(TRIES)]
    yield _figure("then one more, apply to usable", [usable for usable, _ in timings], 1)
    yield _figure("then one more, delete to cut", [cut for _, cut in timings], 1)

    pod = cluster.get("pod", leader)
    restarts = pod["status"]["containerStatuses"][0]["restartCount"]
    assert (installation.leader(), restarts) == (leader, 0), "the leading operator was lost"
    status = cluster.kubectl("exec", "-n", SYSTEM, leader, "--", "grep", "VmHWM", "/proc/1/status")
    yield Figure(
        "leading operator", int(status.split()[1]) * 1024 / 1e6, "MB", 500, "peak resident"
    )


def measure():
    cluster, ports = Cluster(), iter(objects.SPARE_PORTS)
    with Installation(cluster).standing() as installation:
        api = Api(cluster.kubeconfig)
        pod = objects.pod("timed", AGENTS, objects.container(cluster.image))
        cluster.apply(pod)
        cluster.wait(pod)
        with Agent(cluster, pod) as agent:
            yield from among_few(cluster, agent, ports)
            yield from new_delegations(cluster, api)
            yield from among_many(cluster, installation, api, agent, ports)
        # Deleting the kind is the quick way to be rid of so many, even where the cluster is kept.
        installation.remove()


if __name__ == "__main__":
    for figure in measure():
        print(json.dumps(asdict(figure)), flush=True)
