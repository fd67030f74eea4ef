"""Which route a path belongs to. No I/O."""

import re
from collections.abc import Iterable
from urllib.parse import unquote

from gatepass.http.paths import Path
from gatepass.permissions.bundle import Route
from gatepass_dataplane.http.reasons import Reason

_PADDING = re.compile(r"(?<![. ])[. ]+(?=/|$)|(?<=/) +")


class RouteTable:
    """The longest prefix wins. A prefix matches whole segments: `/v1` does not hold `/v10`."""

    def __init__(self, routes: Iterable[Route]) -> None:
        self._routes = {unquote(each.path_prefix).rstrip("/") + "/": each for each in routes}
        self._prefixes = sorted(self._routes, key=len, reverse=True)
        self._loosened = {each: _loosely(each) for each in self._prefixes}
        self._loose = sorted(self._loosened.values(), key=len, reverse=True)

    def find(self, path: Path) -> Route:
        """A path must not get one route's policy, and then be read as another's by the backend."""
        prefix = _longest(self._prefixes, path.readings[0])
        if prefix is None:
            raise Reason.NO_ROUTE.problem("No route has this path.")
        for each in path.readings:
            if (
                _longest(self._prefixes, each) != prefix
                or _longest(self._loose, _loosely(each)) != self._loosened[prefix]
            ):
                raise Reason.BAD_PATH.problem("A server could read this path as another route's.")
        return self._routes[prefix]


def _loosely(path: str) -> str:
    """As servers compare paths that trim segments, or ignore case. Java has four forms of I."""
    if "." in path or " " in path:
        path = _PADDING.sub("", path)
    return path.replace("\u0130", "I").upper().casefold()


def _longest(prefixes: list[str], path: str) -> str | None:
    return next(filter(f"{path}/".startswith, prefixes), None)
