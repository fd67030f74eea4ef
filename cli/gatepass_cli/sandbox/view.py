"""The command's view of the file system: the machine's own, with covers mounted over parts.

A cover belongs to a file and not to its name. When a program outside replaces the file, the
kernel drops the cover, so `refresh` must be called again and again.
"""

import errno
import itertools
import os
import socket
import stat
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from gatepass.errors import GatepassError
from gatepass_cli.sandbox import kernel
from gatepass_cli.sandbox.kernel import Mount, opened
from gatepass_cli.sandbox.layout import Layout, is_within

_PROC = Path("/proc")
_PLAIN = Mount.NOSUID | Mount.NODEV | Mount.NOEXEC
_DEVICES = ("full", "null", "random", "tty", "urandom", "zero")
_DEVICE_LINKS = {
    "fd": "/proc/self/fd",
    "ptmx": "pts/ptmx",
    **{name: f"fd/{number}" for number, name in enumerate(("stdin", "stdout", "stderr"))},
}
# Postgres's usual folder, name services that would answer in the sidecar's place, and service
# managers and container engines, which start programs outside. These may be another network
# namespace's, whose sockets the kernel does not list for us.
_SERVICES = (
    *("/run/postgresql", "/var/run/postgresql"),
    *("/run/avahi-daemon", "/run/nscd", "/run/systemd/resolve"),
    *("/run/dbus", "/run/systemd/private", "/run/user/{uid}/bus", "/run/user/{uid}/systemd"),
    *("/run/docker.sock", "/var/run/docker.sock", "/run/containerd", "/run/podman"),
)
# Some editors remove a file before they write it anew.
_MISSING_SECONDS = 1.0
_UNREACHABLE = (errno.ENOENT, errno.ENOTDIR, errno.EACCES, errno.ELOOP, errno.ENAMETOOLONG)


class View:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._names = (str(number) for number in itertools.count())
        self._covers: dict[tuple[Path, bool], str] = {}
        self._pins: dict[str, int] = {}
        self._seen_at: dict[str, float] = {}
        self._services = [
            Path(os.path.realpath(each.format(uid=os.geteuid()))) for each in _SERVICES
        ]
        self._texts = {
            Path("/etc/resolv.conf"): "nameserver 127.0.0.1\n",
            Path("/etc/hosts"): f"127.0.0.1 localhost {socket.gethostname()}\n::1 localhost\n",
        }

        kernel.mount("none", "/", Mount.RECURSIVE | Mount.PRIVATE)
        _replace_devices()
        for path in layout.read_only:
            kernel.make_read_only(Path(path))
        # Covers and pins are prepared where the new /proc will put them out of reach.
        kernel.mount("tmpfs", _PROC, _PLAIN, "mode=700,size=1m")
        (_PROC / "pins").mkdir()
        kernel.mount("tmpfs", _PROC / "pins", _PLAIN, "mode=700,size=1m")
        kernel.mount("none", _PROC / "pins", Mount.UNBINDABLE)
        self._stage, self._pinboard = os.open(_PROC, os.O_PATH), os.open(_PROC / "pins", os.O_PATH)
        self._device = os.fstat(self._stage).st_dev
        self._blank = self._new_file(mode=0)
        self.refresh()

    def refresh(self) -> None:
        """Raises if something cannot be hidden."""
        for path in self.layout.pinned:
            with suppress(FileNotFoundError):  # Then so is what lies behind it.
                self._pin(path)
        for path in self.layout.hidden:
            self._hide(path)
        for each in (*self._texts, *self._services):
            self._cover_if_present(each)

    def hide_socket(self, path: Path) -> None:
        if str(path) not in self.layout.kept:
            self._cover_if_present(path, only_socket=True)

    def covers(self, path: Path) -> bool:
        """Whether a cover stands at `path`, or would hide what is there."""
        for each in (path, *path.parents):
            with suppress(OSError):
                return each.lstat().st_dev == self._device
        return False

    def _hide(self, path: str) -> None:
        try:
            if self._cover(Path(path)) and path in self._seen_at:
                print(
                    f"gatepass: warning: {path} was replaced, so for a moment the command could "
                    "reach it. Files in a folder given to -f have no such moment",
                    file=sys.stderr,
                )
            self._seen_at[path] = time.monotonic()
        except OSError as error:
            if time.monotonic() > self._seen_at.get(path, -_MISSING_SECONDS) + _MISSING_SECONDS:
                raise GatepassError(f"cannot hide {path}: {error.strerror}") from None

    def _cover_if_present(self, path: Path, *, only_socket: bool = False) -> None:
        try:
            self._cover(path, only_socket=only_socket)
        except OSError as error:
            if error.errno not in _UNREACHABLE:
                raise GatepassError(f"cannot hide {path}: {error.strerror}") from None

    def _cover(self, path: Path, *, only_socket: bool = False) -> bool:
        """Whether it lacked its cover."""
        with opened(path) as target:
            found = os.fstat(target)
            if found.st_dev == self._device or (only_socket and not stat.S_ISSOCK(found.st_mode)):
                return False
            with opened(self._cover_for(path, stat.S_ISDIR(found.st_mode)), self._stage) as cover:
                kernel.bind(cover, target)
        return True

    def _cover_for(self, path: Path, is_folder: bool) -> str:
        if not is_folder and path not in self._texts:
            return self._blank
        if (path, is_folder) not in self._covers:
            made = self._new_folder(path) if is_folder else self._new_file(self._texts[path])
            self._covers[path, is_folder] = made
        return self._covers[path, is_folder]

    def _new_file(self, text: str = "", *, mode: int = 0o444, name: str | None = None) -> str:
        name = name or next(self._names)
        with os.fdopen(
            os.open(name, os.O_WRONLY | os.O_CREAT, mode, dir_fd=self._stage), "w"
        ) as file:
            file.write(text)
        return name

    def _new_folder(self, original: Path) -> str:
        name = next(self._names)
        os.mkdir(name, dir_fd=self._stage)
        for kept in map(Path, self.layout.kept):
            if is_within(kept.parent, [str(original)]) and kept.exists() and not kept.is_dir():
                copy = name / kept.relative_to(original)
                for folder in reversed(copy.parents):
                    with suppress(FileExistsError):
                        os.mkdir(folder, dir_fd=self._stage)
                self._new_file(name=str(copy))
                with opened(kept) as source, opened(copy, self._stage) as target:
                    kernel.bind(source, target)
        return name

    def _pin(self, path: str) -> None:
        """Nothing can be renamed that is a mount point anywhere in the namespace.

        So the mount is made in a second view of the parent, out of sight. In plain sight it would
        also make every rename into or out of the folder fail, as between file systems.
        """
        found = os.lstat(path)
        if path in self._pins and os.path.samestat(found, os.fstat(self._pins[path])):
            return
        name = next(self._names)
        os.mkdir(name, dir_fd=self._pinboard)
        with opened(Path(path).parent) as parent, opened(name, self._pinboard) as place:
            kernel.bind(parent, place)
        with opened(Path(name, Path(path).name), self._pinboard) as there:
            kernel.bind(there, there)
        if path in self._pins:
            os.close(self._pins[path])
        # While it is open, no successor can take its inode number.
        self._pins[path] = os.open(path, os.O_PATH | os.O_NOFOLLOW)


def mount_proc() -> None:
    """For the caller's pid namespace. Much of the rest would let uid 0 configure the kernel."""
    kernel.mount("proc", _PROC, _PLAIN)
    for entry in _PROC.iterdir():
        mode = entry.lstat().st_mode
        if not entry.name.isdigit() and (
            stat.S_ISDIR(mode) or (stat.S_ISREG(mode) and mode & 0o200)
        ):
            kernel.make_read_only(entry)


def _replace_devices() -> None:
    """A disk holds every hidden file, and other terminals run shells outside."""
    dev = Path("/dev")
    wanted = {name: dev / name for name in (*_DEVICES, "shm") if (dev / name).exists()}
    with suppress(OSError, StopIteration):
        # Where `ttyname` will find the terminal.
        wanted["console"] = Path(os.ttyname(next(filter(os.isatty, range(3)))))
    with ExitStack() as stack:
        sources = {
            name: stack.enter_context(opened(path.resolve())) for name, path in wanted.items()
        }
        kernel.mount("tmpfs", dev, _PLAIN, "mode=755,size=1m")
        for name, source in sources.items():
            (dev / name).mkdir() if name == "shm" else (dev / name).touch()
            kernel.bind(source, stack.enter_context(opened(dev / name)), read_only=name != "shm")
    (dev / "pts").mkdir()
    kernel.mount("devpts", dev / "pts", Mount.NOSUID | Mount.NOEXEC, "ptmxmode=666,mode=600")
    for name, target in _DEVICE_LINKS.items():
        (dev / name).symlink_to(target)
