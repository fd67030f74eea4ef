"""Lexing, redaction, shapes and rewriting."""

import hashlib
import random
from dataclasses import replace

import postgast
import pytest

from gatepass.sql.classifier import classify
from gatepass.sql.lexing import Piece, pieces_of
from gatepass.sql.redaction import MAX_REDACTED_BYTES
from gatepass.sql.rewriting import replace_relations
from gatepass.sql.shapes import MAX_SHAPED_BYTES, shape_of
from gatepass.sql.vocabulary import Dialect
from tests.sql.classifying import cases, only, told

FRAGMENTS = r"""' ' '' E' e \ \' $$ $a$ $1 a$ " -- /* */ / - * 1 . 1.5e-3 0x1F x , ( U&' b'1'"""
ROUNDS = 1500
TOKEN_PIECES = {
    **dict.fromkeys(["SCONST", "USCONST", "BCONST", "XCONST"], Piece.STRING),
    **dict.fromkeys(["SQL_COMMENT", "C_COMMENT"], Piece.COMMENT),
}


def test_the_lexer_agrees_with_the_parsers_scanner():
    chance, fragments = random.Random(1), [*FRAGMENTS.split(), " ", " ", "\n"]
    texts = ["".join(chance.choices(fragments, k=chance.randrange(12))) for _ in range(ROUNDS)]
    assert sum(map(is_lexed_alike, [r"E'a'" + " -- c\n" + r"'\'' x", *texts])) > ROUNDS / 10


def is_lexed_alike(text):
    """False if the scanner rejects it."""
    pieces = list(pieces_of(text))
    assert "".join(written for _, written in pieces) == text
    try:
        tokens = postgast.scan(text).tokens
    except postgast.PgQueryError:
        return False
    ours = [piece for piece, written in pieces for _ in written]
    for token in tokens:
        name = postgast.pg_query_pb2.Token.Name(token.token)
        inside = ours[token.start : token.end]
        if name in TOKEN_PIECES:  # a prefix counts as code, and so does a break within a string
            assert inside[-1] is TOKEN_PIECES[name], text
        else:
            assert set(inside) <= {Piece.CODE, Piece.NAME}, text
    return True


REDACTED = r"""
SELECT * FROM a WHERE x = -7 AND y = 'hush' => SELECT * FROM a WHERE x = $1 AND y = $2
SELECT $2, E'hush\'', $q$hush$q$, true => SELECT $2, $3, $4, $5
SELECT/* hush /* hush */ hush */x -- hush => SELECT x
SELECT "it's" FROM a2 ORDER BY 7 => SELECT "it's" FROM a2 ORDER BY $1
SET app.x = hush => SET app.x = $1
ALTER ROLE é SET app.x = hush, U&"hush", 7 => ALTER ROLE é SET app.x = $1, $2, $3
ALTER SYSTEM SET app.x TO "hu""sh" => ALTER SYSTEM SET app.x TO $1
ALTER DATABASE d SET app.x = E'hush' => ALTER DATABASE d SET app.x = $1
ALTER FUNCTION f SET a.x = hush SET a.y = hush => ALTER FUNCTION f SET a.x = $1 SET a.y = $2
CREATE PROCEDURE p() SET a.x = hush AS 'hush' => CREATE PROCEDURE p() SET a.x = $1 AS $2
EXECUTE p('hush', 7) => EXECUTE p($1, $2)
COPY a TO PROGRAM 'hush' => COPY a TO PROGRAM $1
COMMENT ON TABLE a IS 'hush' => COMMENT ON TABLE a IS $1
CREATE TABLE a (x text DEFAULT 'hush') => CREATE TABLE a (x text DEFAULT $1)
ALTER ROLE r PASSWORD U&'hush' => ALTER ROLE r PASSWORD U&$1
NOTIFY c, 'hush' => NOTIFY c, $1
DO $$ hush $$ => DO $1
insert into a values ('it's hush') => INSERT … (34 characters, not parsed)
hush => … (4 characters, not parsed)
"""


@pytest.mark.parametrize(("sql", "expected"), cases(REDACTED))
def test_redaction(sql, expected):
    statement = only(sql)
    assert statement.redacted == expected
    assert "hush" not in statement.error


def test_redshift_credentials_are_redacted():
    statement = only("COPY a FROM 's3://b' CREDENTIALS 'hush'", Dialect.REDSHIFT)
    assert (statement.redacted, statement.holds_secret) == ("COPY a FROM $1 CREDENTIALS $2", True)


def test_a_redacted_text_is_cut_between_characters_but_digested_whole():
    one, other = (only("SELECT " + "漢字, " * 2000 + last) for last in "xy")
    assert MAX_REDACTED_BYTES - 3 <= len(one.redacted.encode()) <= MAX_REDACTED_BYTES
    assert one.redacted == other.redacted
    assert one.redacted.endswith("…")
    assert one.digest != other.digest


def test_the_digest_is_that_of_the_normalised_statement():
    _, statement = classify("BEGIN; SELECT x /* c */ FROM a WHERE y = 7;", Dialect.POSTGRES)
    expected = hashlib.sha256(b"SELECT x /* c */ FROM a WHERE y = $1").hexdigest()
    assert statement.digest == f"sha256:{expected}"


TEMPLATES = [
    "SELECT x FROM a1 WHERE y = # AND z = -#;",
    'SELECT #, #.#, #e+#, $1 FROM "t 1\'" GROUP BY # ORDER BY # LIMIT #',
    "INSERT INTO a VALUES (#, @), (@, #::numeric(#)); DELETE FROM b WHERE x[#] = @\n@",
    "SELECT interval @ day, date @, x#, f(@) FROM t#",
    "SELECT nextval(@), set_config(@, @, true)",
    "SET x = #; COPY a TO @; PREPARE TRANSACTION @",
    'SELECT * FROM U&"a!0061" UESCAPE @',
    "SELECT @ FROM a -- @\n, b",
    "SELECT $$@$$, E@, x@ FROM a",
]
NUMBERS = ["0", "1", "007", "999999999", "2147483647", "2147483648"]


def siblings(chance):
    """Two fillings of one template, with few differences."""
    template = chance.choice(TEMPLATES)
    one = [{"#": "5", "@": "'a'"}.get(each, each) for each in template]
    other = list(one)
    for at in chance.choices([at for at, each in enumerate(template) if each in "#@"], k=2):
        content = chance.choices(["''", *'a!1 "$;\n-\\'], k=chance.randrange(4))
        other[at] = chance.choice(NUMBERS) if template[at] == "#" else f"'{''.join(content)}'"
    return "".join(one), "".join(other)


def without_offsets(statement):
    mentions = tuple(replace(each, start=0, end=0) for each in statement.mentions)
    return replace(statement, start=0, end=0, mentions=mentions)


def test_texts_of_one_shape_are_classified_alike():
    chance, compared = random.Random(1), 0
    for one, other in (siblings(chance) for _ in range(ROUNDS // 3)):
        shape = shape_of(one.encode())
        if shape is None or shape != shape_of(other.encode()):
            continue
        compared += 1
        for a, b in zip(*(classify(text, Dialect.POSTGRES) for text in (one, other)), strict=True):
            assert not a.error.startswith("parse"), one
            assert (a.digest, a.redacted) == (b.digest, b.redacted), other
            assert a.depends_on_constants or without_offsets(a) == without_offsets(b), other
    assert compared > ROUNDS / 20


def test_a_shape_blanks_constants_and_nothing_else():
    assert shape_of(b"SELECT a1 FROM t_2 WHERE x = 123;") == b"SELECT a1 FROM t_2 WHERE x = 0;"
    assert shape_of(b"""SELECT "1 '", 'it''s "2', $3, -4.5""") == b"""SELECT "1 '", '', $3, -0.0"""


@pytest.mark.parametrize(
    "text",
    ["'\\'", "'é'", "1 -- c", "/**/", "$$a$$", "b'1'", 'U&"a"', "\0", " " * MAX_SHAPED_BYTES],
)
def test_a_doubtful_text_has_no_shape(text):
    assert shape_of(f"SELECT {text}".encode()) is None


REWRITTEN = """
SELECT users.id FROM users => SELECT users.id FROM "api"."safe" AS "users"
SELECT 'é users' FROM ñ, public /* . */ . "users" u => SELECT 'é users' FROM ñ, "api"."safe" u
SELECT FROM users"u" => SELECT FROM "api"."safe" "u"
; SELECT (SELECT 1 FROM ONLY Users TABLESAMPLE system (1))
    => ; SELECT (SELECT 1 FROM ONLY "api"."safe" AS "users" TABLESAMPLE system (1))
WITH users AS (SELECT FROM users) SELECT FROM users
    => WITH users AS (SELECT FROM "api"."safe" AS "users") SELECT FROM users
SELECT public.a.x FROM public.a, users => SELECT public.a.x FROM public.a, "api"."safe" AS "users"
"""


@pytest.mark.parametrize(("sql", "expected"), cases(REWRITTEN))
def test_rewriting(sql, expected):
    statement = only(sql)
    (mention,) = [each for each in statement.mentions if each.relation.name == "users"]
    assert statement.not_rewritable == mention.not_rewritable == ""
    assert replace_relations(sql, [(mention, "api.safe")]) == expected
    assert "users" not in told(only(expected).effects)


NOT_REWRITABLE = """
TABLE users => no alias
SELECT FROM users * => cannot take an alias
SELECT FROM ONLY (users) => cannot take an alias
SELECT FROM U&"users" => cannot take an alias
SELECT public.users.id FROM users => schema
SELECT FROM users FOR SHARE => locking clause
SELECT * INTO a FROM users => INTO
SELECT ts_stat('TABLE users') FROM users => in a string
WITH a AS (DELETE FROM b) SELECT FROM users => changes rows
COPY users TO STDOUT => not a plain SELECT
"""


@pytest.mark.parametrize(("sql", "why"), cases(NOT_REWRITABLE))
def test_what_cannot_be_rewritten(sql, why):
    statement = only(sql)
    assert why in (statement.not_rewritable or statement.mentions[0].not_rewritable)
