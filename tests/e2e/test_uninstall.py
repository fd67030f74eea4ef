"""`helm uninstall` stops everything, and deletes no data."""

from tests.e2e.support.cluster import name_of, until
from tests.e2e.support.installation import RELEASE, ROLE, SECRETS, WEBHOOKS
from tests.e2e.support.objects import AGENTS, ECHO_PORT, WEB, permission


def data(cluster):
    items = [
        *cluster.items("persistentvolumeclaims"),
        *cluster.items("secrets", *SECRETS),
        *cluster.items("signingkeys.gatepass.dev,permissions.gatepass.dev", "-A"),
    ]
    return {(each["kind"], name_of(each), each["metadata"]["uid"]) for each in items}


def test_uninstalling_keeps_the_data_for_the_next_install(
    cluster, installation, make, enter, idle_pod, spare
):
    leftover = make(permission("leftover", spare))
    kept, records = data(cluster), installation.records()
    assert "PersistentVolumeClaim" in {kind for kind, _, _ in kept}
    installation.uninstall()

    running = "deployments,statefulsets,services,poddisruptionbudgets"
    until(lambda: not cluster.items(running) + cluster.items("pods", "-l", ROLE), "the roles to go")
    assert cluster.items(WEBHOOKS, RELEASE) == []
    remaining = cluster.items("all,secrets,configmaps,pvc") + cluster.items("gatepass", "-A")
    assert [name_of(each) for each in remaining if "deletionTimestamp" in each["metadata"]] == []
    assert data(cluster) == kept
    assert cluster.get("networkpolicy/gatepass-egress", namespace=AGENTS)
    cluster.delete(leftover)

    installation.install()
    assert records <= installation.records()
    agent = enter(make(idle_pod("afterwards")))
    assert agent("echoes", f"{WEB}:{ECHO_PORT}")
    assert agent.is_refused(spare)
    cluster.gatepass("audit", "verify")
