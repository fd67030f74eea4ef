import random
from datetime import timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gatepass.errors import GatepassError, InvalidValueError
from gatepass.permissions.packing import pack, unpack
from gatepass.resources.fields import parse_base64
from gatepass.resources.manifests import parse_object
from gatepass_operator.kubernetes.children import merged
from gatepass_operator.kubernetes.settings import ClusterSettings
from gatepass_operator.kubernetes.workloads import Workload, egress_policy
from tests.support.policy import gateway, route

SETTINGS = ClusterSettings(namespace="on", image="image:1", lease=timedelta(minutes=30))


def workload(settings=SETTINGS, **spec):
    return Workload(parse_object(gateway(**spec)), settings)


@settings(max_examples=20)
@given(
    st.text(st.characters(exclude_categories=["Cs"]))
    | st.sampled_from(["a\nhostPID: true", "{{ 7*7 }}", "no", "1e3", "'\""])
)
def test_a_users_text_stays_text(text):
    settings = SETTINGS.model_copy(update={"image": text})
    toleration = {"key": text, "tolerationSeconds": 5, text + "x": [True, None, 1.5]}
    pod = workload(settings, tolerations=[toleration]).deployment["spec"]["template"]["spec"]
    assert (pod["containers"][0]["image"], pod["tolerations"]) == (text, [toleration])
    assert pod.keys() == workload().deployment["spec"]["template"]["spec"].keys()


def test_settings_reach_the_objects():
    made = workload(
        replicas=3,
        drainTimeout="2m",
        resources={"limits": {"memory": "1Gi"}},
        nodeSelector={"pool": "edge"},
        service={
            "type": "LoadBalancer",
            "annotations": {"internal": "true"},
            "hosts": ["gw.example.com"],
        },
    )
    pod = made.deployment["spec"]["template"]["spec"]
    assert (made.deployment["spec"]["replicas"], pod["nodeSelector"]) == (3, {"pool": "edge"})
    assert pod["terminationGracePeriodSeconds"] > 120
    assert pod["containers"][0]["resources"]["limits"] == {"memory": "1Gi"}
    assert made.service["spec"]["type"] == "LoadBalancer"
    assert [port["port"] for port in made.service["spec"]["ports"]] == [8443]
    assert made.service["metadata"]["annotations"] == {"internal": "true"}
    assert {"gatepass-gateway-default.on.svc", "gw.example.com"} < set(made.hosts)


def test_a_gateway_has_a_folder_in_memory_for_keys_and_knows_its_limit():
    pod = workload().deployment["spec"]["template"]["spec"]
    (gateway,) = pod["containers"]
    (writable,) = (each for each in gateway["volumeMounts"] if not each.get("readOnly"))
    (volume,) = (each for each in pod["volumes"] if each["name"] == writable["name"])
    assert (writable["mountPath"], volume["emptyDir"]["medium"]) == ("/tmp", "Memory")
    sources = {each["name"]: each["valueFrom"] for each in gateway["env"]}
    assert sources["GATEPASS_MEMORY_LIMIT"]["resourceFieldRef"]["resource"] == "limits.memory"


def test_a_gateway_is_told_of_the_authority_and_of_its_own_address():
    settings = SETTINGS.model_copy(update={"cluster_domain": "corp"})
    (gateway,) = workload(settings).deployment["spec"]["template"]["spec"]["containers"]
    told = {"--authority=gatepass-authority.on.svc.corp:8443", "--advertise=$(POD_IP)"}
    sources = {each["name"]: each["valueFrom"] for each in gateway["env"]}
    assert told < set(gateway["args"])
    assert sources["POD_IP"] == {"fieldRef": {"fieldPath": "status.podIP"}}


def test_what_travels_in_the_bundle_restarts_no_pod():
    changed = workload(maxStaleness="1m", idleTimeout="2m", quotas={"tunnelBytes": 1})
    assert changed.deployment == workload().deployment


def test_agents_may_reach_one_port_of_our_own_pods_and_no_dns():
    spec = egress_policy("agents", SETTINGS)["spec"]
    (rule,) = spec["egress"]
    (peer,) = rule["to"]  # one entry, so that its two selectors both apply
    assert (spec["podSelector"], rule["ports"]) == ({}, [{"protocol": "TCP", "port": 8443}])
    assert peer["namespaceSelector"] == {"matchLabels": {"kubernetes.io/metadata.name": "on"}}
    assert peer["podSelector"]["matchExpressions"][0]["values"] == ["gateway", "authority"]


def test_a_large_bundle_spans_config_maps_up_to_a_limit():
    bundle = random.Random(1).randbytes(2 << 20)
    parts = workload().config_maps(bundle)
    files = [
        {name: parse_base64(text) for name, text in each["binaryData"].items()} for each in parts
    ]
    assert [sum(map(len, each.values())) < 1 << 20 for each in files] == [True] * 3
    assert unpack((files[0] | files[1] | files[2]).__getitem__) == bundle
    with pytest.raises(GatepassError, match="when compressed"):
        workload().config_maps(random.Random(2).randbytes(8 << 20))


def test_parts_of_two_versions_are_refused():
    old, new = (pack(random.Random(seed).randbytes(150), 100) for seed in (1, 2))
    with pytest.raises(InvalidValueError, match="do not match"):
        unpack({**new[0], **old[1]}.__getitem__)


def test_replacing_keeps_what_is_rightly_others_and_drops_what_was_ours():
    live = merged(workload(service={"annotations": {"ours": "1"}}).service, {"metadata": {}})
    live["metadata"] |= {"finalizers": ["lb"], "resourceVersion": "7"}
    live["metadata"]["annotations"]["theirs"] = "2"
    live["spec"]["externalIPs"] = ["192.0.2.1"]
    body = merged(workload().service, live)
    assert (body["metadata"]["annotations"], body["metadata"]["finalizers"]) == (
        {"theirs": "2"},
        ["lb"],
    )
    assert body["spec"] == workload().service["spec"]


def test_the_service_for_outside_callers_follows_the_routes_and_restarts_nothing():
    exposure = {"type": "LoadBalancer", "annotations": {"a": "b"}}
    without, plain = workload(), workload(http={"routes": [route()], "service": exposure})
    secure = workload(http={"routes": [route()], "certificateRef": {"name": "tls"}})
    assert without.routes_service is None
    assert (plain.deployment, plain.service) == (without.deployment, without.service)
    service = plain.routes_service
    assert (service["spec"]["type"], service["metadata"]["annotations"]) == tuple(exposure.values())
    assert service["metadata"]["name"] == "gatepass-http-default"
    assert [each.routes_service["spec"]["ports"] for each in (plain, secure)] == [
        [{"name": "http", "port": 80, "targetPort": "http"}],
        [{"name": "https", "port": 443, "targetPort": "http"}],
    ]
    (container,) = plain.deployment["spec"]["template"]["spec"]["containers"]
    assert "--http=[::]:8080" in container["args"]
    assert {"name": "http", "containerPort": 8080} in container["ports"]
    (egress,) = egress_policy("agents", SETTINGS)["spec"]["egress"]
    assert [each["port"] for each in egress["ports"]] == [8443]
