"""The keys that issuers publish, fetched when they are needed and never in a flood."""

import asyncio
import math
import time
from collections.abc import Callable
from functools import lru_cache

from gatepass.aauth.jwts import Jwt
from gatepass.people.id_tokens import IssuerKey, is_signed, read_keys
from gatepass.people.issuer import Issuer
from gatepass.people.oidc import IssuerError
from gatepass.resources.access import Login

FRESH_SECONDS = 300.0
"""So a key that the issuer withdraws counts for no longer than this."""
SPACING_SECONDS = 2.0
_MAX_ISSUERS = 64


class IssuerKeys:
    """A token that no known key signed waits for the next fetch, which all who wait share.

    So the first login after a rotation succeeds, and forged tokens cannot hurry the fetches.
    """

    def __init__(
        self,
        issuer: Issuer,
        *,
        spacing: float = SPACING_SECONDS,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._issuer, self._spacing, self._clock = issuer, spacing, clock
        self._keys: tuple[IssuerKey, ...] = ()
        self._fetched_at = self._tried_at = -math.inf
        self._fetching: asyncio.Task[str | None] | None = None

    async def for_token(self, token: Jwt) -> tuple[IssuerKey, ...]:
        """Raises `IssuerError`. Keys that are no longer fresh are never used."""
        if self._clock() - self._fetched_at < FRESH_SECONDS and is_signed(token, self._keys):
            return self._keys
        if self._fetching is None or self._fetching.done():
            self._fetching = asyncio.create_task(self._fetch())
        if failure := await asyncio.shield(self._fetching):
            raise IssuerError(failure)
        return self._keys

    async def _fetch(self) -> str | None:
        """The failure is returned, not raised: everyone who waited for it may have left."""
        await asyncio.sleep(max(0, self._tried_at + self._spacing - self._clock()))
        self._tried_at = self._clock()
        try:
            metadata = await self._issuer.discover()
            self._keys = read_keys(await self._issuer.get(metadata.jwks_uri))
        except IssuerError as error:
            return str(error)
        self._fetched_at = self._tried_at
        return None


class Issuers:
    """A change to how an issuer is verified forgets its keys."""

    def __init__(self) -> None:
        self._keys = lru_cache(_MAX_ISSUERS)(_keys_of)

    def of(self, login: Login) -> IssuerKeys:
        return self._keys(login.issuer, login.ca, login.development)


def _keys_of(url: str, ca: str | None, development: bool) -> IssuerKeys:
    return IssuerKeys(Issuer(url, ca, development=development))
