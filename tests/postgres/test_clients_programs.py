"""psql, pgbench and pg_dump give the same results through the gateway as directly."""

import re

from tests.support.clients import DENIAL, FORBIDDEN, only_reads

MODES = "simple", "extended", "prepared"
SCHEMA = """
    CREATE TYPE mood AS ENUM ('calm', 'cross');
    CREATE DOMAIN price AS numeric CHECK (VALUE >= 0);
    CREATE EXTENSION hstore;
    CREATE SCHEMA "Odd Schema";
    CREATE TABLE "Odd Schema"."Visits" (
        id int GENERATED ALWAYS AS IDENTITY, at date,
        mood mood DEFAULT 'calm', paid price, tags hstore
    ) PARTITION BY RANGE (at);
    CREATE TABLE visits_2024 PARTITION OF "Odd Schema"."Visits"
        FOR VALUES FROM ('2024-01-01') TO ('2025-01-01');
    INSERT INTO "Odd Schema"."Visits" (at, paid, tags) VALUES ('2024-05-06', 1.5, 'é=>"a\tb"');
    CREATE MATERIALIZED VIEW takings AS SELECT sum(total) FROM orders;
    CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RETURN NEW; END $$;
    CREATE TRIGGER kept BEFORE UPDATE ON orders FOR EACH ROW EXECUTE FUNCTION keep();
    CREATE INDEX by_item ON orders (lower(item)) WHERE total > 0;
    CREATE STATISTICS pairs ON user_id, total FROM orders;
    CREATE POLICY own ON orders USING (user_id = 1);
    COMMENT ON TABLE orders IS 'What was sold';
    GRANT SELECT ON orders TO app_md5;
"""
DESCRIPTIONS = r"""
    \d
    \d orders
    \d+ orders
    \d+ safe_users
    \d+ takings
    \d+ "Odd Schema".*
    \d by_item
    \d orders_id_seq
    \dt+
    \di
    \dv
    \dn+
    \df+ keep
    \dT+
    \dD
    \dP
    \du
    \dp
    \dx
    \l template0
    \sf keep
    \sv safe_users
"""


def output(result):
    assert result.returncode == 0, result.stderr
    return result.stdout


def script(text, *arguments):
    return lambda database: output(database.psql("-v", "ON_ERROR_STOP=1", *arguments, input=text))


@only_reads
def test_psql_describes(both_ways):
    shown = both_ways(script(DESCRIPTIONS), SCHEMA)
    assert "kept BEFORE UPDATE ON orders" in shown
    assert "Partition key: RANGE (at)" in shown


@only_reads
def test_psql_queries(both_ways):
    text = r"""
        SELECT name, sum(total) FROM users JOIN orders ON user_id = users.id GROUP BY 1 ORDER BY 1;
        SELECT 1 \; SELECT 2;
        SELECT item FROM orders WHERE id = $1 \bind 2 \g
        SELECT * FROM users \gdesc
        EXPLAIN (COSTS OFF) SELECT * FROM orders;
        SHOW server_version;
        \set FETCH_COUNT 2
        \set ON_ERROR_ROLLBACK on
        BEGIN;
        SELECT item FROM orders ORDER BY id;
        COMMIT;
    """
    assert both_ways(script(text, "-At")).startswith("ada|10\nbob|3\n1\n2\njam\n")


@only_reads
def test_psql_copies_out(both_ways):
    text = r"""
        \copy orders to pstdout
        \copy (SELECT n, md5(n::text) FROM generate_series(1, 20000) n) to pstdout csv header
    """
    assert len(both_ways(script(text, "-q")).splitlines()) == 3 + 1 + 20000


def test_psql_copies_in(both_ways, tmp_path):
    rows, broken = tmp_path / "rows.csv", tmp_path / "broken.csv"
    rows.write_text("".join(f'"é, {n}",{n}\n' for n in range(20000)))
    broken.write_text(rows.read_text() + "one,too,many\n")
    text = rf"""
        \copy orders (item, total) from '{rows}' csv
        \copy orders (item, total) from '{broken}' csv
        SELECT count(*), md5(string_agg(item, '' ORDER BY id)) FROM orders;
    """

    def scenario(database):
        result = database.psql("-At", input=text)
        return result.stdout, result.stderr

    printed, complaint = both_ways(scenario)
    assert printed.startswith("COPY 20000\n20003|")
    assert "COPY orders, line 20001" in complaint


@only_reads
def test_psql_shows_a_denial_and_goes_on(guarded):
    result = guarded.psql("-At", "-v", "VERBOSITY=verbose", input=f"{FORBIDDEN};\nSELECT 7;")
    assert result.stderr.startswith(f"ERROR:  42501: {DENIAL}")
    assert result.stdout == "7\n"


def pgbench(database, *arguments):
    """One client, so that the seed decides everything."""
    report = output(database.run("pgbench", "--random-seed=1", "--transactions=25", *arguments))
    return re.findall(r"actually processed: (\S+)|failed transactions: (\d+)", report)


def test_pgbench_fills_its_tables_and_runs_in_every_mode(both_ways):
    def scenario(database):
        output(database.run("pgbench", "--initialize", "--quiet"))
        reports = [pgbench(database, "-M", mode) for mode in MODES]
        balances = "SELECT count(*), sum(abalance), sum(aid::int8 * abalance) FROM pgbench_accounts"
        return reports, database.admin(balances), database.admin("TABLE pgbench_branches")

    reports, [(accounts, balance, _)], _ = both_ways(scenario)
    assert reports == [[("25/25", ""), ("", "0")]] * 3
    assert accounts == 100_000
    assert balance != 0


@only_reads
def test_pgbench_selects_in_every_mode(both_ways):
    tables = """
        CREATE TABLE pgbench_branches AS SELECT 1 AS bid;
        CREATE TABLE pgbench_accounts AS SELECT aid, 0 AS abalance FROM generate_series(1, 99) aid;
    """

    def scenario(database):
        options = "--select-only", "--no-vacuum", "--client=4"
        return [pgbench(database, *options, "-M", mode) for mode in MODES]

    assert both_ways(scenario, tables) == [[("100/100", ""), ("", "0")]] * 3


@only_reads
def test_pgbench_stops_at_a_denial(guarded):
    for mode in MODES:
        result = guarded.run("pgbench", "--no-vacuum", "-M", mode, "-f", "-", input=FORBIDDEN)
        assert (result.returncode, DENIAL in result.stderr) == (2, True), result.stderr


@only_reads
def test_pg_dump_writes_the_same_dump(both_ways):
    def scenario(database):
        styles = [], ["--inserts"]
        return [output(database.run("pg_dump", "--restrict-key=same", *each)) for each in styles]

    copied, inserted = both_ways(scenario, SCHEMA)
    assert "1\tswordfish\n" in copied
    assert "VALUES (1, 'swordfish')" in inserted


@only_reads
def test_pg_dumps_workers_share_a_snapshot(both_ways, tmp_path):
    def scenario(database):
        folder = tmp_path / database.database
        output(database.run("pg_dump", "--jobs=2", "-Fd", "--compress=none", "--file", folder))
        return sorted(table.read_text() for table in folder.glob("[0-9]*.dat"))

    assert "1\tswordfish\n" in "".join(both_ways(scenario))


def test_psql_restores_a_dump(both_ways, guarded):
    # `*` leaves out `unknown`, which is what ALTER SCHEMA ... OWNER and CREATE POLICY are.
    guarded.apply(rules=[{"name": "all", "operations": ["*", "unknown"], "decision": "allow"}])
    with guarded.server.database() as source:
        source.admin(f"SET ROLE app; {SCHEMA}")
        dump = output(source.run("pg_dump", "--clean", "--if-exists"))

    def scenario(database):
        script(dump)(database)
        return output(database.run("pg_dump", "--restrict-key=same"))

    assert "CREATE TRIGGER kept" in both_ways(scenario)


@only_reads
def test_pg_dump_fails_rather_than_leave_out_a_denied_table(guarded):
    hidden = {"name": "hidden", "operations": ["read"], "objects": ["secrets"], "decision": "deny"}
    guarded.apply(**guarded.spec | {"rules": [*guarded.spec.get("rules", ()), hidden]})
    result = guarded.run("pg_dump")
    assert result.returncode == 1
    assert f"{DENIAL}hidden" in result.stderr
    assert "swordfish" not in result.stdout
    assert "ada@example.com" in output(guarded.run("pg_dump", "--exclude-table-data=secrets"))
