"""The lookup, on real servers and in sessions that do their best to mislead it."""

import json
from base64 import b64encode

import pytest

from gatepass.sql.catalog import (
    LOOKUP,
    Entry,
    Name,
    NameKind,
    Origin,
    UnreadableLookupError,
    function_name,
    lookup_argument,
    read_lookup,
)
from gatepass.sql.lookup import MAX_ROWS
from gatepass.sql.reach import Use
from tests.support.catalogs import look_up
from tests.support.databases import Protected

SCHEMA = """
    SET ROLE app;
    CREATE SCHEMA other;
    CREATE TABLE other.users (id int);
    CREATE TABLE "Users" (id int);
    CREATE TABLE "a ""b"".c\\ 'ソ'" (id int);
    CREATE VIEW names AS SELECT name FROM safe_users;
    CREATE VIEW spenders AS SELECT * FROM users WHERE id IN (SELECT user_id FROM orders);
    CREATE MATERIALIZED VIEW copied AS SELECT * FROM secrets;
    CREATE TABLE events (year int, month int) PARTITION BY LIST (year);
    CREATE TABLE events_1 PARTITION OF events FOR VALUES IN (1) PARTITION BY LIST (month);
    CREATE TABLE events_1_1 PARTITION OF events_1 FOR VALUES IN (1);
    CREATE TABLE events_2 PARTITION OF events FOR VALUES IN (2);
    CREATE TABLE mother (); CREATE TABLE father ();
    CREATE TABLE daughter () INHERITS (mother, father);
    CREATE TABLE stepson () INHERITS (father);
    CREATE TABLE teams (id int PRIMARY KEY, parent int REFERENCES teams ON DELETE CASCADE);
    CREATE TABLE members (id int PRIMARY KEY REFERENCES teams ON DELETE CASCADE);
    CREATE TABLE badges (id int UNIQUE REFERENCES members ON DELETE SET NULL);
    CREATE TABLE prints (id int REFERENCES badges (id) ON UPDATE CASCADE);
    CREATE TABLE fans (id int REFERENCES teams);
    CREATE TYPE other.mood AS ENUM ();
    CREATE FUNCTION other.f(a other.mood[], b text, OUT c int) RETURN 1;
    CREATE FUNCTION other.left(text, int DEFAULT 1) RETURNS int STABLE RETURN 1;
    RESET ROLE;
    CREATE OPERATOR other.@@@ (RIGHTARG = text, FUNCTION = pg_read_file);
    CREATE SCHEMA closed;
    CREATE TABLE closed.users (id int);
    CREATE FOREIGN DATA WRAPPER nothing;
    CREATE SERVER far FOREIGN DATA WRAPPER nothing;
    CREATE FOREIGN TABLE remote (id int) SERVER far;
"""
ODD = "a \"b\".c\\ 'ソ'"


@pytest.fixture(scope="module", params=["protected_server", "server_18"])
def database(request):
    with request.getfixturevalue(request.param).database() as database:
        database.admin(SCHEMA)
        yield database


@pytest.fixture
def connection(database):
    with database.connect() as connection:
        yield connection


def relation(name, schema="", use=Use.READ, anywhere=False):
    return Name(NameKind.RELATION, name, schema, use, anywhere)


def entry(connection, name):
    return look_up(connection, [name]).entries[name]


def identities(connection, name):
    found = entry(connection, name)
    assert found.is_complete
    return [each.identity for each in (*found.relations, *found.functions)]


EVERY_KIND = [
    *(relation(name, use=use, schema="public") for name in ("spenders", "teams") for use in Use),
    *(relation(name, "public") for name in ("events_1", "remote", ODD, "missing")),
    relation("users", anywhere=True),
    Name(NameKind.FUNCTION, "f", "other"),
    Name(NameKind.OPERATOR, "@@@", "other"),
    Name(NameKind.ATTRIBUTE, "pg_sleep"),
    function_name(764),
]


def test_names_resolve_as_the_session_would_resolve_them(connection):
    assert identities(connection, relation("users")) == ["public.users"]
    assert identities(connection, relation("Users")) == ["public.Users"]
    assert identities(connection, relation(ODD)) == [f"public.{ODD}"]
    assert identities(connection, relation("pg_class")) == ["pg_catalog.pg_class"]
    connection.execute("SET search_path = other, public")
    assert identities(connection, relation("users")) == ["other.users"]
    assert identities(connection, relation("users", "public")) == ["public.users"]


def test_a_temporary_table_shadows_unless_the_path_puts_it_last(connection):
    connection.execute("CREATE TEMP TABLE users ()")
    (own_schema,) = connection.execute("SELECT pg_my_temp_schema()::regnamespace::text").fetchone()
    for schema in ("", "pg_temp", own_schema):
        assert identities(connection, relation("users", schema)) == ["pg_temp.users"]
    connection.execute("SET search_path = public, pg_temp")
    assert identities(connection, relation("users")) == ["public.users"]


def test_anywhere_finds_every_namesake_but_those_of_other_sessions(database, connection):
    with database.connect() as another:
        another.execute("CREATE TEMP TABLE users ()")
        found = identities(connection, relation("users", anywhere=True))
    assert found == ["closed.users", "other.users", "public.users"]
    assert identities(connection, relation("users", "closed", anywhere=True)) == ["closed.users"]


def test_missing_forbidden_and_absurd_names_are_empty_and_spoil_no_transaction(connection):
    places = [("missing", ""), ("users", "nowhere"), ("users", "closed"), ("users", "pg_temp")]
    places += [("x", "pg_toast"), ("x", "pg_temp_9999"), ("1259", ""), ("-", "-"), ("x", "11")]
    places += [("a.b.c.d", ""), ('"', '"'), ("", ""), ("a\0", ""), ("\ud800", ""), ("x" * 999, "")]
    kinds = set(NameKind) - {NameKind.OID}
    names = [Name(kind, name, schema) for name, schema in places for kind in kinds]
    names += [function_name(oid) for oid in (0, 1, -1, 2**32 - 1)]
    with connection.transaction():
        assert look_up(connection, names).entries == dict.fromkeys(names, Entry())
        assert connection.execute("SELECT 1").fetchone() == (1,)


@pytest.mark.parametrize(
    ("name", "use", "expected"),
    [
        ("users", Use.READ, ""),
        ("names", Use.READ, "read safe_users by names, read users by names"),
        ("copied", Use.READ, "read secrets by copied"),
        ("safe_users", Use.INSERT, "insert users by safe_users"),
        ("safe_users", Use.DEFINE, ""),
        (
            "spenders",
            Use.MODIFY,
            "modify orders by spenders, read orders by spenders, "
            "modify users by spenders, read users by spenders",
        ),
        ("events", Use.READ, "read events_1, read events_1_1, read events_2"),
        ("events_1", Use.DEFINE, "define events, define events_1_1"),
        ("events_1_1", Use.DELETE, "delete events, delete events_1"),
        ("mother", Use.READ, "read daughter, read father"),
        ("teams", Use.READ, ""),
        ("teams", Use.MODIFY, ""),
        ("teams", Use.DELETE, "modify badges, delete members, modify prints"),
        (
            "teams",
            Use.TRUNCATE,
            "truncate badges, truncate fans, truncate members, truncate prints",
        ),
    ],
)
def test_what_a_relation_reaches(connection, name, use, expected):
    asked = relation(name, use=use)
    alone = entry(connection, asked)
    described = (
        f"{each.use} {each.relation.name}{each.through.replace('public.', ' by ')}"
        for each in alone.reached
    )
    assert ", ".join(described) == expected
    assert look_up(connection, [*EVERY_KIND, asked]).entries[asked] == alone


def test_a_foreign_table_has_its_server(connection):
    assert entry(connection, relation("remote")).relations[0].server == "far"
    assert entry(connection, relation("users")).relations[0].server == ""


def test_functions_are_all_the_overloads_on_the_path(connection):
    left = Name(NameKind.FUNCTION, "left")
    assert identities(connection, left) == ["pg_catalog.left(text, integer)"]
    # The server's own hides it from `pg_function_is_visible`, yet `left('x')` calls it.
    connection.execute("SET search_path = other")
    assert connection.execute("SELECT left('x')").fetchone() == (1,)
    assert [(f.schema, f.origin, f.is_volatile) for f in entry(connection, left).functions] == [
        ("other", Origin.USER, False),
        ("pg_catalog", Origin.SERVER, False),
    ]
    assert identities(connection, Name(NameKind.FUNCTION, "f")) == ["other.f(other.mood[], text)"]
    assert identities(connection, Name(NameKind.OPERATOR, "@@@")) == [
        "pg_catalog.pg_read_file(text)"
    ]
    assert identities(connection, function_name(764)) == ["pg_catalog.lo_import(text)"]


def test_common_column_names_are_not_taken_for_calls(connection):
    columns = ["name", "date", "text", "count", "length", "version", "oid", "system", "age", "f"]
    names = [Name(NameKind.ATTRIBUTE, column) for column in columns]
    assert look_up(connection, names).entries == dict.fromkeys(names, Entry())


@pytest.mark.parametrize(
    "setting",
    [
        "search_path = ''",
        "search_path = pg_temp, other",
        "client_encoding = SJIS",
        "client_encoding = LATIN1",
        "standard_conforming_strings = off",
        "quote_all_identifiers = on",
        "bytea_output = escape",
        "array_nulls = off",
        "transform_null_equals = on",
        "default_transaction_read_only = on",
        "default_transaction_isolation = serializable",
    ],
)
def test_no_setting_changes_the_answer(connection, setting):
    expected = look_up(connection, EVERY_KIND).entries
    connection.execute(f"SET {setting}")
    found = look_up(connection, EVERY_KIND)
    assert found.entries == expected
    assert found.client_encoding == connection.info.parameter_status("client_encoding")
    assert found.standard_conforming_strings == ("conforming" not in setting)
    assert found.read_only_by_default == ("read_only" in setting)
    assert connection.execute("SELECT pg_my_temp_schema()").fetchone() == (0,)


def test_nothing_on_the_path_can_stand_in_for_what_it_uses(connection):
    """Every operator, and each function, type and table that the query has a word for."""
    expected = look_up(connection, EVERY_KIND).entries
    with connection.transaction(force_rollback=True):
        connection.execute("CREATE SCHEMA trap")
        traps = connection.execute(
            """
            WITH word AS (SELECT DISTINCT regexp_split_to_table(%s, '[^a-z0-9_]+') AS word)
            SELECT format('CREATE TABLE trap.%%I ()', typname) FROM pg_type, word
            WHERE typname = word
            UNION
            SELECT format(
                'CREATE FUNCTION trap.%%I(%%s) RETURNS bool LANGUAGE plpgsql '
                'AS $$BEGIN RAISE ''trapped''; END$$',
                proname, replace(oidvectortypes(proargtypes), '"any"', 'anyelement'))
            FROM pg_proc WHERE NOT 'internal'::regtype = ANY(proargtypes)
                AND NOT 'cstring'::regtype = ANY(proargtypes)
                AND (proname IN (TABLE word) OR oid IN (
                    SELECT oprcode FROM pg_operator WHERE oprname = ANY(%s)))
            """,
            (LOOKUP, symbols := ["=", "<>", "<", ">", ">=", "-", "<@", "!~*"]),
        ).fetchall()
        traps += connection.execute(
            """
            SELECT format('CREATE OPERATOR trap.%%s (LEFTARG = %%s, RIGHTARG = %%s, '
                'FUNCTION = trap.%%I)', oprname, oprleft::regtype, oprright::regtype, proname)
            FROM pg_operator JOIN pg_proc p ON p.oid = oprcode
            WHERE oprname = ANY(%s) AND oprleft <> 0
            """,
            (symbols,),
        ).fetchall()
        connection.execute(";".join(trap for (trap,) in traps))
        connection.execute("SET LOCAL search_path = trap, pg_catalog")
        assert look_up(connection, EVERY_KIND).entries == expected
        with pytest.raises(Exception, match="trapped"):
            connection.execute("SELECT 1 = 1")


def test_it_neither_takes_nor_waits_for_a_lock_on_what_it_looks_up(database, connection):
    with database.connect(**database.server.superuser) as locker, locker.transaction():
        locker.execute("LOCK spenders, teams, members, events, other.users")
        with connection.transaction():
            connection.execute("SET LOCAL lock_timeout = '5s'")
            look_up(connection, EVERY_KIND)
            held = "SELECT FROM pg_locks WHERE pid = pg_backend_pid() AND relation >= 16384"
            assert connection.execute(held).fetchall() == []


def test_the_planner_finds_it_too_cheap_to_compile(connection):
    connection.execute(f"PREPARE lookup AS {LOOKUP}")
    argument = lookup_argument([relation(f"t{number}") for number in range(500)]).decode()
    (plan,) = connection.execute(f"EXPLAIN (FORMAT JSON) EXECUTE lookup('{argument}')").fetchone()
    (threshold,) = connection.execute("SHOW jit_above_cost").fetchone()
    assert plan[0]["Plan"]["Total Cost"] < float(threshold) / 10


def test_an_old_snapshot_sees_new_names_and_does_not_vouch_for_them(protected):
    connection = protected.connect()
    connection.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    protected.admin("ALTER TABLE secrets RENAME TO hidden; CREATE VIEW late AS TABLE hidden")
    assert identities(connection, relation("hidden")) == ["public.hidden"]
    assert identities(connection, relation("secrets")) == []
    assert not entry(connection, relation("late")).is_complete


@pytest.mark.parametrize("encoding", ["LATIN1", "SQL_ASCII"])
def test_databases_in_other_encodings(protected_server, encoding):
    name = f"in_{encoding.lower()}"
    protected_server.admin(
        f"CREATE DATABASE {name} OWNER app TEMPLATE template0 ENCODING {encoding} "
        "LOCALE_PROVIDER libc LOCALE 'C'"
    )
    with Protected(protected_server, name).connect(client_encoding="UTF8") as connection:
        connection.execute("CREATE TABLE été (); CREATE VIEW summer AS TABLE été")
        assert identities(connection, relation("été")) == ["public.été"]
        assert entry(connection, relation("summer")).reached[0].relation.name == "été"
        # The parser and this server need not read these alike.
        assert not entry(connection, relation("Été")).is_complete
        assert not entry(connection, relation("é" * 31)).is_complete
    protected_server.admin(f"DROP DATABASE {name}")


def answer(named=(), links=(), functions=()):
    return b64encode(json.dumps(["UTF8", "UTF8", True, False, named, links, functions]).encode())


@pytest.mark.parametrize(("count", "is_complete"), [(MAX_ROWS, True), (MAX_ROWS + 1, False)])
def test_an_answer_that_was_cut_short_is_incomplete(count, is_complete):
    names = [relation("t"), Name(NameKind.FUNCTION, "f")]
    links = [["0", "", "1", ["public", "t"], None, True]] * count
    functions = [[1, ["public", "f"], [], True, False, None]] * count
    entries = read_lookup(names, answer([[0, "1", True]], links, functions)).entries
    assert [each.is_complete for each in entries.values()] == [is_complete] * 2


@pytest.mark.parametrize(
    "value",
    [
        b"",
        b"x",
        b64encode(b"{}"),
        b64encode(b"[" * 100_000),
        answer(links=[[1]]),
        answer(links=[["7", "child", "1", ["public", "t"], None, True]]),
        answer(functions=[[0, ["public", "f"], [1], True, True, None]]),
    ],
    ids=lambda value: value[-12:].decode(),
)
def test_an_unreadable_answer_is_an_error(value):
    with pytest.raises(UnreadableLookupError):
        read_lookup([relation("t")], value)
