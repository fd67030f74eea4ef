"""A change of policy reaches open connections and running gateways."""

import base64
import random
import string

import pytest

from tests.e2e.support.cluster import name_of, until
from tests.e2e.support.installation import DEFAULT_GATEWAY, GATEWAY
from tests.e2e.support.objects import ECHO, ECHO_PORT, MODES, permission, signing_key


@pytest.fixture(autouse=True)
def no_gateway_restarts(installation):
    before = installation.processes("gateway")
    yield
    assert installation.processes("gateway") == before


@pytest.mark.parametrize("mode", MODES)
def test_deleting_a_permission_cuts_its_connection_and_no_other(
    cluster, make, enter, agent, mode, spare
):
    bystander, granted = enter(agent.pod), make(permission("new", spare, namespace=MODES[mode]))
    bystander.holds(f"{ECHO}:{ECHO_PORT}")
    agent.holds(spare)
    cluster.delete(granted)
    assert agent("is_cut")
    assert agent.is_refused(spare)
    assert bystander("still_echoes")


def test_deleting_a_signing_key_cuts_its_connections(cluster, make, agent, spare):
    key, granted = signing_key("brief", spare), permission("new", spare, key="brief")
    make(key, granted)
    agent.holds(spare)
    cluster.delete(key)
    assert agent("is_cut")
    assert agent.is_refused(spare)
    cluster.fault(granted, "KeyMissing")


def test_a_delegation_is_added_and_withdrawn(cluster, make, agent, spare, undelegated):
    granted = make(signing_key("growing", spare), permission("new", undelegated, key="growing"))
    cluster.fault(granted, "NotDelegated")
    assert agent.is_refused(undelegated)
    make(signing_key("growing", spare, undelegated))
    agent.holds(undelegated)
    make(signing_key("growing", spare))
    assert agent("is_cut")


def test_a_gateways_timeout_is_changed(cluster, installation, agent):
    def set_idle_timeout(value):
        cluster.patch(DEFAULT_GATEWAY, {"spec": {"idleTimeout": value}})
        cluster.wait(cluster.get(DEFAULT_GATEWAY))

    agent.holds(f"{ECHO}:{ECHO_PORT}")
    assert not agent("is_cut", 3)
    usual = cluster.get(DEFAULT_GATEWAY)["spec"].get("idleTimeout")
    try:
        set_idle_timeout("1s")
        agent.holds(f"{ECHO}:{ECHO_PORT}")
        assert agent("is_cut")
    finally:
        set_idle_timeout(usual)


def test_a_bundle_over_one_mebibyte_arrives(cluster, make, agent, spare, undelegated):
    chance, alphabet = random.Random(0), string.ascii_lowercase + string.digits

    def incompressible():
        return ".".join("".join(chance.choices(alphabet, k=59)) for _ in range(4)) + ".test:443"

    def parts():
        return [each for each in cluster.items("configmaps") if name_of(each).startswith(GATEWAY)]

    bulk = [signing_key(f"bulk-{n}", *(incompressible() for _ in range(1000))) for n in range(7)]
    key, granted = signing_key("last", undelegated), permission("new", undelegated, key="last")
    make(*bulk, key, granted)
    cluster.wait(*bulk, granted)
    files = [data for part in parts() for data in part["binaryData"].values()]
    assert sum(len(base64.b64decode(data)) for data in files) > 1 << 20
    agent.comes_to_reach(undelegated)
    assert agent.is_refused(spare)
    cluster.delete(*bulk)
    until(lambda: len(parts()) == 1, "the further parts to go")
    assert agent("echoes", undelegated)
