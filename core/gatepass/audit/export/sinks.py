"""What an export delivers to, and the two sinks that need no network."""

import os
import stat
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Protocol

from gatepass.audit.export.events import Event
from gatepass.audit.export.formats import render
from gatepass.errors import GatepassError
from gatepass.files import PRIVATE


class SinkUnavailableError(GatepassError):
    """Another attempt may succeed."""


class Sink(Protocol):
    async def deliver(self, events: Sequence[Event]) -> None:
        """Returns once the sink has them all, as far as its protocol can tell."""


@dataclass(frozen=True)
class StandardOutput:
    form: str

    async def deliver(self, events: Sequence[Event]) -> None:
        try:
            sys.stdout.buffer.write(_lines(events, self.form))
            sys.stdout.buffer.flush()
        except OSError as error:
            # Else the interpreter would try again as it exits, and complain.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise GatepassError(f"cannot write to standard output: {error.strerror}") from None


@dataclass(frozen=True)
class File:
    """Opened anew for each batch, so that it can be rotated by renaming."""

    path: Path
    form: str

    async def deliver(self, events: Sequence[Event]) -> None:
        try:
            descriptor = os.open(self.path, os.O_RDWR | os.O_APPEND | os.O_CREAT, PRIVATE)
            with os.fdopen(descriptor, "ab") as file:
                _append(file, _lines(events, self.form))
        except OSError as error:
            raise GatepassError(f"cannot write {self.path}: {error.strerror}") from None


def _append(file: BinaryIO, lines: bytes) -> None:
    status = os.fstat(file.fileno())
    if not stat.S_ISREG(status.st_mode):
        raise OSError(0, "it is not a regular file; export to standard output, and redirect that")
    # A crash may have left half a line, which must not spoil the next.
    is_torn = status.st_size and os.pread(file.fileno(), 1, status.st_size - 1) != b"\n"
    file.write(b"\n" + lines if is_torn else lines)
    file.flush()
    os.fsync(file.fileno())


def _lines(events: Sequence[Event], form: str) -> bytes:
    return b"".join(render(event, form) + b"\n" for event in events)
