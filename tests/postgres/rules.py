"""Rules and steps that the wire tests share."""

import json

from tests.support.databases import until
from tests.support.proxied import ANYTHING
from tests.support.wire import fields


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


def waiting(proxied, count):
    """The requests for approval, once there are that many."""

    def listed():
        requests = json.loads(proxied.gatepass("requests", "--json").stdout)
        return len(requests) == count and [requests]

    return until(listed, f"{count} requests")[0]


def request_of(wire):
    while (reply := wire.read())[0] != "N":
        assert reply[0] not in "EZ", reply
    return fields(reply[1])["M"].split()[-1]


def statements(proxied, count):
    """The records of that many statements, each with its result, once all have ended."""

    def ended():
        records = proxied.records("db_statement", count)
        results = {each["record"]: each for each in proxied.records("db_statement_result")}
        records = [record | results.get(record["id"], {}) for record in records]
        return all(record.get("result") != "running" for record in records) and records

    return until(ended, "the statements' results")
