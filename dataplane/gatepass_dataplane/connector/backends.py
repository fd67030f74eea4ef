"""A backend as the connector's file declares it: where it is, and what is offered of it."""

import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated, NamedTuple

from pydantic import Field, StrictBool, StrictInt, StrictStr
from pydantic.alias_generators import to_camel

from gatepass.connectors.offers import SPOKEN_IN_HTTP, Kind, Offer, Terms
from gatepass.destinations import Destination
from gatepass.errors import InvalidValueError
from gatepass.resources.base import Fault
from gatepass.resources.fields import matching, written_as
from gatepass.resources.urls import parse_url

_MAX_SOCKET_PATH_BYTES = 107
_SCHEME = re.compile(r"(?:([a-zA-Z]+)://)?(.*)", re.DOTALL)
_HAS_PORT = re.compile(r":[^]]*$")
_DATABASE_PORTS = {"postgres": 5432, "postgresql": 5432, "mysql": 3306}

# For each scheme, the kinds that it can have. The first is the usual one.
_KINDS: dict[str, tuple[Kind, ...]] = {
    "http": ("http", "mcp"),
    "https": ("http", "mcp"),
    "ws": ("ws",),
    "wss": ("ws",),
    "tcp": ("tcp",),
    "udp": ("udp",),
    "postgres": ("postgres",),
    "postgresql": ("postgres",),
    "mysql": ("mysql",),
    "unix": ("http", "ws", "tcp", "postgres", "mysql", "mcp"),
    "": ("tcp", "udp", "postgres", "mysql"),
}
_ONLY_FOR = {
    "allow_paths": SPOKEN_IN_HTTP,
    "allow_methods": SPOKEN_IN_HTTP,
    "header_mode": SPOKEN_IN_HTTP,
    "max_body_bytes": ("http", "mcp"),
    "max_bytes": ("ws", "tcp", "udp"),
    "max_datagram_bytes": ("udp",),
    "idle_timeout": ("http", "ws", "tcp", "udp", "mcp"),
}
_OF_COMMANDS = ("env", "directory", "run_as", "max_processes", "show_stderr")

_Text = Annotated[StrictStr, Field(max_length=32 << 10), matching(r"[^\x00]*", "text with no NUL")]
_Variable = Annotated[StrictStr, matching(r"[A-Za-z_][A-Za-z0-9_]*", "a variable's name")]
_Directory = Annotated[StrictStr, matching(r"/[^\x00]*", "a whole path")]


class Location(NamedTuple):
    scheme: str
    """Empty for a bare `host:port`."""
    address: Destination | Path
    prefix: str = ""
    authority: str = "localhost"
    uses_tls: bool = False

    def __str__(self) -> str:
        return f"{self.scheme}://{self.address}{self.prefix}".removeprefix("://")


def parse_location(text: str) -> Location:
    """No message quotes the text before it is known to hold no password."""
    scheme, rest = _SCHEME.findall(text.strip())[0]
    if (scheme := scheme.lower()) not in _KINDS or "?" in rest:
        schemes = "http, https, ws, wss, tcp, udp, postgres, mysql or unix"
        raise InvalidValueError(f"must be a URL with no query, whose scheme is {schemes}")
    if scheme == "unix":
        return Location(scheme, _socket_path(rest))
    if "@" in rest:
        raise InvalidValueError("must hold no user or password: the gateway adds credentials")
    if scheme in _DATABASE_PORTS:
        if "/" in (rest := rest.rstrip("/")):
            raise InvalidValueError("must have no path: the client names its database")
        rest = rest if _HAS_PORT.search(rest) else f"{rest}:{_DATABASE_PORTS[scheme]}"
    url = parse_url(text if scheme in ("http", "https", "ws", "wss", "udp") else f"tcp://{rest}")
    return Location(scheme, url.destination, url.path, url.authority, url.uses_tls)


def _socket_path(path: str) -> Path:
    if not path.startswith("/") or "\0" in path:
        raise InvalidValueError("must name a socket by its whole path, as in unix:///run/app.sock")
    if len(path.encode()) > _MAX_SOCKET_PATH_BYTES:
        raise InvalidValueError(f"a socket's path may have {_MAX_SOCKET_PATH_BYTES} bytes at most")
    return Path(path)


_Url = Annotated[Location, written_as("URL", parse_location, str, native=Location, max_length=1024)]


class LocalBackend(Terms):
    url: _Url | None = None
    kind: Kind | None = None
    """Without it, the scheme decides."""
    command: tuple[_Text, ...] | None = Field(
        default=None, min_length=1, max_length=256, repr=False
    )
    """In place of `url`: an MCP server that speaks stdio. No shell reads it."""
    env: Mapping[_Variable, _Text] = Field(default={}, max_length=256, repr=False)
    directory: _Directory = "/"
    run_as: Annotated[StrictInt, Field(ge=1, lt=(1 << 32) - 1)] | None = None
    max_processes: StrictInt = Field(default=16, ge=1, le=1024)
    show_stderr: StrictBool = False

    @property
    def whereabouts(self) -> str:
        """For logs. A command's arguments may hold a secret."""
        return self.command[0] if self.command else str(self.url)

    @cached_property
    def offer(self) -> Offer:
        terms = {name: getattr(self, name) for name in Terms.model_fields}
        if (url := self.url) is None:
            return Offer(**terms, kind="mcp", is_stdio=True, authority="localhost")
        if self._kind not in SPOKEN_IN_HTTP:
            return Offer(**terms, kind=self._kind)
        return Offer(
            **terms,
            kind=self._kind,
            uses_tls=url.uses_tls,
            authority=url.authority,
            path=url.prefix,
        )

    @property
    def _kind(self) -> Kind:
        return self.kind or self._kinds[0]

    @property
    def _kinds(self) -> tuple[Kind, ...]:
        return _KINDS[self.url.scheme] if self.url else ("mcp",)

    def faults(self) -> Iterator[Fault]:
        yield from self._faults_of_kind()
        for name in _OF_COMMANDS:
            if self.url and name in self.model_fields_set:
                yield Fault((to_camel(name),), "goes only with `command`")
        for index, method in enumerate(self.allow_methods):
            if method in ("CONNECT", "TRACE"):
                yield Fault(("allowMethods", index), f"{method} is never forwarded")

    def _faults_of_kind(self) -> Iterator[Fault]:
        kinds = self._kinds
        if not (self.url or self.command):
            yield Fault(("url",), "is required, unless there is a `command`")
        elif self.url and self.command:
            yield Fault(("command",), "give this or `url`, not both")
        elif self.url and not self.url.scheme and self.kind not in kinds:
            # To guess tcp would let bytes reach an HTTP server or a database unread.
            yield Fault(("url",), "needs a scheme, or a `kind` of tcp, udp, postgres or mysql")
        elif self._kind not in kinds:
            given = "this `url`" if self.url else "a `command`"
            yield Fault(("kind",), f"must be {' or '.join(kinds)} for {given}")
        else:
            for name, suited in _ONLY_FOR.items():
                if name in self.model_fields_set and self._kind not in suited:
                    yield Fault((to_camel(name),), f"does nothing for kind `{self._kind}`")
