"""Messages in every order: a refusal comes in its turn, and acts as the server's own error does."""

import random

import pytest

from tests.postgres.rules import insert, items, no_secrets, rule, statements
from tests.support.proxied import ANYTHING
from tests.support.wire import (
    FLUSH,
    SYNC,
    Wire,
    bind,
    close,
    describe,
    execute,
    message,
    parse,
    query,
    run,
)

DENIED = "SELECT value FROM secrets"
INSERTED = ["1", "2", "C INSERT 0 1"]


def test_a_denial_comes_in_its_turn_and_rolls_back_its_batch_alone(proxied):
    proxied.apply(rules=no_secrets())
    with Wire.to(proxied) as wire:
        first, second = run(insert("kept")), run(insert("undone")) + run(DENIED) + run(insert("no"))
        replies = wire.ask(first, SYNC, second, SYNC, run(insert("after")), SYNC, ready=3)
    assert replies == [*INSERTED, "Z I", *INSERTED, "E 42501", "Z I", *INSERTED, "Z I"]
    assert wire.error["M"] == "denied by Gatepass policy: no-secrets"
    assert items(proxied) == ["kept", "after"]


def test_one_denied_statement_keeps_a_whole_query_from_the_server(proxied):
    proxied.apply(rules=no_secrets())
    with Wire.to(proxied) as wire:
        assert wire.ask(query(f"{insert('x')}; COMMIT; {DENIED}")) == ["E 42501", "Z I"]
        assert wire.ask(query("; -- nothing")) == ["I", "Z I"]
    assert items(proxied) == []
    reasons = [record["reason"] for record in proxied.records("db_statement", 3)]
    assert reasons == ["denied_by_sibling", "denied_by_sibling", "denied_by_rule"]


@pytest.mark.parametrize("send", [query, lambda sql: run(sql) + SYNC], ids=["simple", "extended"])
def test_a_denial_ends_a_transaction_as_its_rule_says(proxied, send):
    proxied.apply(rules=no_secrets())
    with Wire.to(proxied) as wire:
        wire.send(run("BEGIN"), run(insert("x")), send(DENIED))
        assert wire.until_ready()[-2:] == ["FATAL 42501", "closed"]
    proxied.apply(rules=no_secrets(denyModeInTx="rollback_then_continue"))
    with Wire.to(proxied) as wire:
        assert wire.ask(query(f"BEGIN; {insert('y')}"))[-1] == "Z T"
        assert wire.ask(send(DENIED)) == ["E 42501", "Z I"]
        wire.ask(query(insert("z")))
    assert items(proxied) == ["z"]


def test_a_transaction_that_the_pipeline_has_ended_is_not_open(proxied):
    proxied.apply(rules=no_secrets())
    with Wire.to(proxied) as wire:
        wire.ask(query("BEGIN"))
        assert wire.ask(run(insert("x")), run("COMMIT"), run(DENIED), SYNC)[-2:] == [
            "E 42501",
            "Z I",
        ]
    assert items(proxied) == ["x"]


def test_a_query_can_leave_a_failed_transaction_or_set_up_a_new_one_and_go_on(proxied):
    proxied.apply(rules=no_secrets())
    count = "SELECT count(*) FROM"
    talk = [
        "BEGIN; SAVEPOINT s; SELECT 1/0",
        f"{count} users",
        f"ROLLBACK TO nowhere; {count} users",
        f"ROLLBACK TO s; {count} users; SELECT nothing",
        f"ROLLBACK; {count} orders",
        "BEGIN",
        f"SET TRANSACTION ISOLATION LEVEL SERIALIZABLE; {count} safe_users",
    ]
    with Wire.to(proxied) as wire, Wire.to(proxied.direct) as direct:
        for sql in talk:
            assert wire.ask(query(sql)) == direct.ask(query(sql)), sql
            assert (wire.error or {}).get("P") == (direct.error or {}).get("P")


def test_a_name_means_what_the_server_took_it_to_mean(proxied):
    """Each way in which a harmless Parse could seem to replace a statement, and yet not."""
    proxied.apply(rules=ANYTHING)
    long = "s" * 63
    with Wire.to(proxied) as wire:
        wire.ask(parse(DENIED, long), SYNC)
        proxied.apply(rules=no_secrets())
        failing = run("SELECT 1/0")
        for attempt in (
            parse("SELECT 1", long),
            parse("SELECT 1", long + "and-more"),
            failing + close("S", long) + parse("SELECT 1", long),
            run(f"DEALLOCATE nothing_{long}") + run(f"PREPARE {long} AS SELECT 1"),
        ):
            replies = wire.ask(attempt, SYNC, bind(long + "tail"), execute(), SYNC, ready=2)
            assert replies[-2:] == ["E 42501", "Z I"]
        assert wire.ask(query(f"EXECUTE {long}")) == ["E 42501", "Z I"]
        assert wire.ask(bind("unknown"), SYNC) == ["E 26000", "Z I"]
        assert wire.ask(execute("unknown"), SYNC) == ["E 34000", "Z I"]
        assert wire.ask(query("EXECUTE unknown")) == ["E 26000", "Z I"]
        assert wire.ask(parse("SELECT 1", "é"), SYNC) == ["E 0A000", "Z I"]


@pytest.mark.parametrize(
    "switch",
    [
        query("SET search_path = hidden"),
        query("SELECT set_config('search_path', 'hidden', false)"),
        run("SET search_path = hidden"),
        run("SELECT set_config('search_path', 'hidden', true)"),
        run("SELECT switch()"),
    ],
    ids=["set", "set_config", "pipelined", "local", "function"],
)
def test_a_prepared_statement_is_judged_under_the_path_that_it_runs_under(proxied, switch):
    proxied.admin(
        "SET ROLE app; CREATE SCHEMA hidden; CREATE TABLE hidden.users AS SELECT 'x' AS name;"
        "CREATE FUNCTION switch() RETURNS text LANGUAGE sql"
        " AS $$ SELECT set_config('search_path', 'hidden', false) $$"
    )
    proxied.apply(rules=[*ANYTHING, rule("deny", "READ", schemas=["hidden"])])
    for use in (bind("names") + execute(), run("EXECUTE names"), run("SELECT name FROM users")):
        with Wire.to(proxied) as wire:
            assert "D ada" in wire.ask(parse("SELECT name FROM users", "names"), use, SYNC)
            replies = wire.ask(switch, use, SYNC, ready=1 + switch.startswith(b"Q"))
            assert replies[-2:] == ["E 42501", "Z I"]


@pytest.mark.parametrize(("begin", "end"), [(b"", SYNC), (run("BEGIN"), run("ROLLBACK") + SYNC)])
def test_a_path_that_its_transaction_takes_back_is_not_relied_on(proxied, begin, end):
    proxied.admin("SET ROLE app; CREATE SCHEMA decoy; CREATE TABLE decoy.secrets (value text)")
    exact = {"relations": ["public.secrets"], "matchObjectResolution": "catalog_resolved"}
    proxied.apply(rules=[*ANYTHING, rule("deny", "READ", **exact)])
    with Wire.to(proxied) as wire:
        decoy = run("SELECT set_config('search_path', 'decoy', true)")
        replies = wire.ask(begin, decoy, run(DENIED), end, run(DENIED), SYNC, ready=2)
    assert "C SELECT 0" in replies
    assert replies[-2:] == ["E 42501", "Z I"]


@pytest.mark.parametrize("use", [bind("s") + execute(), run("EXECUTE s")], ids=["bind", "execute"])
def test_a_plan_for_a_guarded_table_does_not_run_behind_a_harmless_namesake(proxied, use):
    exact = {"relations": ["public.secrets"], "matchObjectResolution": "catalog_resolved"}
    hide = query("CREATE TEMP TABLE secrets AS SELECT 'decoy' AS value")
    unhide = query("DROP TABLE pg_temp.secrets")
    prepare, outer = parse(DENIED, "s") + SYNC, parse("EXECUTE s", "outer") + SYNC
    for decision, talk in [
        ("approve", [prepare, hide]),
        ("deny", [hide, prepare, unhide, describe("S", "s") + SYNC, hide]),
        ("deny", [hide, prepare, outer, unhide, describe("S", "outer") + SYNC, hide]),
    ]:
        proxied.apply(rules=[*ANYTHING, rule(decision, "READ", **exact)])
        with Wire.to(proxied) as wire:
            wire.ask(*talk, ready=len(talk))
            assert "D decoy" in wire.ask(use, SYNC)


def test_a_portal_is_recorded_with_the_table_that_it_was_bound_to(proxied):
    proxied.apply(rules=ANYTHING)
    with Wire.to(proxied) as wire:
        hide = run("CREATE TEMP TABLE secrets ()")
        assert "D swordfish" in wire.ask(parse(DENIED), bind(portal="p"), hide, execute("p"), SYNC)
    (read,) = proxied.records("db_statement", 2)[-1]["effects"]
    assert [each["identity"] for each in read["objects"]] == ["public.secrets"]


def test_a_rule_edit_reaches_portals_and_cursors_that_are_open(proxied):
    proxied.admin("INSERT INTO secrets (value) VALUES ('second')")
    proxied.apply(rules=ANYTHING)
    with Wire.to(proxied) as portal, Wire.to(proxied) as cursor, Wire.to(proxied) as held:
        portal.send(parse(DENIED), bind(portal="p"), execute("p", 1), FLUSH)
        assert portal.until("s") == ["1", "2", "D swordfish", "s"]
        cursor.ask(query(f"BEGIN; DECLARE c CURSOR FOR {DENIED}"))
        assert cursor.ask(describe("P", "c"), execute("c", 1), SYNC) == [
            *("T", "D swordfish", "s", "Z T")
        ]
        assert "D swordfish" in held.ask(query(f"DECLARE c CURSOR WITH HOLD FOR {DENIED}; FETCH c"))
        proxied.apply(rules=no_secrets(denyModeInTx="rollback_then_continue"))
        assert portal.ask(execute("p", 1), SYNC) == ["E 42501", "Z I"]
        assert cursor.ask(execute("c", 1), SYNC) == ["E 42501", "Z I"]
        assert held.ask(query("FETCH c")) == ["E 42501", "Z I"]
        assert held.ask(query("CLOSE c")) == ["C CLOSE CURSOR", "Z I"]


def test_a_bound_statement_cannot_hide_behind_a_fetch(proxied):
    proxied.apply(rules=ANYTHING)
    with Wire.to(proxied) as wire:
        assert "D swordfish" in wire.ask(parse(DENIED), bind(portal="p"), run("FETCH p"), SYNC)
        outcomes = sorted((each["statement"], each["result"]) for each in statements(proxied, 2))
        assert outcomes == [(DENIED, "bound"), (DENIED, "ok")]
        bound = parse(f"{insert('x')} RETURNING id") + bind(portal="p")
        assert wire.ask(bound, run("FETCH p"), SYNC)[-2:] == ["E 0A000", "Z I"]
    assert items(proxied) == []


def test_copy_ignores_an_early_sync_and_takes_nothing_but_its_data(proxied):
    proxied.apply(rules=no_secrets())
    copy, done = "COPY orders (item) FROM STDIN", message("c")
    with Wire.to(proxied) as wire:
        long = "x" * 200_000
        rows = message("d", "a\n"), message("d", long, "\n")
        replies = wire.ask(run(copy), SYNC, *rows, done, SYNC)
        assert replies == ["1", "2", "G", "C COPY 2", "Z I"]
        replies = wire.ask(query(f"{copy}; {copy}"), rows[0], done, rows[0], message("f", "no\0"))
        assert replies == ["G", "C COPY 1", "G", "E 57014", "Z I"]
        replies = wire.ask(query("COPY secrets FROM STDIN"), *rows, done, query("SELECT"), ready=2)
        assert replies == ["E 42501", "Z I", "T", "D ", "C SELECT 1", "Z I"]
        assert wire.ask(query(copy), query("SELECT 1")) == ["G", "FATAL 08P01", "closed"]
    assert items(proxied) == ["a", long]


def test_notifications_and_long_replies_arrive_whole(proxied):
    proxied.apply(rules=ANYTHING)
    with Wire.to(proxied) as wire:
        wire.ask(query("LISTEN news"))
        proxied.admin("NOTIFY news")
        assert wire.until("A") == ["A"]
        long_error = query("SELECT repeat('x', 300000)::int")
        replies = wire.ask(long_error, query("SELECT 1 FROM users LIMIT 1"), ready=2)
        assert replies == ["E 22P02", "Z I", "T", "D 1", "C SELECT 1", "Z I"]
        assert wire.error["M"].count("x") > 300_000
        value = b"v" * 3_000_000
        replies = wire.ask(parse("SELECT $1::text"), bind(values=[value]), execute(), SYNC)
        assert replies == ["1", "2", f"D {value.decode()}", "C SELECT 1", "Z I"]
        replies = wire.ask(bind("unknown", values=[value]), SYNC, run("SELECT 2"), SYNC, ready=2)
        assert replies == ["E 26000", "Z I", "1", "2", "D 2", "C SELECT 1", "Z I"]


def test_a_pipeline_may_be_longer_than_the_gateway_s_queue(proxied):
    proxied.apply(rules=ANYTHING)
    with Wire.to(proxied) as wire:
        replies = wire.ask(parse(insert("x")), (bind() + execute()) * 3000, SYNC)
    assert replies.count("C INSERT 0 1") == len(items(proxied)) == 3000


def test_what_a_client_sent_before_it_left_still_runs(proxied):
    proxied.apply(rules=ANYTHING)
    with Wire.to(proxied) as wire:
        wire.send(query(insert("last")))
        wire.socket.shutdown(1)
        assert wire.until("X") == ["C INSERT 0 1", "Z I", "closed"]


_STATEMENTS = [
    "SELECT name FROM users ORDER BY id",
    "SELECT count(*) FROM orders",
    "SELECT 'é\\'",
    "SELECT 1/0",
    "SELECT * FROM nowhere",
    "SELECT '\udcff'",  # Not UTF-8, which both refuse as they parse it.
    "INSERT INTO orders (id, item) SELECT max(id) + 1, 'x' FROM orders",
    "BEGIN",
    "COMMIT",
    "ROLLBACK",
    "SET search_path = public",
    "PREPARE b AS SELECT id FROM users ORDER BY id",
    "DEALLOCATE ALL",
    "",
]


def _any_batch(choose):
    def sql():
        return choose(_STATEMENTS).encode(errors="surrogateescape")

    def name():
        return choose(["", "", "a", "b"])

    steps = [
        lambda: run(sql()),
        lambda: run(sql()),
        lambda: parse(sql(), name()),
        lambda: bind(name()) + describe() + execute(rows=choose([0, 1])),
        lambda: describe("S", name()),
        lambda: close("S", name()),
        lambda: FLUSH,
    ]
    if choose([True, False, False]):
        return query(sql())
    return b"".join(choose(steps)() for _ in range(choose([1, 2, 3, 5]))) + SYNC


def test_any_conversation_goes_as_it_would_without_the_gateway(proxied):
    proxied.apply(rules=ANYTHING)
    for seed in range(12):
        chance = random.Random(seed)
        batches = [_any_batch(chance.choice) for _ in range(25)]
        outcomes = []
        for route in (proxied.direct, proxied):
            with Wire.to(route) as wire:
                talk = b"".join(batches) + query("ROLLBACK")
                for start in range(0, len(talk), step := chance.choice([3, 50, len(talk)])):
                    wire.send(talk[start : start + step])
                outcomes.append(wire.until_ready(len(batches) + 1) + items(route))
            proxied.admin("DELETE FROM orders WHERE id > 3")
        assert outcomes[1] == outcomes[0], seed
