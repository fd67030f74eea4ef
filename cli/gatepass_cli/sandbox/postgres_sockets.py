"""The machine's Postgres sockets: finding them, and noticing when the command asks for one."""

import os
import re
import socket
import struct
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from gatepass_cli.sandbox.syscalls import Connect
from gatepass_cli.sandbox.view import View

_NAME = re.compile(r"(?:^|[/@])\.s\.PGSQL\.([0-9]{1,5})\Z")
_LISTED = re.compile(rb"^(?:\S+ +){7}([/@].*\.s\.PGSQL\.[0-9]+)$", re.MULTILINE)
_USUAL_FOLDER = Path("/tmp")  # noqa: S108
_FAMILY = struct.pack("=H", socket.AF_UNIX)
_SOCKADDR_UN_BYTES = 110


class Attempt(NamedTuple):
    socket: str
    """Its path, or `@` and an abstract name."""
    port: int
    pid: int
    program: str


class PostgresSockets:
    """Make it in the machine's own namespaces: what it opens there goes on showing them."""

    def __init__(self) -> None:
        self._proc = os.open("/proc", os.O_PATH)
        self._outside = self._open("self/net/unix")

    def hide(self, view: View, *also: Path) -> None:
        """The kernel lists those of one network namespace. A container's are only files to us."""
        listed = {_real(name) for name in _listed(self._outside) if name.startswith("/")}
        found = {*also, *_USUAL_FOLDER.resolve().glob(".s.PGSQL.*")}
        if unlisted := {path for path in found - listed if not view.covers(path)}:
            with self._open("self/net/unix") as inside:
                unlisted -= set(map(_real, _listed(inside)))  # The command's own servers.
        view.hide_sockets(listed | unlisted)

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
        if not name.startswith("@"):
            name = str(_real(Path(folder, name)))
        if not (match := _NAME.search(name)):
            return None
        if name.startswith("@"):
            is_refused = name in _listed(self._outside)
        else:
            self.hide(view, Path(name))
            is_refused = view.covers(Path(name))
        return Attempt(name, int(match[1]), call.thread, program) if is_refused else None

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


def _real(name: str | Path) -> Path:
    with suppress(OSError, ValueError):
        return Path(os.path.realpath(name))
    return Path(name)
