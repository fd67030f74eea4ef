"""Reach services through a sidecar or a sandbox relay. Only the names listed here are public.

httpx and requests are each imported when their transport is first asked for.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from gatepass.client._aims import headers
from gatepass.client._deriving import Derived, derive, revoke
from gatepass.client._refusals import RefusedError, raise_for_refusal
from gatepass.client._tunnels import UdpTunnel, open_tunnel, open_udp_tunnel

if TYPE_CHECKING:
    from gatepass.client._httpx import AsyncHTTPXTransport as AsyncHTTPXTransport
    from gatepass.client._httpx import HTTPXTransport as HTTPXTransport
    from gatepass.client._requests import RequestsAdapter as RequestsAdapter

# Without the transports, so that `import *` needs neither library.
__all__ = [
    "Derived",
    "RefusedError",
    "UdpTunnel",
    "derive",
    "headers",
    "open_tunnel",
    "open_udp_tunnel",
    "raise_for_refusal",
    "revoke",
]

_LIBRARIES = {
    "AsyncHTTPXTransport": "httpx",
    "HTTPXTransport": "httpx",
    "RequestsAdapter": "requests",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        library = _LIBRARIES.get(name)
        if library is None:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        try:
            return getattr(import_module(f"{__name__}._{library}"), name)
        except ModuleNotFoundError as error:
            raise ImportError(f"{name} needs {library}: install gatepass[client]") from error
