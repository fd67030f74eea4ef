"""The authority's chain and its anchor show what was cut short or removed."""

import json

import pytest

from gatepass.audit.anchors import load_anchor
from gatepass.audit.chain import record_hash
from gatepass.errors import InvalidValueError
from gatepass.pki.certificates import Role
from gatepass.service import background
from gatepass_operator.authority import witness as witnessing
from tests.support.postgres import Link
from tests.support.waiting import eventually


@pytest.fixture
def anchor(tmp_path):
    return tmp_path / "anchor.json"


async def witnessed(books):
    return [(claim["chain"], claim["seq"]) for claim in await books.details("chain.witnessed")]


async def test_a_cut_tail_or_removed_chain_shows_once_it_was_witnessed(books):
    unseen = await books.write(4)
    await books.cut(unseen, 1)
    assert await books.faults() == []

    chain = await books.write(4, 4)
    await books.run_authority()
    await books.cut(chain, 5)
    assert await books.faults() == [(chain, 6, "truncated")]
    await books.remove(chain)
    assert await books.faults() == [(chain, None, "removed")]


async def test_removing_checkpoints_to_pass_records_off_as_unsealed_shows(books, sql):
    chain = await books.write(4)
    await books.run_authority()
    await sql.execute("DELETE FROM gatepass_audit_checkpoints WHERE chain = $1 AND seq > 1", chain)
    assert await books.faults() == [(chain, 6, "rewritten")]


async def test_the_anchor_shows_a_cut_in_the_authoritys_chain_and_a_wipe(books, anchor):
    gateway = await books.write(1)
    authority = await books.run_authority(anchor)
    seals = load_anchor(anchor.read_bytes(), books.authorities)
    assert seals[0].checkpoint.closed
    assert await books.faults(seals) == []
    await books.cut(authority, 1)
    await books.remove(gateway)
    assert await books.faults() == []
    assert await books.faults(seals) == [(authority, 2, "truncated")]
    await books.remove(authority)
    assert await books.faults(seals) == [(authority, None, "removed")]


async def test_a_run_that_was_removed_between_two_starts_shows_for_good(books, anchor):
    earlier = await books.run_authority(anchor)
    await books.remove(earlier)
    async with books.log(Role.AUTHORITY) as audit:
        books.witness(audit, anchor).export()  # a run that ended before it had observed anything
    await books.run_authority(anchor)
    await books.run_authority(anchor)
    assert await books.faults() == [(earlier, None, "removed")]


async def test_a_start_does_not_list_again_what_earlier_runs_saw(books, anchor, monkeypatch):
    monkeypatch.setattr(witnessing, "_SKEW", 0)
    old = await books.write(1)
    first = await books.run_authority(anchor)
    late = await books.write(1)
    await books.run_authority(anchor)
    assert await witnessed(books) == [(old, 3), (first, 3), (late, 3)]


async def test_two_authorities_fall_silent_but_still_witness_each_others_work(books):
    async with books.log(Role.AUTHORITY) as one, books.log(Role.AUTHORITY) as other:
        witnesses = books.witness(one), books.witness(other)
        for witness in witnesses * 3:
            await witness.observe()
        assert await witnessed(books) == [(other.chain, 1), (one.chain, 2)]
        one.append("key.created", {})
        for witness in witnesses * 3:
            await witness.observe()
        assert (await witnessed(books))[2:] == [(one.chain, 3)]


async def test_forgeries_hide_no_real_checkpoint_and_stay_on_record(books, sql, anchor):
    async with books.log(Role.AUTHORITY) as audit, books.log() as gateway:
        witness = books.witness(audit, anchor)
        await sql.execute(
            """INSERT INTO gatepass_audit_checkpoints
               SELECT chain, 1000 + n, hash, at, closed, signature
               FROM gatepass_audit_checkpoints, generate_series(1, 1200) AS n WHERE chain = $1""",
            gateway.chain,
        )
        for _ in range(2):
            gateway.append("tunnel.allowed", {})
            await gateway.seal(10)
            await witness.observe()
    chain = gateway.chain
    assert await witnessed(books) == [(chain, 2), (chain, 3)]
    assert await books.details("chain.forged") == [{"chain": chain, "seq": 2200}]
    await books.cut(chain, 1)
    assert await books.faults() == [(chain, 2, "truncated"), (chain, 2200, "forged")]


async def test_a_chain_that_is_made_untrusted_for_a_while_goes_on_record(books, sql):
    change = "UPDATE gatepass_audit_chains SET format = $2 WHERE id = $1"
    async with books.log(Role.AUTHORITY) as audit:
        witness = books.witness(audit)
        async with books.log() as gateway:
            await witness.observe()
            await sql.execute(change, gateway.chain, 2)
        await witness.observe()
    await sql.execute(change, gateway.chain, 1)
    await books.cut(gateway.chain, 1)
    assert await books.faults() == [(gateway.chain, 2, "forged")]


async def test_an_authority_that_is_forced_off_its_chain_vouches_for_it(books, anchor):
    gateway = await books.write(5)
    async with books.log(Role.AUTHORITY) as audit:
        witness = books.witness(audit, anchor)
        await witness.observe()
        old = audit.chain
        await books.plant(old, 3)
    witness.export()
    [seal] = load_anchor(anchor.read_bytes(), books.authorities)
    assert seal.chain.id == audit.chain != old
    assert await witnessed(books) == [(gateway, 7), (old, 2)]

    await books.remove(old)
    await books.cut(gateway, 1)
    query = "SELECT hash FROM gatepass_audit_records WHERE chain = $1"
    excuse = json.dumps({"follows": {"chain": old, "seq": 0, "hash": "0" * 64}})
    digest = record_hash(await books.sql.fetchval(query, gateway), 2, 0, "chain.opened", excuse)
    await books.plant(gateway, 2, "chain.opened", excuse, digest)
    assert await books.faults([seal]) == [(old, None, "removed")]


async def test_only_an_authority_is_a_witness(books):
    async with books.log() as audit:
        position = {"chain": "gateway-x", "seq": 1, "hash": "0" * 64}
        audit.append("chain.witnessed", position)
        audit.append("chain.forged", position)
        audit.append("chain.opened", {"follows": position})
    assert await books.faults() == []


async def test_it_carries_on_after_an_outage(books, monkeypatch):
    monkeypatch.setattr(witnessing, "INTERVAL", 0.02)
    async with Link(books.url) as link, books.log(Role.AUTHORITY, url=link.url) as audit:
        first = await books.write(1)
        async with background(books.witness(audit, url=link.url).run()):
            await eventually(lambda: witnessed(books))
            link.cut()
            second = await books.write(1)
            link.restore()
            await eventually(lambda: audit.latest_seal.checkpoint.seq == 3)
    assert await witnessed(books) == [(first, 3), (second, 3)]


async def test_an_unusable_anchor_goes_on_record(books, anchor):
    anchor.write_text("garbage")
    await books.run_authority(anchor)
    [record] = await books.details("audit.anchor_rejected")
    assert "line 1" in record["reason"]


async def test_an_anchor_is_read_as_people_save_it_and_refused_if_changed(books, anchor):
    await books.run_authority(anchor)
    text = anchor.read_text()
    [seal] = load_anchor(text.encode(), books.authorities)
    for encoding in ("utf-8-sig", "utf-16"):
        joined = f"{text}\n{text}".replace("\n", "\r\n").encode(encoding)
        assert load_anchor(joined, books.authorities) == [seal, seal]
    for data, complaint in [
        (b"", "empty"),
        (b"\xff\xff\xff", "not text"),
        (text[:-9].encode(), "line 1 of the anchor is not a checkpoint"),
        (json.dumps(json.loads(text) | {"seq": 1}).encode(), "bad signature"),
        (json.dumps(json.loads(text) | {"format": 2}).encode(), "format 2"),
    ]:
        with pytest.raises(InvalidValueError, match=complaint):
            load_anchor(data, books.authorities)
