"""An agent has a dummy key, and a caller from outside has only its own."""

import base64
import json
import secrets
import shlex

import pytest

from gatepass.pki.certificates import certificate_pem
from gatepass.pki.inspection import InspectionAuthority
from gatepass.resources.base import API_VERSION
from gatepass.times import utc_now
from gatepass_operator.kubernetes.objects import stored_bundles
from tests.e2e.support import objects
from tests.e2e.support.cluster import SYSTEM, conditions_of, until
from tests.e2e.support.installation import ROLE
from tests.e2e.support.objects import ACCOUNT, AGENTS, MODES, UPSTREAMS

HOST = "api.upstreams.svc.cluster.local"
ALIAS = "api.upstreams.svc"
"""Delegated and permitted too, and claimed by nobody."""
KEYS = {namespace: f"sk-{secrets.token_hex(12)}" for namespace in MODES.values()}
DUMMY = {"Authorization": "Bearer dummy"}
OUTSIDER = objects.document("v1", "Pod", "upstream", UPSTREAMS)
ROUTES = f"gatepass-http-front.{SYSTEM}.svc.cluster.local"


def api_key(namespace=AGENTS, value=None):
    return objects.secret("gatepass-credentials", namespace, {"api": value or KEYS[namespace]})


def internal(namespace):
    return f"api.{namespace}.gatepass.internal"


def policy_of(**spec):
    return objects.document(API_VERSION, "AAuthPolicy", "signed", AGENTS, spec=spec)


@pytest.fixture(scope="module")
def upstream_ca():
    return InspectionAuthority.generate(utc_now())


@pytest.fixture(scope="module")
def backend(upstream_ca):
    def described(name="api", namespace=AGENTS, **spec):
        defaults = {
            "url": f"https://{HOST}",
            "upstreamCa": certificate_pem(upstream_ca.certificate).decode(),
            "allowPaths": ["/v1/*"],
            "credentials": {"secretRef": {"name": "gatepass-credentials", "key": "api"}},
        }
        return objects.document(API_VERSION, "Backend", name, namespace, spec=defaults | spec)

    return described


@pytest.fixture(scope="module", autouse=True)
def policy(cluster, installation, upstream_ca, backend):
    server = objects.server("api", cluster.image, objects.python("mirror", 8443), 8443)
    tls = upstream_ca.issue(HOST, utc_now()).to_pem().decode()
    server["spec"]["containers"][0]["env"] = [{"name": "TLS", "value": tls}]
    service = objects.service("api", "api", 443)
    service["spec"]["ports"][0]["targetPort"] = 8443
    resources = [objects.signing_key("api", HOST, ALIAS, "*.gatepass.internal:80")]
    for each in MODES.values():
        names = HOST, ALIAS, f"*.{each}.gatepass.internal:80"
        resources += (
            objects.permission("api", *names, namespace=each, key="api"),
            backend(namespace=each, hosts=[HOST]),
        )
    others = server, service, *map(api_key, MODES.values())
    cluster.apply(*others, *resources)
    cluster.wait(server, *resources)
    yield
    cluster.delete(*resources, *others)


def seen(answer):
    """The request as the upstream got it."""
    assert answer["status"] == 200, answer
    return json.loads(answer["body"])


@pytest.mark.parametrize("mode", MODES)
def test_the_upstream_gets_the_namespaces_own_key_under_both_names(agent, mode):
    namespace = MODES[mode]
    for base in (f"https://{HOST}", f"http://{internal(namespace)}"):
        until(lambda url=f"{base}/v1/": agent("fetch", url)["status"] == 200, base, 30)
        request = seen(agent("fetch", f"{base}/v1/models", DUMMY))
        assert request["authorization"] == f"Bearer {KEYS[namespace]}"
        assert (request["path"], request["host"]) == ("/v1/models", HOST)
        assert f"system:serviceaccount:{namespace}:{ACCOUNT}" in request.values()
        denied = agent("fetch", f"{base}/admin", DUMMY)
        assert (denied["status"], denied["reason"]) == (403, "path_not_allowed")


def test_no_other_name_leads_round_a_backend_or_to_anothers(agent):
    for destination, reason in (
        (f"{ALIAS}:443", "address_claimed"),
        (f"absent.{AGENTS}.gatepass.internal:80", "no_such_backend"),
        (f"{internal(objects.CAPTURED)}:80", "no_permission"),
    ):
        assert agent("connect", destination)["reason"] == reason


def test_a_rotated_key_arrives_without_a_restart_and_shows_nowhere(cluster, installation, agent):
    gateways, rotated = installation.processes("gateway"), f"sk-{secrets.token_hex(12)}"
    for key in (rotated, KEYS[AGENTS]):
        cluster.apply(api_key(value=key))
        until(lambda key=key: key in agent("fetch", f"https://{HOST}/v1/")["body"], "the key", 30)
    assert installation.processes("gateway") == gateways

    shown = cluster.kubectl("get", "configmaps,events,gatepass", "-A", "-ojson")
    shown += cluster.kubectl("get", "pods", "-n", AGENTS, "-ojson")
    shown += cluster.kubectl("logs", "-n", SYSTEM, "-l", ROLE, "--tail=-1")
    shown += "".join(installation.sql("SELECT to_json(r) FROM gatepass_audit_records r"))
    shown += "".join(
        bundle.as_json.decode() for bundle in stored_bundles(cluster.items("configmaps")).values()
    )
    assert "proxy_http_routed" in shown
    for key in (rotated, *KEYS.values()):
        assert key not in shown
        assert base64.b64encode(key.encode()).decode() not in shown


def test_admission_refuses_what_cannot_be_read(cluster, backend):
    assert "spec.url" in cluster.refusal(backend(url="ftp://example.com"))
    assert "spec.allow" in cluster.refusal(policy_of(allow="aauth.agent =="))


def test_a_route_serves_signed_callers_from_outside_and_no_agent(
    cluster, make, backend, agent, enter
):
    def front(*routes):
        return objects.gateway("front", SYSTEM, replicas=1, http={"routes": routes})

    route = {"name": "api", "pathPrefix": "/v1", "backendRef": f"{AGENTS}/public"}
    cluster.wait(gateway := make(front(route)), make(backend("public", gatewayRef="front")))
    until(
        lambda: "no AAuthPolicy" in conditions_of(cluster.live(gateway))["Ready"]["message"],
        "the Gateway's warning",
    )
    outsider, url = enter(OUTSIDER), f"http://{ROUTES}/v1/models"
    until(lambda: outsider("fetch", url).get("reason") == "no_policy", "the closed route", 30)

    cluster.wait(make(policy_of(gatewayRef="front", routes=["api"])))
    assert outsider("fetch", url)["status"] == 401
    sign = f"gatepass aauth sign --json --key own.key {shlex.quote(url)}"
    script = f'cd "$(mktemp -d)" && gatepass keygen own.key >/dev/null && {sign}'
    headers = json.loads(cluster.execute(OUTSIDER, "sh", "-c", script).stdout)
    assert outsider("fetch", f"{url}/other", headers)["status"] == 401
    assert seen(outsider("fetch", url, headers))["authorization"] == f"Bearer {KEYS[AGENTS]}"

    (replica,) = cluster.items("pods", "-l", "gatepass.dev/gateway=front")
    direct = f"{replica['status']['podIP']}:8080"
    service = cluster.get("service/gatepass-http-front")["spec"]["clusterIP"]
    for address in (direct, f"{service}:80"):
        assert outsider("accepts", address)
        assert not agent("accepts", address)

    cluster.apply(front())
    until(lambda: not cluster.get("service/gatepass-http-front"), "the Service to go")
    cluster.wait(gateway)
    # Later tests count the installation's gateway pods.
    cluster.delete(gateway)
    until(lambda: not cluster.items("pods", "-l", "gatepass.dev/gateway=front"), "its pod to go")
