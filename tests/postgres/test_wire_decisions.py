"""Approvals, redirects, function calls, and what the audit log keeps."""

import json
import struct

import psycopg
import pytest

from tests.postgres.rules import (
    insert,
    items,
    no_secrets,
    request_of,
    rule,
    until_sleeping,
    waiting,
)
from tests.support.policy import resource
from tests.support.proxied import ANYONE, ANYTHING
from tests.support.wire import (
    SYNC,
    Wire,
    bind,
    cancel,
    execute,
    message,
    parse,
    query,
    run,
    startup,
)

ASK = [*ANYTHING, rule("approve", "INSERT", name="ask")]
EXACT = {"matchObjectResolution": "catalog_resolved"}
REDIRECT = rule(
    "redirect",
    "READ",
    relations=["public.users"],
    redirect={"relation": "public.safe_users"},
    **EXACT,
)


def test_a_statement_waits_until_someone_decides(proxied):
    proxied.apply(rules=ASK)
    with Wire.to(proxied) as wire:
        wire.send(query(insert("private")))
        request = request_of(wire)
        (listed,) = waiting(proxied, 1)
        assert (listed["id"], listed["requester"]) == (request, proxied.identity)
        assert listed["summary"] == "INSERT INTO orders (item) VALUES ($1)"
        assert items(proxied) == []
        proxied.gatepass("approve", request)
        assert wire.until_ready() == ["C INSERT 0 1", "Z I"]
        wire.send(run(insert("private")), SYNC)
        proxied.gatepass("deny", second := request_of(wire), "--comment", "not twice")
        assert wire.until_ready() == ["E 42501", "Z I"]
        assert wire.error["H"] == "not twice"
    assert items(proxied) == ["private"]
    ran, refused = proxied.records("db_statement", 2)
    assert (ran["decision"], ran["approval"]) == ("approve", request)
    assert (refused["reason"], refused["approval"]) == ("approval_denied", second)


def test_an_approval_covers_one_run_under_the_rules_as_they_then_are(proxied):
    proxied.apply(rules=ASK)
    with Wire.to(proxied) as wire:
        wire.send(parse(insert("x"), "add"), bind("add"), execute(), bind("add"), execute(), SYNC)
        proxied.gatepass("approve", request_of(wire))
        second = request_of(wire)
        proxied.apply(rules=[*ASK, rule("deny", "INSERT")])
        proxied.gatepass("approve", second)
        assert wire.until_ready() == ["E 42501", "Z I"]
    assert items(proxied) == []


def test_an_approval_ends_with_its_time_a_cancel_or_its_client(proxied):
    proxied.apply(rules=[*ASK, rule("approve", "DELETE", timeout="200ms")])
    with Wire.to(proxied) as wire:
        assert wire.ask(query("DELETE FROM orders"))[-2:] == ["E 42501", "Z I"]
        assert wire.error["M"] == "denied by Gatepass policy: approval timeout"
        wire.send(query(insert("x")))
        request_of(wire)
        cancel(proxied.port, wire.key)
        assert wire.until_ready() == ["E 57014", "Z I"]
        wire.send(query(insert("y")))
        request_of(wire)
    waiting(proxied, 0)
    assert proxied.admin("SELECT count(*) FROM orders") == [(3,)]


def test_a_connection_can_need_an_approval(proxied):
    ask = {"name": "ask", "dbUser": ["app"], "decision": "approve"}
    proxied.apply(rules=ANYTHING, connectionRules=[*ANYONE, ask])
    for decision, last in (("approve", "Z I"), ("deny", "closed")):
        with Wire(proxied.port) as wire:
            wire.send(startup(user="app", database=proxied.database))
            (listed,) = waiting(proxied, 1)
            assert (listed["kind"], listed["details"]["db_user"]) == ("connection", "app")
            proxied.gatepass(decision, listed["id"])
            assert wire.until_ready()[-1] == last
    assert wire.error["C"] == "28000"


def test_a_redirect_reads_its_target_however_the_statement_is_sent(proxied):
    proxied.apply(rules=ANYTHING)
    connection, everything = proxied.connect(), "SELECT * FROM users WHERE users.id = 1"
    assert len(connection.execute(everything, prepare=True).fetchone()) == 3
    proxied.apply(rules=[*ANYTHING, REDIRECT])
    with pytest.raises(psycopg.errors.FeatureNotSupported, match="redirect has changed"):
        connection.execute(everything, prepare=True)
    connection = proxied.connect()
    for prepare in (False, False, True, True):
        assert connection.execute(everything, prepare=prepare).fetchone() == (1, "ada")
    with pytest.raises(psycopg.errors.FeatureNotSupported, match="needs a redirect"):
        connection.execute("SELECT * FROM users a, users b")
    redirected = [
        each for each in proxied.records("db_statement") if each["decision"] == "redirect"
    ]
    assert [each["redirects"] for each in redirected] == [{"public.users": "public.safe_users"}] * 4


def test_a_function_call_needs_the_opt_in_and_then_a_rule(proxied):
    ((oid,),) = proxied.admin("SELECT 'pg_backend_pid'::regproc::int")
    call = message("F", struct.pack("!IHHH", oid, 0, 0, 0))
    denying = [*ANYTHING, rule("deny", "procedural", functions=["*.pg_backend_pid(*)"], **EXACT)]
    for spec, replies in [
        ({"rules": ANYTHING}, ["FATAL 42501", "closed"]),
        ({"rules": ANYTHING, "allowFunctionCallProtocol": True}, ["V", "Z I"]),
        ({"rules": denying, "allowFunctionCallProtocol": True}, ["E 42501", "Z I"]),
    ]:
        proxied.apply(**spec)
        with Wire.to(proxied) as wire:
            assert wire.ask(call) == replies


def test_a_ruling_is_reused_only_where_constants_make_no_difference(proxied):
    path = rule("deny", "session", subtypes=["set_search_path"])
    proxied.apply(rules=[*no_secrets(), path])
    with Wire.to(proxied) as wire:
        for harmless, denied in [
            ("SELECT set_config('work_mem', '5MB', false)", ("work_mem", "search_path")),
            ("SELECT table_to_xml('users', true, true, '')", ("users", "secrets")),
            ("SELECT 'x' FROM users", ("'x'", "'x' FROM secrets --'")),
        ]:
            assert wire.ask(query(harmless))[-2].startswith("C SELECT")
            assert wire.ask(query(harmless.replace(*denied))) == ["E 42501", "Z I"]


@pytest.mark.parametrize(
    ("level", "texts"),
    [
        ("none", [None] * 3),
        ("parameters_redacted", ["SELECT $1", "SELECT $1", "ALTER ROLE nobody PASSWORD $1"]),
        ("full", ["SELECT 'one'", "SELECT 'two'", "ALTER ROLE nobody PASSWORD $1"]),
    ],
)
def test_the_log_keeps_as_much_text_as_was_asked_for(proxied, level, texts):
    proxied.apply(rules=ANYTHING, logStatements=level)
    with Wire.to(proxied) as wire:
        for sql in ("SELECT 'one'", "SELECT 'two'", "ALTER ROLE nobody PASSWORD 'hush'"):
            wire.ask(query(sql))
        wire.ask(parse("SELECT $1::int"), bind(values=[b"hush"]), execute(), SYNC)
    records = proxied.records("db_statement", 4)
    assert [record.get("statement") for record in records[:3]] == texts
    assert "hush" not in json.dumps(records)


def test_each_statement_s_result_is_recorded_even_while_it_runs(proxied):
    proxied.apply(rules=[*ANYTHING, rule("audit", "INSERT")])
    before = proxied.metric("gatepass_db_statements_total", decision="audit")
    with Wire.to(proxied) as wire:
        wire.ask(query("BEGIN"))
        wire.ask(query(f"{insert('x')}; SELECT 1/0; SELECT 2"))
        wire.send(query("ROLLBACK; SELECT pg_sleep(60)"))
        until_sleeping(proxied)
        records = proxied.records("db_statement", 6)
        cancel(proxied.port, wire.key)
        wire.until_ready()
    assert records[-1]["result"] == "running"
    results = {each["record"]: each for each in proxied.records("db_statement_result", 1)}
    records = [record | results.get(record["id"], {}) for record in records]
    assert [(each["result"], each.get("rows"), each.get("error_code")) for each in records] == [
        ("ok", None, None),
        ("ok", 1, None),
        ("error", None, "22012"),
        ("skipped", None, None),
        ("ok", None, None),
        ("error", None, "57014"),
    ]
    assert (records[1]["decision"], records[1]["tx_context"]) == ("audit", "in_transaction")
    assert proxied.metric("gatepass_db_statements_total", decision="audit") == before + 1


def test_under_strict_audit_nothing_runs_before_its_record_is_stored(proxied):
    proxied.apply(resource("Gateway", "default", {"audit": {"strict": True}}), rules=ANYTHING)
    with Wire.to(proxied) as wire, psycopg.connect(proxied.installation.registry) as registry:
        assert wire.ask(query(insert("x"))) == ["C INSERT 0 1", "Z I"]
        registry.execute("LOCK gatepass_audit_records")
        assert wire.ask(query(insert("x"))) == ["E 58000", "Z I"]
    assert items(proxied) == ["x"]
