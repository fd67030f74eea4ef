"""The kinds as kubectl shows them: admission, columns, conditions and Events."""

import json

import pytest

from gatepass import keys
from tests.e2e.support import objects
from tests.e2e.support.cluster import SYSTEM, conditions_of, until
from tests.e2e.support.installation import GATEWAY
from tests.e2e.support.objects import AGENTS, KEY, UPSTREAMS, permission, signing_key
from tests.support.manifests import AGENT_PEM

API = "api.example.com:443"
PARTNER = {"identity": "partner-1", "publicKey": AGENT_PEM}
BACKWARDS = {"notBefore": "2031-01-01T00:00:00Z", "notAfter": "2030-01-01T00:00:00Z"}


def validate(cluster, item):
    result = cluster.gatepass("validate", "--json", "-", stdin=json.dumps(item), check=False)
    (error,) = json.loads(result.stdout)["errors"]
    return error


@pytest.fixture
def reported(cluster):
    """Waits for a fault to show as both conditions and as an Event, and gives its message."""

    def message_of(item, reason):
        conditions, uid = cluster.fault(item, reason), cluster.live(item)["metadata"]["uid"]
        states = {kind: each["status"] for kind, each in conditions.items()}
        assert states == {"Ready": "False", "Stalled": "True"}
        selector = f"--field-selector=involvedObject.uid={uid},reason={reason},type=Warning"
        events = until(lambda: cluster.items("events", "-A", selector), f"a {reason} Event", 20)
        assert conditions["Ready"]["message"] in [each["message"] for each in events]
        return conditions["Ready"]["message"]

    return message_of


@pytest.fixture
def offline(cluster, make, tmp_path):
    """Makes a SigningKey whose private half stays here, and signs a Permission with it."""

    def sign(destination, subject):
        key, file = tmp_path / "offline.key", tmp_path / "permission.json"
        public = cluster.gatepass("keygen", key).stdout
        make(signing_key("offline", destination, publicKey=public, subjects=["partner-*"]))
        unsigned = permission("offline", destination, key="offline", subject=subject)
        file.write_text(json.dumps(unsigned, indent=2))
        cluster.gatepass("permission", "sign", file, "--key", key)
        return json.loads(file.read_text())

    return sign


@pytest.mark.parametrize(
    "item",
    [
        permission("new", "api.example.com:99999"),
        permission("new", API, subject={"identity": "partner-1", "publicKey": "not a key"}),
        signing_key("new", "API.example.com", API),
        objects.gateway("new", SYSTEM, dialTimeout="11m"),
    ],
    ids=["port", "key", "repeat", "timeout"],
)
def test_the_webhook_refuses_in_the_words_of_validate(cluster, item):
    error, refusal = validate(cluster, item), cluster.refusal(item) or ""
    assert "denied the request" in refusal
    assert f"{error['field']}: {error['message']}" in refusal


@pytest.mark.parametrize(
    "item",
    [
        permission("new", API, subject=PARTNER | {"serviceAccount": "both"}),
        permission("new", API, **BACKWARDS),
        signing_key("new", API, publicKey=AGENT_PEM, secretRef={"name": "both"}),
    ],
    ids=["subject", "times", "source"],
)
def test_cel_rules_refuse_before_the_webhook_is_asked(cluster, item):
    refusal = cluster.refusal(item) or ""
    assert validate(cluster, item)["message"] in refusal
    assert "webhook" not in refusal


def test_valid_resources_are_admitted_and_an_unknown_field_is_not(cluster):
    for item in (permission("new", API), signing_key("new", API), objects.gateway("new", SYSTEM)):
        assert cluster.refusal(item) is None
        item["spec"]["misspelt"] = True
        assert "misspelt" in cluster.refusal(item)


def test_an_update_is_validated_too(cluster):
    patch = json.dumps({"spec": {"destinations": ["api.example.com:99999"]}})
    arguments = "gpperm/standing", "-n", AGENTS, "--dry-run=server", "--type=merge", "-p", patch
    assert "denied the request" in cluster.run("kubectl", "patch", *arguments, check=False).stderr


@pytest.mark.parametrize(
    ("short", "namespace", "name"),
    [("gpkey", SYSTEM, KEY), ("gpperm", AGENTS, "standing"), ("gpgw", SYSTEM, "default")],
)
def test_each_kind_has_a_short_name_the_category_and_columns(cluster, short, namespace, name):
    head, row = map(str.split, cluster.kubectl("get", short, name, "-n", namespace).splitlines())
    assert (head[:3], row[:3]) == (["NAME", "READY", "REASON"], [name, "True", "InForce"])
    assert "AGE" in head
    assert f".gatepass.dev/{name}\n" in cluster.kubectl("get", "gatepass", "-A", "-oname")


def test_ready_means_usable(cluster, make, agent, undelegated):
    assert agent.is_refused(undelegated)
    granted = make(signing_key("new", undelegated), permission("new", undelegated, key="new"))
    cluster.wait(granted)
    assert agent("connect", undelegated)["status"] == 200
    live = cluster.live(granted)
    assert list(conditions_of(live)) == ["Ready"]
    assert live["status"]["observedGeneration"] == live["metadata"]["generation"]


def test_not_delegated_is_reported(make, reported, undelegated):
    assert undelegated in reported(make(permission("new", undelegated)), "NotDelegated")


def test_key_missing_is_reported_until_the_key_comes(cluster, make, reported, spare):
    waiting = make(permission("new", spare, key="late"))
    assert "late" in reported(waiting, "KeyMissing")
    make(signing_key("late", spare))
    cluster.wait(waiting)
    assert list(conditions_of(cluster.live(waiting))) == ["Ready"]


def test_expired_is_reported(make, reported, agent, spare):
    expired = make(permission("new", spare, notAfter="2020-01-01T00:00:00Z"))
    assert "2020-01-01" in reported(expired, "Expired")
    assert agent.is_refused(spare)


def test_a_conflict_is_reported_on_the_younger_key(cluster, make, reported):
    older = make(signing_key("first", API, publicKey=AGENT_PEM))
    cluster.wait(older)
    assert "first" in reported(make(signing_key("second", API, publicKey=AGENT_PEM)), "Conflict")
    assert conditions_of(cluster.live(older))["Ready"]["status"] == "True"


def test_revoked_by_sql_is_reported_until_made_anew(
    cluster, installation, make, reported, agent, spare
):
    granted = make(permission("new", spare))
    agent.holds(spare)
    installation.on_rows("UPDATE permission_registry SET revoked_at = now()", granted)
    assert agent("is_cut")
    assert spare in reported(granted, "Revoked")
    assert agent.is_refused(spare)
    cluster.delete(granted)
    cluster.wait(make(granted))
    agent.comes_to_reach(spare)


def test_a_bad_signature_is_reported(installation, make, reported, offline, spare):
    signed = offline(spare, PARTNER)
    signed["spec"]["notAfter"] = "2099-01-01T00:00:00Z"
    assert spare in reported(make(signed), "BadSignature")
    assert installation.rows(signed) == []


def test_a_permission_signed_offline_serves_a_key_of_ones_own(
    cluster, installation, make, enter, offline, spare
):
    key = keys.generate_key()
    files = {"key": keys.private_key_pem(key).decode(), "ca": installation.ca()}
    sidecar = (
        *("gatepass", "sidecar", "--identity=partner-1", "--key=/own/key", "--ca-cert=/own/ca"),
        f"--gateway={GATEWAY}.{SYSTEM}.svc:8443",
    )
    listening = "import socket; socket.create_connection(('127.0.0.1', 3128))"
    main = objects.container(
        cluster.image,
        sidecar,
        env=[{"name": "HTTPS_PROXY", "value": "http://127.0.0.1:3128"}],
        volumeMounts=[{"name": "own", "mountPath": "/own"}],
        startupProbe={
            "exec": {"command": ["python", "-c", listening]},
            "periodSeconds": 1,
            "failureThreshold": 60,
        },
    )
    volumes = [{"name": "own", "secret": {"secretName": "own"}}]
    pod = objects.pod("partner", UPSTREAMS, main, volumes=volumes)
    make(objects.secret("own", UPSTREAMS, files), pod)
    signed = offline(spare, PARTNER | {"publicKey": keys.spki_to_pem(keys.spki_of(key))})
    partner = enter(pod)
    assert partner("connect", spare)["status"] == 403
    cluster.wait(make(signed))
    assert partner("connect", spare)["status"] == 200
    cluster.delete(signed)
    until(lambda: partner("connect", spare)["status"] == 403, "the deletion to count", 20)
