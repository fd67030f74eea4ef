"""Whatever the server has worked on leaves a record, however it ends."""

import signal
from contextlib import ExitStack

import psycopg

from tests.postgres.rules import (
    insert,
    items,
    request_of,
    rule,
    statements,
    until_sleeping,
    waiting,
)
from tests.support.policy import resource
from tests.support.proxied import ANYTHING
from tests.support.waiting import DEADLINE
from tests.support.wire import SYNC, Wire, bind, describe, execute, parse, query, run, startup

# The planner evaluates this, and its error quotes the table.
TELLS_AT_BIND = "SELECT FROM users WHERE id = table_to_xml('secrets', false, true, '')::text::int"


def gateway(**spec):
    return resource("Gateway", "default", spec)


def test_each_stage_that_fails_is_recorded_once(proxied):
    proxied.apply(rules=ANYTHING)
    with Wire.to(proxied) as wire:
        for messages in (
            [parse("SELECT nothing"), describe("S")],
            [run("SELECT nothing")],
            [parse(TELLS_AT_BIND), bind()],
            [run("SELECT 1/0"), run("SELECT 2")],
            [parse("SELECT 3"), bind()],
            [run("SELECT 4")],
            [parse("SELECT 5"), bind()],
        ):
            wire.ask(*messages, SYNC)
    outcomes = [each.get("error_code") or each["result"] for each in statements(proxied, 7)]
    assert [each for each in outcomes if each != "skipped"] == [
        *("42703", "42703", "22P02", "22012", "bound", "ok", "bound")
    ]
    assert outcomes[:4].count("skipped") == 0


def test_under_strict_audit_a_bind_waits_for_its_record(proxied):
    proxied.apply(gateway(audit={"strict": True}), rules=ANYTHING)
    with Wire.to(proxied) as wire, psycopg.connect(proxied.installation.registry) as registry:
        assert wire.ask(run(insert("x")), SYNC) == ["1", "2", "C INSERT 0 1", "Z I"]
        assert [each["result"] for each in statements(proxied, 1)] == ["ok"]
        registry.execute("LOCK gatepass_audit_records")
        assert wire.ask(parse(TELLS_AT_BIND), bind(), SYNC) == ["1", "E 58000", "Z I"]


def test_a_pipeline_stops_when_the_audit_queue_is_full(proxied):
    proxied.apply(rules=ANYTHING)
    script = query("SHOW port;" * 800)  # short enough for its ruling to be remembered
    with Wire.to(proxied) as wire, psycopg.connect(proxied.installation.registry) as registry:
        wire.ask(script)
        registry.execute("LOCK gatepass_audit_records")
        wire.send(script * 40)
        replies = wire.until("E")
        assert replies[-1] == "E 58000"
        assert replies.count("C SHOW") <= 21_000


def test_a_startup_setting_that_the_server_refuses_is_not_recorded_as_done(proxied):
    proxied.apply(rules=ANYTHING)
    with Wire(proxied.port) as wire:
        wire.send(startup(user="app", database=proxied.database, log_statement="none"))
        assert wire.until_ready()[-2:] == ["FATAL 42501", "closed"]
    Wire.to(proxied, work_mem="5MB").socket.close()
    assert [each["result"] for each in statements(proxied, 2)] == ["skipped", "ok"]


def test_an_approval_does_not_outweigh_a_denial_that_came_while_it_was_awaited(proxied):
    proxied.apply(rules=ANYTHING)
    with Wire.to(proxied) as bound, Wire(proxied.port) as starting:
        bound.ask(query("BEGIN"))
        bound.ask(parse(insert("x")), bind(portal="p"), SYNC)
        proxied.apply(rules=[*ANYTHING, rule("approve", "INSERT", "session")])
        bound.send(execute("p"), SYNC)
        requests = [request_of(bound)]
        starting.send(startup(user="app", database=proxied.database, search_path="elsewhere"))
        requests += [each["id"] for each in waiting(proxied, 2) if each["id"] not in requests]
        proxied.apply(rules=[*ANYTHING, rule("deny", "INSERT", "session")])
        for request, wire in zip(requests, (bound, starting), strict=True):
            proxied.gatepass("approve", request)
            assert wire.until_ready() == ["FATAL 42501", "closed"]
    assert items(proxied) == []


def test_an_idle_timeout_ends_a_query_and_a_wait_for_approval(proxied):
    proxied.apply(gateway(idleTimeout="2s"), rules=[*ANYTHING, rule("approve", "INSERT")])
    with Wire.to(proxied) as sleeping, Wire.to(proxied) as asking:
        sleeping.send(query("SELECT pg_sleep(600)"))
        asking.send(query(insert("x")))
        for wire in (sleeping, asking):
            assert wire.until_ready()[-2:] == ["FATAL 57P01", "closed"]
    until_sleeping(proxied, 0)
    outcomes = {each["verb"]: each.get("reason", each["result"]) for each in statements(proxied, 2)}
    assert outcomes == {"SELECT": "unknown", "INSERT": "cancelled_during_approval"}


def test_a_gateway_that_stops_cancels_what_is_running(proxied):
    proxied.apply(gateway(drainTimeout="1s"), rules=ANYTHING)
    with proxied.passing_replica() as replica, Wire.to(replica) as wire:
        wire.send(query("SELECT pg_sleep(600)"))
        until_sleeping(proxied)
        replica.gateway.popen.send_signal(signal.SIGTERM)
        until_sleeping(proxied, 0)
        assert replica.gateway.popen.wait(DEADLINE) == 0
    assert [each["result"] for each in statements(proxied, 1)] == ["unknown"]


def test_a_statement_is_refused_if_nobody_can_be_asked(proxied):
    proxied.apply(rules=[rule("approve", "INSERT")])
    with ExitStack() as stack:
        *waiters, one_too_many = (stack.enter_context(Wire.to(proxied)) for _ in range(17))
        for wire in waiters:
            wire.send(query(insert("x")))
            request_of(wire)
        assert one_too_many.ask(query(insert("x"))) == ["E 42501", "Z I"]
        assert "approval_unavailable" in one_too_many.error["D"]
    waiting(proxied, 0)
