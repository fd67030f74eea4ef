"""Forwards, as the command line writes them."""

import re
from pathlib import Path

from gatepass.destinations import Destination, parse_destination
from gatepass.errors import InvalidValueError

Forward = tuple[int | Path, Destination]
"""A loopback port or a Unix socket, and where it leads."""

_FORWARD = re.compile(r"(?:([0-9]{1,5})|([^:\0]*/[^:\0]+)):((?:\[[^\]]*\]|[^:\[\]]+):[^:]+)")


def parse_forward(text: str) -> Forward:
    """Read `LOCALPORT:HOST:PORT` or `SOCKETPATH:HOST:PORT`. Local port 0 asks for a free one."""
    match = _FORWARD.fullmatch(text.strip())
    if match is None or int(match[1] or 0) > 65535:
        raise InvalidValueError(
            f"{text[:300]!r} is not a forward: write LOCALPORT:HOST:PORT, such as "
            "5432:db.example.com:5432, with an IPv6 address in brackets. In place of LOCALPORT, "
            "a socket's path has a slash and no colon"
        )
    local = int(match[1]) if match[1] else Path(match[2]).absolute()
    return local, parse_destination(match[3])
