"""An agent has psql, its usual connection string and no password."""

import base64
import json
import re
import secrets
import shlex
import textwrap

import pytest
import yaml

from gatepass.pki.certificates import certificate_pem
from gatepass.resources.base import API_VERSION
from gatepass_operator.kubernetes.objects import stored_bundles
from tests.e2e.support import objects
from tests.e2e.support.cluster import SYSTEM, address_of, name_of, until
from tests.e2e.support.installation import CHART, ROLE
from tests.e2e.support.objects import ACCOUNT, AGENTS, MODES, UPSTREAMS
from tests.e2e.support.psql import Session

HOST = "db.upstreams.svc.cluster.local"
ALIAS = "db.upstreams.svc"
"""Delegated and permitted too, and claimed by nobody."""
URL = f"postgresql://app@{HOST}/shop"
PASSWORD = secrets.token_hex(12)
DENIED = "denied by Gatepass policy"
SERVER = objects.document("v1", "Pod", "db", UPSTREAMS)
READING = {"name": "reading", "operations": ["read", "session"], "decision": "allow"}
CONNECTING = [{"decision": "allow"}, {"matchKind": "cancel", "decision": "allow"}]
INGRESS_POLICY = r"```yaml\n(apiVersion: networking[^`]*)```"


def login(namespace=AGENTS, name="gatepass-credentials", password=PASSWORD):
    return objects.secret(name, namespace, {"username": "app", "password": password})


@pytest.fixture(scope="module")
def as_superuser(cluster, database):
    def run(*statements, dbname="shop"):
        psql = objects.psql(f"host=/tmp user=postgres dbname={dbname}")
        arguments = "exec", "-i", *address_of(SERVER), "--", *psql
        return cluster.kubectl(*arguments, stdin=";\n".join(statements)).strip()

    run(
        f"CREATE ROLE app LOGIN PASSWORD '{PASSWORD}'",
        "CREATE DATABASE shop OWNER app",
        dbname="postgres",
    )
    run("SET ROLE app", "CREATE TABLE orders AS SELECT unnest('{tea,jam}'::text[]) AS item")
    return run


@pytest.fixture(scope="module")
def db_service(database_ca):
    def described(*rules, namespace=AGENTS, **spec):
        defaults = {
            "dialect": "postgres",
            "upstream": f"{HOST}:5432",
            "tlsMode": "terminate_reissue",
            "upstreamCa": certificate_pem(database_ca.certificate).decode(),
            "credentialsRef": {"name": "gatepass-credentials"},
            "connectionRules": CONNECTING,
            "rules": [READING, *rules],
        }
        return objects.document(API_VERSION, "DBService", "shop", namespace, spec=defaults | spec)

    return described


@pytest.fixture(scope="module", autouse=True)
def policy(cluster, as_superuser, db_service):
    names = f"{HOST}:5432", f"{ALIAS}:5432"
    logins, resources = list(map(login, MODES.values())), [objects.signing_key("shop", *names)]
    for each in MODES.values():
        resources += (
            objects.permission("shop", *names, namespace=each, key="shop"),
            db_service(namespace=each),
        )
    cluster.apply(*logins, *resources)
    cluster.wait(*resources)
    yield
    cluster.delete(*resources, *logins)


@pytest.fixture
def edit(cluster, db_service):
    """Changes the DBService for the length of one test."""

    def apply(*rules, **spec):
        cluster.apply(edited := db_service(*rules, **spec))
        return edited

    yield apply
    cluster.wait(apply())


@pytest.fixture
def psql(cluster, agent):
    def run(statement, url=URL, pod=agent.pod):
        command = objects.psql("--no-password", f"--command={statement}", url)
        result = cluster.execute(pod, *command, check=False)
        return (result.stdout + result.stderr).strip()

    return run


@pytest.fixture
def session(cluster, agent):
    with Session(cluster, agent.pod, URL) as opened:
        yield opened


@pytest.mark.parametrize("mode", MODES)
def test_a_select_passes_and_a_drop_is_refused(psql):
    assert DENIED in psql("DROP TABLE orders")
    assert psql("SELECT current_user, min(item) FROM orders") == "app|jam"


def test_the_pod_can_verify_the_name_that_it_asked_for(psql):
    verified = f"{URL}?sslmode=verify-full&sslrootcert="
    assert psql("SELECT 1", f"{verified}system") == "1"
    assert psql("SELECT 1", f"{verified}/var/run/gatepass-trust/roots.pem") == "1"
    public_only = f"{verified}/etc/ssl/certs/ca-certificates.crt"
    assert "certificate verify failed" in psql("SELECT 1", public_only)


@pytest.mark.parametrize("mode", MODES)
def test_even_the_password_opens_no_way_round(cluster, psql):
    outsider = objects.document("v1", "Pod", "upstream", UPSTREAMS)
    service = cluster.get("service/db", namespace=UPSTREAMS)["spec"]["clusterIP"]
    for host in (cluster.live(SERVER)["status"]["podIP"], service, ALIAS):
        url = f"postgresql://app:{PASSWORD}@{host}/shop?connect_timeout=2"
        assert psql("SELECT 1", url, outsider) == "1"
        assert "psql: error: connection to server" in psql("SELECT 1", url)


def test_a_rule_edit_applies_to_an_open_connection(cluster, session, edit):
    backend = session("SELECT pg_backend_pid();")
    assert session("SELECT min(item) FROM orders;") == "jam"
    hidden = {"name": "hidden", "operations": ["read"], "objects": ["orders"], "decision": "deny"}
    cluster.wait(edit(hidden))
    assert f"{DENIED}: hidden" in session("SELECT min(item) FROM orders;")
    assert session("SELECT pg_backend_pid();") == backend
    assert backend.isdigit()


def test_a_statement_waits_for_a_decision_from_the_command_line(
    cluster, session, edit, as_superuser
):
    cluster.wait(edit({"name": "ask", "operations": ["write"], "decision": "approve"}))

    def waiting():
        return json.loads(cluster.gatepass("requests", "--json").stdout)

    for verb, item in (("deny", "wine"), ("approve", "rye")):
        session.send(f"INSERT INTO orders VALUES ('{item}');")
        (request,) = until(waiting, "the request", 20)
        assert request["requester"] == f"system:serviceaccount:{AGENTS}:{ACCOUNT}"
        cluster.gatepass(verb, request["id"])
        assert (DENIED in session.answer()) == (verb == "deny")
    assert as_superuser("SELECT item FROM orders WHERE item IN ('wine', 'rye')") == "rye"


def test_a_rotated_password_arrives_without_a_restart_and_shows_nowhere(
    cluster, installation, psql, as_superuser
):
    gateways, rotated = installation.processes("gateway"), secrets.token_hex(12)
    for password in (rotated, PASSWORD):
        as_superuser(f"ALTER ROLE app PASSWORD '{password}'")
        assert psql("SELECT 1") != "1"
        cluster.apply(login(password=password))
        until(lambda: psql("SELECT 1") == "1", "the new password", 30)
    assert installation.processes("gateway") == gateways

    shown = cluster.kubectl("get", "configmaps,events,gatepass", "-A", "-ojson")
    # The upstreams' own pods are given their keys in the environment.
    not_upstreams = f"--field-selector=metadata.namespace!={UPSTREAMS}"
    shown += cluster.kubectl("get", "pods", "-A", not_upstreams, "-ojson")
    shown += cluster.kubectl("logs", "-n", SYSTEM, "-l", ROLE, "--tail=-1")
    shown += "".join(installation.sql("SELECT to_json(r) FROM gatepass_audit_records r"))
    shown += "".join(
        bundle.as_json.decode() for bundle in stored_bundles(cluster.items("configmaps")).values()
    )
    for secret in (PASSWORD, rotated, base64.b64encode(rotated.encode()).decode(), "PRIVATE KEY"):
        assert secret not in shown


def test_a_secret_of_another_name_is_read_once_the_tenant_grants_it(cluster, make, edit, psql):
    operator = f"--as=system:serviceaccount:{SYSTEM}:gatepass-operator"
    listing = cluster.run("kubectl", "get", "secrets", "-n", AGENTS, operator, check=False)
    assert "Forbidden" in listing.stderr
    make(login(name="own"))
    service = edit(credentialsRef={"name": "own"})
    message = cluster.fault(service, "SecretMissing")["Ready"]["message"]
    assert psql("SELECT 1") != "1"
    try:
        for command in message.partition("run: ")[2].split(" && "):
            cluster.kubectl(*shlex.split(command)[1:])
        cluster.wait(service)
        assert psql("SELECT 1") == "1"
    finally:
        cluster.kubectl(
            "delete", "-n", AGENTS, "role,rolebinding", "gatepass-reads-own", "--ignore-not-found"
        )


def test_admission_refuses_a_load_error_and_passes_on_a_warning(cluster, db_service):
    def admit(rule):
        arguments = "apply", "--server-side", "--dry-run=server", "-f-"
        result = cluster.run("kubectl", *arguments, stdin=json.dumps(db_service(rule)), check=False)
        return result.returncode, result.stderr

    status, said = admit({"operations": ["raed"], "decision": "allow"})
    assert (status, "rule_unknown_operation" in said) == (1, True), said
    status, said = admit({"operations": ["DROP"], "decision": "audit"})
    assert (status, said.startswith("Warning: spec.rules[1].decision")) == (0, True), said
    assert admit({"operations": ["write"], "decision": "allow"}) == (0, "")


@pytest.mark.parametrize(
    ("line", "is_valid"),
    [
        ("unavoidability: off", True),
        ('unavoidability: "off"', True),
        ("unavoidability: enforce", True),
        ("unavoidability: on", False),
        ("unavoidability: {a: b}", False),
        ("unavoidability:", True),
        ("preset:", True),
        ("preset: read-write", False),
        ("rules:", True),
        ("approvalStatementPreview: redacted", True),
        ("connectionRules: [{decision: allow, matchKind: null, dbUser: []}]", True),
        ("connectionRules: [{decision: allow, database: 7}]", False),
        ("rules: [{operations: ['*'], decision: approve, timeout: 0s}]", True),
        ("rules: [{operations: [DROP], decision: deny, denyModeInTx: terminate}]", True),
    ],
)
def test_the_api_server_and_validate_agree_on_yaml(cluster, line, is_valid):
    text = f"""
        apiVersion: {API_VERSION}
        kind: DBService
        metadata: {{name: written, namespace: {AGENTS}}}
        spec:
          dialect: postgres
          upstream: {HOST}:5432
          tlsMode: terminate_reissue
          {line}
    """
    text, apply = textwrap.dedent(text), ("kubectl", "apply", "--dry-run=server", "-f-")
    for result in (
        cluster.gatepass("validate", "-", stdin=text, check=False),
        cluster.run(*apply, stdin=text, check=False),
        cluster.run(*apply, "--server-side", stdin=text, check=False),
    ):
        assert (result.returncode == 0) == is_valid, result


def test_a_bare_off_comes_into_force(cluster, edit, psql):
    service = edit(unavoidability=False)
    cluster.wait(service)
    assert cluster.live(service)["spec"]["unavoidability"] is False
    assert psql("SELECT 1") == "1"


def test_the_documented_ingress_policy_admits_gateways_alone(make, psql):
    page = (CHART.parents[1] / "docs/kubernetes.md").read_text()
    (spec,) = (yaml.safe_load(each)["spec"] for each in re.findall(INGRESS_POLICY, page))
    outsider = objects.document("v1", "Pod", "upstream", UPSTREAMS)
    direct = f"postgresql://app:{PASSWORD}@{HOST}/shop?connect_timeout=2"
    assert psql("SELECT 1", direct, outsider) == "1"
    make(objects.document("networking.k8s.io/v1", "NetworkPolicy", "db", UPSTREAMS, spec=spec))
    until(lambda: psql("SELECT 1", direct, outsider) != "1", "the policy to count", 30)
    assert psql("SELECT 1") == "1"


def test_a_text_too_large_for_a_gateways_memory_limit_costs_only_itself(
    cluster, make, edit, idle_pod
):
    limited = {"replicas": 1, "resources": {"limits": {"memory": "600Mi"}}}
    cluster.wait(make(objects.gateway("small", SYSTEM, **limited)), edit(gatewayRef="small"))
    (replica,) = cluster.items("pods", "-l", "gatepass.dev/gateway=small")
    pod = idle_pod("writer")
    pod["metadata"]["annotations"] = {"gatepass.dev/gateway": "small"}
    cluster.wait(make(pod))
    with Session(cluster, pod, URL) as session:
        assert "resources" in session(f"SELECT a{',a' * 100_000};")
        assert session(f"SELECT length('{'x' * 20_000}');") == "20000"
    # Only under cgroup v2 would a worker without this take the gateway with it.
    limits = cluster.execute(replica, "sh", "-c", "cat /proc/[0-9]*/limits", container="gateway")
    assert re.search(f"Max data size +{200 << 20} ", limits.stdout)


def test_a_cancel_finds_its_statement_on_another_replica(
    cluster, installation, session, psql, as_superuser
):
    """A sidecar keeps to one replica until that one drains."""
    address = session("SELECT inet_client_addr();")
    (holder,) = (pod for pod in installation.pods("gateway") if pod["status"]["podIP"] == address)
    session.send("SELECT pg_sleep(60);")
    cluster.kubectl("delete", "pod", "-n", SYSTEM, name_of(holder), "--wait=false")
    elsewhere = f"SELECT inet_client_addr() <> '{address}'"
    until(lambda: psql(elsewhere) == "t", "the sidecar to move", 20)
    assert as_superuser("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'") == "1"
    session.press_control_c()
    assert "canceling statement due to user request" in session.answer()
    installation.rolled_out("gateway")
