"""What a caller may choose, in headers on a CONNECT or on one request inside a tunnel.

A choice selects among what the caller is permitted, or lowers a limit. It never grants anything.
"""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar, overload
from urllib.parse import quote, unquote

from gatepass.destinations import INTERNAL_SUFFIX, Destination, parse_destination
from gatepass.errors import InvalidValueError

PREFIX = "gatepass-"
SERVICE_PREFIX = "sv::"
MAX_TEXT_BYTES = 512

_MAX_NUMBER = 10**15 - 1
_NUMBER = re.compile(r"[0-9]{1,15}")
_ENCODED = re.compile(r"(?:[ -$&-~]|%[0-9A-Fa-f]{2})*")
_LEFT_AS_IS = "!#$&'()*+/:;=?@[]^`|"
_SERVICE = re.compile(r"sv::([a-z0-9-]+(?:\.[a-z0-9-]+)*)(?:::([^:]+))?")
_BACKEND_PORT = 80

_Limit = TypeVar("_Limit", bound=float)


class InvalidChoiceError(InvalidValueError):
    field: str


@dataclass(frozen=True)
class Choices:
    instance: str | None = None
    """One instance of the service, in place of any healthy one."""
    backend: str | None = None
    """One of a connector's backends, in place of the first that matches."""
    hint: str | None = None
    """A label that selects a backend. It is never dialled."""
    on_behalf_of: str | None = None
    permission: str | None = None
    """`NAMESPACE/NAME`, or a row's id."""
    timeout: float | None = None
    """Seconds to the first byte of a response."""
    idle_timeout: float | None = None
    max_bytes: int | None = None
    """Of a response, or of a raw tunnel in both directions."""
    protocol: str | None = None
    """`udp`, when the tunnel carries framed datagrams."""
    is_final: bool = False
    """On a CONNECT: the requests inside may choose no other subject or permission."""

    def __post_init__(self) -> None:
        for header in _HEADERS:
            if (value := getattr(self, header.field)) is not None and not header.form.admits(value):
                raise header.invalid()

    def headers(self) -> list[tuple[str, str]]:
        chosen = ((header, getattr(self, header.field)) for header in _HEADERS)
        return [(header.name, header.form.write(value)) for header, value in chosen if value]

    def within(self, outer: "Choices") -> "Choices":
        """The choices of one request, in a tunnel that was opened with `outer`."""
        if self is NO_CHOICES:
            return outer
        merged: dict[str, Any] = {"is_final": self.is_final or outer.is_final}
        for header in _HEADERS:
            asked, bound = getattr(self, header.field), getattr(outer, header.field)
            if header.form in (_MILLISECONDS, _BYTES):
                merged[header.field] = lower(bound, asked)
            elif header.form is not _FLAG:
                is_closed = outer.is_final and header.field in ("on_behalf_of", "permission")
                if asked not in (None, bound) and (bound is not None or is_closed):
                    raise InvalidValueError(
                        f"{header.name.title()} was settled when this tunnel was opened"
                    )
                merged[header.field] = asked or bound
        return Choices(**merged)


def read_choices(headers: Iterable[tuple[str, str]]) -> Choices:
    """Other headers are ignored. With no choice among them, the result is `NO_CHOICES` itself."""
    chosen: dict[str, Any] = {}
    for name, text in headers:
        if not name.lower().startswith(PREFIX):
            continue
        header = _BY_NAME.get(name.lower())
        if header is None:
            known = ", ".join(map(str.title, _BY_NAME))
            raise InvalidValueError(f"the header {name[:80]!a} is none of {known}")
        if header.field in chosen:
            raise InvalidValueError(f"{header.name.title()} is given more than once")
        try:
            chosen[header.field] = header.form.read(text.strip(" \t"))
        except ValueError:
            raise header.invalid() from None
    return Choices(**chosen) if chosen else NO_CHOICES


@overload
def lower(limit: _Limit, asked: _Limit | None) -> _Limit: ...
@overload
def lower(limit: _Limit | None, asked: _Limit | None) -> _Limit | None: ...
def lower(limit: _Limit | None, asked: _Limit | None) -> _Limit | None:
    """The stricter of two limits, where 0 or None is no limit."""
    if not asked:
        return limit
    return min(limit, asked) if limit else asked


def parse_target(text: str, namespace: str | None) -> tuple[Destination, str | None]:
    """Read `host:port`, or `sv::NAME[.NAMESPACE][::INSTANCE]`: a Backend's name, and an instance.

    `namespace` is the caller's own, if it has one.
    """
    if not text.strip().startswith(SERVICE_PREFIX):
        return parse_destination(text), None
    match = _SERVICE.fullmatch(text.strip())
    if match is None or not (match[2] is None or _is_text(match[2])):
        raise InvalidValueError(
            f"{text[:300]!r} is not a service: write sv::NAME[.NAMESPACE][::INSTANCE]"
        )
    name = match[1]
    if "." not in name:
        if not namespace:
            raise InvalidValueError(f"{text[:300]!r} needs a namespace: write sv::{name}.NAMESPACE")
        name = f"{name}.{namespace}"
    return parse_destination(f"{name}{INTERNAL_SUFFIX}:{_BACKEND_PORT}"), match[2]


class _Form(NamedTuple):
    """How one type of value is written in a header."""

    description: str
    admits: Callable[[Any], bool]
    read: Callable[[str], Any]
    write: Callable[[Any], str]


class _Header(NamedTuple):
    name: str
    field: str
    form: _Form

    def invalid(self) -> InvalidChoiceError:
        error = InvalidChoiceError(f"{self.name.title()} must be {self.form.description}")
        error.field = self.field
        return error


def _is_text(value: object) -> bool:
    return (
        isinstance(value, str)
        and value.isprintable()
        and value == value.strip()
        and 0 < len(value.encode()) <= MAX_TEXT_BYTES
    )


def _read_text(text: str) -> str:
    if not _ENCODED.fullmatch(text):
        raise ValueError
    return unquote(text, errors="strict")


def _read_number(text: str) -> int:
    if not _NUMBER.fullmatch(text):
        raise ValueError
    return int(text)


_TEXT = _Form(
    f"1 to {MAX_TEXT_BYTES} bytes of printable text, with % and all but ASCII percent-encoded",
    _is_text,
    _read_text,
    lambda value: quote(value, safe=_LEFT_AS_IS),
)
_MILLISECONDS = _Form(
    "a whole number of milliseconds, from 0",
    lambda seconds: isinstance(seconds, int | float) and 0 <= seconds <= _MAX_NUMBER / 1000,
    lambda text: _read_number(text) / 1000 or None,
    # Never 0, which would be no limit.
    lambda seconds: str(max(1, math.floor(seconds * 1000 + 0.5))),
)
_BYTES = _Form(
    "a whole number of bytes, from 0",
    lambda count: type(count) is int and 0 <= count <= _MAX_NUMBER,
    lambda text: _read_number(text) or None,
    str,
)
_PROTOCOL = _Form("udp", lambda name: name == "udp", str, str)
_FLAG = _Form(
    "1", lambda flag: isinstance(flag, bool), lambda text: text == "1" or text, lambda _: "1"
)

_HEADERS = (
    _Header("gatepass-instance", "instance", _TEXT),
    _Header("gatepass-backend", "backend", _TEXT),
    _Header("gatepass-hint", "hint", _TEXT),
    _Header("gatepass-on-behalf-of", "on_behalf_of", _TEXT),
    _Header("gatepass-permission", "permission", _TEXT),
    _Header("gatepass-timeout-ms", "timeout", _MILLISECONDS),
    _Header("gatepass-idle-timeout-ms", "idle_timeout", _MILLISECONDS),
    _Header("gatepass-max-bytes", "max_bytes", _BYTES),
    _Header("gatepass-protocol", "protocol", _PROTOCOL),
    _Header("gatepass-final", "is_final", _FLAG),
)
_BY_NAME = {header.name: header for header in _HEADERS}

NO_CHOICES = Choices()
