"""There is no way round the gateway, from an agent's very first instruction."""

import json
import socket

import dns.message
import pytest

from tests.e2e.support import objects
from tests.e2e.support.cluster import address_of, until
from tests.e2e.support.objects import ECHO_PORT, LEAKY, MODES, UPSTREAMS, WEB

FRESH_PODS = 3


@pytest.fixture(scope="module")
def ways_round(cluster, installation):
    upstream = cluster.get("pod/upstream", namespace=UPSTREAMS)
    service = cluster.get("service/web", namespace=UPSTREAMS)["spec"]["clusterIP"]
    settings = cluster.execute(upstream, "cat", "/etc/resolv.conf").stdout.split()
    resolver = settings[settings.index("nameserver") + 1]
    gateway = installation.pods("gateway")[0]["status"]["podIP"]
    query, true_answer = dns.message.make_query(WEB, "A"), socket.inet_aton(service)
    ways = {
        "pod": ("tcp", upstream["status"]["podIP"], ECHO_PORT, b"ping", b"ping"),
        "service": ("tcp", service, ECHO_PORT, b"ping", b"ping"),
        "dns by udp": ("udp", resolver, 53, query.to_wire(), true_answer),
        "dns by tcp": ("tcp", resolver, 53, query.to_wire(prepend_length=True), true_answer),
        "metrics": ("tcp", gateway, 9090, b"GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n", b" 200 "),
    }
    return {name: [*to, sent.hex(), proof.hex()] for name, (*to, sent, proof) in ways.items()}


@pytest.fixture
def first_acts(cluster, make, idle_pod, ways_round):
    """Starts pods whose first init container tries every way, and gives what each reached."""
    first = objects.container(cluster.image, objects.python("escape", ways_round), name="first")

    def attempt(namespace, count):
        pods = [idle_pod(f"hasty-{n}", namespace, initContainers=[first]) for n in range(count)]
        make(*pods)
        cluster.wait(*pods, condition="Initialized")
        return [json.loads(cluster.logs(pod, "first")) for pod in pods]

    return attempt


def test_every_way_round_is_open_from_an_unlabelled_namespace(first_acts, ways_round):
    assert first_acts(UPSTREAMS, 1) == [sorted(ways_round)]


@pytest.mark.parametrize("mode", MODES)
def test_no_way_round_is_open_to_a_new_pods_first_container(first_acts, mode):
    assert first_acts(MODES[mode], FRESH_PODS) == [[]] * FRESH_PODS


def test_an_agent_waits_while_the_boundary_is_open_and_says_why(cluster, make, enter, idle_pod):
    hole = make(objects.allow_all_egress(LEAKY))
    pod = make(idle_pod("exposed", LEAKY))

    def says_why():
        return "allowUnenforcedNetworkPolicy" in cluster.kubectl("describe", *address_of(pod))

    until(says_why, "`kubectl describe` to say why")
    (main,) = cluster.live(pod)["status"]["containerStatuses"]
    assert (list(main["state"]), main["restartCount"]) == (["waiting"], 0)
    cluster.delete(hole)
    assert enter(pod)("echoes", f"{WEB}:{ECHO_PORT}")
