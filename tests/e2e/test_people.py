"""A person's own kubectl reaches this very cluster through a gateway."""

import base64
import json
import re
import select
import socket
import subprocess
from contextlib import ExitStack, contextmanager

import pytest

from gatepass.people.home import HOME_VARIABLE, Home
from gatepass.resources.base import API_VERSION
from tests.e2e.support import objects
from tests.e2e.support.cluster import SYSTEM, name_of, until
from tests.e2e.support.objects import ECHO_PORT, UPSTREAMS
from tests.support.people import LOGIN, log_in
from tests.support.programs import GATEPASS

GATEWAY = "people"
RBAC = "rbac.authorization.k8s.io"
KUBECTL = "kubectl", f"--namespace={UPSTREAMS}"
SHOUT = 'echo ready; while read -r line; do echo "$line!"; done'
OPEN = """permit(
    principal in Group::"developers",
    action == Action::"k8sAccess",
    resource == Backend::"gatepass-system/here"
);"""


def access_policy(text, name="developers"):
    spec = {"gatewayRef": GATEWAY, "cedar": text}
    return objects.document(API_VERSION, "AccessPolicy", name, SYSTEM, spec=spec)


def rights(name, namespace, subject, *rules):
    """A role and its binding. Without a namespace, they are the cluster's."""
    kind = "Role" if namespace else "ClusterRole"
    binding = {"roleRef": {"apiGroup": RBAC, "kind": kind, "name": name}, "subjects": [subject]}
    rules = [{"apiGroups": [""], **each} for each in rules]
    return (
        objects.document(f"{RBAC}/v1", kind, name, namespace, rules=rules),
        objects.document(f"{RBAC}/v1", f"{kind}Binding", name, namespace, **binding),
    )


@contextmanager
def running(*argv, env):
    """A command that goes on. Should it hang, `timeout` ends it, and so any read of its output."""
    command = ["timeout", "240", *map(str, argv)]
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout
        finally:
            process.terminate()


def forwarded_port(output):
    return int(re.match(r"Forwarding from 127\.0\.0\.1:(\d+)", output.readline())[1])


@pytest.fixture(scope="module")
def gateway(cluster, installation):
    """Its address on this machine."""
    account = {"kind": "ServiceAccount", "name": "impersonator", "namespace": SYSTEM}
    developers = {"kind": "Group", "name": "oidc:developers", "apiGroup": RBAC}
    ways_in = ["pods/log", "pods/exec", "pods/attach", "pods/portforward"]
    others = [
        objects.document("v1", "ServiceAccount", "impersonator", SYSTEM),
        *rights(
            "e2e-impersonator",
            None,
            account,
            {"resources": ["users", "groups"], "verbs": ["impersonate"]},
        ),
        *rights(
            "developers",
            UPSTREAMS,
            developers,
            {"resources": ["pods", "configmaps"], "verbs": ["get", "list", "watch"]},
            {"resources": ways_in, "verbs": ["get", "create"]},
        ),
    ]
    cluster.apply(*others)
    token = cluster.kubectl("create", "token", "impersonator", "-n", SYSTEM).strip()
    spec = {
        "kind": "kubernetes",
        "gatewayRef": GATEWAY,
        "url": "https://kubernetes.default.svc",
        "upstreamCa": cluster.get("configmap/kube-root-ca.crt")["data"]["ca.crt"],
        "credentials": {"secretRef": {"name": "impersonator", "key": "token"}},
        "kubernetes": {"groupPrefix": "oidc:"},
    }
    resources = [
        objects.gateway(GATEWAY, SYSTEM, replicas=1, login=LOGIN, service={"hosts": ["localhost"]}),
        objects.document(API_VERSION, "Backend", "here", SYSTEM, spec=spec),
        access_policy(OPEN),
    ]
    shouting = objects.container(cluster.image, ["sh", "-c", SHOUT], stdin=True)
    others += (
        objects.secret("impersonator", SYSTEM, {"token": token}),
        pod := objects.pod("shouter", UPSTREAMS, shouting),
    )
    cluster.apply(*others, *resources)
    cluster.wait(*resources, pod)
    forward = "kubectl", "port-forward", "-n", SYSTEM, f"deployment/gatepass-gateway-{GATEWAY}"
    with running(*forward, ":8443", env=cluster.environment) as output:
        yield f"localhost:{forwarded_port(output)}"
    cluster.delete(*reversed(resources), *others)
    until(
        lambda: not any(GATEWAY in name_of(pod) for pod in cluster.items("pods")), "its pod to go"
    )


@pytest.fixture(scope="module")
def logged_in(cluster, installation, gateway, tmp_path_factory):
    """The environment of somebody who has a session, and no kubeconfig."""
    state = tmp_path_factory.mktemp("authority")
    key = cluster.get("secret/gatepass-ca")["data"]["ca.key"]
    (state / "ca.key").write_bytes(base64.b64decode(key))
    (state / "ca.pem").write_text(installation.ca())
    people = []

    def environment(subject, *groups):
        home = tmp_path_factory.mktemp(subject)
        log_in(state, gateway, subject, groups, gateway=GATEWAY).save(Home(home / "sessions"))
        own = {"HOME": home, HOME_VARIABLE: home / "sessions", "KUBECONFIG": home / "kubeconfig"}
        people.append(cluster.environment | {name: str(path) for name, path in own.items()})
        return people[-1]

    yield environment
    for env in people:  # A rotation of the CA would wait for their sessions.
        assert not run(GATEPASS, "logout", env=env).startswith("failed")


def run(*argv, env, stdin=""):
    options = {"input": stdin, "capture_output": True, "text": True, "timeout": 60}
    result = subprocess.run([str(each) for each in argv], env=env, **options)
    return (result.stdout if result.returncode == 0 else f"failed: {result.stderr}").strip()


@pytest.fixture(scope="module")
def alice(logged_in):
    """Her environment, while `gatepass kube` runs."""
    env = logged_in("alice", "developers")
    until(lambda: f"{SYSTEM}/here" in run(GATEPASS, "ls", env=env), "the cluster to be listed", 30)
    with running(GATEPASS, "kube", "here", "--kubeconfig", env["KUBECONFIG"], env=env) as output:
        assert output.readline().startswith("export KUBECONFIG=")
        until(lambda: run(*KUBECTL, "get", "--raw=/readyz", env=env) == "ok", "the API server", 30)
        yield env


def test_rbac_sees_the_person_whoever_they_say_they_are(alice):
    admin = "--as=admin", "--as-group=system:masters", "--as-uid=0"
    for claim in ((), admin):
        review = json.loads(run(*KUBECTL, "auth", "whoami", "-o=json", *claim, env=alice))
        groups = ["oidc:developers", "system:authenticated"]
        assert review["status"]["userInfo"] == {"username": "user:alice", "groups": groups}
    assert "pod/upstream" in run(*KUBECTL, "get", "pods", "-o=name", env=alice)
    refusal = run(*KUBECTL, "get", "secrets", *admin, env=alice)
    assert 'User "user:alice" cannot list resource "secrets"' in refusal


def test_somebody_whom_no_policy_permits_gets_no_kubeconfig(logged_in):
    said = run(GATEPASS, "kube", "here", "--", "echo", "started", env=logged_in("bob", "guests"))
    assert said.startswith("failed: gatepass: ")
    assert "here" in said


@pytest.mark.parametrize("websockets", ["true", "false"], ids=["WebSocket", "SPDY"])
def test_exec_attach_logs_and_port_forward_work(cluster, alice, websockets):
    features = "KUBECTL_REMOTE_COMMAND_WEBSOCKETS", "KUBECTL_PORT_FORWARD_WEBSOCKETS"
    env = alice | dict.fromkeys(features, websockets)
    assert run(*KUBECTL, "exec", "-i", "shouter", "--", "cat", env=env, stdin="in") == "in"
    with ExitStack() as stack:
        log = stack.enter_context(running(*KUBECTL, "logs", "-f", "shouter", env=env))
        assert log.readline() == "ready\n"
        run(*KUBECTL, "attach", "-i", "shouter", env=env, stdin=f"{websockets}\n")
        assert f"{websockets}!\n" in iter(log.readline, "")
        forward = running(*KUBECTL, "port-forward", "upstream", f":{ECHO_PORT}", env=env)
        port = forwarded_port(stack.enter_context(forward))
        sock = stack.enter_context(socket.create_connection(("127.0.0.1", port), timeout=20))
        sock.sendall(b"echo")
        assert sock.recv(4) == b"echo"

    def switched():
        # A stream that ends quickly has one record, and a longer one has two.
        lines = cluster.gatepass("audit", "tail", "--json", "--event=proxy_http_*")
        method = "GET" if websockets == "true" else "POST"
        records = map(json.loads, lines.stdout.splitlines())
        ours = [
            each for each in records if (each.get("status"), each.get("method")) == (101, method)
        ]
        return {each["kubernetes"]["subresource"] for each in ours if "kubernetes" in each}

    until(lambda: "portforward" in switched(), "the record of a switch by that protocol", 20)


def test_a_watch_delivers_until_a_forbid_ends_it(alice, make):
    make(objects.document("v1", "ConfigMap", "before", UPSTREAMS))
    with running(*KUBECTL, "get", "configmaps", "--watch", "-o=name", env=alice) as names:
        assert names.readline() == "configmap/before\n"
        make(objects.document("v1", "ConfigMap", "during", UPSTREAMS))
        assert "configmap/during\n" in iter(names.readline, "")
        scope = 'principal == User::"alice", action == Action::"httpRequest", resource'
        make(access_policy(f'forbid({scope}) when {{ context.path like "*/configmaps" }};', "no"))
        until(
            lambda: "Forbidden" in run(*KUBECTL, "get", "configmaps", env=alice), "the forbid", 30
        )
        assert select.select([names], [], [], 10)[0], "the watch is still open"
        assert names.read() == ""
    assert "pod/upstream" in run(*KUBECTL, "get", "pods", "-o=name", env=alice)


def test_admission_refuses_a_policy_that_breaks_the_schema(cluster, gateway):
    assert cluster.refusal(access_policy(OPEN, "sound")) is None
    refusal = cluster.refusal(access_policy(OPEN.replace("k8sAccess", "kubeAccess"), "typo"))
    assert re.search(r"denied the request: .* spec\.cedar: line \d", refusal)
