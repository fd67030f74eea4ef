"""The statements that stay `unknown`. What is known of them is added, so that a rule which lets
`unknown` through does not switch off the other rules."""

import re

from gatepass.sql.classifier import settings
from gatepass.sql.classifier.notes import ANY_TABLE, Notes, relation
from gatepass.sql.parser import Node
from gatepass.sql.vocabulary import Group, Kind

_VERBS = {
    "AlterSeqStmt": "ALTER_SEQUENCE",
    "ConstraintsSetStmt": "SET_CONSTRAINTS",
    "RefreshMatViewStmt": "REFRESH_MATERIALIZED_VIEW",
    "RuleStmt": "CREATE_RULE",
}
_ON_A_RELATION = {
    "AlterPolicyStmt": (Group.PRIVILEGE, Kind.TABLE, "table"),
    "AlterSeqStmt": (Group.SCHEMA_ALTER, Kind.SEQUENCE, "sequence"),
    "CreatePolicyStmt": (Group.PRIVILEGE, Kind.TABLE, "table"),
    "RefreshMatViewStmt": (Group.MODIFY, Kind.VIEW, "relation"),
    "RuleStmt": (Group.SCHEMA_ALTER, Kind.TABLE, "relation"),
}
_GROUPS = [
    (re.compile("Owner|Reassign|Privileges|AlterRole"), Group.PRIVILEGE),
    (re.compile("Load|Fdw|ImportForeign"), Group.UNSAFE_IO),
    (re.compile("^Create"), Group.SCHEMA_CREATE),
    (re.compile("^Alter"), Group.SCHEMA_ALTER),
    (re.compile("^Drop"), Group.SCHEMA_DESTROY),
]


def note_statement(notes: Notes, node_type: str, node: Node) -> None:
    words = re.sub("(?<=[a-z])(?=[A-Z])", "_", node_type.removesuffix("Stmt"))
    verb = _VERBS.get(node_type, words.upper())
    notes.verb = verb
    notes.give_up(f"{verb} has no classification")
    if node_type in _ON_A_RELATION:
        group, kind, field = _ON_A_RELATION[node_type]
        notes.add(group, "", [relation(node[field], kind)])
        notes.walk(node, but=[field])
        return
    for group in [group for pattern, group in _GROUPS if pattern.search(node_type)][:1]:
        notes.add(group)
        notes.imply(group, "", [ANY_TABLE] if "Owned" in node_type else [])
    # ALTER ROLE and ALTER DATABASE hold a SET that is stored, and not run.
    notes.holds_secret |= "setstmt" in node or "options" in node
    settings.note_values(notes, node.get("setstmt", {}))
    notes.walk(node, but=["setstmt"])
