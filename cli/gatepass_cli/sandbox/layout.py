"""Which paths the command must not see, change or move. `up` works it out from outside."""

import importlib.util
import os
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from gatepass.errors import GatepassError
from gatepass.resources.reading import is_searched

_MAX_LINKS = 40
_PACKAGES = ("gatepass", "gatepass_cli", "gatepass_dataplane", "gatepass_operator")
# uid 0 owns these, so it needs no capability to have the machine run what it writes there.
_SYSTEM = (
    *("/boot", "/etc", "/sys", "/var/spool"),
    *(f"{root}/{name}" for root in ("", "/usr") for name in ("bin", "sbin", "lib", "lib64")),
)


class Layout(NamedTuple):
    """No path has a symbolic link before its last part."""

    hidden: Sequence[str]
    kept: Sequence[str]
    """Files and sockets that stay in reach, even within a hidden folder."""
    read_only: Sequence[str]
    pinned: Sequence[str]
    """What must not be renamed or removed, such as the folders on the way to the others."""


class PolicyWays(NamedTuple):
    hidden: list[list[Path]]
    """To all that `up` reads, or would read once the command had created it."""
    unread: list[list[Path]]
    """To other linked files. `up` would search a folder that took the place of one."""


def policy_ways(policy: Sequence[Path]) -> PolicyWays:
    ways = PolicyWays([_way_to(path) for path in policy], [])
    for link in _links_under(policy):
        (ways.unread if _is_unread(link) else ways.hidden).append(_way_to(link))
    return ways


def lay_out(private: Sequence[Path], policy: Sequence[Path], kept: Iterable[Path]) -> Layout:
    ways, links = policy_ways(policy), filter(os.path.exists, _links_under(private))
    hidden_ways = [*ways.hidden, *map(_way_to, (*private, *links))]
    fixed_ways = [_way_to(path) for path in (*map(Path, _SYSTEM), *_our_code()) if path.exists()]
    hidden = _outermost(way[-1] for way in hidden_ways)
    steps = {step for way in (*hidden_ways, *fixed_ways) for step in way[1:-1]}
    steps |= {step for way in ways.unread for step in way[1:]}
    return Layout(
        hidden=hidden,
        kept=sorted({os.path.realpath(path) for path in kept}),
        read_only=_outermost(way[-1] for way in fixed_ways),
        pinned=sorted(str(step) for step in steps if not is_within(step, hidden)),
    )


def is_within(path: Path, others: Iterable[str]) -> bool:
    return not {str(path), *map(str, path.parents)}.isdisjoint(others)


def _is_unread(link: Path) -> bool:
    return os.path.exists(link) and not is_searched(link)  # noqa: PTH110, for it never raises


def _outermost(paths: Iterable[Path]) -> list[str]:
    unique = set(paths)
    return sorted(str(path) for path in unique if unique.isdisjoint(path.parents))


def _way_to(path: Path) -> list[Path]:
    """Every folder and link that a lookup passes, from the root to what it finds."""
    here, links = Path("/"), 0
    way, pending = [here], list(reversed(path.absolute().parts))
    while pending:
        part = pending.pop()
        step = here.parent if part == ".." else here / part
        if step != step.parent:
            way.append(step)
        if (target := _target_of(step)) is None:
            here = step
        elif (links := links + 1) > _MAX_LINKS:
            raise GatepassError(f"cannot hide {path}: too many levels of symbolic links")
        else:
            pending += reversed(target.parts)
    return way if way[-1] == here else [*way, here]


def _target_of(path: Path) -> Path | None:
    """None unless it is a link."""
    try:
        return path.readlink()
    except OSError:
        return None


def _links_under(paths: Sequence[Path]) -> Iterator[Path]:
    seen = set()
    for path in paths:
        for folder, folders, files in os.walk(path, followlinks=True):
            if (real := os.path.realpath(folder)) in seen:
                folders.clear()
                continue
            seen.add(real)
            folders[:] = [name for name in folders if not name.startswith(".")]
            entries = (
                Path(folder, name) for name in (*folders, *files) if not name.startswith(".")
            )
            yield from filter(_target_of, entries)


def _our_code() -> list[Path]:
    """`up` imports modules and starts workers while the command runs."""
    specs = map(importlib.util.find_spec, _PACKAGES)
    packages = [Path(spec.origin).parent for spec in specs if spec and spec.origin]
    folders = *sys.path, *map(sysconfig.get_path, ("purelib", "platlib", "scripts"))
    # The import path names a zip file beside the standard library, which need not exist yet.
    libraries = Path(sysconfig.get_path("stdlib")).parent
    program = Path(sys.executable), Path(sys.prefix, "pyvenv.cfg")
    return [*packages, *map(Path, folders), libraries, *program]
