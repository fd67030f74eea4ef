"""A protected database behind a real control plane, gateway and sidecar.

One `gatepass up` serves every test of a process. Each test has a database and an identity of its
own, and a sidecar on a background thread, so that blocking and async clients both work.

    def test_a_drop_is_refused(proxied):
        proxied.apply(preset="read-only")
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            proxied.connect().execute("DROP TABLE orders")
        assert proxied.records("db_statement")
"""

import asyncio
import json
import re
import secrets
import signal
import threading
from contextlib import AsyncExitStack, ExitStack, closing, contextmanager
from itertools import product
from urllib.parse import urlsplit

import psycopg
import pytest
import uvloop

from gatepass.destinations import parse_destination
from gatepass.permissions.secrets import GatewaySecrets
from gatepass.resources.manifests import parse_object
from gatepass.times import utc_now
from gatepass.tunnel.client import TunnelClient
from gatepass.tunnel.tls import client_context
from gatepass_dataplane.sidecar.service import Sidecar
from gatepass_operator.state import StateFolder, read_json
from tests.support.caller import calling
from tests.support.databases import PASSWORD, Reachable, until
from tests.support.policy import Agent, permission, resource, secret, signing_key
from tests.support.roles import Roles, Upstream, http_get

ANYONE = [
    {"name": "anyone", "decision": "allow"},
    {"name": "any-cancel", "matchKind": "cancel", "decision": "allow"},
]
ANYTHING = [{"name": "anything", "operations": ["*"], "decision": "allow"}]
_IDENTITY = re.compile(r"tester-[0-9a-f]{8}")


def _new_agent():
    return Agent(f"tester-{secrets.token_hex(4)}")


class Installation:
    """`gatepass up`, its replicas, and the loop that their sidecars run on."""

    def __init__(self, folder, registry=None):
        self._registry = registry
        self._stack = AsyncExitStack()
        self.roles = Roles(folder, self._stack, quiet=True)
        self.state = StateFolder(self.roles.state)
        self._loop = uvloop.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._clerk = _new_agent()
        self._shown = {}

    def __enter__(self):
        self._thread.start()
        self._echo = self.call(self._stack.enter_async_context(Upstream()))
        self.roles.write_policy()
        self.up = self.call(
            self.roles.up(*(["--database-url", self._registry] if self._registry else []))
        )
        self.registry = self.up.endpoints["registry"]
        self.gateways = [self.up]
        return self

    def __exit__(self, *_):
        try:
            self.call(self._stack.aclose())
        finally:
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    def call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()

    def second_gateway(self):
        if len(self.gateways) == 1:
            self.gateways.append(self.call(self.roles.replica(self.registry)))
        return self.gateways[1]

    def publish(self, documents):
        """Make `documents` the policy, and wait until every gateway enforces it."""
        for document in documents:
            parse_object(document)  # `up` would only keep the last good policy
        mark = f"mark-{secrets.token_hex(4)}.invalid:1"
        self.roles.write_policy(
            *documents,
            signing_key(self._echo.address, mark, name="clerk"),
            permission(self._clerk, self._echo.address, name="clerk", key="clerk"),
        )
        self.up.popen.send_signal(signal.SIGHUP)
        until(lambda: mark in self.state.bundle.read_text(), "the policy to be planned")

        async def is_everywhere():
            wanted = {
                "revision": self.state.read_bundle().revision,
                "revision/secrets": GatewaySecrets.from_json(
                    self.state.secrets.read_bytes()
                ).revision,
            }
            for gateway, (path, revision) in product(self.gateways, wanted.items()):
                if (await http_get(f"http://{gateway.metrics}/{path}"))[1].strip() != revision:
                    return False
            return True

        until(is_everywhere, "the gateways to load the policy")

    def flush_audit(self):
        """A tunnel opens only once its record is committed, and so all that came before it."""

        async def open_a_tunnel(gateway):
            async with calling(gateway.address, gateway.ca, self._clerk) as caller:
                assert await caller.outcome(self._echo.address) == 200

        for gateway in self.gateways:
            self.call(open_a_tunnel(gateway))

    @contextmanager
    def sidecar(self, gateway, agent):
        context = client_context(
            self.state.ca_certificate.read_bytes(), agent.certificate_pem, agent.key_pem
        )

        async def start():
            client = TunnelClient(parse_destination(gateway.address), lambda: context)
            return client, Sidecar(client)

        client, sidecar = self.call(start())
        try:
            yield sidecar
        finally:
            self.call(sidecar.close())
            self.call(client.close())

    def new_log(self):
        """What the gateways have logged since this was last called."""
        news = ""
        for gateway in self.gateways:
            log = gateway.log
            news += log[self._shown.get(gateway, 0) :]
            self._shown[gateway] = len(log)
        return news


class Route(Reachable):
    """One agent's way to the database, through one gateway. `port` is the sidecar's forward."""

    def __init__(self, proxied, gateway, agent):
        super().__init__(proxied.server, proxied.database)
        self._proxied, self.gateway, self.agent = proxied, gateway, agent
        self.identity = agent.identity
        self._stack = ExitStack()
        self._sidecar = self._stack.enter_context(proxied.installation.sidecar(gateway, agent))
        self._ports = {}

    @property
    def port(self):
        return self.forward(self._proxied.spec["upstream"])

    def forward(self, destination):
        """A local port that leads to `destination`, which `apply` must have permitted."""
        if destination not in self._ports:
            forwarding = self._sidecar.forward("127.0.0.1", 0, parse_destination(destination))
            self._ports[destination] = self._proxied.installation.call(forwarding).port
        return self._ports[destination]

    def defaults(self):
        spec = self._proxied.spec
        return {
            "port": self.port,
            "dbname": self.database,
            "password": None if "credentialsRef" in spec else PASSWORD,
            "sslmode": "require",
        }

    def close(self):
        super().close()
        self._stack.close()


class Proxied(Route):
    """Call `apply` first. `direct` is the same database without the gateway."""

    name = "default/appdb"

    def __init__(self, installation, direct):
        self.installation, self.direct = installation, direct
        self.server, self.database = direct.server, direct.database
        self.state = installation.state.path
        self._since = utc_now()
        super().__init__(self, installation.up, _new_agent())
        self._agents = [self.agent]

    def apply(self, *documents, login=("app", PASSWORD), permit=(), **spec):
        """Replace the DBService, and wait until it is in force. Open connections stay.

        Keys are the YAML's, and None drops a default. By default the gateway logs in with `login`,
        over verified TLS; anyone may connect and cancel; and no statement is allowed.
        `documents` join the policy, and `permit` names more destinations.
        """
        defaults = {
            "dialect": "postgres",
            "upstream": self.server.address,
            "tlsMode": "terminate_reissue",
            "connectionRules": ANYONE,
        }
        mode = spec.get("tlsMode", defaults["tlsMode"])
        if mode == "terminate_reissue":
            defaults["upstreamCa"] = self.server.ca_pem
        if mode != "passthrough":
            defaults["credentialsRef"] = {"name": "appdb"}
        self.spec = {key: value for key, value in (defaults | spec).items() if value is not None}
        self._destinations = [self.spec["upstream"], *permit]
        self._documents = [
            resource("DBService", "appdb", self.spec),
            secret("appdb", username=login[0], password=login[1]),
            *documents,
        ]
        self._publish()

    @property
    def status(self):
        """The DBService's line of `gatepass status --json`."""
        reports = read_json(self.installation.state.status)
        return next(
            each for each in reports if (each["kind"], each["name"]) == ("DBService", "appdb")
        )

    @property
    def ca(self):
        """The file that verifies the gateway's certificate for the upstream's name."""
        return self.installation.state.inspection_certificate

    def replica(self):
        """The same agent's way through a second gateway."""
        gateway = self.installation.second_gateway()
        return self._stack.enter_context(closing(Route(self, gateway, self.agent)))

    @contextmanager
    def passing_replica(self):
        """Like `replica`, through a gateway that is this test's to stop."""
        installation = self.installation
        gateway = installation.call(installation.roles.replica(installation.registry))
        with closing(Route(self, gateway, self.agent)) as route:
            yield route

    def other_agent(self):
        """The way of an agent with another identity, and the same permission."""
        self._agents.append(agent := _new_agent())
        self._publish()
        return self._stack.enter_context(closing(Route(self, self.gateway, agent)))

    def records(self, event, at_least=0):
        """This test's audit records so far, oldest first: their details, and `id`."""
        ours = {agent.identity for agent in self._agents}

        def read():
            self.installation.flush_audit()
            with psycopg.connect(self.installation.registry) as registry:
                rows = registry.execute(
                    "SELECT chain || ':' || seq, details FROM gatepass_audit_records"
                    " WHERE event = %s AND at >= %s ORDER BY at, seq",
                    (event, self._since),
                ).fetchall()
            found = [
                {"id": record, **json.loads(details)}
                for record, details in rows
                if set(_IDENTITY.findall(details)) <= ours
            ]
            return len(found) >= at_least and [found]

        return until(read, f"{at_least} records of {event}")[0]

    def gatepass(self, *arguments):
        """An administrative command, such as `requests` or `approve`, to its end."""
        return self.installation.call(self.installation.roles.admin(*arguments))

    def metric(self, name, **labels):
        """Counters include what earlier tests did."""
        return self.installation.call(self.gateway.metric(name, **labels))

    def _publish(self):
        grants = (
            permission(agent, *self._destinations, name=agent.identity) for agent in self._agents
        )
        self.installation.publish([signing_key(*self._destinations), *grants, *self._documents])


@pytest.fixture(scope="session")
def shared_installation(tmp_path_factory, postgres_url):
    name = f"gatepass_test_{secrets.token_hex(6)}"
    with psycopg.connect(postgres_url, autocommit=True) as server:
        server.execute(f"CREATE DATABASE {name}")
        registry = urlsplit(postgres_url)._replace(path=f"/{name}").geturl()
        try:
            with Installation(tmp_path_factory.mktemp("up"), registry) as installation:
                yield installation
        finally:
            server.execute(f"DROP DATABASE {name} WITH (FORCE)")


def _proxied(installation, direct):
    with closing(Proxied(installation, direct)) as proxied:
        yield proxied
    print(log := installation.new_log())
    assert "Traceback" not in log, log
    assert PASSWORD not in log


@pytest.fixture
def proxied(shared_installation, protected):
    yield from _proxied(shared_installation, protected)


@pytest.fixture
def proxied_18(shared_installation, protected_18):
    yield from _proxied(shared_installation, protected_18)
