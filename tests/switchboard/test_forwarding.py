"""A caller on one replica, and a connector on another."""

import random
from datetime import timedelta

import pytest

from gatepass.connectors.offers import Offer
from gatepass.destinations import Destination
from gatepass.pki.certificates import Role
from gatepass.refusals import Refusal
from gatepass.tunnel.errors import RefusedError
from gatepass_dataplane.switchboard import board, holders, registrations
from gatepass_dataplane.switchboard.trunks import PEER_DESTINATION
from tests.support.tunnel import echoed
from tests.support.waiting import eventually
from tests.switchboard.rig import (
    ECHO,
    SERVICE,
    Installation,
    failure,
    lease,
    order,
    revoking,
    sample,
)

OPENS = "gatepass_connector_opens_total"


@pytest.fixture
async def pair(site):
    """The replica that callers reach, the one that holds instance `a`, and that connector."""
    entry, holder = await site.replica(), await site.replica()
    connector = await site.connect(holder)
    await entry.finds()
    return entry, holder, connector


async def test_a_stream_is_forwarded_whole_and_counted_once(pair):
    entry, _, connector = pair
    local, forwarded = sample(OPENS, route="local"), sample(OPENS, route="forwarded")
    instance = entry.board.pick(SERVICE)
    assert (instance.is_local, instance.offers) == (False, (ECHO,))
    assert sample("gatepass_connectors_elsewhere") == 1
    assert await echoed(await entry.open(), random.Random(7).randbytes(3 << 20))
    assert connector.orders == [order(depth=1)]
    assert sample(OPENS, route="local") == local
    assert sample(OPENS, route="forwarded") == forwarded + 1
    await eventually(lambda: sample("gatepass_peer_streams") == 0, "the relay to end")

    for refusal in (
        Refusal(403, "connector_refused", "no"),
        Refusal(502, "upstream_unreachable", "x"),
    ):
        connector.refusal = refusal
        assert await failure(entry.open()) == (refusal.reason, refusal.message)


async def test_the_others_follow_a_reload_and_a_departure(site, pair):
    entry, holder, connector = pair
    await site.connect(holder, "b")
    a, b = await entry.finds("a"), await entry.finds("b")
    conversation = await entry.converse("a")
    connector.announce(offers=(ECHO, Offer(name="dns", kind="udp")))
    await eventually(lambda: not entry.board.is_current(a), "the new offers")
    assert len((await entry.finds("a")).offers) == 2
    assert entry.board.is_current(b)
    assert await conversation.echoes()

    await connector.link.drain(0)
    assert await conversation.is_cut()
    await entry.loses("a")
    await holder.stop()
    await entry.loses("b")
    assert await site.sql.fetchval("SELECT count(*) FROM gatepass_connector_leases") == 0
    assert sample("gatepass_connectors_elsewhere") == sample("gatepass_peers_unreachable") == 0


async def test_a_connector_that_takes_leave_is_avoided_and_serves_those_on_their_way(site, pair):
    entry, holder, connector = pair
    await site.connect(holder, "b")
    await entry.finds("b")
    picked = [(each, await each.finds("a")) for each in (entry, holder)]
    connector.control.close()
    await eventually(lambda: entry.picks() == holder.picks() == {"b"}, "both to avoid it")
    for replica, instance in picked:
        assert await echoed(await replica.board.open(instance, order()))
    await connector.link.drain(0)
    await entry.loses("a")


async def test_a_connector_that_takes_leave_and_stays_is_dropped(pair, monkeypatch):
    monkeypatch.setattr(registrations, "LEAVE_SECONDS", 0.05)
    entry, _, connector = pair
    connector.control.close()
    assert await connector.is_dropped()
    await entry.loses("a")


async def test_local_comes_first_but_a_newer_link_elsewhere_takes_over_a_name(site, pair):
    entry, holder, _ = pair
    stale = await site.connect(entry, "b")
    assert entry.picks() == {"b"}
    moved = await site.connect(holder, "b")
    await eventually(lambda: entry.picks() == {"a", "b"}, "the newer link")
    assert await echoed(await entry.open("b"))
    assert (len(stale.orders), len(moved.orders)) == (0, 1)


async def test_a_silent_replica_is_avoided_until_it_answers_and_loses_no_stream(
    site, pair, monkeypatch
):
    monkeypatch.setattr(holders, "PROBE_SECONDS", 0.05)
    entry, holder, _ = pair
    await site.connect(await site.replica(), "b")
    await eventually(lambda: entry.picks() == {"a", "b"}, "both")
    conversation = await entry.converse("a")
    holder.door_answers.clear()
    await eventually(lambda: entry.picks() == {"b"}, "a probe to fail")
    await eventually(lambda: sample("gatepass_peers_unreachable") == 2, "both others to count it")
    holder.door_answers.set()
    await eventually(lambda: entry.picks() == {"a", "b"}, "a probe to succeed")
    assert await conversation.echoes()


async def test_a_dead_replicas_leases_give_way(site, pair):
    entry, _, connector = pair
    gone = await site.replica()
    await gone.stop()
    await site.publish([lease("a"), lease("b")], gone.credential, address=gone.address)
    await entry.finds("b")
    assert (await failure(entry.open("b")))[0] == "connector_unavailable"
    assert entry.picks() == {"a"}
    assert await echoed(await entry.open("a"))
    assert len(connector.orders) == 1


async def test_a_holder_serves_only_its_own_bundles_resources(pair):
    entry, holder, connector = pair
    reason, message = await failure(entry.open(resource="Backend default/other"))
    assert (reason, "does not serve" in message) == ("connector_unavailable", True)
    assert connector.orders == []
    conversation = await entry.converse()
    holder.use(backends={})
    assert await conversation.is_cut()


async def test_another_gateways_connectors_are_not_used(site):
    entry = await site.replica()
    await site.connect(await site.replica(gateway="partners"), "theirs")
    await eventually(lambda: site.sql.fetchval("SELECT count(*) FROM gatepass_heartbeats"))
    await site.connect(await site.replica(), "ours")
    await entry.finds("ours")
    assert entry.picks() == {"ours"}
    entry.use(gateway="partners")
    await entry.finds("theirs")
    assert entry.picks() == {"theirs"}


async def test_a_replica_publishes_only_when_others_can_use_it(site):
    idle, unnamed = await site.replica(), await site.replica(gateway="")
    unnamed.board.advertise(Destination("0.0.0.0", 1))
    await site.connect(unnamed)
    await idle.stop()
    assert await site.sql.fetch("SELECT FROM gatepass_heartbeats") == []
    unnamed.use(gateway="default")
    assert await echoed(await (await site.replica()).open())
    assert "0.0.0.0" not in await site.sql.fetchval("SELECT body FROM gatepass_heartbeats")


async def test_an_order_follows_a_connector_that_has_moved(site):
    entry, former, holder = [await site.replica() for _ in range(3)]
    connector = await site.connect(holder)
    await former.finds()
    client = site.client(former, entry.credential)
    assert await echoed(await client.open(PEER_DESTINATION, order(depth=6).headers()))
    assert connector.orders == [order(depth=7)]
    with pytest.raises(RefusedError) as refused:
        await client.open(PEER_DESTINATION, order(depth=7).headers())
    assert (refused.value.reason, len(connector.orders)) == ("chain_too_deep", 1)


async def test_a_loop_ends(site):
    one, two = await site.replica(gateway="one"), await site.replica(gateway="two")
    await site.publish([lease()], two.credential, address=two.address, gateway="one")
    await site.publish([lease()], one.credential, address=one.address, gateway="two")
    await two.finds()
    assert await failure(one.open()) == ("chain_too_deep", "it was passed on 8 times")


async def test_only_a_gateway_of_ours_may_give_orders(site):
    revoked = site.issue(Role.GATEWAY)
    holder = await site.replica(**revoking(revoked))
    connector = await site.connect(holder)
    for credential in [
        Installation().issue(Role.GATEWAY),
        connector.credential,
        site.issue(Role.WORKLOAD),
        site.issue(Role.GATEWAY, lifetime=timedelta(seconds=-5)),
        revoked,
    ]:
        with pytest.raises(RefusedError) as refused:
            await site.client(holder, credential).open(PEER_DESTINATION, order().headers())
        assert (refused.value.status, refused.value.body) == (403, b"forbidden")
    assert connector.orders == []
    assert len(await site.records("peer.rejected", 5)) == 5

    peer = site.client(holder, site.issue(Role.GATEWAY))
    assert await echoed(await peer.open(PEER_DESTINATION, order().headers()))
    for headers, status in [
        (order().headers()[1:], 400),
        (order("nobody").headers(), 503),
        ([("peer-probe", "an earlier process")], 503),
    ]:
        with pytest.raises(RefusedError) as refused:
            await peer.open(PEER_DESTINATION, headers)
        assert refused.value.status == status


async def test_an_order_goes_only_to_a_gateway_of_ours(site):
    revoked = site.issue(Role.GATEWAY)
    entry, other = await site.replica(**revoking(revoked)), await site.replica(gateway="")
    connector = await site.connect(other)
    impostors = [
        revoked,
        site.issue(Role.WORKLOAD),
        site.issue(Role.GATEWAY, lifetime=timedelta(seconds=-5)),
        Installation().issue(Role.GATEWAY),
    ]
    for credential in impostors:
        other.renew(credential)
        if credential is revoked:
            await site.publish([lease()], address=other.address)
        assert (await failure(entry.open()))[0] == "connector_unavailable"
    assert connector.orders == []
    other.renew()
    await eventually(entry.can_open, "a gateway of ours to be reached")


@pytest.mark.parametrize("revoked", ["entry", "holder"])
async def test_revoking_a_replica_cuts_what_the_other_carries_with_it(pair, revoked):
    entry, holder, _ = pair
    conversation = await entry.converse()
    if revoked == "entry":
        holder.use(**revoking(entry.credential))
        assert (await failure(entry.open()))[0] == "connector_unavailable"
    else:
        entry.use(**revoking(holder.credential))
        assert entry.board.pick(SERVICE) is None
    assert await conversation.is_cut()


async def test_a_revoked_connector_is_not_picked_though_its_holder_has_not_heard(pair):
    entry, holder, connector = pair
    entry.use(**revoking(connector.credential))
    assert entry.board.pick(SERVICE) is None
    assert holder.board.pick(SERVICE) is not None


async def test_renewing_both_replicas_keys_cuts_nothing(pair):
    entry, holder, _ = pair
    instance, conversation = await entry.finds(), await entry.converse()
    entry.renew()
    holder.renew()
    assert await echoed(await entry.open())
    assert entry.board.is_current(instance)
    assert await conversation.echoes()


async def test_a_trunk_closes_when_it_is_no_longer_needed_and_not_before(pair, monkeypatch):
    monkeypatch.setattr(board, "_UNUSED_TRUNK_SECONDS", 0)
    entry, holder, _ = pair
    conversation = await entry.converse()
    holder.use(gateway="")
    await entry.loses()
    entry.board._trunks.close_unused(since=float("inf"))
    assert await conversation.echoes()
    links_and_trunks = holder.server.connection_count
    conversation.transport.close()
    await eventually(lambda: holder.server.connection_count < links_and_trunks, "it to close")
