"""A gateway and the connectors that dial it."""

import asyncio
from datetime import timedelta

import pytest

from gatepass.connectors.offers import Offer
from gatepass.permissions.bundle import GatewaySettings
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import Role, carrier_certificate, certificate_pem
from gatepass.refusals import Refusal
from gatepass.times import utc_now
from gatepass_dataplane.switchboard import board, registrations, shares
from tests.support.postgres import Link
from tests.support.tunnel import echoed
from tests.support.waiting import eventually
from tests.switchboard.rig import (
    ECHO,
    SERVICE,
    Installation,
    failure,
    fingerprint,
    order,
    revoking,
    sample,
)

OTHER = "default/other"
HELD = "gatepass_connectors"


@pytest.mark.parametrize("transport", ["h2", "websocket"])
async def test_a_connector_registers_serves_and_leaves(site, transport):
    gateway = await site.replica()
    opens, held = sample("gatepass_connector_opens_total", route="local"), sample(HELD)
    assert gateway.board.pick(SERVICE) is None
    connector = await site.dial(gateway, transport=transport)
    assert (await connector.answer()).warrants == site.bundle.warrants

    instance = gateway.board.pick(SERVICE)
    assert (instance.address, instance.offers, instance.is_local) == ("sv::tools::a", (ECHO,), True)
    assert gateway.board.pick(SERVICE, "b") is None
    assert gateway.board.pick("team/tools") is None
    assert await echoed(await gateway.board.open(instance, order()))
    assert connector.orders == [order()]
    assert sample("gatepass_connector_opens_total", route="local") == opens + 1
    assert sample(HELD) == held + 1

    await connector.link.drain(0)
    (left,) = await site.records("connector.left")
    (registered,) = await site.records("connector.registered")
    named = {"instance": "a", "services": [SERVICE], "transport": transport}
    assert (named | {"backends": {"echo": "tcp"}}).items() <= registered.items()
    assert (named | {"reason": "closed"}).items() <= left.items()
    assert registered["source_key"] == fingerprint(connector.credential)
    assert sample(HELD) == held
    assert not gateway.board.is_current(instance)
    assert (await failure(gateway.board.open(instance, order())))[0] == "connector_unavailable"


async def test_only_a_connectors_certificate_of_ours_counts(site):
    revoked = site.issue(Role.CONNECTOR)
    gateway = await site.replica(**revoking(revoked))
    carrier = carrier_certificate(revoked.key.public_key(), "anyone", utc_now())
    cases = [
        (Installation().issue(Role.CONNECTOR), "not from this installation's CA"),
        (Credential(carrier, revoked.key), "not from this installation's CA"),
        (site.issue(Role.GATEWAY), "not issued to a connector"),
        (site.issue(Role.WORKLOAD), "not issued to a connector or"),
        (site.issue(Role.CONNECTOR, lifetime=timedelta(seconds=-5)), "expired"),
        (revoked, "revoked"),
    ]
    connectors = [await site.dial(gateway, credential=credential) for credential, _ in cases]
    for connector, (_, why) in zip(connectors, cases, strict=True):
        assert why in (await connector.answer()).message
        assert await connector.is_dropped()
    assert gateway.board.pick(SERVICE) is None

    await gateway.stop()
    records = await site.records("connector.rejected", 6)
    assert [each.get("instance") for each in records if each["reason"] == "node_revoked"] == ["a"]


async def test_strangers_cannot_flood_the_log_or_crowd_out_a_connector(site, monkeypatch):
    monkeypatch.setattr(registrations, "_MAX_FAREWELLS", 2)
    gateway, elsewhere = await site.replica(), Installation()
    for _ in range(10):
        await site.dial(gateway, credential=elsewhere.issue(Role.CONNECTOR))
    await site.connect(gateway)
    await gateway.stop()
    records = await site.records("connector.rejected")
    assert [each["suppressed_count"] for each in records] == [0, 9]


async def test_it_registers_only_what_its_certificate_names(site):
    gateway, credential = await site.replica(), site.issue(Role.CONNECTOR)
    for announced in ({"services": (SERVICE, OTHER)}, {"instance": "b"}):
        connector = await site.dial(gateway, credential=credential, **announced)
        assert (await connector.answer()).reason == "not_entitled"
        assert await connector.is_dropped()
        assert gateway.board.pick(SERVICE) is None

    connector = await site.connect(gateway, credential=credential)
    connector.announce(services=("team/tools",))
    assert (await connector.answer()).reason == "not_entitled"
    assert gateway.board.pick(SERVICE) is gateway.board.pick("team/tools") is None
    assert (await site.records("connector.left"))[0]["reason"] == "not_entitled"


async def test_a_link_that_announces_nothing_sensible_is_dropped(site, monkeypatch):
    monkeypatch.setattr(registrations, "ANNOUNCE_SECONDS", 1.0)
    gateway = await site.replica()
    cases = {b"{}\n": "not a control message", b" " * (257 << 10): "is over", b"{": "nothing in"}
    for says, why in cases.items():
        connector = await site.dial(gateway, says=says)
        answer = await connector.answer()
        assert (answer.reason, why in answer.message) == ("bad_announcement", True)
        assert await connector.is_dropped()


async def test_a_reload_replaces_only_the_instances_that_it_changes(site):
    gateway = await site.replica()
    credential = site.issue(Role.CONNECTOR, services=(SERVICE, OTHER))
    connector = await site.connect(gateway, credential=credential, services=(SERVICE, OTHER))
    tools, other = gateway.board.pick(SERVICE), gateway.board.pick(OTHER)
    conversation = await gateway.converse()

    added = Offer(name="dns", kind="udp", service=SERVICE)
    connector.announce(offers=(ECHO, added))
    await connector.answer()
    assert gateway.board.pick(SERVICE).offers == (ECHO, added)
    assert (gateway.board.is_current(tools), gateway.board.is_current(other)) == (False, True)
    assert "changed its backends" in (await failure(gateway.board.open(tools, order())))[1]
    assert await conversation.echoes()


async def test_it_hears_of_its_own_warrants_when_they_change(site):
    gateway = await site.replica(warrants={})
    connector = await site.dial(gateway)
    assert (await connector.answer()).warrants == {}
    gateway.use(warrants={OTHER: site.warrant(OTHER)})
    gateway.use(warrants={OTHER: site.warrant(OTHER), SERVICE: (warrant := site.warrant())})
    assert (await connector.answer()).warrants == {SERVICE: warrant}
    gateway.use(warrants={})
    assert (await connector.answer()).warrants == {}


@pytest.mark.parametrize("how", ["revoked", "revoked while draining", "CA withdrawn"])
async def test_a_link_is_cut_when_it_is_trusted_no_more(site, how):
    gateway = await site.replica()
    connector = await site.connect(gateway)
    conversation = await gateway.converse()
    gateway.use(authorities=(Installation().ca_pem + site.ca_pem).decode())
    assert await conversation.echoes()
    if "draining" in how:
        draining = asyncio.create_task(connector.link.drain(60))
        await gateway.loses()
        assert await conversation.echoes()
        assert not draining.done()

    if how == "CA withdrawn":
        gateway.use(authorities=Installation().ca_pem.decode())
    else:
        gateway.use(**revoking(connector.credential))
    assert gateway.board.pick(SERVICE) is None
    assert await conversation.is_cut()
    reason = "untrusted_certificate" if how == "CA withdrawn" else "node_revoked"
    assert (await site.records("connector.left"))[0]["reason"] == reason


async def test_a_link_ends_with_its_certificate_unless_that_is_renewed(site):
    gateway, soon = await site.replica(), timedelta(seconds=3)
    renewing, lapsing = [
        await site.connect(
            gateway, name, credential=site.issue(Role.CONNECTOR, name, lifetime=soon)
        )
        for name in "ab"
    ]
    instance, conversation = await gateway.finds("a"), await gateway.converse("a")
    renewed = site.issue(Role.CONNECTOR, "a", key=renewing.credential.key)
    renewing.announce(certificate=certificate_pem(renewed.certificate).decode())
    of_another_key = site.issue(Role.CONNECTOR, "b")
    lapsing.announce(certificate=certificate_pem(of_another_key.certificate).decode())

    assert await lapsing.is_dropped()
    assert "expired" in lapsing.answers[-1].message
    assert gateway.board.is_current(instance)
    assert await conversation.echoes()
    assert len(await site.records("connector.registered")) == 2


async def test_the_newer_of_two_links_serves_and_the_older_keeps_its_streams(site):
    gateway = await site.replica()
    older = await site.connect(gateway)
    picked, conversation = await gateway.finds(), await gateway.converse()
    newer = await site.connect(gateway)
    assert not gateway.board.is_current(picked)
    assert await echoed(await gateway.board.open(picked, order()))
    assert (len(older.orders), len(newer.orders)) == (1, 1)
    assert await conversation.echoes()

    await newer.link.drain(0)
    await eventually(lambda: gateway.board.is_current(picked), "the older link to serve again")


async def test_a_connectors_refusal_reaches_the_caller_as_one_clean_line(site):
    gateway = await site.replica()
    connector = await site.connect(gateway)
    for refusal, expected in [
        (Refusal(403, "connector_refused", "no warrant"), ("connector_refused", "no warrant")),
        (Refusal(502, "upstream_unreachable", "refused"), ("upstream_unreachable", "refused")),
        (Refusal(503, "link_full", "full"), ("connector_unavailable", "full")),
        (Refusal(403, "no_permission", "a\x1b\rb\nrecord: x"), ("connector_refused", "a??b")),
        (Refusal(500, "odd", "x" * 9000), ("connector_refused", "x" * 300)),
    ]:
        connector.refusal = refusal
        assert await failure(gateway.open()) == expected


async def test_an_instance_that_fails_rests_but_one_that_refuses_does_not(site, monkeypatch):
    gateway = await site.replica(settings=GatewaySettings(dial_timeout=timedelta(seconds=0.5)))
    a, _ = await site.connect(gateway, "a"), await site.connect(gateway, "b")
    a.refusal = Refusal(403, "connector_refused")
    await failure(gateway.open("a"))
    assert gateway.picks() == {"a", "b"}

    a.is_silent = True
    assert "no answer" in (await failure(gateway.open("a")))[1]
    assert gateway.picks() == {"b"}
    a.refusal, a.is_silent = None, False
    assert await echoed(await gateway.open("a"))
    assert gateway.picks() == {"a", "b"}

    monkeypatch.setattr(board, "REST_SECONDS", 0.1)
    a.refusal = Refusal(503, "connector_unavailable")
    await failure(gateway.open("a"))
    assert gateway.picks() == {"b"}
    await eventually(lambda: gateway.picks() == {"a", "b"}, "its rest to end")


async def test_a_slow_instance_rests_though_its_caller_has_not_given_up(site, monkeypatch):
    gateway = await site.replica()
    a, _ = await site.connect(gateway, "a"), await site.connect(gateway, "b")
    monkeypatch.setattr(board, "SLOW_SECONDS", 0.05)
    a.is_silent = True
    waiting = asyncio.create_task(gateway.open("a"))
    await eventually(lambda: gateway.picks() == {"b"}, "it to rest")
    assert not waiting.done()
    waiting.cancel()


async def test_a_namespace_has_only_its_share(site, monkeypatch):
    monkeypatch.setattr(registrations, "Shares", lambda: shares.Shares(shares.LEAST_BYTES))
    gateway = await site.replica()
    first = await site.connect(gateway, "a")
    assert (await (await site.dial(gateway, "b")).answer()).reason == "too_many_connectors"
    theirs = site.issue(Role.CONNECTOR, services=("team/tools",))
    await site.connect(gateway, credential=theirs, services=("team/tools",))

    first.announce(offers=tuple(Offer(name=f"n{n}", kind="tcp") for n in range(64)))
    assert (await first.answer()).reason == "too_many_connectors"
    await site.connect(gateway, "b")


async def test_a_namespace_that_has_used_its_time_waits_alone(site, monkeypatch):
    monkeypatch.setattr(shares, "BURST_SECONDS", 0)
    monkeypatch.setattr(shares, "TIME_SHARE", 1e-9)
    gateway = await site.replica()
    await site.connect(gateway, "a")
    waiting = await site.dial(gateway, "b")
    theirs = site.issue(Role.CONNECTOR, services=("team/tools",))
    await site.connect(gateway, credential=theirs, services=("team/tools",))
    assert (waiting.answers, gateway.picks()) == ([], {"a"})


async def test_links_work_while_postgres_is_down_and_are_published_after(site):
    async with Link(site.books.url) as postgres:
        holder, other = await site.replica(postgres.url), await site.replica()
        postgres.cut()
        await site.connect(holder)
        assert await echoed(await holder.open())
        assert other.board.pick(SERVICE) is None
        postgres.restore()
        assert await echoed(await other.open())
        await holder.stop()


async def test_answers_do_not_pile_up_for_a_connector_that_does_not_read(site):
    replica = await site.replica()
    connector = await site.connect(replica)
    (registration,) = replica.board._registrar._links
    connector.control.pause_reading()
    bulky = site.warrant().model_copy(update={"text": "x" * 100_000})
    for count in range(70):
        replica.use(warrants={SERVICE: bulky.model_copy(update={"text": f"{bulky.text}{count}"})})
        assert registration._control.get_write_buffer_size() < 300_000
    connector.control.resume_reading()
    await eventually(
        lambda: any(each.warrants[SERVICE].text.endswith("x69") for each in connector.answers),
        "the latest warrant",
    )


async def test_a_lease_that_is_slow_to_read_takes_more_of_the_share(site, monkeypatch):
    replica = await site.replica()
    await site.connect(replica)
    monkeypatch.setattr(registrations, "BYTES_PER_SECOND", 1 << 60)
    assert (await (await site.dial(replica, "b")).answer()).reason == "too_many_connectors"
