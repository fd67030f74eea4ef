"""A TCP connection, direct or through an HTTP CONNECT proxy."""

import asyncio
import base64
import os
import re
import socket
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote_to_bytes, urlsplit

from gatepass.destinations import Destination, parse_destination
from gatepass.errors import GatepassError, InvalidValueError

_MAX_HEAD_BYTES = 16 * 1024
_SECONDS_PER_ADDRESS = 2.0
_STATUS_LINE = re.compile(rb"HTTP/1\.[01] ([1-5][0-9][0-9])[ \r]")
# It quotes nothing, since any part of a mistyped URL may be the password.
_BAD_URL = "write the proxy as http://[USER:PASSWORD@]HOST:PORT, with the password percent-encoded"


@dataclass(frozen=True)
class Proxy:
    address: Destination
    credentials: bytes | None = field(default=None, repr=False)


def parse_proxy(url: str) -> Proxy:
    try:
        parts = urlsplit(url)
        address = parse_destination(parts.netloc.rpartition("@")[2])
        is_whole = parts.scheme == "http" and parts.port is not None
    except (ValueError, InvalidValueError):
        raise InvalidValueError(_BAD_URL) from None
    if not is_whole or parts.path not in ("", "/") or parts.query or parts.fragment:
        raise InvalidValueError(_BAD_URL)
    if parts.username is None:
        return Proxy(address)
    return Proxy(address, unquote_to_bytes(f"{parts.username}:{parts.password or ''}"))


async def open_socket(destination: Destination, proxy: Proxy | None) -> socket.socket:
    """Raises `OSError`, or `GatepassError` if the proxy will not change its mind.

    The proxy resolves the name. The caller sets the deadline.
    """
    if proxy is None:
        return await _connect(destination)
    try:
        sock = await _connect(proxy.address)
    except OSError as error:
        raise ConnectionError(f"the proxy at {proxy.address} cannot be reached: {error}") from None
    try:
        await asyncio.get_running_loop().sock_sendall(sock, _request(destination, proxy))
        _check_answer(await _read_head(sock), proxy)
    except BaseException:
        sock.close()
        raise
    return sock


async def _resolve(destination: Destination) -> list[tuple[socket.AddressFamily, Any]]:
    answers = await asyncio.get_running_loop().getaddrinfo(
        *destination, type=socket.SOCK_STREAM, proto=socket.IPPROTO_TCP
    )
    return [(family, address) for family, *_, address in answers]


async def _connect(destination: Destination) -> socket.socket:
    loop = asyncio.get_running_loop()
    failure = OSError(f"{destination.host} has no address")
    found = await _resolve(destination)
    for count, (family, address) in enumerate(found, start=1):
        sock = None
        try:
            sock = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
            sock.setblocking(False)
            # An address that drops packets must leave time for the others.
            async with asyncio.timeout(_SECONDS_PER_ADDRESS if count < len(found) else None):
                await loop.sock_connect(sock, address)
        except BaseException as error:
            if sock is not None:
                sock.close()
            if not isinstance(error, OSError):
                raise
            # The standard loop words every cause as "Connect call failed".
            failure = OSError(error.errno, os.strerror(error.errno)) if error.errno else error
        else:
            return sock
    raise failure


def _request(destination: Destination, proxy: Proxy) -> bytes:
    lines = [f"CONNECT {destination} HTTP/1.1", f"Host: {destination}"]
    if proxy.credentials is not None:
        lines.append(f"Proxy-Authorization: Basic {base64.b64encode(proxy.credentials).decode()}")
    return "\r\n".join([*lines, "", ""]).encode()


async def _read_head(sock: socket.socket) -> bytes:
    """In TLS the client speaks first, so this cannot read into the tunnel."""
    head = b""
    while b"\r\n\r\n" not in head and len(head) < _MAX_HEAD_BYTES:
        if not (data := await asyncio.get_running_loop().sock_recv(sock, _MAX_HEAD_BYTES)):
            raise ConnectionResetError("the proxy hung up without an answer")
        head += data
    return head


def _check_answer(head: bytes, proxy: Proxy) -> None:
    who = f"the proxy at {proxy.address}"
    line = _STATUS_LINE.match(head)
    if line is None or b"\r\n\r\n" not in head:
        raise GatepassError(f"{who} did not answer in HTTP/1")
    status = int(line[1])
    if status in (401, 407):
        wish = "refused the user and password" if proxy.credentials else "wants a user and password"
        raise GatepassError(f"{who} {wish} ({status})")
    if status >= 500 or status in (408, 429):
        raise ConnectionError(f"{who} could not connect ({status})")
    if not 200 <= status < 300:
        raise GatepassError(f"{who} refused to connect ({status})")
