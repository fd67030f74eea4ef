"""Globs and message templates, as agentsh writes them."""

from fnmatch import fnmatchcase

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gatepass.errors import InvalidValueError
from gatepass.globs import compile_globs
from gatepass.sql.messages import Template

SEEDED = settings(derandomize=True, max_examples=300, deadline=None, database=None)
PIECES = st.sampled_from(["a", "b", "*", "?", "[ab]", "[!a]", "[a-c]"])
PIECES_OF_NAMES = st.lists(PIECES, max_size=4).map("".join)
NAMES = st.text("abc", min_size=1, max_size=4)


@pytest.mark.parametrize(
    ("pattern", "matching", "others"),
    [
        ("users", ["users"], ["Users", "users2", "my_users", "users\n"]),
        ("*", ["", "a.b/c", "a\nb"], []),
        ("/tmp/**.csv", ["/tmp/a/b.csv"], ["/tmp/aXcsv"]),
        ("t?", ["t1", "té"], ["t", "t12"]),
        ("[a-c_][!0-9]", ["bx", "_-"], ["dx", "b1"]),
        ("[^a]", ["^", "a"], ["b"]),
        (r"[\]a-]", ["]", "a", "-"], ["b", "\\"]),
        ("{a,b{c,d*},}x", ["ax", "bcx", "bdddx", "x"], ["bx", "abcx"]),
        ("a,b}", ["a,b}"], ["a"]),
        (r"\*\{a\}\\", ["*{a}\\"], ["x{a}\\"]),
        (r"s.f(text\[\], *)", ["s.f(text[], int)"], ["s.f(text, int)"]),
        ("a|b+*", ["a|b+"], ["a", "bb"]),
    ],
)
def test_what_a_glob_matches(pattern, matching, others):
    globs = compile_globs([pattern])
    assert [text for text in matching + others if text in globs] == matching


@pytest.mark.parametrize("pattern", ["[a", "[]", "[!]", "[z-a]", "{a,b", "a\\", "{a,b}" * 7])
def test_a_malformed_glob_is_refused(pattern):
    with pytest.raises(InvalidValueError):
        compile_globs([pattern])


@SEEDED
@given(st.lists(st.lists(PIECES, max_size=8).map("".join), max_size=3), st.text("abc", max_size=8))
def test_globs_agree_with_the_standard_library(patterns, text):
    assert (text in compile_globs(patterns)) == any(fnmatchcase(text, each) for each in patterns)


def test_many_stars_do_not_backtrack():
    # With backtracking this would outlast the universe, and not only the suite's timeout.
    assert "a" * 20_000 not in compile_globs(["*a" * 100 + "*b"])


@SEEDED
@given(PIECES_OF_NAMES, st.sampled_from([".", "*", "?", ""]), PIECES_OF_NAMES, NAMES, NAMES)
def test_a_name_that_matches_in_one_schema_could_match_in_any(head, dot, tail, schema, name):
    globs = compile_globs([head + dot + tail])
    assert f"{schema}.{name}" not in globs or name in globs.in_any_schema()


@pytest.mark.parametrize("pattern", ["public.secret_*", "*.secret_*", "{a,b*}.secret_?"])
def test_a_name_that_matches_in_no_schema_is_not_suspected(pattern):
    names = compile_globs([pattern]).in_any_schema()
    assert ("secret_a" in names, "orders" in names) == (True, False)


@pytest.mark.parametrize(
    ("template", "text"),
    [
        ("no {{.Verb}} on {{ .Object }}}}", "no DROP on {{.Verb}}}}"),
        ("a {{- .Verb -}} b", "aDROPb"),
        ("a{{/* why */}}{{.StatementPreview}}{b}", "a{b}"),
    ],
)
def test_a_template_is_filled_once(template, text):
    assert Template(template).fill({"Verb": "DROP", "Object": "{{.Verb}}"}) == text


@pytest.mark.parametrize("template", ["{{.Verb", "{{.Table}}", "{{}}", "{{if .Verb}}a{{end}}"])
def test_a_template_beyond_fields_is_refused(template):
    with pytest.raises(InvalidValueError, match=r"may only start one of \{\{.Operation"):
        Template(template)
