"""`gatepass auth rotate-ca` in a cluster, with two replicas of the authority."""

import json
from concurrent.futures import ThreadPoolExecutor

from gatepass.pki.certificates import load_certificates
from tests.e2e.support.cluster import until
from tests.e2e.support.objects import ECHO_PORT, WEB

ECHO = f"{WEB}:{ECHO_PORT}"
ROLES = ("authority", "operator", "gateway")


def test_the_ca_rotates_under_traffic_and_nothing_restarts(
    cluster, installation, make, enter, idle_pod
):
    agent = enter(make(idle_pod("rotating")))
    agent.holds(ECHO)
    assert len(installation.pods("authority")) == 2
    old, processes = installation.ca(), [installation.processes(role) for role in ROLES]

    def rotate(*arguments):
        with ThreadPoolExecutor() as pool:
            running = pool.submit(cluster.gatepass, "auth", "rotate-ca", "--json", *arguments)

            def is_done():
                assert agent("still_echoes")
                assert agent("echoes", ECHO)
                return running.done()

            until(is_done, "the command to end", 300)
        return json.loads(running.result().stdout)

    begun = rotate()
    assert (begun["phase"], begun["waiting"]) == ("renewing", [])
    assert installation.ca().endswith(old)
    assert rotate("--finish")["retired"] == [*begun["retired"], begun["retiring"]]
    assert old not in installation.ca()
    assert len(load_certificates(installation.ca().encode())) == 1

    # A new pod passes admission and enrols under the new CA alone.
    enter(make(idle_pod("after-rotating"))).comes_to_reach(ECHO)
    assert agent("still_echoes")
    assert [installation.processes(role) for role in ROLES] == processes
    cluster.gatepass("audit", "verify")

    # The first pod's spec still names the old CA, so its sidecar restarts from its own copy.
    def sidecar():
        return cluster.live(agent.pod)["status"]["initContainerStatuses"][0]

    cluster.execute(agent.pod, "sh", "-c", "kill 1", container=sidecar()["name"])
    until(lambda: sidecar()["restartCount"] == 1, "the sidecar to restart")
    agent.comes_to_reach(ECHO)
