"""Services that agents reach only through connectors, which the chart deploys."""

import json
import re
import secrets

import pytest

from gatepass.resources.base import API_VERSION
from tests.e2e.support import objects
from tests.e2e.support.cluster import SYSTEM, address_of, name_of, until
from tests.e2e.support.installation import CHART, GATEWAY
from tests.e2e.support.objects import AGENTS, ECHO_PORT, HTTP_PORT, UPSTREAMS, WEB
from tests.support.policy import Agent as Keyholder

GATEWAY_HOST = f"{GATEWAY}.{SYSTEM}.svc.cluster.local"
DATABASE = "stock.private.test"
"""No resolver knows it."""
PASSWORD = secrets.token_hex(12)
PARTNER = Keyholder("partner-of-connectors")
OUTSIDER = objects.document("v1", "Pod", "upstream", UPSTREAMS)
PAGES = {"name": "pages", "url": f"http://{WEB}:{HTTP_PORT}", "allowPaths": ["/", "/v1/*"]}
ECHO = {"name": "echo", "url": f"tcp://{WEB}:{ECHO_PORT}"}
POSTGRES = {"name": "db", "url": "postgres://db.upstreams.svc.cluster.local:5432"}
CONNECTORS = {
    "memory": {"namespace": UPSTREAMS, "replicas": 1, "config": {"backends": [PAGES, ECHO]}},
    "stock": {"replicas": 1, "config": {"transport": "websocket", "backends": [POSTGRES]}},
}


def internal(name):
    return f"{name}.{UPSTREAMS}.gatepass.internal:80"


def backend(name, service="memory", **spec):
    spec = {"connector": {"service": service}, **spec}
    return objects.document(API_VERSION, "Backend", name, UPSTREAMS, spec=spec)


def grant(name, *destinations, **spec):
    return objects.permission(name, *destinations, key="connectors", **spec)


def comes_to_answer(agent, name):
    url = f"http://{internal(name)}/"
    until(lambda: agent("fetch", url).get("body") == "hello", f"{name} to answer", 45)


@pytest.fixture(scope="module", autouse=True)
def policy(cluster, installation, database):
    setup = (
        f"CREATE ROLE clerk LOGIN PASSWORD '{PASSWORD}'; CREATE DATABASE stock OWNER clerk;\n"
        "\\connect stock clerk\nCREATE TABLE shelves AS SELECT 'tea' AS item"
    )
    as_superuser = objects.psql("host=/tmp user=postgres")
    cluster.kubectl("exec", "-i", "-n", UPSTREAMS, "db", "--", *as_superuser, stdin=setup)
    stock = {
        "dialect": "postgres",
        "upstream": f"{DATABASE}:5432",
        "connector": {"service": "sv::stock"},
        "tlsMode": "terminate_plaintext_upstream",
        "credentialsRef": {"name": "stock"},
        "connectionRules": [{"decision": "allow"}],
        "rules": [{"name": "reading", "operations": ["read", "session"], "decision": "allow"}],
    }
    names = f"{DATABASE}:5432", f"*.{UPSTREAMS}.gatepass.internal:80"
    partner = {"identity": PARTNER.identity, "publicKey": PARTNER.public_pem}
    login = objects.secret("stock", SYSTEM, {"username": "clerk", "password": PASSWORD})
    resources = [
        objects.signing_key(
            "connectors", *names, namespaces=[AGENTS, UPSTREAMS], subjects=["partner-*", "user:*"]
        ),
        grant("connectors", names[0], *map(internal, ("pages", "echo", "far"))),
        grant("partner", internal("pages"), subject=partner),
        backend("pages"),
        backend("echo", kind="tcp"),
        objects.document(API_VERSION, "DBService", "stock", SYSTEM, spec=stock),
    ]
    cluster.apply(login, *resources)
    installation.install(connectors=CONNECTORS)
    cluster.wait(*resources)
    yield
    cluster.delete(*resources, login)
    installation.install()


@pytest.fixture
def ask(cluster, installation):
    """As a caller with a key of its own, through one replica of the gateway."""

    def through(replica, caller, name):
        pems = installation.ca(), caller.certificate_pem.decode(), caller.key_pem.decode()
        address = f"{replica['status']['podIP']}:8443"
        program = objects.python("keyholder", address, GATEWAY_HOST, pems, internal(name))
        return cluster.execute(OUTSIDER, *program).stdout.strip()

    return through


def records(cluster, event):
    lines = cluster.gatepass("audit", "tail", "--json", f"--event={event}").stdout
    return list(map(json.loads, lines.splitlines()))


def connector_pods(cluster, name):
    return cluster.items("pods", "-l", f"gatepass.dev/connector={name}", namespace=UPSTREAMS)


def test_http_and_tcp_arrive_under_the_connectors_own_rules(cluster, agent):
    comes_to_answer(agent, "pages")
    assert agent("fetch", f"http://{internal('pages')}/admin")["status"] == 403
    assert agent("echoes", internal("echo"))
    (pod,) = connector_pods(cluster, "memory")
    served = until(lambda: records(cluster, "tunnel_opened"), "the tunnel's record", 20)
    assert name_of(pod) in served[-1]["instance"]


def test_psql_is_inspected_on_its_way_through_a_websocket(cluster, agent):
    def psql(statement):
        url = f"postgresql://clerk@{DATABASE}/stock"
        command = objects.psql("--no-password", f"--command={statement}", url)
        result = cluster.execute(agent.pod, *command, check=False)
        return (result.stdout + result.stderr).strip()

    until(lambda: psql("SELECT item FROM shelves") == "tea", "the database", 30)
    assert "denied by Gatepass policy" in psql("DELETE FROM shelves")


def test_the_replica_without_the_link_forwards_to_the_one_with_it(cluster, installation, ask):
    def opens(replica):
        page = f"/api/v1/namespaces/{SYSTEM}/pods/{name_of(replica)}:9090/proxy/metrics"
        metrics = cluster.kubectl("get", "--raw", page)
        return dict(re.findall(r'gatepass_connector_opens_total{route="(\w+)"} (\S+)', metrics))

    ways = []
    for replica in installation.pods("gateway"):
        before = opens(replica)
        assert ask(replica, PARTNER, "pages").endswith("hello")
        ways += (way for way, count in opens(replica).items() if count != before[way])
    assert sorted(ways) == ["forwarded", "local"]


@pytest.mark.parametrize(
    ("account", "audience", "complaint"),
    [("stranger", "gatepass", "not entitled"), ("memory", "another", "cannot join")],
)
def test_a_pod_joins_only_as_its_own_account_with_a_token_for_us(
    cluster, installation, make, account, audience, complaint
):
    join = {"serviceAccountTokenFile": "/run/token/token", "caFile": "/tmp/ca.pem"}
    file = {"gateways": [f"{GATEWAY_HOST}:8443"], "service": f"{UPSTREAMS}/memory", "join": join}
    script = (
        'echo "$CA" >/tmp/ca.pem; echo "$FILE" >/tmp/file; '
        "exec gatepass connector --config /tmp/file --state /tmp/state"
    )
    variables = {"CA": installation.ca(), "FILE": json.dumps({**file, "backends": [PAGES]})}
    main = objects.container(
        cluster.image,
        ["sh", "-c", script],
        env=[{"name": name, "value": value} for name, value in variables.items()],
        volumeMounts=[{"name": "token", "mountPath": "/run/token"}],
    )
    sources = [{"serviceAccountToken": {"path": "token", "audience": audience}}]
    options = {"volumes": [{"name": "token", "projected": {"sources": sources}}]}
    pod = make(
        objects.pod("wrong", UPSTREAMS, main, account=account, restartPolicy="Never", **options)
    )
    cluster.kubectl(
        "wait", *address_of(pod), "--for=jsonpath={.status.phase}=Failed", "--timeout=90s"
    )
    assert complaint in cluster.logs(pod)


def test_a_release_of_its_own_joins_with_a_token_and_keeps_its_key(cluster, make, agent):
    creation = "auth", "create-token", "-n", UPSTREAMS, "--service=far", "--json"
    made = json.loads(cluster.gatepass(*creation).stdout)
    secret = make(backend("far", "far"), objects.secret("far", UPSTREAMS, {"token": made["token"]}))
    repository, _, tag = cluster.image.rpartition(":")
    config = {"gateways": [f"{GATEWAY_HOST}:8443"], "backends": [PAGES]}
    values = {
        "image": {"repository": repository, "tag": tag},
        "controlPlane": {"enabled": False},
        "connectors": {"far": {"tokenSecret": "far", "config": config}},
    }
    helm, claim = ("helm", "-n", UPSTREAMS), "pvc/state-gatepass-connector-far-0"
    try:
        install = "install", "far", CHART, "--skip-crds", "--wait", "--timeout=3m", "-f-"
        cluster.run(*helm, *install, stdin=json.dumps(values))
        comes_to_answer(agent, "far")
        cluster.delete(secret)
        cluster.kubectl("delete", "-n", UPSTREAMS, "pod/gatepass-connector-far-0")
        comes_to_answer(agent, "far")

        nodes = json.loads(cluster.gatepass("auth", "nodes", "--json").stdout)
        (node,) = (each for each in nodes if each["origin"] == made["origin"])
        cluster.gatepass("auth", "revoke", node["fingerprint"])
        url = f"http://{internal('far')}/"
        until(lambda: agent("fetch", url)["status"] == 503, "the revoked connector to go", 30)
    finally:
        cluster.run(*helm, "uninstall", "far", "--ignore-not-found", "--wait")
        cluster.kubectl("delete", "-n", UPSTREAMS, claim, "--ignore-not-found")


def test_a_pod_derives_a_narrower_permission_that_ends_with_its_own(
    cluster, installation, make, agent, ask
):
    parent = make(grant("for-ada", internal("pages"), onBehalfOf="user:ada", maxHops=1))
    cluster.wait(parent)
    child, replica = Keyholder(), installation.pods("gateway")[0]

    def derive(*destinations):
        wish = {"name": "helper", "publicKey": child.public_pem, "onBehalfOf": "user:ada"}
        body = json.dumps({**wish, "destinations": destinations, "ttl": "10m"})
        url = "http://permissions.gatepass.internal/v1/derive"
        return agent("fetch", url, {"Content-Type": "application/json"}, body)

    assert derive(internal("pages"), internal("echo"))["reason"] == "not_narrower"
    answer = derive(internal("pages"))
    assert answer["status"] == 201, answer
    child.identity = json.loads(answer["body"])["identity"]
    assert ask(replica, child, "pages").endswith("hello")
    assert ask(replica, child, "echo") == "refused 403"
    cluster.delete(parent)
    until(lambda: ask(replica, child, "pages") == "refused 403", "the child to end", 30)


def test_kubernetes_refuses_a_backend_that_leads_two_ways_or_none(cluster):
    both = backend("both", url="http://a.test")
    for wrong in (both, {**both, "spec": {}}):
        assert "exactly one of `url` and `connector`" in cluster.refusal(wrong)
    assert "does nothing" in cluster.refusal(backend("raw", kind="tcp", allowPaths=["/a"]))
    assert cluster.refusal(backend("raw", kind="udp", url=None)) is None
