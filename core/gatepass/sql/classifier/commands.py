"""The statements that are neither queries nor definitions."""

from collections.abc import Callable, Mapping

from gatepass.sql.classifier import builtins, places, settings
from gatepass.sql.classifier.notes import ANY_TABLE, Heading, Notes, computed, dotted, relation
from gatepass.sql.effects import Boundary, DbObject
from gatepass.sql.parser import Node, options_of, unwrapped
from gatepass.sql.vocabulary import Group, Kind

Handler = Callable[[Notes, Node], None]

_ACCESS_SHARE = 1
_WITH_HOLD = 0x20
_TRANSACTIONS = {
    "BEGIN": Boundary.BEGIN,
    "START": Boundary.BEGIN,
    "COMMIT": Boundary.END,
    "ROLLBACK": Boundary.END,
    "PREPARE": Boundary.END,
    "SAVEPOINT": Boundary.WITHIN,
    "RELEASE": Boundary.WITHIN,
    "ROLLBACK_TO": Boundary.WITHIN,
}


def _wrap(notes: Notes, query: Node) -> None:
    if "SelectStmt" in query:
        notes.add(Group.READ)
    notes.pending.append((query, None))


def _verb_of(query: Node) -> str:
    return unwrapped(query)[0].removesuffix("Stmt").upper()


def _transaction(notes: Notes, node: Node) -> None:
    kind = node["kind"].removeprefix("TRANS_STMT_")
    notes.verb = {"START": "BEGIN", "PREPARE": "PREPARE_TRANSACTION"}.get(kind, kind)
    notes.add(Group.TRANSACTION)
    notes.boundary = Boundary.WITHIN if "chain" in node else _TRANSACTIONS.get(kind)
    # A prepared transaction outlives its session, and any session can commit its writes.
    notes.lifts_read_only |= "PREPARE" in kind or settings.allows_writing(node.get("options", []))


def _explain(notes: Notes, node: Node) -> None:
    runs = "analyze" in options_of(node.get("options", []))
    notes.verb = "EXPLAIN_ANALYZE" if runs else "EXPLAIN"
    notes.only_plans = not runs and node is notes.root
    if not runs:
        notes.add(Group.READ)
    _wrap(notes, node["query"])


def _prepare(notes: Notes, node: Node) -> None:
    notes.verb, notes.prepared_name = f"PREPARE_{_verb_of(node['query'])}", node["name"]
    notes.walk(node, but=["query"])
    _wrap(notes, node["query"])


def _execute(notes: Notes, node: Node) -> None:
    notes.executes = node["name"]
    notes.add(Group.READ)
    notes.walk(node)


def _deallocate(notes: Notes, node: Node) -> None:
    notes.deallocates = node.get("name", "")
    notes.add(Group.SESSION, "discard_plans")


def _discard(notes: Notes, node: Node) -> None:
    notes.verb = node["target"]
    notes.add(Group.SESSION, node["target"].lower())
    notes.unsettles |= node["target"] in ("DISCARD_ALL", "DISCARD_TEMP")
    notes.deallocates = "" if node["target"] == "DISCARD_ALL" else None


def _declare(notes: Notes, node: Node) -> None:
    notes.declares_cursor = node["portalname"] if node is notes.root else None
    notes.holds_cursor = bool(node.get("options", 0) & _WITH_HOLD)
    _wrap(notes, node["query"])


def _fetch(notes: Notes, node: Node) -> None:
    notes.verb = "MOVE" if "ismove" in node else "FETCH"
    notes.uses_cursor = node["portalname"]
    notes.add(Group.READ)


def _close(notes: Notes, node: Node) -> None:
    notes.uses_cursor = node.get("portalname")
    notes.verb = "CLOSE" if notes.uses_cursor else "CLOSE_ALL"
    notes.add(Group.READ if notes.uses_cursor else Group.SESSION)


def _copy(notes: Notes, node: Node) -> None:
    tables = [relation(node["relation"])] if "relation" in node else []
    direction = "from" if "is_from" in node else "to"
    outside = _outside_of(node)
    stream = "stdin" if direction == "from" else "stdout"
    end = stream if outside is None else "program" if outside.kind is Kind.PROGRAM else "path"
    subtype = f"copy_{direction}_{end}"
    notes.verb = subtype.upper()
    if outside:
        notes.add(Group.UNSAFE_IO, subtype, [*tables, outside])
    if "is_program" in node:
        places.note_command(notes, subtype, node.get("filename", ""))
        notes.holds_secret = True
    if direction == "from":
        is_s3 = outside is not None and outside.name.startswith("s3://")
        notes.add(Group.BULK_LOAD, "" if outside else subtype, tables)
        notes.imply(Group.BULK_LOAD, "copy_from_s3", tables if is_s3 else [])
        notes.imply(Group.WRITE, "", tables)
        notes.copies_in = outside is None
        notes.walk(node, but=["relation"])
    elif tables:
        notes.add(Group.BULK_EXPORT, "" if outside else subtype, tables)
        notes.walk(node)
    else:
        notes.add(Group.BULK_EXPORT, "copy_to_stdout")
        notes.exports.append(Heading(Group.BULK_EXPORT, "copy_to_stdout"))
        notes.exports.extend([Heading(Group.UNSAFE_IO, subtype)] if outside else [])
        _wrap(notes, node["query"])


def _outside_of(copy: Node) -> DbObject | None:
    if "is_program" in copy:
        return places.program_of(copy.get("filename", ""))
    return computed(Kind.FILESYSTEM_PATH, copy["filename"]) if "filename" in copy else None


def _call(notes: Notes, node: Node) -> None:
    procedure = dotted(Kind.FUNCTION, node["funccall"]["funcname"])
    notes.add(Group.PROCEDURAL, "call", [procedure])
    notes.unsettles = True
    notes.walk(node["funccall"])
    builtins.note_call(notes, procedure, node["funccall"].get("args", []))


def _do(notes: Notes, _: Node) -> None:
    notes.add(Group.PROCEDURAL, "do_or_anon")
    notes.unsettles = True


def _maintain(notes: Notes, targets: list[DbObject]) -> None:
    notes.add(Group.MAINTENANCE, "", targets)
    if all(target.kind is Kind.SCHEMA for target in targets):
        schema = targets[0].name if targets else ""
        notes.imply(Group.MAINTENANCE, "", [DbObject(Kind.TABLE, schema=schema, is_opaque=True)])


def _vacuum(notes: Notes, node: Node) -> None:
    notes.verb = "VACUUM" if "is_vacuumcmd" in node else "ANALYZE"
    _maintain(
        notes, [relation(each["VacuumRelation"]["relation"]) for each in node.get("rels", [])]
    )


def _rebuild(notes: Notes, node: Node) -> None:
    kind = Kind.INDEX if node.get("kind") == "REINDEX_OBJECT_INDEX" else Kind.TABLE
    if node.get("kind") == "REINDEX_OBJECT_SCHEMA":
        _maintain(notes, [DbObject(Kind.SCHEMA, node["name"])])
    else:
        _maintain(notes, [relation(node["relation"], kind)] if "relation" in node else [])


def _lock(notes: Notes, node: Node) -> None:
    subtype = "access_share" if node["mode"] == _ACCESS_SHARE else ""
    notes.add(Group.LOCK, subtype, map(relation, node["relations"]))


def _truncate(notes: Notes, node: Node) -> None:
    tables = [relation(each) for each in node["relations"]]
    further = [ANY_TABLE] if node["behavior"] == "DROP_CASCADE" else []
    notes.add(Group.SCHEMA_DESTROY, "truncate", tables)
    notes.imply(Group.SCHEMA_DESTROY, "truncate", further)
    notes.imply(Group.DELETE, "", tables + further)


def _only(group: Group) -> Handler:
    return lambda notes, _: notes.add(group)


HANDLERS: Mapping[str, tuple[str, Handler]] = {
    "CallStmt": ("CALL", _call),
    "CheckPointStmt": ("CHECKPOINT", _only(Group.MAINTENANCE)),
    "ClosePortalStmt": ("CLOSE", _close),
    "ClusterStmt": ("CLUSTER", _rebuild),
    "CopyStmt": ("COPY", _copy),
    "DeallocateStmt": ("DEALLOCATE", _deallocate),
    "DeclareCursorStmt": ("DECLARE", _declare),
    "DiscardStmt": ("DISCARD", _discard),
    "DoStmt": ("DO", _do),
    "ExecuteStmt": ("EXECUTE", _execute),
    "ExplainStmt": ("EXPLAIN", _explain),
    "FetchStmt": ("FETCH", _fetch),
    "ListenStmt": ("LISTEN", _only(Group.NOTIFY)),
    "LockStmt": ("LOCK", _lock),
    "NotifyStmt": ("NOTIFY", _only(Group.NOTIFY)),
    "PrepareStmt": ("PREPARE", _prepare),
    "ReindexStmt": ("REINDEX", _rebuild),
    "TransactionStmt": ("BEGIN", _transaction),
    "TruncateStmt": ("TRUNCATE", _truncate),
    "UnlistenStmt": ("UNLISTEN", _only(Group.NOTIFY)),
    "VacuumStmt": ("VACUUM", _vacuum),
    "VariableSetStmt": ("SET", settings.note_set),
    "VariableShowStmt": ("SHOW", _only(Group.READ)),
}
