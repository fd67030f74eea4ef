"""Write access to Postgres neither adds a route nor restores one."""

import re
from datetime import timedelta
from pathlib import Path

import pytest

from gatepass import keys
from gatepass.permissions.bundle import GatewaySettings
from gatepass.pki.certificates import Role
from gatepass.times import utc_now
from gatepass_dataplane.switchboard import directory, publisher
from gatepass_dataplane.switchboard.leases import Heartbeat, Lease, digest_of, summary
from gatepass_dataplane.switchboard.trust import RejectedError, Rejection
from tests.support.postgres import Link
from tests.support.tunnel import echoed
from tests.support.waiting import eventually
from tests.switchboard.rig import SERVICE, Installation, lease, revoking

ADD = "INSERT INTO gatepass_connector_leases (holder, body) VALUES ($1, $2)"


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr(directory, "POLL_SECONDS", 0.05)
    monkeypatch.setattr(publisher, "BEAT_SECONDS", 0.1)


def test_a_heartbeat_counts_only_as_a_gateway_of_ours_signed_it():
    ours, now = Installation(), utc_now()
    gateway, revoked = ours.issue(Role.GATEWAY), ours.issue(Role.GATEWAY)
    bundle = ours.bundle.model_copy(update=revoking(revoked))
    heartbeat = ours.heartbeat([lease()])
    signed = heartbeat.signed_by(gateway)
    assert Heartbeat.verified(signed, bundle, now)[0] == heartbeat

    def resigned(body):
        return signed._replace(body=body, signature=keys.sign(gateway.key, body.encode()))

    for why, forged in {
        "not from this installation's CA": heartbeat.signed_by(Installation().issue(Role.GATEWAY)),
        "not issued to a gateway": heartbeat.signed_by(ours.issue(Role.CONNECTOR)),
        "revoked": heartbeat.signed_by(revoked),
        "certificate is malformed": signed._replace(signer=b"junk"),
        "bad signature": signed._replace(body=signed.body.replace("127.0.0.1", "127.0.0.2")),
        "not of the format": resigned(signed.body.replace("heartbeat-v1", "heartbeat-v2")),
        "heartbeat is malformed": resigned(signed.body.replace('{"', '{"only":1,"')),
        "another Gateway": ours.heartbeat(gateway="partners").signed_by(gateway),
        "has expired": ours.heartbeat(not_after=now).signed_by(gateway),
        "too long": ours.heartbeat(not_after=now + timedelta(minutes=2)).signed_by(gateway),
    }.items():
        with pytest.raises(RejectedError, match=why):
            Heartbeat.verified(forged, bundle, now)


def test_a_lease_reads_back_as_it_was_written():
    written = lease()
    assert Lease.read(written.body).announcement == written.announcement
    assert Lease.read(written.body).digest == written.digest


async def test_forged_rows_lead_nowhere_and_are_recorded(site):
    await site.publish([lease("forged")], Installation().issue(Role.GATEWAY))
    real = await site.publish([lease("real")])
    await site.sql.execute(ADD, real.holder, lease("planted").body)
    await site.publish([lease("honest")])
    reader = await site.replica()
    await reader.finds("honest")
    records = await site.records("peer.lease_rejected", 2)
    assert {each["reason"] for each in records} == {"untrusted_certificate", "bad_lease"}
    assert [reader.board.pick(SERVICE, name) for name in ("forged", "planted")] == [None, None]


async def test_an_ended_lease_cannot_be_put_back(site):
    reader, credential = await site.replica(), site.issue(Role.GATEWAY)
    ended, kept = lease("ended"), lease("kept")
    holder = (await site.publish([ended, kept], credential)).holder
    await reader.finds("ended")
    await site.publish([kept], credential, holder=holder, serial=2)
    await reader.loses("ended")

    await site.publish([ended, kept], credential, holder=holder, serial=1)
    await site.publish([lease("witness")])
    await reader.finds("witness")
    assert reader.board.pick(SERVICE, "ended") is None

    heartbeat = {"holder": holder, "serial": 3, "leases": summary([kept.digest])}
    await site.publish([ended, kept], credential, **heartbeat)
    await site.publish([lease("second-witness")])
    await reader.finds("second-witness")
    assert reader.board.pick(SERVICE, "ended") is None


async def test_leases_end_with_their_heartbeat_whatever_the_columns_say(site):
    reader = await site.replica()
    await site.publish([lease()], not_after=utc_now() + timedelta(seconds=1.5))
    await site.sql.execute("UPDATE gatepass_heartbeats SET written_at = 'infinity'")
    await reader.finds()
    await reader.loses()


async def test_a_lease_of_a_later_release_holds_up_no_other(site):
    class Later:
        body = b'{"novelty": true}'
        digest = digest_of(body)

    reader = await site.replica()
    await site.publish([Later, lease()])
    await reader.finds()
    assert "later release" in (await site.records("peer.lease_rejected"))[0]["detail"]


@pytest.mark.parametrize(
    "damage",
    [
        "DELETE FROM gatepass_heartbeats",
        "UPDATE gatepass_heartbeats SET signature = '', gateway = 'other'",
        "UPDATE gatepass_connector_leases SET body = 'edited'",
        "INSERT INTO gatepass_connector_leases SELECT holder, 'planted' FROM gatepass_heartbeats",
    ],
    ids=["deleted", "heartbeat edited", "lease edited", "lease planted"],
)
async def test_a_holder_repairs_its_rows(site, damage):
    await site.connect(await site.replica())
    await eventually(lambda: site.sql.fetch("SELECT FROM gatepass_connector_leases"))
    await site.sql.execute(damage)
    assert await echoed(await (await site.replica()).open())


async def test_a_dead_holders_rows_are_pruned(site):
    await site.publish([lease("dead")])
    await site.sql.execute("UPDATE gatepass_heartbeats SET written_at = now() - interval '2 min'")
    alive = await site.publish([lease("alive")])
    rows = await site.sql.fetch("SELECT holder FROM gatepass_connector_leases")
    assert [holder for (holder,) in rows] == [alive.holder]


async def test_known_leases_outlast_postgres_only_for_max_staleness(site):
    async with Link(site.books.url) as postgres:
        reader = await site.replica(postgres.url)
        heartbeat = await site.publish([lease()], not_after=utc_now() + timedelta(seconds=1.5))
        await reader.finds()
        postgres.cut()
        await eventually(lambda: utc_now() > heartbeat.not_after + timedelta(seconds=0.3))
        assert reader.board.pick(SERVICE) is not None
        reader.use(settings=GatewaySettings(max_staleness=timedelta(seconds=0.1)))
        assert reader.board.pick(SERVICE) is None
        await reader.stop()


async def test_notices_bring_a_change_without_polling(site, monkeypatch):
    monkeypatch.setattr(directory, "POLL_SECONDS", 3600)
    monkeypatch.setattr(publisher, "BEAT_SECONDS", 3600)
    reader, holder = await site.replica(), await site.replica()
    for name in "abc":
        await site.connect(holder, name)
        await reader.finds(name)


async def test_the_documented_query_says_who_holds_what(site):
    page = (Path(__file__).parents[2] / "docs/routing.md").read_text()
    await site.publish([lease()])
    rows = await site.sql.fetch(re.search(r"```sql\n(.*?)```", page, re.DOTALL)[1])
    assert list(map(tuple, rows)) == [("127.0.0.1", "a")]
    assert [reason for reason in Rejection if f"`{reason}`" not in page] == []
