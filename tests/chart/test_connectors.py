"""The chart's connectors, whose files are read here as a connector reads them."""

import json
import re

import pytest
import yaml

from gatepass.config_files import parse_config
from gatepass_dataplane.connector.settings import Settings
from tests.chart.test_rendering import AWKWARD, CHART, ROOT, containers, helm, pods, render

NAME = "gatepass-connector-memory"
API = {"name": "api", "url": "http://memory.shop:8080", "maxBodyBytes": 10485760}
ALONE = {"controlPlane": {"enabled": False}}
OUTSIDE = {"gateways": ["gatepass.example.com:8443"], "backends": [API]}


def memory(config=None, **values):
    return {"memory": {"config": config or {"backends": [API]}, **values}}


def file_of(objects):
    text = objects["ConfigMap", NAME]["data"]["connector.yaml"]
    return parse_config(Settings, CHART / "connector.yaml", text.encode())


def mounted(container, path):
    """The name of the volume that holds `path`."""
    (name,) = (m["name"] for m in container["volumeMounts"] if path.is_relative_to(m["mountPath"]))
    return name


@pytest.fixture(scope="module")
def beside():
    return render(connectors=memory(namespace="shop"))


def test_it_joins_the_default_gateway_as_its_service_account(beside):
    file, pod = file_of(beside), dict(pods(beside))[NAME]
    (fetcher,), (connector,) = pod["initContainers"], pod["containers"]
    assert list(map(str, file.gateways)) == [
        "gatepass-gateway-default.gatepass-system.svc.cluster.local:8443"
    ]
    assert file.backends[0].max_body_bytes == API["maxBodyBytes"]
    assert pod["serviceAccountName"] == "memory"
    assert beside["ServiceAccount", "memory"]["metadata"]["namespace"] == "shop"
    assert f"--out={file.join.ca_file}" in fetcher["args"]
    assert mounted(fetcher, file.join.ca_file) == mounted(connector, file.join.ca_file)
    volumes = {each["name"]: each for each in pod["volumes"]}
    token = volumes[mounted(connector, file.join.service_account_token_file)]
    assert token["projected"]["sources"][0]["serviceAccountToken"]["audience"] == "gatepass"
    assert volumes[mounted(connector, file.state)]["emptyDir"]["medium"] == "Memory"


def test_it_may_read_only_the_ca_and_only_before_it_starts(beside):
    (rule,) = beside["Role", NAME]["rules"]
    assert (rule["resourceNames"], rule["verbs"]) == (["gatepass-ca"], ["get"])
    assert beside["RoleBinding", NAME]["subjects"] == [
        {"kind": "ServiceAccount", "name": "memory", "namespace": "shop"}
    ]
    assert dict(pods(beside))[NAME]["automountServiceAccountToken"] is False
    assert "kubernetes.io" not in json.dumps(dict(containers(beside))[f"{NAME}/connector"])


def test_it_is_restricted_and_has_no_port_but_its_metrics(beside):
    usual = dict(containers(beside))["gatepass-operator/operator"]["securityContext"]
    for name in ("ca", "connector"):
        assert dict(containers(beside))[f"{NAME}/{name}"]["securityContext"] == usual
    assert ("Service", NAME) not in beside
    policy, deployment = beside["NetworkPolicy", NAME]["spec"], beside["Deployment", NAME]["spec"]
    assert policy["podSelector"] == deployment["selector"]
    assert policy["ingress"] == [
        {"ports": [{"protocol": "TCP", "port": file_of(beside).metrics.port}]}
    ]


def test_alone_with_a_token_it_keeps_its_key_on_a_volume_and_brings_nothing_else():
    objects = render("shop", connectors=memory(OUTSIDE, tokenSecret="no"), **ALONE)
    assert objects.keys() == {
        (kind, NAME) for kind in ("ConfigMap", "NetworkPolicy", "StatefulSet")
    }
    spec = objects["StatefulSet", NAME]["spec"]
    ((_, connector),), (claim,) = containers(objects), spec["volumeClaimTemplates"]
    assert spec["replicas"] == 1
    assert mounted(connector, file_of(objects).state) == claim["metadata"]["name"]
    reference = {"secretKeyRef": {"name": "no", "key": "token", "optional": True}}
    assert connector["env"] == [{"name": "GATEPASS_JOIN_TOKEN", "valueFrom": reference}]


def test_with_the_ca_and_an_account_of_yours_it_gets_no_rights():
    values = memory(OUTSIDE, ca=AWKWARD, outerCa="outer", existingServiceAccount=True, replicas=0)
    objects = render(connectors=values, **ALONE)
    assert {kind for kind, _ in objects} == {"ConfigMap", "NetworkPolicy", "Deployment"}
    file, data = file_of(objects), objects["ConfigMap", NAME]["data"]
    assert (data[file.join.ca_file.name], data[file.outer_ca_file.name]) == (AWKWARD, "outer")
    assert objects["Deployment", NAME]["spec"]["replicas"] == 0


def test_only_what_cannot_be_reloaded_replaces_the_pods():
    def template(**config):
        return render(connectors=memory(config))["Deployment", NAME]["spec"]["template"]

    usual = template(backends=[API])
    assert template(backends=[], transport="websocket") == usual
    assert template(backends=[API], instance="other") != usual


@pytest.mark.parametrize(
    ("values", "complaint"),
    [
        ({"connectors": memory(replica=1)}, "replica"),
        ({"connectors": {"Memory": memory()["memory"]}}, "Memory"),
        ({"connectors": memory({"gateways": ["a:1"]})}, "backends"),
        ({"connectors": memory({"backends": [], "state": "/"})}, "sets this itself"),
        ({"connectors": memory({"backends": [], "proxy": "http://a:b@c:1"})}, "proxySecret"),
        ({"connectors": memory(tokenSecret="a", replicas=2)}, "admits one pod"),
        ({"connectors": memory(), "gateway": {"enabled": False}}, "where the gateways are"),
        ({"connectors": memory(tokenSecret="a"), **ALONE}, "where the gateways are"),
        ({"connectors": memory(OUTSIDE), **ALONE}, "set tokenSecret, or ca"),
        (ALONE, "nothing to install"),
    ],
)
def test_what_could_not_work_is_refused(values, complaint):
    result = helm("template", "gatepass", **values)
    assert (result.returncode, complaint in result.stderr) == (1, True), result.stderr


def test_values_that_an_earlier_release_lacks_may_be_absent():
    assert render(controlPlane=None, connectors=None) == render()


def test_the_docs_name_every_setting_and_their_examples_render():
    page = (ROOT / "docs/chart.md").read_text().partition("\n## Connectors")[2]
    schema = json.loads((CHART / "values.schema.json").read_text())
    for name in schema["definitions"]["connector"]["properties"]:
        assert re.search(rf"^\| [^|]*`{name}`", page, re.MULTILINE), name
    examples = re.findall(r"(?:```yaml|<<YAML)\n(.*?)\n(?:```|YAML)", page, re.DOTALL)
    assert len(examples) == 2
    for example in examples:
        assert file_of(render(**yaml.safe_load(example))).backends[0].name == "api"
