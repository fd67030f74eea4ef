"""Reaching an upstream: resolve its name once, and dial only addresses from that one answer."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Sequence
from datetime import datetime

from gatepass.permissions.addresses import Address, admits, fixed_addresses
from gatepass.permissions.bundle import PinnedDelegation

Resolver = Callable[[str], Awaitable[Sequence[Address]]]

MAX_DIALLED = 16
"""How many of a name's addresses a tunnel may try."""
_MIN_SECONDS_PER_ADDRESS = 2.0


async def resolve(host: str, resolver: Resolver, timeout: float) -> Sequence[Address]:
    """The addresses of `host`; none if it has none, or the resolver fails or is too slow."""
    if fixed := fixed_addresses(host):
        return fixed
    try:
        async with asyncio.timeout(timeout):
            return list(dict.fromkeys(await resolver(host)))
    except OSError:
        return []


def admitted(
    reach: Iterable[PinnedDelegation], found: Sequence[Address], now: datetime
) -> list[Address]:
    """Those that a Backend's `url` may lead to."""
    active = [each for each in reach if each.interval.is_active(now)]
    return [address for address in found if any(admits(each, address) for each in active)]


async def dial(
    addresses: Sequence[Address],
    port: int,
    protocol: Callable[[], asyncio.Protocol],
    timeout: float,
) -> Address:
    """Connect `protocol` to the first of `addresses` that answers. Raises the last `OSError`."""
    loop = asyncio.get_running_loop()
    deadline = loop.time() + timeout
    for index, address in enumerate(addresses):
        # An address that drops packets must leave time for the others.
        left = deadline - loop.time()
        share = min(left, max(_MIN_SECONDS_PER_ADDRESS, left / (len(addresses) - index)))
        try:
            async with asyncio.timeout(share):
                await loop.create_connection(protocol, str(address), port)
        except OSError:
            if index == len(addresses) - 1 or loop.time() >= deadline:
                raise
        else:
            return address
    raise OSError("there is no address to dial")
