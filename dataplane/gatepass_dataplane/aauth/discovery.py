"""From an issuer's name to its key: two fetches, behind caches that strangers cannot crowd."""

import asyncio
import hashlib
import re
import time
from collections import Counter
from collections.abc import Hashable, Mapping
from functools import partial
from typing import NamedTuple

from gatepass.aauth import issuers
from gatepass.aauth.errors import Code, SignatureError, Step
from gatepass.aauth.keys import PublicKey
from gatepass.aauth.messages import KeyRef, Options
from gatepass.errors import InvalidValueError
from gatepass.http.origins import parse_origin
from gatepass.logs import get_logger
from gatepass.resources.aauth_policy import AAuthPolicySpec
from gatepass_dataplane.aauth.reach import FetchError, Reach
from gatepass_dataplane.aauth.shelves import BusyError, Capacity, Clock, KeySet, Shelf
from gatepass_dataplane.gateway.upstreams import Resolver

TIMEOUT = 5.0
STRANGERS = Capacity(entries=1024, bytes=4 << 20, fetches=16)
LISTED = Capacity(entries=512, bytes=4 << 20, fetches=64)
"""For each policy."""
UNUSUAL_PER_MINUTE = 8
_LOGGED_PER_MINUTE = 30
_MINUTE = 60.0
_DOCUMENTS = frozenset(
    f"aauth-{role}.json" for role in ("agent", "person", "access", "resource", "issuer")
)
_URL = re.compile(r"([^/]*//[^/?]*)/?(.*)")

log = get_logger()


class Source(NamedTuple):
    """All the settings that bear on what a fetch yields."""

    reach: Reach
    options: Options
    jwks_origins: tuple[str, ...] = ()
    interval: float = _MINUTE


async def load_keys(issuer: str, dwk: str, source: Source, resolver: Resolver) -> KeySet:
    """Raises `FetchError`, or `SignatureError` for a document that is wrong."""
    from gatepass_dataplane.aauth.fetching import fetch

    try:
        async with asyncio.timeout(TIMEOUT):
            home = parse_origin(issuer)
            metadata = await fetch(home, f"/.well-known/{dwk}", source.reach, resolver)
            parts = _URL.fullmatch(issuers.read_metadata(metadata.body, issuer, source.options))
            assert parts
            origin = parse_origin(parts[1].lower())
            if origin != home and str(origin) not in source.jwks_origins:
                detail = f"{issuer} keeps its JWKS at another origin, which is not admitted"
                raise SignatureError(Code.INVALID_KEY, Step.DISCOVERY, detail)
            jwks = await fetch(origin, f"/{parts[2]}", source.reach, resolver)
    except TimeoutError:
        raise FetchError(f"{issuer} took over {TIMEOUT:g} s") from None
    except InvalidValueError:
        raise FetchError(f"{issuer} or its jwks_uri is no server's URL") from None
    return KeySet(issuers.read_jwks(jwks.body), len(jwks.body), jwks.fresh_seconds)


async def discover_once(
    wanted: KeyRef, options: Options, resolver: Resolver, *, ca: str | None = None
) -> PublicKey:
    """As for an issuer that no policy lists, but with no cache, and with the cause of a failure."""
    loopback = options.allow_loopback_http
    source = Source(Reach(loopback, loopback, ca=ca), options)
    try:
        found = await load_keys(wanted.issuer, wanted.dwk, source, resolver)
    except FetchError as error:
        raise SignatureError(Code.INVALID_KEY, Step.DISCOVERY, str(error)) from None
    if wanted.kid not in found.keys:
        raise issuers.unknown_key(wanted.issuer, wanted.kid)
    return found.keys[wanted.kid]


class Discovery:
    """A gateway's caches: one for each policy's listed issuers, and one for everybody else."""

    def __init__(self, resolver: Resolver, clock: Clock = time.monotonic) -> None:
        self._resolver, self._clock = resolver, clock
        self.strangers = Shelf(STRANGERS, clock)
        self._listed: dict[str, Shelf] = {}
        self._unusual: Counter[str] = Counter()
        self._logged = 0
        self._next_pruning = clock() + _MINUTE

    def listed_by(self, policy: str) -> Shelf:
        if (shelf := self._listed.get(policy)) is None:
            shelf = self._listed[policy] = Shelf(LISTED, self._clock)
        return shelf

    def ration_unusual(self, wanted: KeyRef) -> None:
        """Each port and `dwk` is a new fetch, so by varying them anyone could flood a server."""
        host = wanted.issuer.partition("//")[2]
        name = re.sub(r":[0-9]+$", "", host)
        if wanted.dwk in _DOCUMENTS and (name == host or issuers.is_loopback(name)):
            return
        is_untracked = name not in self._unusual and len(self._unusual) >= STRANGERS.entries
        if is_untracked or self._unusual[name] >= UNUSUAL_PER_MINUTE:
            raise BusyError("too many documents of this issuer are being looked up")
        self._unusual[name] += 1

    async def load(self, wanted: KeyRef, source: Source, is_listed: bool) -> KeySet:
        try:
            return await load_keys(wanted.issuer, wanted.dwk, source, self._resolver)
        except (FetchError, SignatureError) as error:
            self._logged += not is_listed
            if is_listed or self._logged <= _LOGGED_PER_MINUTE:
                log.warning("discovery failed", issuer=wanted.issuer, cause=str(error))
            if isinstance(error, SignatureError):
                raise
        detail = f"the keys of {wanted.issuer} could not be fetched; the gateway's log says why"
        raise SignatureError(Code.INVALID_KEY, Step.DISCOVERY, detail)

    def prune(self) -> None:
        if self._clock() < self._next_pruning:
            return
        self._next_pruning, self._logged = self._clock() + _MINUTE, 0
        self._unusual.clear()
        for shelf in (self.strangers, *self._listed.values()):
            shelf.prune()
        self._listed = {policy: shelf for policy, shelf in self._listed.items() if shelf}

    def close(self) -> None:
        for shelf in (self.strangers, *self._listed.values()):
            shelf.close()


class Keyring:
    """One policy's view of the caches. An entry serves only the settings that it was fetched by."""

    def __init__(self, policy: str, spec: AAuthPolicySpec, discovery: Discovery) -> None:
        self._policy, self._discovery = policy, discovery
        self._listed = frozenset(spec.issuers)
        self._static = {
            each.issuer: issuers.read_jwks(each.jwks.encode()) for each in spec.static_keys
        }
        settings, insecure = spec.discovery, spec.allow_insecure_http_issuer
        options = Options(strict=spec.strict_drafts, allow_loopback_http=insecure)
        interval = settings.refetch_interval.total_seconds()
        wide = Reach(True, insecure, settings.networks, settings.ca)
        self._sources = {
            True: Source(wide, options, settings.jwks_origins, interval),
            False: Source(
                Reach(insecure, insecure), options, settings.jwks_origins, max(interval, _MINUTE)
            ),
        }
        self._tags = {
            is_listed: hashlib.sha256(repr(source).encode()).digest()
            for is_listed, source in self._sources.items()
        }

    def at_hand(self, wanted: KeyRef) -> PublicKey | None:
        if wanted.issuer in self._static:
            return self._static[wanted.issuer].get(wanted.kid)
        shelf, name = self._place(wanted)
        return shelf.fresh_key(name, wanted.kid)

    async def latest(self, wanted: KeyRef, tried: PublicKey | None) -> PublicKey:
        """Fetched anew, if the rate allows. Raises `SignatureError` or `BusyError`."""
        if (key := self.at_hand(wanted)) and key is not tried:
            return key  # another request's fetch has just ended
        keys: Mapping[str, PublicKey] | None = self._static.get(wanted.issuer)
        if keys is None:
            shelf, name = self._place(wanted)
            is_stranger = shelf is self._discovery.strangers
            if is_stranger and name not in shelf:
                self._discovery.ration_unusual(wanted)
            source = self._sources[wanted.issuer in self._listed]
            load = partial(self._discovery.load, wanted, source, not is_stranger)
            entry = await shelf.refreshed(name, load, source.interval, wanted.kid)
            if not entry.keys and (failure := entry.failure):
                raise SignatureError(failure.code, failure.step, failure.detail)
            keys = entry.keys
        if wanted.kid not in keys:
            raise issuers.unknown_key(wanted.issuer, wanted.kid)
        return keys[wanted.kid]

    def _place(self, wanted: KeyRef) -> tuple[Shelf, Hashable]:
        is_listed = wanted.issuer in self._listed
        name = self._tags[is_listed], wanted.issuer, wanted.dwk
        # Anyone may write a listed issuer's name beside a `dwk` of their own.
        if is_listed and wanted.dwk in _DOCUMENTS:
            return self._discovery.listed_by(self._policy), name
        return self._discovery.strangers, name
