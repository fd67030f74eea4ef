"""A DBService behind real connectors, with TLS from the gateway to the server."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import psycopg
import pytest

from gatepass.pki.ca import CertificateAuthority
from gatepass.pki.certificates import certificate_pem
from gatepass.times import utc_now
from tests.grants.test_through_up import Holder
from tests.postgres.rules import no_secrets, until_sleeping
from tests.support.connectors import start_connector
from tests.support.databases import PASSWORD, until
from tests.support.policy import permission, resource, secret, signing_key
from tests.support.proxied import ANYONE, ANYTHING, Route

SERVICE = {"service": "vault"}
USES_TLS = "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()"


@pytest.fixture(scope="module")
def vault(shared_installation, protected_server):
    """Instance `one` reaches the server, and `astray` reaches nothing."""
    installation = shared_installation

    def start(instance, port):
        backends = [{"name": "db", "url": f"postgres://127.0.0.1:{port}"}]
        names = {"service": "default/vault", "instance": instance}
        return installation.call(
            start_connector(installation.roles, [installation.up], backends, **names)
        )

    started = [start("one", protected_server.port)]
    yield started[0], lambda: started.append(start("astray", 1)) or started[-1]
    for connector in started:
        installation.call(connector.process.stop())


def sleep_on(pool, proxied, connection):
    sleeping = pool.submit(connection.execute, "SELECT pg_sleep(30)")
    until_sleeping(proxied)
    return sleeping


def test_the_gateway_verifies_the_server_and_reads_each_statement(proxied, vault):
    proxied.apply(connector=SERVICE, rules=no_secrets())
    connection = proxied.connect()
    assert connection.execute(USES_TLS).fetchone() == (True,)
    with pytest.raises(psycopg.errors.InsufficientPrivilege, match="no-secrets"):
        connection.execute("SELECT * FROM secrets")
    assert {each["instance"] for each in proxied.records("db_statement", 2)} == {"sv::vault::one"}

    stranger = certificate_pem(CertificateAuthority.generate(utc_now()).certificate).decode()
    for wrong in ({"upstreamCa": stranger}, {"upstream": "other.corp.test:5432"}):
        proxied.apply(connector=SERVICE, rules=ANYTHING, **wrong)
        with pytest.raises(psycopg.OperationalError, match="its certificate is not trusted"):
            proxied.connect()


def test_a_sub_agent_acts_for_the_subject_under_its_holders_rules(proxied, served, vault):
    def apply(*connection_rules):
        proxied.apply(
            key, grant, connector=SERVICE, rules=ANYTHING, connectionRules=connection_rules
        )

    address, holder = proxied.server.address, served.identity
    key = signing_key(address, name="people", subjects=["user:*", holder])
    mandate = {"onBehalfOf": "user:alice", "maxHops": 1, "scopes": {"tunnelTarget": ["db::tcp *"]}}
    grant = permission(served.agent, address, name=holder, key="people", **mandate)
    apply({"name": "holder", "clientIdentity": holder, "decision": "allow"})
    child = Holder(served, served.agent).derive()
    with closing(Route(proxied, proxied.gateway, child.agent)) as route:
        assert route.connect().execute("SELECT 1").fetchone() == (1,)
        for event in ("db_connection", "db_statement", r"tunnel\_opened"):
            (record,) = served.records(event)
            who = record["source_identity"], record["root_actor"], record["on_behalf_of"]
            assert who == (child.agent.identity, holder, "user:alice")
        apply({"name": "barred", "clientIdentity": holder, "decision": "deny"}, *ANYONE)
        with pytest.raises(psycopg.OperationalError, match="barred"):
            route.connect()

        grant["spec"]["scopes"] = {"tunnelTarget": ["other::tcp *"]}
        apply(*ANYONE)
    with (
        closing(Route(proxied, proxied.gateway, served.agent)) as route,
        pytest.raises(psycopg.OperationalError),
    ):
        route.connect()
    assert served.records("tunnel.denied")[-1]["deny_reason"] == "out_of_scope"


def test_a_query_stops_when_its_permission_is_withdrawn(proxied, vault):
    proxied.apply(connector=SERVICE, rules=ANYTHING)
    with ThreadPoolExecutor(1) as pool:
        sleeping = sleep_on(pool, proxied, proxied.connect())
        described = resource("DBService", "appdb", proxied.spec)
        login = secret("appdb", username="app", password=PASSWORD)
        proxied.installation.publish([signing_key(proxied.server.address), described, login])
        assert isinstance(sleeping.exception(), psycopg.OperationalError)
    until_sleeping(proxied, 0)


def test_a_cancellation_follows_its_query_through_a_reload(proxied, vault):
    one, start_another = vault
    proxied.apply(connector=SERVICE, rules=ANYTHING)
    connection = proxied.connect()
    astray = start_another()
    added = {"name": "more", "url": "tcp://127.0.0.1:1"}
    proxied.installation.call(one.reload(backends=[*one.settings["backends"], added]))
    until(lambda: any("more" in str(each) for each in proxied.records("connector.registered")))
    try:
        with ThreadPoolExecutor(1) as pool:
            for _ in range(6):
                sleeping = sleep_on(pool, proxied, connection)
                connection.cancel_safe()
                assert isinstance(sleeping.exception(), psycopg.errors.QueryCanceled)
    finally:
        proxied.installation.call(astray.process.stop())
    assert len(proxied.records("tunnel_opened")) == 1
