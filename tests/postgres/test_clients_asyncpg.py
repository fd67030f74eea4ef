"""asyncpg gives the same results through the gateway as directly."""

import asyncio
import io
from contextlib import asynccontextmanager

import asyncpg
import pytest

from tests.support.clients import DENIAL, FORBIDDEN, only_reads
from tests.support.waiting import DEADLINE

TYPES = """
    CREATE TYPE mood AS ENUM ('calm', 'cross');
    CREATE DOMAIN price AS int CHECK (VALUE >= 0);
    CREATE TYPE review AS (mood mood, paid price, words text[]);
    CREATE EXTENSION hstore;
    CREATE TABLE reviews AS
        SELECT ROW('cross', 3, '{too,dear}')::review AS review, 'a=>1'::hstore AS tags;
"""


@asynccontextmanager
async def connected(database):
    connection = await asyncpg.connect(database.dsn())
    try:
        yield connection
    finally:
        await connection.close()


@only_reads
def test_a_pool(both_ways):
    async def scenario(database):
        query = "SELECT item FROM orders WHERE id = $1"
        async with asyncpg.create_pool(database.dsn(), min_size=2, max_size=3) as pool:
            items = await asyncio.gather(*(pool.fetchval(query, n % 3 + 1) for n in range(12)))
            async with pool.acquire() as connection:
                await connection.execute("SET statement_timeout = 12345")
            return items, await pool.fetchval("SHOW statement_timeout")

    assert both_ways(scenario) == (["tea", "jam", "rye"] * 4, "0")


@only_reads
def test_custom_types_which_it_looks_up_between_parse_and_bind(both_ways):
    async def scenario(database):
        async with connected(database) as connection:
            await connection.set_builtin_type_codec("hstore", codec_name="pg_contrib.hstore")
            query = "SELECT review, tags FROM reviews WHERE (review).mood = ANY($1::mood[])"
            review, tags = await connection.fetchrow(query, ["cross"])
            return dict(review), tags

    review = {"mood": "cross", "paid": 3, "words": ["too", "dear"]}
    assert both_ways(scenario, TYPES) == (review, {"a": "1"})


@only_reads
def test_cursors_and_prepared_statements(both_ways):
    async def scenario(database):
        query = "SELECT n FROM generate_series(1, $1) n WHERE EXISTS (SELECT FROM orders)"
        async with connected(database) as connection, connection.transaction():
            statement = await connection.prepare(query)
            first, second = await statement.cursor(100), await statement.cursor(5)
            await first.forward(10)
            interleaved = [(await each.fetchrow())["n"] for each in (first, second, first, second)]
            streamed = [row["n"] async for row in connection.cursor(query, 120, prefetch=50)]
            return interleaved, streamed, [each.name for each in statement.get_parameters()]

    assert both_ways(scenario) == ([11, 1, 12, 2], list(range(1, 121)), ["int4"])


@only_reads
def test_copying_out(both_ways):
    async def scenario(database):
        table, query = io.BytesIO(), io.BytesIO()
        async with connected(database) as connection:
            await connection.copy_from_table("users", output=table, format="binary")
            await connection.copy_from_query(
                "SELECT item FROM orders WHERE id > $1", 1, output=query
            )
        return table.getvalue(), query.getvalue()

    table, query = both_ways(scenario)
    assert (table[:6], query) == (b"PGCOPY", b"jam\nrye\n")


@only_reads
def test_a_timeout_cancels_the_query(both_ways):
    async def scenario(database):
        async with connected(database) as connection:
            with pytest.raises(TimeoutError):
                await connection.execute("SELECT pg_sleep(600)", timeout=0.3)
            return await asyncio.wait_for(connection.fetchval("SELECT 7"), DEADLINE)

    assert both_ways(scenario) == 7


def test_writing(both_ways):
    async def scenario(database):
        insert = "INSERT INTO orders (user_id, total) VALUES ($1, $2)"
        async with connected(database) as connection:
            await connection.executemany(insert, [(1, n) for n in range(2000)])
            with pytest.raises(asyncpg.ForeignKeyViolationError):
                await connection.executemany(insert, [(1, 1), (99, 1), (1, 1)])
            async with connection.transaction():
                status = await connection.copy_records_to_table(
                    "orders", columns=["total"], records=[(n,) for n in range(5000)]
                )
                with pytest.raises(asyncpg.ForeignKeyViolationError):
                    async with connection.transaction():
                        await connection.execute(insert, 99, 1)
            return status, await connection.fetchval("SELECT count(*) FROM orders")

    assert both_ways(scenario) == ("COPY 5000", 3 + 2000 + 5000)


def test_a_cached_statement_survives_a_change_of_its_table(both_ways):
    async def scenario(database):
        async with connected(database) as connection:
            before = await connection.fetchrow("SELECT * FROM users WHERE id = $1", 1)
            database.admin("ALTER TABLE users ADD age int DEFAULT 36")
            return len(before), len(
                await connection.fetchrow("SELECT * FROM users WHERE id = $1", 1)
            )

    assert both_ways(scenario) == (3, 4)


@only_reads
async def test_a_denial_is_an_exception_and_the_pool_goes_on(guarded):
    async with asyncpg.create_pool(guarded.dsn(), min_size=1, max_size=1) as pool:
        backend = await pool.fetchval("SELECT pg_backend_pid()")
        with pytest.raises(asyncpg.InsufficientPrivilegeError, match=DENIAL):
            await pool.execute(FORBIDDEN)
        with pytest.raises(asyncpg.InsufficientPrivilegeError, match=DENIAL):
            await pool.executemany(f"{FORBIDDEN} WHERE id = $1", [(1,), (2,)])
        with pytest.raises(asyncpg.InsufficientPrivilegeError, match=DENIAL):
            async with pool.acquire() as connection, connection.transaction():
                await connection.fetch(f"{FORBIDDEN} RETURNING id")
        assert await pool.fetchval("SELECT pg_backend_pid()") == backend
