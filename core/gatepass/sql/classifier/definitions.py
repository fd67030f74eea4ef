"""CREATE, ALTER and DROP of what lives inside a database."""

from collections.abc import Mapping
from dataclasses import replace

from gatepass.sql.classifier.commands import Handler
from gatepass.sql.classifier.notes import ANY_TABLE, Notes, dotted, relation, role
from gatepass.sql.classifier.objects import ON_A_TABLE, kind_of, objects_of, subject_of, type_of
from gatepass.sql.classifier.queries import new_relation
from gatepass.sql.effects import DbObject
from gatepass.sql.parser import Node, options_of, strings_of
from gatepass.sql.vocabulary import RELATION_KINDS, Group, Kind

_DROPS = {
    "TABLE": "drop_table",
    "FOREIGN_TABLE": "drop_table",
    "VIEW": "drop_view",
    "MATVIEW": "drop_view",
    "INDEX": "drop_index",
    "SCHEMA": "drop_schema",
    "FUNCTION": "drop_function",
    "PROCEDURE": "drop_function",
    "ROUTINE": "drop_function",
    "PUBLICATION": "drop_publication",
}
_RENAMES = {
    "ROLE": (Group.PRIVILEGE, "alter_role"),
    "FOREIGN_SERVER": (Group.UNSAFE_IO, "alter_server"),
    "SUBSCRIPTION": (Group.UNSAFE_IO, "alter_subscription"),
    "TABLESPACE": (Group.UNSAFE_IO, "alter_tablespace"),
}
_NAMES_A_FUNCTION = ("func", "function", "procedure", "func1", "input", "output", "receive", "send")
_CHANGES_ACCESS = frozenset({"AT_ChangeOwner", "AT_DisableRowSecurity", "AT_NoForceRowSecurity"})
_CHANGES_FAMILY = frozenset(
    {
        "AT_AddInherit",
        "AT_DropInherit",
        "AT_AttachPartition",
        "AT_DetachPartition",
        "AT_DetachPartitionFinalize",
    }
)
_SEES_ROWS = frozenset(
    {"AT_AlterColumnType", "AT_AddConstraint", "AT_AddColumn", "AT_SetExpression"}
)


def _create(notes: Notes, subtype: str, target: DbObject, node: Node) -> None:
    notes.add(Group.SCHEMA_CREATE, subtype, [replace(target, is_new=True)])
    if "replace" in node:
        notes.imply(Group.SCHEMA_ALTER, "", [replace(target, is_new=False, resolved_schema="")])


def _creates(subtype: str, kind: Kind, field: str) -> Handler:
    def handle(notes: Notes, node: Node) -> None:
        name = node[field]
        if isinstance(name, dict):
            target = new_relation(notes, name, kind)
        else:
            target = DbObject(kind, name) if isinstance(name, str) else dotted(kind, name)
        _create(notes, subtype, target, node)
        notes.walk(node, but=[field])

    return handle


def _create_table(notes: Notes, node: Node) -> None:
    if node["relation"].get("relpersistence") == "t":
        notes.verb = "CREATE_TEMP_TABLE"
    _create(notes, "create_table", new_relation(notes, node["relation"]), node)
    if parents := [relation(each) for each in node.get("inhRelations", [])]:
        notes.add(Group.SCHEMA_ALTER, "", parents)
        notes.expose(parents)
    notes.walk(node, but=["relation", "inhRelations"])


def _create_foreign_table(notes: Notes, node: Node) -> None:
    _create_table(notes, node["base"])
    notes.add(Group.UNSAFE_IO, "fdw_access", [DbObject(Kind.SERVER, node["servername"])])
    notes.holds_secret = True


def _create_from_query(notes: Notes, node: Node) -> None:
    is_view = node["objtype"] == "OBJECT_MATVIEW"
    if is_view:
        notes.verb = "CREATE_MATERIALIZED_VIEW"
    target = new_relation(notes, node["into"]["rel"], Kind.VIEW if is_view else Kind.TABLE)
    _create(notes, "create_materialized_view" if is_view else "create_table", target, node)
    notes.walk(node, but=["into"])


def _create_index(notes: Notes, node: Node) -> None:
    table = relation(node["relation"])
    index = DbObject(Kind.INDEX, node.get("idxname", ""), table.schema)
    if index.name:
        _create(notes, "create_index", index, node)
    notes.add(Group.SCHEMA_CREATE, "create_index", [table], part="table")
    notes.imply(Group.SCHEMA_ALTER, "", [table])
    notes.changed.append(table)
    notes.walk(node, but=["relation"])


def _create_trigger(notes: Notes, node: Node) -> None:
    table = relation(node["relation"])
    trigger = DbObject(Kind.FUNCTION, node["trigname"], is_new=True)
    notes.add(Group.SCHEMA_CREATE, "", [trigger, table])
    notes.imply(Group.SCHEMA_ALTER, "", [table])
    notes.imply(Group.PROCEDURAL, "", [dotted(Kind.FUNCTION, node["funcname"])])
    notes.expose([table])
    notes.walk(node, but=["relation"])


def _create_schema(notes: Notes, node: Node) -> None:
    name = node.get("schemaname")
    owner = None if name else role(node["authrole"])
    schema = (
        replace(owner, kind=Kind.SCHEMA) if owner else DbObject(Kind.SCHEMA, node["schemaname"])
    )
    _create(notes, "create_schema", schema, node)
    notes.new_schema = schema.name
    notes.walk(node)


def _define(notes: Notes, node: Node) -> None:
    object_type = type_of(node["kind"])
    notes.verb = f"CREATE_{object_type}"
    _create(notes, "", dotted(kind_of(object_type), node["defnames"]), node)
    if object_type not in ("AGGREGATE", "TYPE"):
        notes.give_up(f"{notes.verb} has no classification")
    # An aggregate or a type runs the functions that it names, under a name of its own.
    for option in node.get("definition", []):
        named = option["DefElem"].get("arg", {})
        names = named.get("TypeName", {}).get("names") or [named]
        if "String" in names[0] and option["DefElem"]["defname"].endswith(_NAMES_A_FUNCTION):
            notes.pending.append(({"FuncCall": {"funcname": names, "args": [{}, {}]}}, None))
    notes.walk(node)


def _publish(group: Group, subtype: str) -> Handler:
    def handle(notes: Notes, node: Node) -> None:
        notes.add(group, subtype, [DbObject(Kind.PUBLICATION, node["pubname"])])
        tables = [ANY_TABLE] if "for_all_tables" in node else []
        for each in node.get("pubobjects", []):
            if table := each["PublicationObjSpec"].get("pubtable"):
                tables.append(relation(table["relation"]))
                notes.walk(table, but=["relation"])
            else:
                tables.append(replace(ANY_TABLE, schema=each["PublicationObjSpec"].get("name", "")))
        notes.imply(Group.BULK_EXPORT, "", tables)
        notes.imply(Group.READ, "", tables)

    return handle


def _alter_table(notes: Notes, node: Node) -> None:
    object_type = type_of(node["objtype"])
    notes.verb = f"ALTER_{object_type}"
    target = relation(node["relation"], kind_of(object_type))
    notes.add(Group.SCHEMA_ALTER, "", [target])
    for command in [each["AlterTableCmd"] for each in node["cmds"]]:
        action = command["subtype"]
        if action in _CHANGES_ACCESS:
            notes.add(Group.PRIVILEGE, "", [target])
        elif action in _SEES_ROWS:
            notes.changed.append(target)
            notes.imply(Group.MODIFY, "", [target] if action == "AT_AlterColumnType" else [])
        elif action.endswith("GenericOptions"):
            notes.add(Group.UNSAFE_IO, "fdw_access", [target])
            notes.holds_secret = True
        if action in _CHANGES_FAMILY:
            other = relation(command["def"].get("PartitionCmd", {}).get("name") or command["def"])
            notes.add(Group.SCHEMA_ALTER, "", [other], part="family")
            notes.expose([target, other])
            notes.walk(command["def"].get("PartitionCmd", {}), but=["name"])
        else:
            notes.walk(command)


def _rename(notes: Notes, node: Node) -> None:
    object_type = type_of(node["renameType"])
    notes.verb = f"RENAME_{object_type}"
    targets = subject_of(object_type, node)
    notes.add(Group.SCHEMA_ALTER, "", targets)
    if object_type in _RENAMES:
        notes.add(*_RENAMES[object_type], targets)
    if object_type not in ON_A_TABLE | {"COLUMN", "ATTRIBUTE", "TABCONSTRAINT", "DOMCONSTRAINT"}:
        _move(notes, targets[0], replace(targets[0], name=node["newname"]))


def _set_schema(notes: Notes, node: Node) -> None:
    object_type = type_of(node["objectType"])
    notes.verb = f"ALTER_{object_type}"
    target = subject_of(object_type, node)[0]
    notes.add(Group.SCHEMA_ALTER, "", [target])
    if "relation" not in node:
        notes.give_up(f"{notes.verb} has no classification")
    _move(notes, target, replace(target, schema=node["newschema"]))


def _move(notes: Notes, old: DbObject, new: DbObject) -> None:
    """Under another name it would escape the rules about this one, and come under others."""
    notes.imply(Group.SCHEMA_ALTER, "", [replace(new, is_new=True)])
    if old.kind in RELATION_KINDS:
        notes.expose([old])
    elif old.kind is Kind.SCHEMA:
        notes.expose([replace(ANY_TABLE, schema=old.name)])
    elif old.kind is Kind.FUNCTION:
        notes.imply(Group.PROCEDURAL, "", [old])


def _comment(notes: Notes, node: Node) -> None:
    notes.add(Group.SCHEMA_ALTER, "", objects_of(type_of(node["objtype"]), node["object"]))


def _drop(notes: Notes, node: Node) -> None:
    object_type = type_of(node["removeType"])
    notes.verb = f"DROP_{object_type.replace('FOREIGN_SERVER', 'SERVER')}"
    targets = [each for name in node["objects"] for each in objects_of(object_type, name)]
    notes.add(Group.SCHEMA_DESTROY, _DROPS.get(object_type, ""), targets)
    if object_type == "FOREIGN_SERVER":
        notes.add(Group.UNSAFE_IO, "drop_server", targets)
    if node["behavior"] == "DROP_CASCADE":
        notes.imply(Group.SCHEMA_DESTROY, "drop_view", [DbObject(Kind.VIEW, is_opaque=True)])
        if object_type in ("SCHEMA", "EXTENSION", "TYPE", "DOMAIN", "FOREIGN_SERVER"):
            notes.imply(Group.SCHEMA_DESTROY, "drop_table", [ANY_TABLE])


def _drop_database(notes: Notes, node: Node) -> None:
    notes.add(Group.SCHEMA_DESTROY, "drop_database", [DbObject(Kind.SCHEMA, node["dbname"])])


def _create_database(notes: Notes, node: Node) -> None:
    _create(notes, "create_database", DbObject(Kind.SCHEMA, node["dbname"]), node)
    template = strings_of([options_of(node.get("options", [])).get("template", {})])
    if template not in ([], ["template0"], ["template1"]):
        notes.expose([ANY_TABLE])


HANDLERS: Mapping[str, tuple[str, Handler]] = {
    "AlterObjectSchemaStmt": ("ALTER", _set_schema),
    "AlterPublicationStmt": (
        "ALTER_PUBLICATION",
        _publish(Group.SCHEMA_ALTER, "alter_publication"),
    ),
    "AlterTableStmt": ("ALTER_TABLE", _alter_table),
    "CommentStmt": ("COMMENT", _comment),
    "CompositeTypeStmt": ("CREATE_TYPE", _creates("", Kind.TABLE, "typevar")),
    "CreatedbStmt": ("CREATE_DATABASE", _create_database),
    "CreateDomainStmt": ("CREATE_DOMAIN", _creates("", Kind.TABLE, "domainname")),
    "CreateEnumStmt": ("CREATE_TYPE", _creates("", Kind.TABLE, "typeName")),
    "CreateExtensionStmt": (
        "CREATE_EXTENSION",
        _creates("create_extension", Kind.SCHEMA, "extname"),
    ),
    "CreateForeignTableStmt": ("CREATE_FOREIGN_TABLE", _create_foreign_table),
    "CreateFunctionStmt": (
        "CREATE_FUNCTION",
        _creates("create_function", Kind.FUNCTION, "funcname"),
    ),
    "CreatePublicationStmt": (
        "CREATE_PUBLICATION",
        _publish(Group.SCHEMA_CREATE, "create_publication"),
    ),
    "CreateRangeStmt": ("CREATE_TYPE", _creates("", Kind.TABLE, "typeName")),
    "CreateSchemaStmt": ("CREATE_SCHEMA", _create_schema),
    "CreateSeqStmt": ("CREATE_SEQUENCE", _creates("", Kind.SEQUENCE, "sequence")),
    "CreateStmt": ("CREATE_TABLE", _create_table),
    "CreateTableAsStmt": ("CREATE_TABLE_AS", _create_from_query),
    "CreateTrigStmt": ("CREATE_TRIGGER", _create_trigger),
    "DefineStmt": ("CREATE", _define),
    "DropdbStmt": ("DROP_DATABASE", _drop_database),
    "DropStmt": ("DROP", _drop),
    "IndexStmt": ("CREATE_INDEX", _create_index),
    "RenameStmt": ("RENAME", _rename),
    "ViewStmt": ("CREATE_VIEW", _creates("create_view", Kind.VIEW, "view")),
}
