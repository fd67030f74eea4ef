"""Tunnels, as sockets."""

import os
import socket
from typing import Self, Unpack

from gatepass.client._aims import Options, aim_at
from gatepass.client._handshake import Handshake
from gatepass.client._sidecar import Sidecar, find_sidecar
from gatepass.errors import InvalidValueError

_MAX_DATAGRAM = 0xFFFF


def open_tunnel(
    target: str,
    *,
    sidecar: str | os.PathLike[str] | None = None,
    connect_timeout: float = 30.0,
    **choices: Unpack[Options],
) -> socket.socket:
    """A blocking socket to `host:port` or `sv::NAME`. Raises `RefusedError`, or `OSError`."""
    head = aim_at(target, choices).connect_head()
    sock = connect(find_sidecar(sidecar), head, connect_timeout)
    sock.settimeout(socket.getdefaulttimeout())
    return sock


def open_udp_tunnel(
    target: str,
    *,
    sidecar: str | os.PathLike[str] | None = None,
    connect_timeout: float = 30.0,
    **choices: Unpack[Options],
) -> "UdpTunnel":
    """The same, to a Backend of kind udp."""
    head = aim_at(target, choices).connect_head(protocol="udp")
    sock = connect(find_sidecar(sidecar), head, connect_timeout)
    sock.settimeout(socket.getdefaulttimeout())
    return UdpTunnel(sock)


class UdpTunnel:
    """Whole datagrams, each of which travels behind its length in two bytes."""

    def __init__(self, sock: socket.socket) -> None:
        self._socket = sock
        self._partial = bytearray()  # It outlasts a timeout.

    def send(self, datagram: bytes) -> None:
        if len(datagram) > _MAX_DATAGRAM:
            raise InvalidValueError(f"a datagram has at most {_MAX_DATAGRAM:,} bytes")
        try:
            self._socket.sendall(len(datagram).to_bytes(2) + datagram)
        except OSError:
            self.close()  # Part of it may have gone, and what followed would be misread.
            raise

    def recv(self) -> bytes:
        """The next datagram. Raises `ConnectionError` once the tunnel has ended."""
        self._fill(2)
        self._fill(2 + int.from_bytes(self._partial[:2]))
        datagram, self._partial = self._partial[2:], bytearray()
        return bytes(datagram)

    def settimeout(self, seconds: float | None) -> None:
        self._socket.settimeout(seconds)

    def close(self) -> None:
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _fill(self, size: int) -> None:
        while len(self._partial) < size:
            if not (data := self._socket.recv(size - len(self._partial))):
                raise ConnectionAbortedError("the tunnel has ended")
            self._partial += data


def connect(sidecar: Sidecar, head: str, timeout: float | None) -> socket.socket:
    """A socket to the sidecar, which has become a tunnel if `head` is a CONNECT and not empty."""
    sock = sidecar.connect(timeout)
    try:
        if head:
            sock.sendall(head.encode())
            handshake = Handshake()
            while handshake.wanted:
                handshake.feed(sock.recv(handshake.wanted))
    except BaseException:
        sock.close()
        raise
    return sock
