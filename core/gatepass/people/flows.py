"""The two ways to an ID token: a browser on this machine (RFC 8252), or on another (RFC 8628)."""

import asyncio
import secrets
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, urlencode

from aiohttp import web
from pydantic import AliasChoices, Field, ValidationError

from gatepass.errors import GatepassError
from gatepass.people.issuer import Issuer, IssuerUnreachableError
from gatepass.people.oidc import (
    DEVICE_GRANT,
    IssuerError,
    LoginTerms,
    Message,
    Metadata,
    challenge_for,
    check_url,
    fault,
    printable,
)
from gatepass.tunnel.sockets import listening_socket

LOOPBACK = "127.0.0.1"
CALLBACK_PATH = "/callback"
_SLOW_DOWN_SECONDS = 5
_LONGEST_INTERVAL_SECONDS = 60
_PRIVATE = {"Cache-Control": "no-store", "Referrer-Policy": "no-referrer"}

Show = Callable[[str, str | None], None]
"""Tells the person which URL to visit, and the code that it will ask for, if any."""


class _DeviceCode(Message):
    device_code: str = Field(repr=False)
    user_code: str
    verification_uri: str = Field(
        validation_alias=AliasChoices("verification_uri", "verification_url")
    )
    verification_uri_complete: str | None = None
    expires_in: float = Field(gt=0, allow_inf_nan=False)
    interval: float = Field(default=5, ge=0, allow_inf_nan=False)


@dataclass(frozen=True)
class Flows:
    """The caller sets the deadline. Access and refresh tokens are dropped unread."""

    issuer: Issuer
    terms: LoginTerms
    nonce: str
    show: Show
    hint: str | None = None

    async def in_browser(self, ports: Sequence[int] = ()) -> str:
        metadata = await self.issuer.discover()
        page = self._endpoint(metadata, "authorization_endpoint")
        token_endpoint = self._endpoint(metadata, "token_endpoint")
        state, verifier = secrets.token_urlsafe(32), secrets.token_urlsafe(48)
        async with _redirection(state, ports or self.terms.redirect_ports or (0,)) as (uri, answer):
            query = self._asking(verifier) | {"response_type": "code", "state": state}
            encoded = urlencode(query | {"redirect_uri": uri}, quote_via=quote)
            self.show(f"{page}{'&' if '?' in page else '?'}{encoded}", None)
            code = _code_in(await answer, metadata)
        form = {"grant_type": "authorization_code", "code": code, "redirect_uri": uri}
        return _id_token_in(await self._redeem(token_endpoint, form, verifier))

    async def on_device(self, sleep: Callable[[float], Awaitable[None]] = asyncio.sleep) -> str:
        if not self.terms.device_flow:
            raise GatepassError("this Gateway does not allow the device flow")
        metadata = await self.issuer.discover()
        token_endpoint = self._endpoint(metadata, "token_endpoint")
        # Some issuers honour a nonce and PKCE here too. The others must ignore them.
        verifier = secrets.token_urlsafe(48)
        answer = await self.issuer.post(
            self._endpoint(metadata, "device_authorization_endpoint"), self._asking(verifier)
        )
        try:
            device = _DeviceCode.model_validate(_unless_refused(answer))
        except ValidationError as error:
            raise IssuerError(f"the issuer's device code is unusable: {fault(error)}") from None
        page = device.verification_uri_complete or device.verification_uri
        check_url(page, development=self.issuer.development)
        self.show(page, printable(device.user_code))

        form = {"grant_type": DEVICE_GRANT, "device_code": device.device_code}
        interval, left = max(device.interval, 1), device.expires_in
        while left > 0:
            await sleep(interval)
            left -= interval
            try:
                answer = await self._redeem(token_endpoint, form, verifier)
            except IssuerUnreachableError:
                interval = max(interval, min(interval * 2, _LONGEST_INTERVAL_SECONDS))
                continue
            if answer.get("error") == "slow_down":
                interval += _SLOW_DOWN_SECONDS
            elif answer.get("error") != "authorization_pending":
                return _id_token_in(answer)
        raise IssuerError("the code expired before the issuer confirmed it")

    def _asking(self, verifier: str) -> dict[str, str]:
        return {
            "client_id": self.terms.client_id,
            "scope": " ".join(self.terms.scopes),
            "nonce": self.nonce,
            "code_challenge": challenge_for(verifier),
            "code_challenge_method": "S256",
        } | ({"login_hint": self.hint} if self.hint else {})

    async def _redeem(self, url: str, form: dict[str, str], verifier: str) -> dict[str, Any]:
        proof = {"client_id": self.terms.client_id, "code_verifier": verifier}
        return await self.issuer.post(url, form | proof)

    def _endpoint(self, metadata: Metadata, name: str) -> str:
        url: str | None = getattr(metadata, name)
        if not url:
            raise IssuerError(f"the issuer does not offer this flow: it has no {name}")
        check_url(url, development=self.issuer.development)
        return url


@asynccontextmanager
async def _redirection(
    state: str, ports: Sequence[int]
) -> AsyncIterator[tuple[str, Awaitable[Mapping[str, str]]]]:
    """The redirect URI, and the query that comes to it. One without `state` changes nothing."""
    answer: asyncio.Future[Mapping[str, str]] = asyncio.get_running_loop().create_future()

    async def arrive(http: web.Request) -> web.Response:
        shown = http.query.get("state", "").encode(errors="replace")
        if answer.done() or not secrets.compare_digest(shown, state.encode()):
            text = "This is not the login that Gatepass is waiting for.\n"
            return web.Response(status=400, text=text, headers=_PRIVATE)
        answer.set_result(dict(http.query))
        text = "Gatepass has the issuer's answer. Close this page, and return to the terminal.\n"
        return web.Response(text=text, headers=_PRIVATE)

    application = web.Application()
    application.router.add_get(CALLBACK_PATH, arrive, allow_head=False)
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        listener = await _first_free(ports)
        await web.SockSite(runner, listener).start()
        yield f"http://{LOOPBACK}:{listener.getsockname()[1]}{CALLBACK_PATH}", answer
    finally:
        await runner.cleanup()


async def _first_free(ports: Sequence[int]) -> socket.socket:
    for port in ports:
        with suppress(GatepassError, OverflowError):
            return await listening_socket(LOOPBACK, port)
    raise GatepassError(
        f"cannot listen on {LOOPBACK}, port {' or '.join(map(str, ports))}, for the issuer's "
        "redirect; free one, or use --device"
    )


def _code_in(query: Mapping[str, str], metadata: Metadata) -> str:
    # RFC 9207: a code from one issuer must not be sent to another.
    is_promised = "code" in query and metadata.authorization_response_iss_parameter_supported
    if ("iss" in query or is_promised) and query.get("iss") != metadata.issuer:
        raise IssuerError(f"the browser's answer is not from {metadata.issuer}")
    if not (code := _unless_refused(query).get("code")):
        raise IssuerError("the issuer sent the browser back without a code")
    return str(code)


def _id_token_in(answer: Mapping[str, Any]) -> str:
    if not isinstance(token := _unless_refused(answer).get("id_token"), str):
        raise IssuerError("the issuer gave no ID token; is the client allowed the scope `openid`?")
    return token


def _unless_refused(answer: Mapping[str, Any]) -> Mapping[str, Any]:
    if "error" in answer:
        words = (answer["error"], answer.get("error_description"))
        raise IssuerError(f"the issuer refused: {': '.join(printable(w) for w in words if w)}")
    return answer
