"""Port forwards, as the command line writes them."""

import re

from gatepass.destinations import Destination, parse_destination
from gatepass.errors import InvalidValueError

_FORWARD = re.compile(r"([0-9]{1,5}):((?:\[[^\]]*\]|[^:\[\]]+):[^:]+)")


def parse_forward(text: str) -> tuple[int, Destination]:
    """Read `LOCALPORT:HOST:PORT`. Local port 0 asks for a free one."""
    match = _FORWARD.fullmatch(text.strip())
    if match is None or int(match[1]) > 65535:
        raise InvalidValueError(
            f"{text[:300]!r} is not a forward: write LOCALPORT:HOST:PORT, such as "
            "5432:db.example.com:5432, with an IPv6 address in brackets"
        )
    return int(match[1]), parse_destination(match[2])
