"""The one query that asks the catalog. It runs in a session that the agent controls.

So it leaves nothing to the search path: every function, type, table and operator is qualified, and
it avoids IN, NULLIF and USING, which look for `=` on the path. It has no backslash, and what goes
in and out is base64, so that no encoding or quoting mode changes its meaning. It opens none of the
users' relations, and so waits for no lock on one.
"""

import re

MAX_ROWS = 10_000
"""Of each list in the answer. One that is longer is cut after one more row."""

# Objects below this number come with the server.
_FIRST_USER_OID = "16384::pg_catalog.oid"

# No limit at all, but the planner takes one that it cannot read for a tenth of the rows. That keeps
# the estimated cost far below the one at which the server would compile the query, on every run.
_FEW = "LIMIT (SELECT NULL::pg_catalog.int8)"

_ASKED = """
    SELECT * FROM pg_catalog.json_to_recordset(
        pg_catalog.convert_from(pg_catalog.decode($1, 'base64'), 'UTF8')::pg_catalog.json
    ) AS asked(
        number pg_catalog.int4, kind pg_catalog.text, schema pg_catalog.name, name pg_catalog.name,
        anywhere pg_catalog.bool, hidden pg_catalog.bool, oid pg_catalog.oid,
        follow pg_catalog.text[]
    )
    {few}
"""

# `to_regclass` is the server's own resolution. It raises for a schema that the role may not use.
_NAMED = """
    SELECT number, follow, pg_catalog.unnest(CASE
        WHEN anywhere THEN ARRAY(
            SELECT c.oid FROM pg_catalog.pg_class c
            WHERE c.relname = name AND NOT pg_catalog.pg_is_other_temp_schema(c.relnamespace)
                AND (schema IS NULL OR c.relnamespace = pg_catalog.to_regnamespace(
                    pg_catalog.quote_ident(schema))::pg_catalog.oid))
        WHEN schema IS NULL THEN pg_catalog.array_append(ARRAY(
            SELECT c.oid FROM pg_catalog.pg_class c
            WHERE hidden AND c.relname = name AND NOT pg_catalog.pg_table_is_visible(c.oid) AND (
                SELECT COALESCE(n.nspname = ANY(path.schemas), true)
                FROM pg_catalog.pg_namespace n, path WHERE n.oid = c.relnamespace)
            ), pg_catalog.to_regclass(pg_catalog.quote_ident(name))::pg_catalog.oid)
        WHEN schema = 'pg_temp' OR pg_catalog.has_schema_privilege(
            pg_catalog.to_regnamespace(pg_catalog.quote_ident(schema))::pg_catalog.oid, 'USAGE')
        THEN ARRAY[pg_catalog.to_regclass(pg_catalog.format('%I.%I', schema, name))::pg_catalog.oid]
    END) AS oid
    FROM asked WHERE kind = 'relation' {few}
"""

# Where one table has most of the partitions, the planner reads all of `pg_inherits` to find any
# table's children. `relhassubclass` spares it that for each leaf.
_LINKS = """
    SELECT 0::pg_catalog.oid AS origin, ''::pg_catalog.text AS link, oid, follow
    FROM named WHERE oid IS NOT NULL
    UNION
    SELECT here.oid, next.link, next.oid, here.follow FROM links here, LATERAL (
        SELECT 'parent' AS link, i.inhparent AS oid FROM pg_catalog.pg_inherits i
        WHERE i.inhrelid = here.oid AND NOT (here.link = 'child' AND i.inhparent = here.origin)
        UNION ALL
        SELECT 'child', pg_catalog.unnest(ARRAY(
            SELECT i.inhrelid FROM pg_catalog.pg_inherits i WHERE i.inhparent = here.oid))
        FROM pg_catalog.pg_class c
        WHERE c.oid = here.oid AND c.relhassubclass AND here.link <> 'parent'
        UNION ALL
        SELECT 'source', pg_catalog.unnest(ARRAY(
            SELECT d.refobjid FROM pg_catalog.pg_depend d
            WHERE d.classid = r.tableoid AND d.objid = r.oid
                AND d.refclassid = {pg_class} AND d.refobjid <> here.oid))
        FROM pg_catalog.pg_rewrite r
        WHERE r.ev_class = here.oid AND r.rulename = '_RETURN' AND 'source' = ANY(here.follow)
        UNION ALL
        SELECT key.* FROM pg_catalog.pg_depend d, LATERAL (
            SELECT pg_catalog.unnest(ARRAY[
                'referrer',
                CASE WHEN k.confdeltype = 'c' THEN 'deleted_on_delete'
                    WHEN k.confdeltype = ANY('{{n,d}}') THEN 'modified_on_delete' END,
                CASE WHEN k.confupdtype = ANY('{{c,n,d}}') THEN 'modified_on_update' END
            ]), k.conrelid FROM pg_catalog.pg_constraint k
            WHERE d.classid = {pg_constraint} AND k.oid = d.objid AND k.confrelid = here.oid
        ) key
        WHERE d.refclassid = {pg_class} AND d.refobjid = here.oid AND here.link <> 'parent'
            AND NOT here.follow <@ '{{parent,child,source}}'
        {few}
    ) next
    WHERE next.link = ANY(here.follow)
"""

# A transaction's snapshot can be older than the catalog in which the server resolves names.
# `pg_identify_object_as_address` reads the latter, and the last column says whether both agree.
_RELATIONS = """
    SELECT pg_catalog.json_build_array(
        origin, link, oid,
        (pg_catalog.pg_identify_object_as_address({pg_class}, oid, 0)).object_names,
        (SELECT (pg_catalog.pg_identify_object_as_address(
            {pg_foreign_server}, f.ftserver, 0)).object_names[1]
            FROM pg_catalog.pg_foreign_table f WHERE f.ftrelid = links.oid),
        (SELECT true FROM pg_catalog.pg_class c WHERE c.oid = links.oid))
    FROM links LIMIT {limit}
"""

# If the path starts with `pg_temp`, `current_schemas` creates that schema, or fails to.
# Every schema is then taken to be on the path.
_PATH = """
    SELECT CASE WHEN pg_catalog.pg_my_temp_schema() <> 0::pg_catalog.oid
        OR pg_catalog.current_setting('search_path') !~* 'pg_temp'
    THEN pg_catalog.current_schemas(true) END AS schemas
"""

# Which overload runs depends on types that only the server knows, so all of them are listed.
_FUNCTIONS = """
    SELECT pg_catalog.json_build_array(
        number, address.object_names, address.object_args, p.provolatile = 'v',
        found.oid < {first_user_oid},
        (SELECT true FROM pg_catalog.pg_depend d
            WHERE d.classid = found.class AND d.objid = found.oid AND d.deptype = 'e' LIMIT 1))
    FROM asked, LATERAL (
        SELECT p.tableoid AS class, p.oid, p.pronamespace AS namespace, p.oid AS function
        FROM pg_catalog.pg_proc p
        WHERE p.proname = name AND (kind = 'function' OR kind = 'attribute'
            AND p.pronargs > 0 AND (p.pronargs - p.pronargdefaults) < 2
            AND p.proargtypes[0] <> 'pg_catalog.internal'::pg_catalog.regtype::pg_catalog.oid
            AND (p.oid >= {first_user_oid} OR p.provolatile = 'v'))
        UNION ALL
        SELECT o.tableoid, o.oid, o.oprnamespace, o.oprcode::pg_catalog.oid
        FROM pg_catalog.pg_operator o
        WHERE kind = 'operator' AND o.oprname = name AND o.oid >= {first_user_oid}
        UNION ALL
        SELECT {pg_proc}, asked.oid, NULL, asked.oid WHERE kind = 'oid'
        OFFSET 0
    ) found, LATERAL (
        SELECT provolatile FROM pg_catalog.pg_proc WHERE oid = found.function OFFSET 0
    ) p, pg_catalog.pg_identify_object_as_address({pg_proc}, found.function, 0) address
    WHERE kind <> 'relation' AND (kind = 'oid' OR (
        SELECT CASE
            WHEN schema IS NULL THEN anywhere OR COALESCE(n.nspname = ANY(path.schemas), true)
            WHEN schema = 'pg_temp' THEN n.oid = pg_catalog.pg_my_temp_schema()
            ELSE n.nspname = schema END
        FROM pg_catalog.pg_namespace n, path WHERE n.oid = found.namespace))
    LIMIT {limit}
"""

# Names in an SQL_ASCII database can be any bytes, which a conversion would refuse.
_ANSWER = """
    SELECT pg_catalog.encode(pg_catalog.convert_to(pg_catalog.json_build_array(
        pg_catalog.current_setting('server_encoding'),
        pg_catalog.current_setting('client_encoding'),
        pg_catalog.current_setting('standard_conforming_strings')::pg_catalog.bool,
        pg_catalog.current_setting('default_transaction_read_only')::pg_catalog.bool,
        ARRAY(SELECT pg_catalog.json_build_array(number, oid, pg_catalog.pg_table_is_visible(oid))
            FROM named WHERE oid IS NOT NULL LIMIT {limit}),
        ARRAY(TABLE relations),
        ARRAY(TABLE functions)
    )::pg_catalog.text, CASE WHEN pg_catalog.getdatabaseencoding() = 'SQL_ASCII'
        THEN 'SQL_ASCII' ELSE 'UTF8' END::pg_catalog.name), 'base64')
"""


def _finished(template: str) -> str:
    """On one line, with each operator qualified. They then all have the same precedence."""
    catalogs = ("pg_class", "pg_constraint", "pg_foreign_server", "pg_proc")
    text = template.format(
        few=_FEW,
        limit=MAX_ROWS + 1,
        first_user_oid=_FIRST_USER_OID,
        **{name: f"'pg_catalog.{name}'::pg_catalog.regclass::pg_catalog.oid" for name in catalogs},
    )
    text = " ".join(text.split())
    return re.sub(r" (=|<>|<|>|>=|-|<@|!~\*) ", r" OPERATOR(pg_catalog.\1) ", text)


LOOKUP = _finished(
    f"""
    WITH RECURSIVE asked AS ({_ASKED}), named AS ({_NAMED}), links AS ({_LINKS}),
        relations AS ({_RELATIONS}), path AS MATERIALIZED ({_PATH}), functions AS ({_FUNCTIONS})
    {_ANSWER}
    """
)
