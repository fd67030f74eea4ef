"""What `preset: read-only` makes of SQL. tests/postgres has it under the clients themselves."""

import pytest

from gatepass.resources.manifests import parse_object
from gatepass.sql.classifier import classify
from gatepass.sql.judging import judge
from gatepass.sql.policy import Policy
from gatepass.sql.vocabulary import Dialect, Group
from tests.support.policy import db_service

EVERYTHING = {"name": "everything", "operations": list(map(str, Group)), "decision": "allow"}


def verdict(sql, *rules, **spec):
    policy = Policy(parse_object(db_service("db:5432", *rules, preset="read-only", **spec)).spec)
    return judge(sql, classify(sql, Dialect.POSTGRES), policy, None, {}, live=False).verdict


@pytest.mark.parametrize(
    "sql",
    [
        # psql
        "SELECT c.oid::pg_catalog.regclass FROM pg_catalog.pg_class c WHERE c.relname "
        "OPERATOR(pg_catalog.~) '^(a)$' COLLATE pg_catalog.default "
        "AND pg_catalog.pg_table_is_visible(c.oid)",
        "COPY (SELECT * FROM users) TO STDOUT",
        # asyncpg
        "SELECT current_setting('jit') AS cur, set_config('jit', 'off', false) AS new",
        "SELECT current_setting('jit') AS cur, set_config('jit', $1, false) AS new",
        "SELECT pg_advisory_unlock_all(); CLOSE ALL; UNLISTEN *; RESET ALL;",
        "BEGIN ISOLATION LEVEL SERIALIZABLE READ ONLY DEFERRABLE; SAVEPOINT a; RELEASE a; COMMIT",
        # psycopg
        "BEGIN; ROLLBACK; DEALLOCATE ALL",
        "DECLARE c CURSOR WITH HOLD FOR SELECT * FROM users; MOVE 1 FROM c; FETCH ALL FROM c",
        # SQLAlchemy
        "select pg_catalog.version(); select current_schema()",
        "show transaction isolation level; show standard_conforming_strings",
        "SELECT 1",
        ";",
        # JDBC
        "SET extra_float_digits = 3; SET application_name = 'PostgreSQL JDBC Driver'",
        "SET SESSION CHARACTERISTICS AS TRANSACTION ISOLATION LEVEL READ COMMITTED",
        # pg_dump
        "SELECT pg_catalog.set_config('search_path', '', false)",
        "SET row_security = off; SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY",
        "LOCK TABLE public.users, public.orders IN ACCESS SHARE MODE",
        "PREPARE d(pg_catalog.oid) AS SELECT 1 FROM pg_proc WHERE oid = $1; EXECUTE d('1')",
        "SELECT acldefault('f', proowner), pg_get_function_sqlbody(oid) FROM pg_proc",
        "COPY public.users (id, name) TO stdout",
        # poolers, and people
        "DISCARD ALL",
        "SET SESSION AUTHORIZATION DEFAULT; SET ROLE TO DEFAULT; RESET ALL; DISCARD TEMP",
        "SET default_transaction_read_only = 't'",
        "EXPLAIN ANALYZE SELECT count(*) FROM users",
    ],
)
def test_what_clients_send_is_allowed(sql):
    assert verdict(sql).decision == "allow"
    assert verdict(sql, escalateUnknownFunctions=True).decision == "allow"


def test_an_escalated_call_needs_a_rule():
    assert verdict("SELECT total(1)").decision == "allow"
    assert verdict("SELECT total(1)", escalateUnknownFunctions=True).reason == "no_rule"
    assert verdict("SELECT total(1)", EVERYTHING, escalateUnknownFunctions=True).decision == "allow"


@pytest.mark.parametrize(
    "sql",
    [
        "SET ROLE admin",
        "SET LOCAL ROLE admin",
        "SELECT set_config('role', 'admin', false)",
        "SET SESSION AUTHORIZATION admin",
        "SET ROLE NONE",
        "LOCK TABLE users",
        "SELECT (1::bigint).pg_advisory_lock",
        "SELECT pg_advisory_unlock_all(), n.pg_try_advisory_lock FROM generate_series(1, 2) n",
        "SELECT pg_advisory_lock(1)",
        "SELECT pg_advisory_unlock(1), pg_try_advisory_lock(1)",
        "LISTEN news",
        "NOTIFY news",
        "SELECT pg_notify('news', '')",
    ],
)
def test_what_is_neither_a_read_nor_a_write_needs_a_rule(sql):
    assert verdict(sql).reason == "no_rule"
    assert verdict(sql, EVERYTHING).decision == "allow"


@pytest.mark.parametrize(
    "sql",
    [
        "INSERT INTO users DEFAULT VALUES",
        "WITH gone AS (DELETE FROM users RETURNING *) SELECT * FROM gone",
        "EXPLAIN ANALYZE UPDATE users SET name = ''",
        "SELECT * INTO TEMP copied FROM users",
        "COPY users FROM STDIN",
        "COPY users TO '/tmp/users'",
        "SELECT pg_read_file('pg_hba.conf')",
        "DO 'BEGIN END'",
        "CALL tidy()",
        "SELECT pg_drop_replication_slot('standby')",
        "SELECT nextval('users_id_seq')",
        "PREPARE p (int) AS SELECT $1; EXPLAIN EXECUTE p(setval('users_id_seq', 1))",
        "CREATE FUNCTION f() RETURNS int BEGIN ATOMIC EXPLAIN SELECT 1; END",
        "COMMIT; SELECT 1",
        "END; BEGIN; SELECT 1",
        "VACUUM",
        "SELEC 1",
        "BEGIN READ WRITE",
        "SET TRANSACTION READ WRITE",
        "SET SESSION CHARACTERISTICS AS TRANSACTION READ WRITE",
        "SET default_transaction_read_only = off",
        "SELECT set_config('transaction_read_only', 'off', true)",
        "SELECT set_config($1, $2, false)",
        "UPDATE pg_settings SET setting = 'off'",
        "COMMIT PREPARED 'theirs'",
    ],
)
def test_no_rule_allows_a_write_or_a_way_to_one(sql):
    refused = verdict(sql, EVERYTHING)
    assert (refused.reason, refused.rule, refused.rolls_back) == ("read_only", "read-only", True)


@pytest.mark.parametrize("decision", ["audit", "approve", "deny"])
def test_rules_narrow_it(decision):
    rule = {"operations": ["read"], "objects": ["secrets"], "decision": decision}
    assert verdict("TABLE secrets", rule).decision == decision
    assert verdict("TABLE users", rule).rule == "read-only"


def test_a_deny_of_a_whole_schema_spares_transactions_only_if_it_names_objects():
    rule = {"operations": ["*"], "schemas": ["vault"], "decision": "deny"}
    narrowed = rule | {"objects": ["*"]}
    assert verdict("BEGIN", rule).decision == "deny"
    assert verdict("BEGIN; SET jit = off; TABLE public.a; COMMIT", narrowed).decision == "allow"
    assert verdict("TABLE vault.a", narrowed).decision == "deny"


def test_only_transaction_control_may_follow_a_commit():
    assert verdict("BEGIN; SELECT 1; COMMIT; BEGIN").decision == "allow"
    assert verdict("COMMIT; BEGIN; SELECT 1").reason == "read_only"
