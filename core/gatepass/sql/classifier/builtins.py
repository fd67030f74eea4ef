"""The functions of PostgreSQL and its usual extensions that do more than compute a value.

They are known by their bare names, in whatever schema and case: to mistake another function for
one of them only adds effects.
"""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

from gatepass.sql import limits, parser
from gatepass.sql.classifier import settings
from gatepass.sql.classifier.notes import ANY_TABLE, Heading, Notes, computed
from gatepass.sql.effects import DbObject
from gatepass.sql.lexing import QUOTED_NAME
from gatepass.sql.parser import Node, strings_of
from gatepass.sql.vocabulary import Group, Kind

MAX_QUOTED_QUERIES = 16

_PART = rf"{QUOTED_NAME}|[A-Za-z_][A-Za-z_0-9$]*"
_RELATION_NAME = re.compile(rf"(?:({_PART})\.)?({_PART})")
_MAX_NAME_BYTES = 63
_LARGE_OBJECTS = DbObject(Kind.TABLE, "pg_largeobject", "pg_catalog")
_PG_DUMP_SETTING = "restrict_nonsystem_relation_kind"


class Call(NamedTuple):
    notes: Notes
    function: DbObject
    arguments: list[Node]

    def literal(self, position: int) -> str | None:
        self.notes.depends_on_constants = True
        return _literal(self.arguments[position]) if position < len(self.arguments) else None

    def relation(self, position: int, kind: Kind = Kind.TABLE) -> DbObject:
        """The one that an argument names, as `regclass` reads it."""
        self.notes.names_in_strings = True
        match = _RELATION_NAME.fullmatch(self.literal(position) or "")
        if not match or any(len(part.encode()) > _MAX_NAME_BYTES for part in match.groups("")):
            return computed(kind, None)
        # Text becomes a table only when the call runs, which may be under another search path.
        if kind is Kind.TABLE and _cast_of(self.arguments[position]) == ["text"]:
            return computed(kind, None)
        schema, name = map(unquoted, match.groups(""))
        return DbObject(kind, name, schema)


Rule = Callable[[Call], None]


def note_call(notes: Notes, function: DbObject, arguments: list[Node]) -> None:
    for rule in RULES.get(function.name.lower(), ()):
        rule(Call(notes, function, arguments))


def unquoted(name: str) -> str:
    return name[1:-1].replace('""', '"') if name.startswith('"') else name.lower()


def _cast_of(argument: Node) -> list[str]:
    return strings_of(argument["TypeCast"]["typeName"]["names"]) if "TypeCast" in argument else []


def _literal(argument: Node) -> str | None:
    if cast := _cast_of(argument):
        # Other types could change the value, as `char(3)` does.
        if cast not in (["text"], ["regclass"]):
            return None
        argument = argument["TypeCast"]["arg"]
    constant = argument.get("A_Const", {})
    return str(constant["sval"].get("sval", "")) if "sval" in constant else None


def _does(group: Group, subtype: str = "", *objects: DbObject) -> Rule:
    return lambda call: call.notes.add(group, subtype, objects)


def _on_path(subtype: str, position: int) -> Rule:
    def rule(call: Call) -> None:
        path = computed(Kind.FILESYSTEM_PATH, call.literal(position))
        call.notes.add(Group.UNSAFE_IO, subtype, [path])

    return rule


def _outside(subtype: str) -> Rule:
    return _does(Group.UNSAFE_IO, subtype, computed(Kind.FILESYSTEM_PATH, ""))


def _on_relation(group: Group, kind: Kind = Kind.TABLE) -> Rule:
    return lambda call: call.notes.add(group, "", [call.relation(0, kind)])


def _administers(call: Call) -> None:
    call.notes.add(Group.PROCEDURAL, "", [call.function])


def _reads_sequence(call: Call) -> None:
    if not (sequence := call.relation(0, Kind.SEQUENCE)).is_opaque:
        call.notes.add(Group.READ, "", [sequence])


def _reads_schema(call: Call) -> None:
    schema = DbObject(Kind.TABLE, schema=(call.literal(0) or "")[:_MAX_NAME_BYTES], is_opaque=True)
    call.notes.add(Group.READ, "", [schema])


def _exports_to_s3(call: Call) -> None:
    call.notes.add(Group.BULK_EXPORT, "unload_to_s3")
    call.notes.exports.append(Heading(Group.BULK_EXPORT, "unload_to_s3"))


def _imports_from_s3(call: Call) -> None:
    table = call.relation(0)
    call.notes.add(Group.BULK_LOAD, "copy_from_s3", [table])
    call.notes.imply(Group.WRITE, "", [table])


def _takes_secret(call: Call) -> None:
    call.notes.holds_secret = True


def _runs_computed_sql(call: Call) -> None:
    call.notes.add(Group.READ, "", [ANY_TABLE])
    call.notes.give_up(f"{call.function.name} runs SQL that cannot be read beforehand")


def _runs_sql(position: int, *, if_arguments: int | None = None) -> Rule:
    def rule(call: Call) -> None:
        if if_arguments not in (None, len(call.arguments)):
            return
        call.notes.names_in_strings = True
        call.notes.quoted_queries += 1
        is_within_limit = call.notes.quoted_queries <= MAX_QUOTED_QUERIES
        query = _only_select(call.literal(position)) if is_within_limit else None
        if query is None:
            _runs_computed_sql(call)
        else:
            call.notes.pending.append((query, None))

    return rule


def _only_select(text: str | None) -> Node | None:
    # A setting decides what a backslash means, and the statement could change it as it runs.
    if text is None or "\\" in text or limits.repeated_in(text):
        return None
    try:
        trees = [each.tree for each in parser.parse(text)]
    except parser.ParseError:
        return None
    return trees[0] if len(trees) == 1 and "SelectStmt" in trees[0] else None


def _crosstab(call: Call) -> None:
    """Its second argument is a query, or else a number that it ignores."""
    if len(call.arguments) > 1 and "ival" not in call.arguments[1].get("A_Const", {}):
        _runs_sql(1)(call)


def _set_config(call: Call) -> None:
    name = call.literal(0)
    if name is None and _is_pg_dump_guard(call):
        name = _PG_DUMP_SETTING
    flag = call.arguments[-1].get("A_Const", {}).get("boolval") if call.arguments else None
    for is_local in [True, False] if flag is None else ["boolval" in flag]:
        settings.note_setting(call.notes, name, call.literal(1), is_local=is_local)


def _is_pg_dump_guard(call: Call) -> bool:
    """`SELECT set_config(name, ...) FROM pg_settings WHERE name = '...'`, and nothing more."""
    match call.notes.root:
        case {
            "targetList": [
                {"ResTarget": {"val": {"FuncCall": {"args": [first, *others] as arguments}}}}
            ],
            "fromClause": [{"RangeVar": {"relname": "pg_settings"} as table}],
            "whereClause": {
                "A_Expr": {
                    "kind": "AEXPR_OP",
                    "name": [{"String": {"sval": "="}}],
                    "lexpr": {"ColumnRef": {"fields": [{"String": {"sval": "name"}}] as column}},
                    "rexpr": value,
                }
            },
            **clauses,
        }:
            return (
                arguments is call.arguments
                and clauses.keys() <= {"limitOption", "op"}
                and table.get("schemaname") in (None, "pg_catalog")
                and all("A_Const" in each for each in others)
                and first.get("ColumnRef", {}).get("fields") == column
                and _literal(value) == _PG_DUMP_SETTING
            )
    return False


_DBLINK = """
    dblink dblink_exec dblink_open dblink_send_query dblink_connect dblink_connect_u
    dblink_fetch dblink_get_result"""
_DECODING = """
    pg_logical_slot_get_changes pg_logical_slot_get_binary_changes
    pg_logical_slot_peek_changes pg_logical_slot_peek_binary_changes"""
_READS_ANY_TABLE = _does(Group.READ, "", ANY_TABLE)
_NAMES_BY_RULE: list[tuple[Rule, str]] = [
    (_set_config, "set_config"),
    (
        _on_path("server_file_read", 0),
        "pg_read_file pg_read_file_old pg_read_binary_file pg_ls_dir pg_stat_file pg_file_read",
    ),
    (
        _outside("server_file_read"),
        """pg_ls_logdir pg_ls_waldir pg_ls_tmpdir pg_ls_archive_statusdir pg_ls_summariesdir
        pg_ls_logicalmapdir pg_ls_logicalsnapdir pg_ls_replslotdir pg_logdir_ls pg_current_logfile
        pg_hba_file_rules pg_ident_file_mappings pg_show_all_file_settings""",
    ),
    (_on_path("", 0), "pg_file_write pg_file_rename pg_file_unlink pg_file_sync"),
    (_on_path("", 1), "pg_file_rename"),
    (_on_path("large_object_io", 0), "lo_import"),
    (_on_path("large_object_io", 1), "lo_export"),
    (_does(Group.READ, "", _LARGE_OBJECTS), "lo_get loread lo_open"),
    (_does(Group.WRITE, "", _LARGE_OBJECTS), "lo_creat lo_create lo_from_bytea"),
    (_does(Group.MODIFY, "", _LARGE_OBJECTS), "lo_put lowrite lo_truncate lo_truncate64"),
    (_does(Group.DELETE, "", _LARGE_OBJECTS), "lo_unlink"),
    (_outside("dblink_call"), _DBLINK),
    (
        _takes_secret,
        f"""{_DBLINK} crypt hmac encrypt encrypt_iv decrypt decrypt_iv pgp_sym_encrypt
        pgp_sym_encrypt_bytea pgp_sym_decrypt pgp_sym_decrypt_bytea pgp_pub_decrypt
        pgp_pub_decrypt_bytea create_aws_credentials table_import_from_s3""",
    ),
    (_on_relation(Group.WRITE, Kind.SEQUENCE), "nextval"),
    (_on_relation(Group.MODIFY, Kind.SEQUENCE), "setval"),
    (_reads_sequence, "currval pg_sequence_last_value pg_get_sequence_data"),
    (
        _on_relation(Group.READ),
        """table_to_xml table_to_xmlschema table_to_xml_and_xmlschema currtid2
        dblink_build_sql_insert dblink_build_sql_update""",
    ),
    (_reads_schema, "schema_to_xml schema_to_xmlschema schema_to_xml_and_xmlschema"),
    (
        _READS_ANY_TABLE,
        """database_to_xml database_to_xmlschema database_to_xml_and_xmlschema
        get_raw_page bt_page_items pg_get_wal_block_info""",
    ),
    (
        _runs_sql(0),
        """query_to_xml query_to_xmlschema query_to_xml_and_xmlschema ts_stat
        crosstab crosstab2 crosstab3 crosstab4 query_export_to_s3""",
    ),
    (_crosstab, "crosstab"),
    (_runs_sql(1, if_arguments=2), "ts_rewrite"),
    (_runs_computed_sql, "connectby xpath_table"),
    (_outside(""), "query_export_to_s3 table_import_from_s3"),
    (_exports_to_s3, "query_export_to_s3"),
    (_imports_from_s3, "table_import_from_s3"),
    (_does(Group.NOTIFY), "pg_notify"),
    (
        _does(Group.LOCK, "advisory"),
        """pg_advisory_lock pg_advisory_lock_shared pg_advisory_unlock pg_advisory_unlock_shared
        pg_advisory_unlock_all pg_advisory_xact_lock pg_advisory_xact_lock_shared
        pg_try_advisory_lock pg_try_advisory_lock_shared pg_try_advisory_xact_lock
        pg_try_advisory_xact_lock_shared""",
    ),
    (
        _on_relation(Group.MAINTENANCE, Kind.INDEX),
        """brin_summarize_new_values brin_summarize_range brin_desummarize_range
        gin_clean_pending_list""",
    ),
    (_on_relation(Group.DELETE), "heap_force_kill"),
    (_on_relation(Group.MODIFY), "heap_force_freeze"),
    (_READS_ANY_TABLE, _DECODING),
    (
        _administers,
        f"""{_DECODING} pg_cancel_backend pg_terminate_backend pg_reload_conf pg_rotate_logfile
        pg_rotate_logfile_old pg_log_backend_memory_contexts pg_promote pg_switch_wal
        pg_wal_replay_pause pg_wal_replay_resume pg_backup_start pg_backup_stop pg_start_backup
        pg_stop_backup pg_create_restore_point pg_log_standby_snapshot pg_logical_emit_message
        pg_create_logical_replication_slot pg_create_physical_replication_slot
        pg_copy_logical_replication_slot pg_copy_physical_replication_slot pg_drop_replication_slot
        pg_replication_slot_advance pg_sync_replication_slots pg_replication_origin_advance
        pg_replication_origin_create pg_replication_origin_drop pg_replication_origin_session_reset
        pg_replication_origin_session_setup pg_replication_origin_xact_reset
        pg_replication_origin_xact_setup pg_stat_reset pg_stat_reset_shared pg_stat_reset_slru
        pg_stat_reset_backend_stats pg_stat_reset_replication_slot pg_stat_reset_subscription_stats
        pg_stat_reset_single_function_counters pg_stat_reset_single_table_counters
        pg_stat_statements_reset pg_restore_relation_stats pg_restore_attribute_stats
        pg_clear_relation_stats pg_clear_attribute_stats pg_import_system_collations pg_nextoid
        pg_stop_making_pinned_objects pg_extension_config_dump pg_truncate_visibility_map
        pg_buffercache_evict pg_buffercache_evict_relation pg_buffercache_evict_all""",
    ),
]


def _by_name() -> Mapping[str, list[Rule]]:
    rules: dict[str, list[Rule]] = {}
    for rule, names in _NAMES_BY_RULE:
        for name in names.split():
            rules.setdefault(name, []).append(rule)
    return rules


RULES = _by_name()
