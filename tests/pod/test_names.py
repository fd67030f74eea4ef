import asyncio
import itertools

import dns.flags
import dns.message
import pytest
from dns.opcode import Opcode
from dns.rcode import Rcode
from hypothesis import given
from hypothesis import strategies as st

from gatepass.destinations import Destination
from gatepass_dataplane.pod.names import IPV4_RANGE, NameTable, Ports, as_ipv6, stand_in
from gatepass_dataplane.pod.resolver import Resolver

NAMES = st.lists(st.sampled_from(["a", "b", "ab"]), min_size=1, max_size=4).map(".".join)


async def ask(query):
    """The response, if there is one, and the names that were given an address."""
    table, assigned = NameTable(), []

    async def assign(name):
        assigned.append(name)
        return table.assign(name)[0]

    packet = query if isinstance(query, bytes) else query.to_wire()
    answer = await Resolver(assign, "agents.svc.cluster.local", answers_ipv6=True).answer(packet)
    assert len(answer or b"") <= 512
    return answer and dns.message.from_wire(answer, question_only=packet is query), assigned


def test_an_address_outlasts_eviction_and_is_not_reused():
    table = NameTable(limit=2)
    first, _ = table.assign("first.test")
    assert [table.assign(f"{n}.test")[1] for n in range(3)] == [None, "first.test", "0.test"]
    assert table.name_at(first) is None
    assert table.assign("first.test")[0] == first
    assert first in IPV4_RANGE
    assert stand_in(str(first)) == stand_in(str(as_ipv6(first))) == first
    assert [stand_in(host) for host in ("127.0.0.1", "::1", "first.test")] == [None] * 3


def test_names_whose_hashes_collide_still_get_an_address_each():
    seen = {}
    for name in (f"{n}.test" for n in itertools.count()):
        if (rival := seen.setdefault(NameTable().assign(name)[0], name)) != name:
            break
    table = NameTable()
    addresses = [table.assign(each)[0] for each in (rival, name)]
    assert list(map(table.name_at, addresses)) == [rival, name]


@given(NAMES, st.lists(st.tuples(st.sampled_from(["", "*."]), NAMES, st.integers(1, 9))))
def test_ports_are_those_of_the_destinations_that_cover_the_name(name, parts):
    patterns = [Destination(star + host, port) for star, host, port in parts]
    covering = {each.port for each in patterns if each.covers(Destination(name, each.port))}
    assert Ports(patterns).of(name) == covering


@pytest.mark.parametrize(
    "name", [".", "*.a.test", r"a\.b.test", r"a\000.test", "a:80.test", "[::1]", "::1", r"\032a.b"]
)
async def test_what_is_no_host_name_does_not_exist(name):
    response, assigned = await ask(dns.message.make_query(name, "A"))
    assert (response.rcode(), assigned) == (Rcode.NXDOMAIN, [])


@pytest.mark.parametrize(("kind", "address"), [("A", "127.0.0.1"), ("AAAA", "::1")])
async def test_localhost_is_the_pod_itself(kind, address):
    response, assigned = await ask(dns.message.make_query("localhost", kind))
    assert (str(response.answer[0][0]), assigned) == (address, [])


async def test_only_a_plain_query_is_given_an_address():
    plain, reply, notify, double = (dns.message.make_query("Db", "A") for _ in range(4))
    reply.flags |= dns.flags.QR
    notify.set_opcode(Opcode.NOTIFY)
    double.question += dns.message.make_query("other", "A").question
    assert (await ask(plain))[1] == ["db.agents.svc.cluster.local"]
    assert await ask(reply) == (None, [])
    for query, code in ((notify, Rcode.NOTIMP), (double, Rcode.FORMERR)):
        response, assigned = await ask(query)
        assert (response.rcode(), assigned) == (code, [])


@pytest.mark.parametrize("opcode", range(16))
async def test_another_opcode_with_many_questions_gets_a_short_answer(opcode):
    query = dns.message.make_query("a.test", "SOA")
    for n in range(200):
        query.question += dns.message.make_query(f"host{n}.test", "SOA").question
    query.set_opcode(opcode)
    assert (await ask(query.to_wire()))[1] == []


@given(st.dictionaries(st.integers(0, 40), st.integers(0, 255), max_size=4), st.integers(0, 60))
def test_a_damaged_query_is_survived(changes, length):
    packet = bytearray(
        dns.message.make_query("api.example.com", "A", use_edns=True, id=7).to_wire()
    )
    for at, byte in changes.items():
        packet[at] = byte
    response, _ = asyncio.run(ask(bytes(packet[:length])))
    assert response is None or response.id == int.from_bytes(packet[:2])
