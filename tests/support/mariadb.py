"""MariaDB on loopback, and a `mysql` Backend in front of it at the shared `up`.

Import the fixtures `mariadb` and `guarded` into a conftest.py to use them.
"""

import getpass
import secrets
import subprocess
from contextlib import closing, suppress
from types import SimpleNamespace

import pymysql
import pytest

from gatepass.pki.ca import CertificateAuthority
from gatepass.pki.certificates import Role, certificate_pem
from gatepass.times import utc_now
from tests.support.databases import PASSWORD, until
from tests.support.policy import resource, secret
from tests.support.programs import require
from tests.support.proxied import Proxied
from tests.support.tunnel import free_port

INTERNAL = "shop.default.gatepass.internal:80"
_TABLES = """
    CREATE TABLE orders (id int PRIMARY KEY AUTO_INCREMENT, item longblob, total int);
    INSERT INTO orders (item, total) VALUES ('tea', 4), ('jam', 6), ('rye', 3);
"""


class Certified:
    """A server's certificate for `localhost`, in a file with its key, and the CA of it."""

    def __init__(self, folder):
        authority = CertificateAuthority.generate(utc_now())
        self.ca_pem = certificate_pem(authority.certificate).decode()
        self.pem = folder / "server.pem"
        self.pem.write_bytes(
            authority.issue(Role.WORKLOAD, utc_now(), hosts=["localhost"]).to_pem()
        )


class MariaDb(Certified):
    """TLS is optional. The user `app` may do anything, with `PASSWORD`."""

    def __init__(self, folder):
        super().__init__(folder)
        self.port = free_port()
        self.address = f"localhost:{self.port}"
        self._folder, self._socket = folder, str(folder / "socket")
        self._options = [
            "--no-defaults",
            f"--datadir={folder / 'data'}",
            f"--user={getpass.getuser()}",
            "--innodb-log-file-size=16M",
            "--innodb-flush-log-at-trx-commit=0",
        ]

    def __enter__(self):
        self._process = subprocess.Popen(
            [
                *self._install(),
                f"--port={self.port}",
                "--bind-address=127.0.0.1",
                f"--socket={self._socket}",
                f"--log-error={self._folder / 'log'}",
                f"--ssl-cert={self.pem}",
                f"--ssl-key={self.pem}",
                "--skip-name-resolve",
                "--max-allowed-packet=64M",
                "--local-infile=1",
            ],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        try:
            until(self._answers, "the server to start", 60)
            self.admin(f"CREATE USER app IDENTIFIED BY '{PASSWORD}'; GRANT ALL ON *.* TO app")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()

    def admin(self, sql, database=None):
        """Runs statements as root. Returns the first one's rows."""
        many = pymysql.constants.CLIENT.MULTI_STATEMENTS
        login = {"unix_socket": self._socket, "user": "root", "ssl_disabled": True}
        with pymysql.connect(**login, database=database, autocommit=True, client_flag=many) as root:
            cursor = root.cursor()
            cursor.execute(sql)
            rows = list(cursor.fetchall())
            while cursor.nextset():
                pass
            return rows

    def _install(self):
        """Returns the command that serves what it has installed."""
        root = "--auth-root-authentication-method=normal"
        install = require("mariadb-install-db"), *self._options, root, "--skip-test-db"
        subprocess.run(install, check=True, capture_output=True)
        return require("mariadbd"), *self._options

    def _answers(self):
        assert self._process.poll() is None, (self._folder / "log").read_text()
        with suppress(pymysql.OperationalError):
            return self.admin("SELECT 1")


class Guarded(Proxied):
    """A test's own database, agent and records. Call `apply` first."""

    name = "default/shop"

    def apply(self, *documents, login=("app", PASSWORD), mysql=None, permit=(), **spec):
        """By default the gateway logs in, over verified TLS. None drops a default."""
        mysql = {"credentialsRef": login and {"name": "shop"}, **(mysql or {})}
        ca = None if mysql.get("tls") == "disabled" else self.server.ca_pem
        defaults = {"kind": "mysql", "url": f"mysql://{self.server.address}", "upstreamCa": ca}
        self.spec = _given(defaults | {"mysql": _given(mysql)} | spec)
        self._destinations = [INTERNAL, *permit]
        self._documents = [resource("Backend", "shop", self.spec), *documents]
        if login:
            self._documents.append(secret("shop", username=login[0], password=login[1]))
        self._publish()

    @property
    def port(self):
        return self.forward(INTERNAL)

    def connect(self, **options):
        """With PyMySQL. Unless told, it knows no user and no password."""
        usual = {"user": "nobody", "database": self.database, "autocommit": True}
        where = {"host": "127.0.0.1", "port": self.port, "read_timeout": 30}
        connection = pymysql.connect(**(where | usual | options))
        self._stack.callback(connection._force_close)
        return connection

    def run(self, *arguments, program="mariadb", stdin=""):
        """One of MariaDB's own programs, to its end."""
        where = "--no-defaults", "--host=127.0.0.1", f"--port={self.port}"
        command = require(program), *where, *arguments
        return subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=30)

    def admin(self, sql):
        return self.server.admin(sql, self.database)

    def statements(self, at_least=0):
        """The records so far, each with its result, less what PyMySQL says as it connects."""

        def read():
            results = {each["record"]: each for each in self.records("db_statement_result")}
            found = [
                each | results.get(each["id"], {}) | {"id": each["id"]}
                for each in self.records("db_statement")
                if not each.get("statement", "").startswith(("SET NAMES utf8", "SET AUTOCOMMIT"))
            ]
            is_over = all(each["result"] != "running" for each in found)
            return len(found) >= at_least and is_over and [found]

        return until(read, f"{at_least} statements")[0]


def _given(fields):
    return {name: value for name, value in fields.items() if value is not None}


def rows_of(connection, sql, parameters=None):
    with connection.cursor() as cursor:
        cursor.execute(sql, parameters)
        return list(cursor.fetchall())


@pytest.fixture(scope="session")
def mariadb(tmp_path_factory):
    with MariaDb(tmp_path_factory.mktemp("mariadb")) as server:
        yield server


@pytest.fixture
def guarded(shared_installation, mariadb):
    name = f"shop_{secrets.token_hex(4)}"
    mariadb.admin(f"CREATE DATABASE {name}; USE {name}; {_TABLES}")
    direct = SimpleNamespace(server=mariadb, database=name)
    with closing(Guarded(shared_installation, direct)) as guarded:
        yield guarded
    print(log := shared_installation.new_log())
    assert "Traceback" not in log, log
    assert PASSWORD not in log
