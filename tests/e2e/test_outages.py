"""Gateways and operators come and go."""

from tests.e2e.support.cluster import SYSTEM, until
from tests.e2e.support.installation import GATEWAY
from tests.e2e.support.objects import ECHO_PORT, HTTP_PORT, PRIVATE, WEB, permission

PUT_BACK = """
    INSERT INTO permission_registry
    SELECT * FROM json_populate_record(NULL::permission_registry, :'row')
"""


def test_a_rolling_restart_of_gateways_fails_no_request(cluster, installation, agent):
    before = installation.processes("gateway")
    agent("start_traffic", f"http://{WEB}:{HTTP_PORT}/", f"{WEB}:{ECHO_PORT}")
    cluster.kubectl("rollout", "restart", "-n", SYSTEM, f"deployment/{GATEWAY}")
    installation.rolled_out("gateway")
    outcomes = agent("stop_traffic")
    assert set(outcomes) == {"fetch 200", "echoes True"}, outcomes
    assert min(outcomes.values()) > 20
    assert not installation.processes("gateway") & before
    assert agent.is_refused(f"{PRIVATE}:{ECHO_PORT}")


def test_pods_are_created_while_the_leading_operator_is_lost(
    cluster, installation, make, enter, idle_pod, agent
):
    agent.holds(f"{WEB}:{ECHO_PORT}")
    revision = installation.loaded()
    cluster.kubectl("delete", "pod", installation.leader(), "-n", SYSTEM, "--now", "--wait=false")
    refusals = [cluster.refusal(idle_pod("new")) for _ in range(10)]
    survivor = enter(make(idle_pod("survivor")))
    assert refusals == [None] * 10
    assert survivor("echoes", f"{WEB}:{ECHO_PORT}")
    assert survivor.is_refused(f"{PRIVATE}:{ECHO_PORT}")
    installation.rolled_out("operator")
    installation.loaded(other_than=revision)
    assert agent("still_echoes"), "the new leader replaced every lease under an open tunnel"


def test_a_deletion_counts_though_no_operator_saw_it(
    cluster, installation, make, agent, idle_pod, spare
):
    granted = make(permission("doomed", spare))
    agent.holds(spare)
    with installation.without_operator():
        (row,), revision = installation.rows(granted), installation.gateway_status()["revision"]
        assert "failed calling webhook" in cluster.refusal(idle_pod("uninjected"))
        cluster.delete(granted)
        assert agent("still_echoes")
    assert agent("is_cut")
    until(lambda: not installation.rows(granted), "the row to go", 30)
    installation.loaded(other_than=revision)

    # With no operator to delete the row again, the gateways alone must refuse it.
    with installation.without_operator():
        installation.sql(PUT_BACK, row=row)
        assert agent("connect", spare)["reason"] == "permission_withdrawn"
        assert agent("echoes", f"{WEB}:{ECHO_PORT}")


def test_without_postgres_nothing_opens_but_a_deletion_still_cuts(
    cluster, installation, make, agent, spare
):
    granted, revision = make(permission("doomed", spare)), installation.loaded()
    agent.holds(spare)
    scale = "scale", "-n", SYSTEM, "statefulset/gatepass-postgres", "--replicas"
    cluster.kubectl(*scale, 0)
    try:
        until(lambda: not installation.pods("postgres"), "Postgres to go")
        assert agent("still_echoes")
        assert not agent("echoes", f"{WEB}:{ECHO_PORT}")
        cluster.delete(granted)
        assert agent("is_cut")
        installation.loaded(other_than=revision)
    finally:
        cluster.kubectl(*scale, 1)
        for role in ("authority", "gateway"):
            installation.rolled_out(role)
    agent.comes_to_reach(f"{WEB}:{ECHO_PORT}")
    cluster.gatepass("audit", "verify")
