"""Cancel keys are the gateway's, work through any replica, and only for their own identity."""

import select
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import psutil
import psycopg
import pytest

from gatepass_dataplane.postgres import analyst_worker
from gatepass_dataplane.postgres.analyst import INLINE_CHARACTERS
from tests.postgres.rules import insert, items, until_sleeping
from tests.support.proxied import ANYONE, ANYTHING
from tests.support.waiting import DEADLINE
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


def test_a_cancel_stops_a_text_that_is_still_being_analysed(proxied):
    proxied.apply(rules=ANYTHING)
    long_text = query(insert("x") + " " * INLINE_CHARACTERS)
    with Wire.to(proxied) as wire, ExitStack() as stack:
        assert wire.ask(long_text) == ["C INSERT 0 1", "Z I"]
        for child in psutil.Process(proxied.gateway.popen.pid).children():
            if analyst_worker.__name__ in child.cmdline():
                child.suspend()
                stack.callback(child.resume)
        # They arrive together, so by this reply the gateway has the second in hand.
        wire.ask(query("SELECT 1"), query("DELETE FROM orders" + " " * INLINE_CHARACTERS))
        cancel(proxied.port, wire.key)
        stack.close()
        assert wire.until_ready() == ["E 57014", "Z I"]
        assert wire.ask(long_text) == ["C INSERT 0 1", "Z I"]
    assert items(proxied) == ["x", "x"]


def test_a_cancel_that_cannot_reach_the_server_is_recorded(proxied):
    with relaying(proxied.server.port) as (port, stop_listening):
        upstream = {"upstream": f"localhost:{port}", "tlsMode": "terminate_plaintext_upstream"}
        proxied.apply(rules=ANYTHING, **upstream)
        with Wire.to(proxied) as wire:
            stop_listening()
            cancel(proxied.port, wire.key)
            assert proxied.records("db_cancel_forward_failed", 1)
            assert wire.ask(query("SELECT 1"))[-2:] == ["C SELECT 1", "Z I"]


@contextmanager
def relaying(server_port):
    """Another port for one connection to the server."""

    def relay():
        with listener.accept()[0] as near, socket.create_connection(address) as far:
            other = {near: far, far: near}
            while data := (ready := select.select(other, [], [], DEADLINE)[0][0]).recv(1 << 16):
                other[ready].sendall(data)

    address = "127.0.0.1", server_port
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as pool:
        listener.settimeout(DEADLINE)
        pool.submit(relay)
        yield listener.getsockname()[1], listener.close
