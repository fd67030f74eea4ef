"""Which addresses a delegation lets a name resolve to.

Whoever controls a name's DNS chooses its address, so a name alone never opens the gateway's own
machine, and a wildcard never opens a private network that it does not list.
"""

from collections.abc import Iterable
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

from gatepass.permissions.bundle import PinnedDelegation
from gatepass.permissions.claims import Claim

Address = IPv4Address | IPv6Address

_LOCALHOST = ("localhost", "localhost.")
_NAT64 = IPv6Network("64:ff9b::/96")
_LITERAL_ONLY = tuple(
    map(
        ip_network,
        (
            "0.0.0.0/8",  # Linux delivers "this network" to the local machine
            "127.0.0.0/8",
            "169.254.0.0/16",
            "::/96",  # unspecified, loopback, and the old IPv4-compatible form
            "fe80::/10",
            "224.0.0.0/4",
            "ff00::/8",
            # Clouds' metadata and host services that are not link-local.
            "100.100.100.200/32",
            "168.63.129.16/32",
            "192.0.0.192/32",
            "fd00:ec2::/32",
            "fd20:ce::254/128",
        ),
    )
)
# Special ranges that some supported Pythons' `is_global` gets wrong, or does not know.
_NOT_GLOBAL = (IPv4Network("192.0.0.0/24"), IPv6Network("64:ff9b:1::/48"), IPv6Network("fec0::/10"))


def admits(delegation: PinnedDelegation, address: Address) -> bool:
    named = delegation.destination
    if fixed := fixed_addresses(named.host):
        return address in fixed
    reached = _unwrap(address)
    if any(reached in network for network in _LITERAL_ONLY):
        return False
    if reached.is_global and not any(reached in network for network in _NOT_GLOBAL):
        return True
    if named.is_wildcard or delegation.networks:
        return any(reached in network for network in delegation.networks)
    return True


@lru_cache(maxsize=1024)
def fixed_addresses(host: str) -> tuple[Address, ...]:
    """What a literal address or `localhost` stands for. No resolver gets a say in those."""
    if host in _LOCALHOST:
        return IPv4Address("127.0.0.1"), IPv6Address("::1")
    try:
        return (ip_address(host),)
    except ValueError:
        return ()


def claimed_addresses(claim: Claim) -> tuple[Address, ...]:
    """Those that are known without a resolver."""
    return fixed_addresses(claim.destination.host) if claim.destination else ()


def overlap(first: Iterable[Address], second: Iterable[Address]) -> bool:
    """Whether one of each leads to the same server."""
    return not set(map(_same_server, first)).isdisjoint(map(_same_server, second))


def _same_server(address: Address) -> Address:
    """One spelling for all the addresses that are known to lead to the same place."""
    reached = _unwrap(address)
    if reached.is_unspecified or reached.is_loopback:
        return IPv4Address("127.0.0.1")  # a server that listens on `*` answers at all of them
    return ip_address(reached.packed)  # without its zone


def _unwrap(address: Address) -> Address:
    """The IPv4 address that a packet to `address` ends up at, where there is one."""
    if isinstance(address, IPv4Address):
        return address
    if address in _NAT64:
        return IPv4Address(address.packed[-4:])
    return address.ipv4_mapped or address.sixtofour or address
