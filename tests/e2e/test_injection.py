"""What is added to a pod, and which pods are turned away."""

import json

import pytest

from tests.e2e.support import objects
from tests.e2e.support.objects import AGENTS, CAPTURED, MODES, UPSTREAMS

SIDECAR = "gatepass-sidecar"


def admitted(cluster, pod):
    arguments = "create", "--dry-run=server", "-o", "json", "-f-"
    return json.loads(cluster.kubectl(*arguments, stdin=json.dumps(pod)))


def added_containers(cluster, pod):
    return {each["name"] for each in admitted(cluster, pod)["spec"].get("initContainers", ())}


def annotated(pod, **annotations):
    pod["metadata"]["annotations"] = {f"gatepass.dev/{k}": v for k, v in annotations.items()}
    return pod


def token_mount(pod):
    """Where the sidecar has the volume with the token that enrols."""
    (volume,) = (
        volume["name"]
        for volume in pod["spec"]["volumes"]
        for source in volume.get("projected", {}).get("sources", ())
        if source.get("serviceAccountToken", {}).get("audience") == "gatepass"
    )
    (sidecar,) = (each for each in pod["spec"]["initContainers"] if each["name"] == SIDECAR)
    return next(each for each in sidecar["volumeMounts"] if each["name"] == volume)


def test_only_a_labelled_namespace_is_injected(cluster, idle_pod):
    assert added_containers(cluster, idle_pod("new", AGENTS)) == {SIDECAR}
    assert added_containers(cluster, idle_pod("new", CAPTURED)) == {SIDECAR, "gatepass-capture"}
    assert added_containers(cluster, idle_pod("new", UPSTREAMS)) == set()


def test_the_resolver_mode_passes_restricted_pod_security_and_capture_does_not(cluster, idle_pod):
    assert cluster.refusal(annotated(idle_pod("new"), mode="resolver")) is None
    refusal = cluster.refusal(annotated(idle_pod("new"), mode="transparent"))
    assert 'violates PodSecurity "restricted' in refusal


@pytest.mark.parametrize("mode", MODES)
def test_only_the_sidecar_can_read_the_token(cluster, agent):
    path = token_mount(cluster.live(agent.pod))["mountPath"]
    look = objects.python("probe", ["readable", path])
    assert json.loads(cluster.execute(agent.pod, *look, container=SIDECAR).stdout)
    assert agent("readable", path) == []


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"hostNetwork": True}, "hostNetwork"),
        ({"hostPID": True}, "hostPID"),
        ({"shareProcessNamespace": True}, "shareProcessNamespace"),
    ],
)
def test_a_pod_that_could_get_round_the_sidecar_is_refused(cluster, idle_pod, change, named):
    refusal = cluster.refusal(idle_pod("new", CAPTURED, **change)) or ""
    assert "denied the request" in refusal
    assert named in refusal


@pytest.mark.parametrize("annotation", ["mode", "gateway"])
def test_an_annotation_that_names_nothing_is_refused(cluster, idle_pod, annotation):
    refusal = cluster.refusal(annotated(idle_pod("new"), **{annotation: "misspelt"})) or ""
    assert "denied the request" in refusal
    assert "misspelt" in refusal


def test_a_pod_that_takes_what_is_the_sidecars_is_refused(cluster, idle_pod):
    injected = admitted(cluster, idle_pod("new"))
    user = injected["spec"]["initContainers"][0]["securityContext"]["runAsUser"]
    mounting = objects.container(cluster.image, volumeMounts=[token_mount(injected)])
    token = {"serviceAccountToken": {"audience": "gatepass", "path": "token"}}
    for pod in (
        objects.pod("mounting", AGENTS, mounting),
        idle_pod("projecting", volumes=[{"name": "own", "projected": {"sources": [token]}}]),
        idle_pod("posing", user=user),
    ):
        assert "denied the request" in (cluster.refusal(pod) or ""), pod["metadata"]["name"]
