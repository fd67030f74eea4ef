"""Rules that the wire tests share."""

from tests.support.databases import until
from tests.support.proxied import ANYTHING


def rule(decision, *operations, name=None, **selectors):
    operations = list(operations or "*")
    return {"name": name or decision, "operations": operations, "decision": decision, **selectors}


def no_secrets(**more):
    return [*ANYTHING, rule("deny", name="no-secrets", objects=["secrets"], **more)]


def items(database):
    return [item for (item,) in database.admin("SELECT item FROM orders WHERE id > 3 ORDER BY id")]


def insert(item):
    return f"INSERT INTO orders (item) VALUES ('{item}')"


def until_sleeping(database, count=1):
    sleepers = (
        "SELECT count(*) FROM pg_stat_activity"
        " WHERE wait_event = 'PgSleep' AND datname = current_database()"
    )
    until(lambda: database.admin(sleepers) == [(count,)], f"{count} queries to be sleeping")
