"""Questions about a policy in Cedar's JSON form."""

from collections.abc import Callable, Iterator
from typing import Any

from gatepass.access.schema import ARGUMENT_FIELDS

Tree = dict[str, Any]
_CONTEXT = {"Var": "context"}


def depth(tree: object) -> int:
    children = tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ()
    deepest = 0
    for child in children:
        deepest = max(deepest, depth(child))
    return deepest + 1


def _nodes(tree: object) -> Iterator[Tree]:
    pending = [tree]
    while pending:
        node = pending.pop()
        if isinstance(node, dict):
            yield node
            pending += node.values()
        elif isinstance(node, list):
            pending += node


def _context_reads(tree: object) -> list[Any]:
    return [
        node["attr"] for node in _nodes(tree) if "attr" in node and node.get("left") == _CONTEXT
    ]


def context_fields(tree: object) -> frozenset[str]:
    reads = _context_reads(tree)
    return frozenset(each[0] if isinstance(each, list) else str(each) for each in reads)


def count_context_reads(tree: object) -> int:
    return len(_context_reads(tree))


def uses_whole_context(tree: object) -> bool:
    return sum(node == _CONTEXT for node in _nodes(tree)) > count_context_reads(tree)


def tag_names(tree: object) -> set[str | None]:
    """None stands for one that is computed."""
    operands = (node.get(name) for node in _nodes(tree) for name in ("hasTag", "getTag"))
    names = (each["right"].get("Value") for each in operands if each and "right" in each)
    return {name if isinstance(name, str) else None for name in names}


def entities(policy: Tree) -> list[tuple[str, str]]:
    """The type and id of each that it names."""
    found = (
        node for node in _nodes({**policy, "annotations": {}}) if node.keys() == {"type", "id"}
    )
    return [(each["type"], each["id"]) for each in found if isinstance(each["type"], str)]


def equated_types(policy: Tree) -> set[str]:
    """The types of the entities that it compares something with by `==`."""
    found = [policy["resource"]["entity"]] if policy["resource"]["op"] == "==" else []
    operands = (
        each for node in _nodes(policy["conditions"]) for each in node.get("==", {}).values()
    )
    values = (each.get("Value") for each in operands)
    found += (each["__entity"] for each in values if isinstance(each, dict) and "__entity" in each)
    return {each["type"] for each in found}


def search_cost(tree: object) -> int:
    """How many characters of its `like` patterns must be searched for: those after a `*`."""
    patterns = (node["pattern"] for node in _nodes(tree) if isinstance(node.get("pattern"), list))
    return sum(len(each) - each.index("Wildcard") - 1 for each in patterns if "Wildcard" in each)


def at_best(policy: Tree) -> Tree:
    """The policy as it would be if every test of an argument came out in the caller's favour."""
    is_permit = policy["effect"] == "permit"
    return _rewritten(policy, lambda _test, helps_match: {"Value": helps_match == is_permit})


def escapable_arguments(forbid: Tree) -> list[str]:
    """Those that it needs to be present, so that a call without them gets past it."""
    needed, demanded = set[str | None](), set[str | None]()

    def note(test: Tree, helps_match: bool) -> Tree:
        if "hasTag" in test:
            (needed if helps_match else demanded).update(tag_names(test))
        return test

    _rewritten(forbid, note)
    return sorted(filter(None, needed - demanded))


def _rewritten(policy: Tree, replace: Callable[[Tree, bool], Tree]) -> Tree:
    """`replace` gets each test of an argument, and whether its truth helps the policy match."""

    def visit(node: Tree, helps: bool) -> Tree:
        ((operator, operands),) = node.items()
        if operator in ("&&", "||", "!"):
            helps ^= operator == "!"
            return {operator: {side: visit(each, helps) for side, each in operands.items()}}
        return replace(node, helps) if context_fields(node) & ARGUMENT_FIELDS else node

    conditions = [
        {**each, "body": visit(each["body"], each["kind"] == "when")}
        for each in policy["conditions"]
    ]
    return {**policy, "conditions": conditions}
