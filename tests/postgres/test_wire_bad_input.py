"""What cannot be read gets an error of Postgres's kind, and disturbs nobody else."""

import random
import struct
from contextlib import ExitStack, suppress

import pytest

from gatepass.sql.verdicts import SqlReason
from gatepass_dataplane.postgres.budget import Budget, Share
from gatepass_dataplane.postgres.refusals import RefusedError
from tests.postgres.rules import no_secrets
from tests.support.proxied import ANYTHING
from tests.support.wire import SYNC, Wire, close, describe, message, parse, query, run

ONE = ["T", "D 1", "C SELECT 1", "Z I"]


def test_a_malformed_message_ends_its_own_connection(proxied):
    proxied.apply(rules=no_secrets())
    with Wire.to(proxied) as bystander:
        for malformed in (
            message("?"),
            message("p", "password\0"),
            b"Q" + struct.pack("!I", 3),
            b"Q" + struct.pack("!i", -1),
            b"S" + struct.pack("!I", 1 << 20),
            message("Q"),
            message("Q", "SELECT 1"),
            message("Q", "SELECT 1\0; TABLE secrets\0"),
            message("P", "name"),
            message("B", "portal\0"),
            message("C", "X\0"),
            message("F"),
        ):
            with Wire.to(proxied) as wire:
                assert wire.ask(malformed) == ["FATAL 08P01", "closed"], malformed
        assert bystander.ask(query("SELECT 1")) == ONE


def test_damaged_conversations_never_reach_what_is_denied(proxied):
    proxied.apply(rules=no_secrets())
    talk = (
        run("SELECT 1") + describe() + SYNC + query("TABLE secrets") + run("TABLE secrets") + SYNC
    )
    for seed in range(40):
        chance, damaged = random.Random(seed), bytearray(talk)
        for _ in range(chance.randint(1, 3)):
            damaged[chance.randrange(len(talk))] = chance.choice(b"\0\1\x04\xffQPBESd")
        with Wire.to(proxied) as wire, suppress(ConnectionResetError):
            wire.send(damaged)
            wire.socket.shutdown(1)
            assert "swordfish" not in " ".join(wire.until("X")), seed


def test_a_statement_too_long_or_too_deep_is_refused_and_the_connection_goes_on(proxied):
    proxied.apply(rules=ANYTHING)
    with Wire.to(proxied) as wire:
        assert wire.ask(query("SELECT 1 --" + "x" * (32 << 20))) == ["E 54000", "Z I"]
        for deep in ("SELECT " + "1+" * 300_000 + "1", "SELECT " + "(" * 50_000):
            error, ready = wire.ask(query(deep))
            assert (error in ("E 54001", "E 42501"), ready) == (True, "Z I")
        assert wire.ask(query("SELECT 1")) == ONE


def test_a_10_mb_insert_works_and_others_are_served_meanwhile(proxied):
    proxied.apply(rules=ANYTHING)
    rows = ",".join(f"({number}, '{'x' * 190}')" for number in range(52_000))
    assert len(rows) > 10_000_000
    with Wire.to(proxied) as wire, Wire.to(proxied) as bystander:
        wire.send(query(f"INSERT INTO orders (total, item) VALUES {rows}"))
        assert bystander.ask(query("SELECT count(*) FROM orders"))[1] == "D 3"
        assert wire.until_ready() == ["C INSERT 0 52000", "Z I"]


def test_text_is_read_as_the_server_will_read_it_or_refused(proxied):
    proxied.admin('CREATE TABLE "sécrets" (); GRANT ALL ON "sécrets" TO app')
    rules = no_secrets()
    rules[-1]["objects"].append("sécrets")
    proxied.apply(rules=rules)
    # Each hides `secrets` in a string, unless the setting is taken into account.
    backslash = r"SELECT '\'', value FROM secrets --'"
    lead_byte = b"SELECT E'\x95\\', value FROM secrets --'"
    for setting, text, code in [
        ("standard_conforming_strings = off", backslash, "22021"),
        ("client_encoding = SJIS", lead_byte, "22021"),
        ("client_encoding = LATIN1", "TABLE sécrets".encode("latin1"), "42501"),
        ("client_encoding = SQL_ASCII", "TABLE sécrets", "42501"),
    ]:
        for before in (query(f"SET {setting}"), run(f"SET {setting}")):
            with Wire.to(proxied) as wire:
                wire.ask(query(text))
                replies = wire.ask(before, query(text), ready=1 + before.startswith(b"Q"))
                assert replies[-2:] == [f"E {code}", "Z I"], setting
    with Wire.to(proxied, client_encoding="LATIN1") as wire:
        assert "D 1" in wire.ask(query("SELECT length('é')".encode("latin1")))


def test_a_connection_has_only_so_many_prepared_statements(proxied):
    proxied.apply(rules=ANYTHING)
    with Wire.to(proxied) as wire:
        replies = wire.ask(*(parse("SELECT 1", f"s{number}") for number in range(4097)), SYNC)
        assert replies == ["1"] * 4096 + ["E 54000", "Z I"]
        assert wire.ask(query("PREPARE more AS SELECT 1")) == ["E 54000", "Z I"]
        assert wire.ask(close("S", "s0"), parse("SELECT 1", "more"), SYNC) == ["3", "1", "Z I"]
        assert wire.ask(query("DEALLOCATE ALL"), query("PREPARE a AS SELECT"), ready=2)[-2:] == [
            *("C PREPARE", "Z I")
        ]


def test_long_texts_share_a_budget_that_short_ones_do_not_need():
    budget = Budget(8 << 20)
    greedy, twin, other, modest = (Share(budget, name) for name in "aabc")
    for share, size in [(greedy, 5), (twin, 1), (other, 5), (modest, 1)]:
        share.take(size << 20)
        with pytest.raises(RefusedError) as caught:
            share.take(1)
        assert caught.value.reason is SqlReason.BUSY
    greedy.close()
    modest.take(4 << 20)
    modest.give_back(5 << 20)
    assert budget.left == 4 << 20


def test_announcing_a_long_text_takes_none_of_the_budget(proxied):
    proxied.apply(rules=ANYTHING)
    with ExitStack() as stack:
        # Were they reserved whole, these would leave less than a megabyte.
        for megabytes in (31, 31, 31, 31, 9) * 2:
            wire = stack.enter_context(Wire.to(proxied))
            announcement = b"Q" + struct.pack("!I", (megabytes << 20) - 100)
            assert wire.ask(query("SELECT 1"), announcement) == ONE
        with Wire.to(proxied) as wire:
            assert wire.ask(query(f"SELECT 1 /*{'x' * (6 << 20)}*/")) == ONE


def test_a_prepared_statement_weighs_what_its_names_take(proxied):
    proxied.apply(rules=ANYTHING)
    text = "SELECT " + " UNION ALL SELECT ".join(["FROM users"] * 150)
    with Wire.to(proxied) as wire:
        names = [f"s{number}" for number in range(3000)]
        assert len(text) * len(names) < 16 << 20
        assert wire.ask(*(parse(text, name) for name in names), SYNC)[-2:] == ["E 54000", "Z I"]
        assert "128 MiB" in wire.error["M"]
        assert wire.ask(close("S", "s0"), parse(text, "s0"), SYNC) == ["3", "1", "Z I"]
