"""The server as oracle: generated statements run, and what they do is compared with effects."""

import os
import random
import re
from collections import Counter

import psycopg
import pytest

from gatepass.sql.vocabulary import Group
from tests.support.catalogs import judged, policy, rule

SEED = int(os.environ.get("GATEPASS_ORACLE_SEED", "5"))
COUNT = int(os.environ.get("GATEPASS_ORACLE_COUNT", "150"))

# No defaults, and no writes that a foreign key must check: docs/sql-limits.md has those.
SCHEMA = """
    DROP TABLE users, orders, secrets CASCADE;
    SET ROLE app;
    CREATE SCHEMA other;
    CREATE TABLE a (id int PRIMARY KEY);
    CREATE TABLE b (LIKE a INCLUDING ALL);
    CREATE TABLE "B" (LIKE a INCLUDING ALL);
    CREATE TABLE other.a (LIKE a INCLUDING ALL);
    CREATE TABLE other.c (LIKE a INCLUDING ALL);
    CREATE TABLE heir () INHERITS (b);
    CREATE TABLE whole (id int PRIMARY KEY) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF whole FOR VALUES FROM (MINVALUE) TO (2);
    CREATE TABLE other.high PARTITION OF whole DEFAULT;
    CREATE TABLE owner (LIKE a INCLUDING ALL);
    CREATE TABLE owned (id int REFERENCES owner ON DELETE CASCADE);
    CREATE VIEW plain AS TABLE other.c;
    CREATE VIEW other.b AS SELECT * FROM whole WHERE id IN (TABLE plain);
    CREATE MATERIALIZED VIEW kept AS TABLE "B";
    CREATE SEQUENCE counter;
    INSERT INTO a VALUES (1), (2);
    INSERT INTO b TABLE a; INSERT INTO "B" TABLE a; INSERT INTO other.a TABLE a;
    INSERT INTO other.c TABLE a; INSERT INTO heir TABLE a; INSERT INTO whole TABLE a;
    INSERT INTO owner TABLE a; INSERT INTO owned TABLE a;
"""
SESSIONS = [
    "SET search_path = public, other",
    "SET search_path = other, public",
    "CREATE TEMP TABLE a AS TABLE a; CREATE TEMP VIEW c AS TABLE b; SET search_path = public",
]

# The first choice of each ends the recursion. WITH borrows the names of tables on purpose.
GRAMMAR = {
    "table": [
        *("a", "A", '"B"', 'U&"\\0042"', "other.a", "public . /* b */ a", "public.b", "c"),
        *("heir", "whole", "low", "other.high"),
    ],
    "target": ["<table>", "<table>", "ONLY public.b", "b", "plain", "other.b"],
    "relation": ["<target>", "<target>", "<target>", "kept", "owned"],
    "source": [
        "<relation> t",
        "<relation> t",
        "(<query>) t(id)",
        "<relation> t JOIN <relation> u USING (id)",
        "(SELECT t.id FROM <source> LEFT JOIN (<query>) u(n) ON n = <value>) t",
        "(SELECT n FROM <relation> t, LATERAL (<query>) u(n)) t(id)",
        "other.a t TABLESAMPLE SYSTEM (100) REPEATABLE (coalesce(<value>, 1))",
        "unnest(ARRAY[<value>]) t(id)",
        "ROWS FROM (abs(<value>)) t(id)",
        "XMLTABLE('/x' PASSING '<X/>' COLUMNS id int DEFAULT <value>) t",
        "JSON_TABLE(to_jsonb(<value>), '$' COLUMNS (id int PATH '$')) t",
    ],
    "value": [
        "1",
        "(SELECT min(id) FROM <source>)",
        "(SELECT min(id) FROM <source>)",
        "(<value> + <value>)",
        "(ARRAY(<query>))[<value>]",
        "CASE WHEN <test> THEN <value> ELSE <value> END",
        "greatest(<value>, nullif(<value>, 0))",
        'length(<value>::text COLLATE "C")',
        "(ROW(<value>, 2)).f1",
        "extract(day FROM make_interval(days => <value>))::int",
        "length(xmlelement(NAME x, xmlattributes(<value> AS y))::text)",
        "length(JSON_OBJECT('k': <value>)::text)",
        "length(JSON_ARRAY(SELECT id FROM <source>)::text)",
        "length(query_to_xml($q$SELECT id FROM <relation>$q$, true, true, '')::text)",
        "length(table_to_xml('other.b', true, true, '')::text)",
        "<rare>",
    ],
    "rare": ["2", "nextval('counter')::int", "setval('counter', 7)::int", "lo_creat(-1)::int"],
    "test": [
        "true",
        "EXISTS (<query>)",
        "1 IN (<query>)",
        "<value> >= ALL (<query>)",
        "<value> BETWEEN 0 AND <value>",
        "(<test> OR <value> IS NULL)",
    ],
    "query": [
        "SELECT id FROM <source>",
        "SELECT id FROM <source> WHERE <test>",
        "TABLE <relation>",
        "VALUES (<value>)",
        "SELECT DISTINCT ON (<value> + id) <value> FROM <source>",
        "SELECT id FROM <source> ORDER BY id + <value> LIMIT abs(<value>) OFFSET abs(<value>)",
        "SELECT id FROM <source> GROUP BY ROLLUP (id, id + <value>) HAVING <test>",
        "SELECT (count(*) FILTER (WHERE <test>) OVER w)::int FROM <source> "
        "WINDOW w AS (PARTITION BY <value>)",
        "(<query>) UNION (<query>)",
        "(<query>) EXCEPT ALL (<query>)",
        "WITH a(id) AS (<query>) SELECT id FROM a WHERE <test>",
        "WITH b(id) AS (<query>), c(id) AS MATERIALIZED (<query>) SELECT id FROM <source>",
        "WITH RECURSIVE low(id) AS (TABLE heir), heir(id) AS (TABLE a) SELECT id FROM <source>",
        "SELECT * FROM (SELECT id FROM other.a t WHERE <test> FOR UPDATE OF t) q",
    ],
    "fresh": ["(100 + random() * 1e9)::int"],
    "change": [
        "INSERT INTO <insertable> SELECT <fresh> FROM (<query>) q",
        "INSERT INTO <insertable> VALUES (<fresh> + coalesce(<value>, 0))",
        "INSERT INTO other.a VALUES (1) ON CONFLICT (id) DO UPDATE SET id = <fresh> WHERE <test>",
        "UPDATE <target> SET id = <fresh> + coalesce(<value>, 0)",
        "UPDATE <target> x SET (id) = (SELECT <fresh> + x.id WHERE <test> OR true) FROM <source>",
        "DELETE FROM <target> WHERE <test>",
        "DELETE FROM <target> x USING <source>",
        "DELETE FROM owner WHERE <test>",
        "MERGE INTO <target> x USING (SELECT min(id) id FROM <source>) t ON x.id = t.id "
        "WHEN MATCHED AND <test> THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (<fresh>)",
    ],
    "insertable": ["<table>", "b", "plain", "other.b"],
    "statement": [
        *["<query>"] * 6,
        "<change>",
        "<change> RETURNING <value>",
        "WITH a(id) AS (<query>) <change>",
        "WITH c(id) AS (<change> RETURNING 1) SELECT id FROM <source>",
        "EXPLAIN <query>",
        "EXPLAIN <change>",
        "EXPLAIN (ANALYZE) <change>",
        "DECLARE k CURSOR FOR <query>",
        "PREPARE p AS <query>; EXECUTE p",
        "PREPARE p(int) AS <change>; EXECUTE p(1)",
        "COPY (<query>) TO STDOUT",
        "COPY (<change> RETURNING 1) TO STDOUT",
        "CREATE TABLE made(id) AS <query>",
        "CREATE VIEW made(id) AS <query>",
        "SELECT <value> INTO made",
        "LOCK <target> IN ACCESS SHARE MODE",
        "TRUNCATE owner, public.b, whole CASCADE",
        "SET LOCAL search_path = other, public; <query>",
    ],
}

LOCKED = """
    SELECT array_to_string(object_names, '.'), mode = 'RowExclusiveLock'
    FROM pg_locks JOIN pg_class c ON c.oid = relation,
        pg_identify_object_as_address(c.tableoid, c.oid, 0)
    WHERE pid = pg_backend_pid() AND relation >= 16384 AND relkind NOT IN ('i', 'I', 't')
        AND relname <> 'made'
"""
CONTENTS = """
    SELECT ARRAY(
        SELECT query_to_xml('SELECT * FROM ONLY ' || oid::regclass, true, true, '')::text
        FROM pg_class
        WHERE oid >= 16384 AND relkind IN ('r', 'm', 'S')
            AND NOT pg_is_other_temp_schema(relnamespace)
        ORDER BY oid
    ), (SELECT count(*) FROM pg_class), (SELECT count(*) FROM pg_largeobject_metadata)
"""
WRITING = {Group.WRITE, Group.MODIFY, Group.DELETE}


def generate(rng, symbol="statement", depth=0):
    choices = GRAMMAR[symbol]
    is_deep = depth > 4 and symbol in ("query", "source", "value", "test")
    template = choices[0] if is_deep else rng.choice(choices)
    return re.sub(r"<([a-z]+)>", lambda part: generate(rng, part[1], depth + 1), template)


@pytest.fixture(scope="module")
def database(protected_server):
    with protected_server.database() as database:
        database.admin(SCHEMA)
        yield database


def runs(database, rules, observation):
    """Each text that the server accepts, its judgement, and what is observed before and after."""
    rng, ran = random.Random(SEED), 0
    connections = [database.connect(options="-c jit=off") for _ in SESSIONS]
    for connection, setup in zip(connections, SESSIONS, strict=True):
        connection.prepare_threshold = None
        connection.execute(setup)
    for _ in range(COUNT):
        connection, text = rng.choice(connections), generate(rng)
        judgement = judged(connection, text, rules)
        connection.execute("DEALLOCATE ALL")
        try:
            with connection.transaction(force_rollback=True):
                before = connection.execute(observation).fetchall()
                execute(connection, text)
                after = connection.execute(observation).fetchall()
        except psycopg.Error:
            continue
        ran += 1
        yield text, judgement, before, after
    for connection in connections:
        connection.close()
    assert ran > COUNT * 0.75


def execute(connection, text):
    if not text.startswith("COPY"):
        connection.execute(text)
        return
    with connection.cursor().copy(text) as rows:
        list(rows)


def identities(effects):
    """A name that could not be resolved stands for that name alone, in any schema."""
    return {
        each.identity or f"{schema}.{each.name}"
        for effect in effects
        for each in effect.objects
        for schema in ([each.schema] if each.schema else ["public", "other", "pg_temp"])
    }


def test_every_relation_that_the_server_locks_is_among_the_effects(database):
    seen, refused = set(), 0
    for text, judgement, _, locks in runs(database, policy(rule("allow")), LOCKED):
        if judgement.verdict.decision == "deny":
            # Some strings cannot be read beforehand, such as a cursor's or one with a backslash.
            assert "_to_xml" in text
            refused += 1
            continue
        direct = [effect for each in judgement.statements for effect in each.effects]
        effects = direct + [effect for each in judgement.statements for effect in each.implied]
        locked = {identity for identity, _ in locks}
        assert locked <= identities(effects), text
        if not text.startswith("EXPLAIN") or "ANALYZE" in text:
            written = {identity for identity, is_written in locks if is_written}
            assert written <= identities(each for each in effects if each.group in WRITING), text
        # The reverse holds too, but for what a function opens only if it comes to run.
        if not re.search(r"_to_xml|val\(|lo_creat", text):
            named = {each.identity for effect in direct for each in effect.objects} - {""}
            assert named <= locked, text
        seen |= locked
    assert len(seen) >= 15
    assert refused < COUNT / 10


def test_nothing_that_a_read_only_policy_allows_changes_data(database):
    """The server's own read-only mode, which the gateway adds, is left off."""
    tally = Counter()
    for text, judgement, before, after in runs(database, policy(preset="read-only"), CONTENTS):
        is_allowed = judgement.verdict.decision == "allow"
        assert before == after or not is_allowed, text
        tally[is_allowed, before != after] += 1
    assert min(tally[True, False], tally[False, True]) > COUNT / 5
