"""Where a Backend leads."""

import re
from typing import NamedTuple

from gatepass.destinations import INTERNAL_SUFFIX, Destination, parse_destination
from gatepass.errors import InvalidValueError
from gatepass.http.paths import read_path

DEFAULT_PORTS = {"http": 80, "https": 443, "ws": 80, "wss": 443, "mysql": 3306}

_URL = re.compile(r"(https?|wss?|tcp|udp|mysql)://([^/?#]*)([^?#]*)", re.IGNORECASE)
_HAS_PORT = re.compile(r":[^]]*$")


class Url(NamedTuple):
    scheme: str
    destination: Destination
    path: str
    """Empty, or a prefix with no final slash."""

    @property
    def authority(self) -> str:
        return str(self.destination).removesuffix(f":{DEFAULT_PORTS.get(self.scheme)}")

    @property
    def uses_tls(self) -> bool:
        return self.scheme in ("https", "wss")

    def __str__(self) -> str:
        return f"{self.scheme}://{self.authority}{self.path}"


def parse_url(text: str) -> Url:
    if not (match := _URL.fullmatch(text.strip())):
        raise InvalidValueError(
            "must be http://HOST[:PORT][/PATH] or https://..., with no query "
            "(for other kinds: ws://, wss://, tcp://, udp:// or mysql://)"
        )
    scheme, authority, path = match[1].lower(), match[2], match[3].rstrip("/")
    if "@" in authority:
        raise InvalidValueError("must hold no user or password; use `credentials`")
    if scheme not in DEFAULT_PORTS and (path or not _HAS_PORT.search(authority)):
        raise InvalidValueError(f"must be {scheme}://HOST:PORT, with a port and no path")
    if scheme == "mysql" and path:
        raise InvalidValueError("must be mysql://HOST[:PORT], with no path")
    destination = check_outside(url_destination(text))
    return Url(scheme, destination, path and read_path(path.encode()).normal.decode().rstrip("/"))


def url_destination(text: str) -> Destination:
    """Where a URL leads, whatever else may be wrong with it."""
    scheme, found, rest = text.strip().lower().partition("://")
    authority = re.split("[/?#]", rest if found else scheme)[0].rpartition("@")[2]
    if not _HAS_PORT.search(authority):
        authority = f"{authority}:{DEFAULT_PORTS.get(scheme, DEFAULT_PORTS['https'])}"
    return parse_destination(authority)


def check_outside(destination: Destination) -> Destination:
    if destination.is_internal:
        raise InvalidValueError(f"names under {INTERNAL_SUFFIX[1:]} are the Backends' own")
    return destination
