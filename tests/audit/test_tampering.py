"""What the owner of the database can do to the log, and how verifying names it."""

import json
from datetime import timedelta

import pytest
from cryptography.hazmat.primitives.serialization import Encoding

from gatepass.audit.chain import FORMAT, Chain, Checkpoint, Position, record_hash, to_micros
from gatepass.audit.reading import reader
from gatepass.audit.stores import Batch, PostgresStore
from gatepass.audit.tail import json_line, tail
from gatepass.pki.ca import CertificateAuthority
from gatepass.pki.certificates import Role
from gatepass.registry.database import Database
from gatepass.times import utc_now

RECORDS, CHECKPOINTS = "gatepass_audit_records", "gatepass_audit_checkpoints"
CHAINS = "gatepass_audit_chains"
TICK = "interval '1 microsecond'"

# The chain has records 1 to 10, and checkpoints at 1, 5, 9 and 10.
EDITS = [
    (f"UPDATE {RECORDS} SET details = details || ' ' WHERE seq = 3", (3, "altered")),
    (f"UPDATE {RECORDS} SET event = 'tunnel.denied' WHERE seq = 3", (3, "altered")),
    (f"UPDATE {RECORDS} SET at = at + {TICK} WHERE seq = 3", (3, "altered")),
    (f"UPDATE {RECORDS} SET at = 'infinity' WHERE seq = 3", (3, "altered")),
    (f"UPDATE {RECORDS} SET hash = '' WHERE seq = 3", (3, "altered")),
    (f"UPDATE {RECORDS} SET event = event || '{{', details = substr(details, 2)", (1, "altered")),
    (f"DELETE FROM {RECORDS} WHERE seq = 3", (3, "missing")),
    (f"DELETE FROM {RECORDS} WHERE seq = 10", (10, "missing")),
    (f"DELETE FROM {RECORDS} WHERE seq = 1", (1, "missing")),
    (f"DELETE FROM {RECORDS}", (2, "missing")),
    (
        f"DELETE FROM {RECORDS} WHERE seq <= 5; DELETE FROM {CHECKPOINTS} WHERE seq < 5",
        (1, "missing"),
    ),
    (
        f"DELETE FROM {RECORDS} WHERE seq < 3; DELETE FROM {CHECKPOINTS} WHERE seq < 3",
        (1, "missing"),
    ),
    (
        f"""UPDATE {RECORDS} SET seq = -seq WHERE seq IN (3, 4);
            UPDATE {RECORDS} SET seq = 7 + seq WHERE seq < 0""",
        (3, "altered"),
    ),
    (f"INSERT INTO {RECORDS} SELECT id, 0, now(), '', '', '' FROM {CHAINS}", (0, "inserted")),
    (f"INSERT INTO {RECORDS} SELECT id, 11, now(), '', '', '' FROM {CHAINS}", (11, "after_close")),
    (f"UPDATE {CHECKPOINTS} SET at = at + {TICK} WHERE seq = 5", (5, "bad_signature")),
    (f"UPDATE {CHECKPOINTS} SET seq = 6 WHERE seq = 5", (6, "bad_signature")),
    (f"UPDATE {CHECKPOINTS} SET hash = '' WHERE seq = 5", (5, "bad_signature")),
    (f"UPDATE {CHECKPOINTS} SET signature = '' WHERE seq = 5", (5, "bad_signature")),
    (f"UPDATE {CHECKPOINTS} SET closed = false", (10, "bad_signature")),
    (f"DELETE FROM {CHECKPOINTS}", (None, "missing")),
    (f"UPDATE {CHAINS} SET opened_at = opened_at + {TICK}", (1, "altered")),
    (f"UPDATE {CHAINS} SET format = 2", (None, "untrusted")),
    (f"UPDATE {CHAINS} SET certificate = 'junk'", (None, "untrusted")),
    (f"DELETE FROM {CHAINS}", (None, "untrusted")),
]


async def test_every_edit_is_named_by_chain_and_record(books, sql):
    chain = await books.write(4, 4)
    tables = CHAINS, RECORDS, CHECKPOINTS
    for table in tables:
        await sql.execute(f"CREATE TABLE saved_{table} AS TABLE {table}")
    restore = ";".join(f"DELETE FROM {t}; INSERT INTO {t} TABLE saved_{t}" for t in tables)
    for edit, fault in EDITS:
        await sql.execute(edit)
        assert (await books.faults())[:1] == [(chain, *fault)], edit
        await sql.execute(restore)
    assert await books.faults() == []


async def test_a_null_in_any_column_is_a_fault_and_stops_no_reader(books, sql):
    chain = await books.write(4)
    tables = {CHAINS: "id", RECORDS: "seq", CHECKPOINTS: "seq"}
    for table in tables:
        await sql.execute(f"ALTER TABLE {table} DROP CONSTRAINT {table}_pkey")
        await sql.execute(f"CREATE TABLE saved_{table} AS TABLE {table}")
    restore = ";".join(f"DELETE FROM {t}; INSERT INTO {t} TABLE saved_{t}" for t in tables)
    for table, key in tables.items():
        for column in (await sql.fetchrow(f"TABLE {table}")).keys():  # noqa: SIM118
            await sql.execute(f"ALTER TABLE {table} ALTER {column} DROP NOT NULL")
            await sql.execute(f"UPDATE {table} SET {column} = NULL WHERE {key}::text <> '6'")
            assert await books.faults(), (table, column)
            await sql.execute(f"UPDATE {table} SET {column} = NULL")
            await books.run_authority()
            async with reader(Database(books.url)) as connection:
                await tail(connection, json_line, 20)
            await sql.execute(restore)
    assert await books.faults() == []
    await sql.execute(f"ALTER TABLE {CHAINS} ALTER certificate TYPE text")
    assert (await books.faults())[0] == (chain, None, "untrusted")


async def test_hashing_an_edited_chain_again_does_not_hide_the_edit(books, sql):
    chain = await books.write(4)
    await sql.execute(f"UPDATE {RECORDS} SET details = '{{}}' WHERE seq = 3")
    async with reader(Database(books.url)) as connection:
        rows = await connection.fetch(f"SELECT * FROM {RECORDS} ORDER BY seq")
    digest = rows[0]["hash"]
    for _, seq, at, event, details, _ in rows[1:]:
        digest = record_hash(digest, seq, at, event, details)
        await sql.execute(f"UPDATE {RECORDS} SET hash = $1 WHERE seq = $2", digest, seq)
    assert await books.faults() == [(chain, 5, "rewritten"), (chain, 6, "rewritten")]


async def forge(books, name, credential, opened_at, event="forged", details="{}"):
    """Store a chain that is right in every way, except perhaps for who signed it and when."""
    der = credential.certificate.public_bytes(Encoding.DER)
    chain = Chain(name, FORMAT, to_micros(opened_at), der)
    batch = Batch.after(chain, Position(name, 0, chain.genesis), [(0, event, details)] * 3)
    batch.checkpoint = Checkpoint(*batch.end, 0, True).signed(chain, credential.key)
    store = PostgresStore(Database(books.url), books.ca.issue(Role.GATEWAY, utc_now()))
    await store.write(batch)
    store.close()


@pytest.mark.parametrize(
    ("name", "role", "is_ours", "days_later", "complaint"),
    [
        ("gateway", Role.GATEWAY, False, 0, "not from this installation's CA"),
        ("workload", Role.WORKLOAD, True, 0, "role workload"),
        ("authority", Role.GATEWAY, True, 0, "does not fit"),
        ("gateway", Role.GATEWAY, True, 31, "not valid when it was opened"),
    ],
)
async def test_only_our_own_roles_may_sign_a_chain(
    books, name, role, is_ours, days_later, complaint
):
    now = utc_now()
    ca = books.ca if is_ours else CertificateAuthority.generate(now)
    await forge(books, f"{name}-{'0' * 12}", ca.issue(role, now), now + timedelta(days_later))
    [fault] = (await books.verify()).faults
    assert fault.code == "untrusted"
    assert complaint in fault.message


async def test_an_expired_certificate_of_a_retired_ca_still_verifies_its_old_chain(books):
    then = utc_now() - timedelta(days=4000)
    retired = CertificateAuthority.generate(then)
    books.authorities.append(retired.certificate)
    await forge(books, f"operator-{'0' * 12}", retired.issue(Role.OPERATOR, then), then)
    assert await books.faults() == []
    await forge(books, f"operator-{'1' * 12}", retired.issue(Role.OPERATOR, utc_now()), utc_now())
    assert await books.faults() == [(f"operator-{'1' * 12}", None, "untrusted")]


async def test_a_witnessed_chain_cannot_be_replaced_even_with_a_good_key(books):
    chain = await books.write(1)
    await books.run_authority()
    await books.remove(chain)
    await forge(books, chain, books.ca.issue(Role.GATEWAY, utc_now()), utc_now())
    assert await books.faults() == [(chain, 3, "rewritten")]


async def test_one_chains_word_on_where_another_ends_does_not_replace_the_writers(books, sql):
    async with books.log() as audit:
        old = audit.chain
        await books.plant(old, 2, digest=bytes(32))
    lie = json.dumps({"follows": Position(old, 2, bytes(32)).to_details()})
    credential = books.ca.issue(Role.GATEWAY, utc_now())
    await forge(books, f"gateway-{'f' * 12}", credential, utc_now(), "chain.opened", lie)
    assert await books.faults() == [(old, 2, "altered"), (old, 2, "inserted")]


async def test_a_writer_that_is_moved_twice_still_names_the_chain_that_it_left(books, sql):
    async with books.log() as audit:
        old = audit.chain
        await sql.execute(
            f"""CREATE SEQUENCE attempts; GRANT ALL ON attempts TO PUBLIC;
                CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                    IF nextval('attempts') <= 2 THEN RAISE unique_violation; END IF; RETURN NULL;
                END $$;
                CREATE TRIGGER no BEFORE INSERT ON {RECORDS} EXECUTE FUNCTION refuse()"""
        )
    assert await sql.fetchval("SELECT last_value FROM attempts") == 3
    assert await books.faults() == []
    await books.remove(old)
    assert await books.faults() == [(old, None, "removed")]


async def test_a_ruined_chain_gives_a_bounded_report(books, sql):
    await books.write(1200)
    await sql.execute(f"UPDATE {RECORDS} SET event = 'other'")
    report = await books.verify()
    assert (report.records, len(report.faults)) == (1202, 20)
