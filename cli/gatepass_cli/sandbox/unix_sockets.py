"""The machine's Unix sockets: hiding them, and noticing when the command asks for Postgres's.

A socket with a path belongs to the file system, so a network namespace leaves it in reach.
"""

import os
import re
import socket
import struct
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from gatepass_cli.sandbox.syscalls import Connect
from gatepass_cli.sandbox.view import View

_POSTGRES = re.compile(r"(?:^|[/@])\.s\.PGSQL\.([0-9]{1,5})\Z")
_LISTED = re.compile(rb"^(?:\S+ +){7}([/@].*)$", re.MULTILINE)
_USUAL_FOLDER = Path("/tmp")  # noqa: S108
_FAMILY = struct.pack("=H", socket.AF_UNIX)
_SOCKADDR_UN_BYTES = 110


class Attempt(NamedTuple):
    socket: str
    """Its path, or `@` and an abstract name."""
    port: int
    pid: int
    program: str


class UnixSockets:
    """Make it in the machine's own namespaces: what it opens there goes on showing them."""

    def __init__(self) -> None:
        self._proc = os.open("/proc", os.O_PATH)
        self._outside = self._open("self/net/unix")

    def hide(self, view: View) -> None:
        for path in _paths(self._outside):
            view.hide_socket(path)
        for path in _USUAL_FOLDER.resolve().glob(".s.PGSQL.*"):
            self._hide_unless_own(view, path)

    def examine(self, call: Connect, view: View) -> Attempt | None:
        """Before the call goes ahead, so that even a socket made a moment ago is hidden."""
        try:
            name = self._name_in(call)
            if name is None:
                return None
            folder = os.readlink(f"{call.thread}/cwd", dir_fd=self._proc)
            program = os.readlink(f"{call.thread}/exe", dir_fd=self._proc)
        except (OSError, OverflowError, ValueError):
            return None
        if name.startswith("@"):
            is_refused = name in _listed(self._outside)
        else:
            path = _real(Path(folder, name))
            if path in _paths(self._outside):
                view.hide_socket(path)
            elif _POSTGRES.search(path.name):
                self._hide_unless_own(view, path)
            name, is_refused = str(path), view.covers(path)
        match = _POSTGRES.search(name)
        return Attempt(name, int(match[1]), call.thread, program) if match and is_refused else None

    def _hide_unless_own(self, view: View, path: Path) -> None:
        """The kernel lists the sockets of one network namespace. A container's are only files."""
        if not view.covers(path):
            with self._open("self/net/unix") as inside:
                if path not in _paths(inside):
                    view.hide_socket(path)

    def _name_in(self, call: Connect) -> str | None:
        with self._open(f"{call.thread}/mem") as memory:
            raw = os.pread(memory.fileno(), min(call.length, _SOCKADDR_UN_BYTES), call.address)
        if not raw.startswith(_FAMILY):
            return None
        name = raw[2:]
        return os.fsdecode(b"@" + name[1:] if name[:1] == b"\0" else name.partition(b"\0")[0])

    def _open(self, name: str) -> BinaryIO:
        return os.fdopen(os.open(name, os.O_RDONLY, dir_fd=self._proc), "rb", buffering=0)


def _listed(table: BinaryIO) -> set[str]:
    table.seek(0)
    return set(map(os.fsdecode, _LISTED.findall(table.read())))


def _paths(table: BinaryIO) -> set[Path]:
    return {_real(name) for name in _listed(table) if name.startswith("/")}


def _real(name: str | Path) -> Path:
    with suppress(OSError, ValueError):
        return Path(os.path.realpath(name))
    return Path(name)
