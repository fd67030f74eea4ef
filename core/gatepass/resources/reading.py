"""Finding and reading the files that hold resources."""

import stat
from collections.abc import Iterator, Sequence
from pathlib import Path

from gatepass.errors import GatepassError
from gatepass.files import read_file

MAX_FILE_SIZE = 64 << 20
MAX_TOTAL_SIZE = 256 << 20
_SUFFIXES = {".yaml", ".yml", ".json"}


def read_paths(paths: Sequence[Path]) -> dict[Path, bytes]:
    """Read the named files, and the manifests anywhere under the named folders, once each."""
    files: dict[Path, bytes] = {}
    total = 0
    for path in find_manifests(paths):
        files[path] = read_file(path, limit=MAX_FILE_SIZE)
        total += len(files[path])
        if total > MAX_TOTAL_SIZE:
            raise GatepassError(f"with {path}, the files exceed {MAX_TOTAL_SIZE:,} bytes in all")
    return files


def find_manifests(paths: Sequence[Path]) -> Iterator[Path]:
    seen: set[tuple[int, int]] = set()
    pending = [(path, True) for path in reversed(paths)]
    while pending:
        path, named = pending.pop()
        try:
            status = path.stat()
            is_folder = stat.S_ISDIR(status.st_mode)
            # Opening a pipe that nobody named could block for ever.
            is_wanted = is_folder or named or stat.S_ISREG(status.st_mode)
            if not is_wanted or (status.st_dev, status.st_ino) in seen:
                continue
            seen.add((status.st_dev, status.st_ino))
            if is_folder:
                pending += [(entry, False) for entry in sorted(_entries(path), reverse=True)]
                continue
        except OSError as error:
            raise GatepassError(f"cannot read {path}: {error.strerror}") from None
        yield path


def is_searched(entry: Path) -> bool:
    """Whether an entry of a named folder counts."""
    # Hidden entries include editors' lock files and the kubelet's `..data`. A broken link to
    # a manifest is kept, to be reported: skipping it would drop its policy unnoticed.
    return not entry.name.startswith(".") and (entry.suffix.lower() in _SUFFIXES or entry.is_dir())


def _entries(folder: Path) -> Iterator[Path]:
    return filter(is_searched, folder.iterdir())
