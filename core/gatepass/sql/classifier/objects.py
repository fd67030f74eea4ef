"""The object that DROP, COMMENT, GRANT and their like name, whatever its type."""

from gatepass.sql.classifier.notes import dotted, relation, role
from gatepass.sql.effects import DbObject
from gatepass.sql.parser import Node, unwrapped
from gatepass.sql.vocabulary import Kind

_KINDS = {
    name: kind
    for kind, names in {
        Kind.TABLE: "TABLE FOREIGN_TABLE TYPE DOMAIN COLUMN ATTRIBUTE TABCONSTRAINT DOMCONSTRAINT",
        Kind.VIEW: "VIEW MATVIEW",
        Kind.SEQUENCE: "SEQUENCE",
        Kind.INDEX: "INDEX",
        Kind.FUNCTION: "FUNCTION PROCEDURE ROUTINE AGGREGATE TRIGGER RULE POLICY",
        Kind.SCHEMA: "SCHEMA DATABASE EXTENSION",
        Kind.ROLE: "ROLE",
        Kind.GUC: "PARAMETER_ACL",
        Kind.PUBLICATION: "PUBLICATION",
        Kind.SUBSCRIPTION: "SUBSCRIPTION",
        Kind.SERVER: "FOREIGN_SERVER FDW",
        Kind.TABLESPACE: "TABLESPACE",
    }.items()
    for name in names.split()
}
ON_A_TABLE = frozenset({"TRIGGER", "RULE", "POLICY"})
_PARTS_OF_A_TABLE = frozenset({"COLUMN", "ATTRIBUTE", "TABCONSTRAINT"})


def type_of(written: str) -> str:
    return written.removeprefix("OBJECT_")


def kind_of(object_type: str) -> Kind:
    """Operators, casts, collations and other kinds of code count as functions."""
    return _KINDS.get(object_type, Kind.FUNCTION)


def objects_of(object_type: str, wrapper: Node) -> list[DbObject]:
    """A column stands for its table. A trigger, a rule or a policy is followed by its table."""
    kind = kind_of(object_type)
    if object_type == "LARGEOBJECT":
        return [DbObject(Kind.TABLE, "pg_largeobject", "pg_catalog")]
    node_type, node = unwrapped(wrapper)
    match node_type:
        case "RangeVar":
            return [relation(node, kind)]
        case "RoleSpec":
            return [role(node)]
        case "String":
            return [dotted(kind, [wrapper])]
        case "TypeName" | "ObjectWithArgs":
            return [dotted(kind, node.get("names") or node["objname"])]
    parts = node["items"]
    if "String" not in parts[0]:
        return objects_of(object_type, parts[0])
    if object_type in ON_A_TABLE:
        return [dotted(kind, parts[-1:]), dotted(Kind.TABLE, parts[:-1])]
    return [dotted(kind, parts[:-1] if object_type in _PARTS_OF_A_TABLE else parts)]


def subject_of(object_type: str, statement: Node) -> list[DbObject]:
    """For the ALTER statements that give either a `relation` or an `object`."""
    if "relation" in statement:
        kind = Kind.TABLE if object_type in ON_A_TABLE else kind_of(object_type)
        return [relation(statement["relation"], kind)]
    if "object" in statement:
        return objects_of(object_type, statement["object"])
    return [DbObject(kind_of(object_type), statement["subname"])]
