"""SELECT, INSERT, UPDATE, DELETE and MERGE, wherever they stand."""

from collections.abc import Mapping
from dataclasses import replace

from gatepass.sql.classifier import settings
from gatepass.sql.classifier.expressions import Visitor
from gatepass.sql.classifier.notes import Notes, Scope, relation
from gatepass.sql.effects import DbObject
from gatepass.sql.parser import Node
from gatepass.sql.vocabulary import Group, Kind

_MERGE_ACTIONS = {"CMD_INSERT": Group.WRITE, "CMD_DELETE": Group.DELETE}


def new_relation(notes: Notes, node: Node, kind: Kind = Kind.TABLE) -> DbObject:
    target = relation(node, kind)
    is_temporary = node.get("relpersistence") == "t"
    schema = "pg_temp" if is_temporary else notes.new_schema
    return replace(target, is_new=True, resolved_schema="" if target.schema else schema)


def _enter(notes: Notes, node: Node, outer: Scope | None) -> Scope | None:
    """Walk its WITH. A body sees the names before its own, or with RECURSIVE all of them."""
    if "withClause" not in node:
        return outer
    entries = [each["CommonTableExpr"] for each in node["withClause"]["ctes"]]
    positions = {entry["ctename"]: at for at, entry in enumerate(entries)}
    whole = Scope(positions, len(entries), outer)
    is_recursive = "recursive" in node["withClause"]
    for at, entry in reversed(list(enumerate(entries))):
        notes.walk(entry, whole if is_recursive else Scope(positions, at, outer))
    return whole


def _select(notes: Notes, node: Node, scope: Scope | None) -> None:
    if node is notes.root:
        notes.add(Group.READ)
    if "intoClause" in node:
        notes.verb = "SELECT_INTO"
        target = new_relation(notes, node["intoClause"]["rel"])
        notes.add(Group.SCHEMA_CREATE, "create_table", [target])
        notes.unsettles = True
        notes.not_rewritable = "it has an INTO clause"
    if "targetList" in node and node["targetList"][0]["ResTarget"].get("location") == -1:
        notes.not_rewritable = "TABLE takes no alias"
    scope = _enter(notes, node, scope)
    # The sides of a UNION come with no type, and each may have a WITH or an INTO of its own.
    sides = [{"SelectStmt": node[side]} for side in ("larg", "rarg") if side in node]
    notes.pending.append((sides, scope))
    notes.walk(node, scope, but=["withClause", "intoClause", "larg", "rarg", "fromClause"])
    notes.pending.append((node.get("fromClause", []), scope))


def _change(notes: Notes, node: Node, scope: Scope | None, *groups: Group) -> None:
    """The target is a relation even where WITH has given its name to a query."""
    target = relation(node["relation"])
    has_where = node is notes.root and "whereClause" in node
    for group in groups:
        notes.add(group, "", [target], has_where=has_where)
    if "returningClause" in node:
        notes.add(Group.READ, "", [target])
    elif groups != (Group.WRITE,):
        notes.changed.append(target)
    if target.name == "pg_settings":
        settings.note_setting(notes, None, None, is_local=False)
    notes.not_rewritable = "it changes rows"
    notes.walk(node, _enter(notes, node, scope), but=["withClause", "relation"])


def _insert(notes: Notes, node: Node, scope: Scope | None) -> None:
    updates = node.get("onConflictClause", {}).get("action") == "ONCONFLICT_UPDATE"
    _change(notes, node, scope, Group.WRITE, *([Group.MODIFY] if updates else []))


def _merge(notes: Notes, node: Node, scope: Scope | None) -> None:
    actions = [each["MergeWhenClause"]["commandType"] for each in node["mergeWhenClauses"]]
    groups = [_MERGE_ACTIONS[action] for action in actions if action in _MERGE_ACTIONS]
    _change(notes, node, scope, Group.MODIFY, *groups)


VISITORS: Mapping[str, Visitor] = {
    "SelectStmt": _select,
    "InsertStmt": _insert,
    "UpdateStmt": lambda notes, node, scope: _change(notes, node, scope, Group.MODIFY),
    "DeleteStmt": lambda notes, node, scope: _change(notes, node, scope, Group.DELETE),
    "MergeStmt": _merge,
}
