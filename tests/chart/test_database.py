"""`gatepass setup migrate` and `gatepass setup postgres`, on real Postgres."""

import asyncio
import secrets
import signal
import socket
from contextlib import suppress
from urllib.parse import quote, urlsplit

import psutil
import pytest

from gatepass.errors import GatepassError
from gatepass.registry.database import Database, DatabaseRole, DatabaseUnavailableError
from gatepass.registry.schema import check_schema
from gatepass_operator.kubernetes.logins import ENTRIES, Login, derive_urls, prepare_database
from tests.support.postgres import Link
from tests.support.waiting import eventually


async def ask(url, query, *arguments):
    async with Database(url).connection() as connection:
        return await connection.fetchval(query, *arguments)


def by_role(urls):
    return {ENTRIES[entry]: url for entry, url in urls.items()}


def migrating(roles, owner_url, urls, *arguments):
    variables = {
        f"GATEPASS_{e.upper()}_URL": url for e, url in {"owner": owner_url, **urls}.items()
    }
    return roles.start("setup", "migrate", *arguments, env=variables)


@pytest.mark.parametrize(
    ("owner", "expected"),
    [
        ("postgresql://o:s%40@db:5433/x?sslmode=require", "@db:5433/x?sslmode=require"),
        ("postgres://o:s@[::1]:1,b:2/x?a=%2F+", "@[::1]:1,b:2/x?a=%2F+"),
        ("postgresql://db/x?user=o&sslmode=require&pass%77ord=s", "@db/x?sslmode=require"),
        ("postgresql://o:s@db", "@db/o"),
        ("postgresql://o:s@db?dbname=x", "@db?dbname=x"),
    ],
)
def test_a_derived_url_keeps_the_server_and_nothing_of_the_owners_login(owner, expected):
    scheme = owner.partition(":")[0]
    assert Login("a", "b/").on_server_of(owner) == f"{scheme}://a:b%2F{expected}"


@pytest.mark.parametrize(
    "owner",
    ["hunter2", "host=db password=hunter2", *(f"postgres://o:hun{c}ter2@db/x" for c in "/?#")],
)
def test_a_malformed_url_is_refused_without_its_password(owner):
    with pytest.raises(GatepassError, match="malformed") as raised:
        derive_urls(owner, {})
    assert "hun" not in str(raised.value)


async def test_racing_migrations_wait_for_postgres_and_give_each_login_one_role(
    roles, empty_database_url
):
    async with Link(empty_database_url) as link:
        link.cut()
        urls = derive_urls(link.url, {})
        first, second = (migrating(roles, link.url, urls) for _ in range(2))
        for each in (first, second):
            await each.until(lambda each=each: each.events("waiting for Postgres"), "it waited")
        link.restore()
        assert (await first.ended(), await second.ended()) == (0, 0)
        assert len(first.events("created a login") + second.events("created a login")) == 3
        for role, url in by_role(urls).items():
            assert Login.of(url).password not in first.log + second.log
            async with Database(url, role).connection() as connection:
                await check_schema(connection)
            held = [r for r in DatabaseRole if await ask(url, "SELECT pg_has_role($1, 'USAGE')", r)]
            assert held == [role]


async def test_a_migration_that_gives_up_or_is_stopped_does_not_report_success(roles):
    nowhere = "postgresql://o:hunter2@127.0.0.1:1/x"
    impatient = migrating(roles, nowhere, derive_urls(nowhere, {}), "--wait=0")
    patient = migrating(roles, nowhere, derive_urls(nowhere, {}))
    await patient.until(lambda: patient.events("waiting for Postgres"), "it waited")
    assert (await impatient.ended(), await patient.stop()) == (1, 1)
    assert "gave up after 0 s: cannot connect to Postgres" in impatient.log


async def test_a_login_is_created_as_written_and_never_taken_over(database_url, sql):
    login = Login(f'it\'s "{secrets.token_hex(4)}" %I', "'; \\ $$ %L")
    url = login.on_server_of(database_url)
    await prepare_database(database_url, {DatabaseRole.AUDITOR: url}, 0)
    stored = "SELECT rolpassword FROM pg_authid WHERE rolname = $1", login.name
    password = await sql.fetchval(*stored)
    claims = [(DatabaseRole.CONTROL, login)]
    if urlsplit(database_url).password:  # or else the server may take any password
        claims.append((DatabaseRole.AUDITOR, login._replace(password="other")))
    for role, claimed in claims:
        with pytest.raises(GatepassError, match="exists, but its URL does not work"):
            await prepare_database(database_url, {role: claimed.on_server_of(database_url)}, 0)
    assert await sql.fetchval(*stored) == password
    assert await ask(url, "SELECT current_user") == login.name


async def test_an_owner_who_is_no_superuser_is_told_what_it_needs(
    migrated_template, empty_database_url
):
    owner = Login(f"owner_{secrets.token_hex(4)}", "secret")
    owner_url = owner.on_server_of(empty_database_url)
    urls = by_role(derive_urls(owner_url, {}))
    async with Database(empty_database_url).connection() as admin:
        database, groups = (
            await admin.fetchval("SELECT current_database()"),
            ", ".join(DatabaseRole),
        )
        await admin.execute(
            f"""CREATE ROLE {owner.name} LOGIN PASSWORD 'secret' IN ROLE {groups};
                ALTER DATABASE {database} OWNER TO {owner.name};
                REVOKE CONNECT ON DATABASE {database} FROM PUBLIC;
                CREATE SCHEMA AUTHORIZATION {owner.name}"""
        )
        with pytest.raises(GatepassError, match="The owner needs CREATEROLE"):
            await prepare_database(owner_url, urls, 0)
        await admin.execute(
            f"ALTER ROLE {owner.name} CREATEROLE; GRANT {groups} TO {owner.name} WITH ADMIN OPTION"
        )
    await prepare_database(owner_url, urls, 0)
    for role, url in urls.items():
        async with Database(url, role).connection() as connection:
            await check_schema(connection)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


async def bundled(roles, password):
    port, health = free_port(), f"127.0.0.1:{free_port()}"
    where = f"--folder={roles.state}", "--host=127.0.0.1", f"--port={port}", f"--health={health}"
    server = roles.start("setup", "postgres", *where, env={"GATEPASS_OWNER_PASSWORD": password})
    server.metrics = health
    server.url = f"postgresql://gatepass:{quote(password, safe='')}@127.0.0.1:{port}/postgres"

    async def is_ready():
        assert server.popen.poll() is None, server.log
        try:
            return await server.readiness() == 200
        except OSError:
            return False

    await eventually(is_ready, "Postgres to be ready", 60)
    return server


async def test_the_bundled_server_takes_only_tls_and_survives_what_kubernetes_does(roles):
    server = await bundled(roles, "first")
    await ask(f"{server.url}?sslmode=require", "CREATE TABLE kept AS SELECT 7 AS n")
    with pytest.raises(DatabaseUnavailableError, match="no encryption"):
        await ask(f"{server.url}?sslmode=disable", "SELECT 1")

    (postmaster,) = psutil.Process(server.popen.pid).children()
    for process in (*postmaster.children(), postmaster):
        with suppress(psutil.NoSuchProcess):  # Postgres ends the others when one dies
            process.send_signal(signal.SIGKILL)
    assert await server.ended() == 1

    def open_to_the_group():  # as the kubelet does for `fsGroup`
        for path in roles.state.rglob("*"):
            if not path.is_symlink():
                path.chmod(path.stat().st_mode | (0o2770 if path.is_dir() else 0o660))

    await asyncio.to_thread(open_to_the_group)
    server = await bundled(roles, "it's/new")
    assert "automatic recovery in progress" in server.log
    assert await ask(server.url, "SELECT n FROM kept") == 7
    with pytest.raises(DatabaseUnavailableError, match="password authentication failed"):
        await ask(server.url.replace("it%27s%2Fnew", "first") + "?sslmode=require", "SELECT 1")

    async with Database(server.url).connection():
        assert await server.stop() == 0
    assert "database system is shut down" in server.log
