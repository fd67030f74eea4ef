"""Where the sidecar is."""

import os
import socket
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import urlsplit

from gatepass.errors import InvalidValueError

_VARIABLES = ("GATEPASS_SIDECAR", "http_proxy", "HTTP_PROXY")


class Sidecar(NamedTuple):
    """A proxy's host and port, or else the path of a relay's socket."""

    host: str = ""
    port: int = 0
    path: str = ""

    def __str__(self) -> str:
        return self.path or f"{self.host}:{self.port}"

    def connect(self, timeout: float | None) -> socket.socket:
        if not self.path:
            sock = socket.create_connection((self.host, self.port), timeout)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return sock
        sock = socket.socket(socket.AF_UNIX)
        try:
            sock.settimeout(timeout)
            sock.connect(self.path)
        except BaseException:
            sock.close()
            raise
        return sock


def find_sidecar(given: str | os.PathLike[str] | None) -> Sidecar:
    """There is no default, and no way round it: a request never goes out directly."""
    if given is not None:
        return _parse(os.fspath(given), "sidecar")
    for name in _VARIABLES:
        if text := os.environ.get(name):
            return _parse(text, name)
    raise InvalidValueError("no sidecar is known: set GATEPASS_SIDECAR, or pass `sidecar`")


def _parse(text: str, source: str) -> Sidecar:
    if text.startswith(("/", "unix:///")):
        return Sidecar(path=text.removeprefix("unix://"))
    with suppress(ValueError):
        url = urlsplit(text if "://" in text else f"http://{text}")
        is_bare = url.path in ("", "/") and url.username is None
        if url.scheme == "http" and url.hostname and url.port and is_bare:
            return Sidecar(url.hostname, url.port)
    # The text is not quoted: a proxy's URL may hold a password.
    raise InvalidValueError(f"{source} must be http://HOST:PORT, or the absolute path of a socket")
