import asyncio
import socket

import dns.asyncquery
import dns.message
import pytest

from gatepass.destinations import Destination, parse_pattern
from gatepass_dataplane.pod.listeners import Listeners
from gatepass_dataplane.pod.names import NameTable
from gatepass_dataplane.sidecar.service import Sidecar
from tests.support.tunnel import echo, read_to_end, send_and_read, talk
from tests.support.waiting import DEADLINE, eventually

LOCAL = "agents.svc.cluster.local"


def listens(address, port):
    with socket.socket() as sock:
        return sock.connect_ex((str(address), port)) == 0


async def test_a_client_that_ignores_the_proxy_is_tunnelled_by_name(pod):
    pod.authority.update(destinations=["*.db.test:5432", f"cache.{LOCAL}:6379"])
    for name in ("one.db.test:5432", "two.eu.db.test:5432", f"cache.{LOCAL}:6379"):
        await pod.website(name)
    await pod.start()
    assert (await pod.curl("one.db.test:5432")).stdout == "one.db.test:5432"
    assert (await pod.curl("TWO.eu.db.test.:5432")).stdout == "two.eu.db.test:5432"
    assert (await pod.curl("cache:6379")).stdout == f"cache.{LOCAL}:6379"

    pod.forwarder.requests.clear()
    for denied in ("db.test:5432", "one.db.test:5433", "http://other.test", "https://other.test"):
        assert (await pod.curl(denied)).returncode != 0
    assert pod.asked == ["other.test:80", "other.test:443"]
    assert "audit-17" in pod.log


async def test_the_proxy_means_the_same_names(pod):
    await pod.website(f"tools.{LOCAL}:8080")
    await pod.start()
    address = await pod.look_up("tools")
    for url in ("tools:8080", f"tools.{LOCAL}:8080", f"{address}:8080"):
        for manner in ("--no-proxytunnel", "--proxytunnel"):
            fetched = await pod.curl(manner, url, with_variables=True)
            assert fetched.stdout == f"tools.{LOCAL}:8080"

    pod.forwarder.requests.clear()
    for url in ("https://tools.other", "https://[2001:db8::7]"):
        assert "403" in (await pod.curl(url, with_variables=True)).stderr
    assert "look the name up" in (await pod.curl("127.200.0.1", with_variables=True)).stdout
    await pod.curl("localhost:8080", with_variables=True)
    assert pod.asked == ["tools.other:443", "[2001:db8::7]:443"]


async def test_ports_follow_the_permissions_of_a_name_that_was_looked_up_earlier(pod):
    await pod.upstream(echo, "db.test:5432")
    await pod.start()
    address = await pod.look_up("db.test")
    assert not listens(address, 5432)
    pod.authority.update(destinations=["db.test:5432"])
    await eventually(lambda: listens(address, 5432))

    reader, writer = await asyncio.open_connection(address, 5432)
    writer.write(b"before")
    assert await reader.readexactly(6) == b"before"
    pod.authority.update(destinations=[])
    await eventually(lambda: not listens(address, 5432))
    writer.write(b"the gateway's to cut")
    assert await reader.readexactly(20) == b"the gateway's to cut"
    writer.close()


async def test_the_application_keeps_its_own_ports(pod):
    pod.authority.update(destinations=["api.test:8080", "api.test:8081", "api.test:8082"])
    await pod.website("api.test:8081")
    await pod.website("api.test:8082")
    await pod.start(container={"ports": [{"containerPort": 8080}, {"containerPort": 80}]})
    with socket.create_server(("0.0.0.0", 8081)):
        assert (await pod.curl("api.test:8082")).stdout == "api.test:8082"
        await pod.look_up("api.test")
        assert pod.log.count("only the proxy leads") == 1
    for declared in (80, 8080):
        socket.create_server(("0.0.0.0", declared)).close()
    assert (await pod.curl("api.test:8081")).stdout == "api.test:8081"


async def test_dns_is_answered_over_udp_and_tcp_and_goes_nowhere(pod, network):
    await pod.start()
    network.filter("ip daddr != 127.0.0.0/8 th dport 53 counter")
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        for junk in (b"", b"\0", b"\xff" * 60_000, bytes(4) + b"\0\1" + bytes(6) + b"\xc0\x0c"):
            sock.sendto(junk, ("127.0.0.1", 53))
    assert (await send_and_read(("127.0.0.1", 53), b"\0\3bad"))[0] == b""

    address = await pod.look_up("secret.exfiltrate.test")
    for ask in (dns.asyncquery.udp, dns.asyncquery.tcp):
        for kind, wanted in (("A", [address]), ("AAAA", []), ("TXT", [])):
            query = dns.message.make_query("secret.exfiltrate.test", kind, use_edns=True)
            response = await ask(query, "127.0.0.1", DEADLINE)
            assert response.rcode() == 0
            assert [str(record) for rrset in response.answer for record in rrset] == wanted
    assert "counter packets 0 " in network.nft("list", "table", "inet", "plugin")
    assert pod.asked == []
    assert "Traceback" not in pod.log


async def test_a_tcp_client_that_has_finished_asking_gets_every_answer(pod):
    await pod.start()
    queries = [dns.message.make_query(f"host{n}.test", "A") for n in range(3)]

    def ask(sock):
        sock.sendall(b"".join(query.to_wire(prepend_length=True) for query in queries))
        sock.shutdown(socket.SHUT_WR)
        return read_to_end(sock)[0]

    answers = await talk(("127.0.0.1", 53), ask)
    assert [answers.count(b"host%d" % n) for n in range(3)] == [1, 1, 1]


@pytest.mark.parametrize(("most_names", "most_listeners"), [(2, 100), (100, 5)])
async def test_the_name_looked_up_longest_ago_loses_its_listeners(pod, most_names, most_listeners):
    sidecar = Sidecar(pod.client(Destination("127.0.0.1", 1), retry_for=0))
    table, listeners = NameTable(most_names), Listeners(sidecar, [], most_listeners)
    pod.push_async_callback(sidecar.close)
    pod.callback(listeners.close)
    addresses = {}
    for name in ("a.test", "b.test", "a.test", "c.test"):
        addresses[name], forgotten = table.assign(name)
        await listeners.open(name, addresses[name], forgotten)
    assert [listens(address, 443) for address in addresses.values()] == [True, False, True]

    await listeners.follow([parse_pattern("*.test:5432")])
    open_ports = [listens(each, port) for each in addresses.values() for port in (80, 443, 5432)]
    assert sum(open_ports) == (6 if most_names == 2 else 3)
    assert listens(addresses["c.test"], 5432)
