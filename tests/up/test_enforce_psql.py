"""psql with its usual connection string, and a DBService's rules under each `unavoidability`."""

from pathlib import Path

import psycopg
import pytest

from gatepass.pki.ca import CertificateAuthority
from gatepass.pki.certificates import Role, certificate_pem
from gatepass.times import utc_now
from tests.support.databases import PASSWORD, Server
from tests.support.policy import db_service, permission, secret, signing_key
from tests.up.machine import DATABASE, ROOT, Machine, running

SOCKETS = Path("/run/postgresql")


class NamedServer(Server):
    """It is db.test, and trusts whoever comes by its Unix socket."""

    def __init__(self, folder):
        super().__init__(folder)
        authority = CertificateAuthority.generate(utc_now())
        self.credential_pem = authority.issue(Role.WORKLOAD, utc_now(), hosts=["db.test"]).to_pem()
        self.ca_pem = certificate_pem(authority.certificate).decode()

    def _configure(self):
        settings = super()._configure()
        self._put("pg_hba.conf", b"local all all trust\nhost all all all scram-sha-256\n")
        SOCKETS.mkdir()
        SOCKETS.chmod(0o777)
        addresses = f"127.0.0.1,{DATABASE}"
        return settings | {"listen_addresses": addresses, "unix_socket_directories": str(SOCKETS)}


def test_psql_reaches_the_database_only_through_the_rules():
    with Machine(ROOT) as machine:
        server = NamedServer(machine.home)
        machine.push(server)
        machine.do(server.__enter__)
        upstream, by_address = f"db.test:{server.port}", f"{DATABASE}:{server.port}"
        machine.write_policy(
            signing_key(upstream, by_address),
            permission("default", upstream, by_address),
            secret("login", username="app", password=PASSWORD),
            db_service(
                upstream,
                preset="read-only",
                unavoidability="enforce",
                upstreamCa=server.ca_pem,
                credentialsRef={"name": "login"},
            ),
        )

        def psql(shell, url, sql="SELECT count(*) FROM orders"):
            return shell.run(server.bin / "psql", "-XAtw", url, "-c", sql)

        with running(machine, "--enforce") as agent:
            usual = f"postgresql://app@{upstream}/shop?sslmode=verify-full&sslrootcert=system"
            read = psql(agent, usual)
            assert read.stdout == "3\n", read.stderr
            assert "denied by Gatepass policy" in psql(agent, usual, "DROP TABLE orders").stderr
            assert PASSWORD not in agent.sh("env; cat policy/* state/*").stdout

            ways_round = {
                "address": f"postgresql://app:{PASSWORD}@{by_address}/shop",
                "unix_socket": f"postgresql://app@/shop?host={SOCKETS}&port={server.port}",
            }
            for mode, url in ways_round.items():
                assert psql(machine, url).stdout == "3\n"
                assert psql(agent, url).returncode == 2
                assert agent.records("db_bypass_attempt", bypass_mode=mode)


@pytest.mark.parametrize("mode", ["off", "observe", "enforce"])
def test_the_rules_apply_under_each_unavoidability(proxied, mode):
    proxied.apply(preset="read-only", unavoidability=mode)
    connection = proxied.connect()
    assert connection.execute("SELECT count(*) FROM orders").fetchone() == (3,)
    with pytest.raises(psycopg.errors.InsufficientPrivilege, match="denied by Gatepass policy"):
        connection.execute("DROP TABLE orders")
