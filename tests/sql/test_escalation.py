"""Calls of functions, however they are written, against a real catalog."""

import pytest

from gatepass.sql.catalog import function_name
from gatepass.sql.judging import judge_function_call
from tests.support.catalogs import RESOLVED, judged, look_up, outcome, policy, rule

ESCALATES = {"escalateUnknownFunctions": True}
PLAIN = rule("allow", "read MUTATE session transaction SCHEMA")


def escalated(session, text, **spec):
    statement = judged(session, text, policy(PLAIN, **ESCALATES, **spec)).statements[-1]
    return [
        each.identity or each.name or "anything"
        for effect in statement.effects
        if effect.subtype == "escalated_function_call"
        for each in effect.objects
    ]


@pytest.mark.parametrize(
    "text",
    [
        "SELECT leak()",
        "SELECT * FROM leak()",
        "SELECT vault.lower(1)",
        "SELECT o.hint FROM orders o",
        "SELECT (o).hint FROM orders o",
        "SELECT 1 OPERATOR(vault.+) true",
        "SET search_path = vault; SELECT lower(1)",
        "SET search_path = vault; SELECT 1 + true",
        "UPDATE orders SET item = leak() RETURNING item",
        'INSERT INTO orders (item) VALUES (leak() COLLATE "C") RETURNING item',
    ],
)
def test_each_way_to_call_an_unknown_function_is_escalated(session, text):
    assert outcome(session, text, policy(PLAIN, **ESCALATES)) == "no_rule"
    assert outcome(session, text, policy(PLAIN)) == "allow"
    with session.transaction(force_rollback=True):
        assert session.execute(text).set_result(-1).fetchone() == ("swordfish",)


@pytest.mark.parametrize(
    "text",
    [
        "SELECT lower(name), pg_catalog.now(), count(*) OVER (), row_number() OVER () FROM users",
        "SELECT u.name, u.email FROM users u WHERE id + 1 = 2 AND name LIKE 'a' ESCAPE '!'",
        "SELECT now() AT TIME ZONE 'UTC', trim('a'), extract(year FROM now()), coalesce(1, 2)",
        "SELECT max('a'::citext) WHERE 'a'::citext = 'A'",
        "SELECT pg_advisory_unlock_all(); SELECT set_config('jit', 'off', false)",
    ],
)
def test_ordinary_sql_is_not_escalated(session, text):
    assert outcome(session, text, policy(preset="read-only", **ESCALATES)) == "allow"


def test_an_overload_on_the_path_is_escalated_and_the_servers_own_is_not(session):
    assert escalated(session, "SELECT lower('A'), 1 + 1") == []
    session.execute("SET search_path = vault")
    assert escalated(session, "SELECT lower('A')") == ["vault.lower(integer)"]
    assert escalated(session, "SELECT 1 + 1") == ["vault.plus(integer, boolean)"]
    assert escalated(session, "SELECT pg_catalog.lower('A'), 1 OPERATOR(pg_catalog.+) 1") == []


def test_built_in_functions_with_side_effects_are_escalated(session):
    assert escalated(session, "SELECT (0::float8).pg_sleep") == [
        "pg_catalog.pg_sleep(double precision)"
    ]
    assert escalated(session, "SELECT missing()") == ["missing"]


def test_a_function_made_earlier_in_the_text_could_be_any_call(session):
    creation = "CREATE FUNCTION upper(int) RETURNS text RETURN 'x'"
    assert escalated(session, f"{creation}; SELECT upper(1)") == ["anything"]
    assert escalated(session, f"{creation}; SELECT pg_catalog.upper('a')") == []
    assert escalated(session, "ALTER TABLE teams ADD a int; SELECT upper('a'), 1 = 1") == []


@pytest.mark.parametrize(
    ("listed", "path", "text", "expected"),
    [
        ("leak", "public", "SELECT leak()", []),
        ("leak", "public", "SELECT pi()", ["pg_catalog.pi()"]),
        ("leak", "public", "SELECT vault.leak()", ["vault.leak()"]),
        ("leak", "vault, public", "SELECT leak()", ["public.leak()", "vault.leak()"]),
        ("lower", "vault", "SELECT lower(1)", ["vault.lower(integer)"]),
        ("public.leak", "public", "SELECT leak(), public.leak()", []),
        ("public.leak", "vault", "SELECT leak()", ["vault.leak()"]),
        ("vault.plus", "vault", "SELECT 1 + true", []),
        ("public.hint", "public", "SELECT o.hint FROM orders o", []),
    ],
)
def test_an_allowlist_replaces_the_default(session, listed, path, text, expected):
    session.execute(f"SET search_path = {path}")
    assert escalated(session, text, safeFunctionAllowlist=[listed]) == expected


def test_rules_can_name_escalated_functions(session):
    trusted = rule("allow", "procedural", functions=["public.leak(*)"], **RESOLVED)
    rules = policy(PLAIN, trusted, **ESCALATES)
    assert outcome(session, "SELECT leak()", rules) == "allow"
    assert outcome(session, "SELECT vault.leak()", rules) == "no_rule"
    assert outcome(session, "SET search_path = vault; SELECT leak()", rules) == "no_rule"


def test_a_deny_that_names_a_function_needs_no_escalation(session):
    rules = policy(PLAIN, rule("deny", "procedural", functions=["vault.*"], **RESOLVED))
    assert outcome(session, "SELECT vault.leak()", rules) == "denied_by_rule"
    assert outcome(session, "SELECT leak()", rules) == "allow"
    assert outcome(session, "SELECT leak()", policy(PLAIN, rule("deny", "DANGEROUS"))) == "allow"


def test_without_a_catalog_names_compare_as_written():
    rules = policy(PLAIN, **ESCALATES)
    assert outcome(None, "SELECT now(), pg_catalog.now(), 1 + 1", rules, live=False) == "allow"
    assert outcome(None, "SELECT vault.now()", rules, live=False) == "no_rule"


def called(session, signature, rules):
    (oid,) = session.execute("SELECT %s::regprocedure::oid", (signature,)).fetchone()
    return judge_function_call(oid, rules, look_up(session, [function_name(oid)]).entries)


def test_the_function_call_message_is_judged_by_identity(session):
    rules = policy(rule("allow", "procedural", functions=["public.leak()"], **RESOLVED))
    assert called(session, "leak()", rules).verdict.decision == "allow"
    assert called(session, "vault.leak()", rules).verdict.reason == "no_rule"
    assert judge_function_call(1, rules, {}).verdict.reason == "no_rule"


def test_the_function_call_message_has_the_effects_of_the_same_call_in_sql(session):
    rules = policy(rule("allow", "procedural session"))
    assert called(session, "lower(text)", rules).verdict.decision == "allow"
    assert called(session, "lo_import(text)", rules).verdict.reason == "no_rule"
    assert called(session, "set_config(text, text, bool)", rules).statements[0].unsettles
    assert called(session, "enter_vault()", rules).statements[0].unsettles
    assert not called(session, "leak()", rules).statements[0].unsettles
    no_secrets = policy(rule("allow"), rule("deny", "read", objects=["secrets"]))
    by_string = called(session, "query_to_xml(text, bool, bool, text)", no_secrets)
    assert by_string.verdict.decision == "deny"
