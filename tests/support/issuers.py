"""OpenID Connect issuers: a scripted one that signs with joserfc, and Debian's glewlwyd."""

import asyncio
import json
import secrets
import socket
import sqlite3
import ssl
import subprocess
import time
from collections import Counter
from contextlib import asynccontextmanager, closing, contextmanager, suppress
from functools import cache
from pathlib import Path

import httpx
from aiohttp import web
from joserfc import jwt
from joserfc.jwk import ECKey, KeySet, RSAKey

from gatepass import keys
from gatepass.pki.ca import CertificateAuthority
from gatepass.pki.certificates import Role, certificate_pem
from gatepass.times import utc_now
from gatepass.tunnel.tls import load_identity
from tests.support.databases import until
from tests.support.programs import require

CLIENT = "gatepass"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@cache
def rsa_key(kid="first"):
    return RSAKey.generate_key(2048, {"kid": kid})


def claims_from(issuer, **changes):
    """Those of a sound token. A change to None removes the claim."""
    now = int(time.time())
    sound = {"iss": issuer, "sub": "alice", "aud": CLIENT, "iat": now, "exp": now + 600}
    claims = sound | {"jti": secrets.token_hex(8)} | changes
    return {name: value for name, value in claims.items() if value is not None}


def signed(claims, key, alg=None, **header):
    alg = alg or ("ES256" if isinstance(key, ECKey) else "RS256")
    header = {"alg": alg} | ({"kid": key.kid} if key.kid else {}) | header
    return jwt.encode(header, claims, key, algorithms=[alg])


def _tls():
    ca = CertificateAuthority.generate(utc_now())
    leaf = ca.issue(Role.WORKLOAD, utc_now(), hosts=["localhost", "127.0.0.1"])
    return certificate_pem(ca.certificate).decode(), leaf


class ScriptedIssuer:
    """HTTPS on loopback. `answers[path]` lists what to say there; the last is said for ever."""

    def __init__(self):
        self.ca, self._leaf = _tls()
        self.keys, self.metadata, self.answers = [rsa_key()], {}, {}
        self.asked, self.forms = Counter(), []

    @property
    def settings(self):
        return {"issuer": self.url, "clientId": CLIENT, "ca": self.ca}

    def token(self, **changes):
        return signed(claims_from(self.url, **changes), self.keys[0])

    @asynccontextmanager
    async def serving(self):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        load_identity(context, self._leaf.to_pem(), self._leaf.to_pem())
        runner = web.ServerRunner(web.Server(self._answer), shutdown_timeout=0.1)
        await runner.setup()
        listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"https://127.0.0.1:{listener.getsockname()[1]}/realm"
        try:
            await web.SockSite(runner, listener, ssl_context=context).start()
            yield self
        finally:
            await runner.cleanup()

    async def _answer(self, http):
        path = http.path.removeprefix("/realm")
        self.asked[path] += 1
        if http.method == "POST":
            self.forms.append(dict(await http.post()))
        if script := self.answers.get(path):
            answer = script.pop(0) if len(script) > 1 else script[0]
            if isinstance(answer, dict):
                return web.json_response(answer, status=400 if "error" in answer else 200)
            return answer()
        if path == "/jwks":
            return web.json_response(KeySet(self.keys).as_dict(private=False))
        if path == "/.well-known/openid-configuration":
            paths = {
                "issuer": "",
                "jwks_uri": "/jwks",
                "authorization_endpoint": "/authorize",
                "token_endpoint": "/token",
                "device_authorization_endpoint": "/device",
            }
            urls = {name: self.url + path for name, path in paths.items()}
            return web.json_response(urls | self.metadata)
        return web.Response(status=404)


_GLEWLWYD_SCHEMA = Path("/usr/share/dbconfig-common/data/glewlwyd/install/sqlite3")
_GLEWLWYD_CONFIG = """
port={port}
bind_address="127.0.0.1"
external_url="{base}"
login_url="login.html"
api_prefix="api"
log_mode="console"
log_level="INFO"
cookie_secure=1
admin_scope="g_admin"
profile_scope="g_profile"
user_module_path="/usr/lib/glewlwyd/user"
client_module_path="/usr/lib/glewlwyd/client"
user_auth_scheme_module_path="/usr/lib/glewlwyd/scheme"
plugin_module_path="/usr/lib/glewlwyd/plugin"
use_secure_connection=true
secure_connection_key_file="{folder}/tls.key"
secure_connection_pem_file="{folder}/tls.pem"
hash_algorithm="SHA512"
database={{ type="sqlite3"; path="{folder}/glewlwyd.db"; }};
"""


class Glewlwyd:
    """Over TLS, with the public client `gatepass`, and alice in the groups dev and ops."""

    _PASSWORD = "correct horse"

    def __init__(self, folder):
        self._folder, self._port = folder, free_port()
        self.ca, self._leaf = _tls()
        self.base = f"https://127.0.0.1:{self._port}"
        self.url = f"{self.base}/api/oidc"
        self.redirect_port = free_port()

    @property
    def settings(self):
        ports = [self.redirect_port]
        return {"issuer": self.url, "clientId": CLIENT, "ca": self.ca, "redirectPorts": ports}

    @contextmanager
    def running(self):
        program, folder = require("glewlwyd"), self._folder
        (folder / "tls.pem").write_bytes(certificate_pem(self._leaf.certificate))
        (folder / "tls.key").write_bytes(keys.private_key_pem(self._leaf.key))
        config = _GLEWLWYD_CONFIG.format(port=self._port, base=self.base, folder=folder)
        (folder / "glewlwyd.conf").write_text(config)
        with closing(sqlite3.connect(folder / "glewlwyd.db")) as database:
            database.executescript("PRAGMA synchronous = OFF;" + _GLEWLWYD_SCHEMA.read_text())
            database.execute(
                "UPDATE g_user_module_instance SET gumi_parameters = "
                "json_set(gumi_parameters, '$.\"data-format\".groups', json(?))",
                [json.dumps({"multiple": True, "read": True, "write": True})],
            )
            database.commit()
        with (folder / "glewlwyd.log").open("wb") as log:
            argv = [program, "-c", folder / "glewlwyd.conf"]
            process = subprocess.Popen(argv, stdout=log, stderr=log)
        try:
            until(self._listens, "glewlwyd to listen")
            self._set_up()
            yield self
        finally:
            process.kill()
            process.wait()

    async def visit(self, url):
        """What alice does with that URL in a browser: log in, consent, and go on."""

        def browse():
            with self._browser("alice", self._PASSWORD) as browser:
                browser.put(f"/api/auth/grant/{CLIENT}", json={"scope": "openid"})
                sent_on = browser.get(f"{url}&g_continue").headers["Location"]
                if not sent_on.startswith(self.base):
                    browser.get(sent_on).raise_for_status()

        await asyncio.to_thread(browse)

    def rotate(self):
        """A new signing key, and the old one withdrawn."""
        with self._browser("admin", "password") as admin:
            admin.put("/api/mod/plugin/oidc", json=self._plugin()).raise_for_status()
            admin.put("/api/mod/plugin/oidc/reset").raise_for_status()

    def _listens(self):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self._port)):
            return True
        return False

    @contextmanager
    def _browser(self, username, password):
        verify = ssl.create_default_context(cadata=self.ca)
        with httpx.Client(base_url=self.base, verify=verify, trust_env=False, timeout=30) as client:
            credentials = {"username": username, "password": password}
            client.post("/api/auth/", json=credentials).raise_for_status()
            yield client

    def _set_up(self):
        alice = {
            "username": "alice",
            "password": self._PASSWORD,
            "email": "alice@example.com",
            "scope": ["openid", "g_profile"],
            "groups": ["dev", "ops"],
        }
        client = {
            "client_id": CLIENT,
            "confidential": False,
            "redirect_uri": [f"http://127.0.0.1:{self.redirect_port}/callback"],
            "authorization_type": ["code", "device_authorization"],
            "scope": [],
        }
        with self._browser("admin", "password") as admin:
            for path, body in (("mod/plugin", self._plugin()), ("user", alice), ("client", client)):
                made = admin.post(f"/api/{path}/", json=body | {"enabled": True})
                assert made.is_success, made.text

    def _plugin(self):
        key = RSAKey.generate_key(2048)
        parameters = {
            "iss": self.url,
            "jwt-type": "rsa",
            "jwt-key-size": "256",
            "key": key.as_pem(private=True).decode(),
            "cert": key.as_pem(private=False).decode(),
            "jwks-show": True,
            "oauth-as-iss-id": True,
            "access-token-duration": 600,
            "refresh-token-duration": 600,
            "code-duration": 600,
            "auth-type-code-enabled": True,
            "auth-type-device-enabled": True,
            "device-authorization-expiration": 600,
            "device-authorization-interval": 1,
            "pkce-allowed": True,
            "pkce-required": True,
            "subject-type": "public",
            "email-claim": "mandatory",
            "allowed-scope": ["openid"],
            "claims": [{"name": "groups", "user-property": "groups", "mandatory": True}],
        }
        return {"module": "oidc", "name": "oidc", "display_name": "OIDC", "parameters": parameters}
