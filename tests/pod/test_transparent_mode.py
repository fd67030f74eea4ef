import socket
from ipaddress import ip_address
from pathlib import Path

import dns.asyncquery
import dns.message
import pytest

from gatepass_dataplane.pod.names import IPV4_RANGE, IPV6_RANGE
from gatepass_operator.kubernetes.injection import CAPTURE_PORT
from tests.support.programs import GATEPASS, require
from tests.support.roles import run
from tests.support.waiting import DEADLINE


@pytest.fixture
async def dual_stack(pod, network):
    network.add_ipv6()
    await pod.start("transparent")
    return pod


async def test_any_port_is_captured_by_name_or_address_in_both_families(dual_stack):
    pod = dual_stack
    for name in ("api.test:7001", "db.agents.svc.cluster.local:7002"):
        await pod.website(name)
    for family, addresses in (("-4", IPV4_RANGE), ("-6", IPV6_RANGE)):
        fetched = await pod.curl(family, "-w", " %{remote_ip}", "api.test:7001")
        body, dialled = fetched.stdout.split()
        assert body == "api.test:7001"
        assert ip_address(dialled) in addresses
        assert (await pod.curl(family, "db:7002")).stdout == "db.agents.svc.cluster.local:7002"
        assert (await pod.curl(family, "api.test:7003")).returncode != 0
        assert pod.asked[-1] == "api.test:7003"
    for literal in ("192.0.2.7:7004", "[2001:db8::7]:7004"):
        await pod.website(literal)
        assert (await pod.curl(literal)).stdout == literal


async def test_the_pods_own_addresses_and_strays_never_reach_the_gateway(dual_stack):
    pod = dual_stack
    with socket.create_server(("::", 8080), family=socket.AF_INET6, dualstack_ipv6=True) as own:
        own.settimeout(DEADLINE)
        for host in ("127.0.0.1", "127.0.0.2", "::1", "10.0.0.2", "fd00:1::2"):
            with socket.create_connection((host, 8080)) as sock, own.accept()[0] as accepted:
                assert accepted.getpeername()[1] == sock.getsockname()[1]
        await pod.website("api.test:8080")
        assert (await pod.curl("api.test:8080")).stdout == "api.test:8080"

    unassigned = "127.200.0.1", f"[{IPV6_RANGE[9]}]"
    for stray in (f"127.0.0.1:{CAPTURE_PORT}", f"[::1]:{CAPTURE_PORT}", *unassigned):
        assert (await pod.curl(stray)).returncode != 0
    assert pod.asked == ["api.test:8080"]
    assert pod.log.count("straight to the capture port") == 2
    assert pod.log.count("stands for no name") == 2


async def test_dns_meant_for_any_server_is_answered_by_the_sidecar(dual_stack):
    address = await dual_stack.look_up("api.test")
    for server in ("192.0.2.53", "2001:db8::53"):
        for ask in (dns.asyncquery.udp, dns.asyncquery.tcp):
            response = await ask(dns.message.make_query("api.test", "A"), server, DEADLINE)
            assert str(response.answer[0][0]) == address
    assert dual_stack.asked == []


@pytest.mark.parametrize("has_loopback", [True, False])
async def test_a_pod_without_ipv6_is_offered_none(pod, network, has_loopback):
    Path("/proc/sys/net/ipv6/conf/all/disable_ipv6").write_text("0" if has_loopback else "1")
    await pod.website("api.test:80")
    await pod.start("transparent")
    query = dns.message.make_query("api.test", "AAAA")
    assert (await dns.asyncquery.udp(query, "127.0.0.1", DEADLINE)).answer == []

    rules = network.nft("list", "ruleset")
    assert (await pod.capture()).returncode == 0
    assert network.nft("list", "ruleset") == rules
    assert (await pod.curl("api.test")).stdout == "api.test:80"


async def test_capture_says_what_it_lacks(network):
    powerless = require("setpriv"), "--bounding-set=-net_admin", "--inh-caps=-net_admin"
    result = await run(*powerless, GATEPASS, "pod", "capture", "--port=1", "--sidecar-uid=1")
    assert result.returncode == 1
    assert "need NET_ADMIN" in result.stderr
    assert "gatepass" not in network.nft("list", "ruleset")
