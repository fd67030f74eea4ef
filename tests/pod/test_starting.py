import asyncio
import signal
import socket
import sys
from datetime import timedelta
from pathlib import Path

import pytest

from gatepass import keys
from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.pki.certificates import Role
from gatepass_dataplane.pod import boundary
from tests.pod.pods import PEERS
from tests.support.roles import run
from tests.support.tunnel import echo
from tests.support.waiting import DEADLINE, eventually

GATEWAY, CANARY = Destination("127.0.0.1", 8443), Destination("127.0.0.1", 9090)


async def test_the_probe_says_what_the_agent_is_waiting_for_at_each_step(pod, network):
    network.filter()
    pod.authority.update(in_force=False)
    pod.authority.token = "second-token"
    await pod.launch()
    await pod.until_status(f"cannot reach the authority at {PEERS.authority_address}:8443")
    await pod.serve_authority()
    await pod.until_status("answered 401: not a pod's token")
    (pod.folder / "token").write_text("second-token")
    await pod.until_status("waiting for the operator")
    pod.authority.update(in_force=True)
    await pod.until_status(f"waiting for the gateway at {PEERS.gateway_address}:8443")
    await pod.serve_gateway()
    message = await pod.until_status("egress NetworkPolicy is not being enforced")
    assert "injection.allowUnenforcedNetworkPolicy" in message
    network.filter("tcp dport 9090 drop")
    await pod.until_status("ready")
    assert "-token" not in pod.log


async def test_another_role_with_the_authoritys_name_is_not_shown_the_token(pod):
    await pod.serve_authority(Role.GATEWAY)
    await pod.launch()
    await pod.until_status("not issued to an authority")
    assert pod.authority.requests == 0


async def test_one_key_stays_enrolled_and_its_tunnels_stay_open(pod):
    await pod.upstream(echo, "api.test:443")
    pod.authority.lifetime = timedelta(seconds=3)
    await pod.start()
    reader, writer = await asyncio.open_connection(await pod.look_up("api.test"), 443)
    enrolments = pod.authority.enrolments
    pod.authority.lifetime, before = timedelta(hours=1), len(enrolments)
    await eventually(lambda: len(enrolments) == before + 1, "a renewal")
    pod.authority.update(enrolled=False)
    await eventually(lambda: len(enrolments) == before + 2, "a new enrolment")
    assert len(set(map(keys.spki_of, enrolments))) == 1
    writer.write(b"still open")
    assert await reader.readexactly(10) == b"still open"
    assert (await pod.probe()).returncode == 0
    writer.close()


async def test_it_hides_its_memory_ends_on_sigterm_and_restarts_with_the_same_addresses(pod):
    await pod.start()
    # The kernel gives root the files of a process that cannot be dumped.
    process = Path(f"/proc/{pod.sidecar.pid}")
    assert (process.stat().st_uid != 0, (process / "mem").stat().st_uid) == (True, 0)
    await pod.look_up("first.test")
    address = await pod.look_up("api.test")
    with socket.create_connection(("127.0.0.1", 53)):
        pod.sidecar.send_signal(signal.SIGTERM)
        assert await asyncio.to_thread(pod.sidecar.wait, DEADLINE) == 0
    assert (await pod.probe()).returncode == 1
    assert '"error"' not in pod.log

    pod.start_sidecar()
    await pod.until_status("ready")
    assert await pod.look_up("api.test") == address


async def test_a_fatal_error_is_the_termination_message(pod):
    await pod.serve_authority()
    with socket.socket(type=socket.SOCK_DGRAM) as squatter:
        squatter.bind(("127.0.0.1", 53))
        await pod.launch()
        assert await asyncio.to_thread(pod.sidecar.wait, DEADLINE) == 1
    message = (pod.folder / "termination-log").read_text()
    assert message == "cannot listen on 127.0.0.1:53: Address already in use"


@pytest.fixture
def check(network, monkeypatch):
    for name in ("_PATIENCE_SECONDS", "_PATIENCE_IF_OPTIONAL_SECONDS", "_ALLOWED_SECONDS"):
        monkeypatch.setattr(boundary, name, 0.5)
    with socket.create_server(GATEWAY), socket.create_server(CANARY):
        yield lambda report=print, is_optional=False: boundary.wait_for_boundary(
            {"the gateway": GATEWAY}, CANARY, report, is_optional=is_optional
        )


@pytest.mark.parametrize("verdict", ["drop", "reject", "reject with tcp reset"])
async def test_a_canary_that_is_dropped_or_rejected_shows_the_boundary(network, check, verdict):
    network.filter(f"tcp dport 9090 {verdict}")
    reports = []
    await check(reports.append)
    assert reports == []


@pytest.mark.parametrize("rule", ["", "tcp dport 9090 tcp flags syn numgen inc mod 3 != 2 reject"])
async def test_a_canary_that_answers_even_sometimes_is_fatal(network, check, rule):
    network.filter(rule)
    with pytest.raises(GatepassError, match="egress NetworkPolicy is not being enforced"):
        await check()


async def test_the_risk_can_be_accepted(network, check):
    network.filter()
    reports = []
    await check(reports.append, is_optional=True)
    assert set(reports) == {"waiting for the egress NetworkPolicy to take effect"}


@pytest.mark.parametrize("passed", [0, 1], ids=["from the start", "during the check"])
async def test_a_network_that_is_down_is_no_boundary(network, check, passed):
    network.filter(f"tcp flags syn numgen inc mod 1000000 >= {passed} reject with tcp reset")
    reports = []
    checking = asyncio.create_task(check(reports.append))
    await eventually(lambda: reports or checking.done())
    assert reports[:1] == ["waiting for the gateway at 127.0.0.1:8443 to answer"]
    network.filter("tcp dport 9090 reject")
    await checking


async def test_it_loads_nothing_heavy():
    script = "import sys, gatepass_cli.main, gatepass_dataplane.pod.service; print(*sys.modules)"
    loaded = set((await run(sys.executable, "-c", script)).stdout.split())
    assert "h11" in loaded
    assert not loaded & {"aiohttp", "asyncpg", "kopf", "kubernetes", "pydantic"}
