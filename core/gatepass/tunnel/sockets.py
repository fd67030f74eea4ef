"""What asyncio's transports do not offer: resetting a TCP connection, and seeing its queues."""

import asyncio
import errno
import fcntl
import os
import socket
import struct
import termios
from collections.abc import Callable

from gatepass.destinations import Destination
from gatepass.errors import GatepassError

_BACKLOG = 4096
_MAX_SALVAGE_BYTES = 8 << 20
_LINGER = {True: struct.pack("ii", 1, 0), False: struct.pack("ii", 0, 0)}


async def listen(
    protocol: Callable[[], asyncio.BaseProtocol], host: str, port: int
) -> tuple[asyncio.Server, Destination]:
    listener = await listening_socket(host, port)
    bound = Destination(*listener.getsockname()[:2])
    loop = asyncio.get_running_loop()
    return await loop.create_server(protocol, sock=listener, backlog=_BACKLOG), bound


async def listening_socket(host: str, port: int) -> socket.socket:
    """On the first address of `host`, so that port 0 yields one port. `::` is every address."""
    if host == "::" and not socket.has_dualstack_ipv6():
        host = "0.0.0.0"  # noqa: S104
    try:
        found = await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, _, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        return socket.create_server(
            address, family=family, backlog=_BACKLOG, dualstack_ipv6=address[0] == "::"
        )
    except OSError as error:
        why = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise GatepassError(f"cannot listen on {Destination(host, port)}: {why}") from None


def peer_of(transport: asyncio.BaseTransport) -> Destination | None:
    if not (name := transport.get_extra_info("peername")):
        return None
    # A listener on `::` sees an IPv4 peer as ::ffff:a.b.c.d.
    return Destination(name[0].removeprefix("::ffff:") if "." in name[0] else name[0], name[1])


def reset_on_close(transport: asyncio.BaseTransport, wanted: bool = True) -> None:
    """Choose whether closing the socket, by any means, sends a reset in place of a clean end."""
    try:
        if sock := transport.get_extra_info("socket"):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _LINGER[wanted])
    except (OSError, ValueError):
        pass  # It is closed already.


def pending_error(transport: asyncio.BaseTransport) -> int:
    """The socket's error number, or 0. Asking clears it."""
    sock = transport.get_extra_info("socket")
    return sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) if sock else 0


def ended_by_reset(transport: asyncio.BaseTransport) -> bool:
    """Ask on `eof_received`: a reset may be reported as a clean end.

    The libuv in uvloop 0.21 does so when the reset arrives with data. EPIPE means that the
    reset came after a real end.
    """
    return pending_error(transport) not in (0, errno.EPIPE)


def unacknowledged(transport: asyncio.WriteTransport) -> int:
    """Bytes written that the peer's kernel has not confirmed, and that a reset would destroy."""
    try:
        answer = fcntl.ioctl(transport.get_extra_info("socket"), termios.TIOCOUTQ, bytes(4))
    except (OSError, TypeError, ValueError):
        answer = bytes(4)
    in_kernel: int = struct.unpack("i", answer)[0]
    return transport.get_write_buffer_size() + in_kernel


def salvage(transport: asyncio.BaseTransport) -> bytes:
    """Ask on `connection_lost`: what arrived before a write failed, often the peer's last words."""
    data = bytearray()
    try:
        descriptor = transport.get_extra_info("socket").fileno()
        while len(data) < _MAX_SALVAGE_BYTES and (chunk := os.read(descriptor, 1 << 16)):
            data += chunk
    except (OSError, AttributeError):
        pass
    return bytes(data)


async def reset_when_delivered(transport: asyncio.WriteTransport, patience: float) -> None:
    """Reset once the peer has all that was written, or has taken none for `patience` seconds."""
    loop = asyncio.get_running_loop()
    reset_on_close(transport)
    delay, left, deadline = 0.001, -1, 0.0
    try:
        # The kernel has no event for an empty send queue, so this polls.
        while left != 0:
            await asyncio.sleep(delay)
            delay = min(delay * 2, 0.25)
            if transport.is_closing() or pending_error(transport):
                return
            before, left = left, unacknowledged(transport)
            if left != before:
                deadline = loop.time() + patience
            elif loop.time() > deadline:
                return
    finally:
        transport.abort()
