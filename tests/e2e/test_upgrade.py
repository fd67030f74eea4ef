"""`helm upgrade` changes what the values say, and loses nothing."""

import pytest

from tests.e2e.support import objects
from tests.e2e.support.cluster import SYSTEM, name_of, until
from tests.e2e.support.installation import SECRETS
from tests.e2e.support.objects import ECHO_PORT, LEAKY, PRIVATE, WEB

ENROLMENT = "FROM gatepass_enrolments WHERE strpos(holder, :'uid') > 0"


def lasting(cluster, installation):
    """Secrets stand here by their versions, so that a failure prints none."""
    secrets = cluster.items("secrets", *SECRETS)
    assert len(secrets) == len(SECRETS)
    return {
        "secrets": {name_of(each): each["metadata"]["resourceVersion"] for each in secrets},
        "resources": {each["metadata"]["uid"] for each in cluster.items("gatepass", "-A")},
        "keys": set(installation.sql("SELECT public_key_spki_der FROM principal_signing_keys")),
        "ca": installation.ca(),
    }


@pytest.fixture(scope="module", autouse=True)
def before(cluster, installation):
    """Upgrades, and gives what there was before."""
    state = lasting(cluster, installation), installation.records()
    values = "lease=10s", "injection.allowUnenforcedNetworkPolicy=true", "audit.retention=90d"
    installation.install(*values)
    for role in ("authority", "operator"):
        installation.rolled_out(role)
    return state


def test_an_upgrade_keeps_the_ca_keys_permissions_and_audit(cluster, installation, before, agent):
    kept, records = before
    assert lasting(cluster, installation) == kept
    assert records
    assert records <= installation.records()
    cluster.gatepass("audit", "verify")
    agent.comes_to_reach(f"{WEB}:{ECHO_PORT}")
    assert agent.is_refused(f"{PRIVATE}:{ECHO_PORT}")


def test_the_retention_job_verifies_the_log_and_keeps_what_is_recent(cluster, installation):
    records, here = installation.records(), f"--namespace={SYSTEM}"
    cluster.kubectl("create", "job", "prune", "--from=cronjob/gatepass-retention", here)
    try:
        cluster.kubectl("wait", "job/prune", "--for=condition=Complete", "--timeout=60s", here)
        assert "pruned 0 records" in cluster.kubectl("logs", "job/prune", here)
    finally:
        cluster.kubectl("delete", "job/prune", "--cascade=foreground", here)
    assert records <= installation.records()


def test_certificates_and_leases_renew_under_an_open_tunnel(
    cluster, installation, make, enter, idle_pod
):
    agent = enter(make(idle_pod("renewing")))
    uid = cluster.live(agent.pod)["metadata"]["uid"]
    agent.holds(f"{WEB}:{ECHO_PORT}")
    # The certificate ends with the enrolment, and no lease outlasts that.
    short = f"SELECT not_after {ENROLMENT} AND not_after < now() + interval '21 s'"
    (first_end,) = installation.sql(short, uid=uid)

    def has_outlived_it():
        assert not agent("is_cut", 2)
        return installation.sql("SELECT now() - interval '2 s' > :'end'", end=first_end) == ["t"]

    until(has_outlived_it, "the first certificate to expire")
    assert agent("still_echoes")
    assert agent("echoes", f"{WEB}:{ECHO_PORT}")
    assert installation.sql(f"SELECT not_after > now() {ENROLMENT}", uid=uid) == ["t"]


def test_a_value_lets_an_agent_start_where_the_boundary_is_open(cluster, make, enter, idle_pod):
    exposed = enter(make(objects.allow_all_egress(LEAKY), idle_pod("exposed", LEAKY)))
    assert exposed("echoes", f"{WEB}:{ECHO_PORT}")
    assert exposed.is_refused(f"{PRIVATE}:{ECHO_PORT}")
    upstream = cluster.get("pod/upstream", namespace=objects.UPSTREAMS)["status"]["podIP"]
    assert exposed("echoes", f"{upstream}:{ECHO_PORT}")  # the risk that the value accepts
