"""Real Postgres for tests: one server for each test process, and a database for each test."""

import asyncio
import os
import secrets
import socket
import struct
from contextlib import asynccontextmanager, suppress
from urllib.parse import urlsplit

import asyncpg
import pytest
import uvloop

from gatepass.registry.database import Database
from gatepass.registry.schema import migrate
from gatepass_cli.local.postgres import EmbeddedPostgres


def _run(coroutine):
    """Run on a loop of its own, without disturbing the one that a test may have."""
    loop = uvloop.new_event_loop()
    try:
        return loop.run_until_complete(coroutine)
    finally:
        loop.close()


async def _execute(url, statement):
    async with Database(url).connection() as connection:
        await connection.execute(statement)


async def _create_database(server_url, template="template0"):
    name = f"gatepass_test_{secrets.token_hex(6)}"
    await _execute(server_url, f"CREATE DATABASE {name} TEMPLATE {template}")
    return urlsplit(server_url)._replace(path=f"/{name}").geturl()


async def _drop_database(server_url, url):
    await _execute(server_url, f"DROP DATABASE {_name_of(url)} WITH (FORCE)")


def _name_of(url):
    return urlsplit(url).path.removeprefix("/")


@asynccontextmanager
async def _database(server_url, template):
    url = await _create_database(server_url, template)
    yield url
    await _drop_database(server_url, url)


@pytest.fixture(scope="session")
def postgres_url(tmp_path_factory):
    """The server, as a user who may create databases and roles."""
    if url := os.environ.get("TEST_DATABASE_URL"):
        yield url
        return
    server = EmbeddedPostgres(tmp_path_factory.mktemp("postgres"), durable=False)
    yield _run(server.start())
    _run(server.stop())


@pytest.fixture(scope="session")
def migrated_template(postgres_url):
    url = _run(_create_database(postgres_url))
    try:
        _run(migrate(Database(url)))
        yield _name_of(url)
    finally:
        _run(_drop_database(postgres_url, url))


@pytest.fixture
async def empty_database_url(postgres_url):
    async with _database(postgres_url, "template0") as url:
        yield url


@pytest.fixture
async def database_url(postgres_url, migrated_template):
    async with _database(postgres_url, migrated_template) as url:
        yield url


@pytest.fixture
async def sql(database_url):
    """The owner's connection to `database_url`."""
    connection = await asyncpg.connect(database_url)
    yield connection
    connection.terminate()


class Link:
    """A TCP relay in front of a database, which a test can break. Connect to `url`."""

    def __init__(self, url):
        self._target = urlsplit(url)
        self._is_cut = False
        self._requests_pass, self._replies_pass = asyncio.Event(), asyncio.Event()
        self._writers = set()
        self._relays = set()
        self.restore()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._relay, "127.0.0.1", 0)
        port = self._server.sockets[0].getsockname()[1]
        login, at, _ = self._target.netloc.rpartition("@")
        self.url = self._target._replace(netloc=f"{login}{at}127.0.0.1:{port}").geturl()
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.cut()
        await asyncio.gather(*self._relays)

    def cut(self):
        """Reset every connection, and each new one. What was held back is lost."""
        for writer in self._writers:
            _reset(writer)
        self.restore()
        self._is_cut = True

    def freeze(self):
        """Accept connections, but hold back every byte."""
        self._is_cut = False
        self._requests_pass.clear()
        self._replies_pass.clear()

    def hold_replies(self):
        """Let statements run, but keep their outcome from the client."""
        self._replies_pass.clear()

    def restore(self):
        self._is_cut = False
        self._requests_pass.set()
        self._replies_pass.set()

    async def _relay(self, from_client, to_client):
        self._relays.add(asyncio.current_task())
        writers = {to_client}
        with suppress(OSError):
            if not self._is_cut:
                address = self._target.hostname, self._target.port or 5432
                from_server, to_server = await asyncio.open_connection(*address)
                writers.add(to_server)
            if not self._is_cut:
                self._writers |= writers
                await asyncio.gather(
                    _pump(from_client, to_server, self._requests_pass),
                    _pump(from_server, to_client, self._replies_pass),
                )
        for writer in writers:
            _reset(writer)
        self._writers -= writers
        self._relays.discard(asyncio.current_task())


async def _pump(reader, writer, passes):
    with suppress(OSError):
        while (data := await reader.read(1 << 16)) and await passes.wait():
            if writer.is_closing():
                break
            writer.write(data)
            await writer.drain()
    await passes.wait()
    writer.close()


def _reset(writer):
    if not writer.is_closing():
        linger = struct.pack("ii", 1, 0)
        writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
        writer.transport.abort()
