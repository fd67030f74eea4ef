"""The gateway's CPU for each unit of work, beside that of an Envoy that terminates CONNECT."""

import asyncio
import json
import re
import subprocess
from statistics import median

import asyncpg
import psutil

from gatepass.destinations import parse_destination
from hack.bench.figures import RUNS, Figure
from tests.support.envoy import client_config, running_envoy, terminator_config
from tests.support.policy import Agent, permission, signing_key
from tests.support.programs import require
from tests.support.roles import run
from tests.support.tunnel import free_port
from tests.support.waiting import eventually

SECONDS = 3


class Hello(asyncio.Protocol):
    """The least that `wrk` takes for a web server."""

    def connection_made(self, transport):
        self.transport = transport

    def data_received(self, data):
        closing = b"Connection: close\r\n" if b"close" in data else b""
        self.transport.write(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n" + closing + b"\r\nok")
        if closing:
            self.transport.close()


async def bulk(port, server_port, *options):
    """Gigabytes received. Each run has a server of its own, which takes one test at a time."""
    serve = [
        require("iperf3"),
        "--server",
        "--one-off",
        "--bind",
        "127.0.0.1",
        "--port",
        str(server_port),
    ]
    with subprocess.Popen(serve, stdout=subprocess.DEVNULL) as server:
        try:
            await eventually(psutil.Process(server.pid).net_connections, "iperf3 to listen")
            result = await run(
                "iperf3", "-c", "127.0.0.1", "-p", port, "-t", SECONDS, "-J", *options
            )
        finally:
            server.kill()
    report = json.loads(result.stdout)
    assert "error" not in report, report["error"]
    return report["end"]["sum_received"]["bytes"] / 1e9


async def requests(port, *options, path="/"):
    url = f"http://127.0.0.1:{port}{path}"
    result = await run(require("wrk"), "-t1", "-c32", f"-d{SECONDS}s", url, *options)
    assert result.returncode == 0, result.stderr
    assert not re.search("Socket errors|Non-2xx", result.stdout), result.stdout
    return int(re.search(r"(\d+) requests in", result.stdout)[1])


async def cpu_for_each(process, work):
    before = sum(process.cpu_times()[:2])
    units = await work
    return (sum(process.cpu_times()[:2]) - before) / units, units / SECONDS


async def in_turns(name, target, measure, measure_peer, unit="µs", scale=1e6, peer="Envoy"):
    """So that both meet the same weather. Each measure gives a cost and a rate."""
    ours, theirs = zip(*[(await measure(), await measure_peer()) for _ in range(RUNS)], strict=True)
    ratios = sorted(a / b for (a, _), (b, _) in zip(ours, theirs, strict=True))
    costs, rates = (
        [median(run[part] for run in runs) for runs in (ours, theirs)] for part in (0, 1)
    )
    detail = (
        f"runs {ratios[0]:.2f}-{ratios[-1]:.2f}; {costs[0] * scale:.3g} against "
        f"{costs[1] * scale:.3g} {unit}; {rates[0]:.3g} against {rates[1]:.3g} a second"
    )
    return Figure(name, median(ratios), f"x {peer}", target, detail)


async def beside_envoy(roles):
    web = await asyncio.get_running_loop().create_server(Hello, "127.0.0.1", 0, backlog=1024)
    upstreams = {"bulk": free_port(), "web": web.sockets[0].getsockname()[1]}
    destinations = {name: f"127.0.0.1:{port}" for name, port in upstreams.items()}
    agent = Agent()
    roles.write_policy(
        signing_key(*destinations.values()), permission(agent, *destinations.values())
    )
    registry = (await roles.up()).endpoints["registry"]
    gateway = await roles.replica(registry)
    ca, credential = ((roles.state / name).read_bytes() for name in ("ca.pem", "gateway.key"))

    def client_of(address):
        ports = {name: free_port() for name in upstreams}
        routes = {ports[name]: destinations[name] for name in upstreams}
        config = client_config(address, routes, ca, agent.certificate_pem, agent.key_pem)
        return ports, running_envoy(config, roles.folder)

    peer_port = free_port()
    addresses = {each: parse_destination(each) for each in destinations.values()}
    peer_config = terminator_config(peer_port, addresses, credential, credential)
    our_ports, our_client = client_of(parse_destination(gateway.address))
    peer_ports, peer_client = client_of(("127.0.0.1", peer_port))
    workloads = (
        ("bulk upload", 1.3, "s/GB", 1, lambda to: bulk(to["bulk"], upstreams["bulk"])),
        ("bulk download", 1.3, "s/GB", 1, lambda to: bulk(to["bulk"], upstreams["bulk"], "-R")),
        ("round trips over 32 tunnels", 1.8, "µs", 1e6, lambda to: requests(to["web"])),
        (
            "opening a tunnel",
            3.0,
            "µs",
            1e6,
            lambda to: requests(to["web"], "-H", "Connection: close"),
        ),
    )
    async with running_envoy(peer_config, roles.folder) as peer, our_client, peer_client:
        process = psutil.Process(gateway.popen.pid)
        for name, target, unit, scale, work in workloads:
            sent = []

            async def through_gateway(work=work, sent=sent):
                cost, rate = await cpu_for_each(process, work(our_ports))
                sent.append(rate * SECONDS)
                return cost, rate

            def through_envoy(work=work):
                return cpu_for_each(peer, work(peer_ports))

            yield await in_turns(name, target, through_gateway, through_envoy, unit, scale)
    web.close()
    # The last workload's tunnels must each have left a record, or the audit was not on.
    sql = await asyncpg.connect(registry)
    recorded = await sql.fetchval(
        "SELECT count(*) FROM gatepass_audit_records WHERE event = 'tunnel.allowed'"
    )
    await sql.close()
    assert recorded >= sum(sent)
