"""Reading files with a bound, and writing them so that no reader or crash sees half of one."""

import errno
import fcntl
import os
import signal
import sys
import tempfile
from pathlib import Path

from gatepass.errors import GatepassError

PRIVATE = 0o600
PUBLIC = 0o644


def read_file(path: Path, *, limit: int = 1 << 20) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise GatepassError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > limit:
        raise GatepassError(f"{path} is larger than the limit of {limit:,} bytes")
    return data


def read_standard_input(*, limit: int) -> bytes:
    if sys.stdin is None:
        raise GatepassError("standard input is closed")
    data = sys.stdin.buffer.read(limit + 1)
    if len(data) > limit:
        raise GatepassError(f"the input is larger than the limit of {limit:,} bytes")
    return data


def write_file(path: Path, data: bytes, *, mode: int = PRIVATE) -> None:
    """Replace `path` atomically and durably."""
    try:
        descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
        try:
            with os.fdopen(descriptor, "wb") as file:
                os.fchmod(descriptor, mode)
                file.write(data)
                file.flush()
                os.fsync(descriptor)
            Path(temporary).replace(path)
        except BaseException:
            Path(temporary).unlink(missing_ok=True)
            raise
        _sync_folder(path.parent)
    except OSError as error:
        raise GatepassError(f"cannot write {path}: {error.strerror}") from None


def try_lock(descriptor: int, kind: int = fcntl.LOCK_EX) -> bool:
    """Take an `flock` without waiting. Returns False if someone else's is in the way."""
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def is_open_for_writing(path: Path) -> bool:
    """Linux refuses a read lease on such a file. Where we may not ask for one, the answer is no."""
    if sys.platform != "linux":
        return False
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            # A writer who comes in this instant has us signalled, and SIGIO would end us.
            fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        finally:
            os.close(descriptor)
    except OSError as error:
        return error.errno == errno.EAGAIN
    return False


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
