"""TLS, logging in, protocol versions and connection rules."""

import ssl
import struct

import psycopg
import pytest

from gatepass.pki.ca import CertificateAuthority
from gatepass.pki.certificates import certificate_pem
from gatepass.times import utc_now
from tests.postgres.rules import no_secrets, rule
from tests.support.databases import PASSWORD
from tests.support.proxied import ANYONE, ANYTHING
from tests.support.wire import (
    GSS_REQUEST,
    SYNC,
    TLS_REQUEST,
    V3_2,
    Wire,
    message,
    parse,
    query,
    run,
    startup,
    unverified_tls,
)

WHO = "SELECT session_user, ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()"


def who(route, **options):
    with route.connect(**options) as connection:
        return connection.execute(WHO).fetchone()


def refusal(route, **options):
    with pytest.raises(psycopg.OperationalError) as caught:
        route.connect(**options)
    return str(caught.value)


@pytest.mark.parametrize("user", ["app", "app_md5", "app_cleartext", "app_trust"])
def test_the_gateway_logs_in_and_the_agent_has_no_password(proxied, user):
    proxied.apply(rules=ANYTHING, login=(user, PASSWORD))
    verified = {"sslmode": "verify-full", "sslrootcert": proxied.ca}
    assert who(proxied, user="anybody", host="localhost", **verified) == (user, True)
    assert who(proxied, sslmode="disable") == (user, True)
    assert who(proxied, sslnegotiation="direct") == (user, True)


def test_a_wrong_password_is_the_server_s_error_and_is_recorded(proxied):
    proxied.apply(rules=ANYTHING, login=("app", "not-the-password"))
    assert "password authentication failed" in refusal(proxied)
    (record,) = proxied.records("db_handshake_fail", 1)
    assert (record["reason"], record["error_code"]) == ("login_failed", "28P01")


@pytest.mark.parametrize("mode", ["terminate_reissue", "terminate_plaintext_upstream"])
def test_without_credentials_the_client_s_own_login_is_relayed(proxied, mode):
    proxied.apply(rules=no_secrets(), credentialsRef=None, tlsMode=mode)
    has_tls = mode == "terminate_reissue"
    for user in ("app", "app_md5", "app_cleartext"):
        assert who(proxied, user=user) == (user, has_tls)
        assert "password authentication failed" in refusal(proxied, user=user, password="wrong")
    assert who(proxied, sslmode="disable") == ("app", has_tls)
    assert who(proxied, channel_binding="disable", require_auth="scram-sha-256") == ("app", has_tls)
    assert "no password supplied" in refusal(proxied, password=None)
    assert "channel binding" in refusal(proxied, channel_binding="require")


def test_an_upstream_that_is_not_trusted_gets_no_password(proxied):
    stranger = certificate_pem(CertificateAuthority.generate(utc_now()).certificate).decode()
    for authorities in (stranger, None):
        proxied.apply(rules=ANYTHING, upstreamCa=authorities, login=("app_cleartext", PASSWORD))
        assert "its certificate is not trusted" in refusal(proxied)
    assert {each["error_code"] for each in proxied.records("db_handshake_fail", 2)} == {"08006"}


def test_passthrough_reads_nothing_but_still_asks_who_connects(proxied):
    mine = {"name": "mine", "clientIdentity": proxied.identity, "decision": "allow"}
    proxied.apply(tlsMode="passthrough", connectionRules=[mine])
    the_server_s_own = {"sslmode": "verify-full", "sslrootcert": proxied.direct.ca}
    assert who(proxied, channel_binding="require", **the_server_s_own) == ("app", True)
    assert who(proxied, sslnegotiation="direct") == ("app", True)
    assert "no connection rule" in refusal(proxied.other_agent(), sslmode="disable")
    assert proxied.records("db_statement") == []


def test_connection_rules_decide_and_a_change_closes_what_they_no_longer_allow(proxied):
    closed = {"name": "no-cron", "applicationName": "cron*", "decision": "deny", "message": "Ask."}
    proxied.apply(rules=ANYTHING, connectionRules=[*ANYONE, closed])
    text = refusal(proxied, application_name="cron-1")
    assert "denied by Gatepass policy: no-cron" in text
    assert "Ask." in text
    assert "no-cron" in refusal(proxied, options="-c application_name=cron-2")
    stays, goes = proxied.connect(application_name="web"), proxied.connect(application_name="etl")
    proxied.apply(rules=ANYTHING, connectionRules=[*ANYONE, closed | {"applicationName": "etl"}])
    assert stays.execute("SELECT 1").fetchone() == (1,)
    with pytest.raises(psycopg.errors.AdminShutdown, match="no-cron"):
        goes.execute("SELECT 1")
    decisions = [record["decision"] for record in proxied.records("db_connection", 4)]
    assert decisions == ["deny", "deny", "allow", "allow"]
    proxied.apply(rules=ANYTHING, preset="read-only")
    with pytest.raises(psycopg.errors.AdminShutdown, match="needs a new connection"):
        stays.execute("SELECT 1")


def test_settings_at_startup_answer_to_the_rules_for_set(proxied):
    proxied.apply(rules=[*ANYTHING, rule("deny", "session", subtypes=["set_search_path"])])
    connection = proxied.connect(options=r"-c work_mem=5MB --app.note=it's\ fine")
    assert connection.execute("SHOW app.note").fetchone() == ("it's fine",)
    for options in ("-c search_path=x", "-cSearch_Path=x", "--search-path=x"):
        assert "denied by Gatepass policy: deny" in refusal(proxied, options=options)
    assert "takes only `-c name=value`, not -S" in refusal(proxied, options="-S 100")
    assert "hush" not in refusal(proxied, options="-c app.token=a hush")
    with Wire(proxied.port) as wire:
        assert wire.ask(startup(user="app", search_path="x")) == ["FATAL 42501", "closed"]


def test_nothing_undoes_the_preset_s_read_only_transactions(proxied):
    proxied.admin(
        "CREATE FUNCTION lift() RETURNS text LANGUAGE sql"
        " AS $$ SELECT set_config('default_transaction_read_only', 'off', false) $$;"
        "CREATE FUNCTION wipe() RETURNS void LANGUAGE sql AS $$ DELETE FROM orders $$;"
        "CREATE VIEW lifting AS SELECT lift(); GRANT SELECT ON lifting TO app"
    )
    proxied.apply(preset="read-only", rules=ANYTHING)
    assert "read-only" in refusal(proxied, options="-c default_transaction_read_only=off")
    connection = proxied.connect()
    for sql in ("BEGIN READ WRITE", "SET transaction_read_only = off", "DELETE FROM orders"):
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            connection.execute(sql)
    connection.execute("RESET ALL")
    with pytest.raises(psycopg.errors.ReadOnlySqlTransaction):
        connection.execute("SELECT wipe()")
    wipe = "SELECT wipe()"
    for talk in (
        query("TABLE lifting") + query(wipe),
        query(f"TABLE lifting; COMMIT; {wipe}"),
        run("TABLE lifting") + SYNC + run(wipe) + SYNC,
        run("TABLE lifting") + run("COMMIT") + run(wipe) + SYNC,
        run("TABLE lifting") + query(f"COMMIT; {wipe}"),
    ):
        with Wire.to(proxied) as wire:
            wire.ask(parse("TABLE lifting"), parse(wipe), SYNC)  # so that no lookup intervenes
            wire.send(talk, message("X"))
            assert {"E 42501", "FATAL 42501"} & set(wire.until("X"))
        assert proxied.admin("SELECT count(*) FROM orders") == [(3,)]


def test_replication_needs_its_own_rule_and_is_then_unread(proxied):
    proxied.apply(rules=ANYTHING, login=("replicator", PASSWORD))
    assert 'kind "replication"' in refusal(proxied, replication="database")
    allowed = {"name": "standby", "matchKind": "replication", "decision": "allow"}
    proxied.apply(connectionRules=[allowed], login=("replicator", PASSWORD))
    done = proxied.psql("-tc", "IDENTIFY_SYSTEM", replication="database")
    assert proxied.database in done.stdout, done.stderr
    (warning,) = proxied.records("degraded_visibility_warning", 1)
    assert warning["degraded_reason"] == "replication"
    assert 'kind "connect"' in refusal(proxied, replication="off")


def test_gss_encryption_is_declined_unless_it_is_allowed_to_pass_unread(proxied):
    proxied.apply(rules=no_secrets())
    with Wire(proxied.port) as wire:
        wire.send(GSS_REQUEST)
        assert wire.exactly(1) == b"N"
        wire.ask(startup(user="app", database=proxied.database))
        assert wire.ask(query("TABLE secrets")) == ["E 42501", "Z I"]
    proxied.apply(rules=no_secrets(), allowGssEncryption=True)
    with Wire(proxied.port) as wire:
        wire.send(GSS_REQUEST)
        assert wire.exactly(1) == b"G"
    (warning,) = proxied.records("degraded_visibility_warning", 1)
    assert warning["degraded_reason"] == "gss_encryption"


def test_protocol_3_2_has_long_keys_and_newer_ones_are_negotiated_down(proxied):
    proxied.apply(rules=ANYTHING)
    with Wire.to(proxied) as old, Wire.to(proxied, V3_2) as new:
        assert (len(old.key), len(new.key)) == (8, 36)
    with Wire(proxied.port) as wire:
        wire.send(startup(3 << 16 | 9999, user="app", database=proxied.database, **{"_pq_.x": "1"}))
        assert wire.read() == ("v", struct.pack("!II", V3_2, 1) + b"_pq_.x\0")
        assert wire.until_ready()[-1] == "Z I"


def test_libpq_18_speaks_3_2_and_direct_tls_through_it(proxied_18):
    proxied_18.apply(rules=ANYTHING)
    options = {"min_protocol_version": "3.2", "max_protocol_version": "3.2"}
    connection = proxied_18.connect(sslnegotiation="direct", **options)
    assert connection.pgconn.full_protocol_version == 30002
    assert connection.execute("SELECT count(*) FROM users").fetchone() == (2,)


def test_a_bad_opening_gets_an_error_that_names_it(proxied):
    proxied.apply(rules=ANYTHING)
    for opening, code, text in [
        (b"GET / HTTP/1.1\r\n\r\n", "08P01", "invalid length"),
        (struct.pack("!I", 3), "08P01", "invalid length"),
        (startup(2 << 16, user="app"), "0A000", "protocol 2.0"),
        (struct.pack("!II", 13, 3 << 16) + b"user\0", "08P01", "layout"),
        (startup(database="x"), "28000", "no user name"),
        (startup(user="app", database="d" * 64), "08P01", "longer than 63"),
        (TLS_REQUEST + startup(user="app"), "08P01", "unencrypted data"),
    ]:
        with Wire(proxied.port) as wire:
            assert wire.ask(opening) == [f"FATAL {code}", "closed"]
            assert text in wire.error["M"]
    with Wire(proxied.port) as wire:
        wire.socket = unverified_tls().wrap_socket(wire.socket)
        assert wire.until_ready() == ["FATAL 08P01", "closed"]
        assert "ALPN" in wire.error["M"]
    with Wire(proxied.port) as wire:
        wire.send(TLS_REQUEST)
        assert wire.exactly(1) == b"S"
        with pytest.raises(ssl.SSLCertVerificationError):
            ssl.create_default_context().wrap_socket(wire.socket, server_hostname="localhost")
    assert len(proxied.records("db_handshake_fail", 9)) == 9
