"""Administrative commands find the installation through the kubeconfig."""

import json

from tests.e2e.support.cluster import name_of, until
from tests.e2e.support.installation import RELEASE
from tests.e2e.support.objects import ACCOUNT, AGENTS, HTTP_PORT, KEY, PRIVATE, WEB, permission


def status(cluster):
    result = cluster.gatepass("status", "--json", check=False)
    assert result.stdout, result.stderr
    report = json.loads(result.stdout)
    assert result.returncode == (0 if report["ok"] else 1)
    return report


def test_status_shows_every_resource_and_replica(cluster, installation):
    revision, report = installation.loaded(), status(cluster)
    assert (report["ok"], report["problems"]) == (True, [])
    listed = {(each["kind"], each["name"], each["ready"]) for each in report["resources"]}
    expected = ("SigningKey", KEY), ("Permission", "standing"), ("Gateway", "default")
    assert listed == {(*each, True) for each in expected}
    (gateway,), pods = report["gateways"], set(map(name_of, installation.pods("gateway")))
    assert (gateway["name"], gateway["revision"]) == ("default", revision)
    assert {each["name"] for each in gateway["pods"]} == pods
    text = cluster.gatepass("status").stdout
    assert [each for each in (f"{AGENTS}/standing", revision, *pods) if each not in text] == []


def test_status_says_what_is_wrong(cluster, make, undelegated):
    cluster.fault(make(permission("wrong", undelegated)), "NotDelegated")
    report = status(cluster)
    (wrong,) = (each for each in report["resources"] if not each["ready"])
    assert (wrong["namespace"], wrong["name"], wrong["reason"]) == (AGENTS, "wrong", "NotDelegated")
    assert not report["ok"]
    text = cluster.gatepass("status", check=False)
    assert text.returncode == 1
    assert wrong["message"] in text.stdout


def test_audit_tail_has_the_record_that_a_refusal_names(cluster, agent):
    record = agent("fetch", f"http://{PRIVATE}:{HTTP_PORT}/")["record"]

    def denials():
        lines = cluster.gatepass("audit", "tail", "--json", "--event=tunnel.denied").stdout
        return [each for each in map(json.loads, lines.splitlines()) if each["id"] == record]

    (denial,) = until(denials, "the record", 20)
    assert f"{PRIVATE}:{HTTP_PORT}" in denial.values()
    assert f"system:serviceaccount:{AGENTS}:{ACCOUNT}" in denial.values()


def test_audit_verify_passes_and_notices_an_edit(cluster, installation):
    cluster.gatepass("audit", "verify")
    first = "SELECT chain, seq, event FROM gatepass_audit_records ORDER BY at, seq LIMIT 1"
    chain, seq, event = installation.sql(first)[0].split("|")
    edit = (
        "UPDATE gatepass_audit_records SET event = :'event' WHERE chain = :'chain' AND seq = :seq"
    )
    installation.sql(edit, chain=chain, seq=seq, event="edited")
    try:
        result = cluster.gatepass("audit", "verify", check=False)
    finally:
        installation.sql(edit, chain=chain, seq=seq, event=event)
    assert result.returncode == 1
    assert chain in result.stdout


def test_explain_agrees_with_the_gateway(cluster, agent):
    for host, code, decision in ((WEB, 0, "allow"), (PRIVATE, 1, "deny")):
        question = "explain", "--json", "--as", f"{AGENTS}/{ACCOUNT}", f"{host}:{HTTP_PORT}"
        result = cluster.gatepass(*question, check=False)
        assert result.returncode == code, result.stderr
        answer = json.loads(result.stdout)
        assert answer["decision"] == decision
        assert answer["reason"] == agent("connect", f"{host}:{HTTP_PORT}")["reason"]


def test_helm_test_passes(cluster):
    assert "Succeeded" in cluster.helm("test", RELEASE, "--timeout=90s").stdout
