"""Which name an address stands for, and which ports a name has. No I/O.

Each name gets an address of its own, so the address that a client dials says which name it meant.
"""

import hashlib
import itertools
from collections import OrderedDict
from collections.abc import Iterable
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address

from gatepass.destinations import Destination
from gatepass.errors import InvalidValueError

IPV4_RANGE = IPv4Network("127.128.0.0/9")
IPV6_RANGE = IPv6Network("fd67:6174:6570::/96")
"""An address here ends with the same name's IPv4 address."""
LOCALHOST = "localhost"
MAX_NAMES = 2048


def qualify(host: str, search_domain: str) -> str:
    """The gateway would look a single label up in its own namespace, and not in the pod's."""
    is_label = "." not in host and ":" not in host and host != LOCALHOST
    return f"{host}.{search_domain}" if is_label and search_domain else host


def as_ipv6(address: IPv4Address) -> IPv6Address:
    return IPV6_RANGE[int(address)]


def stand_in(host: str) -> IPv4Address | None:
    """If `host` is an address in one of our ranges, its IPv4 form."""
    try:
        address = ip_address(host)
    except ValueError:
        return None
    is_ours = address in IPV4_RANGE or address in IPV6_RANGE
    return IPv4Address(address.packed[-4:]) if is_ours else None


class NameTable:
    """The names that were looked up last.

    An address comes from a hash of its name. So one that a client remembers past an eviction or a
    restart leads to the same name or nowhere, unless two names' 23 bits collide.
    """

    def __init__(self, limit: int = MAX_NAMES) -> None:
        self._limit = limit
        self._addresses: OrderedDict[str, IPv4Address] = OrderedDict()
        self._names: dict[IPv4Address, str] = {}

    def assign(self, name: str) -> tuple[IPv4Address, str | None]:
        """The name's address, and the name that was forgotten to make room for it."""
        if name in self._addresses:
            self._addresses.move_to_end(name)
            return self._addresses[name], None
        candidates = (_hashed(name, attempt) for attempt in itertools.count())
        address = next(each for each in candidates if each not in self._names)
        self._addresses[name], self._names[address] = address, name
        if len(self._addresses) <= self._limit:
            return address, None
        return address, self._names.pop(self._addresses.popitem(last=False)[1])

    def name_at(self, address: IPv4Address) -> str | None:
        return self._names.get(address)

    def by_name(self, asked: Destination, search_domain: str = "") -> Destination:
        """What the gateway is asked for, since it decides by name."""
        address = stand_in(asked.host)
        if address is None:
            return Destination(qualify(asked.host, search_domain), asked.port)
        if name := self.name_at(address):
            return Destination(name, asked.port)
        raise InvalidValueError(f"{asked.host} stands for no name now: look the name up again")


class Ports:
    """Destinations, indexed so that a lookup costs the same among ten or ten thousand."""

    def __init__(self, destinations: Iterable[Destination] = ()) -> None:
        self._by_host: dict[str, set[int]] = {}
        for host, port in destinations:
            self._by_host.setdefault(host, set()).add(port)

    def of(self, name: str) -> set[int]:
        wildcards = (f"*{name[at:]}" for at, character in enumerate(name) if character == ".")
        return {port for host in (name, *wildcards) for port in self._by_host.get(host, ())}


def _hashed(name: str, attempt: int) -> IPv4Address:
    digest = hashlib.sha256(f"{attempt} {name}".encode()).digest()
    # Neither the range's first address nor its last, which is loopback's broadcast address.
    return IPV4_RANGE[1 + int.from_bytes(digest[:8]) % (IPV4_RANGE.num_addresses - 2)]
