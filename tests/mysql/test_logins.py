"""Reaching the server: TLS, the gateway's own login, and the client's."""

import pymysql
import pytest
from pymysql._auth import scramble_caching_sha2

from tests.mysql.wire import NONCE, OK, SSL, USUAL, Wire, login, packet, scripted
from tests.support.connectors import start_connector
from tests.support.databases import PASSWORD
from tests.support.mariadb import Certified, rows_of
from tests.support.tunnel import free_port

WHO = "SELECT current_user()"
PLAINTEXT = {"tls": "disabled"}


def uses_tls(connection):
    return bool(rows_of(connection, "SHOW STATUS LIKE 'Ssl_cipher'")[0][1])


def test_the_gateway_logs_in_over_tls_for_a_client_that_has_no_password(guarded):
    guarded.apply(hosts=["shop.corp.test:3306"], permit=["shop.corp.test:3306"])
    for options in ({}, {"user": "root", "password": "wrong"}):
        connection = guarded.connect(**options, port=guarded.forward("shop.corp.test:3306"))
        assert rows_of(connection, WHO) == [("app@%",)]
        assert uses_tls(connection)
    first = guarded.records("db_connection", 2)[0]
    assert (first["db_user"], first["database"]) == ("app", guarded.database)
    assert (first["backend"], first["source_identity"]) == (guarded.name, guarded.identity)


@pytest.mark.parametrize("mysql", [{}, PLAINTEXT], ids=["tls", "plaintext"])
def test_without_credentials_the_clients_login_is_relayed(guarded, mysql):
    guarded.apply(login=None, mysql=mysql)
    assert uses_tls(guarded.connect(user="app", password=PASSWORD)) == (not mysql)
    # The server answers this plugin by switching to the account's own.
    other = "--default-auth=mysql_clear_password", "--user=app", f"--password={PASSWORD}"
    assert guarded.run(*other, "-Ne", WHO).stdout == "app@%\n"
    with pytest.raises(pymysql.OperationalError, match="Access denied for user 'app'"):
        guarded.connect(user="app", password="wrong")
    [failure] = guarded.records("db_handshake_fail", 1)
    assert (failure["db_user"], failure["error_number"]) == ("app", 1045)


def test_a_wrong_secret_is_the_servers_refusal(guarded):
    guarded.apply(login=("app", "stale"))
    assert "ERROR 1045 (28000): Access denied" in guarded.run("-e", WHO).stderr


def test_a_server_that_cannot_be_verified_is_sent_no_login(guarded, tmp_path):
    def refusal(**spec):
        guarded.apply(**spec)
        with pytest.raises(pymysql.MySQLError, match="reason: upstream_unreachable") as refused:
            guarded.connect()
        assert guarded.records("db_handshake_fail")[-1]["id"] in str(refused.value)
        return str(refused.value)

    assert "not trusted" in refusal(upstreamCa=Certified(tmp_path).ca_pem)
    assert "mismatch" in refusal(mysql={"serverName": "other.corp.test"})
    assert "refused" in refusal(url=f"mysql://127.0.0.1:{free_port()}")
    logins = []
    with scripted(lambda _, first: logins.append(first)) as url:
        assert "does not offer TLS" in refusal(url=url)
    assert logins == [None]


def test_a_login_that_would_be_unreadable_is_refused(guarded):
    guarded.apply()
    for payload, why in [
        (login(USUAL | SSL)[:32], b"turn the client's TLS off"),
        (login(USUAL | 32), b"turn the client's compression off"),
        (login(1), b"older than MySQL 4.1"),
        (login()[:20], b"ends too soon"),
        (login(user=b"x" * 600), b"too long"),
        (login(user=b"x" * 70_000), b"too long"),
    ]:
        with Wire.to(guarded.port) as wire:
            assert why in wire.log_in(payload)
            assert wire.receive() is None
    with pytest.raises(pymysql.MySQLError, match="use utf8mb4"):
        guarded.connect(charset="gbk")


def test_a_command_sent_during_a_relayed_login_does_not_run(guarded):
    guarded.apply(login=None)
    with Wire.to(guarded.port) as wire:
        assert wire.log_in(login(user=b"app", plugin=b"other")).startswith(b"\xfe")
        wire.sock.sendall(packet(b"\3DROP TABLE orders"))
        assert b"out of order" in wire.receive()


def sha2_server(heard, *, is_cached):
    """`caching_sha2_password`, as MySQL has it. PyMySQL says what the proof should be."""

    def script(wire, first):
        heard.append(scramble_caching_sha2(PASSWORD.encode(), NONCE) in first)
        wire.send(b"\1\3" if is_cached else b"\1\4")
        if not is_cached:
            heard.append(wire.receive())
        wire.send(OK)
        while (wire.receive() or b"\1") != b"\1":
            wire.send(OK)

    return script


@pytest.mark.parametrize("credentials", [("app", PASSWORD), None], ids=["gateway", "client"])
def test_caching_sha2_works_with_the_servers_cache_and_without(guarded, credentials):
    for is_cached, expected in [(True, [True]), (False, [True, PASSWORD.encode() + b"\0"])]:
        heard = []
        with scripted(sha2_server(heard, is_cached=is_cached), guarded.server.pem) as url:
            guarded.apply(url=url, login=credentials)
            with guarded.connect(password="unused" if credentials else PASSWORD) as connection:
                connection.ping()
        assert heard == expected


@pytest.mark.parametrize(
    ("prompt", "why"),
    [(b"\1\4", "only with `tls: verify`"), (b"\xfemysql_clear_password\0", "the server asks for")],
    ids=["sha2", "clear"],
)
def test_the_gateways_password_never_travels_in_plaintext(guarded, prompt, why):
    heard = []

    def script(wire, first):
        wire.send(prompt)
        heard.extend([PASSWORD.encode() in first, wire.receive()])

    with scripted(script) as url:
        guarded.apply(url=url, mysql=PLAINTEXT)
        with pytest.raises(pymysql.OperationalError, match=why):
            guarded.connect()
    assert heard == [False, None]


def test_tls_is_verified_through_a_connector(guarded):
    installation = guarded.installation
    backends = [{"name": "db", "url": f"mysql://127.0.0.1:{guarded.server.port}"}]
    names = {"service": "default/cellar", "instance": "one"}
    remote = {"url": None, "connector": {"service": "cellar"}}
    connector = installation.call(
        start_connector(installation.roles, [installation.up], backends, **names)
    )
    try:
        guarded.apply(**remote, mysql={"serverName": "localhost"})
        with guarded.connect() as connection:
            assert uses_tls(connection)
        assert guarded.statements(1)[0]["instance"] == "sv::cellar::one"
        guarded.apply(**remote, mysql={"serverName": "other.corp.test"})
        assert "certificate is not trusted" in guarded.run("-e", WHO).stderr
    finally:
        installation.call(connector.process.stop())
