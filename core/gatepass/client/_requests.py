"""An adapter for requests."""

import io
import os
import socket
from collections.abc import Mapping
from functools import partial
from typing import Any, Unpack
from urllib.parse import urlsplit

import requests
import urllib3
from requests.adapters import HTTPAdapter
from requests.structures import CaseInsensitiveDict
from urllib3.connection import HTTPConnection, HTTPSConnection
from urllib3.exceptions import ConnectTimeoutError, NewConnectionError

from gatepass.client._aims import Options, Outgoing, aim_at
from gatepass.client._refusals import RefusedError
from gatepass.client._sidecar import Sidecar, find_sidecar
from gatepass.client._tunnels import connect


class RequestsAdapter(HTTPAdapter):
    """With a `target`, every request goes there, whichever host its URL names."""

    __attrs__ = [*HTTPAdapter.__attrs__, "_aim", "_sidecar"]  # noqa: RUF012

    def __init__(
        self,
        target: str | None = None,
        *,
        sidecar: str | os.PathLike[str] | None = None,
        **choices: Unpack[Options],
    ) -> None:
        self._aim, self._sidecar = aim_at(target, choices), find_sidecar(sidecar)
        super().__init__()

    def init_poolmanager(self, *arguments: Any, **options: Any) -> None:
        super().init_poolmanager(*arguments, **options)
        manager = self.poolmanager
        manager.pool_classes_by_scheme = {"http": _Pool, "https": _TlsPool}
        manager.key_fn_by_scheme = dict.fromkeys(("http", "https"), partial(_pool_key))

    def send(
        self, request: requests.PreparedRequest, *arguments: Any, **options: Any
    ) -> requests.Response:
        url = urlsplit(request.url or "")
        given = ((_text(name), _text(value)) for name, value in request.headers.items())
        netloc = url.netloc.rpartition("@")[2]
        outgoing = self._aim.outgoing(url.scheme, netloc, request.path_url, given)
        try:
            return super().send(_Aimed(request, outgoing), *arguments, **options)
        except RefusedError as refused:
            raw = urllib3.HTTPResponse(
                io.BytesIO(refused.body), refused.headers, refused.status, preload_content=False
            )
            return self.build_response(request, raw)

    def get_connection_with_tls_context(
        self, request: requests.PreparedRequest, verify: Any, proxies: Any = None, cert: Any = None
    ) -> urllib3.HTTPConnectionPool:
        assert isinstance(request, _Aimed)
        where, options = self.build_connection_pool_key_attributes(request, verify, cert)
        way = {"sidecar": self._sidecar, "head": request.outgoing.connect}
        return self.poolmanager.connection_from_host(**where, pool_kwargs={**options, **way})

    def request_url(self, request: requests.PreparedRequest, proxies: Any) -> str:
        assert isinstance(request, _Aimed)
        return request.outgoing.target

    def build_response(self, request: requests.PreparedRequest, raw: Any) -> requests.Response:
        """Cookies, redirects and authentication follow the request as its caller wrote it."""
        written = request.written if isinstance(request, _Aimed) else request
        return super().build_response(written, raw)


class _Aimed(requests.PreparedRequest):
    """A request whose URL says only which connection it needs."""

    def __init__(self, written: requests.PreparedRequest, outgoing: Outgoing) -> None:
        super().__init__()
        self.written, self.outgoing = written, outgoing
        self.method, self.body = written.method, written.body
        self.headers = CaseInsensitiveDict(outgoing.headers)
        self.url = f"https://{outgoing.authority}" if outgoing.connect else "http://sidecar"
        if not outgoing.connect:
            self.headers.setdefault("Host", outgoing.authority)


class _Connection(HTTPConnection):
    def __init__(self, *arguments: Any, sidecar: Sidecar, head: str, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._sidecar, self._head = sidecar, head

    def _new_conn(self) -> socket.socket:
        timeout = self.timeout if isinstance(self.timeout, int | float) else None
        try:
            return connect(self._sidecar, self._head, timeout)
        except TimeoutError as error:
            raise ConnectTimeoutError(self, f"the sidecar at {self._sidecar} timed out") from error
        except OSError as error:
            raise NewConnectionError(self, f"the sidecar at {self._sidecar}: {error}") from error


class _TlsConnection(_Connection, HTTPSConnection):
    pass


class _Pool(urllib3.HTTPConnectionPool):
    ConnectionCls = _Connection


class _TlsPool(urllib3.HTTPSConnectionPool):
    ConnectionCls = _TlsConnection


def _pool_key(context: Mapping[str, Any]) -> Any:
    """It holds the CONNECT, so a tunnel is shared only among requests with the same choices."""
    return frozenset(context.items())


def _text(part: str | bytes) -> str:
    return part.decode("latin-1") if isinstance(part, bytes) else part
