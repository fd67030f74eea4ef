"""A URL that names a server and nothing more, as issuers and audiences do."""

import re
from ipaddress import ip_address
from typing import NamedTuple

from gatepass.errors import InvalidValueError

_PORTS = {"http": 80, "https": 443}
_ORIGIN = re.compile(
    r"(https?)://(?:([a-z0-9_](?:[a-z0-9_.-]{0,251}[a-z0-9])?)|\[([0-9a-f.]*:[0-9a-f:.]{1,44})\])"
    r"(?::([1-9][0-9]{0,4}))?"
)


class Origin(NamedTuple):
    scheme: str
    host: str
    port: int

    @property
    def authority(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return host if self.port == _PORTS[self.scheme] else f"{host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        """By its very name, whatever a resolver may say."""
        try:
            return self.host in ("localhost", "::1") or ip_address(self.host).packed[:-3] == b"\x7f"
        except ValueError:
            return False

    def __str__(self) -> str:
        return f"{self.scheme}://{self.authority}"


def parse_origin(text: str) -> Origin:
    match = _ORIGIN.fullmatch(text)
    if not match or int(match[4] or 0) > 65535:
        raise InvalidValueError("must be https://HOST[:PORT], in lower case and with no path")
    return Origin(match[1], match[2] or match[3], int(match[4] or _PORTS[match[1]]))
