"""What inspecting SQL costs the gateway: CPU beside PgBouncer's, and memory during a long COPY."""

import os
import re
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from pathlib import Path
from statistics import median

import psutil
import psycopg

from hack.bench.figures import RUNS, Figure
from tests.support.databases import PASSWORD, Server, until
from tests.support.programs import require
from tests.support.proxied import Installation, Proxied
from tests.support.tunnel import free_port

SECONDS = 3
CLIENTS = 8
# A million accounts, so that a literal query's text is hardly ever seen twice.
SCALE = 10
ROW = b"x" * 999 + b"\n"
STALLS = 10
STALL_SECONDS = 1

RULES = [
    {
        "name": "our-tables",
        "operations": ["read", "write", "bulk_load"],
        "relations": ["public.pgbench_*", "public.source", "public.sink", "pg_catalog.*"],
        "matchObjectResolution": "catalog_resolved",
        "decision": "allow",
    },
    {"name": "plumbing", "operations": ["session", "bulk_export"], "decision": "allow"},
]
PGBOUNCER = """\
[databases]
* = host=127.0.0.1 port={upstream}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
pool_mode = session
auth_type = scram-sha-256
auth_file = users
client_tls_sslmode = require
client_tls_cert_file = server.pem
client_tls_key_file = server.pem
server_tls_sslmode = verify-full
server_tls_ca_file = ca.pem
"""


@contextmanager
def guarded_database(folder):
    """Yields the database, the way to it through a gateway of its own, and that process."""
    with (
        Server(folder) as server,
        server.database() as direct,
        Installation(folder) as installation,
        closing(Proxied(installation, direct)) as proxied,
    ):
        proxied.apply(rules=RULES)
        route = proxied.replica()
        yield proxied, route, psutil.Process(route.gateway.popen.pid)


@contextmanager
def running_pgbouncer(server):
    port = free_port()
    files = {
        "pgbouncer.ini": PGBOUNCER.format(upstream=server.port, port=port),
        "users": f'"app" "{PASSWORD}"\n',
        "server.pem": server.credential_pem.decode(),
        "ca.pem": server.ca_pem,
    }
    with tempfile.TemporaryDirectory() as folder, tempfile.NamedTemporaryFile() as log:
        for name, text in files.items():
            Path(folder, name).write_text(text)
        # Like Postgres, it refuses to run as root.
        user = "nobody" if os.geteuid() == 0 else None
        for path in (folder, *Path(folder).iterdir()) if user else ():
            shutil.chown(path, user)
        command = [require("pgbouncer"), "pgbouncer.ini"]
        with subprocess.Popen(command, cwd=folder, user=user, stderr=log) as pgbouncer:

            def is_listening():
                assert pgbouncer.poll() is None, Path(log.name).read_text()
                return b"process up" in Path(log.name).read_bytes()

            try:
                until(is_listening, "PgBouncer to listen")
                yield port, psutil.Process(pgbouncer.pid)
            finally:
                pgbouncer.kill()


def with_workers(process):
    return [process, *process.children(recursive=True)]


def cpu_seconds(process):
    return sum(sum(each.cpu_times()[:4]) for each in with_workers(process))


def resident_megabytes(process):
    return sum(each.memory_info().rss for each in with_workers(process)) / 1e6


def selects(database, mode, length, **options):
    arguments = "--select-only", "--no-vacuum", "-M", mode, "-c", CLIENTS, length
    result = database.run("pgbench", *arguments, **options)
    assert result.returncode == 0, result.stderr
    return int(re.search(r"actually processed: (\d+)", result.stdout)[1])


def without_logins(measure):
    """A run's CPU and queries, less those of a run that does little but log in."""
    (login_cpu, few), (cpu, queries) = measure("--transactions=1"), measure(f"--time={SECONDS}")
    return cpu - login_cpu, queries - few


def beside_pgbouncer(folder, name, mode, target, short):
    runs, scale = (1, 1) if short else (RUNS, SCALE)
    with (
        guarded_database(folder) as (proxied, route, gateway),
        running_pgbouncer(proxied.server) as (peer_port, peer),
    ):
        filled = proxied.direct.run("pgbench", "--initialize", "--init-steps=dtGvp", "-s", scale)
        assert filled.returncode == 0, filled.stderr

        def through_gateway(length):
            before = cpu_seconds(gateway)
            queries = selects(route, mode, length)
            proxied.installation.flush_audit()  # what is still queued is part of the cost
            return cpu_seconds(gateway) - before, queries

        def through_pgbouncer(length):
            before = cpu_seconds(peer)
            queries = selects(proxied.direct, mode, length, port=peer_port)
            return cpu_seconds(peer) - before, queries

        (_, warming), _ = through_gateway("--time=1"), through_pgbouncer("--time=1")
        # In turns, so that both meet the same weather.
        pairs = [
            (without_logins(through_gateway), without_logins(through_pgbouncer))
            for _ in range(runs)
        ]
        ours, theirs = zip(*pairs, strict=True)
        # Each query must have left a record, or the audit was not on.
        with psycopg.connect(proxied.installation.registry) as registry:
            count = "SELECT count(*) FROM gatepass_audit_records WHERE event = 'db_statement'"
            assert registry.execute(count).fetchone()[0] >= warming + sum(n for _, n in ours)

    ratios = sorted((a / m) / (b / n) for (a, m), (b, n) in pairs)
    costs = [median(cpu / queries for cpu, queries in side) * 1e6 for side in (ours, theirs)]
    rates = [median(queries / SECONDS for _, queries in side) for side in (ours, theirs)]
    detail = (
        f"runs {ratios[0]:.2f}-{ratios[-1]:.2f}; {costs[0]:.1f} against {costs[1]:.1f} µs; "
        f"{rates[0]:.0f} against {rates[1]:.0f} a second"
    )
    return Figure(name, median(ratios), "x PgB", target, detail)


async def prepared(roles, short):
    yield beside_pgbouncer(roles.folder, "pgbench -S, prepared", "prepared", 2.5, short)


async def literal(roles, short):
    yield beside_pgbouncer(roles.folder, "pgbench -S, literal SQL", "simple", 4, short)


def copy_out(route, rows):
    """The client is the slow reader."""
    received = 0
    query = f"COPY (SELECT repeat('x', {len(ROW) - 1}) FROM source) TO STDOUT"
    with route.connect().cursor().copy(query) as copy:
        for number, row in enumerate(copy):
            received += len(row)
            if number % (rows // STALLS) == 0:
                time.sleep(STALL_SECONDS)
    assert received == rows * len(ROW)


def copy_in(route, rows):
    """The server is the slow reader: a trigger stalls it, and throws the rows away."""
    with route.connect().cursor().copy("COPY sink FROM STDIN") as copy:
        for _ in range(rows // 100):
            copy.write(ROW * 100)
    assert route.admin("SELECT last_value FROM arrivals") == [(rows,)]


async def copy_memory(roles, short):
    rows = 100_000 if short else 1_000_000
    with guarded_database(roles.folder) as (proxied, route, gateway):
        proxied.admin(f"""
            SET ROLE app;
            CREATE UNLOGGED TABLE source AS SELECT generate_series(1, {rows});
            CREATE TABLE sink (line text);
            CREATE SEQUENCE arrivals;
            CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                IF nextval('arrivals') % {rows // STALLS} = 1 THEN
                    PERFORM pg_sleep({STALL_SECONDS});
                END IF;
                RETURN NULL;
            END $$;
            CREATE TRIGGER dawdle BEFORE INSERT ON sink FOR EACH ROW EXECUTE FUNCTION dawdle();
        """)
        route.connect().execute("SELECT FROM sink")
        # One baseline for both, as the second could reuse what the first made the gateway take.
        before = resident_megabytes(gateway)
        for way, copy in (("out", copy_out), ("in", copy_in)):
            with ThreadPoolExecutor(1) as pool:
                copying, peak = pool.submit(copy, route, rows), before
                while wait([copying], timeout=0.02).not_done:
                    peak = max(peak, resident_megabytes(gateway))
                copying.result()
            name = f"{rows * len(ROW) / 1e9:g} GB COPY {way}, memory added"
            detail = f"peak resident, over {before:.0f} MB; the reader stalls {STALLS} times"
            yield Figure(name, peak - before, "MB", 50, detail)
