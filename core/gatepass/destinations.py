"""Destinations: `host:port`, and in policy also `*.suffix:port`.

The normal form is signed, so it follows SL5 exactly: lower case, port 443 by default, IPv6 in
brackets and never compressed, a trailing dot kept.
"""

import ipaddress
import re
from typing import NamedTuple

from gatepass.errors import InvalidValueError

DEFAULT_PORT = 443
INTERNAL_SUFFIX = ".gatepass.internal"
_MAX_HOST_LENGTH = 254
# Stricter than SL5, which checks no syntax: under a wildcard, a resolver must not be able to read
# `evil.test\0.example.com` as another name than the one that policy saw.
_HOST_NAME = re.compile(r"[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*\.?")
_ENDS_IN_NUMBER = re.compile(r"(^|\.)([0-9]+|0x[0-9a-f]*)\.?$")


class Destination(NamedTuple):
    host: str
    """A name, an address without brackets, or `*.suffix`."""
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_wildcard(self) -> bool:
        return self.host.startswith("*.")

    @property
    def is_internal(self) -> bool:
        """Whether it is among the Backends' own names, which no resolver is ever asked about."""
        return f".{self.host}".removesuffix(".").endswith(INTERNAL_SUFFIX)

    def covers(self, other: "Destination") -> bool:
        """Whether all that `other` names is named here. A wildcard spans one label or more."""
        if self.port != other.port:
            return False
        return other.host.endswith(self.host[1:]) if self.is_wildcard else self.host == other.host


def parse_destination(text: str) -> Destination:
    """Read one exact destination, such as the authority of a CONNECT request."""
    destination = parse_pattern(text)
    if destination.is_wildcard:
        raise _invalid(text, "a wildcard is not allowed here")
    return destination


def parse_pattern(text: str) -> Destination:
    """Read a destination as policy writes it: exact, or `*.suffix:port`."""
    trimmed = text.strip()
    if not trimmed.isascii():
        raise _invalid(text, "write an international name in its xn-- form")
    if "://" in trimmed:
        raise _invalid(text, "write host:port, not a URL")
    host, port = _split(trimmed.lower(), text)
    if ":" not in host:
        _check_name(host, text)
    return Destination(host, DEFAULT_PORT if port is None else _parse_port(port, text))


def parse_listen_address(text: str) -> Destination:
    """Read `host:port` to bind. The port is required, and 0 asks for a free one."""
    host, port = _split(text.strip().lower(), text)
    if not host or port is None:
        raise _invalid(text, "write host:port, such as 127.0.0.1:8443")
    return Destination(host, 0 if port == "0" else _parse_port(port, text))


def _split(authority: str, text: str) -> tuple[str, str | None]:
    if authority.startswith("["):
        host, bracket, rest = authority[1:].partition("]")
        if not bracket or not _is_ipv6(host):
            raise _invalid(text, "brackets must hold an IPv6 address")
        if rest and not rest.startswith(":"):
            raise _invalid(text, "only :port may follow the bracket")
        return host, rest[1:] if rest else None
    if authority.count(":") > 1:
        if not _is_ipv6(authority):
            raise _invalid(text, "it has several colons but is not an IPv6 address")
        return authority, None
    host, colon, port = authority.partition(":")
    return host, port if colon else None


def _is_ipv6(host: str) -> bool:
    try:
        return ipaddress.IPv6Address(host).scope_id is None
    except ValueError:
        return False


def _check_name(host: str, text: str) -> None:
    if not host:
        raise _invalid(text, "the host is missing")
    name = host.removeprefix("*.")
    if "*" in name:
        raise _invalid(text, "a wildcard must be the whole first label, as in *.example.com")
    if len(host) > _MAX_HOST_LENGTH or not _HOST_NAME.fullmatch(name):
        raise _invalid(text, "the host is neither a name nor an address")
    if name != host and _ENDS_IN_NUMBER.search(name):
        raise _invalid(text, "a wildcard covers names, not addresses")


def _parse_port(port: str, text: str) -> int:
    if not (port.isascii() and port.isdigit() and len(port) <= 10 and 0 < int(port) <= 65535):
        raise _invalid(text, "the port must be a number from 1 to 65535")
    return int(port)


def _invalid(text: str, why: str) -> InvalidValueError:
    return InvalidValueError(f"{text[:300]!r} is not a destination: {why}")
