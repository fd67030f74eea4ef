"""The gateway's door to the authority, which any key may use."""

import asyncio
from types import SimpleNamespace

import pytest

from gatepass.destinations import Destination
from gatepass.joining.calls import AuthorityUnreachableError, Call
from gatepass.joining.reach import AUTHORITY_HOST, through_gateway
from gatepass.pki.certificates import Role
from gatepass.times import utc_now
from gatepass.tunnel.dialling import Dialer
from gatepass.tunnel.tls import authority_context
from gatepass_dataplane.gateway import authority_door
from gatepass_dataplane.gateway.authority_door import AuthorityDoor
from tests.support.caller import calling
from tests.support.policy import Agent
from tests.support.tunnel import LOOPBACK, Rig, free_port
from tests.support.waiting import DEADLINE, eventually

DOOR = f"{AUTHORITY_HOST}:443"


@pytest.fixture
async def door_to(site):
    async def serve(authority, role=Role.GATEWAY):
        door = AuthorityDoor(SimpleNamespace(repeats=site.repeats, resolver=None), authority)
        pem = site.ca.issue(role, utc_now(), hosts=[LOOPBACK]).to_pem()
        return (await rig.gateway(door, pem=pem))[1]

    async with Rig() as rig:
        yield serve


@pytest.fixture
async def stranger(site, door_to, upstream):
    """At a door that leads to an echo, so that what passes can be seen."""
    address = await door_to(Destination(LOOPBACK, upstream.port))
    async with calling(str(address), site.pod().ca_file, Agent("nobody")) as caller:
        yield caller


@pytest.mark.parametrize("transport", ["h2", "websocket"])
async def test_a_node_joins_through_the_first_gateway_that_leads_there(site, door_to, transport):
    dead = Destination(LOOPBACK, free_port())
    gateways = [dead, await door_to(dead), await door_to(site.address)]
    reach = through_gateway(gateways, Dialer(transports=(transport,)))
    identity = await site.joined(await site.token(), reach=reach)
    assert await reach.call(Call("POST", "/v1/renew"), identity.authority_context())
    assert (await site.records("authority.visited"))[0]["peer"].startswith(f"{LOOPBACK}:")
    assert (await site.records("authority.unreachable"))[0]["address"] == str(dead)


async def test_only_a_gateway_will_do_as_the_way_there(site, door_to):
    reach = through_gateway([await door_to(site.address, Role.WORKLOAD)])
    with pytest.raises(AuthorityUnreachableError, match="not issued to a gateway"):
        await reach.call(Call("POST", "/v1/join"), authority_context(site.ca_pem))


async def test_a_visit_is_cut_after_so_many_bytes(stranger, monkeypatch):
    monkeypatch.setattr(authority_door, "MAX_VISIT_BYTES", 1000)
    monkeypatch.setattr(authority_door, "VISIT_SECONDS", DEADLINE * 2)
    visit = await stranger.connect(DOOR)
    assert await visit.echoes(bytes(400))
    visit.send(bytes(400))
    assert await visit.is_cut()


async def test_a_visit_is_cut_after_so_long(stranger, monkeypatch):
    monkeypatch.setattr(authority_door, "VISIT_SECONDS", 0.05)
    assert await (await stranger.connect(DOOR)).is_cut()


async def test_who_fills_the_door_keeps_nobody_out(stranger, monkeypatch):
    monkeypatch.setattr(authority_door, "MAX_VISITS", 3)
    monkeypatch.setattr(authority_door, "VISIT_SECONDS", DEADLINE * 2)
    visits = [await stranger.connect(DOOR) for _ in range(5)]
    assert all(await asyncio.gather(*(each.is_cut() for each in visits[:2])))
    assert all(await asyncio.gather(*(each.echoes() for each in visits[2:])))


async def test_a_burst_of_visits_costs_no_more_dials_than_the_door_holds(stranger, monkeypatch):
    dialling = set()

    async def never_answers(*_):
        dialling.add(task := asyncio.current_task())
        try:
            await asyncio.Event().wait()
        finally:
            dialling.remove(task)

    monkeypatch.setattr(authority_door, "MAX_VISITS", 3)
    monkeypatch.setattr(authority_door, "dial", never_answers)
    monkeypatch.setattr(authority_door, "VISIT_SECONDS", DEADLINE * 2)
    visits = [asyncio.create_task(stranger.connect(DOOR)) for _ in range(10)]
    try:
        await eventually(lambda: sum(each.done() for each in visits) == 7 and len(dialling) == 3)
    finally:
        for task in (*visits, *dialling):
            task.cancel()
        await asyncio.gather(*visits, return_exceptions=True)
