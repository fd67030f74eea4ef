"""How far an export has got. Chains commit out of order, so each has a position of its own."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from gatepass.audit.export.selection import Selection
from gatepass.errors import GatepassError
from gatepass.files import PRIVATE, read_file, try_lock, write_file

_LIMIT = 64 << 20


@dataclass
class Cursor:
    selection: Selection
    path: Path | None = None
    positions: dict[str, int] | None = None
    """The last number that was dealt with in each chain. None until the export has begun."""

    def save(self) -> None:
        if self.path is not None:
            stored = {"format": 1, "filters": self.selection.describe(), "chains": self.positions}
            write_file(self.path, json.dumps(stored).encode() + b"\n")


@contextmanager
def open_cursor(path: Path | None, selection: Selection) -> Iterator[Cursor]:
    if path is None:
        yield Cursor(selection)
        return
    try:
        lock = os.open(f"{path}.lock", os.O_RDWR | os.O_CREAT, PRIVATE)
    except OSError as error:
        raise GatepassError(f"cannot keep a cursor at {path}: {error.strerror}") from None
    try:
        if not try_lock(lock):
            raise GatepassError(f"another export is using the cursor {path}")
        yield Cursor(selection, path, _read(path, selection) if path.exists() else None)
    finally:
        os.close(lock)


def _read(path: Path, selection: Selection) -> dict[str, int]:
    try:
        stored = json.loads(read_file(path, limit=_LIMIT))
    except (ValueError, RecursionError):
        stored = None
    match stored:
        case {"format": 1, "filters": filters, "chains": dict(chains)} if all(
            type(seq) is int and 0 <= seq < 1 << 63 for seq in chains.values()
        ):
            if filters != selection.describe():
                raise GatepassError(
                    f"the cursor {path} has passed over records with other filters "
                    f"({json.dumps(filters)}); give the same ones, or a new cursor"
                )
            return chains
    raise GatepassError(f"{path} is not a cursor of `audit export`")
