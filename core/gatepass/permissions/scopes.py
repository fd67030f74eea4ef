"""Scopes: which requests and tunnels a permission allows, within its destinations.

A pattern is `BACKEND::METHOD /path` or `BACKEND::PROTOCOL HINT`. No wildcard crosses a slash.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import prod
from typing import NamedTuple

from gatepass.errors import InvalidValueError
from gatepass.globs import MAX_LENGTH, Globs, check_glob, compile_globs
from gatepass.http.paths import Path

ANYTHING = "*"
DEFAULT_BACKEND = "_default"
"""What is not behind a connector goes by this name too."""
MAX_PATTERNS = 64
MAX_SCOPE_BYTES = 2048
"""Of all patterns together. They travel with every order to a connector."""
MAX_EXPANDED = 4096
"""Of all patterns together, with their braces written out. Any holder can have them compiled."""

_PROTOCOLS = ("tcp", "udp", "ws")
_WILDCARDS = frozenset("*?[{\\")


@dataclass(frozen=True)
class _Glob:
    text: str

    @cached_property
    def compiled(self) -> Globs:
        """Not before its first use: the control plane reads thousands that it never matches."""
        return compile_globs([self.text])

    def covers(self, other: "_Glob") -> bool:
        """It may say no to a glob that is in fact narrower, and never yes to one that is not."""
        is_literal = _WILDCARDS.isdisjoint(other.text)
        return self.text in (ANYTHING, other.text) or (is_literal and other.text in self.compiled)


class _Pattern(NamedTuple):
    backend: _Glob
    verb: _Glob
    segments: tuple[_Glob, ...]

    def matches(self, backends: Sequence[str], verb: str, segments: Sequence[str]) -> bool:
        return (
            len(segments) == len(self.segments)
            and verb in self.verb.compiled
            and all(
                each in glob.compiled for each, glob in zip(segments, self.segments, strict=True)
            )
            and any(name in self.backend.compiled for name in backends)
        )

    def covers(self, other: "_Pattern") -> bool:
        ours, theirs = ((each.backend, each.verb, *each.segments) for each in (self, other))
        return len(ours) == len(theirs) and all(map(_Glob.covers, ours, theirs))


_Parser = Callable[[str], _Pattern]
_Patterns = tuple[_Pattern, ...] | None
"""None allows anything."""


@dataclass(frozen=True)
class Scopes:
    """A scope that is None restricts nothing."""

    proxy_path: tuple[str, ...] | None = None
    tunnel_target: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        for name, patterns in self.written().items():
            if not 1 <= len(patterns) <= MAX_PATTERNS:
                raise InvalidValueError(f"{name} takes 1 to {MAX_PATTERNS} patterns")
        check_cost((*(self.proxy_path or ()), *(self.tunnel_target or ())))
        _ = self._requests, self._tunnels  # a malformed pattern is an error now, not at its use

    def written(self) -> dict[str, list[str]]:
        """As a Permission spells them."""
        scopes = {"proxyPath": self.proxy_path, "tunnelTarget": self.tunnel_target}
        return {name: list(each) for name, each in scopes.items() if each is not None}

    @property
    def restricts_requests(self) -> bool:
        return self._requests is not None

    def allows_request(self, backends: Sequence[str], method: bytes, path: Path) -> bool:
        """`backends` are the names that the backend goes by."""
        if (patterns := self._requests) is None:
            return True
        verb = method.upper().decode("latin-1")
        return all(
            any(pattern.matches(backends, verb, segments) for pattern in patterns)
            for segments in (reading.split("/") for reading in path.readings)
        )

    def allows_tunnel(self, backends: Sequence[str], protocol: str, hint: str) -> bool:
        if (patterns := self._tunnels) is None:
            return True
        segments = hint.split("/")
        return any(pattern.matches(backends, protocol, segments) for pattern in patterns)

    def beyond(self, parent: "Scopes") -> str | None:
        """The first way in which these may allow what `parent` does not."""
        faults = (
            *_beyond("proxyPath", self.proxy_path, parent._requests, _request_pattern),
            *_beyond("tunnelTarget", self.tunnel_target, parent._tunnels, _tunnel_pattern),
        )
        return faults[0] if faults else None

    @cached_property
    def _requests(self) -> _Patterns:
        return _compile(self.proxy_path, _request_pattern)

    @cached_property
    def _tunnels(self) -> _Patterns:
        return _compile(self.tunnel_target, _tunnel_pattern)


def check_cost(patterns: Sequence[str]) -> None:
    """Refuses what would be slow to compile, without compiling it."""
    if sum(len(each.encode(errors="replace")) for each in patterns) > MAX_SCOPE_BYTES:
        raise InvalidValueError(f"the patterns take more than {MAX_SCOPE_BYTES} bytes in all")
    segments = [segment for each in patterns for segment in each.split("/")]
    if sum(len(each) * _most_alternatives(each) for each in segments) > MAX_EXPANDED:
        raise InvalidValueError(f"their braces make the patterns over {MAX_EXPANDED} characters")
    if any("[" in each and not each.isascii() for each in segments):
        raise InvalidValueError("a segment with `[` must be in ASCII")


def _most_alternatives(glob: str) -> int:
    return prod(each.count(",") + 1 for each in glob.split("{")[1:])


def check_proxy_path(pattern: str) -> str:
    _compile((pattern,), _request_pattern)
    return pattern


def check_tunnel_target(pattern: str) -> str:
    _compile((pattern,), _tunnel_pattern)
    return pattern


def _compile(texts: Sequence[str] | None, parse: _Parser) -> _Patterns:
    patterns = tuple(parse(each) for each in texts or () if each != ANYTHING)
    return None if texts is None or ANYTHING in texts else patterns


def _beyond(
    name: str, texts: Sequence[str] | None, parent: _Patterns, parse: _Parser
) -> Iterator[str]:
    if parent is None:
        return
    if texts is None:
        yield f"the parent has a {name} scope, which cannot be dropped"
    for text in texts or ():
        if text == ANYTHING or not any(each.covers(parse(text)) for each in parent):
            yield f"no {name} pattern of the parent covers {text!r}"


@lru_cache(maxsize=4096)
def _request_pattern(text: str) -> _Pattern:
    form = "BACKEND::METHOD /path"
    backend, method, path = _fields(text, form)
    if not path.startswith("/"):
        raise _malformed(text, form, "the path must begin with `/`")
    if method != method.upper():
        raise _malformed(text, form, "write the method in capitals")
    return _pattern(text, form, backend, method, path)


@lru_cache(maxsize=4096)
def _tunnel_pattern(text: str) -> _Pattern:
    form = "BACKEND::PROTOCOL HINT"
    backend, protocol, hint = _fields(text, form)
    if text == f"{backend}::{ANYTHING}":
        hint = ANYTHING
    pattern = _pattern(text, form, backend, protocol, hint)
    if not any(each in pattern.verb.compiled for each in _PROTOCOLS):
        raise _malformed(text, form, "the protocol is tcp, udp or ws")
    return pattern


def _fields(text: str, form: str) -> tuple[str, str, str]:
    if len(text) > MAX_LENGTH or not text.isprintable():
        raise _malformed(text, form, f"a pattern has up to {MAX_LENGTH} printable characters")
    backend, _, rest = text.partition("::")
    verb, _, target = rest.partition(" ")
    if not (backend and verb) or " " in backend or target != target.strip():
        raise _malformed(text, form, "a part is missing, or there is a space too many")
    return backend, verb, target


def _pattern(text: str, form: str, backend: str, verb: str, target: str) -> _Pattern:
    try:
        first, second, *segments = (
            _Glob(check_glob(each.replace("[^", "[!")))
            for each in (backend, verb, *target.split("/"))
        )
    except InvalidValueError as error:
        raise _malformed(text, form, str(error)) from None
    return _Pattern(first, second, tuple(segments))


def _malformed(text: str, form: str, why: str) -> InvalidValueError:
    return InvalidValueError(f"{text[:MAX_LENGTH]!r} is neither `*` nor `{form}`: {why}")
