"""Cancel keys are the gateway's, work through any replica, and only for their own identity."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from tests.postgres.rules import until_sleeping
from tests.support.proxied import ANYONE, ANYTHING
from tests.support.wire import V3_0, V3_2, Wire, cancel, query

SLEEP = query("SELECT pg_sleep(60)")
CANCELLED = ["T", "E 57014", "Z I"]


@pytest.mark.parametrize("version", [V3_0, V3_2])
def test_any_replica_cancels_a_query(proxied, version):
    replica = proxied.replica()
    proxied.apply(rules=ANYTHING)
    with Wire.to(proxied, version) as wire:
        for route in (proxied, replica):
            wire.send(SLEEP)
            until_sleeping(proxied)
            cancel(route.port, wire.key)
            assert wire.until_ready() == CANCELLED
    cancels = [each for each in proxied.records("db_statement", 4) if each["verb"] == "CANCEL"]
    assert [each["rule"] for each in cancels] == ["any-cancel"] * 2
    cancel(replica.port, wire.key)
    assert proxied.records("db_cancel_after_disconnect", 1)
    assert proxied.records("db_cancel_unmatched") == []


def test_libpq_cancels_inside_tls(proxied):
    proxied.apply(rules=ANYTHING)
    connection = proxied.connect()
    with ThreadPoolExecutor(1) as pool:
        sleeping = pool.submit(connection.execute, "SELECT pg_sleep(60)")
        until_sleeping(proxied)
        connection.cancel_safe()
        assert isinstance(sleeping.exception(), psycopg.errors.QueryCanceled)


def test_a_key_is_no_use_to_another_identity_at_the_server_or_against_the_rules(proxied):
    proxied.apply(rules=ANYTHING)
    other = proxied.other_agent()
    with Wire.to(proxied) as wire:
        wire.send(query("SELECT pg_advisory_lock(1)"))
        assert wire.until_ready()[-1] == "Z I"
        holder = proxied.direct.connect()
        holder.execute("SELECT pg_advisory_lock(2)")
        wire.send(query("SELECT pg_advisory_lock(2)"))
        cancel(other.port, wire.key)
        cancel(proxied.direct.port, wire.key)
        proxied.apply(rules=ANYTHING, connectionRules=ANYONE[:1])
        cancel(proxied.port, wire.key)
        holder.close()
        assert wire.until_ready()[-2:] == ["C SELECT 1", "Z I"]
    (unmatched,) = proxied.records("db_cancel_unmatched", 1)
    assert unmatched["source_identity"] == other.identity
    (denied,) = [each for each in proxied.records("db_statement") if each["verb"] == "CANCEL"]
    assert denied["decision"] == "deny"


def test_a_query_stops_when_its_connection_is_taken_away(proxied):
    proxied.apply(rules=ANYTHING)
    with Wire.to(proxied) as wire:
        wire.send(SLEEP)
        until_sleeping(proxied)
        proxied.installation.publish([])
        assert wire.until_ready()[-2:] == ["FATAL 57P01", "closed"]
    until_sleeping(proxied, 0)
    (result,) = proxied.records("db_statement_result", 1)
    assert result["result"] == "unknown"
