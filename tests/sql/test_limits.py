"""The edges of what is seen, as docs/sql-limits.md has them. Each limit comes with its remedy."""

import pytest

from tests.support.catalogs import RESOLVED, judged, outcome, policy, rule

ALL = rule("allow")
DENY_SECRETS = rule("deny", objects=["secrets"])
NO_SECRETS = policy(ALL, DENY_SECRETS)
DENIED = "denied_by_rule"


@pytest.fixture
def session(session):
    with session.transaction(force_rollback=True):
        yield session


@pytest.mark.parametrize(
    "text",
    [
        "CREATE TEMP VIEW v AS SELECT query_to_xml('TABLE users', true, true, '')",
        "CREATE TEMP VIEW v AS SELECT table_to_xml('users'::text, true, true, '')",
        "CREATE TEMP VIEW v AS SELECT set_config('search_path', 'vault', false)",
        "CREATE TABLE t (a text DEFAULT set_config('search_path', 'vault', false))",
        "ALTER TABLE teams ADD a xml DEFAULT query_to_xml('TABLE users', true, true, '')",
        "CREATE DOMAIN d AS text CHECK (set_config('search_path', VALUE, false) <> '')",
        "DECLARE c CURSOR FOR SELECT table_to_xml('users'::text, true, true, '')",
    ],
)
def test_a_lookup_or_a_change_of_path_cannot_be_stored_for_later(session, text):
    assert judged(session, text, NO_SECRETS).verdict.decision == "deny"
    session.execute(text)


@pytest.mark.parametrize(
    "text",
    [
        "CREATE TABLE t AS SELECT query_to_xml('TABLE users', true, true, '')",
        "CREATE VIEW v AS SELECT table_to_xml('users', true, true, '')",
        "CREATE TABLE t (id int DEFAULT nextval('users_id_seq'::regclass))",
        "CREATE TABLE t (id int); INSERT INTO t VALUES (1); TABLE t",
    ],
)
def test_what_is_bound_or_run_at_once_is_allowed(session, text):
    assert outcome(session, text, NO_SECRETS) == "allow"


def test_a_view_of_the_settings_changes_the_path(session):
    session.execute("CREATE VIEW knobs AS TABLE pg_settings")
    text = "UPDATE knobs SET setting = 'vault' WHERE name = 'search_path'; TABLE users"
    assert outcome(session, text, NO_SECRETS) == DENIED
    assert session.execute(text).set_result(-1).fetchall() == [(1, "swordfish")]


def test_statistics_could_be_of_any_table(session):
    assert outcome(session, "TABLE pg_stats", NO_SECRETS) == DENIED
    assert outcome(session, "TABLE pg_stats", policy(ALL)) == "allow"


@pytest.mark.parametrize(
    ("setup", "text", "remedy"),
    [
        ("", "SELECT leak()", rule("deny", "procedural", objects=["leak"])),
        ("CREATE VIEW v AS SELECT leak()", "TABLE v", rule("deny", objects=["v"])),
        (
            "ALTER TABLE teams ADD a text DEFAULT leak()",
            "INSERT INTO teams VALUES (1) RETURNING a",
            rule("deny", objects=["teams"]),
        ),
        (
            "CREATE RULE r AS ON DELETE TO teams DO INSTEAD SELECT value FROM secrets",
            "DELETE FROM teams",
            rule("deny", objects=["teams"]),
        ),
        (
            """CREATE FUNCTION t() RETURNS trigger LANGUAGE plpgsql
                AS 'BEGIN new.item = leak(); RETURN new; END';
            CREATE TRIGGER t BEFORE UPDATE ON orders FOR EACH ROW EXECUTE FUNCTION t()""",
            "UPDATE orders SET total = 0 RETURNING item",
            rule("deny", objects=["orders"]),
        ),
    ],
    ids=["function", "view", "default", "rule", "trigger"],
)
def test_code_in_the_database_is_not_read(session, setup, text, remedy):
    session.execute(setup)
    assert outcome(session, text, NO_SECRETS) == "allow"
    assert outcome(session, text, policy(ALL, DENY_SECRETS, remedy)) == DENIED
    assert session.execute(text).fetchone() == ("swordfish",)


def test_a_cast_is_not_escalated_and_cannot_be_created(session):
    creation = "CREATE CAST (orders AS text) WITH FUNCTION hint(orders)"
    assert outcome(session, creation, NO_SECRETS) == "no_rule"
    session.execute(creation)
    text = "SELECT o::text FROM orders o"
    assert outcome(session, text, policy(rule("allow", "read"), escalateUnknownFunctions=True)) == (
        "allow"
    )
    assert session.execute(text).fetchone() == ("swordfish",)


def test_an_allow_of_a_view_covers_tables_that_no_rule_names(session):
    only_peek = rule("allow", objects=["peek"])
    assert outcome(session, "DELETE FROM peek", policy(only_peek)) == "allow"
    assert outcome(session, "DELETE FROM peek", policy(only_peek, DENY_SECRETS)) == DENIED


def test_a_redirect_does_not_reach_into_views(session):
    redirect = rule(
        "redirect",
        "read",
        relations=["public.secrets"],
        redirect={"relation": "public.teams"},
        **RESOLVED,
    )
    assert outcome(session, "TABLE peek", policy(ALL, redirect)) == "allow"
    named = rule("allow", "read", relations=["public.orders"], **RESOLVED)
    assert outcome(session, "TABLE peek", policy(named, redirect)) == "no_rule"


def test_other_sessions_texts_need_a_rule_of_their_own(session):
    remedy = rule("deny", objects=["pg_stat_{activity,statements}", "pg_stat_get_*"])
    for text in ("TABLE pg_stat_activity", "SELECT * FROM pg_stat_get_activity(NULL)"):
        assert outcome(session, text, NO_SECRETS) == "allow"
        assert outcome(session, text, policy(ALL, remedy)) == DENIED


def test_where_true_is_a_where(session):
    rules = policy(rule("allow", "delete", requireWhere=True))
    assert outcome(session, "DELETE FROM teams", rules) == "no_rule"
    assert outcome(session, "DELETE FROM teams WHERE true", rules) == "allow"
