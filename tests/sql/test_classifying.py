"""The effects of each kind of statement."""

import pytest

from gatepass.sql.classifier import SearchPath
from gatepass.sql.classifier.notes import effects_of
from gatepass.sql.classifier.walking import notes_on
from gatepass.sql.describing import effect_as_json
from gatepass.sql.vocabulary import SUBTYPES, Dialect
from tests.sql.classifying import cases, only, told

QUERIES = """
SELECT 1 => read
TABLE Users => read users
SELECT * FROM "Users", shop."A.b".c => read Users A.b.c
SELECT * FROM U&"s!0065crets" UESCAPE '!' => read secrets
SELECT * FROM a JOIN b USING (id) UNION SELECT * FROM c => read a b c
SELECT * FROM a x FOR UPDATE OF x => read a
SELECT * INTO b FROM a => schema_create/create_table b; read a
SELECT * INTO c FROM a UNION TABLE b => schema_create/create_table c; read a b
INSERT INTO a VALUES (1) => write a
INSERT INTO a TABLE b => write a; read b
INSERT INTO a VALUES (1) RETURNING * => write a; read a
INSERT INTO a VALUES (1) ON CONFLICT DO NOTHING => write a
INSERT INTO a VALUES (1) ON CONFLICT (id) DO UPDATE SET x = 1 => modify a; write a
UPDATE a SET x = 1 FROM b RETURNING * => modify a; read a b
UPDATE a SET (x, y) = (TABLE b) => modify a; read b
DELETE FROM a USING b => delete a; read b
MERGE INTO a USING b ON true WHEN MATCHED THEN DO NOTHING => modify a; read b
MERGE INTO a USING b ON true WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (1)
    => delete a; modify a; write a; read b
WITH a AS (SELECT 1) TABLE a => read
WITH a AS (TABLE a) TABLE a => read a
WITH a AS (SELECT 1) TABLE public.a => read public.a
WITH "A" AS (SELECT 1) TABLE a => read a
WITH a AS (TABLE b), b AS (TABLE a) TABLE b => read b
WITH RECURSIVE a AS (TABLE b), b AS (TABLE a) TABLE b => read
SELECT * FROM (WITH a AS (SELECT 1) TABLE a) x, a => read a
(WITH a AS (SELECT 1) TABLE a) UNION TABLE a => read a
(WITH a AS (SELECT 1) TABLE a) UNION TABLE b => read b
WITH a AS (SELECT 1) SELECT (WITH b AS (TABLE a) TABLE b) => read
WITH a AS (SELECT 1) DELETE FROM a => delete a
WITH a AS (SELECT 1) INSERT INTO b TABLE a => write b
WITH gone AS (DELETE FROM a RETURNING *) TABLE gone => delete a; read a
"""
COMMANDS = """
SHOW work_mem => read
EXPLAIN DELETE FROM a USING b => read b a
EXPLAIN CREATE TABLE b AS TABLE a => read a
EXPLAIN (ANALYZE false) DELETE FROM a => delete a
EXPLAIN SELECT pg_read_file('f') => unsafe_io/server_file_read filesystem_path:f; read
PREPARE p AS DELETE FROM a => delete a
EXECUTE p((TABLE a)) => read a
DEALLOCATE p => session/discard_plans
DISCARD SEQUENCES => session/discard_sequences
DECLARE c CURSOR FOR TABLE a => read a
DECLARE c CURSOR FOR SELECT set_config('role', 'r', false)
    => unknown; read; session/set_role guc:role
DECLARE c CURSOR FOR SELECT ts_stat('TABLE a') => unknown; read a
FETCH 5 FROM c => read
MOVE c => read
CLOSE c => read
CLOSE ALL => session
SET work_mem = 1 => session/set guc:work_mem
SET "Search_Path" TO DEFAULT => session/set_search_path guc:search_path
SET sort_mem = 1 => session/set guc:work_mem
SET SCHEMA 's' => session/set_search_path guc:search_path
SET SESSION AUTHORIZATION r => session/set_session_authorization guc:session_authorization
SET LOCAL work_mem = 1 => session/set_local guc:work_mem
SET LOCAL ROLE r => session/set_local guc:role; session/set_role guc:role
SET TRANSACTION READ ONLY => session/set guc:transaction
RESET ROLE => session/reset guc:role
RESET ALL => session/reset_all guc:
SAVEPOINT s => transaction
COPY a TO STDOUT => bulk_export/copy_to_stdout a; read a
COPY a FROM STDIN => bulk_load/copy_from_stdin a
COPY a TO '/f' => unsafe_io/copy_to_path a filesystem_path:/f; bulk_export a; read a
COPY a FROM PROGRAM ' zcat f' => unsafe_io/copy_from_program a program:zcat; bulk_load a
COPY a FROM PROGRAM 'zcat f; sh'
    => unsafe_io/copy_from_program a program:zcat; unsafe_io/copy_from_program program:?;
    bulk_load a
COPY a FROM PROGRAM 'zcat $(sh)'
    => unsafe_io/copy_from_program a program:zcat; unsafe_io/copy_from_program program:?;
    bulk_load a
COPY a FROM PROGRAM 'PGPASSWORD=hush psql' => unsafe_io/copy_from_program a program:?; bulk_load a
COPY a FROM '//f' => unsafe_io/copy_from_path a filesystem_path://f;
    unsafe_io/copy_from_path filesystem_path:?; bulk_load a
COPY a FROM 's3://b/f..csv' => unsafe_io/copy_from_path a filesystem_path:s3://b/f..csv; bulk_load a
COPY (TABLE a) TO STDOUT => bulk_export/copy_to_stdout; read a
COPY (TABLE a) TO PROGRAM 'sh'
    => unsafe_io/copy_to_program program:sh; bulk_export/copy_to_stdout; read a
COPY (DELETE FROM a RETURNING *) TO STDOUT => bulk_export/copy_to_stdout; delete a; read a
CALL s.p(nextval('n')) => procedural/call function:s.p; write sequence:n
DO 'BEGIN END' => procedural/do_or_anon
VACUUM => maintenance
ANALYZE a, b => maintenance a b
REINDEX INDEX i => maintenance index:i
REINDEX SCHEMA s => maintenance schema:s
CLUSTER a => maintenance a
CHECKPOINT => maintenance
LOCK a => lock a
LOCK a, b IN ACCESS SHARE MODE => lock/access_share a b
NOTIFY c => notify
UNLISTEN * => notify
TRUNCATE a, b => schema_destroy/truncate a b
"""
DEFINITIONS = """
CREATE TABLE a (id int REFERENCES b, LIKE c) => schema_create/create_table a; read b c
CREATE TABLE a (id int PRIMARY KEY, up int REFERENCES a) => schema_create/create_table a
CREATE TABLE a PARTITION OF b DEFAULT => schema_create/create_table a; schema_alter b
CREATE TABLE a AS TABLE b => schema_create/create_table a; read b
CREATE FOREIGN TABLE a () SERVER s => unsafe_io/fdw_access server:s; schema_create/create_table a
CREATE VIEW v AS TABLE a => schema_create/create_view view:v; read a
CREATE RECURSIVE VIEW v (n) AS TABLE v => schema_create/create_view view:v
CREATE MATERIALIZED VIEW v AS TABLE a => schema_create/create_materialized_view view:v; read a
CREATE INDEX i ON a (x) => schema_create/create_index index:i; schema_create/create_index a
CREATE INDEX ON a (x) => schema_create/create_index a
CREATE SEQUENCE s.n => schema_create sequence:s.n
CREATE SCHEMA s CREATE VIEW v AS TABLE a
    => schema_create/create_schema schema:s; schema_create/create_view view:v; read a
CREATE SCHEMA AUTHORIZATION r => schema_create/create_schema schema:r
CREATE FUNCTION f() RETURNS int BEGIN ATOMIC DELETE FROM a; END
    => delete a; schema_create/create_function function:f
CREATE AGGREGATE g (text) (sfunc = lo_export, stype = oid)
    => unsafe_io/large_object_io filesystem_path:?; schema_create function:g
CREATE TRIGGER t AFTER INSERT ON a EXECUTE FUNCTION f() => schema_create function:t a
CREATE DOMAIN d AS int => schema_create d
CREATE TYPE t AS (x int) => schema_create t
CREATE EXTENSION e => schema_create/create_extension schema:e
CREATE DATABASE d => schema_create/create_database schema:d
CREATE PUBLICATION p FOR TABLE a => schema_create/create_publication publication:p
ALTER TABLE a ADD x int REFERENCES b => schema_alter a; read b
ALTER TABLE a OWNER TO r => privilege a; schema_alter a
ALTER TABLE a DISABLE ROW LEVEL SECURITY => privilege a; schema_alter a
ALTER TABLE a ATTACH PARTITION b DEFAULT => schema_alter a; schema_alter b
ALTER TABLE a DETACH PARTITION b FINALIZE => schema_alter a; schema_alter b
ALTER TABLE a INHERIT b => schema_alter a; schema_alter b
ALTER TABLE a SET SCHEMA s => schema_alter a
ALTER VIEW v RENAME TO w => schema_alter view:v
ALTER TABLE a RENAME x TO y => schema_alter a
ALTER SCHEMA s RENAME TO t => schema_alter schema:s
ALTER ROLE r RENAME TO q => privilege/alter_role role:r; schema_alter role:r
COMMENT ON COLUMN s.a.x IS 'c' => schema_alter s.a
COMMENT ON CONSTRAINT c ON DOMAIN d IS 'c' => schema_alter d
COMMENT ON LARGE OBJECT 1 IS 'c' => schema_alter pg_catalog.pg_largeobject
DROP TABLE a, s.b => schema_destroy/drop_table a s.b
DROP MATERIALIZED VIEW v => schema_destroy/drop_view view:v
DROP FUNCTION s.f(int) => schema_destroy/drop_function function:s.f
DROP TRIGGER t ON s.a => schema_destroy function:t s.a
DROP TYPE t => schema_destroy t
DROP CAST (a AS b) => schema_destroy function:a
DROP DATABASE d => schema_destroy/drop_database schema:d
GRANT SELECT ON a TO r => privilege/grant a
REVOKE ALL ON ALL TABLES IN SCHEMA s FROM PUBLIC => privilege/revoke schema:s
GRANT SET ON PARAMETER work_mem TO r => privilege/grant guc:work_mem
GRANT q TO r => privilege/grant role:q
CREATE ROLE r IN ROLE q => privilege/create_role role:r; privilege/grant role:q
ALTER ROLE CURRENT_USER NOLOGIN => privilege/alter_role role:?
DROP ROLE r => privilege/drop_role role:r
ALTER SYSTEM RESET ALL => privilege/alter_system guc:?
SECURITY LABEL ON ROLE r IS 'l' => privilege/security_label role:r
CREATE SUBSCRIPTION s CONNECTION 'password=''x host=no'' host = h port=1' PUBLICATION p
    => unsafe_io/create_subscription subscription:s external_endpoint:h:1;
    schema_create subscription:s
ALTER SUBSCRIPTION s CONNECTION 'postgres://u:p@h:1,[::2]:2/d'
    => unsafe_io/alter_subscription subscription:s external_endpoint:h:1 external_endpoint:::2:2;
    schema_alter subscription:s
ALTER SUBSCRIPTION s CONNECTION 'service=x'
    => unsafe_io/alter_subscription subscription:s external_endpoint:?; schema_alter subscription:s
ALTER SERVER s OPTIONS (DROP port, hostaddr 'h')
    => unsafe_io/alter_server server:s external_endpoint:h; schema_alter server:s
DROP SERVER s => unsafe_io/drop_server server:s; schema_destroy server:s
DROP USER MAPPING FOR r SERVER s
    => unsafe_io/drop_user_mapping user_mapping:r@s role:r; privilege user_mapping:r@s
CREATE TABLESPACE t LOCATION '/d'
    => unsafe_io/create_tablespace tablespace:t filesystem_path:/d; schema_create tablespace:t
ALTER TABLESPACE t RESET (x) => schema_alter/alter_tablespace tablespace:t
SET CONSTRAINTS ALL DEFERRED => unknown
LOAD 'l' => unknown; unsafe_io
REFRESH MATERIALIZED VIEW v => unknown; modify view:v
ALTER SEQUENCE n RESTART => unknown; schema_alter sequence:n
ALTER ROLE r SET search_path = s => unknown; privilege
CREATE RULE r AS ON INSERT TO a DO DELETE FROM b => unknown; delete b; schema_alter a
CREATE POLICY p ON a USING (EXISTS (TABLE b)) => unknown; privilege a; read b
"""
IMPLIED = """
SELECT * FROM a =>
UPDATE a SET x = 1 =>
UPDATE a SET x = 1 WHERE y LIKE 'a%' => read a
COPY (TABLE a) TO STDOUT => bulk_export/copy_to_stdout a
COPY a FROM STDIN => write a
TRUNCATE a => delete a
TRUNCATE a CASCADE => schema_destroy/truncate ?; delete a ?
DROP SCHEMA s CASCADE => schema_destroy/drop_view view:?; schema_destroy/drop_table ?
VACUUM => maintenance ?
SET LOCAL work_mem = 1 => session/set guc:work_mem
TABLE pg_stats => read ?
DELETE FROM pg_statistic RETURNING * => read ?
SELECT aws_s3.query_export_to_s3('TABLE a', 'b', 'k') => bulk_export/unload_to_s3 a
SELECT aws_s3.table_import_from_s3('a', '', '', 'b', 'k', 'r') => write a
ALTER TABLE a RENAME TO b => delete a; schema_alter b; modify a; write a; read a
ALTER TABLE a RENAME x TO y =>
ALTER TABLE a ALTER x TYPE int USING x::int => modify a; read a
ALTER FUNCTION f() RENAME TO g => schema_alter function:g; procedural function:f
CREATE DATABASE d TEMPLATE template0 =>
CREATE DATABASE d TEMPLATE shop => delete ?; modify ?; write ?; read ?
CREATE OR REPLACE VIEW v AS SELECT 1 => schema_alter view:v
CREATE PUBLICATION p FOR TABLE a, TABLES IN SCHEMA s => bulk_export a s.?; read a s.?
GRANT ALL ON ALL TABLES IN SCHEMA s TO r => privilege/grant s.? role:r
"""


@pytest.mark.parametrize(("sql", "expected"), cases(QUERIES + COMMANDS + DEFINITIONS))
def test_effects(sql, expected):
    statement = only(sql)
    assert told(statement.effects) == expected
    assert bool(statement.error) == expected.startswith("unknown")
    for effect in statement.effects + statement.implied:
        assert not effect.subtype or effect.subtype in SUBTYPES[effect.group]


@pytest.mark.parametrize(("sql", "expected"), cases(IMPLIED))
def test_implied_effects(sql, expected):
    assert told(only(sql).implied) == expected


PLACES = """
    SELECT @ | SELECT 1 WHERE @ | SELECT 1 GROUP BY ROLLUP (@) | SELECT 1 HAVING @
    | SELECT 1 ORDER BY @ | SELECT 1 LIMIT @ | SELECT 1 OFFSET @ | SELECT DISTINCT ON (@) 1
    | VALUES (1), (@) | SELECT @ COLLATE "C" | SELECT x[@] | SELECT x[:@] | SELECT (@).y
    | SELECT ARRAY[@] | SELECT ROW(@) | SELECT CASE WHEN @ THEN 1 END | SELECT coalesce(1, @)
    | SELECT greatest(@) | SELECT @ IS NULL | SELECT @ IS TRUE | SELECT NOT @ | SELECT @::int
    | SELECT 1::numeric(@) | SELECT 1 BETWEEN 1 AND @ | SELECT 1 IN (1, @) | SELECT f(x => @)
    | SELECT f() FILTER (WHERE @) | SELECT f(1 ORDER BY @) | SELECT f() OVER (PARTITION BY @)
    | SELECT 1 WINDOW w AS (ROWS @ PRECEDING) | SELECT GROUPING(@) | SELECT xmlelement(NAME e, @)
    | SELECT xmlserialize(CONTENT @ AS text) | SELECT json_object('k': @) | SELECT json_array(@)
    | SELECT json_array(SELECT @) | SELECT json_arrayagg(@) | SELECT json_objectagg('k': @)
    | SELECT json(@) | SELECT json_scalar(@) | SELECT json_serialize(@) | SELECT @ IS JSON
    | SELECT json_value('1', '$' PASSING @ AS p) | SELECT json_value('1', '$' DEFAULT @ ON ERROR)
    | SELECT FROM json_table(@, '$' COLUMNS (x int)) | SELECT FROM f(@)
    | SELECT FROM ROWS FROM (f(@))
    | SELECT FROM xmltable('x' PASSING 1 COLUMNS x int DEFAULT @) | SELECT FROM a JOIN b ON @
    | SELECT FROM a TABLESAMPLE system (@) | SELECT FROM a, LATERAL (SELECT @) l
    | SELECT 1 EXCEPT SELECT @ | WITH unused AS (SELECT @) SELECT 1 | INSERT INTO a VALUES (@)
    | INSERT INTO a (x[@]) VALUES (DEFAULT) | INSERT INTO a VALUES (1) RETURNING WITH (OLD AS o) @
    | INSERT INTO a VALUES (1) ON CONFLICT (x) WHERE @ DO NOTHING
    | INSERT INTO a VALUES (1) ON CONFLICT (x) DO UPDATE SET x = @ | UPDATE a SET x = @
    | UPDATE a SET (x, y) = (1, @) | DELETE FROM a WHERE @
    | MERGE INTO a USING b ON @ WHEN MATCHED THEN DELETE RETURNING merge_action()
    | MERGE INTO a USING b ON true WHEN NOT MATCHED THEN INSERT VALUES (@)
    | COPY a FROM STDIN WHERE @ | COPY (SELECT @) TO STDOUT | EXPLAIN SELECT @ | EXECUTE p(@)
    | EXPLAIN EXECUTE p(@) | CALL p(@) | PREPARE p AS SELECT @ | DECLARE c CURSOR FOR SELECT @
    | CREATE TABLE a AS SELECT @ | CREATE TABLE a AS EXECUTE p(@) | CREATE TABLE a (x int DEFAULT @)
    | CREATE TABLE a (x int) PARTITION BY LIST ((@))
    | CREATE TABLE a PARTITION OF b FOR VALUES IN (@)
    | CREATE INDEX ON a ((@)) | CREATE DOMAIN d int CHECK (@) | CREATE VIEW v AS SELECT @
    | CREATE FUNCTION f(x int = @) RETURNS int RETURN 1 | CREATE FUNCTION f() RETURNS int RETURN @
    | CREATE TRIGGER t AFTER INSERT ON a WHEN (@) EXECUTE FUNCTION f()
    | CREATE PUBLICATION p FOR TABLE a WHERE (@) | ALTER TABLE a ALTER x TYPE int USING @
    | ALTER TABLE a ATTACH PARTITION b FOR VALUES IN (@)
"""


@pytest.mark.parametrize("place", [each.strip() for each in PLACES.split("|")])
def test_a_table_and_a_function_are_seen_wherever_they_stand(place):
    statement = only(place.replace("@", "(SELECT lo_import('f') FROM secrets)"))
    assert not statement.error
    assert "secrets" in told(each for each in statement.effects if each.group == "read").split()
    assert told(statement.effects[:1]) == "unsafe_io/large_object_io filesystem_path:f"
    assert "lo_import" in [call.name for call in statement.calls]


@pytest.mark.parametrize("node", [{"NewExpr": {}}, {"NewStmt": {}}, {"FuncCall": {}}])
def test_a_node_of_a_newer_parser_is_unknown(node):
    notes = notes_on({"SelectStmt": {"whereClause": node}})
    assert told(effects_of(notes.effects, SearchPath())) == "unknown; read"
    assert "has no classification" in notes.error


@pytest.mark.parametrize(
    ("sql", "has_where"),
    [
        ("DELETE FROM a WHERE true", True),
        ("UPDATE a SET x = 1 WHERE CURRENT OF c", True),
        ("UPDATE a SET x = (SELECT 1 WHERE true)", False),
        ("WITH b AS (DELETE FROM a WHERE true) SELECT 1", False),
        ("EXPLAIN ANALYZE DELETE FROM a WHERE true", False),
        ("PREPARE p AS DELETE FROM a WHERE true", False),
        ("INSERT INTO a VALUES (1) ON CONFLICT (x) DO UPDATE SET x = 1 WHERE true", False),
    ],
)
def test_only_a_top_level_change_has_a_where(sql, has_where):
    assert only(sql).effects[0].has_where == has_where


def test_a_where_does_not_cover_a_change_beside_it():
    effects = only("WITH b AS (DELETE FROM a) DELETE FROM a WHERE true").effects
    assert [each.has_where for each in effects] == [True, False]


REDSHIFT = r"""
UNLOAD ('SELECT * FROM a WHERE x = ''y''') TO 's3://b' IAM_ROLE 'r';
    => unsafe_io filesystem_path:s3://b; bulk_export/unload_to_s3 filesystem_path:s3://b; read a
UNLOAD ($q$SELECT 1$q$) TO 's3://b'
    => unsafe_io filesystem_path:s3://b; bulk_export/unload_to_s3 filesystem_path:s3://b; read
UNLOAD ('SELECT TOP 1 * FROM a') TO 's3://b' => unknown
UNLOAD ('TABLE a') TO 's3://b'; DROP TABLE a => unknown
COPY s.a (x) FROM 's3://b' CREDENTIALS 'c' => bulk_load/copy_from_s3 s.a filesystem_path:s3://b
COPY a FROM 's3://b' IAM_ROLE 'r'; DROP TABLE a => unknown
COPY a FROM 'ssh://b' IAM_ROLE 'r' => unknown
SELECT * FROM "Secrets" => read secrets
SELECT "Set_Config"('role', 'r', false) => read; session/set_role guc:role
SELECT 'a\\' FROM a => read a
"""


@pytest.mark.parametrize(("sql", "expected"), cases(REDSHIFT))
def test_redshift(sql, expected):
    assert told(only(sql, Dialect.REDSHIFT).effects) == expected


def test_redshift_folds_the_names_of_calls():
    (call,) = only('SELECT "S"."F"()', Dialect.REDSHIFT).calls
    assert (call.schema, call.name) == ("s", "f")


@pytest.mark.parametrize("dialect", Dialect)
def test_dialects(dialect):
    assert told(only("DELETE FROM a", dialect).effects) == "delete a"
    unload = only("UNLOAD ('TABLE a') TO 's3://b'", dialect)
    assert bool(unload.error) == (dialect is not Dialect.REDSHIFT)
    doubtful = only(r"SELECT 'a\' -- ' FROM secrets", dialect)
    assert told(doubtful.effects) == ("read" if dialect.has_catalog else "unknown")


def test_effects_as_json():
    assert effect_as_json(only("COPY s.a TO PROGRAM 'gzip -9'").effects[0]) == {
        "group": "unsafe_io",
        "subtype": "copy_to_program",
        "resolution": "qualified_syntactic",
        "objects": [
            {"kind": "table", "schema": "s", "name": "a"},
            {"kind": "program", "argv0": "gzip"},
        ],
    }
    server = only("CREATE SERVER s FOREIGN DATA WRAPPER w OPTIONS (host 'h', port '1')").effects[0]
    assert effect_as_json(server)["objects"][1] == {
        "kind": "external_endpoint",
        "host": "h",
        "port": 1,
    }
