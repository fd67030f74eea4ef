"""A second Gateway, and what tenants may do with Kubernetes' own roles."""

import json

from tests.e2e.support import objects
from tests.e2e.support.cluster import SYSTEM, address_of, conditions_of, until
from tests.e2e.support.objects import AGENTS, ECHO_PORT, PRIVATE, WEB


def test_a_second_gateway_has_its_own_settings_and_agents(cluster, make, enter, idle_pod):
    spec = {
        "replicas": 1,
        "service": {"type": "NodePort", "annotations": {"note": "a: b\nc"}},
        "nodeSelector": {"kubernetes.io/os": "linux"},
        "resources": {"limits": {"memory": "300Mi"}},
    }
    edge = make(objects.gateway("edge", SYSTEM, **spec))
    cluster.wait(edge)
    service = cluster.get("service/gatepass-gateway-edge")
    (replica,) = cluster.items("pods", "-l", "gatepass.dev/gateway=edge")
    assert (service["spec"]["type"], service["metadata"]["annotations"]["note"]) == (
        "NodePort",
        "a: b\nc",
    )
    assert replica["spec"]["nodeSelector"] == spec["nodeSelector"]
    assert replica["spec"]["containers"][0]["resources"]["limits"] == {"memory": "300Mi"}

    pod = idle_pod("at-the-edge")
    pod["metadata"]["annotations"] = {"gatepass.dev/gateway": "edge"}
    agent = enter(make(pod))
    assert agent("echoes", f"{WEB}:{ECHO_PORT}")
    assert agent.is_refused(f"{PRIVATE}:{ECHO_PORT}")
    assert PRIVATE in cluster.logs(replica, "gateway")

    cluster.apply(objects.gateway("edge", SYSTEM, **spec, tolerations=[{"misspelt": "x"}]))
    assert "misspelt" in cluster.fault(edge, "CannotApply")["Ready"]["message"]
    cluster.delete(edge)
    until(
        lambda: not cluster.items("pods,services", "-l", "gatepass.dev/gateway=edge"),
        "its children to go",
    )


def test_a_namespaces_admin_may_write_permissions_but_no_status(cluster, make):
    binding = objects.document(
        *("rbac.authorization.k8s.io/v1", "RoleBinding", "tenant", AGENTS),
        roleRef={"apiGroup": "rbac.authorization.k8s.io", "kind": "ClusterRole", "name": "admin"},
        subjects=[{"apiGroup": "rbac.authorization.k8s.io", "kind": "User", "name": "tenant"}],
    )
    make(binding)

    def may(*what):
        asked = "kubectl", "auth", "can-i", "--as=tenant", "-n", AGENTS, *what
        return cluster.run(*asked, check=False).returncode == 0

    until(lambda: may("create", "permissions.gatepass.dev"), "the binding to count", 30)
    assert not may("patch", "permissions.gatepass.dev", "--subresource=status")
    assert not may("create", "signingkeys.gatepass.dev")


def test_a_status_that_someone_else_wrote_is_put_right(cluster, installation, make, spare):
    granted, operators = make(objects.permission("odd", spare)), installation.processes("operator")
    cluster.wait(granted)
    odd = json.dumps({"status": {"conditions": [{"type": "Other", "status": "True"}]}})
    cluster.kubectl(
        "patch", *address_of(granted), "--subresource=status", "--type=merge", "-p", odd
    )
    until(
        lambda: list(conditions_of(cluster.live(granted))) == ["Ready"], "its status to return", 30
    )
    assert installation.processes("operator") == operators
