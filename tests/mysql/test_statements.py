"""What reaches MariaDB, and what the log says of it."""

import struct
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pymysql
import pytest

from tests.mysql.wire import OK, Wire, packet, scripted
from tests.support.databases import until
from tests.support.mariadb import rows_of
from tests.support.policy import gateway

COUNT = "SELECT count(*) FROM orders"
BIG = 17 << 20


def brief(records, *names):
    return [tuple(each.get(name) for name in names) for each in records]


@pytest.fixture
def wire(guarded):
    guarded.apply()
    with Wire.to(guarded.port) as wire:
        assert wire.log_in()[0] == 0
        assert wire.ask(b"\2" + guarded.database.encode())[0] == 0
        yield wire


def test_each_statement_of_mariadbs_client_has_one_record_without_its_literals(guarded):
    guarded.apply()
    script = """
        SELECT item FROM orders WHERE total > 3;
        UPDATE orders SET item = 'swordfish' WHERE id = 1;
        SELECT * FROM nowhere WHERE a = "swordfish";
    """
    ran = guarded.run("-N", "--compress", guarded.database, stdin=script)
    assert ran.stdout == "tea\njam\n"
    assert "ERROR 1146 (42S02)" in ran.stderr
    records = guarded.statements(3)
    assert brief(records, "verb", "statement", "result", "rows", "error_code") == [
        ("SELECT", "SELECT item FROM orders WHERE total > ?", "ok", 2, None),
        ("UPDATE", "UPDATE orders SET item = ? WHERE id = ?", "ok", 1, None),
        ("SELECT", "SELECT * FROM nowhere WHERE a = ?", "error", 0, "42S02"),
    ]
    assert "swordfish" not in str(records)
    assert records[0]["tunnel"] in [each["id"] for each in guarded.records("tunnel.allowed")]


def test_a_dump_is_taken_and_restored(guarded):
    guarded.apply()
    guarded.admin(r"INSERT INTO orders (item) VALUES ('it\'s */ \\')")
    before = guarded.admin("SELECT * FROM orders")
    dump = guarded.run(guarded.database, program="mariadb-dump")
    guarded.admin("DROP TABLE orders")
    assert guarded.run(guarded.database, stdin=dump.stdout).stderr == dump.stderr == ""
    assert guarded.admin("SELECT * FROM orders") == before
    assert "Uptime" in guarded.run("status", "ping", program="mariadb-admin").stdout


def test_several_statements_in_one_text_are_all_shown_in_the_sessions_mode(guarded):
    guarded.apply()
    connection = guarded.connect(client_flag=pymysql.constants.CLIENT.MULTI_STATEMENTS)
    rows_of(connection, "SET sql_mode = 'NO_BACKSLASH_ESCAPES'")
    rows_of(connection, r"SELECT '\'; DELETE FROM orders; DO 1 -- '")
    assert brief(guarded.statements(2)[1:], "statement", "results", "rows") == [
        ("SELECT ?; DELETE FROM orders; DO ?", 3, 4)
    ]
    with pytest.raises(pymysql.MySQLError, match="reason: unreadable_text"):
        rows_of(connection, "/*!999999 ' */ DROP TABLE orders -- ' */")
    assert rows_of(connection, COUNT) == [(0,)]


def test_the_level_changes_on_an_open_connection_and_a_new_login_ends_it(guarded):
    guarded.apply(mysql={"logStatements": "full"})
    connection = guarded.connect()
    rows_of(connection, "SELECT 'é' /* why */")
    guarded.apply(mysql={"logStatements": "none"})
    rows_of(connection, "SELECT 'é'")
    assert brief(guarded.statements(2), "verb", "statement") == [
        ("SELECT", "SELECT 'é' /* why */"),
        ("SELECT", None),
    ]
    guarded.apply(login=None)
    with pytest.raises(pymysql.OperationalError):
        rows_of(connection, COUNT)
    assert guarded.records("tunnel_closed", 1)[0]["close_reason"] == "claim_changed"


def test_a_prepared_statement_is_recorded_at_its_prepare_and_each_execute(guarded, wire):
    handle = wire.ask(b"\x16SELECT id FROM orders WHERE item <> ? AND total > 3")[1:5]
    assert (len(wire.until_eof()), len(wire.until_eof())) == (1, 1)
    once, one_blob = struct.pack("<I", 1), b"\0\1\xfc\0"

    assert wire.ask(b"\x17" + handle + b"\0" + once + one_blob + b"\x09swordfish") == b"\1"
    assert (len(wire.until_eof()), len(wire.until_eof())) == (1, 2)

    wire.tell(b"\x18" + handle + b"\0\0tea")
    assert wire.ask(b"\x17" + handle + b"\1" + once + one_blob) == b"\1"  # with a cursor
    wire.until_eof()
    wire.tell(b"\x1c" + handle + struct.pack("<I", 10))
    assert len(wire.until_eof()) == 1

    wire.tell(b"\x19" + handle)
    for unknown in (handle, b"\xff" * 4):  # MariaDB takes the second for the latest
        assert b"unknown_prepared_statement" in wire.ask(b"\x17" + unknown + b"\0" + once)
    use, prepare, *executes = records = guarded.statements(6)
    assert (use["command"], use["database"]) == ("init_db", guarded.database)
    assert prepare["statement"] == "SELECT id FROM orders WHERE item <> ? AND total > ?"
    assert brief(executes, "command", "prepared", "statement", "result") == [
        *[("execute", prepare["id"], prepare["statement"], "ok")] * 2,
        *[("execute", None, None, "refused")] * 2,
    ]
    assert "swordfish" not in str(records)


def test_texts_parameters_and_rows_may_be_longer_than_a_packet(guarded, wire):
    connection = guarded.connect(max_allowed_packet=64 << 20)
    assert rows_of(connection, f"SELECT '{'x' * BIG}' AS a") == [("x" * BIG,)]
    with pytest.raises(pymysql.MySQLError, match="longer than 32 MiB"):
        rows_of(connection, f"SELECT '{'x' * 2 * BIG}'")
    assert rows_of(connection, COUNT) == [(3,)]

    handle = wire.ask(b"\x16DO length(?)")[1:5]
    wire.until_eof()
    execute = b"\x17" + handle + b"\0\1\0\0\0\0\1\xfc\0\xfe" + struct.pack("<Q", BIG) + b"x" * BIG
    wire.sock.sendall(packet(execute[:0xFFFFFF]) + packet(execute[0xFFFFFF:], 1))
    assert wire.receive()[0] == 0
    assert brief(guarded.statements(6)[1:], "statement", "result") == [
        ("SELECT ? AS a", "ok"),
        (None, "refused"),
        (COUNT, "ok"),
        *[("DO length(?)", "ok")] * 2,
    ]


def test_padding_pushes_nothing_out_of_the_log(guarded):
    guarded.apply()
    text = f"DELETE{' ' * 150_000}FROM orders"
    rows_of(guarded.connect(), text)
    [first] = guarded.statements(1)
    rest = guarded.records("db_statement_text")
    assert brief(rest, "record", "part") == [(first["id"], 2), (first["id"], 3)]
    assert "".join(each["statement"] for each in (first, *rest)) == text
    assert (first["parts"], first["rows"]) == (3, 3)


def test_a_command_that_would_escape_the_log_is_refused_with_its_record(guarded, wire):
    commands = [b"\x11root\0\0\0", b"\x12" + bytes(10), b"\x15", b"\x1e", b"\x08\0", b"\xfa"]
    errors = [wire.ask(each) for each in commands]
    assert wire.ask(b"\x0e")[0] == 0
    refusals = guarded.statements(7)[1:]
    names = "change_user", "binlog_dump", "register_replica", "binlog_dump_gtid", "0x08", "0xfa"
    assert brief(refusals, "command", "decision") == [(name, "deny") for name in names]
    for error, record in zip(errors, refusals, strict=True):
        assert error.startswith(b"\xff\xd3\x04#42000")
        assert error.endswith(f"(reason: not_supported, record: {record['id']})".encode())


def test_commands_sent_at_once_are_each_recorded(guarded, wire):
    commands = b"\3DO 1", b"\x1b\0\0", b"\x1f", b"\3DO 2", b"\1"
    wire.sock.sendall(b"".join(map(packet, commands)))
    assert [each[0] for each in iter(wire.receive, None)] == [0, 0xFE, 0, 0]
    assert [each["command"] for each in guarded.statements(4)[1:]] == [
        "query",
        "reset_connection",
        "query",
    ]


@pytest.mark.parametrize("sent", [packet(b""), packet(b"\3DO 1", 5), packet(b"\x17\1")], ids=repr)
def test_a_malformed_command_ends_the_connection(wire, sent):
    wire.sock.sendall(sent)
    assert b"reason: protocol_violation" in wire.receive()
    assert wire.receive() is None


def test_no_server_is_given_a_file_of_the_clients(guarded, tmp_path):
    (file := tmp_path / "orders.tsv").write_text("9\tsalt\t1\n")
    guarded.apply()
    load = f"LOAD DATA LOCAL INFILE '{file}' INTO TABLE orders"
    assert "ERROR 4166" in guarded.run("--local-infile", guarded.database, "-e", load).stderr
    assert guarded.admin(COUNT) == [(3,)]

    heard = []

    def asks_anyway(wire, _):
        wire.send(OK)
        wire.receive()
        wire.send(b"\xfb" + bytes(file))
        heard.append(wire.receive())

    with scripted(asks_anyway, guarded.server.pem) as url:
        guarded.apply(url=url)
        with pytest.raises(pymysql.MySQLError, match="asked for a file"):
            guarded.connect(local_infile=True)
    assert heard == [None]


def test_under_strict_audit_nothing_runs_before_its_record_is_stored(guarded):
    guarded.apply(gateway(audit={"strict": True}))
    connection = guarded.connect()
    rows_of(connection, "DELETE FROM orders WHERE id = 1")
    with psycopg.connect(guarded.installation.registry) as registry:
        registry.execute("LOCK gatepass_audit_records")
        with pytest.raises(pymysql.MySQLError, match="reason: audit_unavailable"):
            rows_of(connection, "DELETE FROM orders")
    assert guarded.admin(COUNT) == [(2,)]
    assert [each["result"] for each in guarded.statements(3)] == ["ok", "skipped", "refused"]


def test_a_running_query_is_in_the_log_and_ends_with_the_permission(guarded):
    guarded.apply()
    connection = guarded.connect()
    with ThreadPoolExecutor(1) as pool:
        sleeping = pool.submit(rows_of, connection, "SELECT sleep(20)")
        until(lambda: "sleep(?)" in str(guarded.records("db_statement")), "the early record")
        guarded.installation.publish([])
        with pytest.raises(pymysql.OperationalError, match="reason: tunnel_cut, record: "):
            sleeping.result()
    assert brief(guarded.statements(1), "result") == [("unknown",)]


def test_the_server_is_not_reached_raw_under_its_own_name(guarded):
    guarded.apply(permit=[guarded.server.address])
    with Wire.to(guarded.forward(guarded.server.address)) as wire:
        assert wire.receive() is None
    assert guarded.records("tunnel.denied", 1)[0]["claim"] == "Backend default/shop"
