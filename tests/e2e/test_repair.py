"""Drift is put right, and what is right is left alone."""

import pytest

from tests.e2e.support.cluster import SYSTEM, address_of, name_of, until
from tests.e2e.support.installation import GATEWAY, RELEASE, WEBHOOKS
from tests.e2e.support.objects import AGENTS, ECHO_PORT, WEB, permission

CHILDREN = "deployments,services,secrets,configmaps,poddisruptionbudgets,networkpolicies"
RENEWALS_AT_REST = 4  # longer than the slowest of the operator's rounds


def versions(cluster):
    items = [
        *cluster.items("gatepass", "-A"),
        *cluster.items(CHILDREN, "-A", "-l", "app.kubernetes.io/managed-by=gatepass"),
        *cluster.items(WEBHOOKS, RELEASE),
    ]
    return {
        (each["kind"], each["metadata"].get("namespace"), name_of(each)): (
            each["metadata"]["resourceVersion"]
        )
        for each in items
    }


@pytest.fixture
def catch_up(cluster, installation, make, spare):
    """Once a later change is in force, the leader has dealt with everything before it."""

    def wait(name):
        cluster.wait(make(permission(name, spare)))
        installation.loaded()

    return wait


def test_at_rest_nothing_is_written(cluster, installation, agent, catch_up):
    installation.rolled_out("gateway")
    catch_up("marker")
    before, rows, renewals = versions(cluster), installation.rows(permission("marker")), set()
    assert rows

    def has_rested():
        renewals.add(cluster.get("lease/gatepass-operator")["spec"]["renewTime"])
        return len(renewals) > RENEWALS_AT_REST

    until(has_rested, "the leader to renew its Lease")
    assert versions(cluster) == before
    assert installation.rows(permission("marker")) == rows


def test_a_new_leader_rewrites_only_the_bundle(cluster, installation, catch_up):
    catch_up("before")
    before, leader = versions(cluster), installation.leader()
    del before["ConfigMap", SYSTEM, GATEWAY], before["Gateway", SYSTEM, "default"]
    cluster.kubectl("delete", "pod", leader, "-n", SYSTEM)
    catch_up("after")
    installation.rolled_out("operator")
    assert installation.leader() != leader
    after = versions(cluster)
    assert {name: after.get(name) for name in before} == before


@pytest.mark.parametrize(
    "damage",
    ["DELETE FROM permission_registry", "UPDATE permission_registry SET signature = ''"],
    ids=["deleted", "edited"],
)
def test_a_row_is_repaired(installation, make, agent, spare, damage):
    granted = make(permission("new", spare))
    agent.comes_to_reach(spare)
    (before,) = installation.rows(granted)
    installation.on_rows(damage, granted)
    agent.comes_to_reach(spare)
    (after,) = installation.rows(granted)
    assert after != before


@pytest.mark.parametrize(
    ("what", "namespace"),
    [
        (f"service/{GATEWAY}", SYSTEM),
        (f"secret/{GATEWAY}", SYSTEM),
        (f"configmap/{GATEWAY}", SYSTEM),
        (f"poddisruptionbudget/{GATEWAY}", SYSTEM),
        ("networkpolicy/gatepass-egress", AGENTS),
    ],
)
def test_a_deleted_child_comes_back(cluster, agent, what, namespace):
    before = cluster.get(what, namespace=namespace)
    cluster.kubectl("delete", *address_of(before), "--wait=false")

    def successor():
        found = cluster.live(before)
        return found and found["metadata"]["uid"] != before["metadata"]["uid"] and found

    # A Service's spec includes its address, which is all that running agents know of it.
    assert until(successor, f"{what} to come back", 30).get("spec") == before.get("spec")
    agent.comes_to_reach(f"{WEB}:{ECHO_PORT}")


def test_an_edited_deployment_is_put_back(cluster, installation):
    deployment = f"deployment/{GATEWAY}"
    before, variable = cluster.get(deployment)["spec"], {"name": "ADDED", "value": "by hand"}
    added = {"op": "add", "path": "/spec/template/spec/containers/0/env/-", "value": variable}
    cluster.patch(deployment, [added])
    until(lambda: cluster.get(deployment)["spec"] == before, "the edit to be undone", 30)
    installation.rolled_out("gateway")
