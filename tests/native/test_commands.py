"""A person's own clients, unchanged, through `gatepass ls`, the proxies and `kube`."""

import json
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from functools import partial

import httpx
import pytest
import yaml

from gatepass.approvals.client import decide
from gatepass.errors import GatepassError
from gatepass.people.grants import Listed
from gatepass.people.home import Home
from gatepass_cli.people.holding import COMMANDS, find
from tests.mcp.parts import call, reply_of, serving_http
from tests.support.databases import PASSWORD, until, without_libpq_variables
from tests.support.people import access_policy, log_in, people_gateway
from tests.support.policy import backend, db_service, secret
from tests.support.programs import GATEPASS, require
from tests.support.roles import Roles
from tests.support.tunnel import free_port

STAFF = 'permit (principal in Group::"staff", action in Action::"use", resource);'


class Desk:
    """Alice's machine."""

    def __init__(self, served, folder, stack):
        self.served, self._roles = served, Roles(folder, stack)
        up = served.installation.up
        log_in(served.installation.state.path, up.address, groups=["staff"]).save(
            Home(folder / "home")
        )
        self.env = {"GATEPASS_HOME": str(folder / "home")}
        self.environment = without_libpq_variables() | self.env

    def publish(self, *documents, cedar=STAFF, **login):
        policy = people_gateway(login=login), access_policy(cedar)
        self.served.publish(*policy, *documents, permit=())

    def run(self, *arguments):
        command = [GATEPASS, *map(str, arguments)]
        return subprocess.run(
            command, env=self.environment, capture_output=True, text=True, timeout=90
        )

    def start(self, *arguments):
        """Returns the process, and the line that it prints when it is ready."""
        as_from_a_terminal = partial(signal.signal, signal.SIGHUP, signal.SIG_DFL)  # not nohup
        process = self._roles.start(*arguments, env=self.env, preexec_fn=as_from_a_terminal)
        until(lambda: process.log.endswith("\n"), "its first line", 60)
        return process, process.log.strip()


@pytest.fixture
def desk(served, tmp_path):
    stack = AsyncExitStack()
    yield Desk(served, tmp_path, stack)
    served.installation.call(stack.aclose())


@pytest.fixture
def cache(tmp_path):
    """Backend `cache`, which is a Redis."""
    port = free_port()
    command = [require("redis-server"), "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as server:
        assert any("Ready to accept" in line for line in server.stdout)
        yield backend(f"tcp://127.0.0.1:{port}", name="cache", kind="tcp")
        server.kill()


def test_ls_shows_what_policy_allows_and_a_wrong_name_is_explained(desk):
    cedar = """
        permit (principal, action in Action::"use", resource == Backend::"default/wiki");
        permit (principal, action in Action::"use", resource == Backend::"default/vault")
        when { context.approved };
    """
    urls = {name: backend("http://127.0.0.1:1", name=name) for name in ("wiki", "vault", "payroll")}
    desk.publish(*urls.values(), cedar=cedar)
    listed = json.loads(desk.run("ls", "--json").stdout)
    assert [(each["name"], each["access"], each["command"]) for each in listed] == [
        ("default/vault", "on request", "tcp proxy"),
        ("default/wiki", "allowed", "tcp proxy"),
    ]
    assert desk.run("ls").stdout.splitlines()[0].split()[:2] == ["NAME", "KIND"]
    for command, name, advice in (
        ("tcp", "payroll", "see `gatepass ls`"),
        ("tcp", "vault", "request-access"),
        ("db", "wiki", "use `gatepass tcp proxy`"),
    ):
        refused = desk.run(command, "proxy", name, "--", "true")
        assert (refused.returncode, advice in refused.stderr) == (1, True), refused.stderr


def test_psql_is_held_to_the_statement_policy(desk, protected):
    server = protected.server
    terms = {"preset": "read-only", "upstreamCa": server.ca_pem, "credentialsRef": {"name": "app"}}
    desk.publish(
        db_service(server.address, **terms), secret("app", username="app", password=PASSWORD)
    )
    psql = server.bin / "psql", "-XAtw", "-U", "app", protected.database
    statements = "-c", "SELECT sum(total) FROM orders", "-c", "DELETE FROM orders"
    done = desk.run("db", "proxy", "appdb", "--", *psql, *statements)
    assert (done.returncode, done.stdout) == (1, "13\n"), done.stderr
    assert "Gatepass" in done.stderr
    assert protected.admin("SELECT count(*) FROM orders") == [(3,)]
    records = desk.served.records("db_statement", 2)
    assert {each["source_identity"] for each in records} == {"user:alice"}


def test_ctrl_c_cancels_a_query_and_psql_goes_on(desk, protected):
    server = protected.server
    terms = {"upstreamCa": server.ca_pem, "credentialsRef": {"name": "app"}}
    rules = [{"name": "all", "operations": ["*"], "decision": "allow"}]
    desk.publish(
        db_service(server.address, rules=rules, **terms),
        secret("app", username="app", password=PASSWORD),
    )
    psql = server.bin / "psql", "-XAtw", "-U", "app", protected.database
    # The shell stands for an interactive client. It outlasts the grace of one that is ending.
    script = 'trap : INT; "$@" -c "SELECT pg_sleep(60)"; "$@" -c "SELECT 42 FROM pg_sleep(4)"'
    command = [GATEPASS, "db", "proxy", "appdb", "--", "sh", "-c", script, "sh", *psql]
    running = "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
    with subprocess.Popen(
        command, env=desk.environment, stdout=subprocess.PIPE, text=True, process_group=0
    ) as process:
        until(lambda: protected.admin(running), "the query", 60)
        os.killpg(process.pid, signal.SIGINT)
        assert (process.communicate(timeout=50)[0], process.returncode) == ("42\n", 0)


def test_redis_cli_outlasts_renewals_and_ends_with_the_policy(desk, cache):
    desk.publish(cache, grantTtl="3s")
    redis = require("redis-cli")
    assert desk.run("tcp", "proxy", "cache", "--", redis, "-p", "{port}", "PING").stdout == "PONG\n"

    proxy, address = desk.start("tcp", "proxy", "default/cache")
    command = [redis, "-p", address.rpartition(":")[2]]
    waiting = [*command, "BLPOP", "jobs", "0"]
    with subprocess.Popen(waiting, stdout=subprocess.PIPE, text=True) as waiter:
        granted = len(desk.served.records("grant.issued"))
        desk.served.records("grant.issued", granted + 3)
        subprocess.run([*command, "RPUSH", "jobs", "done"], check=True, capture_output=True)
        assert waiter.communicate(timeout=30)[0] == "jobs\ndone\n"

    desk.publish(cache, cedar=STAFF.replace("staff", "others"), grantTtl="3s")
    assert desk.served.installation.call(proxy.ended()) == 1
    assert "not_permitted" in proxy.log


def test_kube_writes_a_kubeconfig_that_lasts_as_long_as_its_port(desk, tmp_path):
    upstream = desk.served.upstream
    token = {"secretRef": {"name": "kube", "key": "token"}}
    cluster = backend(upstream.url, name="prod", kind="kubernetes", credentials=token)
    desk.publish(cluster, secret("kube", token="the-gateways-own"))
    file = tmp_path / "kubeconfig"
    file.write_text("mine")
    refused = desk.run("kube", "prod", "--kubeconfig", file)
    assert (refused.returncode, file.read_text()) == (1, "mine")
    file.unlink()

    process, shown = desk.start("kube", "prod", "--kubeconfig", file)
    assert shown == f"export KUBECONFIG={file}"
    assert file.stat().st_mode & 0o077 == 0
    server = yaml.safe_load(file.read_text())["clusters"][0]["cluster"]["server"]
    with httpx.Client(base_url=server, trust_env=False) as client:
        assert client.get("/api/v1/pods").status_code == 200
        assert "alice" in upstream.last.headers["Impersonate-User"]
        from_a_page = {"Origin": "https://elsewhere.example"}
        assert client.get("/api/v1/pods", headers=from_a_page).status_code == 403
    assert len(upstream.seen) == 1
    assert desk.served.installation.call(process.stop()) == 0
    assert not file.exists()

    process, _ = desk.start("kube", "prod", "--kubeconfig", file)
    assert desk.served.installation.call(process.stop(signal.SIGHUP)) == 0
    assert not file.exists()


def test_a_tool_call_waits_for_two_people_who_are_not_its_caller(desk):
    approvers = 'permit (principal in Group::"staff", action == Action::"approve", resource);'
    installation = desk.served.installation
    with serving_http() as site, ThreadPoolExecutor() as threads:
        terms = {"mcp": {"approveTools": ["refund"]}, "access": {"approvals": 2}}
        desk.publish(backend(site.url, name="till", kind="mcp", **terms), cedar=STAFF + approvers)
        _, address = desk.start("mcp", "proxy", "till", "--port", 0)
        post = partial(httpx.post, f"http://{address}/mcp", trust_env=False, timeout=60)
        answer = threads.submit(post, **call("refund", amount=5))
        request = desk.served.records("approval.requested", 1)[0]["request"]
        assert 'refund {"amount": 5}' in desk.run("requests").stdout
        assert "your own" in desk.run("approve", request).stderr
        for name in ("bob", "carol"):
            assert site.ran == []
            approver = log_in(installation.state.path, installation.up.address, name, ["staff"])
            installation.call(decide(approver, request, "approved"))
        assert not reply_of(answer.result())["result"]["isError"]
        assert site.ran == [("refund", 5)]
    (allowed,) = desk.served.records("mcp.allowed", 1)
    assert allowed["mcp"]["approved_by"] == ["user:bob", "user:carol"]


def test_resources_of_one_name_are_told_apart_by_their_keys():
    listed = [
        Listed(f"{sort} shop/orders", kind, "shop", "orders", None, None, False)
        for sort, kind in (("DBService", "postgres"), ("Backend", "mysql"))
    ]
    with pytest.raises(GatepassError, match="'DBService shop/orders', 'Backend shop/orders'"):
        find(listed, "shop/orders", COMMANDS["db proxy"])
    assert find(listed, "Backend shop/orders", COMMANDS["db proxy"]) == listed[1]
