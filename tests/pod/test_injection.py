import copy

import pytest

from gatepass.errors import GatepassError
from gatepass_operator.kubernetes.injection import CAPTURE, PROXY_PORT, SIDECAR, SIDECAR_UID
from tests.pod.pods import PEERS, environment, injected, pod_with

LOW_PORTS = {"name": "net.ipv4.ip_unprivileged_port_start", "value": "0"}
MODES = pytest.mark.parametrize("mode", ["resolver", "transparent"])
FULL = pod_with(
    {
        "env": [
            {"name": "https_proxy", "valueFrom": {"secretKeyRef": {"name": "a", "key": "b"}}},
            {"name": "NO_PROXY", "value": "*"},
            {"name": "ALL_PROXY", "value": "socks5://elsewhere"},
            {"name": "MINE", "value": "$(HTTPS_PROXY)"},
        ],
        "ports": [{"containerPort": 8080}, {"containerPort": 8125, "protocol": "UDP"}],
        "fieldOfTheFuture": True,
    },
    initContainers=[{"name": "fetch", "restartPolicy": "Always", "ports": [{"containerPort": 80}]}],
    volumes=[{"name": "api", "projected": {"sources": [{"serviceAccountToken": {"path": "t"}}]}}],
    imagePullSecrets=[{"name": "mine"}, {"name": "shared"}],
    hostNetwork=False,
    dnsPolicy="ClusterFirst",
    dnsConfig={
        "nameservers": ["192.0.2.53"],
        "searches": ["corp.test"],
        "options": [{"name": "ndots", "value": "5"}, {"name": "use-vc"}],
    },
    securityContext={
        "runAsUser": 65532,
        "sysctls": [
            {"name": "net/ipv4/ip_unprivileged_port_start", "value": "1024"},
            {"name": "net.ipv4.tcp_syncookies", "value": "1"},
        ],
    },
) | {"metadata": {"name": "full", "labels": {"app": "a", "gatepass.dev/role": "gateway"}}}
PODS = pytest.mark.parametrize(
    "pod",
    [pod_with(), FULL, {"spec": pod_with({"env": None}, volumes=None)["spec"]}],
    ids=["bare", "full", "nulls"],
)


def names_of(items):
    return [item["name"] for item in items]


@MODES
@PODS
def test_ours_come_first_and_alone_hold_the_token(pod, mode):
    before = copy.deepcopy(pod)
    result = injected(pod, mode)
    assert pod == before
    assert result["metadata"]["labels"]["gatepass.dev/role"] == "agent"
    spec, ours = result["spec"], [SIDECAR] if mode == "resolver" else [CAPTURE, SIDECAR]
    theirs = names_of(pod["spec"].get("initContainers", []))
    assert names_of(spec["initContainers"]) == ours + theirs
    assert spec["initContainers"][len(ours) - 1]["restartPolicy"] == "Always"
    assert (spec["dnsPolicy"], spec["securityContext"]["sysctls"][-1]) == ("None", LOW_PORTS)

    token = spec["volumes"][0]
    assert token["projected"]["sources"][0]["serviceAccountToken"]["audience"] == "gatepass"
    everyone = spec["initContainers"] + spec["containers"]
    holders = [c for c in everyone if token["name"] in names_of(c.get("volumeMounts", []))]
    assert names_of(holders) == [SIDECAR]


@MODES
@PODS
def test_injecting_again_changes_nothing(pod, mode):
    once = injected(pod, mode, imagePullSecrets=["ours"])
    assert injected(once, mode, imagePullSecrets=["ours"]) == once


def test_a_pods_own_settings_are_kept_where_they_do_no_harm():
    result = injected(FULL, clusterDomain="k8s.test", imagePullSecrets=["shared", "ours"])
    spec = result["spec"]
    assert result["metadata"]["labels"]["app"] == "a"
    assert names_of(spec["imagePullSecrets"]) == ["mine", "shared", "ours"]
    assert spec["volumes"][3:] == FULL["spec"]["volumes"]
    assert spec["containers"][0]["fieldOfTheFuture"]
    assert spec["dnsConfig"] == {
        "nameservers": ["127.0.0.1"],
        "searches": ["agents.svc.k8s.test"],
        "options": [{"name": "ndots", "value": "1"}, {"name": "use-vc"}],
    }
    assert spec["securityContext"] == {
        "runAsUser": 65532,
        "sysctls": [{"name": "net.ipv4.tcp_syncookies", "value": "1"}, LOW_PORTS],
    }
    left = [each for each in spec["initContainers"][0]["args"] if "leave-port" in each]
    assert left == ["--leave-port=80", "--leave-port=8080"]


def test_only_resolver_mode_sets_the_proxy_variables():
    spec, proxy = injected(FULL, ca_variables="never")["spec"], f"http://127.0.0.1:{PROXY_PORT}"
    expected = {
        **dict.fromkeys(["HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy"], proxy),
        **dict.fromkeys(["NO_PROXY", "no_proxy"], "localhost,127.0.0.1,::1"),
        "NODE_USE_ENV_PROXY": "1",
    }
    assert environment(spec["initContainers"][1]) == expected
    assert environment(spec["containers"][0]) == expected | {"MINE": "$(HTTPS_PROXY)"}
    assert names_of(spec["containers"][0]["env"])[len(expected) :] == ["MINE"]
    (captured,) = injected(FULL, "transparent", ca_variables="never")["spec"]["containers"]
    assert captured["env"] == FULL["spec"]["containers"][0]["env"]


def test_the_sidecar_is_restricted_and_capture_has_one_capability():
    capture, sidecar = injected(pod_with(), "transparent")["spec"]["initContainers"]
    restricted = {
        "runAsUser": SIDECAR_UID,
        "runAsGroup": SIDECAR_UID,
        "runAsNonRoot": True,
        "allowPrivilegeEscalation": False,
        "readOnlyRootFilesystem": True,
        "capabilities": {"drop": ["ALL"]},
        "seccompProfile": {"type": "RuntimeDefault"},
    }
    assert sidecar["securityContext"] == restricted
    assert capture["securityContext"] == restricted | {
        "runAsUser": 0,
        "runAsGroup": 0,
        "runAsNonRoot": False,
        "capabilities": {"drop": ["ALL"], "add": ["NET_ADMIN"]},
    }


@MODES
def test_whatever_bears_our_names_is_replaced(mode):
    forged = copy.deepcopy(FULL)
    forged["spec"]["initContainers"] += [{"name": SIDECAR, "image": "fake"}, {"name": CAPTURE}]
    forged["spec"]["containers"].append({"name": SIDECAR, "image": "fake"})
    forged["spec"]["volumes"].append({"name": "gatepass-token", "secret": {"secretName": "other"}})
    assert injected(forged, mode) == injected(FULL, mode)


def test_a_limit_ranges_defaults_survive_reinvocation():
    resources = {"limits": {"memory": "256Mi"}}
    pod = injected(pod_with(), sidecarResources=resources)
    assert pod["spec"]["initContainers"][0]["resources"] == resources
    pod["spec"]["initContainers"][0]["resources"] = {"limits": {"cpu": "1", "memory": "1Mi"}}
    sidecar = injected(pod, sidecarResources=resources)["spec"]["initContainers"][0]
    assert sidecar["resources"] == {"limits": {"cpu": "1", "memory": "256Mi"}}


@pytest.mark.parametrize("is_allowed", [True, False])
def test_the_sidecar_is_told_its_peers_and_whether_the_boundary_is_optional(is_allowed):
    peers = PEERS._replace(authority_address="fd00::20")
    pod = injected(pod_with(), peers=peers, allowUnenforcedNetworkPolicy=is_allowed)
    arguments = pod["spec"]["initContainers"][0]["args"]
    assert "--canary=[fd00::20]:9090" in arguments
    assert ("--allow-unenforced-network-policy" in arguments) == is_allowed


OWN_TOKEN = {"sources": [{"serviceAccountToken": {"audience": "gatepass", "path": "t"}}]}
AS_SIDECAR = {"securityContext": {"runAsUser": SIDECAR_UID}}


@MODES
@pytest.mark.parametrize(
    ("pod", "why"),
    [
        (pod_with(hostNetwork=True), "hostNetwork: NetworkPolicy does not bind"),
        (pod_with(hostPID=True), "hostPID: .* could read"),
        (pod_with(shareProcessNamespace=True), "shareProcessNamespace: .* could read"),
        (pod_with({"volumeMounts": [{"name": "gatepass-token"}]}), "'agent' cannot mount"),
        (
            pod_with(
                initContainers=[{"name": "i", "volumeMounts": [{"name": "gatepass-scratch"}]}]
            ),
            "'i' cannot mount",
        ),
        (pod_with(volumes=[{"name": "v", "projected": OWN_TOKEN}]), "only the sidecar may enrol"),
        (pod_with(AS_SIDECAR), f"cannot run as user {SIDECAR_UID}"),
        (pod_with(**AS_SIDECAR), f"cannot run as user {SIDECAR_UID}"),
        (pod_with({"ports": [{"containerPort": PROXY_PORT}]}), f"cannot use port {PROXY_PORT}"),
        (pod_with({"ports": [{"containerPort": 53, "protocol": "UDP"}]}), "cannot use port 53"),
    ],
)
def test_a_pod_that_could_read_the_token_or_leave_the_boundary_is_refused(pod, why, mode):
    with pytest.raises(GatepassError, match=why):
        injected(pod, mode)


def test_an_unknown_mode_is_refused():
    with pytest.raises(GatepassError, match="must be resolver or transparent, not 'off'"):
        injected(pod_with(), "off")
