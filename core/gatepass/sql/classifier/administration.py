"""Roles and their privileges, and the objects that reach outside the server."""

import re
from collections.abc import Mapping
from urllib.parse import parse_qsl, unquote

from gatepass.sql.classifier import settings
from gatepass.sql.classifier.commands import Handler
from gatepass.sql.classifier.notes import Notes, computed, role
from gatepass.sql.classifier.objects import kind_of, objects_of, type_of
from gatepass.sql.effects import DbObject
from gatepass.sql.parser import Node, options_of, strings_of
from gatepass.sql.vocabulary import Group, Kind

_SCHEMA_GROUPS = {
    "create": Group.SCHEMA_CREATE,
    "alter": Group.SCHEMA_ALTER,
    "drop": Group.SCHEMA_DESTROY,
}
_ANY_ENDPOINT = computed(Kind.EXTERNAL_ENDPOINT, None)
_URI = re.compile(r"postgres(?:ql)?://(?:[^@/]*@)?([^/?]*)[^?]*\??(.*)", re.DOTALL)
_HOST_AND_PORT = re.compile(r"(?:\[([^]]*)\]|([^:]*))(?::(.*))?", re.DOTALL)
_KEYWORD = re.compile(r"\s*([^\s=]+)\s*=\s*(?:'((?:[^'\\]|\\.)*)'|((?:[^\s\\]|\\.)*))", re.DOTALL)
_HOST = re.compile(r"[\w.:/-]{1,255}", re.ASCII)


def _grant(notes: Notes, node: Node) -> None:
    subtype = _note_direction(notes, node)
    object_type = type_of(node["objtype"])
    if node["targtype"] == "ACL_TARGET_ALL_IN_SCHEMA":
        schemas = strings_of(node["objects"])
        targets = [DbObject(Kind.SCHEMA, schema) for schema in schemas]
        within = [DbObject(kind_of(object_type), schema=each, is_opaque=True) for each in schemas]
        notes.imply(Group.PRIVILEGE, subtype, within)
    else:
        targets = [each for name in node["objects"] for each in objects_of(object_type, name)]
    notes.add(Group.PRIVILEGE, subtype, targets)
    notes.imply(Group.PRIVILEGE, subtype, map(role, node["grantees"]))


def _grant_role(notes: Notes, node: Node) -> None:
    subtype = _note_direction(notes, node)
    names = [each["AccessPriv"].get("priv_name") for each in node["granted_roles"]]
    notes.add(Group.PRIVILEGE, subtype, [computed(Kind.ROLE, name) for name in names])
    notes.imply(Group.PRIVILEGE, subtype, map(role, node["grantee_roles"]))


def _note_direction(notes: Notes, node: Node) -> str:
    subtype = "grant" if "is_grant" in node else "revoke"
    notes.verb = subtype.upper()
    return subtype


def _define_role(subtype: str) -> Handler:
    def handle(notes: Notes, node: Node) -> None:
        name = node["role"]
        target = DbObject(Kind.ROLE, name) if isinstance(name, str) else role(name)
        notes.add(Group.PRIVILEGE, subtype, [target])
        options = options_of(node.get("options", []))
        notes.holds_secret |= "password" in options
        if joined := options.get("addroleto"):
            notes.add(Group.PRIVILEGE, "grant", map(role, joined["List"]["items"]))
        if "rolemembers" in options or "adminmembers" in options:
            notes.add(Group.PRIVILEGE, "revoke" if node.get("action") == -1 else "grant", [target])

    return handle


def _drop_role(notes: Notes, node: Node) -> None:
    notes.add(Group.PRIVILEGE, "drop_role", map(role, node["roles"]))


def _alter_system(notes: Notes, node: Node) -> None:
    name = node["setstmt"].get("name")
    notes.add(Group.PRIVILEGE, "alter_system", [computed(Kind.GUC, name and name.lower())])
    notes.holds_secret |= settings.is_secret(name or "")
    settings.note_values(notes, node["setstmt"])


def _label(notes: Notes, node: Node) -> None:
    targets = objects_of(type_of(node["objtype"]), node["object"])
    notes.add(Group.PRIVILEGE, "security_label", targets)


def _external(action: str, kind: Kind, field: str) -> Handler:
    def handle(notes: Notes, node: Node) -> None:
        target = DbObject(kind, node[field])
        places = []
        if kind is Kind.TABLESPACE and action == "create":
            places = [computed(Kind.FILESYSTEM_PATH, node.get("location", ""))]
        elif "conninfo" in node:
            places = _endpoints(_read_conninfo(node["conninfo"])) or [_ANY_ENDPOINT]
        elif kind is Kind.SERVER:
            options = options_of(node.get("options", []))
            places = _endpoints({name: "".join(strings_of([options[name]])) for name in options})
        notes.holds_secret |= kind is not Kind.TABLESPACE and action != "drop"
        notes.add(Group.UNSAFE_IO, f"{action}_{kind}", [target, *places])
        notes.add(_SCHEMA_GROUPS[action], "", [target])

    return handle


def _alter_tablespace(notes: Notes, node: Node) -> None:
    target = DbObject(Kind.TABLESPACE, node["tablespacename"])
    notes.add(Group.SCHEMA_ALTER, "alter_tablespace", [target])


def _mapping(action: str) -> Handler:
    def handle(notes: Notes, node: Node) -> None:
        user = role(node["user"])
        name = f"{user.name}@{node['servername']}"
        mapping = DbObject(Kind.USER_MAPPING, name, is_opaque=user.is_opaque)
        notes.add(Group.UNSAFE_IO, f"{action}_user_mapping", [mapping, user])
        notes.add(Group.PRIVILEGE, "", [mapping])
        notes.holds_secret |= "options" in node

    return handle


def _read_conninfo(text: str) -> dict[str, str]:
    """In either of libpq's two forms."""
    if uri := _URI.fullmatch(text):
        places = [_HOST_AND_PORT.match(place) for place in uri[1].split(",")]
        hosts = [unquote(place[1] or place[2] or "") for place in places if place]
        ports = [place[3] or "" for place in places if place]
        return {"host": ",".join(hosts), "port": ",".join(ports), **dict(parse_qsl(uri[2]))}
    options, at = {}, 0
    while match := _KEYWORD.match(text, at):
        options[match[1]] = re.sub(r"\\(.)", r"\1", match[2] or match[3] or "")
        at = match.end()
    return options


def _endpoints(options: Mapping[str, str]) -> list[DbObject]:
    ports = options.get("port", "").split(",")
    endpoints = []
    for hosts in filter(None, (options.get("host"), options.get("hostaddr"))):
        for at, host in enumerate(hosts.split(",")):
            port = ports[min(at, len(ports) - 1)]
            number = int(port) if re.fullmatch("[0-9]{1,5}", port) else None
            known = DbObject(Kind.EXTERNAL_ENDPOINT, host.lower(), port=number)
            endpoints.append(known if _HOST.fullmatch(host) else _ANY_ENDPOINT)
    return endpoints


HANDLERS: Mapping[str, tuple[str, Handler]] = {
    "AlterForeignServerStmt": ("ALTER_SERVER", _external("alter", Kind.SERVER, "servername")),
    "AlterRoleStmt": ("ALTER_ROLE", _define_role("alter_role")),
    "AlterSubscriptionStmt": (
        "ALTER_SUBSCRIPTION",
        _external("alter", Kind.SUBSCRIPTION, "subname"),
    ),
    "AlterSystemStmt": ("ALTER_SYSTEM", _alter_system),
    "AlterTableSpaceOptionsStmt": ("ALTER_TABLESPACE", _alter_tablespace),
    "AlterUserMappingStmt": ("ALTER_USER_MAPPING", _mapping("alter")),
    "CreateForeignServerStmt": ("CREATE_SERVER", _external("create", Kind.SERVER, "servername")),
    "CreateRoleStmt": ("CREATE_ROLE", _define_role("create_role")),
    "CreateSubscriptionStmt": (
        "CREATE_SUBSCRIPTION",
        _external("create", Kind.SUBSCRIPTION, "subname"),
    ),
    "CreateTableSpaceStmt": (
        "CREATE_TABLESPACE",
        _external("create", Kind.TABLESPACE, "tablespacename"),
    ),
    "CreateUserMappingStmt": ("CREATE_USER_MAPPING", _mapping("create")),
    "DropRoleStmt": ("DROP_ROLE", _drop_role),
    "DropSubscriptionStmt": ("DROP_SUBSCRIPTION", _external("drop", Kind.SUBSCRIPTION, "subname")),
    "DropTableSpaceStmt": ("DROP_TABLESPACE", _external("drop", Kind.TABLESPACE, "tablespacename")),
    "DropUserMappingStmt": ("DROP_USER_MAPPING", _mapping("drop")),
    "GrantRoleStmt": ("GRANT", _grant_role),
    "GrantStmt": ("GRANT", _grant),
    "SecLabelStmt": ("SECURITY_LABEL", _label),
}
