"""Transports for httpx.

httpcore shares a connection among the requests for one host. A tunnel must be shared only among
those with the same choices too, so the "host" that it is given here is the whole CONNECT.
"""

import os
import ssl
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager
from typing import Any, Unpack

import httpcore
import httpx

from gatepass.client._aims import Aim, Options, aim_at
from gatepass.client._handshake import Handshake
from gatepass.client._refusals import RefusedError
from gatepass.client._sidecar import Sidecar, find_sidecar
from gatepass.destinations import parse_destination

_NO_TUNNEL = "sidecar"
_LIMITS = httpx.Limits(max_connections=100, max_keepalive_connections=20)  # As httpx's own.
_CORE_ERRORS = (
    httpcore.TimeoutException,
    httpcore.NetworkError,
    httpcore.ProtocolError,
    httpcore.UnsupportedProtocol,
)


class HTTPXTransport(httpx.BaseTransport):
    """With a `target`, every request goes there, whichever host its URL names."""

    def __init__(
        self,
        target: str | None = None,
        *,
        sidecar: str | os.PathLike[str] | None = None,
        verify: ssl.SSLContext | bool = True,
        limits: httpx.Limits = _LIMITS,
        **choices: Unpack[Options],
    ) -> None:
        self._aim = aim_at(target, choices)
        network = _Network(find_sidecar(sidecar))
        self._pool = httpcore.ConnectionPool(network_backend=network, **_pooling(verify, limits))

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        try:
            with _as_httpx_errors():
                response = self._pool.handle_request(_to_core(request, self._aim))
        except RefusedError as refused:
            return httpx.Response(refused.status, headers=refused.headers, content=refused.body)
        return _from_core(response, _Body(response))

    def close(self) -> None:
        self._pool.close()


class AsyncHTTPXTransport(httpx.AsyncBaseTransport):
    """`HTTPXTransport`, for `httpx.AsyncClient`."""

    def __init__(
        self,
        target: str | None = None,
        *,
        sidecar: str | os.PathLike[str] | None = None,
        verify: ssl.SSLContext | bool = True,
        limits: httpx.Limits = _LIMITS,
        **choices: Unpack[Options],
    ) -> None:
        self._aim = aim_at(target, choices)
        self._pool = httpcore.AsyncConnectionPool(
            network_backend=_AsyncNetwork(find_sidecar(sidecar)), **_pooling(verify, limits)
        )

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        try:
            with _as_httpx_errors():
                response = await self._pool.handle_async_request(_to_core(request, self._aim))
        except RefusedError as refused:
            return httpx.Response(refused.status, headers=refused.headers, content=refused.body)
        return _from_core(response, _AsyncBody(response))

    async def aclose(self) -> None:
        await self._pool.aclose()


class _Network(httpcore.NetworkBackend):
    def __init__(self, sidecar: Sidecar) -> None:
        self._sidecar, self._real = sidecar, httpcore.SyncBackend()

    def connect_tcp(
        self, host: str, port: int, timeout: float | None = None, *_: Any, **__: Any
    ) -> httpcore.NetworkStream:
        at = self._sidecar
        if at.path:
            stream = self._real.connect_unix_socket(at.path, timeout)
        else:
            stream = self._real.connect_tcp(at.host, at.port, timeout)
        if host != _NO_TUNNEL:
            try:
                stream.write(host.encode(), timeout)
                handshake = Handshake()
                while handshake.wanted:
                    handshake.feed(stream.read(handshake.wanted, timeout))
            except BaseException:
                stream.close()
                raise
        return stream


class _AsyncNetwork(httpcore.AsyncNetworkBackend):
    def __init__(self, sidecar: Sidecar) -> None:
        self._sidecar, self._real = sidecar, httpcore.AnyIOBackend()

    async def connect_tcp(
        self, host: str, port: int, timeout: float | None = None, *_: Any, **__: Any
    ) -> httpcore.AsyncNetworkStream:
        at = self._sidecar
        if at.path:
            stream = await self._real.connect_unix_socket(at.path, timeout)
        else:
            stream = await self._real.connect_tcp(at.host, at.port, timeout)
        if host != _NO_TUNNEL:
            try:
                await stream.write(host.encode(), timeout)
                handshake = Handshake()
                while handshake.wanted:
                    handshake.feed(await stream.read(handshake.wanted, timeout))
            except BaseException:
                await stream.aclose()
                raise
        return stream


class _Body(httpx.SyncByteStream):
    def __init__(self, response: httpcore.Response) -> None:
        self._response = response

    def __iter__(self) -> Iterator[bytes]:
        with _as_httpx_errors():
            yield from self._response.iter_stream()

    def close(self) -> None:
        self._response.close()


class _AsyncBody(httpx.AsyncByteStream):
    def __init__(self, response: httpcore.Response) -> None:
        self._response = response

    async def __aiter__(self) -> AsyncIterator[bytes]:
        with _as_httpx_errors():
            async for chunk in self._response.aiter_stream():
                yield chunk

    async def aclose(self) -> None:
        await self._response.aclose()


def _pooling(verify: ssl.SSLContext | bool, limits: httpx.Limits) -> dict[str, Any]:
    return {
        "ssl_context": httpx.create_ssl_context(verify),
        "max_connections": limits.max_connections,
        "max_keepalive_connections": limits.max_keepalive_connections,
        "keepalive_expiry": limits.keepalive_expiry,
    }


def _to_core(request: httpx.Request, aim: Aim) -> httpcore.Request:
    url, extensions = request.url, dict(request.extensions)
    given = ((name.decode(), value.decode("latin-1")) for name, value in request.headers.raw)
    outgoing = aim.outgoing(url.scheme, url.netloc.decode(), url.raw_path.decode(), given)
    if outgoing.connect:
        extensions.setdefault("sni_hostname", parse_destination(outgoing.authority).host)
    return httpcore.Request(
        request.method,
        httpcore.URL(
            scheme="https" if outgoing.connect else "http",
            host=outgoing.connect or _NO_TUNNEL,
            target=outgoing.target,
        ),
        headers=[(name.encode(), value.encode("latin-1")) for name, value in outgoing.headers],
        content=request.stream,
        extensions=extensions,
    )


def _from_core(response: httpcore.Response, body: _Body | _AsyncBody) -> httpx.Response:
    return httpx.Response(
        response.status, headers=response.headers, stream=body, extensions=response.extensions
    )


@contextmanager
def _as_httpx_errors() -> Iterator[None]:
    try:
        yield
    except _CORE_ERRORS as error:
        # The two libraries name their errors alike.
        raise getattr(httpx, type(error).__name__, httpx.TransportError)(str(error)) from error
    except ConnectionError as error:
        raise httpx.ProxyError(str(error)) from error
