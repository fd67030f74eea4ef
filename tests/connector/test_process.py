"""`gatepass connector`, joined to a real `up`."""

import asyncio
import signal
import socket
import sys
from pathlib import Path

import pytest

from tests.support.connectors import ConnectorProcess, join_token, start_connector
from tests.support.policy import Agent, permission, remote_backend, signing_key
from tests.support.programs import GATEPASS
from tests.support.roles import run, until_outcome
from tests.support.waiting import DEADLINE

EXAMPLE = Path(__file__).parents[2] / "examples/connector"
ECHO = "echo.default.gatepass.internal:80"
AGENT = Agent()
REJECTED = "invalid configuration; keeping the last good one"


@pytest.fixture
async def up(roles, database_url):
    backend = remote_backend("tools", name="echo", kind="tcp")
    roles.write_policy(signing_key(ECHO), permission(AGENT, ECHO), backend)
    return await roles.up("--database-url", database_url)


def echo_at(upstream):
    return [{"name": "echo", "url": f"tcp://{upstream.address}"}]


async def test_it_joins_reloads_drains_and_comes_back(roles, up, upstream, other_upstream):
    connector = await start_connector(roles, [up], echo_at(upstream), instance="one")
    process, caller = connector.process, await roles.call(up, AGENT)
    first = await caller.connect(ECHO)
    assert await first.echoes()
    assert await process.readiness() == 200
    assert (await connector.event("opened a stream"))["caller"] == AGENT.identity
    assert await process.metric("gatepass_connector_streams") == 1

    twin = await run(GATEPASS, "connector", "--config", connector.file)
    assert (twin.returncode, "another process is using" in twin.stderr) == (1, True)

    for count, (changes, why) in enumerate(
        [
            ({"backends": [{"name": "echo"}]}, "backends[0].url: is required"),
            ({"backends": [], "service": "default/other"}, "not entitled to the service"),
            ({"service": None, "instance": "two"}, "only a restart can change instance"),
        ],
        start=1,
    ):
        connector.write(**changes)
        assert why in (await connector.event(REJECTED, count))["error"]
        assert await caller.outcome(ECHO) == 200

    await connector.reload(instance=None, backends=echo_at(other_upstream))
    second = await caller.connect(ECHO)
    assert await second.echoes()
    assert other_upstream.connections == 1
    process.popen.send_signal(signal.SIGHUP)
    await connector.event("reloaded the configuration", 2)

    process.popen.terminate()
    await until_outcome(caller, ECHO, "connector_unavailable")
    assert await process.readiness() == 503
    for tunnel in (first, second):
        assert await tunnel.echoes()
        tunnel.send(b"", end=True)
    assert await process.ended() == 0
    assert [each["reason"] for each in process.events("closed a stream")[-2:]] == ["completed"] * 2
    assert connector.token.split(".")[1] not in process.log

    connector.token = None
    await connector.start()
    assert (await connector.event("registered"))["instance"] == "one"
    assert await (await caller.connect(ECHO)).echoes()


async def test_initiators_run_with_backends_or_alone(roles, up, upstream):
    (key := roles.folder / "agent.key").write_bytes(AGENT.key_pem)
    caller = {"identity": AGENT.identity, "keyFile": str(key)}
    initiators = [{"listen": "127.0.0.1:0", "target": "sv::echo", "protocol": "tcp"}]
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        gateways = [f"127.0.0.1:{closed.getsockname()[1]}", up.address]
        outbound = {"gateways": gateways, "initiators": initiators}
        alone = ConnectorProcess(roles, {**outbound, "caller": caller | {"caFile": up.ca}})
        alone.launch()
        both = await start_connector(
            roles, gateways, echo_at(upstream), caller=caller, initiators=initiators
        )

        async def check(connector):
            host, port = (await connector.event("initiator ready"))["address"].split(":")
            reader, writer = await asyncio.open_connection(host, port)
            writer.write(b"ping")
            assert await asyncio.wait_for(reader.readexactly(4), DEADLINE) == b"ping"
            return reader, writer

        (await check(both))[1].close()
        reader, writer = await check(alone)
        await alone.reload(gateways=[up.address], transport="websocket")
        (await check(alone))[1].close()
        writer.write(b"on")
        assert await asyncio.wait_for(reader.readexactly(2), DEADLINE) == b"on"
        writer.close()
        await alone.reload(caller=caller | {"caFile": up.ca, "identity": "nobody"})
        with pytest.raises((ConnectionError, EOFError)):
            await check(alone)
    assert not alone.state.exists()
    assert await alone.process.stop() == 0


async def test_what_cannot_work_ends_it_at_once(roles, up):
    usual = {"gateways": [up.address], "backends": []}
    cases = {
        "give it a join token": (usual, None),
        "the folder for its key": (usual | {"state": None}, None),
        "only to default/tools": (usual | {"service": "other/tools"}, await join_token(roles)),
    }
    processes = {why: ConnectorProcess(roles, *case).launch() for why, case in cases.items()}
    for why, process in processes.items():
        assert await process.ended() == 1
        assert why in process.log


async def test_check_lists_the_backends():
    checked = await run(GATEPASS, "connector", "--config", EXAMPLE / "connector.yaml", "--check")
    assert (checked.returncode, checked.stdout) == (0, "notes\thttp\thttp://127.0.0.1:18476\n")
    wrong = await run(GATEPASS, "connector", "--config", EXAMPLE / "policy.yaml", "--check")
    assert wrong.returncode == 1
    assert "must hold one YAML mapping" in wrong.stderr


async def test_the_example(roles, database_url):
    result = await run(
        *(GATEPASS, "up", "-f", EXAMPLE / "policy.yaml", "--listen", "127.0.0.1:18475"),
        *("--state", roles.state, "--database-url", database_url, "--as", "agents/researcher"),
        *("--", sys.executable, EXAMPLE / "demo.py", roles.state),
    )
    assert result.returncode == 0, result.stderr
    assert "  200 notes for system:serviceaccount:agents:researcher\n" in result.stdout
    assert "/admin\n  403 " in result.stdout
