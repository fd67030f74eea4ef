"""Unix sockets: making one, and knowing who is at its other end."""

import errno
import os
import socket
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from gatepass.errors import GatepassError

CHECKS_PEERS = sys.platform == "linux"
_UCRED = struct.Struct("=iII")


class Peer(NamedTuple):
    pid: int | None
    """None for a process that lies outside our pid namespace."""
    uid: int
    session_id: int | None


def peer_of(sock: socket.socket) -> Peer:
    credentials = sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _UCRED.size)
    pid, uid, _ = _UCRED.unpack(credentials)
    session_id = 0
    with suppress(OSError):
        session_id = pid and os.getsid(pid)
    return Peer(pid or None, uid, session_id or None)


@contextmanager
def listening_at(path: Path, mode: int) -> Iterator[socket.socket]:
    """The file is removed afterwards, unless something else has taken its place."""
    with socket.socket(socket.AF_UNIX) as sock:
        try:
            if _is_abandoned(path):
                path.unlink()
            sock.bind(str(path))
            path.chmod(mode)
            made = path.lstat()
        except OSError as error:
            raise GatepassError(f"cannot listen on {path}: {error.strerror or error}") from None
        try:
            yield sock
        finally:
            with suppress(OSError):
                if os.path.samestat(path.lstat(), made):
                    path.unlink()


def _is_abandoned(path: Path) -> bool:
    """Whether it is what a killed process leaves: a socket on which nobody listens."""
    if path.is_symlink() or not path.is_socket():
        return False
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        return probe.connect_ex(str(path)) == errno.ECONNREFUSED
