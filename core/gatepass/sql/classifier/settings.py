"""SET, RESET, and the other ways to change a setting."""

import re

from gatepass.sql.classifier.notes import Notes, computed
from gatepass.sql.parser import Node, options_of
from gatepass.sql.vocabulary import Group, Kind

_SUBTYPES = {
    "search_path": "set_search_path",
    "role": "set_role",
    "session_authorization": "set_session_authorization",
}
_READ_ONLY = frozenset({"transaction_read_only", "default_transaction_read_only"})
_UNSETTLING = frozenset({*_SUBTYPES, "client_encoding", "standard_conforming_strings"})
_TRUE = frozenset({"on", "t", "tr", "tru", "true", "y", "ye", "yes", "1"})
_OLD_NAMES = {"sort_mem": "work_mem", "vacuum_mem": "maintenance_work_mem"}
_SECRET = re.compile("passw|passphrase|secret|token|key|conninfo|credential|_command")


def note_setting(notes: Notes, name: str | None, value: str | None, *, is_local: bool) -> None:
    """None stands for what an expression gives."""
    name = name and _current(name)
    setting = [computed(Kind.GUC, name)]
    subtypes = ["set", *_SUBTYPES.values()] if name is None else [_SUBTYPES.get(name, "set")]
    if is_local:
        notes.add(Group.SESSION, "set_local", setting)
    for subtype in subtypes:
        if is_local and subtype == "set":
            notes.imply(Group.SESSION, subtype, setting)
        else:
            notes.add(Group.SESSION, subtype, setting)
    notes.unsettles |= name is None or name in _UNSETTLING
    notes.holds_secret |= name is None or is_secret(name)
    if name is None or (name in _READ_ONLY and (value or "").lower() not in _TRUE):
        notes.lifts_read_only = True


def note_set(notes: Notes, node: Node) -> None:
    name = _current(node.get("name", ""))
    is_local = "is_local" in node
    notes.verb = "SET_LOCAL" if is_local else "SET"
    note_values(notes, node)
    match node["kind"]:
        case "VAR_RESET_ALL":
            notes.verb = "RESET_ALL"
            notes.add(Group.SESSION, "reset_all", [computed(Kind.GUC, "")])
            notes.unsettles = True
        case "VAR_RESET":
            notes.verb = "RESET"
            notes.add(Group.SESSION, "reset", [computed(Kind.GUC, name)])
            notes.unsettles |= name in _UNSETTLING
            notes.lifts_read_only |= name in _READ_ONLY
        case "VAR_SET_MULTI":
            note_setting(notes, name, None, is_local=is_local)
            if name != "transaction snapshot":
                _note_modes(notes, node["args"], "" if name == "transaction" else "default_")
        case "VAR_SET_DEFAULT" if not is_local:
            notes.verb = "RESET"  # as the server sees it
            note_setting(notes, name, None, is_local=False)
        case _:
            values = node.get("args", [])
            value = _value_of(values[0]) if len(values) == 1 else None
            note_setting(notes, name, value, is_local=is_local)


def note_values(notes: Notes, node: Node) -> None:
    """For a SET, run or stored. Its values are constants, even those written like names."""
    constants = (each["A_Const"] for each in node.get("args", []) if "A_Const" in each)
    notes.set_values.extend(each["location"] for each in constants if each.get("location", 0) > 0)


def allows_writing(modes: list[Node]) -> bool:
    """Whether READ WRITE is among a transaction's modes. They can contradict each other."""
    given = [options_of([mode]).get("transaction_read_only") for mode in modes]
    return any(_value_of(value) != "1" for value in given if value is not None)


def is_secret(setting: str) -> bool:
    return bool(_SECRET.search(setting.lower()))


def _current(name: str) -> str:
    return _OLD_NAMES.get(name.lower(), name.lower())


def _note_modes(notes: Notes, modes: list[Node], prefix: str) -> None:
    names = [prefix + name for name in options_of(modes)]
    notes.imply(Group.SESSION, "set", [computed(Kind.GUC, name) for name in names])
    notes.lifts_read_only |= allows_writing(modes)


def _value_of(wrapper: Node) -> str | None:
    constant = wrapper.get("A_Const", {})
    if "ival" in constant:
        return str(constant["ival"].get("ival", 0))
    return str(constant["sval"].get("sval", "")) if "sval" in constant else None
