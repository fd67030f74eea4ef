"""The nodes within a statement that name a relation, a function or an operator."""

from collections.abc import Callable, Mapping

from gatepass.sql.classifier import builtins
from gatepass.sql.classifier.notes import Notes, Scope, dotted, relation
from gatepass.sql.effects import DbObject
from gatepass.sql.parser import Node, strings_of
from gatepass.sql.vocabulary import Group, Kind

Visitor = Callable[[Notes, Node, Scope | None], None]


def read(notes: Notes, node: Node, scope: Scope | None) -> None:
    target = relation(node)
    while scope and not target.schema:
        if scope.positions.get(target.name, scope.visible) < scope.visible:
            return
        scope = scope.outer
    notes.named.append(node)
    notes.add(Group.READ, "", [target])


def call(notes: Notes, node: Node, scope: Scope | None) -> None:
    function = dotted(Kind.FUNCTION, node["funcname"])
    notes.calls[function] = None
    notes.walk(node, scope, but=["funcname"])
    builtins.note_call(notes, function, node.get("args", []))


def _column(notes: Notes, node: Node, _: Scope | None) -> None:
    notes.names_columns = True
    fields = node["fields"]
    if len(fields) > 1:
        _note_attributes(notes, fields[-1:])
    if len(fields) > 2:
        notes.full_column_names.update(strings_of(fields[-2:-1]))


def _indirection(notes: Notes, node: Node, scope: Scope | None) -> None:
    _note_attributes(notes, node["indirection"])
    notes.walk(node, scope)


def _note_attributes(notes: Notes, fields: list[Node]) -> None:
    for name in strings_of(fields):
        function = DbObject(Kind.FUNCTION, name)
        notes.attributes[function] = None
        builtins.note_call(notes, function, [{}])


def _note_operators(notes: Notes, *names: str) -> None:
    notes.operators.update(dict.fromkeys(DbObject(Kind.FUNCTION, name) for name in names))


def _operation(notes: Notes, node: Node, scope: Scope | None) -> None:
    if "BETWEEN" in node["kind"]:
        _note_operators(notes, *(("<", ">") if "NOT" in node["kind"] else (">=", "<=")))
    else:
        notes.operators[dotted(Kind.FUNCTION, node["name"])] = None
    notes.walk(node, scope, but=["name"])


def _subquery(notes: Notes, node: Node, scope: Scope | None) -> None:
    if "operName" in node:
        notes.operators[dotted(Kind.FUNCTION, node["operName"])] = None
    elif "testexpr" in node:
        _note_operators(notes, "=")
    notes.walk(node, scope)


def _sort(notes: Notes, node: Node, scope: Scope | None) -> None:
    if "useOp" in node:
        notes.operators[dotted(Kind.FUNCTION, node["useOp"])] = None
    notes.walk(node, scope)


def _compares_if(*fields: str) -> Visitor:
    def visit(notes: Notes, node: Node, scope: Scope | None) -> None:
        if any(field in node for field in fields):
            _note_operators(notes, "=")
        notes.walk(node, scope)

    return visit


def _sample(notes: Notes, node: Node, scope: Scope | None) -> None:
    method = dotted(Kind.FUNCTION, node["method"])
    if method.schema or method.name not in ("system", "bernoulli"):
        notes.calls[method] = None
    notes.walk(node, scope)


def _locking(notes: Notes, _node: Node, _: Scope | None) -> None:
    """FOR UPDATE OF names aliases, though its nodes are those of relations."""
    notes.not_rewritable = "it has a locking clause"


def _row_assignment(notes: Notes, node: Node, scope: Scope | None) -> None:
    if node["colno"] == 1:  # each further column repeats the source
        notes.walk(node, scope)


def _constraint(notes: Notes, node: Node, scope: Scope | None) -> None:
    """A new table's reference to itself reads nothing."""
    created = relation(notes.root["relation"]) if "tableElts" in notes.root else None
    is_own = "pktable" in node and relation(node["pktable"]) == created
    notes.walk(node, scope, but=["pktable"] if is_own else [])


def _current_of(notes: Notes, node: Node, _: Scope | None) -> None:
    notes.uses_cursor = node.get("cursor_name")


VISITORS: Mapping[str, Visitor] = {
    "A_Expr": _operation,
    "A_Indirection": _indirection,
    "CaseExpr": _compares_if("arg"),
    "ColumnRef": _column,
    "Constraint": _constraint,
    "CurrentOfExpr": _current_of,
    "FuncCall": call,
    "JoinExpr": _compares_if("usingClause", "isNatural"),
    "LockingClause": _locking,
    "MultiAssignRef": _row_assignment,
    "RangeTableSample": _sample,
    "RangeVar": read,
    "SortBy": _sort,
    "SubLink": _subquery,
}

LEAVES = frozenset(
    {"A_Const", "A_Star", "BitString", "Boolean", "Float", "Integer", "ParamRef", "String"}
)

_INERT = """
    A_ArrayExpr A_Indices AccessPriv Alias ATAlterConstraint BooleanTest BoolExpr CaseWhen
    CoalesceExpr CollateClause ColumnDef CreateOpClassItem DefElem FunctionParameter
    GroupingFunc GroupingSet IndexElem JsonArgument JsonArrayAgg JsonArrayConstructor
    JsonArrayQueryConstructor JsonFuncExpr JsonIsPredicate JsonKeyValue JsonObjectAgg
    JsonObjectConstructor JsonParseExpr JsonScalarExpr JsonSerializeExpr JsonTable JsonTableColumn
    JsonValueExpr List MergeSupportFunc MergeWhenClause MinMaxExpr NamedArgExpr NullTest
    ObjectWithArgs PartitionBoundSpec PartitionCmd PartitionElem PublicationObjSpec RangeFunction
    RangeSubselect RangeTableFunc RangeTableFuncCol ReplicaIdentityStmt ResTarget ReturningOption
    ReturnStmt RoleSpec RowExpr SetToDefault SQLValueFunction StatsElem TableLikeClause
    TriggerTransition TypeCast TypeName WindowDef XmlExpr XmlSerialize"""
INERT = frozenset(_INERT.split())
"""They do nothing themselves, but their fields may."""
