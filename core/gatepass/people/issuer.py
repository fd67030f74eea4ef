"""Calls to an OpenID Connect issuer: verified, bounded, and never redirected."""

import ssl
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import aiohttp
from yarl import URL

from gatepass.aauth.encoding import read_object
from gatepass.people.networks import proxy_for
from gatepass.people.oidc import DISCOVERY_PATH, IssuerError, Metadata, check_url, read_metadata

MAX_ANSWER_BYTES = 256 << 10
_ANSWER_SECONDS = 8.0
_HEADERS = {"Accept": "application/json", "Accept-Encoding": "identity", "User-Agent": "gatepass"}


class IssuerUnreachableError(IssuerError):
    """Asking again may bring an answer."""


class Issuer:
    """With `ca`, those certificates alone verify it. Its methods raise `IssuerError`."""

    def __init__(self, url: str, ca: str | None = None, *, development: bool = False) -> None:
        self.url, self._ca, self.development = url, ca, development

    async def discover(self) -> Metadata:
        return read_metadata(await self.get(self.url.rstrip("/") + DISCOVERY_PATH), self.url)

    async def get(self, url: str) -> dict[str, Any]:
        status, document = await self._ask("GET", url, None)
        if status != 200 or document is None:
            raise IssuerError(f"{url} answered {status}" + (", not in JSON" * (status == 200)))
        return document

    async def post(self, url: str, form: Mapping[str, str]) -> dict[str, Any]:
        """The answer, which for a refusal has `error`."""
        status, document = await self._ask("POST", url, form)
        if document is None or (status != 200 and "error" not in document):
            raise IssuerError(f"{url} answered {status}; is the client registered as a public one?")
        return document

    @cached_property
    def _tls(self) -> ssl.SSLContext:
        try:
            return ssl.create_default_context(cadata=self._ca)
        except (ssl.SSLError, TypeError, ValueError):
            raise IssuerError("the issuer's `ca` is not PEM certificates") from None

    async def _ask(
        self, method: str, url: str, form: Mapping[str, str] | None
    ) -> tuple[int, dict[str, Any] | None]:
        origin = check_url(url, development=self.development)
        try:
            async with (
                aiohttp.ClientSession(
                    timeout=aiohttp.ClientTimeout(_ANSWER_SECONDS),
                    cookie_jar=aiohttp.DummyCookieJar(),
                    auto_decompress=False,
                ) as http,
                http.request(
                    method,
                    URL(url, encoded=True),
                    data=form,
                    headers=_HEADERS,
                    allow_redirects=False,
                    ssl=self._tls if origin.scheme == "https" else True,
                    proxy=proxy_for(origin.host, origin.port),
                ) as response,
            ):
                body = bytearray()
                async for chunk in response.content.iter_any():
                    body += chunk
                    if len(body) > MAX_ANSWER_BYTES:
                        raise IssuerError(f"{url} sent over {MAX_ANSWER_BYTES:,} bytes")
        except aiohttp.ClientConnectorCertificateError as error:
            raise IssuerError(f"{origin} is not trusted: {error.certificate_error}") from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            # Not its message, which may quote a proxy's password.
            why = getattr(error, "strerror", None) or type(error).__name__
            raise IssuerUnreachableError(f"cannot reach {origin}: {why}") from None
        if response.status >= 500:
            raise IssuerUnreachableError(f"{url} answered {response.status}")
        try:
            return response.status, read_object(bytes(body))
        except ValueError:
            return response.status, None
