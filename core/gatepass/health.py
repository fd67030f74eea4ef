"""The plain HTTP port of a role: `/metrics`, `/healthz` and `/readyz`."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from http import HTTPStatus

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from gatepass.destinations import Destination
from gatepass.tunnel.sockets import listening_socket

_MAX_REQUEST_BYTES = 16 * 1024
_MAX_CLIENTS = 64
_DEADLINE_SECONDS = 5.0

Readiness = Callable[[], str | None]
"""Says why the role is not ready, or None when it is."""
Revisions = Callable[[], Mapping[bytes, str]]
"""Names what the role has loaded, by the path at which each name is served."""


@asynccontextmanager
async def serve_health(
    address: Destination, why_not_ready: Readiness, revisions: Revisions = dict
) -> AsyncIterator[Destination]:
    clients: list[asyncio.StreamWriter] = []

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(clients) >= _MAX_CLIENTS:
            # The oldest goes, so that idle connections cannot starve a probe.
            clients[-_MAX_CLIENTS].transport.abort()
        clients.append(writer)
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.LimitOverrunError):
            async with asyncio.timeout(_DEADLINE_SECONDS):
                request = await reader.readuntil(b"\r\n\r\n")
                writer.write(_respond(request, why_not_ready, revisions))
                writer.close()
                await writer.wait_closed()
        writer.transport.abort()
        clients.remove(writer)

    listener = await listening_socket(*address)
    server = await asyncio.start_server(answer, sock=listener, limit=_MAX_REQUEST_BYTES)
    try:
        yield Destination(*server.sockets[0].getsockname()[:2])
    finally:
        server.close()
        for writer in clients:
            writer.transport.abort()


def _respond(request: bytes, why_not_ready: Readiness, revisions: Revisions) -> bytes:
    method, _, rest = request.partition(b" ")
    match method, rest.partition(b" ")[0].partition(b"?")[0]:
        case b"GET", b"/metrics":
            return _response(HTTPStatus.OK, generate_latest(), CONTENT_TYPE_PLAIN_0_0_4)
        case b"GET", b"/healthz":
            return _response(HTTPStatus.OK, b"ok\n")
        case b"GET", path if path in revisions():
            return _response(HTTPStatus.OK, f"{revisions()[path]}\n".encode())
        case b"GET", b"/readyz":
            if why := why_not_ready():
                return _response(HTTPStatus.SERVICE_UNAVAILABLE, f"{why}\n".encode())
            return _response(HTTPStatus.OK, b"ok\n")
    return _response(HTTPStatus.NOT_FOUND, b"try GET /metrics, /healthz or /readyz\n")


def _response(status: HTTPStatus, body: bytes, content_type: str = "text/plain") -> bytes:
    head = (
        f"HTTP/1.1 {status.value} {status.phrase}\r\nContent-Type: {content_type}\r\n"
        f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
    )
    return head.encode() + body
