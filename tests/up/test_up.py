"""`gatepass up` as its users run it, with clients that we did not write."""

import asyncio
import json
import os
import signal
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import psutil
import pytest

from gatepass.times import utc_now
from tests.support.policy import Agent, permission, signing_key
from tests.support.programs import GATEPASS, require
from tests.support.roles import audit_records, run
from tests.support.tunnel import free_port
from tests.support.waiting import eventually

ROOT = Path(__file__).parents[2]


@pytest.fixture
def website():
    class Hello(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Length", "5")
            self.end_headers()
            self.wfile.write(b"hello")

    with ThreadingHTTPServer(("127.0.0.1", 0), Hello) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield f"localhost:{server.server_port}"
        server.shutdown()


@pytest.fixture
def up(database_url, roles, website):
    roles.write_policy(
        signing_key(website, namespaces=["agents"]), permission("bot", website, namespace="agents")
    )

    def run_up(*arguments, **options):
        common = "-f", roles.policy, "--state", roles.state, "--database-url", database_url
        return run(GATEPASS, "up", *common, *arguments, **options)

    return run_up


async def test_the_quickstart_shows_one_allow_and_one_refusal_in_a_verified_log(roles):
    example = ROOT / "examples/quickstart"
    result = await run(
        *(GATEPASS, "up", "-f", example, "--state", roles.state, "--as", "agents/researcher"),
        *("--", sys.executable, example / "agent.py"),
    )
    assert result.returncode == 0, result.stderr
    assert '200 {"tomorrow": "sunny"}' in result.stdout
    assert "403 no_permission" in result.stdout
    assert "gatepass:" not in result.stdout
    tail = await roles.admin("audit", "tail", "--json")
    records = {each["event"]: each for each in map(json.loads, tail.stdout.splitlines())}
    assert records["tunnel.allowed"]["source_identity"] == "system:serviceaccount:agents:researcher"
    assert records["tunnel.denied"]["id"] in result.stdout
    assert {"key.pinned", "enrolment.signed", "permission.signed"} <= records.keys()
    verified = await roles.admin("audit", "verify")
    assert verified.returncode == 0, verified.stdout


async def test_curl_reaches_what_is_permitted_and_nothing_else(up, website, upstream):
    curl = f"{require('curl')} -sS"
    script = f"""
        {curl} http://{website}/; {curl} --proxytunnel http://{website}/; echo
        {curl} -w '%{{http_code}}\\n' http://{upstream.address}/ | tail -n 1
        {curl} -w '%{{http_connect}}\\n' https://{upstream.address}/
        exit 7"""
    result = await up(
        "--as", "agents/bot", "--", "sh", "-c", script, env={**os.environ, "no_proxy": "localhost"}
    )
    assert (result.returncode, result.stdout) == (7, "hellohello\n403\n403\n")
    other = await up("--as", "agents/other", "--", require("curl"), "-sS", f"http://{website}/")
    assert (other.stdout, upstream.connections) == ("forbidden", 0)


async def test_a_forward_serves_clients_that_know_no_proxy(up, website):
    port = free_port()
    command = (
        "--forward",
        f"{port}:{website}",
        "--",
        require("curl"),
        "-s",
        "--noproxy",
        "*",
        f"127.0.0.1:{port}",
    )
    assert (await up("--as", "agents/bot", *command)).stdout == "hello"
    refused = await up(*command)
    assert (refused.returncode != 0, refused.stdout) == (True, "")
    assert "system:serviceaccount:default:default" in refused.stderr


async def test_the_command_gets_the_proxy_and_no_credential(up, database_url):
    result = await up("--", "env", env={**os.environ, "GATEPASS_DATABASE_URL": database_url})
    variables = dict(line.partition("=")[::2] for line in result.stdout.splitlines())
    assert variables["HTTPS_PROXY"] == variables["http_proxy"]
    assert Path(variables["SSL_CERT_FILE"]).is_file()
    trust = Path(variables["GATEPASS_TRUST"])
    assert trust.with_name("inspection-ca.pem").read_text() in trust.read_text()
    assert Path(variables["GATEPASS_CA"]).read_text() not in trust.read_text()
    assert Path(variables["GATEPASS_CA"]).is_file()
    assert database_url not in result.stdout + result.stderr


async def test_a_sidecars_tunnel_outlives_its_enrolment_and_leases(
    roles, sql, database_url, upstream
):
    roles.write_policy(signing_key(upstream.address), permission("bot", upstream.address))
    running = await roles.up("--database-url", database_url, "--as", "default/bot", "--lease", "3s")
    first_end = await sql.fetchval("SELECT not_after FROM gatepass_enrolments")
    reader, writer = await asyncio.open_connection(*running.endpoints["proxy"].split(":"))
    writer.write(f"CONNECT {upstream.address} HTTP/1.1\r\nHost: x\r\n\r\n".encode())
    assert b" 200 " in await reader.readuntil(b"\r\n\r\n")

    async def has_outlived_it():
        writer.write(b"x")
        assert await reader.readexactly(1) == b"x"
        return utc_now() > first_end

    await eventually(has_outlived_it)
    assert len(await audit_records(sql, "enrolment.signed")) > 1
    roles.write_policy(signing_key(upstream.address))
    with pytest.raises(ConnectionResetError):
        await reader.read()
    writer.close()


@pytest.mark.parametrize("how", ["ctrl-c", "sigkill"])
async def test_nothing_is_left_running_and_a_restart_keeps_everything(roles, upstream, how):
    agent = Agent()
    roles.write_policy(signing_key(upstream.address), permission(agent, upstream.address))
    first = await roles.up("--", "sh", "-c", "sleep 600 & sleep 600", start_new_session=True)
    assert await (await roles.call(first, agent)).outcome(upstream.address) == 200
    kept = [roles.state / "ca.pem", roles.state / "signing-keys/platform"]
    before = [file.read_bytes() for file in kept]

    def family():
        found = psutil.Process(first.popen.pid).children(recursive=True)
        names = [each.name() for each in found]
        return "postgres" in names and names.count("sleep") == 2 and found

    started = await eventually(family)
    busy = await run(GATEPASS, "up", "-f", roles.policy, "--state", roles.state)
    assert "another `gatepass up` is using" in busy.stderr
    if how == "ctrl-c":
        os.killpg(first.popen.pid, signal.SIGINT)
        assert await first.ended() == 130
    else:
        await first.stop(signal.SIGKILL)
    await eventually(lambda: not any(map(is_alive, started)), "its processes to end")

    second = await roles.up()
    assert [file.read_bytes() for file in kept] == before
    assert await (await roles.call(second, agent)).outcome(upstream.address) == 200
    tail = await roles.admin("audit", "tail", "--event", "tunnel.allowed")
    assert len(tail.stdout.splitlines()) == 2
    assert await second.stop(signal.SIGINT) == 0
    assert not (roles.state / "endpoints.json").exists()
    assert (await roles.admin("audit", "verify")).returncode == 0


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


async def test_invalid_files_start_nothing(roles):
    roles.policy.write_text("apiVersion: gatepass.dev/v1alpha1\nkind: Permision\n")
    result = await run(
        GATEPASS, "up", "-f", roles.policy, "--state", roles.state, "--", "echo", "ran"
    )
    assert (result.returncode, result.stdout) == (1, "")
    assert "policy.yaml:2" in result.stderr
    assert not roles.state.exists()


async def test_the_state_folder_may_lie_among_the_policy(up, roles):
    (roles.folder / "other.yaml").write_text("apiVersion: apps/v1\nkind: Deployment\n")
    for _ in range(2):
        result = await up("-f", roles.folder, "--", "true")
        assert result.returncode == 0, result.stderr
    assert "skipped" in result.stderr


async def test_a_lost_ca_is_an_error_and_not_replaced(up, roles):
    await up("--", "true")
    (roles.state / "ca.key").unlink()
    result = await up("--", "true")
    assert (result.returncode, "ca.key" in result.stderr) == (1, True)


async def test_someone_elses_folder_is_not_overwritten(up, roles):
    roles.state.mkdir()
    (roles.state / "gateway.key").write_text("mine")
    result = await up("--", "true")
    assert (result.returncode, "give --state a new folder" in result.stderr) == (1, True)
    assert (roles.state / "gateway.key").read_text() == "mine"


async def test_a_database_that_fails_is_not_remembered(up, roles):
    await up("--", "true")
    assert (await up("--database-url", "postgresql://127.0.0.1:1/x", "--", "true")).returncode == 1
    assert (await roles.admin("audit", "verify")).returncode == 0


async def test_a_missing_database_is_reported_and_not_created(up, roles):
    await up("--", "true")
    (roles.state / "state.json").write_text('{"format": 1, "database_url": null}')
    result = await roles.admin("audit", "verify")
    assert (result.returncode, "there is no database" in result.stderr) == (1, True)
    assert not (roles.state / "postgres").exists()


async def test_a_signal_ends_a_start_that_is_stuck(roles, sql, database_url):
    roles.write_policy(signing_key("a.example.com"))
    async with sql.transaction():
        await sql.execute("LOCK gatepass_schema_version")
        arguments = "-f", roles.policy, "--state", roles.state, "--database-url", database_url
        stuck = roles.start("up", *arguments, "--", "touch", roles.folder / "ran")
        waiting = """SELECT count(*) FROM pg_locks JOIN pg_database d ON d.oid = database
                     WHERE NOT granted AND datname = current_database()"""
        await eventually(lambda: sql.fetchval(waiting))
        assert await stuck.stop() == 130
    assert not (roles.folder / "ran").exists()


async def test_edits_apply_though_the_inspection_ca_is_lost(roles, database_url, upstream):
    agent, key = Agent(), signing_key(upstream.address)
    roles.write_policy(key, permission(agent, upstream.address))
    caller = await roles.call(await roles.up("--database-url", database_url), agent)
    tunnel = await caller.connect(upstream.address)
    assert await tunnel.echoes()
    (roles.state / "inspection-ca.key").unlink()
    roles.write_policy(key)
    assert await tunnel.is_cut()
