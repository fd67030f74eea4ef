"""Where the sidecar's listening sockets come from."""

import os
import socket
from collections.abc import Awaitable, Callable

from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.tunnel import sockets

Bind = Callable[[str, int, socket.SocketKind], Awaitable[socket.socket]]
"""A socket keeps the network namespace that it was made in, whichever process then serves it."""


async def bind_here(host: str, port: int, kind: socket.SocketKind) -> socket.socket:
    if kind == socket.SOCK_STREAM:
        return await sockets.listening_socket(host, port)
    return bound_socket(host, port, kind)


def bound_socket(address: str, port: int, kind: socket.SocketKind) -> socket.socket:
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    try:
        if kind == socket.SOCK_STREAM:
            return socket.create_server((address, port), family=family)
        with socket.socket(family, kind) as sock:
            sock.bind((address, port))
            return sock.dup()
    except OSError as error:
        why = os.strerror(error.errno or 0)
        raise GatepassError(f"cannot listen on {Destination(address, port)}: {why}") from None
