"""A request's path, as policy sees it and as the upstream gets it.

Servers disagree on what a path means. What they all agree on is put in normal form, and that form
is sent on. Where they still differ, policy must hold under every reading.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple
from urllib.parse import unquote

from gatepass.errors import InvalidValueError
from gatepass.globs import compile_globs

MAX_PATH_BYTES = 8192

_PLAIN = re.compile(rb"(?:/[\w~:@!$&'()*+,=-][\w.~:@!$&'()*+,=-]*)*/?")
_NOT_IN_A_PATH = re.compile(rb"[^\x21-\x7e]|[\\#]|%(?![0-9A-Fa-f]{2})")
_ESCAPE = re.compile(r"%[0-9A-Fa-f]{2}")
_UNRESERVED = re.compile(r"[\w.~-]", re.ASCII)
_ESCAPED_SEPARATOR = re.compile(r"%(?:25)*(?:2F|5C)", re.IGNORECASE)
# A lax decoder takes overlong UTF-8, such as %C0%AE, for ASCII.
_OVERLONG = re.compile(r"%(?:C[01]%[89AB]|E0%[89]|F0%8)")
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")
# Some servers trim a segment, or drop its parameters, before they look for dots.
_DOTS = re.compile(r"/ *\.[. ]*(?:[/;?#]|$)")
_PARAMETERS = re.compile(r";[^/]*")
_QUERY = re.compile(r"[?#].*")
_SLASHES = re.compile(r"//+")
_DECODINGS = 2
_WILDCARDS = frozenset("*?[{\\")


class Path(NamedTuple):
    normal: bytes
    """Still percent-encoded."""
    readings: tuple[str, ...]
    """Each path, decoded, that some server would act on when it gets `normal`."""
    has_encoded_slash: bool = False


def read_path(raw: bytes) -> Path:
    if not raw.startswith(b"/") or len(raw) > MAX_PATH_BYTES:
        raise InvalidValueError(f"the path must begin with / and fit in {MAX_PATH_BYTES} bytes")
    if _PLAIN.fullmatch(raw):
        return Path(raw, (raw.decode(),))
    if _NOT_IN_A_PATH.search(raw):
        raise InvalidValueError("the path has a character that must be percent-encoded")
    normal = _without_dots(_ESCAPE.sub(_normal_escape, raw.decode()))
    if _OVERLONG.search(normal):
        raise InvalidValueError("the path has overlong UTF-8")
    readings = _readings(normal)
    if any(_DOTS.search(each) or _CONTROL.search(each) for each in readings):
        raise InvalidValueError("the path hides a dot segment or a control character")
    return Path(normal.encode(), readings, bool(_ESCAPED_SEPARATOR.search(normal)))


class PathGlobs:
    """A wildcard stays within its segment, but a final `/*` is the whole subtree."""

    def __init__(self, patterns: Iterable[str]) -> None:
        self._literal_subtrees: tuple[str, ...] = ()
        self._patterns = []
        for pattern in patterns:
            pattern = "/*" if pattern == "*" else pattern
            if not pattern.startswith("/"):
                raise InvalidValueError("must begin with `/`, or be `*`")
            stem, is_subtree = pattern.removesuffix("/*"), pattern.endswith("/*")
            if is_subtree and _WILDCARDS.isdisjoint(stem):
                self._literal_subtrees += (f"{stem}/",)
            else:
                segments = stem.replace("[^", "[!").split("/")[1:]
                self._patterns.append(([compile_globs([each]) for each in segments], is_subtree))

    def __contains__(self, path: str) -> bool:
        if f"{path}/".startswith(self._literal_subtrees):
            return True
        segments = path.split("/")[1:]
        return any(
            (len(segments) >= len(globs) if is_subtree else len(segments) == len(globs))
            and all(segment in glob for segment, glob in zip(segments, globs, strict=False))
            for globs, is_subtree in self._patterns
        )


def _normal_escape(escape: re.Match[str]) -> str:
    character = unquote(escape[0])
    return character if _UNRESERVED.fullmatch(character) else escape[0].upper()


def _without_dots(path: str) -> str:
    """RFC 3986, section 5.2.4."""
    segments, kept = path.split("/")[1:], list[str]()
    for segment in segments:
        if segment == "..":
            del kept[-1:]
        elif segment != ".":
            kept.append(segment)
    if segments[-1] in (".", ".."):
        kept.append("")
    return "/" + "/".join(kept)


def _readings(normal: str) -> tuple[str, ...]:
    # A careful server parts the segments first, so that an encoded slash stays within its own.
    found = ["/".join(unquote(each).replace("/", "%2F") for each in normal.split("/"))]
    for text in (normal, _PARAMETERS.sub("", normal)):
        for _ in range(_DECODINGS):
            text = unquote(text).replace("\\", "/")
            found += text, _PARAMETERS.sub("", text), _QUERY.sub("", text)
    found += [_SLASHES.sub("/", each) for each in found]
    return tuple(dict.fromkeys(found))
