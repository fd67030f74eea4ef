"""What an AccessPolicy and a Gateway's `login` accept, and what they say of the rest."""

import random

import cedarpy
import pytest

from gatepass.access.rules import read_rules
from gatepass.access.statements import PolicyTextError, narrowed_text, split
from gatepass.resources.manifests import parse_object
from gatepass.resources.problems import InvalidResourcesError
from tests.support.cedar import EVERYTHING, NOON, judge, person, reachable
from tests.support.policy import access_policy, gateway

CALL = '(principal, action == Action::"mcpCallTool", resource)'


def when(condition):
    return f"permit (principal, action, resource) when {{ {condition} }};"


WRONG = {
    "attribute": (when('resource.enviroment == "x"'), "attribute `enviroment`"),
    "action": ('permit (principal, action == Action::"dbConect", resource);', "dbConect"),
    "type": ('permit (principal in Team::"a", action, resource);', "Team"),
    "context of another action": (when('context.path == "/"'), "path"),
    "unguarded tag": (when('resource.getTag("a") == "b"'), "safety of access to tag"),
    "comparison": (when('context.hour > "9"'), "Long"),
    "no namespace": ('forbid (principal, action, resource == Backend::"api");', "namespace/name"),
    "no port": (when('resource in Destination::"a.example.com"'), "write host:port"),
    "wildcard": (when('resource in [Destination::"*.example.com:443"]'), "no wildcard"),
    "no semicolon": (EVERYTHING[:-1], "ends with `;`"),
    "stray semicolon": (";", "unexpected token"),
    "open string": (when('"a'), "invalid token"),
    "template": ("permit (principal == ?principal, action, resource);", "template"),
    "id": (f'@id("a\\nb") {EVERYTHING}', "an @id has"),
    "computed tag": (when("resource.hasTag(principal.identity)"), "in quotes"),
    "whole context": (when("[context].isEmpty()"), "one of its fields"),
    "sub-agent": (when('principal == Agent::"system:derived:a:bot"'), "descends from"),
    "person as agent": (when('principal == Agent::"user:alice"'), "write User::"),
    "namespaces": (when('resource in Namespace::"team-*"'), "one namespace"),
    "chain": (when(" || ".join(["context.approved"] * 70)), "too long"),
    # Each of these would overflow Cedar's stack, or keep it busy for years.
    "brackets": (when("(" * 5000 + "true" + ")" * 5000), "nest at most"),
    "ifs": (when("if true then " * 3000 + "true" + " else true" * 3000), "operators"),
    "sums": (when("1+" * 20000 + "1 > 0"), "operators"),
    "conditions": (EVERYTHING[:-1] + " when { true }" * 5000 + ";", "operators"),
    "copies by has": (when("(" * 14 + "context" + " has a.b.c.d.e.f.g.h)" * 14), "one name"),
    "copies by is": (when("(" * 14 + "principal" + " is User in principal)" * 14), "a bare"),
    "copies of a sum": (when("(" * 14 + "1" + " + principal is User in principal)" * 14), "a bare"),
    "tokens": (when("[" + "1," * 3000 + "1].isEmpty()"), "too large"),
    "open strings": ('"\\' * 60_000, "at most 1,024 characters"),
    "long search": (when(f'"{"a" * 100_000}" like "*{"a" * 1000}b"'), "at most 1,024 characters"),
    "misspelt key": (when(f"{{{'a' * 1000}: true}}.{'b' * 1000}"), "cannot hold a record"),
}


@pytest.mark.parametrize(("statement", "problem"), WRONG.values(), ids=WRONG)
def test_an_error_names_its_line_and_its_cause(statement, problem):
    with pytest.raises(InvalidResourcesError, match=r"spec\.cedar: line 5: ") as raised:
        parse_object(
            access_policy('// one; "two', "permit (principal,", "action, resource);\n", statement)
        )
    assert problem in str(raised.value)


def test_the_largest_statements_that_are_accepted_can_be_evaluated():
    chain, nest = " || ".join(["context.approved"] * 50), "(" * 14 + "true" + ")" * 14
    types = "principal is User && !(resource is Destination) && resource has name"
    for condition in (chain, nest, types, f'resource.name != "{"a" * 1022}"'):
        assert judge(when(condition)).connect(person(approved=True), reachable(), NOON).allowed


def test_a_policy_has_some_statements_and_not_too_many():
    with pytest.raises(InvalidResourcesError, match="holds no statement"):
        parse_object(access_policy("// forbid (principal, action, resource);"))
    with pytest.raises(PolicyTextError, match="line 1025: an AccessPolicy has at most 1,024"):
        read_rules(f"{EVERYTHING}\n" * 1025)


def test_statements_end_where_cedar_says():
    chance = random.Random(8)
    strings = [";", "//", '\\"', "\\\\", "(((", "\n", "permit", "é"]
    gaps = [" ", "\n", '// ; " (\n', "// permit;\r", "\t", "\N{LINE SEPARATOR}"]
    for _ in range(200):
        effects = chance.choices(["permit", "forbid"], k=3)
        text = "".join(
            f'{chance.choice(gaps)}@permit("{"".join(chance.choices(strings, k=3))}")'
            f"{chance.choice(gaps)}@forbid {effect}{chance.choice(gaps)}"
            "(principal, action, resource);"
            for effect in effects
        )
        assert len(cedarpy.PolicySet.from_str(text)) == 3
        expected = [effect == "permit" for effect in effects]
        assert [each.is_permit for each in split(text)] == expected
        assert [each.is_permit for each in read_rules(text)] == expected


def test_narrowing_keeps_every_forbid_and_the_shared_permits():
    old, new = (when(f"context.hour > {hour}") for hour in (1, 2))
    forbids = [each.replace("permit", "forbid") for each in (old, new)]
    spaced = EVERYTHING.replace(" ", "  // why\n")
    text = narrowed_text(EVERYTHING + old + forbids[0], forbids[1] + new + spaced)
    assert {each.text for each in split(text)} == {spaced, *forbids}


@pytest.mark.parametrize(
    ("clause", "is_escapable"),
    [
        ('when { context.numbers.hasTag("n") && context.numbers.getTag("n") > 5 }', True),
        ('unless { !context.numbers.hasTag("n") }', True),
        ('unless { context.numbers.hasTag("n") && context.numbers.getTag("n") <= 5 }', False),
        ('when { !context.numbers.hasTag("n") }', False),
        ('when { resource.hasTag("n") }', False),
    ],
)
def test_a_forbid_that_a_missing_argument_escapes_is_warned_of(clause, is_escapable):
    spec = parse_object(access_policy(f"forbid {CALL} {clause};", f"permit {CALL} {clause};")).spec
    warnings = [each.message[:44] for each in spec.warnings()]
    assert warnings == ["line 1: a call gets past this forbid if 'n' "] * is_escapable


@pytest.mark.parametrize(
    ("rest", "warning"),
    [
        ('(principal, action, resource == Destination::"a.example:1")', "write `in`"),
        ('(principal, action, resource) when { Destination::"a.example:1" == resource }', "`in`"),
        ('(principal == User::"user:mallory", action, resource)', "`sub` alone"),
        ('(principal == User::"mallory", action, resource in Destination::"a.example:1")', None),
    ],
)
def test_a_forbid_that_binds_less_than_it_seems_to_is_warned_of(rest, warning):
    spec = parse_object(access_policy(f"forbid {rest};", f"permit {rest};")).spec
    assert [warning in each.message for each in spec.warnings()] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("login", "problem"),
    [
        ({"issuer": "http://login.example.com", "development": True}, "must be https"),
        ({"issuer": "http://localhost:1"}, "must be https"),
        ({"issuer": "https://a@login.example.com"}, "must be https://HOST"),
        ({"issuer": "https://[login"}, "issuer"),
        ({"issuer": "https://login.example.com/?a"}, "no query"),
        ({"scopes": ["email"]}, "openid"),
        ({"sessionTtl": "31h"}, "at most 30h"),
        ({"grantTtl": "61m"}, "at most 1h"),
    ],
)
def test_a_login_is_checked(login, problem):
    sound = {"issuer": "https://login.example.com/realms/a/", "clientId": "gatepass"}
    assert parse_object(gateway(login=sound)).spec.login.expected_audience == "gatepass"
    with pytest.raises(InvalidResourcesError, match=problem):
        parse_object(gateway(login=sound | login))
