"""Texts that are large, deep or made to blow up."""

import random

import pytest

from gatepass.sql import limits
from gatepass.sql.classifier import classify, classify_or_raise, statements
from gatepass.sql.classifier.thinning import ALWAYS_KEPT, thinned
from gatepass.sql.limits import TooComplexError
from gatepass.sql.vocabulary import Dialect
from tests.sql.classifying import only, told


def nested_assignments(levels, gap=""):
    sql = "SELECT 1"
    for _ in range(levels):
        sql = f"WITH w AS (UPDATE a SET (x, y[f(1)], z){gap}= ARRAY[1, ({sql})]) TABLE w"
    return sql


TOO_COMPLEX = {
    "a chain": (lambda: "SELECT 1" + "+1" * 4000, "nested too deeply"),
    "a chain beyond any usual stack": (lambda: "SELECT 1" + "+1" * 100_000, "nested too deeply"),
    "a longer chain": (lambda: "SELECT 1" + "+" * 1_000_001, "operators and keywords"),
    "brackets": (lambda: "SELECT " + "(" * 20_000 + "1" + ")" * 20_000, "nested too deeply"),
    "subqueries": (lambda: "SELECT (" * 2000 + "1" + ")" * 2000, "nested too deeply"),
    "a chain in a string": (lambda: f"SELECT ts_stat('SELECT 1{'+1' * 4000}')", "too deeply"),
    "assignments": (lambda: nested_assignments(40), "assignments to rows"),
    "disguised assignments": (lambda: nested_assignments(40, "/*)*/"), "assignments to rows"),
    "statements": (lambda: "END;" * (limits.MAX_STATEMENTS + 1), "10,000 statements"),
    "names": (lambda: "LOCK " + ",".join(f"t{n}" for n in range(10_001)), "different names"),
    "uses": (lambda: f"LOCK {','.join(f't{n}' for n in range(2001))};" * 100, "names in all"),
    "bytes": (lambda: "é" * (limits.MAX_BYTES // 2 + 1), "longer than 32 MiB"),
}


@pytest.mark.parametrize(("make", "why"), TOO_COMPLEX.values(), ids=TOO_COMPLEX)
def test_too_complex(make, why):
    with pytest.raises(TooComplexError, match=why):
        classify_or_raise(make(), Dialect.POSTGRES)


def test_classify_calls_it_unknown():
    statement = only("SELECT 1" + "+1" * 4000)
    assert told(statement.effects) == "unknown"
    assert "nested too deeply" in statement.error


def test_assignments_cannot_hide_in_a_string():
    assert only(f"SELECT ts_stat('{nested_assignments(40)}')").effects[0].group == "unknown"


def test_what_is_merely_long_is_classified():
    union = 'SELECT \'}\\\' FROM "a""["' + " UNION SELECT 1" * 1500
    assert told(only(union).effects) == 'read a"['
    columns = ", ".join(f"column_{n}" for n in range(100))
    assert told(only(f"UPDATE a SET ({columns}) = ({columns})").effects) == "modify a"
    assert told(only(nested_assignments(3)).effects) == "modify a; read"


def test_repeated_rows_are_blanked_in_place():
    values = ["NULL", "true", "-1.5", "DEFAULT", "'x'"] * 20
    rows = [f"({n}, {values[n]}, 'é, ''{n}\\n'::text, now(), ARRAY[-1.5])" for n in range(100)]
    text = f"INSERT INTO a VALUES {', '.join(rows)}"
    assert len(thinned(text)) == len(text)
    assert thinned(text).count("now()") == ALWAYS_KEPT + 2


ITEMS = r"""1 | -2.5 | 'a' | 'b' | 'é,(1),' | (1, 'a') | (2, 'b''x') | (E'\'),(1', 1) | ('\', 1)
    | (f(1)) | (t1.x) | (t2.y) | (f1()) | (f2()) | (1 + 1) | (1 % 1) | (TABLE t1) | (TABLE t2)
    | (nextval('a')) | (nextval('b')) | (SELECT 1 FROM t1) | (1 /* ), (1), ( */) | ($$,1,1,$$)
    | ("1,1,"()) | (1).g | (NULL, true) | (t. null) | (t. true)
    | (1 -- ),(1),(
    )"""


def test_blanking_changes_no_classification(monkeypatch):
    chance = random.Random(1)
    for template in ["SELECT %s FROM ñ", "SELECT f(%s); SELECT FROM b"] * 40:
        items = chance.choices(ITEMS.split("|"), k=chance.randrange(1, 8)) * 12
        text = template % ",".join(["0"] * (ALWAYS_KEPT + 3) + items)
        assert thinned(text) != text
        monkeypatch.setattr(statements, "THINNED_ABOVE", len(text))
        whole = classify(text, Dialect.POSTGRES)
        assert not whole[0].error
        monkeypatch.setattr(statements, "THINNED_ABOVE", 0)
        assert classify(text, Dialect.POSTGRES) == whole
