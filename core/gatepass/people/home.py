"""The folder in which a person's sessions are kept. Nobody else may read or change it."""

import os
import stat
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from gatepass.destinations import Destination, parse_destination
from gatepass.errors import GatepassError
from gatepass.files import read_file, write_file

HOME_VARIABLE = "GATEPASS_HOME"
_CURRENT = "current"
_OTHERS = stat.S_IRWXG | stat.S_IRWXO


class Home:
    """`current` names the gateway of the latest login. Each gateway has a folder of files."""

    def __init__(self, path: Path | None = None) -> None:
        self.path = path or _default_path()

    def current(self) -> Destination | None:
        text = self._read(self.path / _CURRENT)
        return None if text is None else parse_destination(text.decode(errors="replace").strip())

    def make_current(self, gateway: Destination) -> None:
        self._write(self.path / _CURRENT, f"{gateway}\n".encode())

    def file(self, gateway: Destination, name: str) -> Path:
        return self.path / quote(str(gateway), safe=":[]") / name

    def read(self, gateway: Destination, name: str) -> bytes | None:
        return self._read(self.file(gateway, name))

    def write(self, gateway: Destination, name: str, data: bytes) -> None:
        self._write(self.file(gateway, name), data)

    def delete(self, gateway: Destination, name: str) -> None:
        file = self.file(gateway, name)
        try:
            file.unlink(missing_ok=True)
        except OSError as error:
            raise GatepassError(f"cannot delete {file}: {error.strerror}") from None

    def _read(self, file: Path) -> bytes | None:
        is_there = all(map(_is_there_and_private, (self.path, file.parent, file)))
        return read_file(file) if is_there else None

    def _write(self, file: Path, data: bytes) -> None:
        for folder in (self.path, file.parent):
            try:
                with suppress(FileExistsError):
                    folder.mkdir(mode=0o700, parents=True)
            except OSError as error:
                raise GatepassError(f"cannot make {folder}: {error.strerror}") from None
            _is_there_and_private(folder)
        write_file(file, data)


def _default_path() -> Path:
    if named := os.environ.get(HOME_VARIABLE):
        return Path(named)
    state = Path(os.environ.get("XDG_STATE_HOME", ""))
    try:
        return (state if state.is_absolute() else Path.home() / ".local/state") / "gatepass/people"
    except RuntimeError:
        raise GatepassError(f"there is no home folder; set {HOME_VARIABLE}") from None


def _is_there_and_private(path: Path) -> bool:
    """False if it is absent. Raises if it is there, and others can get at it."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return False
    except OSError as error:
        raise GatepassError(f"cannot read {path}: {error.strerror}") from None
    if status.st_uid != os.geteuid():
        raise GatepassError(f"{path} belongs to another user")
    if status.st_mode & _OTHERS:
        raise GatepassError(f"{path} is open to other users; close it with `chmod go=`")
    return True
