"""An HTTP request, from curl's options or from a file."""

import codecs
import json
import os
import re
from collections.abc import Iterable
from pathlib import Path

import h11

from gatepass.aauth.base import join_fields
from gatepass.aauth.messages import Headers, Message
from gatepass.errors import InvalidValueError
from gatepass.files import read_file, read_standard_input

MAX_BYTES = 256 << 20
MAX_HEAD_BYTES = 1 << 20

_TOKEN = rb"[A-Za-z0-9!#$%&'*+.^_`|~-]+"
_HEADER = re.compile(rb"(%b):([^\x00-\x08\x0a-\x1f\x7f]*)" % _TOKEN)
_URL = re.compile(rb"(https?)://([^/?#@]+)([/?][^#]*)?(?:#.*)?", re.IGNORECASE)
_REQUEST_LINE = re.compile(rb"(%b) +([!-~]+)(?: +HTTP/[0-9.]+)?\s*" % _TOKEN)
_BLANK_LINE = re.compile(rb"\n\r?\n")


def read_input(path: Path, limit: int = MAX_BYTES) -> bytes:
    return read_standard_input(limit=limit) if str(path) == "-" else read_file(path, limit=limit)


def read_text(path: Path) -> bytes:
    return _as_utf8(read_input(path, MAX_HEAD_BYTES))


def read_body(data: str | None, file: Path | None) -> bytes | None:
    if file and data is not None:
        raise InvalidValueError("give --data or --data-file, not both")
    if file:
        return read_input(file)
    if data and data.startswith("@"):
        raise InvalidValueError("to curl, --data @FILE names a file; give --data-file FILE")
    return None if data is None else os.fsencode(data)


def from_options(
    words: list[str], method: str | None, header_options: list[str], body: bytes | None
) -> Message:
    """The request that `curl --path-as-is` would send."""
    *methods, url = words
    methods += [method] if method else []
    if len(methods) > 1:
        raise InvalidValueError("give one URL, and at most one method")
    verb = os.fsencode(methods[0]) if methods else b"GET" if body is None else b"POST"
    if not re.fullmatch(_TOKEN, verb):
        raise InvalidValueError("the method must be one word, and come before the URL")
    headers: list[tuple[bytes, bytes]] = []
    for option in header_options:
        if option.startswith("@"):
            headers += _read_headers(read_text(Path(option[1:])).splitlines(), option[1:])
        else:
            headers += _read_headers([os.fsencode(option)], "-H")
    scheme, authority, target = _read_url(os.fsencode(url))
    authority = join_fields(headers).get(b"host", authority)
    return Message(verb, authority, target, headers, scheme, len(body or b""))


def from_raw(data: bytes) -> tuple[Message, bytes | None]:
    """As on the wire, or as pasted from a log. The body is None if it was left out."""
    head, *rest = _BLANK_LINE.split(_as_utf8(data).lstrip(), maxsplit=1)
    if len(head) > MAX_HEAD_BYTES:
        raise InvalidValueError(f"the request's headers are over {MAX_HEAD_BYTES:,} bytes long")
    first, *lines = head.splitlines() or [b""]
    if not (start := _REQUEST_LINE.fullmatch(first)):
        raise InvalidValueError("the request must begin with a line such as GET /path HTTP/1.1")
    headers = _read_headers([b"", *lines], "the request")
    fields = join_fields(headers)
    if not start[2].startswith(b"/"):
        scheme, authority, target = _read_url(start[2])
    elif b"host" in fields:
        scheme, authority, target = b"https", fields[b"host"], start[2]
    else:
        raise InvalidValueError("the request has no Host header")
    body = _framed(b"".join(rest), fields)
    length = None if body is None else len(body)
    return Message(start[1], authority, target, headers, scheme, length), body


def print_headers(headers: Headers, *, as_json: bool) -> None:
    def text(name: bytes, value: bytes) -> tuple[str, str]:
        return name.decode().title(), value.decode(errors="replace")

    if as_json:
        print(json.dumps(dict(text(*each) for each in join_fields(headers).items()), indent=2))
        return
    for name, value in (text(*each) for each in headers):
        # To curl, `Name:` means that the header is not to be sent.
        print(f"{name}: {value}" if value else f"{name};")


def _as_utf8(data: bytes) -> bytes:
    """Windows puts a byte order mark first, and its `>` writes UTF-16."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def _read_url(url: bytes) -> tuple[bytes, bytes, bytes]:
    if not (parts := _URL.fullmatch(url)):
        raise InvalidValueError("the URL must be http(s)://HOST[:PORT][/PATH], with no user")
    if re.search(rb"[^!-~]", url):
        raise InvalidValueError("the URL has a character that must be percent-encoded")
    return parts[1].lower(), parts[2], b"/" + (parts[3] or b"").removeprefix(b"/")


def _read_headers(lines: Iterable[bytes], source: str) -> list[tuple[bytes, bytes]]:
    headers = []
    for number, line in enumerate(lines, 1):
        if header := _HEADER.fullmatch(re.sub(rb"^(%b);$" % _TOKEN, rb"\1:", line)):
            headers.append((header[1].lower(), header[2].strip()))
        elif line.strip():
            # It is not quoted, since it may hold a secret.
            raise InvalidValueError(f"{source}, line {number}: a header must be NAME: VALUE")
    return headers


def _framed(rest: bytes, fields: dict[bytes, bytes]) -> bytes | None:
    declared, is_chunked = fields.get(b"content-length"), b"transfer-encoding" in fields
    if not rest and declared != b"0" and (declared or is_chunked or b"content-digest" in fields):
        return None
    if is_chunked:
        return _without_chunks(rest)
    if declared is None:
        return rest if rest.strip() else b""  # Editors leave blank lines.
    if not re.fullmatch(rb"[0-9]{1,18}", declared):
        raise InvalidValueError("Content-Length must be a number")
    body, surplus = rest[: int(declared)], rest[int(declared) :]
    if len(body) < int(declared) or surplus.strip():
        raise InvalidValueError(
            f"the body has {len(rest)} bytes, not Content-Length's {int(declared)}"
        )
    return body


def _without_chunks(chunked: bytes) -> bytes:
    reader, parts = h11.Connection(h11.SERVER), []
    reader.receive_data(
        b"POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n" + chunked
    )
    reader.receive_data(b"")
    try:
        while not isinstance(event := reader.next_event(), h11.EndOfMessage):
            if isinstance(event, h11.Data):
                parts.append(event.data)
    except h11.RemoteProtocolError:
        raise InvalidValueError("the body's chunks are malformed, or cut short") from None
    return b"".join(parts)
