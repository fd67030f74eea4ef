from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymysql.converters import escape_string

from gatepass_dataplane.mysql import packets
from gatepass_dataplane.mysql.handshake import Can, Greeting, Login
from gatepass_dataplane.mysql.packets import ANSI_QUOTES, FULL, NO_BACKSLASH_ESCAPES
from gatepass_dataplane.mysql.redaction import redacted, verb_of
from gatepass_dataplane.mysql.replies import Outcome, Replies, Shape
from gatepass_dataplane.postgres.refusals import RefusedError
from tests.mysql.wire import NONCE, OK, SSL, USUAL, greeting, login, packet

EOF, EOF_AND_MORE = b"\xfe\0\0\2\0", b"\xfe\0\0\x0a\0"
ERROR = b"\xff\x7a\x04#42S02Table 'secret' doesn't exist"
RESULT = [b"\1", b"\3def...", EOF, b"\3tea", b"\0", b"\xfb"]


def shown(text, status=0):
    return b"".join(redacted(text.encode(), status)).decode()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "SELECT a1, t.2b FROM `x'y``z` WHERE n=-1.5e3",
            "SELECT a1, t.2b FROM `x'y``z` WHERE n=-?",
        ),
        (r"""SELECT 'it''s', 'it\'s', "a\"b", '\\', 7""", "SELECT ?, ?, ?, ?, ?"),
        ("SELECT 0xFF, x'ff', 0b1, _utf8mb4'é', é1", "SELECT ?, x?, ?, _utf8mb4?, é1"),
        ("SELECT 1 -- it's\n, 2 # it's\n/* it's */, 3", "SELECT ?  \n, ?  \n , ?"),
        ("SELECT 1--2, 2*/*c*/3", "SELECT ?--?, ?* ?"),
        ("/*!50000 DROP TABLE t */; /*M! DO 'x' */", "/*!50000 DROP TABLE t */; /*M! DO ? */"),
        ("SELECT /*! 2 */* 3, a /*c*/", "SELECT /*! ? */* ?, a  "),
        ("SELECT 'never closed", "SELECT ?"),
        ("SET sql_mode=''; SELECT 'plain'", "SET sql_mode=?; SELECT ?"),
    ],
)
def test_literals_and_comments_go_and_all_code_stays(text, expected):
    assert shown(text) == expected


def test_the_sessions_mode_says_where_a_literal_ends():
    text = r"""SELECT '\'; DROP TABLE "t"; -- '"""
    assert shown(text) == "SELECT ?"
    assert shown(text, NO_BACKSLASH_ESCAPES) == "SELECT ?; DROP TABLE ?;  "
    assert shown(text, NO_BACKSLASH_ESCAPES | ANSI_QUOTES) == 'SELECT ?; DROP TABLE "t";  '


@pytest.mark.parametrize(
    "text",
    [
        r"SET sql_mode='NO_BACKSLASH_ESCAPES'; SELECT '\'; DROP TABLE t; -- '",
        r"SET `SQL_MODE`='NO_BACKSLASH_ESCAPES'; SELECT '\'; DROP TABLE t; -- '",
        r"EXECUTE changes_mode; SELECT '\'; DROP TABLE t; -- '",
        "/*!99999 ' */ DROP TABLE t -- ' */",
        "/*!99999 # */ DROP TABLE t",
        "/*!99999 /* */ ' */ DROP TABLE t -- '",
        "SET NAMES gbk",
        "set @@session.character_set_client = 'sjis'",
    ],
)
def test_a_text_that_reads_in_two_ways_is_refused(text):
    with pytest.raises(RefusedError) as refused:
        shown(text)
    assert refused.value.reason == "unreadable_text"


@given(st.text(), st.text())
def test_no_value_that_a_driver_quotes_reaches_the_log(one, other):
    text = f"INSERT INTO t VALUES ('{escape_string(one)}', \"{escape_string(other)}\"); DO f()"
    assert shown(text) == "INSERT INTO t VALUES (?, ?); DO f()"


def test_a_long_literal_is_read_in_steps():
    steps = list(redacted(b"'" + b"\\n" * 100_000 + b"'", 0))
    assert len(steps) > 20
    assert b"".join(steps) == b"?"


@pytest.mark.parametrize(
    ("text", "verb"),
    [(b" /* a */ (select 1)", "SELECT"), (b"/*!4 drop x*/", "DROP"), (b"/**/" * 999 + b"1", None)],
    ids=["commented", "versioned", "none"],
)
def test_the_verb_is_the_first_word(text, verb):
    assert verb_of(text) == verb


def test_a_client_is_offered_and_granted_nothing_that_changes_the_packets():
    server = Greeting.read(greeting())
    offered = Greeting.read(server.for_client())
    assert (offered.nonce, offered.connection_id) == (NONCE, 7)
    assert b"\xff" * 4 not in server.for_client()  # MariaDB's own flags
    asked = 0xFFFFFFFF & ~(SSL | int(Can.COMPRESS | Can.CONNECT_WITH_DB))
    for flags in (offered.capabilities, Login.read(login(asked), server).capabilities):
        assert flags >> 24 == 0
        assert not flags & (Can.SSL | Can.COMPRESS | Can.LOCAL_FILES)
        assert flags & Can.MULTI_STATEMENTS


@given(st.binary(max_size=80))
def test_the_server_reads_the_login_that_was_recorded(tail):
    server = Greeting.read(greeting())
    flags = USUAL | Can.CONNECT_WITH_DB | Can.CONNECT_ATTRS | Can.LONG_AUTH_DATA
    with suppress(RefusedError):
        read = Login.read(login(flags)[:32] + tail, server)
        assert Login.read(read.for_server(uses_tls=False), server) == read


@pytest.mark.parametrize("size", [1, FULL - 1, FULL, FULL + 70_000])
def test_a_long_command_is_cut_into_packets(size):
    message = b"x" * size
    second = packet(message[FULL:], 1) if size >= FULL else b""
    assert b"".join(packets.framed(message)) == packet(message[:FULL]) + second


def follow(shape, payloads, step, **options):
    """The outcome, once it is seen that every byte passed and the end was told just at the end."""
    wire = b"".join(packet(each, number) for number, each in enumerate(payloads, 1))
    passed, ends = [], []
    replies = Replies(0, passed.append, lambda: ends.append(sum(map(len, passed))))
    outcome = replies.expect(shape, **options)
    for at in range(0, len(wire), step):
        replies.feed(wire[at : at + step])
    assert b"".join(passed) == wire
    assert ends == [len(wire)]
    return outcome


@pytest.mark.parametrize("step", [1, 5, 1000])
def test_a_reply_is_followed_however_it_is_cut(step):
    three_changed = b"\0\3\0\2\0\0\0"
    assert follow(Shape.RESULTS, [*RESULT, EOF_AND_MORE, three_changed], step) == Outcome(2, 6)
    assert follow(Shape.RESULTS, [*RESULT, ERROR], step) == Outcome(0, 3, (1146, "42S02"))
    prepared = [b"\0\7\0\0\0\1\0\1\0\0\0\0", b"\3def", EOF, b"\3def", EOF]
    assert follow(Shape.PREPARED, prepared, step).statement_id == 7
    cursor = [b"\1", b"\3def", b"\xfe\0\0\x42\0"]
    assert follow(Shape.RESULTS, cursor, step, may_open_cursor=True) == Outcome(1, 0)
    assert follow(Shape.RESULTS, [*cursor, b"\1a", EOF], step) == Outcome(1, 1)


@pytest.mark.parametrize("tail", [b"", EOF, ERROR], ids=["empty", "eof", "error"])
def test_the_rest_of_a_long_row_is_never_taken_for_its_end(tail):
    payloads = [*RESULT[:3], b"\xfe" * FULL, tail, EOF]
    assert follow(Shape.RESULTS, payloads, 1 << 16) == Outcome(1, 1)


@given(st.sampled_from(Shape), st.lists(st.binary(max_size=12) | st.sampled_from([OK, EOF])))
def test_any_reply_is_passed_on_unchanged_or_refused(shape, payloads):
    wire, passed = b"".join(map(packet, payloads)), []
    replies = Replies(0, passed.append, lambda: None)
    replies.expect(shape)
    try:
        replies.feed(wire)
    except RefusedError:
        assert len(b"".join(passed)) < len(wire)
    else:
        assert b"".join(passed) == wire
