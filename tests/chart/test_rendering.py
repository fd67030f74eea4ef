"""The chart as real Helm renders it."""

import json
import re
import subprocess
from functools import cache
from pathlib import Path

import promql_parser
import pytest
import typer
import yaml

from gatepass import __version__
from gatepass.resources.kinds import CUSTOM_KINDS
from gatepass.resources.manifests import parse_object
from gatepass_cli.main import app
from gatepass_operator.kubernetes import names
from gatepass_operator.kubernetes.admission import Admission
from gatepass_operator.kubernetes.settings import ClusterSettings
from tests.support.programs import require

ROOT = Path(__file__).parents[2]
CHART = ROOT / "charts/gatepass"
MONITORING = {part: {"enabled": True} for part in ("serviceMonitor", "rules", "dashboard")}
AWKWARD = "a\"b'c\n---\nkind: Secret # {{ .Release.Name }} <no value> \\ \u2028 \U0001f600 $(X): ["


def helm(*arguments, **values):
    values["image"] = {"repository": "example.com/gatepass", **values.get("image", {})}
    return subprocess.run(
        [require("helm"), *arguments, CHART, "--values=-"],
        input=yaml.safe_dump(values),
        capture_output=True,
        text=True,
        timeout=60,
    )


def render(namespace="gatepass-system", **values):
    result = helm("template", "gatepass", f"--namespace={namespace}", **values)
    assert result.returncode == 0, result.stderr
    documents = filter(None, yaml.safe_load_all(result.stdout))
    return {(each["kind"], each["metadata"]["name"]): each for each in documents}


@cache
def everything():
    return render(monitoring=MONITORING)


def pods(objects):
    for (kind, name), each in objects.items():
        if kind in ("Deployment", "StatefulSet", "Job", "Pod"):
            yield name, each["spec"].get("template", each)["spec"]


def containers(objects):
    for name, pod in pods(objects):
        for container in (*pod.get("initContainers", ()), *pod["containers"]):
            yield f"{name}/{container['name']}", container


def settings(objects):
    text = objects["ConfigMap", "gatepass-settings"]["data"]["settings.json"]
    return ClusterSettings.model_validate_json(text)


def holders(objects, secret):
    return {name for name, each in containers(objects) if f'"{secret}"' in json.dumps(each)}


def test_it_passes_lint_and_renders_the_same_every_time():
    linted = helm("lint", "--strict", monitoring=MONITORING)
    assert linted.returncode == 0, linted.stdout
    assert render(monitoring=MONITORING) == everything()
    assert "Secret" not in {kind for kind, _ in everything()}
    assert "caBundle" not in json.dumps(list(everything().values()))


def test_the_defaults_suit_this_release():
    assert settings(everything()).image == f"example.com/gatepass:{__version__}"
    assert str(parse_object(everything()["Gateway", "default"]).ref).endswith("-system/default")


def test_every_container_runs_a_command_that_takes_its_arguments():
    connectors = {"memory": {"config": {"backends": []}}}
    objects = render(database={"existingSecret": "mine"}, connectors=connectors)
    for _, container in (*containers(everything()), *containers(objects)):
        command = typer.main.get_command(app)
        for word in container["command"][1:]:
            command = command.commands[word]
        known = {option for parameter in command.params for option in parameter.opts}
        given = {word.partition("=")[0] for word in container.get("args", ()) if word[0] == "-"}
        assert given <= known


@pytest.mark.parametrize(
    ("values", "complaint"),
    [
        ({"image": {"repository": ""}}, "set image.repository"),
        ({"image": {"tag": 1.0}}, "put image.tag in quotes"),
        ({"image": {"tag": "a\nb: c"}}, "tag"),
        ({"image": {"pullSecrets": [{"name": "a"}]}}, "pullSecrets"),
        ({"injection": {"mode": "none"}}, "mode"),
        ({"injection": {"allowUnenforcedNetworkPolicy": "false"}}, "allowUnenforced"),
        ({"operator": {"replica": 1}}, "replica"),
        ({"database": {"existingSecret": "postgresql://a"}}, "existingSecret"),
        ({"credentials": {"secretNames": ["*"]}}, "secretNames"),
        ({"credentials": {"anySecret": "false"}}, "anySecret"),
        ({"lease": "soon"}, "lease"),
        ({"postgress": {}}, "postgress"),
    ],
)
def test_a_wrong_value_is_refused_by_name(values, complaint):
    result = helm("template", "gatepass", **values)
    assert (result.returncode, complaint in result.stderr) == (1, True), result.stderr


def test_values_stay_text():
    labels, tolerations = {AWKWARD: AWKWARD}, [{"key": AWKWARD}]
    role = {"nodeSelector": labels, "tolerations": tolerations, "affinity": labels}
    objects = render(
        "123",
        image={"tag": "1.10", "pullSecrets": ["no"]},
        otlpEndpoint='http://a"#:{4317}',
        gateway={"spec": {"service": {"annotations": labels}}},
        operator=role,
        postgres={**role, "storageClass": "null"},
        monitoring={part: {"enabled": True, "labels": labels} for part in MONITORING},
    )
    assert objects.keys() == everything().keys()
    assert {each["metadata"].get("namespace", "123") for each in objects.values()} == {"123"}
    assert objects["Gateway", "default"]["spec"]["service"]["annotations"] == labels
    assert objects["PrometheusRule", "gatepass"]["metadata"]["labels"][AWKWARD] == AWKWARD
    for name in (names.OPERATOR, names.POSTGRES):
        pod = dict(pods(objects))[name]
        assert {field: pod[field] for field in role} == role
        assert pod["imagePullSecrets"] == [{"name": "no"}]
    (claim,) = objects["StatefulSet", names.POSTGRES]["spec"]["volumeClaimTemplates"]
    assert claim["spec"]["storageClassName"] == "null"
    told = settings(objects)
    assert (told.image[-5:], told.otlp_endpoint) == (":1.10", 'http://a"#:{4317}')


def test_the_webhooks_fail_closed_at_paths_that_are_served():
    (validate,), (inject,) = (
        everything()[f"{kind}WebhookConfiguration", names.WEBHOOKS]["webhooks"]
        for kind in ("Validating", "Mutating")
    )
    paths = [each["clientConfig"]["service"]["path"] for each in (validate, inject)]
    served = [route.path for route in Admission(None, settings(everything()), b"").routes()]
    assert paths == served == ["/validate", "/inject"]
    assert validate["failurePolicy"] == inject["failurePolicy"] == "Fail"
    assert set(validate["rules"][0]["resources"]) == {model.plural for model in CUSTOM_KINDS}
    assert [tuple(each.values()) for each in inject["namespaceSelector"]["matchExpressions"]] == [
        (names.INJECT_LABEL, "In", ["enabled"]),
        ("kubernetes.io/metadata.name", "NotIn", ["kube-system", "gatepass-system"]),
    ]


def test_without_the_default_gateway_nothing_is_exempt_from_validation():
    objects = render(gateway={"enabled": False})
    assert ("Gateway", "default") not in objects
    (webhook,) = objects["ValidatingWebhookConfiguration", names.WEBHOOKS]["webhooks"]
    assert "matchConditions" not in webhook


def test_every_pod_is_restricted_and_read_only():
    assert len(dict(pods(everything()))) == 5
    for _, pod in pods(everything()):
        assert pod["securityContext"]["runAsNonRoot"] is True
        assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
    for _, container in containers(everything()):
        assert container["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        }


def test_secrets_reach_only_who_needs_them():
    migrations = {f"{names.OPERATOR}/migrate", f"{names.AUTHORITY}/migrate"}
    assert holders(everything(), names.DATABASE_OWNER) == {
        *migrations,
        "gatepass-postgres/postgres",
    }
    mounting = [name for name, pod in pods(everything()) if "secretName" in json.dumps(pod)]
    assert mounting == [names.AUTHORITY]


@pytest.mark.parametrize(
    ("credentials", "limit"),
    [
        ({}, {"resourceNames": [names.CREDENTIALS]}),
        (None, {"resourceNames": [names.CREDENTIALS]}),
        ({"secretNames": ["no"]}, {"resourceNames": [names.CREDENTIALS, "no"]}),
        ({"anySecret": True}, {}),
    ],
    ids=["default", "absent", "named", "any"],
)
def test_other_namespaces_secrets_are_never_listed_and_read_only_as_chosen(credentials, limit):
    reaching = [
        (name, rule)
        for (kind, name), each in render(credentials=credentials).items()
        if kind == "ClusterRole"
        for rule in each["rules"]
        if {"secrets", "configmaps", "*"} & set(rule["resources"])
    ]
    reading = {"apiGroups": [""], "resources": ["secrets"], "verbs": ["get"]}
    assert reaching == [(names.OPERATOR, reading | limit)]


def test_an_existing_database_replaces_the_bundled_one():
    objects = render(database={"existingSecret": "mine", "existingSecretKey": "uri"})
    assert "postgres" not in json.dumps(list(objects.values()))
    assert holders(objects, "mine") == {f"{names.OPERATOR}/migrate", f"{names.AUTHORITY}/migrate"}
    arguments = dict(containers(objects))["gatepass-prepare/prepare"]["args"]
    assert arguments[1:] == ["--owner-secret=mine", "--owner-key=uri"]


def test_nothing_hides_the_authoritys_canary_port():
    service = everything()["Service", names.AUTHORITY]["spec"]
    assert [port["port"] for port in service["ports"]] == [names.TLS_PORT, names.HEALTH_PORT]
    covered = [o["spec"]["podSelector"] for o in everything().values() if "ingress" in str(o)]
    assert covered == [{"matchLabels": {names.ROLE_LABEL: "postgres"}}]


def test_alerts_and_panels_are_promql_over_metrics_that_exist():
    (group,) = everything()["PrometheusRule", "gatepass"]["spec"]["groups"]
    dashboard = json.loads(everything()["ConfigMap", "gatepass-dashboard"]["data"]["gatepass.json"])
    targets = [target for panel in dashboard["panels"] for target in panel["targets"]]
    files = (p for top in ("core", "operator", "dataplane") for p in (ROOT / top).rglob("*.py"))
    source = "".join(text for p in files if "prometheus_client" in (text := p.read_text()))
    for query in (each["expr"] for each in (*group["rules"], *targets)):
        promql_parser.parse(query.replace("$__rate_interval", "1m"))
        metrics = re.findall(r"gatepass_(\w+?)(?:_total|_bucket)?\b", query)
        assert metrics, query
        for metric in metrics:
            assert re.search(f'"(gatepass_)?{metric}"', source), query


def test_every_value_is_documented():
    page = (ROOT / "docs/chart.md").read_text()
    for top, value in yaml.safe_load((CHART / "values.yaml").read_text()).items():
        for name in value if value and isinstance(value, dict) else [""]:
            assert re.search(rf"^\| .*`{top}\b.*{name}", page, re.MULTILINE), (top, name)
