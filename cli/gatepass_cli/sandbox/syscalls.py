"""A seccomp filter for the ways out that no namespace closes, made with libseccomp."""

import ctypes
import errno
import os
import socket
import struct
import termios
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from gatepass.errors import GatepassError

_ALLOW, _NOTIFY, _FAIL_WITH = 0x7FFF0000, 0x7FC00000, 0x00050000
_NOT_EQUAL, _MASKED_EQUAL = 1, 7
_COMPARISON = struct.Struct("=IIQQ")  # scmp_arg_cmp: argument, operator, two operands
_NOTICE = struct.Struct("=QI20x3Q24x")  # of seccomp_notif: id, pid, three arguments
_RESPONSE = struct.Struct("=QqiI")  # seccomp_notif_resp: id, value, error, flags
_CONTINUE = 1
_INT = 0xFFFFFFFF  # The kernel ignores the upper half of such an argument.
_SOCKADDR_IN_BYTES = 16


class Connect(NamedTuple):
    thread: int
    address: int
    """Of the `sockaddr`, in that thread's memory."""
    length: int


class Filter:
    def __init__(self) -> None:
        try:
            self._library = library = ctypes.CDLL("libseccomp.so.2")
            library.seccomp_notify_fd  # noqa: B018
        except (OSError, AttributeError):
            raise GatepassError("libseccomp 2.5 or later is not installed") from None
        library.seccomp_init.restype = ctypes.c_void_p
        self._context = ctypes.c_void_p(library.seccomp_init(_ALLOW))
        # These type into the terminal, for the user's shell to read.
        for request in (termios.TIOCSTI, termios.TIOCLINUX):
            self._rule("ioctl", _FAIL_WITH | errno.EPERM, 1, _MASKED_EQUAL, _INT, request)
        # It leads to a virtual machine's host from any network namespace.
        vsock = 0, _MASKED_EQUAL, _INT, socket.AF_VSOCK
        self._rule("socket", _FAIL_WITH | errno.EAFNOSUPPORT, *vsock)
        # A ring makes calls that no filter sees, and keyrings are shared with `up`'s session.
        for name in ("io_uring_setup", "add_key", "keyctl", "request_key"):
            self._rule(name, _FAIL_WITH | errno.ENOSYS)
        # A filter sees an address's length and not its family. This spares IPv4 the detour.
        self._rule("connect", _NOTIFY, 2, _NOT_EQUAL, _SOCKADDR_IN_BYTES, 0)

    def load(self) -> int:
        """Bind this process and its descendants. Returns the descriptor for `next_connect`."""
        self._call("seccomp_load", self._context)
        return self._call("seccomp_notify_fd", self._context)

    @contextmanager
    def next_connect(self, listener: int) -> Iterator[Connect | None]:
        """The call waits for the block and then goes ahead. None if it was interrupted.

        Its caller can change the address meanwhile, so this is for watching and not for deciding.
        """
        # The library's own buffers, because their sizes are the running kernel's.
        notice, response = ctypes.c_void_p(), ctypes.c_void_p()
        self._call("seccomp_notify_alloc", ctypes.byref(notice), ctypes.byref(response))
        try:
            if self._library.seccomp_notify_receive(listener, notice) < 0:
                yield None
                return
            number, thread, _, address, length = _NOTICE.unpack(
                ctypes.string_at(notice, _NOTICE.size)
            )
            yield Connect(thread, address, length & _INT)
            ctypes.memmove(response, _RESPONSE.pack(number, 0, 0, _CONTINUE), _RESPONSE.size)
            self._library.seccomp_notify_respond(listener, response)  # Its caller may be gone.
        finally:
            self._library.seccomp_notify_free(notice, response)

    def _rule(self, name: str, action: int, *comparison: int) -> None:
        number = self._library.seccomp_syscall_resolve_name(name.encode())
        packed = _COMPARISON.pack(*comparison) if comparison else None
        self._call("seccomp_rule_add_array", self._context, action, number, bool(packed), packed)

    def _call(self, name: str, *arguments: object) -> int:
        result: int = getattr(self._library, name)(*arguments)
        if result < 0:
            raise OSError(-result, os.strerror(-result), name)
        return result
