"""Only an authority's signed word makes a deletion legitimate."""

import json

import pytest

from gatepass.audit.anchors import load_anchor
from gatepass.audit.chain import record_hash
from gatepass.audit.pruning import prune
from gatepass.errors import GatepassError
from gatepass.pki.certificates import Role
from gatepass.registry.database import Database, DatabaseRole
from gatepass.times import utc_now


async def prune_before(books, before, role=Role.AUTHORITY, rights=None):
    credential = books.ca.issue(role, utc_now())
    return await prune(Database(books.url, rights), credential, books.authorities, before)


async def behead(books, chain, through):
    """Delete as pruning does, and return what a record would have to say to excuse it."""
    await books.sql.execute(
        f"""DELETE FROM gatepass_audit_records WHERE chain = '{chain}' AND seq <= {through};
            DELETE FROM gatepass_audit_checkpoints WHERE chain = '{chain}' AND seq < {through}"""
    )
    query = "SELECT hash FROM gatepass_audit_checkpoints WHERE chain = $1 AND seq = $2"
    digest = await books.sql.fetchval(query, chain, through)
    return {"chain": chain, "seq": through, "hash": digest.hex()}


async def test_a_live_chain_loses_only_its_old_records_and_goes_on(books):
    async with books.log() as audit:
        audit.append("tunnel.allowed", {"age": "old"})
        await audit.seal(10)
        limit = utc_now()
        audit.append("tunnel.allowed", {"age": "new"})
        await audit.seal(10)
        assert await prune_before(books, limit) == 2
        audit.append("tunnel.allowed", {"age": "newer"})
    assert await books.details() == [{"age": "new"}, {"age": "newer"}]
    before = await books.verify()
    assert before.faults == []
    assert await prune_before(books, limit) == 0
    assert await books.verify() == before

    await behead(books, audit.chain, 3)
    assert await books.faults() == [(audit.chain, 3, "missing")]


async def test_what_pruned_records_attested_survives_pruning_after_pruning(books, tmp_path):
    gateway = await books.write(4)
    await books.run_authority(tmp_path / "anchor")
    anchor = load_anchor((tmp_path / "anchor").read_bytes(), books.authorities)
    for _ in range(3):
        assert await prune_before(books, utc_now()) > 0
        assert await books.faults(anchor) == []
    assert await books.details() == []
    await books.remove(gateway)
    assert await books.faults() == [(gateway, None, "removed")]


async def test_removing_the_record_of_a_pruning_undoes_its_excuse(books, sql):
    gateway = await books.write(4)
    await prune_before(books, utc_now())
    await books.remove(await sql.fetchval("SELECT min(id) FROM gatepass_audit_chains"))
    assert await books.faults() == [(gateway, 1, "missing")]


async def test_a_pruning_that_failed_to_delete_leaves_a_log_that_verifies(books, sql):
    await books.write(4)
    await sql.execute(
        """CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''no''; END';
           CREATE TRIGGER no BEFORE DELETE ON gatepass_audit_records EXECUTE FUNCTION refuse()"""
    )
    with pytest.raises(GatepassError, match="Postgres: no"):
        await prune_before(books, utc_now())
    assert len(await books.details()) == 4
    assert await books.faults() == []


async def test_neither_a_gateway_nor_an_unsigned_record_excuses_a_deletion(books):
    chain = await books.write(4, 4)
    excuse = await behead(books, chain, 5)
    async with books.log() as gateway:
        gateway.append("chain.pruned", excuse)
    async with books.log(Role.AUTHORITY, close_timeout=0) as authority:
        digest = record_hash(
            authority.latest_seal.checkpoint.hash, 2, 0, "chain.pruned", json.dumps(excuse)
        )
        await books.plant(authority.chain, 2, "chain.pruned", json.dumps(excuse), digest)
        assert await books.faults() == [(chain, 1, "missing")]
        await books.cut(authority.chain, 1)
        authority.append("chain.pruned", excuse)
        await authority.seal(10)
        assert await books.faults() == []


async def test_it_needs_the_owner_an_authority_and_a_log_that_verifies(books, sql):
    await books.write(4)
    with pytest.raises(GatepassError, match="only the owner"):
        await prune_before(books, utc_now(), rights=DatabaseRole.CONTROL)
    with pytest.raises(GatepassError, match="an authority's certificate"):
        await prune_before(books, utc_now(), role=Role.GATEWAY)
    await sql.execute("UPDATE gatepass_audit_records SET details = '{}' WHERE seq = 3")
    with pytest.raises(GatepassError, match="does not verify"):
        await prune_before(books, utc_now())
    assert (await books.verify()).records == 6
