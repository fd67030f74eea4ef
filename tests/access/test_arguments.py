"""What a policy sees of a tool's arguments, and which tools a list shows."""

import pytest

from gatepass.access.entities import MAX_ARGUMENT_SIZE
from tests.support.cedar import BOT, NOON, judge, person, reachable, said

TOOLS = reachable("mcp")
CALL = '(principal, action == Action::"mcpCallTool", resource)'
SMALL = '(context.numbers.hasTag("n") && context.numbers.getTag("n") < 5)'


def call(condition, arguments):
    rules = judge(f"permit {CALL} when {{ {condition} }};")
    return said(rules.tool(person(), TOOLS, "tool", arguments, NOON))


@pytest.mark.parametrize(
    ("value", "types"),
    [
        ("5", "strings"),
        (True, "booleans"),
        (5, "numbers decimals"),
        (-5.0, "numbers decimals"),
        (0.1, "decimals"),
        (2**63 - 1, "numbers"),
        (["a", "b"], "lists"),
        ([], "lists"),
        (2**63, ""),
        (1e300, ""),
        (100.00001, ""),
        (1e-300, ""),
        (float("nan"), ""),
        (float("-inf"), ""),
        (None, ""),
        (["a", 1], ""),
        ({"__extn": {"fn": "decimal", "arg": "1.0"}}, ""),
    ],
    ids=repr,
)
def test_a_value_is_a_tag_only_of_the_types_that_hold_it_exactly(value, types):
    for each in ("strings", "numbers", "decimals", "booleans", "lists"):
        expected = "allow" if each in types else "not_permitted"
        assert call(f'context.{each}.hasTag("x")', {"x": value}) == expected


@pytest.mark.parametrize(
    ("field", "test", "good", "bad"),
    [
        ("strings", ' like "/tmp/*"', "/tmp/a", "/etc/a"),
        ("decimals", '.lessThan(decimal("9.99"))', 9.98, 9.99),
        ("booleans", " == false", False, True),
        ("lists", '.contains("a")', ["b", "a"], ["b"]),
    ],
)
def test_each_type_can_be_compared(field, test, good, bad):
    condition = f'context.{field}.hasTag("x") && context.{field}.getTag("x"){test}'
    assert [call(condition, {"x": each}) for each in (good, bad)] == ["allow", "not_permitted"]


def test_a_key_with_a_dot_cannot_pose_as_a_nested_one():
    condition = 'context.booleans.hasTag("a.safe") && context.booleans.getTag("a.safe")'
    assert call(condition, {"a": {"safe": True}}) == "allow"
    assert call(condition, {"a.safe": True, "a": {"safe": False}}) == "not_permitted"
    assert call(condition, {"a.safe": True, "a": 1}) == "not_permitted"


def test_unexpected_arguments_can_be_refused():
    condition = '["query", "limit"].containsAll(context.argumentNames)'
    assert call(condition, {"query": None}) == "allow"
    assert call(condition, {"query": "", "__entity": {}}) == "not_permitted"


@pytest.mark.parametrize("value", ["x" * (MAX_ARGUMENT_SIZE + 1), "\ud800"], ids=["long", "broken"])
def test_what_cannot_be_judged_is_refused_only_if_a_policy_reads_it(value):
    assert call('!context.strings.hasTag("x")', {"x": value}) == "policy_error"
    assert call('!context.strings.hasTag("x")', {"y": value}) == "allow"


def test_the_names_of_arguments_cost_nothing_unless_a_policy_reads_them():
    many = dict.fromkeys(map(str, range(200_000)))
    assert call('context.tool == "tool"', many) == "allow"
    assert call('!context.argumentNames.contains("x")', many) == "policy_error"


def test_a_long_search_of_a_long_text_is_refused():
    condition = f'context.strings.hasTag("x") && context.strings.getTag("x") like "*{"a" * 1000}"'
    assert call(condition, {"x": "a" * 10_000}) == "allow"
    assert call(condition, {"x": "a" * MAX_ARGUMENT_SIZE}) == "policy_error"


def test_many_scopes_cannot_multiply_a_large_call():
    groups = [f"g{number}" for number in range(40)]
    scopes = (CALL.replace("principal", f'principal in Group::"{each}"') for each in groups)
    rules = judge(*(f'permit {each} when {{ context.strings.hasTag("x") }};' for each in scopes))
    small, large = ({"x": "a" * size} for size in (1000, MAX_ARGUMENT_SIZE))
    assert rules.tool(person("alice", *groups), TOOLS, "tool", small, NOON).allowed
    assert rules.tool(person("alice", *groups[:10]), TOOLS, "tool", large, NOON).allowed
    assert said(rules.tool(person("alice", *groups), TOOLS, "tool", large, NOON)) == "policy_error"


@pytest.mark.parametrize(
    ("statement", "is_listed"),
    [
        (f"forbid {CALL} when {{ {SMALL} }};", True),
        (f"forbid {CALL} unless {{ {SMALL} }};", True),
        (f"forbid {CALL} when {{ !{SMALL} }};", True),
        (f"forbid {CALL} when {{ if {SMALL} then false else true }};", True),
        (f'forbid {CALL} when {{ context.tool == "tool" || {SMALL} }};', False),
        (f'forbid {CALL} unless {{ context.tool == "other" && {SMALL} }};', False),
    ],
)
def test_a_list_hides_a_tool_only_if_no_arguments_would_do(statement, is_listed):
    rules = judge(statement)
    assert rules.tool(BOT, TOOLS, "tool", None, NOON).allowed == is_listed
    calls = (rules.tool(BOT, TOOLS, "tool", each, NOON) for each in ({}, {"n": 1}, {"n": 9}))
    assert any(each.allowed for each in calls) == is_listed


def test_no_arguments_are_not_unknown_ones():
    assert call(SMALL, None) == "allow"
    assert call(SMALL, {}) == "not_permitted"
    assert call(f'context.tool == "other" && {SMALL}', None) == "not_permitted"
