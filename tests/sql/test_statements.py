"""What is known of a statement besides its effects."""

import pytest

from gatepass.sql.classifier import SearchPath, classify
from gatepass.sql.effects import Boundary
from gatepass.sql.vocabulary import Dialect
from tests.sql.classifying import only, told

FLAGS = {
    "unsettles": (
        """SET search_path = s | SET LOCAL ROLE r | RESET ROLE | RESET ALL | DISCARD TEMP
        | SET NAMES 'sjis' | SET standard_conforming_strings = off | DO '' | CALL p()
        | SELECT set_config('search_path', '', true) | UPDATE pg_settings SET setting = ''
        | SELECT 1 INTO a | CREATE TEMP TABLE a () | ALTER TABLE a RENAME TO b | DROP VIEW v
        | GRANT USAGE ON SCHEMA s TO r | nonsense""",
        """SELECT 1 | DELETE FROM a | SET work_mem = 1 | SELECT set_config('jit', $1, false)
        | BEGIN | DISCARD PLANS | PREPARE p AS SELECT set_config('role', 'r', true)""",
    ),
    "lifts_read_only": (
        """BEGIN READ WRITE | START TRANSACTION READ WRITE, READ ONLY | SET TRANSACTION READ WRITE
        | SET SESSION CHARACTERISTICS AS TRANSACTION READ WRITE | SET transaction_read_only = 0
        | SET LOCAL "Transaction_Read_Only" TO DEFAULT | RESET transaction_read_only
        | SET default_transaction_read_only = of | SELECT set_config($1, 'off', false)
        | SELECT set_config('transaction_read_only', $1, true) | COMMIT PREPARED 'x'
        | UPDATE pg_settings SET setting = 'off'""",
        """BEGIN | BEGIN ISOLATION LEVEL SERIALIZABLE, READ ONLY | SET TRANSACTION READ ONLY
        | SET TRANSACTION SNAPSHOT 's' | SET transaction_read_only = ON | RESET ALL | DISCARD ALL
        | SELECT set_config('transaction_read_only', 'true', true) | SET work_mem = 0""",
    ),
    "depends_on_constants": (
        """SELECT pg_read_file('f') | SELECT set_config('a', 'b', true) | SELECT nextval('n')
        | SELECT ts_stat('TABLE a') | COPY a TO 'f' | SET transaction_read_only = 1 | nonsense""",
        "SELECT lower('a') FROM a WHERE x = 1 | INSERT INTO a VALUES (1) | BEGIN",
    ),
    "holds_secret": (
        """ALTER ROLE r PASSWORD 'p' | CREATE USER r PASSWORD 'p' | ALTER ROLE r PASWORD 'p'
        | CREATE USER MAPPING FOR r SERVER s OPTIONS (password 'p') | SELECT dblink('c', 'q')
        | ALTER SUBSCRIPTION s CONNECTION 'c' | SET app.api_key = 'k' | SELECT crypt('p', 's')
        | ALTER SYSTEM SET primary_conninfo = 'c' | ALTER ROLE r SET app.token = 't'
        | DO $$ BEGIN ALTER ROLE r PASSWORD 'p'; END $$
        | CREATE PROCEDURE p() LANGUAGE sql AS $$ ALTER ROLE r PASSWORD 'p' $$""",
        "ALTER ROLE r NOLOGIN | SELECT 'password' | SET work_mem = 1 | DO 'BEGIN END'",
    ),
    "has_quoted_queries": ("SELECT ts_stat('TABLE a')", "SELECT table_to_xml('a', true, true, '')"),
    "copies_in": ("COPY a FROM STDIN | COPY a FROM STDOUT", "COPY a FROM 'f' | COPY a TO STDOUT"),
}


@pytest.mark.parametrize("flag", FLAGS)
def test_flags(flag):
    set_on, unset_on = (each.split("|") for each in FLAGS[flag])
    assert [sql for sql in set_on if not getattr(only(sql), flag)] == []
    assert [sql for sql in unset_on if getattr(only(sql), flag)] == []


@pytest.mark.parametrize(
    ("sql", "field", "expected"),
    [
        ("START TRANSACTION", "boundary", Boundary.BEGIN),
        ("END", "boundary", Boundary.END),
        ("ABORT", "boundary", Boundary.END),
        ("PREPARE TRANSACTION 'x'", "boundary", Boundary.END),
        ("COMMIT AND CHAIN", "boundary", Boundary.WITHIN),
        ("ROLLBACK TO s", "boundary", Boundary.WITHIN),
        ("SELECT 1", "boundary", None),
        ('EXECUTE "P"', "executes", "P"),
        ("EXPLAIN CREATE TABLE a AS EXECUTE p", "executes", "p"),
        ("DEALLOCATE p", "deallocates", "p"),
        ("DEALLOCATE ALL", "deallocates", ""),
        ("DISCARD ALL", "deallocates", ""),
        ("DISCARD PLANS", "deallocates", None),
        ("DECLARE c CURSOR FOR SELECT 1", "declares_cursor", "c"),
        ("EXPLAIN ANALYZE DECLARE c CURSOR FOR SELECT 1", "declares_cursor", None),
        ("DECLARE c SCROLL CURSOR FOR SELECT 1", "holds_cursor", False),
        ("DECLARE c CURSOR WITH HOLD FOR SELECT 1", "holds_cursor", True),
        ("MOVE c", "uses_cursor", "c"),
        ("CLOSE ALL", "uses_cursor", None),
        ("SELECT 1 INTO a", "verb", "SELECT_INTO"),
        ("EXPLAIN EXECUTE p", "verb", "EXPLAIN"),
        ("CREATE FUNCTION f() RETURNS int SET jit = off RETURN 1", "verb", "CREATE_FUNCTION"),
    ],
)
def test_fields(sql, field, expected):
    assert getattr(only(sql), field) == expected


def test_prepare_keeps_what_it_prepares():
    name, body = only("PREPARE p (text) AS SELECT set_config('role', $1, true) FROM a").prepares
    assert (name, body.verb, body.unsettles, body.prepares) == ("p", "SELECT", True, None)
    assert told(body.effects) == "read a; session/set_local guc:role; session/set_role guc:role"


def test_calls_operators_and_attributes():
    statement = only(
        "SELECT s.F(a.g), (x).h, 1 OPERATOR(s.+) 2, 1 BETWEEN 2 AND 3, 1 <> ALL (TABLE b)"
        " FROM a TABLESAMPLE m (1) NATURAL JOIN c ORDER BY 1 USING <<"
    )
    calls, operators, attributes = (
        {(each.schema, each.name) for each in found}
        for found in (statement.calls, statement.operators, statement.attributes)
    )
    assert calls == {("s", "f"), ("", "m")}
    assert operators == {("s", "+"), ("", ">="), ("", "<="), ("", "<>"), ("", "="), ("", "<<")}
    assert attributes == {("", "g"), ("", "h")}


def test_what_is_created_is_new():
    created, source = (each.objects[0] for each in only("CREATE TEMP VIEW a AS TABLE a").effects)
    assert (created.is_new, created.resolved_schema, source.is_new) == (True, "pg_temp", False)


@pytest.mark.parametrize(
    ("sql", "path", "expected"),
    [
        ("TABLE s.a", SearchPath(True, frozenset("a")), "qualified_syntactic"),
        ("SELECT FROM s.a, b", SearchPath(), "unqualified_syntactic"),
        ("TABLE a", SearchPath(is_changed=True), "ambiguous_after_search_path"),
        ("SELECT FROM a, b", SearchPath(True, frozenset("b")), "maybe_temp_shadowed"),
        ("SELECT pg_read_file(x)", SearchPath(), "unresolved"),
        ("nonsense", SearchPath(), "unresolved"),
    ],
)
def test_an_effect_takes_its_worst_resolution(sql, path, expected):
    assert classify(sql, Dialect.POSTGRES, path)[0].effects[0].resolution == expected


@pytest.mark.parametrize("sql", ["", " ;; ", "-- x", "/* /* */ ; DROP TABLE a */"])
def test_a_text_may_have_no_statement(sql):
    assert classify(sql, Dialect.POSTGRES) == ()


def test_offsets_count_characters():
    text = "/* é */ SELECT 'ü;' ;; -- 漢\n (TABLE ñ) \n"
    spans = [text[each.start : each.end] for each in classify(text, Dialect.POSTGRES)]
    assert spans == ["SELECT 'ü;'", "(TABLE ñ)"]


@pytest.mark.parametrize(
    ("sql", "error"),
    [
        ("SELECT 1; SELECT FROM 'hush'", "syntax error at character 23"),
        ("SELECT 'hush", "unterminated quoted string at character 8"),
        ("SELECT 1\0; DROP TABLE a", "a zero byte at character 9"),
        ("SELECT '\udcff'", "invalid UTF-8 at character 9"),
        ("SELECT E'\\xff'", "invalid byte sequence for encoding"),
    ],
)
def test_a_text_that_does_not_parse_is_one_unknown_statement(sql, error):
    statement = only(sql)
    assert (told(statement.effects), statement.error) == ("unknown", f"parse: {error}")
