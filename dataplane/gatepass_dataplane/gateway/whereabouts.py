"""Where claimed names lead, so that no tunnel reaches those servers under another name."""

import asyncio
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field

from gatepass.permissions.addresses import Address, claimed_addresses, fixed_addresses, overlap
from gatepass.permissions.claims import Claim, Standing
from gatepass_dataplane.gateway.upstreams import Resolver, resolve

FRESH_SECONDS = 5.0
# A name may answer with a few of its addresses at a time, and a former primary still has the data.
REMEMBERED_SECONDS = 3600.0
_LOOKUP_SECONDS = 3.0
_MAX_REMEMBERED = 256
_NEVER = float("-inf")


@dataclass
class _Name:
    seen: dict[Address, float] = field(default_factory=dict)
    """When each address was last in an answer, oldest first."""
    asked_at: float = _NEVER
    has_failed: bool = False
    lookup: asyncio.Task[None] | None = None


class Whereabouts:
    def __init__(self, resolver: Resolver, clock: Callable[[], float] = time.monotonic) -> None:
        self._resolver, self._clock = resolver, clock
        self._names: dict[str, _Name] = {}
        self.has_news = False
        """Set by whatever could put an open tunnel in doubt. Its reader clears it."""

    def follow(self, claims: Iterable[Claim]) -> None:
        """Only these claims' names are ever resolved, or remembered."""
        hosts = filter(None, map(_resolvable_host, claims))
        known, self._names = self._names, {}
        for host in hosts:
            self._names[host] = self._names.get(host) or known.pop(host, None) or _Name()
        for name in known.values():
            if name.lookup:
                name.lookup.cancel()

    def close(self) -> None:
        self.follow(())

    async def refresh(self, claims: Iterable[Claim]) -> None:
        """However many tunnels ask, a name is looked up once in `FRESH_SECONDS`."""
        lookups = []
        for host in set(filter(None, map(_resolvable_host, claims))) & self._names.keys():
            name = self._names[host]
            if name.lookup is None and self._clock() - name.asked_at >= FRESH_SECONDS:
                name.lookup = asyncio.create_task(self._look_up(host, name))
            if name.lookup is not None:
                lookups.append(name.lookup)
        if lookups:
            await asyncio.wait(lookups)

    def are_new(self, claims: Iterable[Claim]) -> bool:
        """Whether any has yet to be looked up for the first time."""
        return any(name.asked_at == _NEVER for name in filter(None, map(self._name, claims)))

    def learn(self, host: str, addresses: Sequence[Address]) -> None:
        """An answer for `host`, whoever asked."""
        if (name := self._names.get(host)) is None:
            return
        now = self._clock()
        self.has_news |= (
            bool(set(addresses) - name.seen.keys()) if addresses else not name.has_failed
        )
        name.asked_at, name.has_failed = now, not addresses
        if addresses:
            earlier = [
                (address, at)
                for address, at in name.seen.items()
                if now - at < REMEMBERED_SECONDS and address not in addresses
            ]
            name.seen = dict(earlier[-_MAX_REMEMBERED:]) | dict.fromkeys(addresses, now)

    def reached(self, claims: Iterable[Claim], addresses: Collection[Address]) -> Claim | None:
        """The first of `claims` whose server is at one of `addresses`."""
        return next((each for each in claims if overlap(self._addresses(each), addresses)), None)

    def unresolved(self, claims: Iterable[Claim]) -> list[Claim]:
        """Those whose latest lookup failed, or that may not be looked up."""
        return [each for each in claims if self._is_unresolved(each)]

    def was_ever_found(self, claim: Claim) -> bool:
        return bool(self._addresses(claim))

    def _is_unresolved(self, claim: Claim) -> bool:
        if claim.is_remote:
            return False  # its name is for a network that we cannot see
        if name := self._name(claim):
            return name.has_failed
        return claim.standing is Standing.UNDELEGATED and not claimed_addresses(claim)

    def _name(self, claim: Claim) -> _Name | None:
        return self._names.get(_resolvable_host(claim) or "")

    def _addresses(self, claim: Claim) -> Collection[Address]:
        name = self._name(claim)
        return name.seen if name else claimed_addresses(claim)

    async def _look_up(self, host: str, name: _Name) -> None:
        try:
            self.learn(host, await resolve(host, self._resolver, _LOOKUP_SECONDS))
        finally:
            name.lookup = None


def _resolvable_host(claim: Claim) -> str | None:
    if claim.destination is None or claim.standing is Standing.UNDELEGATED:
        return None
    return None if fixed_addresses(claim.destination.host) else claim.destination.host
