"""Connectors: bulk through one, a thousand on one gateway, and the outage when one role dies."""

import asyncio
from contextlib import AsyncExitStack
from types import SimpleNamespace

import httpx
import psutil

from gatepass.destinations import parse_destination
from gatepass.logs import configure_logs
from gatepass.pki.certificates import Role, certificate_pem
from gatepass.pki.nodes import Node, node_of
from gatepass.service import allow_many_files
from gatepass.times import utc_now
from gatepass_dataplane.connector.backends import LocalBackend
from gatepass_dataplane.connector.service import Connector, Setup
from gatepass_operator.state import StateFolder
from hack.bench.figures import Figure
from hack.bench.tunnels import SECONDS, bulk, in_turns
from tests.support.connectors import start_connector
from tests.support.estate import Pairs, Services, internal, policy_for, start_sidecar
from tests.support.policy import Agent, permission, remote_backend, signing_key
from tests.support.tunnel import free_port
from tests.support.waiting import DEADLINE

CROWD = 1000
IDLE_SECONDS = 30
FAILOVERS = 3


async def throughput(roles):
    agent, port = Agent(), free_port()
    targets = {"direct": f"127.0.0.1:{port}", "connector": internal("bulk")}
    roles.write_policy(
        signing_key(*targets.values()),
        permission(agent, *targets.values()),
        remote_backend(name="bulk", kind="tcp", maxBytes=0),
    )
    gateway = await roles.replica((await roles.up()).endpoints["registry"])
    await start_connector(roles, [gateway], [{"name": "bulk", "url": f"tcp://127.0.0.1:{port}"}])
    initiators = {name: {"target": each, "protocol": "tcp"} for name, each in targets.items()}
    ports = await start_sidecar(roles, gateway.address, agent, initiators)
    for name, options in (("upload", ()), ("download", ("-R",))):

        async def measure(way, options=options):
            rate = await bulk(ports[way], port, *options) / SECONDS
            return 1 / rate, rate

        yield await in_turns(
            f"{name} through a connector",
            2.0,
            lambda: measure("connector"),
            lambda: measure("direct"),
            unit="s/GB",
            scale=1,
            peer="direct",
        )


async def crowd(roles):
    configure_logs(40)
    allow_many_files()
    agent = Agent()
    roles.write_policy(*policy_for(agent))
    gateway = await roles.replica((await roles.up()).endpoints["registry"])
    process, ca = (
        psutil.Process(gateway.popen.pid),
        StateFolder(roles.state).certificate_authority(),
    )
    ports = await start_sidecar(
        roles, gateway.address, agent, {"http": {"target": internal("http")}}
    )
    before, names = process.memory_info().rss, [f"site-{number}" for number in range(CROWD)]
    async with AsyncExitStack() as stack:
        services = await stack.enter_async_context(Services())
        backends = [LocalBackend.model_validate(each) for each in services.backends]
        setup = Setup([parse_destination(gateway.address)], backends)
        connectors = [Connector(_identity(ca, name), setup) for name in names]
        for each in connectors:  # In turn, since here they share one core.
            await stack.enter_async_context(each.running())
            await asyncio.wait_for(each.registered.wait(), DEADLINE)

        cpu = sum(process.cpu_times()[:2])
        await asyncio.sleep(IDLE_SECONDS)
        share = (sum(process.cpu_times()[:2]) - cpu) / IDLE_SECONDS
        yield Figure(f"a gateway with {CROWD:,} idle connectors", 100 * share, "% of a core")
        yield Figure(
            "its memory for each", (process.memory_info().rss - before) / CROWD / 1e3, "kB"
        )

        client = httpx.AsyncClient(base_url=f"http://127.0.0.1:{ports['http']}", trust_env=False)
        await stack.enter_async_context(client)
        answers = [await client.get("/", headers={"Gatepass-Instance": name}) for name in names]
        failed = sum(each.status_code != 200 for each in answers)
        yield Figure("those that did not answer", failed, "", 0)


async def failover(roles):
    async with AsyncExitStack() as stack:
        pairs = Pairs(roles, "127.0.0.1")
        await pairs.start(await stack.enter_async_context(Services()), stack)
        rounds = [await pairs.kill_each_in_turn() for _ in range(FAILOVERS)]
    for role in ("connector", "gateway"):
        outages = [each[name] for each in rounds for name in each if name.startswith(role)]
        yield Figure(
            f"a {role} killed, to recovery", max(outages), "s", 5, f"worst of {len(outages)}"
        )


def _identity(ca, name):
    now, node = utc_now(), Node(Role.CONNECTOR, name, ("default/tools",))
    credential = ca.issue(Role.CONNECTOR, now, node=node)
    return SimpleNamespace(
        credential=credential,
        ca_pem=certificate_pem(ca.certificate),
        node=node_of(credential.certificate, [ca.certificate], now),
    )
