"""Backends and routes behind a real control plane, gateway and sidecar.

It shares the `gatepass up` of `proxied`. Clients block, and the upstreams run on another thread.

    def test_a_route(served):
        served.publish_route(aauth_policy(mode="Strict"))
        assert httpx.get(f"{served.outside}/v1/a").status_code == 401
        assert served.upstream.seen == []
"""

import asyncio
import json
import secrets
import ssl
from collections import namedtuple
from contextlib import ExitStack
from urllib.parse import urlsplit

import httpx
import psycopg
import pytest
from aiohttp import WSMsgType, web

from gatepass.destinations import parse_destination
from gatepass.pki.certificates import certificate_pem
from gatepass.pki.inspection import InspectionAuthority
from gatepass.times import utc_now
from gatepass.tunnel.tls import load_identity
from tests.support.databases import until
from tests.support.policy import Agent, backend, gateway, permission, route, signing_key

INTERNAL = "api.default.gatepass.internal"
Seen = namedtuple("Seen", "method target headers body peer")
_TESTERS = set()


class Website:
    """Remembers each request. `/events` streams what is put in `say`, and `/socket` echoes."""

    def __init__(self, installation, *, tls=False):
        self.seen, self._installation, self._context = [], installation, None
        if tls:
            ca = InspectionAuthority.generate(utc_now())
            self.ca_pem = certificate_pem(ca.certificate).decode()
            self._context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            pem = ca.issue("localhost", utc_now()).to_pem()
            load_identity(self._context, pem, pem)

    def __enter__(self):
        self.port = self._installation.call(self._start())
        self.address = f"localhost:{self.port}"
        self.url = f"{'https' if self._context else 'http'}://{self.address}"
        return self

    def __exit__(self, *_):
        self._installation.call(self._runner.cleanup())

    @property
    def last(self):
        return self.seen[-1]

    def say(self, event):
        """None ends the stream."""
        self._installation.call(self._events.put(event))

    async def _start(self):
        self._events = asyncio.Queue()
        server = web.Server(self._handle, handler_cancellation=True, access_log=None)
        self._runner = web.ServerRunner(server, shutdown_timeout=0.1)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0, ssl_context=self._context).start()
        return self._runner.addresses[0][1]

    async def _handle(self, request):
        peer = request.transport.get_extra_info("peername")
        body = await request.content.read()
        self.seen.append(Seen(request.method, request.raw_path, request.headers, body, peer))
        if request.path.endswith("/events"):
            return await self._stream(request)
        if request.path.endswith("/socket"):
            return await self._echo(request)
        if request.path.endswith("/moved"):
            return web.Response(status=307, headers={"Location": "/elsewhere"})
        return web.json_response({"object": "list", "data": [{"id": "hello"}]})

    async def _stream(self, request):
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        await response.prepare(request)
        while (event := await self._events.get()) is not None:
            await response.write(f"data: {event}\n\n".encode())
        return response

    async def _echo(self, request):
        socket = web.WebSocketResponse()
        await socket.prepare(request)
        async for message in socket:
            if message.type is WSMsgType.TEXT:
                await socket.send_str(message.data)
        return socket


class Served:
    def __init__(self, installation, stack):
        self.installation, self._stack = installation, stack
        self.agent = Agent(f"tester-{secrets.token_hex(4)}")
        self.identity = self.agent.identity
        _TESTERS.add(self.identity)
        self.upstream = self.website()
        self.outside = installation.up.endpoints["http"]
        self.trust = installation.state.trust
        self._since, self._proxy = utc_now(), None

    def website(self, **options):
        return self._stack.enter_context(Website(self.installation, **options))

    def enter(self, context):
        """Until the test ends."""
        return self._stack.enter_context(context)

    def publish(self, *documents, permit=(f"{INTERNAL}:80",)):
        """Replace the policy, and wait until it is in force. The agent may reach `permit`."""
        grant = [signing_key(*permit), permission(self.agent, *permit)] if permit else []
        self.installation.publish([*grant, *documents])

    def publish_backend(self, *documents, **spec):
        """Backend `api`, which leads to `upstream` unless `url` is given."""
        hosts = [each if ":" in each else f"{each}:443" for each in spec.get("hosts", ())]
        described = backend(spec.pop("url", self.upstream.url), **spec)
        self.publish(described, *documents, permit=[f"{INTERNAL}:80", *hosts])

    def publish_route(self, *documents, **spec):
        """The same, and route `api` for every path. Give its AAuthPolicy among `documents`."""
        self.publish_backend(gateway(http={"routes": [route()]}), *documents, **spec)

    def second_outside(self):
        """The base URL of the routes on a second gateway process."""
        replica = self.installation.second_gateway()
        return replica.events("listening")[0]["http"]

    @property
    def proxy(self):
        """The URL of the agent's sidecar."""
        if self._proxy is None:
            installation = self.installation
            self.sidecar = self._stack.enter_context(
                installation.sidecar(installation.up, self.agent)
            )
            self._proxy = f"http://{installation.call(self.sidecar.serve_proxy('127.0.0.1', 0))}"
        return self._proxy

    def forwarded(self, destination=f"{INTERNAL}:80"):
        """The address of a new port, on which the sidecar makes each connection a tunnel."""
        assert self.proxy
        forward = self.sidecar.forward("127.0.0.1", 0, parse_destination(destination))
        return str(self.installation.call(forward))

    def client(self, base_url=f"http://{INTERNAL}", **options):
        """The agent's."""
        verify = ssl.create_default_context(cafile=self.trust)
        client = httpx.Client(base_url=base_url, proxy=self.proxy, verify=verify, **options)
        return self._stack.enter_context(client)

    def records(self, event, at_least=1):
        """The audit records since this test began, oldest first: their details, and `id`."""

        def read():
            self.installation.flush_audit()
            with psycopg.connect(self.installation.registry) as registry:
                rows = registry.execute(
                    "SELECT chain || ':' || seq, details FROM gatepass_audit_records"
                    " WHERE event LIKE %s AND at >= %s ORDER BY at, seq",
                    (event, self._since),
                ).fetchall()
            found = [{"id": at, **json.loads(text)} for at, text in rows]
            found = [each for each in found if not self._is_earlier(each.get("source_identity"))]
            return len(found) >= at_least and [found]

        return until(read, f"{at_least} records of {event}")[0]

    def _is_earlier(self, identity):
        """The last test's streams may end after this one has begun."""
        return identity != self.identity and identity in _TESTERS


def address_of(url):
    return urlsplit(url).hostname, urlsplit(url).port


@pytest.fixture
def served(shared_installation):
    with ExitStack() as stack:
        yield Served(shared_installation, stack)
    print(log := shared_installation.new_log())
    assert "Traceback" not in log, log
