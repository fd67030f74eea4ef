"""Whole texts, against a real catalog."""

import pytest

from gatepass.sql.limits import MAX_NAMES, MAX_USES
from gatepass.sql.vocabulary import Decision
from tests.support.catalogs import RESOLVED, judged, outcome, policy, rule

ALL = rule("allow")
NO_SECRETS = policy(ALL, rule("deny", relations=["public.secrets"], **RESOLVED))
DENIED = "denied_by_rule"
REDIRECT = rule(
    "redirect",
    "read",
    relations=["public.users"],
    redirect={"relation": "public.safe_users"},
    **RESOLVED,
)


def resolutions(judgement):
    return [statement.effects[0].resolution for statement in judgement.statements]


@pytest.mark.parametrize(
    ("text", "resolution", "identities"),
    [
        ("SELECT * FROM users, vault.orders", "catalog_resolved", "public.users vault.orders"),
        ("SELECT * FROM users, missing", "catalog_unresolved", "public.users"),
        ("CREATE TABLE users ()", "catalog_unresolved", ""),
        ("SET work_mem = 64", "catalog_unresolved", ""),
        ("COPY users TO '/x'", "catalog_resolved", "public.users"),
        ("SELECT 1", "qualified_syntactic", ""),
    ],
)
def test_an_effect_takes_its_worst_relations_resolution(session, text, resolution, identities):
    effect = judged(session, text, NO_SECRETS).statements[0].effects[0]
    assert effect.resolution == resolution
    assert [each.identity for each in effect.objects if each.identity] == identities.split()


@pytest.mark.parametrize(
    "text",
    [
        "SELECT * FROM SECRETS",
        "SELECT * FROM users, missing, secrets",
        "SELECT * FROM users WHERE name = (SELECT value FROM secrets)",
        "SELECT query_to_xml('SELECT * FROM peek', true, true, '')",
        "SELECT table_to_xml('peek', true, true, '')",
        "SELECT * FROM peek_again",
        "SELECT * FROM copied",
        "COPY (TABLE peek) TO STDOUT",
        "DELETE FROM peek",
        "UPDATE lucky SET total = 0",
        "SELECT * FROM secrets_old",
        "ALTER TABLE secrets_old NO INHERIT secrets",
        "ALTER TABLE secrets RENAME TO plain",
        "CREATE VIEW plain AS TABLE peek",
        "CREATE TABLE plain () INHERITS (secrets)",
        "DECLARE c CURSOR FOR TABLE peek",
        "PREPARE p AS TABLE peek",
    ],
)
def test_each_way_to_a_denied_table_is_denied(session, text):
    assert outcome(session, text, NO_SECRETS) == DENIED
    assert outcome(session, text, policy(ALL, rule("deny", objects=["teams"]))) == "allow"


def test_namesakes_are_told_apart(session):
    assert outcome(session, 'TABLE "Secrets"', NO_SECRETS) == "allow"
    assert outcome(session, "TABLE users", NO_SECRETS) == "allow"
    session.execute("CREATE TEMP TABLE secrets (); SET search_path = vault, public")
    assert outcome(session, "TABLE users", NO_SECRETS) == DENIED
    assert outcome(session, "TABLE secrets", NO_SECRETS) == "allow"


def test_a_temporary_view_does_not_inherit_the_allow_of_the_table_it_shadows(session):
    rules = policy(rule("allow", relations=["public.orders"], **RESOLVED))
    assert outcome(session, "TABLE orders", rules) == "allow"
    session.execute("CREATE TEMP VIEW orders AS TABLE secrets")
    assert outcome(session, "TABLE orders", rules) == "no_rule"


def test_a_view_that_is_allowed_by_name_vouches_for_its_tables(session):
    vouched = rule("allow", "read", relations=["public.peek"], **RESOLVED)
    rules = policy(ALL, vouched, rule("deny", objects=["secrets"]))
    assert outcome(session, "TABLE peek", rules) == "allow"
    assert outcome(session, "DELETE FROM peek", rules) == DENIED
    verdict = judged(session, "TABLE peek_again", rules).verdict
    assert 'through "public.peek_again"' in verdict.explanation


@pytest.mark.parametrize(
    ("operations", "name", "denied", "allowed"),
    [
        ("read", "events_1", "TABLE events", "TABLE events_2"),
        ("read", "events", "TABLE events_1", "INSERT INTO events_1 VALUES (1)"),
        ("DROP", "events_1", "DROP TABLE events", "DROP TABLE events_2"),
        ("DROP", "peek_again", "DROP TABLE secrets CASCADE", "TRUNCATE secrets"),
        ("delete", "members", "DELETE FROM teams", "UPDATE teams SET id = 1"),
        ("delete", "orders", "TRUNCATE users CASCADE", "TRUNCATE teams CASCADE"),
        ("TRUNCATE", "orders", "TRUNCATE users CASCADE", "TRUNCATE teams CASCADE"),
        ("read", "secrets", "UPDATE lucky SET total = 0", "INSERT INTO peek VALUES (9)"),
        ("unsafe_io", "far", "TABLE remote", "DROP FOREIGN TABLE remote"),
        ("unsafe_io", "*", "TABLE near", "TABLE peek"),
    ],
)
def test_families_cascades_and_foreign_tables(session, operations, name, denied, allowed):
    rules = policy(ALL, rule("deny", operations, objects=[name]))
    assert outcome(session, denied, rules) == DENIED
    assert outcome(session, allowed, rules) == "allow"


@pytest.mark.parametrize(
    "change",
    [
        "SET search_path = vault",
        "SET LOCAL search_path = vault",
        "SET SCHEMA 'vault'",
        "SET ROLE app",
        "RESET ALL",
        "DISCARD TEMP",
        "SELECT set_config('search_path', 'vault', false)",
        "SELECT enter_vault()",
        "CREATE TEMP TABLE scratch ()",
    ],
)
def test_after_a_change_of_path_a_name_could_be_any_namesake(session, change):
    judgement = judged(session, f"TABLE users; {change}; TABLE orders", NO_SECRETS)
    assert judgement.verdict.decision == "allow"
    assert judgement.statements[1].unsettles
    assert resolutions(judgement)[::2] == ["catalog_resolved", "catalog_unavailable"]
    assert outcome(session, f"{change}; TABLE users", NO_SECRETS) == DENIED
    assert outcome(session, f"{change}; TABLE public.users", NO_SECRETS) == "allow"
    assert outcome(session, f"{change}; TABLE secrets", NO_SECRETS) == DENIED


@pytest.mark.parametrize(
    "change",
    [
        "ALTER VIEW safe_users RENAME TO other",
        "CREATE VIEW other AS TABLE teams",
        "DO 'BEGIN END'",
        "CALL rearrange()",
    ],
)
def test_after_a_change_of_definitions_a_name_could_be_anything(session, change):
    judgement = judged(session, f"{change}; TABLE other", NO_SECRETS)
    assert [each.reason for each in judgement.verdicts] == ["denied_by_sibling", DENIED]
    assert "send it on its own" in judgement.verdict.explanation
    assert outcome(session, f"{change}; TABLE other", policy(ALL)) == "allow"


def test_a_statement_that_changes_the_path_cannot_vouch_for_names_in_its_strings(session):
    text = """SELECT set_config('search_path', 'vault', true),
        query_to_xml('TABLE users', true, true, '')"""
    assert "swordfish" in session.execute(text).fetchone()[1]
    assert outcome(session, text, NO_SECRETS) == "no_rule"


def test_harmless_statements_leave_the_catalog_good(session):
    text = "BEGIN; SET work_mem = 64; SELECT now(), leak(); COMMIT; TABLE users"
    assert resolutions(judged(session, text, NO_SECRETS))[-1] == "catalog_resolved"


@pytest.mark.parametrize(
    ("end", "orders"), [("COMMIT", "allow"), ("ROLLBACK", DENIED), ("ROLLBACK TO a", DENIED)]
)
def test_the_end_of_a_transaction_may_undo_what_it_changed(session, end, orders):
    assert outcome(session, f"{end}; TABLE users", NO_SECRETS) == "allow"
    assert outcome(session, f"{end}; TABLE users", NO_SECRETS, revertible=True) == DENIED
    assert outcome(session, f"{end}; TABLE orders", NO_SECRETS, revertible=True) == orders
    assert judged(session, end, NO_SECRETS, revertible=True).statements[0].unsettles


def test_without_the_catalog_a_live_name_could_be_anything_and_an_offline_one_is_as_written():
    assert resolutions(judged(None, "TABLE peek", NO_SECRETS)) == ["catalog_unavailable"]
    assert outcome(None, "TABLE peek", NO_SECRETS) == DENIED
    assert outcome(None, "ROLLBACK; SELECT now()", NO_SECRETS) == "allow"
    offline = judged(None, "TABLE peek", NO_SECRETS, live=False)
    assert (resolutions(offline), offline.verdict.decision) == (["unqualified_syntactic"], "allow")


@pytest.mark.parametrize("dialect", ["redshift", "cockroachdb"])
def test_dialects_without_a_catalog_are_judged_as_written(dialect):
    rules = policy(ALL, rule("deny", objects=["secrets"]), dialect=dialect)
    assert resolutions(judged(None, "TABLE a.peek", rules)) == ["qualified_syntactic"]
    assert outcome(None, "TABLE a.peek", rules) == "allow"
    assert outcome(None, "TABLE a.secrets", rules) == DENIED


def test_execute_is_the_prepared_statement_resolved_afresh(session):
    prepared = {"p": "TABLE users"}
    session.execute("PREPARE p AS SELECT u::text FROM users u")
    assert outcome(session, "EXECUTE p", NO_SECRETS, prepared) == "allow"
    session.execute("SET search_path = vault")
    assert "swordfish" in session.execute("EXECUTE p").fetchone()[0]
    for text in ("EXECUTE p", "EXPLAIN ANALYZE EXECUTE p", "CREATE TABLE t AS EXECUTE p"):
        assert outcome(session, text, NO_SECRETS, prepared) == DENIED


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("EXECUTE adds(1)", "allow"),
        ("EXECUTE indirect", "allow"),
        ("EXECUTE adds(length(pg_read_file('x')))", "no_rule"),
        ("EXECUTE reads", "no_rule"),
        ("PREPARE p AS INSERT INTO teams VALUES (1); EXECUTE p", "allow"),
        ("DEALLOCATE reads; PREPARE reads AS INSERT INTO teams VALUES (1); EXECUTE reads", "allow"),
        ("DEALLOCATE reads; EXECUTE adds(1)", "allow"),
        ("EXECUTE missing", "unknown_prepared_statement"),
        ('EXECUTE "Adds"(1)', "unknown_prepared_statement"),
        ("EXECUTE itself", "unknown_prepared_statement"),
        ("DEALLOCATE adds; EXECUTE adds(1)", "unknown_prepared_statement"),
        ("DEALLOCATE ALL; EXECUTE adds(1)", "unknown_prepared_statement"),
    ],
)
def test_execute_needs_what_its_statement_needs(session, text, expected):
    prepared = {
        "adds": "INSERT INTO teams VALUES ($1)",
        "reads": "TABLE teams",
        "indirect": "EXECUTE adds(1)",
        "itself": "EXECUTE itself",
    }
    assert outcome(session, text, policy(rule("allow", "write session")), prepared) == expected


def test_execute_unsettles_and_lifts_as_its_statement_does(session):
    prepared = {
        "moves": "SELECT set_config('search_path', $1, false)",
        "lifts": "SET transaction_read_only = off",
    }
    assert outcome(session, "EXECUTE moves('x'); TABLE users", NO_SECRETS, prepared) == DENIED
    assert outcome(session, "EXECUTE lifts", policy(preset="read-only"), prepared) == "read_only"


def test_the_strictest_statement_decides_and_a_denial_stops_its_siblings(session):
    mild = rule("deny", objects=["teams"], name="mild", denyModeInTx="rollback_then_continue")
    rules = policy(
        ALL, rule("approve", objects=["orders"]), mild, rule("deny", objects=["secrets"])
    )
    asking = judged(session, "TABLE users; TABLE orders", rules)
    assert [each.decision for each in asking.verdicts] == ["allow", "approve"]
    assert asking.verdict is asking.verdicts[1]
    denied = judged(session, "TABLE orders; TABLE teams; TABLE secrets", rules)
    assert [each.reason for each in denied.verdicts] == ["denied_by_sibling", DENIED, DENIED]
    assert (denied.verdict.rule, denied.verdict.rolls_back) == ("deny", False)
    assert judged(session, "TABLE users; TABLE teams", rules).verdict.rolls_back


@pytest.mark.parametrize("text", ["", ";", "-- nothing"])
def test_a_text_without_statements_is_allowed_unchanged(session, text):
    judgement = judged(session, text, policy())
    assert (judgement.verdict.decision, judgement.verdicts, judgement.text) == ("allow", (), text)


@pytest.mark.parametrize(
    "text",
    [
        "SELECT * FROM users",
        "SELECT /* é */ users.* FROM ONLY public . users WHERE users.name <> 'users';",
        'SELECT u.* FROM "users" u WHERE EXISTS (SELECT FROM orders WHERE user_id = u.id)',
        "WITH users AS (SELECT * FROM users) SELECT * FROM users",
    ],
)
def test_a_redirect_reads_the_target(session, text):
    judgement = judged(session, text, policy(ALL, REDIRECT))
    assert judgement.verdict.decision is Decision.REDIRECT
    assert sorted(session.execute(judgement.text).fetchall()) == [(1, "ada"), (2, "bob")]


def test_a_redirect_holds_when_an_approval_outranks_it(session):
    rules = policy(ALL, REDIRECT, rule("approve", objects=["users"]))
    judgement = judged(session, "SELECT * FROM users WHERE id = 1", rules)
    assert judgement.verdict.decision is Decision.APPROVE
    assert session.execute(judgement.text).fetchall() == [(1, "ada")]


@pytest.mark.parametrize(
    "text",
    [
        "SELECT * FROM users a, public.users b",
        "SELECT * FROM users, missing",
        "SELECT * FROM users FOR UPDATE",
        "SELECT * INTO t FROM users",
        "SELECT public.users.email FROM users",
        "SELECT query_to_xml('TABLE users', true, true, '') FROM users",
        "SELECT table_to_xml('users', true, true, '')",
        "INSERT INTO orders (item) SELECT email FROM users",
        "COPY users TO STDOUT",
        "SELECT 1; SELECT * FROM users",
        "SET search_path = public; SELECT * FROM users",
        "EXECUTE p",
    ],
)
def test_a_redirect_that_cannot_be_made_denies(session, text):
    for rules in (policy(ALL, REDIRECT), policy(ALL, REDIRECT, rule("approve", "read"))):
        assert outcome(session, text, rules, {"p": "TABLE users"}) == "redirect_impossible"


def test_a_namesake_of_the_source_is_not_redirected(session):
    text = "SELECT * FROM vault.users"
    assert judged(session, text, policy(ALL, REDIRECT)).text == text


@pytest.mark.parametrize(
    "text",
    [
        "SELECT most_common_vals FROM pg_stats",
        "SELECT table_to_xml('pg_stats', true, true, '')",
        "SELECT schema_to_xml('pg_catalog', true, true, '')",
        "SELECT schema_to_xml('vault', true, true, '')",
    ],
)
def test_what_could_show_any_table_obeys_every_deny_and_redirect(session, text):
    no_public = rule("deny", "read", schemas=["public"])
    assert outcome(session, text, policy(ALL)) == "allow"
    assert outcome(session, text, policy(ALL, no_public)) == DENIED
    assert outcome(session, text, policy(ALL, REDIRECT)) == "redirect_impossible"


def test_a_computed_table_could_be_foreign(session):
    rules = policy(ALL, rule("deny", "unsafe_io", subtypes=["fdw_access"], objects=["*"]))
    text = "SELECT table_to_xml({}, true, true, '')"
    assert outcome(session, text.format("'users'"), rules) == "allow"
    assert outcome(session, text.format("('rem' || 'ote')::regclass"), rules) == DENIED


def test_doubt_does_not_lift_a_deny_that_selects_by_resolution_alone(session):
    rules = policy(ALL, rule("deny", "read", **RESOLVED))
    assert outcome(session, "RESET ALL; TABLE users", rules) == DENIED
    assert outcome(session, "SELECT table_to_xml(1, true, true, '') FROM users", rules) == DENIED
    assert outcome(session, "SELECT 1; TABLE missing", rules) == "allow"


def test_explain_runs_the_arguments_of_execute(session):
    session.execute("CREATE TEMP SEQUENCE n; PREPARE p (int) AS SELECT $1")
    text = "EXPLAIN EXECUTE p(setval('n', 7))"
    session.execute(text)
    assert session.execute("SELECT last_value FROM n").fetchone() == (7,)
    assert outcome(session, text, policy(rule("allow", "read")), {"p": "SELECT $1"}) == "no_rule"


def test_a_commit_that_execute_runs_is_a_commit(session):
    session.pgconn.prepare(b"p", b"COMMIT")
    session.execute("BEGIN; EXECUTE p")
    assert session.info.transaction_status.name == "IDLE"
    rules, prepared = policy(preset="read-only"), {"p": "COMMIT"}
    assert outcome(session, "SELECT 1; EXECUTE p", rules, prepared) == "allow"
    assert outcome(session, "EXECUTE p; SELECT 1", rules, prepared) == "read_only"


def test_execute_cannot_multiply_the_work_without_bound():
    prepared = {"p": "SELECT FROM " + ", ".join(f"t{n}" for n in range(MAX_NAMES))}
    times = MAX_USES // MAX_NAMES
    assert outcome(None, "EXECUTE p;" * times, policy(ALL), prepared, live=False) == "allow"
    judgement = judged(None, "EXECUTE p;" * 1000, policy(ALL), prepared, live=False)
    assert [each.reason for each in judgement.verdicts] == ["too_complex"] * 1000


def test_what_statements_reach_counts_once_if_they_are_alike(session, monkeypatch):
    monkeypatch.setattr("gatepass.sql.limits.MAX_USES", 35)
    alike = "; ".join(f"SELECT {n} FROM events" for n in range(10, 30))
    judgement = judged(session, alike, NO_SECRETS)
    last = judgement.statements[-1]
    assert judgement.verdict.decision == "allow"
    assert alike[last.start : last.end] == "SELECT 29 FROM events"
    assert [each.name for each in last.implied[0].objects] == ["events_1", "events_2"]
    unlike = "; ".join(f"SELECT e.c{n} FROM events e" for n in range(10))
    assert outcome(session, unlike, NO_SECRETS) == "too_complex"
