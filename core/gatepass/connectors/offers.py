"""Offers: what a connector tells gateways of its backends, and how one of them is chosen.

An offer holds no address to dial. Only the connector knows where its backends are.
"""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, StrictBool, StrictInt, StrictStr

from gatepass.destinations import parse_destination
from gatepass.errors import InvalidValueError
from gatepass.globs import MAX_ALTERNATIVES, Globs, compile_globs
from gatepass.http.paths import Path, PathGlobs, read_path
from gatepass.permissions.parts import omitted_if_empty
from gatepass.pki.nodes import check_instance
from gatepass.resources.backend import (
    MAX_DATAGRAM_BYTES,
    USUAL_METHODS,
    HeaderMode,
    HintGlob,
    Method,
    PathGlob,
)
from gatepass.resources.base import Fault, Model
from gatepass.resources.connector_ref import OfferName
from gatepass.resources.fields import LABEL, Duration, at_most, matching

MAX_OFFERS = 64
MAX_GLOB_CHARACTERS = 16 << 10

Kind = Literal["http", "ws", "tcp", "udp", "postgres", "mysql", "mcp"]
SPOKEN_IN_HTTP = ("http", "ws", "mcp")

# For the kinds of resource that an offer of another kind may serve.
_SERVED_BY = {"kubernetes": ("http",), "mcp": ("mcp", "http")}

_GLOB_FIELDS = ("allow_paths", "allowPaths", "allow_remote_hints", "allowRemoteHints")


def check_glob_budget(offers: object) -> object:
    """Ask before any is compiled: a gateway does that on its loop, for whoever has a connector.

    `offers` are models or mappings. Whatever else is wrong with them is left to validation.
    """
    size = 0
    for offer in offers if isinstance(offers, list | tuple) else ():
        fields = offer if isinstance(offer, Mapping) else getattr(offer, "__dict__", {})
        for globs in map(fields.get, _GLOB_FIELDS):
            if isinstance(globs, list | tuple):
                size += sum(_expanded_size(glob) for glob in globs if isinstance(glob, str))
    if size > MAX_GLOB_CHARACTERS:
        raise InvalidValueError(
            f"their paths and hints may have {MAX_GLOB_CHARACTERS:,} characters in all, "
            "and each comma doubles its pattern's count"
        )
    return offers


def _expanded_size(glob: str) -> int:
    """No less than it has once its braces are expanded."""
    return (len(glob) + 1) * min(1 << glob.count(","), MAX_ALTERNATIVES)


def _check_authority(authority: str) -> str:
    if authority:
        parse_destination(authority)
    return authority.strip()


def _is_normal(path: bytes) -> bool:
    return read_path(path).normal == path


def _check_prefix(path: str) -> str:
    if "?" in path or path.endswith("/") or (path and not _is_normal(path.encode())):
        raise InvalidValueError("must be a path in normal form, with no query or final slash")
    return path


InstanceName = Annotated[StrictStr, AfterValidator(check_instance)]
ServiceName = Annotated[
    StrictStr,
    Field(max_length=317),
    matching(rf"{LABEL}/{LABEL}(\.{LABEL})*", "a service: write NAMESPACE/NAME"),
]
_Cap = Annotated[StrictInt, Field(ge=1, le=1 << 50)]


class Terms(Model):
    """What a connector's owner asks of every caller. A limit of None leaves the Backend's."""

    name: OfferName
    service: ServiceName | None = None
    """The one service that it belongs to. None is all of the connector's."""
    allow_paths: tuple[PathGlob, ...] = Field(default=("/*",), max_length=256)
    allow_methods: tuple[Method, ...] = Field(default=USUAL_METHODS, max_length=64)
    allow_remote_hints: tuple[HintGlob, ...] = Field(default=(), max_length=64)
    header_mode: HeaderMode | None = None
    """It can only make the Backend's stricter."""
    idle_timeout: Annotated[Duration, at_most("1d")] | None = None
    max_body_bytes: _Cap | None = None
    max_bytes: _Cap | None = None
    max_datagram_bytes: Annotated[StrictInt, Field(ge=1, le=MAX_DATAGRAM_BYTES)] | None = None


class Offer(Terms):
    """All that a gateway is told of one backend."""

    kind: Kind
    """`postgres`, `mysql` and `mcp` serve only their own kind, so nothing reaches them unread."""
    is_stdio: StrictBool = omitted_if_empty(False)
    """For `mcp`: each stream is the standard input and output of a process of its own."""
    uses_tls: StrictBool = False
    authority: Annotated[StrictStr, Field(max_length=300), AfterValidator(_check_authority)] = ""
    """For `Host`."""
    path: Annotated[StrictStr, Field(max_length=1024), AfterValidator(_check_prefix)] = ""
    """Goes before each request's own."""

    def faults(self) -> Iterator[Fault]:
        if self.kind in SPOKEN_IN_HTTP and not self.authority:
            yield Fault(("authority",), f"is required by kind `{self.kind}`")
        if self.is_stdio and (self.kind != "mcp" or self.uses_tls):
            yield Fault(("isStdio",), "goes only with kind `mcp`, and without TLS")

    def suits(self, kind: str) -> bool:
        """Whether it may serve a resource of that kind."""
        return self.kind in _SERVED_BY.get(kind, (kind,))

    @property
    def carries_requests(self) -> bool:
        """Then scopes apply to each request, which only the gateway reads."""
        return self.kind in ("http", "mcp")

    @property
    def server_name(self) -> str:
        """What TLS to the backend asks for, and verifies."""
        return parse_destination(self.authority).host

    @property
    def protocol(self) -> str:
        """As a `tunnel_target` scope names it."""
        return "tcp" if self.kind in ("postgres", "mysql") else self.kind

    @cached_property
    def revision(self) -> str:
        """Without defaults, so that two releases agree on it though one knows more fields."""
        return hashlib.sha256(self.model_dump_json(exclude_defaults=True).encode()).hexdigest()[:16]

    def serves(self, service: str) -> bool:
        return self.service in (None, service)

    def admits_hint(self, hint: str | None, *, is_named: bool) -> bool:
        if not hint and (is_named or not self.allow_remote_hints):
            return True
        return (hint or "") in self._hints

    def allows_method(self, method: bytes) -> bool:
        return method in self._methods or (b"*" in self._methods and method.isupper())

    def allows_path(self, path: Path) -> bool:
        return all(map(self._paths.__contains__, path.readings))

    @cached_property
    def _hints(self) -> Globs:
        return compile_globs(self.allow_remote_hints)

    @cached_property
    def _methods(self) -> frozenset[bytes]:
        return frozenset(method.encode() for method in self.allow_methods)

    @cached_property
    def _paths(self) -> PathGlobs:
        return PathGlobs(self.allow_paths)


def candidates(
    offers: Iterable[Offer], kind: str, *, name: str | None, hint: str | None
) -> list[Offer]:
    """In order, the offers of that name that suit the kind and admit the hint.

    A hint that no list admits selects nothing, and an offer that lists hints needs one of them
    unless it is named. For HTTP, the first whose paths and methods match is then taken.
    """
    return [
        offer
        for offer in offers
        if offer.suits(kind)
        and (not name or offer.name == name)
        and offer.admits_hint(hint, is_named=bool(name))
    ]
