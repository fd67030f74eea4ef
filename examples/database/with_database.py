"""with_database.py COMMAND...: runs it beside a throwaway Postgres, the example's database."""

import asyncio
import sys
import tempfile
from pathlib import Path

import asyncpg

from gatepass.errors import GatepassError
from gatepass_cli.local.postgres import EmbeddedPostgres

PORT = 18472
# `shop` owns the table, so only the gateway stands between the agent and a DROP.
ORDERS = """
    SET ROLE shop;
    CREATE TABLE orders (item text, total int);
    INSERT INTO orders VALUES ('tea', 4), ('jam', 6), ('rye', 3);
"""


class Shop(EmbeddedPostgres):
    def __init__(self, folder):
        super().__init__(folder, durable=False)
        self._port = PORT


async def execute(url, database, *statements):
    connection = await asyncpg.connect(url, database=database)
    for statement in statements:
        await connection.execute(statement)
    await connection.close()


async def main(command):
    with tempfile.TemporaryDirectory() as folder:
        server = Shop(Path(folder))
        url = await server.start()
        try:
            role = "CREATE ROLE shop LOGIN PASSWORD 'only-an-example'"
            await execute(url, "postgres", role, "CREATE DATABASE shop OWNER shop")
            await execute(url, "shop", ORDERS)
            return await (await asyncio.create_subprocess_exec(*command)).wait()
        finally:
            await server.stop()


try:
    sys.exit(asyncio.run(main(sys.argv[1:])))
except GatepassError as error:
    sys.exit(f"the example needs Postgres on port {PORT}: {error}")
