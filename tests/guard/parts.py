"""Issuers, agents and a guarded listener, all on loopback."""

import asyncio
import json
import secrets
import ssl
import time
from collections import Counter
from datetime import UTC, datetime
from ipaddress import ip_address
from typing import NamedTuple
from urllib.parse import urlsplit

import aiohttp
from aiohttp import web
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ed25519
from yarl import URL

from gatepass.aauth.jwts import write_jwt
from gatepass.aauth.keys import SigningKey
from gatepass.aauth.messages import Message
from gatepass.aauth.signing import Signer
from gatepass.http.paths import read_path
from gatepass.pki.ca import CertificateAuthority
from gatepass.pki.certificates import Role, certificate_pem
from gatepass.resources.aauth_policy import AAuthPolicySpec
from gatepass_dataplane.aauth.calls import Admitted, Call, RefusedError
from gatepass_dataplane.aauth.guards import Guards
from gatepass_dataplane.http.exchanges import Limits
from gatepass_dataplane.http.server import ClientConnection

AUDIENCE = "https://tools.example"
LIMITS = Limits(20, 20, 20, 1 << 16, 0)
DOCUMENTS = {
    "agent": "aauth-agent.json",
    "person": "aauth-person.json",
    "auth": "aauth-access.json",
}


def new_pem():
    return ed25519.Ed25519PrivateKey.generate().private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


class Issuer:
    """Serves any well-known name. `pages` replaces what it would answer at a path."""

    def __init__(self):
        self.pem = new_pem()
        self.kid = self.key.thumbprint
        self.hits, self.pages, self.jwks_headers, self.metadata = Counter(), {}, {}, {}
        self.open = asyncio.Event()
        self.open.set()

    @property
    def key(self):
        return SigningKey(self.pem)

    @property
    def fetches(self):
        return self.hits["/jwks"]

    async def start(self, tls_folder=None, certified="localhost"):
        context = None
        if tls_folder:
            now = datetime.now(UTC)
            authority = CertificateAuthority.generate(now)
            self.ca = certificate_pem(authority.certificate).decode()
            leaf = tls_folder / "issuer.pem"
            leaf.write_bytes(authority.issue(Role.GATEWAY, now, hosts=[certified]).to_pem())
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(leaf)
        self._runner = web.ServerRunner(web.Server(self._serve), shutdown_timeout=0.1)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0, ssl_context=context).start()
        self.port = self._runner.addresses[0][1]
        self.url = f"https://localhost:{self.port}" if context else f"http://127.0.0.1:{self.port}"

    async def stop(self):
        self.open.set()
        await self._runner.cleanup()

    def rotate(self, *, same_kid=False):
        self.pem = new_pem()
        self.kid = self.kid if same_kid else self.key.thumbprint

    def signer(self, **changes):
        settings = {"id": self.url, "kid": self.kid} | changes
        return Signer(self.pem, scheme="jwks_uri", **settings)

    def token(self, kind, holder_pem, *, legacy=False, **changes):
        now = int(time.time())
        claims = {
            "agent": {"sub": f"aauth:bot@{urlsplit(self.url).hostname}"},
            "person": {"sub": "p-1", "aud": AUDIENCE},
            "auth": {"sub": "p-1", "aud": AUDIENCE, "ps": self.url, "scope": "read"},
        }[kind]
        claims |= {"iss": self.url, "dwk": DOCUMENTS[kind], "jti": secrets.token_hex(8)}
        claims |= {"iat": now, "exp": now + 600, "cnf": {"jwk": SigningKey(holder_pem).jwk()}}
        return write_jwt(self.key, f"aa-{kind}+jwt", claims | changes, legacy=legacy)

    def holder(self, kind, pem=None, **changes):
        pem = pem or new_pem()
        return Signer(pem, scheme="jwt", token=self.token(kind, pem, **changes))

    async def _serve(self, request):
        self.hits[request.path] += 1
        await self.open.wait()
        if request.path in self.pages:
            return self.pages[request.path]()
        if request.path == "/jwks":
            return web.json_response(self.key.jwks(self.kid), headers=self.jwks_headers)
        metadata = {"issuer": self.url, "jwks_uri": f"{self.url}/jwks"} | self.metadata
        return web.json_response({name: value for name, value in metadata.items() if value})


class Reply(NamedTuple):
    status: int
    headers: object
    body: dict

    @property
    def outcome(self):
        return self.status, self.body.get("reason")


def sign(signer, url, method="GET", body=None, *, age=0):
    parts = urlsplit(url)
    target = parts.path + (f"?{parts.query}" if parts.query else "")
    message = Message(method.encode(), parts.netloc.encode(), target.encode(), [])
    added = signer.sign(message, body, time.time() - age)
    return {"host": parts.netloc} | {name.decode(): value.decode() for name, value in added}


async def send(base, path, headers, method="GET", body=None):
    async with (
        aiohttp.ClientSession() as session,
        session.request(
            method, URL(base + path, encoded=True), headers=headers, data=body
        ) as reply,
    ):
        return Reply(reply.status, reply.headers, json.loads(await reply.read()))


class Door:
    """The real engine and a real guard. In a backend's place, it answers with what was admitted."""

    def __init__(self, database):
        self.skew = 0.0
        self.names = {}
        self.guards = Guards(database, self._resolve, lambda: time.monotonic() + self.skew)
        self._connections, self._tasks = set(), set()
        self.govern()

    def govern(self, name="default/policy", credentials=None, **spec):
        self.spec = AAuthPolicySpec.model_validate(spec)
        self.guard = self.guards.guard(name, self.spec, credentials or {})

    async def start(self):
        self._server = await asyncio.get_running_loop().create_server(self._accept, "127.0.0.1", 0)
        self.url = f"http://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        self._tasks.add(asyncio.create_task(self.guards.run()))

    async def stop(self):
        self._server.close()
        for connection in list(self._connections):
            connection.cut("shutdown")
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def sign(self, signer, path="/a", method="GET", body=None, **options):
        return sign(signer, (self.spec.audience or self.url) + path, method, body, **options)

    async def send(self, headers, path="/a", method="GET", body=None):
        return await send(self.url, path, headers, method, body)

    async def ask(self, signer=None, path="/a", method="GET", body=None, **options):
        headers = self.sign(signer, path, method, body, **options) if signer else {}
        return await self.send(headers, path, method, body)

    def handle(self, exchange):
        path = read_path(exchange.request.target.partition(b"?")[0])
        if document := self.guard.document(path.readings[0], exchange.request, "http"):
            exchange.answer(*document)
        else:
            self._tasks.add(asyncio.create_task(self._check(exchange, path)))

    def note_malformed(self, problem):
        return None

    async def _check(self, exchange, path):
        try:
            outcome = self.guard.check(exchange, Call("http", path, "tools", "127.0.0.1:1", LIMITS))
            waited = not isinstance(outcome, Admitted)
            admitted = await outcome if waited else outcome
        except RefusedError as refusal:
            self.refusal = refusal
            exchange.answer(*refusal.as_response(None))
            return
        body = {
            "headers": {name.decode(): value.decode() for name, value in admitted.headers},
            "identity": admitted.identity,
            "details": json.loads(admitted.details),
            "waited": waited,
        }
        exchange.answer(200, [], json.dumps(body).encode())

    async def _resolve(self, host):
        """Whatever a guard gets wrong, there is only loopback to dial."""
        found = [ip_address(each) for each in self.names.get(host, ())]
        assert all(each.is_loopback for each in found)
        return found

    def _accept(self):
        connection = ClientConnection(
            self, tls=None, needs_tls=False, idle_timeout=20, on_closed=self._connections.discard
        )
        self._connections.add(connection)
        connection.start()
        return connection.protocol
