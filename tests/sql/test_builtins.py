"""Functions that do more than compute a value."""

import re

import pytest

from gatepass.sql.classifier.builtins import MAX_QUOTED_QUERIES, RULES
from tests.sql.classifying import cases, only, told

ANY_SETTING = (
    "session/set guc:?; session/set_search_path guc:?; session/set_role guc:?;"
    " session/set_session_authorization guc:?"
)
CALLS = rf"""
lower('a') => read
pg_catalog.pg_read_file('/f'::text) => unsafe_io/server_file_read filesystem_path:/f; read
pg_read_file('/ok/..'::char(2)) => unsafe_io/server_file_read filesystem_path:?; read
('/f'::text).pg_read_file => unsafe_io/server_file_read filesystem_path:?; read
f.pg_ls_dir FROM lower('/') f => unsafe_io/server_file_read filesystem_path:?; read
pg_read_file('/ok/../f') => unsafe_io/server_file_read filesystem_path:/ok/../f;
    unsafe_io/server_file_read filesystem_path:?; read
pg_ls_dir('.') => unsafe_io/server_file_read filesystem_path:.; read
lo_export(1, '/f') => unsafe_io/large_object_io filesystem_path:/f; read
dblink_connect('c') => unsafe_io/dblink_call filesystem_path:; read
lo_unlink(1) => delete pg_catalog.pg_largeobject; read
nextval('S."N"'::regclass) => write sequence:s.N; read
setval($1, 1) => modify sequence:?; read
currval('n') => read sequence:n
pg_notify('c', 'p') => read; notify
pg_advisory_unlock_all() => lock/advisory; read
pg_terminate_backend(1) => procedural function:pg_terminate_backend; read
set_config('Role', 'r', false) => read; session/set_role guc:role
set_config('jit', 'off', true) => read; session/set_local guc:jit
set_config('jit', 'off', 't') => read; session/set_local guc:jit; session/set guc:jit
set_config('ro' || 'le', 'r', false) => read; {ANY_SETTING}
table_to_xml('Secrets', true, true, '') => read secrets
table_to_xml('16384', true, true, '') => read ?
table_to_xml(' secrets', true, true, '') => read ?
table_to_xml('{"s" * 64}', true, true, '') => read ?
table_to_xml(tbl => 'secrets', nulls => true) => read ?
schema_to_xml('s', true, true, '') => read s.?
database_to_xml(true, true, '') => read ?
query_to_xml('TABLE a', true, true, '') => read a
query_to_xml($$SELECT ts_stat('SELECT lo_creat(1) FROM a')$$)
    => write pg_catalog.pg_largeobject; read a
(WITH a AS (SELECT 1) SELECT ts_stat('TABLE a')) => read a
ts_stat('TABLE ' || 'a') => unknown; read ?
ts_stat('TABLE a; TABLE b') => unknown; read ?
ts_stat('SELECT ''\'' -- '' FROM a') => unknown; read ?
set_config('search_path', 's', false), ts_stat('TABLE a')
    => unknown; read a; session/set_search_path guc:search_path
ts_rewrite('a', 'TABLE a') => read a
ts_rewrite('a', 'b', 'c') => read
crosstab('TABLE a', 'TABLE b') => read b a
crosstab('TABLE a', 2) => read a
connectby('a', 'x', 'y', '1', 0) => unknown; read ?
aws_s3.query_export_to_s3('TABLE a', 'b', 'k')
    => unsafe_io filesystem_path:; bulk_export/unload_to_s3; read a
"""
PG_DUMP = (
    "SELECT set_config(name, 'view, foreign-table', false) FROM pg_settings"
    " WHERE name = 'restrict_nonsystem_relation_kind'"
)

HARMLESS = re.compile(
    r"""
    # They only report.
      _pg_index_position | amvalidate | current_(query|schemas?) | lastval | plpgsql_\w+
    | pg_(available_wal_summaries|jit_available|lock_status|prepared_xact|wal_summary_contents)
    | pg_(control|get|is|last|partition|xact)_\w+ | pg_current_wal_\w*lsn | txid_status
    | pg_\w*(size|blocking_pids|actual_version|is_blocked|queue_usage|is_setup|progress)
    | pg_show_replication_origin_status | pg_stat_(get_\w+|have_stats)
    # They read the clock or the random generator, or wait.
    | array_(sample|shuffle) | clock_timestamp | timeofday | random(_normal)? | setseed
    | gen_random_uuid | uuidv[47] | pg_sleep(_for|_until)?
    # They touch only what the session has opened, or its own transaction.
    | cursor_to_xml(schema)? | lo_(close|lseek|tell)(64)? | pg_export_snapshot
    | (pg_current_xact_id|txid_current)(_if_assigned)? | pg_stat_(clear_snapshot|force_next_flush)
    # They fail unless pg_upgrade started the server.
    | binary_upgrade_\w+
    """,
    re.VERBOSE,
)
MAY_HAVE_SIDE_EFFECTS = """
    SELECT DISTINCT proname FROM pg_proc
    WHERE (provolatile = 'v' OR proparallel = 'u' OR proname ~ '_to_xml')
      AND prorettype NOT IN ('trigger'::regtype, 'event_trigger'::regtype)
      AND NOT 'internal'::regtype = ANY (proargtypes)
"""


@pytest.mark.parametrize(("call", "expected"), cases(CALLS))
def test_effects_of_a_call(call, expected):
    assert told(only(f"SELECT {call}").effects) == expected


def test_an_update_of_pg_settings_could_set_anything():
    statement = only("UPDATE pg_catalog.pg_settings SET setting = 'r' WHERE name = 'role'")
    assert told(statement.effects) == f"modify pg_catalog.pg_settings; {ANY_SETTING}"


def test_the_setting_that_pg_dump_computes_is_known():
    expected = "read pg_settings; session/set guc:restrict_nonsystem_relation_kind"
    assert told(only(PG_DUMP).effects) == expected


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("name =", "name <>"),
        ("name =", "true OR name ="),
        ("(name,", "(category,"),
        ("restrict_nonsystem_relation_kind", "role"),
        ("SELECT", "WITH pg_settings (name) AS (SELECT current_setting('app.x')) SELECT"),
        ("FROM pg_settings", "FROM mine.pg_settings"),
        ("'view, foreign-table'", "set_config('app.x', 'role', false)"),
        ("false)", "(SELECT set_config(name, 'r', false) = '' FROM pg_settings))"),
    ],
)
def test_no_other_computed_setting_is(old, new):
    assert "set_role guc:?" in told(only(PG_DUMP.replace(old, new)).effects)


def test_the_queries_in_strings_are_bounded():
    calls = ["ts_stat('TABLE a')"] * MAX_QUOTED_QUERIES
    assert told(only(f"SELECT {', '.join(calls)}").effects) == "read a"
    assert only(f"SELECT {', '.join([*calls, calls[0]])}").effects[0].group == "unknown"


@pytest.mark.parametrize("fixture", ["protected_server", "server_18"])
def test_every_volatile_function_of_the_server_is_accounted_for(fixture, request):
    names = {name for (name,) in request.getfixturevalue(fixture).admin(MAY_HAVE_SIDE_EFFECTS)}
    assert {"setval", "random", "table_to_xml"} <= names
    assert [name for name in names - RULES.keys() if not HARMLESS.fullmatch(name)] == []
