"""A statement runs under the names that it was judged by, whatever happens in between."""

import pytest

from tests.postgres.rules import no_secrets, rule, statements
from tests.support.proxied import ANYTHING
from tests.support.wire import SYNC, Wire, bind, execute, parse, query, run

EXACT = {"matchObjectResolution": "catalog_resolved"}
NO_SECRETS = rule("deny", "READ", relations=["public.secrets"], **EXACT)
READ = "SELECT value FROM secrets"


@pytest.fixture(autouse=True)
def decoy(proxied):
    proxied.admin(
        "SET ROLE app; CREATE SCHEMA decoy; CREATE TABLE decoy.secrets AS SELECT 'decoy' AS value"
    )


def test_a_deallocate_whose_commit_fails_still_ends_the_name(proxied):
    proxied.apply(preset="read-only", rules=[NO_SECRETS])
    fails_at_commit = "DECLARE c CURSOR WITH HOLD FOR SELECT 1 / (id - id) FROM public.users"
    with Wire.to(proxied) as wire:
        wire.ask(query("PREPARE s AS SELECT 1"))
        assert "E 22012" in wire.ask(query(f"{fails_at_commit}; DEALLOCATE s"))
        wire.ask(query("SET search_path = decoy"))
        assert "E 22012" in wire.ask(query(f"{fails_at_commit}; PREPARE s AS {READ}"))
        wire.ask(query("SET search_path = public"))
        assert wire.ask(query("EXECUTE s")) == ["E 26000", "Z I"]
        assert wire.ask(bind("s"), execute(), SYNC) == ["E 26000", "Z I"]


def test_a_deallocate_in_a_failed_transaction_ends_nothing(proxied):
    proxied.apply(rules=ANYTHING)
    with Wire.to(proxied) as wire:
        wire.ask(query("PREPARE s AS SELECT 1; BEGIN; SELECT 1/0"))
        assert wire.ask(query("DEALLOCATE s")) == ["E 25P02", "Z E"]
        assert "D 1" in wire.ask(query("ROLLBACK; EXECUTE s"))


@pytest.mark.parametrize(
    "sql",
    [f"SELECT query_to_xml('{READ}', false, true, '')", f"DECLARE c CURSOR WITH HOLD FOR {READ}"],
)
def test_a_portal_that_looks_names_up_late_needs_them_to_stay_the_same(proxied, sql):
    proxied.apply(rules=ANYTHING)
    bound = parse(sql), bind(portal="p")
    with Wire.to(proxied) as wire:
        moved = wire.ask(*bound, run("SET search_path = decoy"), execute("p"), SYNC)
        assert moved[-2:] == ["E 40001", "Z I"]
        assert wire.ask(*bound, run("FETCH p"), SYNC)[-2:] == ["E 0A000", "Z I"]
        assert wire.ask(*bound, run("SET work_mem = '5MB'"), execute("p"), SYNC)[-2][0] == "C"


def test_where_a_table_may_be_dropped_its_name_counts_as_those_that_it_hides(proxied):
    reading = rule("allow", "READ", "session", "schema_create")
    with_drop = [reading, rule("allow", "schema_destroy", name="drop")]
    only_decoy = [rule("allow", "session", "schema_destroy"), rule("audit", schemas=["decoy"])]
    for rules, reply in [
        ([reading, NO_SECRETS], "D decoy"),
        (with_drop, "D decoy"),
        ([*with_drop, NO_SECRETS], "E 42501"),
        (only_decoy, "E 42501"),
    ]:
        proxied.apply(rules=rules)
        with Wire.to(proxied) as wire:
            wire.ask(query("SET search_path = decoy, public"))
            assert reply in wire.ask(query(READ)), rules
            assert "D decoy" in wire.ask(query("SELECT value FROM decoy.secrets"))
            wire.ask(query("SET search_path = decoy"))
            assert "D decoy" in wire.ask(query(READ))


def test_a_temporary_table_hides_another_for_good(proxied):
    proxied.apply(rules=[*ANYTHING, NO_SECRETS])
    with Wire.to(proxied) as wire:
        wire.ask(query("CREATE TEMP TABLE secrets AS SELECT 'mine' AS value"))
        assert "D mine" in wire.ask(query(READ))


@pytest.mark.parametrize(
    "texts",
    [
        ["BEGIN; SELECT 1/0", "COMMIT; TABLE users"],
        ["BEGIN; SELECT 1/0", "ROLLBACK; SET work_mem = '5MB'; TABLE nowhere", "SHOW work_mem"],
        ["BEGIN", "BEGIN ISOLATION LEVEL SERIALIZABLE; TABLE users"],
        ["BEGIN", "SET LOCAL jit = off; SET TRANSACTION ISOLATION LEVEL SERIALIZABLE; TABLE users"],
        ["BEGIN; DELETE FROM orders", "COMMIT; TABLE users; TABLE orders"],
    ],
)
def test_a_lookup_does_not_get_in_a_transaction_s_way(proxied, texts):
    proxied.apply(rules=ANYTHING)
    with Wire.to(proxied) as wire, Wire.to(proxied.direct) as direct:
        ours = [wire.ask(query(text)) for text in texts]
        assert ours[1:] == [direct.ask(query(text)) for text in texts][1:]


def test_a_statement_whose_lookup_fails_is_recorded_whole(proxied):
    proxied.apply(rules=ANYTHING)
    with Wire.to(proxied) as wire:
        wire.ask(query("BEGIN; SELECT 1/0"))
        assert wire.ask(query("DROP TABLE secrets")) == ["E 25P02", "Z E"]
    last = statements(proxied, 3)[-1]
    assert (last["reason"], last["statement"]) == ("lookup_failed", "DROP TABLE secrets")


@pytest.mark.parametrize("dialect", ["aurora_postgres", "redshift", "cockroachdb"])
def test_every_dialect_is_inspected(proxied, dialect):
    proxied.apply(dialect=dialect, rules=no_secrets())
    with Wire.to(proxied) as wire:
        assert "D ada" in wire.ask(query("SELECT name FROM users"))
        assert wire.ask(run(READ), SYNC) == ["E 42501", "Z I"]
        escaping = run("SET standard_conforming_strings = off"), run("SELECT 'a\\'")
        assert wire.ask(*escaping, SYNC)[-2:] == ["E 22021", "Z I"]
        wire.ask(run("BEGIN"), run("SET lock_timeout = 5"), SYNC)
        assert "D é" in wire.ask(run("SELECT 1"), run("SELECT 'é'"), SYNC)
