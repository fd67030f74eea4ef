"""What a call is aimed at, and how that is put to the sidecar. No I/O."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple, TypedDict, Unpack
from urllib.parse import quote

from gatepass.choices import (
    MAX_TEXT_BYTES,
    PREFIX,
    SERVICE_PREFIX,
    Choices,
    InvalidChoiceError,
    parse_target,
    read_choices,
)
from gatepass.errors import InvalidValueError

Headers = list[tuple[str, str]]

_TEXT = f"1 to {MAX_TEXT_BYTES} bytes of printable text, with no space at an end"
_EXPECTED = {
    "timeout": "a number of seconds, from 0",
    "idle_timeout": "a number of seconds, from 0",
    "max_bytes": "a whole number of bytes, from 0",
}


class Options(TypedDict, total=False):
    instance: str | None
    backend: str | None
    hint: str | None
    on_behalf_of: str | None
    permission: str | None
    timeout: float | None
    idle_timeout: float | None
    max_bytes: int | None


def headers(**choices: Unpack[Options]) -> dict[str, str]:
    """The headers that make these choices for one request, with any HTTP client."""
    return dict(_choices_from(choices).headers())


class Outgoing(NamedTuple):
    """One HTTP request, as it is put to the sidecar."""

    connect: str
    """For https, the head of the CONNECT that comes first. Otherwise empty."""
    authority: str
    target: str
    headers: Headers


class Aim(NamedTuple):
    authority: str | None
    """`host:port` or `sv::NAME`, whose namespace only the sidecar knows. None follows the URL."""
    choices: Choices

    def connect_head(self, *, protocol: str | None = None) -> str:
        if self.authority is None:
            raise TypeError("a tunnel needs a target")
        chosen = replace(self.choices, protocol=protocol).headers()
        lines = [f"CONNECT {self.authority} HTTP/1.1", f"host: {self.authority}"]
        return "\r\n".join([*lines, *map(": ".join, chosen), "", ""])

    def outgoing(
        self, scheme: str, netloc: str, path: str, given: Iterable[tuple[str, str]]
    ) -> Outgoing:
        """Choices never go inside TLS, where only an inspecting gateway would find them."""
        if scheme not in ("http", "https"):
            raise InvalidValueError(f"the URL's scheme must be http or https, not {scheme!r}")
        if scheme == "http" and self.authority and self.authority.endswith(":443"):
            raise InvalidValueError(
                f"this would go to {self.authority} without TLS: write https:// in the URL, "
                "or give the target another port"
            )
        given = list(given)
        choices = read_choices(given).within(self.choices)
        kept = [(name, value) for name, value in given if not name.lower().startswith(PREFIX)]
        authority = self.authority or netloc
        if scheme == "http" or authority.startswith(SERVICE_PREFIX):
            host = authority.replace(SERVICE_PREFIX, quote(SERVICE_PREFIX))
            return Outgoing("", authority, f"http://{host}{path}", kept + choices.headers())
        authority = str(parse_target(authority, None)[0])
        if self.authority:
            kept = [(name, value) for name, value in kept if name.lower() != "host"]
            kept.insert(0, ("Host", authority.removesuffix(":443")))
        return Outgoing(Aim(authority, choices).connect_head(), authority, path, kept)


def aim_at(target: str | None, options: Options) -> Aim:
    choices = _choices_from(options)
    if target is None:
        return Aim(None, choices)
    destination, instance = parse_target(target, "any")
    if not target.strip().startswith(SERVICE_PREFIX):
        return Aim(str(destination), choices)
    if choices.instance and instance not in (None, choices.instance):
        raise InvalidValueError("`instance` and the target name different instances")
    name = target.strip().removeprefix(SERVICE_PREFIX).partition("::")[0]
    return Aim(SERVICE_PREFIX + name, replace(choices, instance=instance or choices.instance))


def _choices_from(options: Options) -> Choices:
    if unknown := options.keys() - Options.__optional_keys__:
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    try:
        return Choices(**options)
    except InvalidChoiceError as error:
        what = _EXPECTED.get(error.field, _TEXT)
        raise InvalidValueError(f"`{error.field}` must be {what}") from None
