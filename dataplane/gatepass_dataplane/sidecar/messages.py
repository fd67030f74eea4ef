"""How the proxy reads and rewrites HTTP/1 messages. No I/O."""

import re
from http import HTTPStatus
from typing import NamedTuple

import h11

from gatepass.destinations import Destination, parse_destination
from gatepass.errors import InvalidValueError
from gatepass.refusals import AUDIT_HEADER, REASON_HEADER, Refusal
from gatepass.tunnel.errors import RefusedError

Headers = list[tuple[bytes, bytes]]
_Response = h11.InformationalResponse | h11.Response
_Message = h11.Request | _Response | h11.EndOfMessage

_HTTP_URL = re.compile(r"http://(\[[^\]]*\]|[^:/?#@\[\]]+)(:[0-9]+)?([/?][^#]*)?(#.*)?", re.I)
_HOP_BY_HOP = {b"connection", b"keep-alive", b"te", b"transfer-encoding", b"upgrade", b"host"}
_UNPRINTABLE = re.compile(r"[^ -~]")
_UPGRADE = (b"Connection", b"Upgrade")
_CLOSE = (b"Connection", b"close")


class Answer(NamedTuple):
    """A response that the proxy gives in place of the destination's."""

    head: h11.Response
    body: bytes


def tunnel_target(request: h11.Request) -> Destination:
    if values(request, b"transfer-encoding") or any(map(int, values(request, b"content-length"))):
        raise InvalidValueError("a CONNECT request has no body")
    return parse_destination(request.target.decode("latin-1"))


def to_origin(request: h11.Request) -> tuple[Destination, h11.Request]:
    """Where an absolute-form request goes, and the request as that server should see it."""
    url = _HTTP_URL.fullmatch(request.target.decode("latin-1"))
    if url is None:
        raise InvalidValueError(
            "this is a proxy: ask for http://HOST[:PORT]/PATH, or use CONNECT (as https needs)"
        )
    host, port, path = url[1], url[2] or "", url[3] or "/"
    destination = parse_destination(host + (port or ":80"))
    _check_framing(request)
    headers = [(b"Host", (host + port).encode()), *end_to_end(request)]
    if values(request, b"transfer-encoding"):
        headers.append((b"Transfer-Encoding", b"chunked"))
    upgrades = b"upgrade" in _connection_options(request) and request.http_version == b"1.1"
    headers += _upgrade_headers(request) if upgrades else [_CLOSE]
    target = path if path.startswith("/") else f"/{path}"
    return destination, h11.Request(method=request.method, target=target, headers=headers)


def to_client(response: _Response, *, closing: bool = False) -> _Response:
    _check_framing(response)
    headers = end_to_end(response)
    if response.status_code == 101:
        headers += _upgrade_headers(response)
    if closing:
        headers.append(_CLOSE)
    return type(response)(status_code=response.status_code, headers=headers, reason=response.reason)


def end_to_end(message: _Message) -> Headers:
    # A Connection header cannot name the length away: both hops must see the same body.
    dropped = _HOP_BY_HOP | _connection_options(message) - {b"content-length"}
    return [
        (name, value)
        for name, value in message.headers.raw_items()
        if name.lower() not in dropped and not name.lower().startswith(b"proxy-")
    ]


def values(message: _Message, wanted: bytes) -> list[bytes]:
    return [value for name, value in message.headers if name == wanted]


def own_answer(refusal: Refusal) -> Answer:
    return _answer(refusal.status, dict(refusal.headers()), refusal.body())


def gateway_answer(refused: RefusedError) -> Answer:
    headers = {
        name: value
        for name, value in refused.headers.items()
        if name.startswith("gatepass-") or name in ("content-type", "retry-after")
    }
    return _answer(refused.status, headers, refused.body)


def _answer(status: int, headers: dict[str, str], body: bytes) -> Answer:
    """Most clients show only the status line of a failed CONNECT, so it carries the reason too."""
    headers = {name: _UNPRINTABLE.sub("?", value) for name, value in headers.items()}
    phrase = next((known.phrase for known in HTTPStatus if known == status), "Refused")
    if reason := headers.get(REASON_HEADER):
        audit_id = headers.get(AUDIT_HEADER)
        phrase += f" ({reason}, audit record {audit_id})" if audit_id else f" ({reason})"
    headers |= {"content-length": str(len(body)), "connection": "close"}
    head = h11.Response(status_code=status, headers=list(headers.items()), reason=phrase)
    return Answer(head, body)


def _check_framing(message: h11.Request | _Response) -> None:
    """Two servers could disagree on where such a message ends (RFC 9112, section 6.1)."""
    if values(message, b"transfer-encoding") and (
        values(message, b"content-length") or message.http_version != b"1.1"
    ):
        raise InvalidValueError("Transfer-Encoding cannot go with Content-Length, or with HTTP/1.0")


def _connection_options(message: _Message) -> set[bytes]:
    listed = b",".join(values(message, b"connection"))
    return {option.strip() for option in listed.lower().split(b",")}


def _upgrade_headers(message: _Message) -> Headers:
    return [_UPGRADE, *((b"Upgrade", value) for value in values(message, b"upgrade"))]
