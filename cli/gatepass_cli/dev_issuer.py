"""An OpenID Connect issuer for trying Gatepass on one machine. It asks for no password."""

import html
import os
import secrets
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Any

from aiohttp import web
from yarl import URL

from gatepass import keys
from gatepass.aauth.jwts import write_jwt
from gatepass.aauth.keys import SigningKey
from gatepass.errors import InvalidValueError
from gatepass.identities import check_identity
from gatepass.people.flows import LOOPBACK
from gatepass.people.oidc import DEVICE_GRANT, DISCOVERY_PATH, challenge_for
from gatepass.pki.sessions import check_groups
from gatepass.tunnel.sockets import listening_socket
from gatepass_dataplane.sidecar.owners import endpoint, owner_of

_LIFETIME_SECONDS = 300
_MAX_WAITING = 1000

Users = Mapping[str, tuple[str, ...]]
"""Each one's groups."""


def parse_users(texts: Iterable[str]) -> Users:
    users = {}
    for text in texts:
        name, _, groups = text.partition("=")
        if name in users:
            raise InvalidValueError(f"the user {name!r} is named twice")
        users[check_identity(name)] = check_groups(groups.split(",") if groups else ())
    return users


@dataclass
class _Attempt:
    asked: Mapping[str, str]
    user: str | None = None
    user_code: str | None = None
    """Only the device flow has one."""
    ends: float = field(default_factory=lambda: time.monotonic() + _LIFETIME_SECONDS)


class DevIssuer:
    """Its key lasts as long as it runs, and it knows every client."""

    url: str

    def __init__(self, users: Users) -> None:
        self._users = users
        self._key = SigningKey(keys.private_key_pem(keys.generate_key()))
        self._attempts: dict[str, _Attempt] = {}

    @asynccontextmanager
    async def serving(self, port: int) -> AsyncIterator[None]:
        application = web.Application(middlewares=[self._only_for_us])
        application.add_routes(
            [
                web.get(DISCOVERY_PATH, self._metadata),
                web.get("/jwks", self._jwks),
                web.get("/authorize", self._authorize),
                web.post("/device", self._start_device),
                web.get("/device", self._confirm_device),
                web.post("/token", self._token),
            ]
        )
        runner = web.AppRunner(application, access_log=None, shutdown_timeout=1)
        await runner.setup()
        try:
            listener = await listening_socket(LOOPBACK, port)
            self.url = f"http://{LOOPBACK}:{listener.getsockname()[1]}"
            await web.SockSite(runner, listener).start()
            yield
        finally:
            await runner.cleanup()

    @web.middleware
    async def _only_for_us(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        if not _is_from_this_user(request):
            raise web.HTTPForbidden(text="this issuer serves only the user who started it")
        # A web page could point a name of its own at loopback, and read our answers.
        if f"http://{request.host}" != self.url:
            raise web.HTTPMisdirectedRequest(text=f"this issuer is {self.url}")
        return await handler(request)

    async def _metadata(self, _: web.Request) -> web.Response:
        return web.json_response(
            {
                "issuer": self.url,
                "jwks_uri": f"{self.url}/jwks",
                "authorization_endpoint": f"{self.url}/authorize",
                "device_authorization_endpoint": f"{self.url}/device",
                "token_endpoint": f"{self.url}/token",
                "response_types_supported": ["code"],
                "subject_types_supported": ["public"],
                "id_token_signing_alg_values_supported": [self._key.algorithm],
                "code_challenge_methods_supported": ["S256"],
                "authorization_response_iss_parameter_supported": True,
            }
        )

    async def _jwks(self, _: web.Request) -> web.Response:
        return web.json_response(self._key.jwks())

    async def _authorize(self, http: web.Request) -> web.Response:
        asked = dict(http.query)
        try:
            back = URL(asked.get("redirect_uri", ""))
        except ValueError:
            back = URL()
        if back.scheme != "http" or back.host != LOOPBACK or back.user or back.password:
            raise web.HTTPBadRequest(text=f"redirect_uri must be on http://{LOOPBACK}")
        if not asked.get("code_challenge") or asked.get("code_challenge_method") != "S256":
            raise web.HTTPBadRequest(text="PKCE with S256 is required")
        if (user := self._chosen(asked)) is None:
            return self._choices(http)
        code, state = self._keep(_Attempt(asked, user)), asked.get("state", "")
        raise web.HTTPFound(back.update_query(code=code, state=state, iss=self.url))

    async def _start_device(self, http: web.Request) -> web.Response:
        user_code = secrets.token_hex(4).upper()
        code = self._keep(_Attempt(await _form(http), user_code=user_code))
        return web.json_response(
            {
                "device_code": code,
                "user_code": user_code,
                "verification_uri": f"{self.url}/device?user_code={user_code}",
                "expires_in": _LIFETIME_SECONDS,
                "interval": 1,
            }
        )

    async def _confirm_device(self, http: web.Request) -> web.Response:
        shown = http.query.get("user_code", "")
        attempt = next((each for each in self._live().values() if each.user_code == shown), None)
        if attempt is None or attempt.user is not None:
            raise web.HTTPNotFound(text="no device is waiting with that code")
        attempt.user = self._chosen({**attempt.asked, **http.query})
        if attempt.user is None:
            return self._choices(http)
        return web.Response(text="Confirmed. Return to the terminal.\n")

    async def _token(self, http: web.Request) -> web.Response:
        form = await _form(http)
        is_device = form.get("grant_type") == DEVICE_GRANT
        code = form.get("device_code" if is_device else "code", "")
        attempt = self._live().get(code)
        if attempt is not None and attempt.user is None:
            return web.json_response({"error": "authorization_pending"}, status=400)
        self._attempts.pop(code, None)
        if attempt is None or not _is_from_asker(form, attempt.asked):
            return web.json_response({"error": "invalid_grant"}, status=400)
        token = write_jwt(self._key, "JWT", self._claims(attempt), legacy=False)
        return web.json_response({"id_token": token, "access_token": "-", "token_type": "Bearer"})

    def _claims(self, attempt: _Attempt) -> dict[str, Any]:
        now, asked = int(time.time()), attempt.asked
        return {
            "iss": self.url,
            "sub": attempt.user,
            "aud": asked.get("client_id"),
            "iat": now,
            "exp": now + _LIFETIME_SECONDS,
            "jti": secrets.token_urlsafe(),
            "groups": self._users[attempt.user or ""],
        } | ({"nonce": asked["nonce"]} if "nonce" in asked else {})

    def _chosen(self, asked: Mapping[str, str]) -> str | None:
        only = next(iter(self._users)) if len(self._users) == 1 else None
        user = asked.get("login_hint", only)
        return user if user in self._users else None

    def _choices(self, http: web.Request) -> web.Response:
        links = ((str(http.rel_url.update_query(login_hint=user)), user) for user in self._users)
        items = (f'<li><a href="{html.escape(to)}">{html.escape(user)}</a>' for to, user in links)
        page = f"<!doctype html><title>Gatepass</title><h1>Log in as</h1><ul>{''.join(items)}</ul>"
        return web.Response(text=page, content_type="text/html")

    def _keep(self, attempt: _Attempt) -> str:
        if len(self._live()) >= _MAX_WAITING:
            raise web.HTTPTooManyRequests(text="too many logins are waiting")
        self._attempts[code := secrets.token_urlsafe()] = attempt
        return code

    def _live(self) -> dict[str, _Attempt]:
        now = time.monotonic()
        self._attempts = {code: each for code, each in self._attempts.items() if each.ends > now}
        return self._attempts


def _is_from_this_user(http: web.Request) -> bool:
    """Only Linux can tell."""
    if sys.platform != "linux":
        return True
    peer, local = http.get_extra_info("peername"), http.get_extra_info("sockname")
    return bool(peer and local) and owner_of(endpoint(peer), endpoint(local)) == os.geteuid()


async def _form(http: web.Request) -> dict[str, str]:
    form = await http.clone(client_max_size=8 << 10).post()
    return {name: value for name, value in form.items() if isinstance(value, str)}


def _is_from_asker(form: Mapping[str, str], asked: Mapping[str, str]) -> bool:
    proof = challenge_for(form.get("code_verifier", ""))
    return asked.get("code_challenge", proof) == proof and all(
        form.get(name) == asked.get(name) for name in ("client_id", "redirect_uri")
    )
