"""An agent with an ordinary database driver, and no password."""

import asyncio

import asyncpg

URL = "postgresql://shop@127.0.0.1:18473/shop"  # the port that `up --forward` opens


async def main():
    connection = await asyncpg.connect(URL)
    for statement in ("SELECT item, total FROM orders WHERE total > 3", "DROP TABLE orders"):
        print(f"\n{statement}")
        try:
            for item, total in await connection.fetch(statement):
                print(f"  {item} {total}")
        except asyncpg.PostgresError as refusal:
            print(f"  {refusal.sqlstate} {refusal.message}")
    await connection.close()


asyncio.run(main())
