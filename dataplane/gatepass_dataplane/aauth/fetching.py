"""One guarded GET. Importing this costs a gateway aiohttp, so it waits for the first issuer."""

import re
import socket
import ssl
from collections.abc import Mapping, Sequence
from email.utils import mktime_tz, parsedate_tz
from functools import lru_cache
from time import time
from typing import NamedTuple

import aiohttp
from aiohttp.abc import AbstractResolver, ResolveResult
from yarl import URL

from gatepass.http.origins import Origin
from gatepass.permissions.addresses import Address
from gatepass_dataplane.aauth.reach import FetchError, Reach
from gatepass_dataplane.gateway.upstreams import MAX_DIALLED, Resolver, resolve

MAX_DOCUMENT_BYTES = 64 << 10
_RESOLVE_SECONDS = 4.0
_MAX_AGE = re.compile(r'(?:^|,)\s*max-age="?([0-9]{1,10})')
_NOT_CACHED = re.compile(r"(?:^|,)\s*no-(?:store|cache)\s*(?:,|$)")


class Document(NamedTuple):
    body: bytes
    fresh_seconds: float | None
    """As its server advises, if it does."""


class _Checked(AbstractResolver):
    """Whatever the name, the addresses that were checked."""

    def __init__(self, addresses: Sequence[Address]) -> None:
        self._addresses = addresses

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_INET
    ) -> list[ResolveResult]:
        return [
            ResolveResult(
                hostname=host,
                host=str(each),
                port=port,
                family=socket.AF_INET if each.version == 4 else socket.AF_INET6,
                proto=0,
                flags=socket.AI_NUMERICHOST,
            )
            for each in self._addresses
        ]

    async def close(self) -> None:
        """It holds nothing."""


async def fetch(origin: Origin, target: str, reach: Reach, resolver: Resolver) -> Document:
    """The caller sets the deadline. Raises `FetchError`."""
    reach.check(origin)
    found = await resolve(origin.host, resolver, _RESOLVE_SECONDS)
    if not (addresses := reach.admitted(origin, found)[:MAX_DIALLED]):
        raise FetchError(f"{origin} has no address" + (" that is admitted" if found else ""))
    try:
        return await _get(origin, target, addresses, reach.ca)
    except aiohttp.ClientConnectorCertificateError as error:
        raise FetchError(f"{origin}: {error.certificate_error}") from None
    except (aiohttp.ClientError, OSError, ValueError) as error:
        raise FetchError(f"{origin}: {type(error).__name__}") from None


async def _get(
    origin: Origin, target: str, addresses: Sequence[Address], ca: str | None
) -> Document:
    # aiohttp dials a host that looks like an address without asking its resolver. So it gets none.
    url = URL(f"{origin.scheme}://checked.invalid:{origin.port}{target}", encoded=True)
    is_tls = origin.scheme == "https"
    async with (
        aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(resolver=_Checked(addresses), force_close=True),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            trust_env=False,
        ) as session,
        session.get(
            url,
            headers={
                "Host": origin.authority,
                "Accept": "application/json, application/jwk-set+json",
                "Accept-Encoding": "identity",
                "User-Agent": "gatepass",
            },
            allow_redirects=False,
            ssl=_tls_context(ca) if is_tls else True,
            server_hostname=origin.host if is_tls else None,
        ) as response,
    ):
        if response.status != 200:
            raise FetchError(f"{origin} answered {response.status}")
        body = bytearray()
        async for chunk in response.content.iter_any():
            body += chunk
            if len(body) > MAX_DOCUMENT_BYTES:
                raise FetchError(f"{origin} sent over {MAX_DOCUMENT_BYTES} bytes")
        return Document(bytes(body), fresh_seconds(response.headers, time()))


def fresh_seconds(headers: Mapping[str, str], now: float) -> float | None:
    """RFC 9111, section 4.2."""
    control = headers.get("Cache-Control", "").lower()
    if _NOT_CACHED.search(control):
        return 0
    if max_age := _MAX_AGE.search(control):
        age = headers.get("Age", "")
        return int(max_age[1]) - (int(age) if re.fullmatch("[0-9]{1,10}", age) else 0)
    if "Expires" not in headers:
        return None
    try:
        expires = parsedate_tz(headers["Expires"])
        return mktime_tz(expires) - now if expires else 0
    except (ValueError, OverflowError):
        return 0


@lru_cache(maxsize=8)
def _tls_context(ca: str | None) -> ssl.SSLContext:
    context = ssl.create_default_context()
    if ca:
        context.load_verify_locations(cadata=ca)
    return context
