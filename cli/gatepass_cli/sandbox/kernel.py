"""The Linux calls that Python lacks. Each raises `OSError`, which names the call."""

import ctypes
import errno
import itertools
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntFlag
from pathlib import Path


class Namespace(IntFlag):
    MOUNT = 0x00020000
    IPC = 0x08000000
    USER = 0x10000000
    PID = 0x20000000
    NETWORK = 0x40000000


class Mount(IntFlag):
    NOSUID = 1 << 1
    NODEV = 1 << 2
    NOEXEC = 1 << 3
    RECURSIVE = 1 << 14
    UNBINDABLE = 1 << 17
    PRIVATE = 1 << 18


# glibc wraps these only since 2.36. They have one number on every architecture that we run on.
_SYSCALLS = {"open_tree": 428, "move_mount": 429, "mount_setattr": 442}
_AT_EMPTY_PATH, _AT_RECURSIVE = 0x1000, 0x8000
_OPEN_TREE_CLONE = 1
_MOVE_MOUNT_EMPTY_PATHS = 0x04 | 0x40
_READ_ONLY = struct.pack("=4Q", 1, 0, 0, 0)  # mount_attr: set, clear, propagation, userns

_PR_SET_PDEATHSIG, _PR_SET_DUMPABLE, _PR_CAPBSET_DROP, _PR_SET_NO_NEW_PRIVS = 1, 4, 24, 38
_PR_CAP_AMBIENT, _PR_CAP_AMBIENT_RAISE = 47, 2
_CAP_NET_ADMIN = 12
_CAPABILITY_HEADER = struct.pack("=Ii", 0x20080522, 0)
_CAPABILITIES = struct.Struct("=6I")  # effective, permitted, inheritable: low words, then high

_libc = ctypes.CDLL(None, use_errno=True)


def unshare(namespaces: Namespace) -> None:
    _call("unshare", namespaces)


def mount(kind: str, target: str | Path, flags: int = 0, options: str = "") -> None:
    _call("mount", kind.encode(), os.fsencode(target), kind.encode(), flags, options.encode())


@contextmanager
def opened(path: str | Path, within: int | None = None) -> Iterator[int]:
    """A handle on `path` itself, even if it is a symbolic link or a socket."""
    descriptor = os.open(path, os.O_PATH | os.O_NOFOLLOW, dir_fd=within)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def bind(source: int, target: int, *, read_only: bool = True) -> None:
    """Show `source`, with the mounts beneath it, in place of `target`."""
    whole = _AT_EMPTY_PATH | _AT_RECURSIVE
    tree = _call("open_tree", source, b"", whole | _OPEN_TREE_CLONE | os.O_CLOEXEC)
    try:
        if read_only:
            _call("mount_setattr", tree, b"", whole, _READ_ONLY, len(_READ_ONLY))
        _call("move_mount", tree, b"", target, b"", _MOVE_MOUNT_EMPTY_PATHS)
    finally:
        os.close(tree)


def make_read_only(path: Path) -> None:
    with opened(path) as there:
        bind(there, there)


def let_children_configure_network() -> None:
    """A program that an ordinary user runs would start with no capability."""
    raw = ctypes.create_string_buffer(_CAPABILITIES.size)
    _call("capget", _CAPABILITY_HEADER, raw)
    words = list(_CAPABILITIES.unpack(raw.raw))
    words[2] = 1 << _CAP_NET_ADMIN
    _call("capset", _CAPABILITY_HEADER, _CAPABILITIES.pack(*words))
    _call("prctl", _PR_CAP_AMBIENT, _PR_CAP_AMBIENT_RAISE, _CAP_NET_ADMIN, 0, 0)


def drop_privileges() -> None:
    """For good, and for every descendant, even of uid 0. Nor can they inspect this process."""
    for capability in itertools.count():
        try:
            _call("prctl", _PR_CAPBSET_DROP, capability, 0, 0, 0)
        except OSError as error:
            if error.errno != errno.EINVAL or capability == 0:
                raise
            break
    _call("capset", _CAPABILITY_HEADER, bytes(_CAPABILITIES.size))
    _call("prctl", _PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
    _call("prctl", _PR_SET_DUMPABLE, 0, 0, 0, 0)


def signal_at_parents_end(number: int) -> None:
    _call("prctl", _PR_SET_PDEATHSIG, number, 0, 0, 0)


def _call(name: str, *arguments: object) -> int:
    function = _libc.syscall if name in _SYSCALLS else getattr(_libc, name)
    given = (_SYSCALLS[name], *arguments) if name in _SYSCALLS else arguments
    result: int = function(*(ctypes.c_long(x) if isinstance(x, int) else x for x in given))
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), name)
    return result
