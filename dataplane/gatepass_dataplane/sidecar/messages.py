"""How the proxy reads and rewrites HTTP/1 messages. No I/O."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import unquote

import h11

from gatepass.choices import NO_CHOICES, PREFIX, Choices, parse_target, read_choices
from gatepass.destinations import Destination
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.refusals import AUDIT_HEADER, REASON_HEADER, Refusal
from gatepass.tunnel.errors import RefusedError

Headers = list[tuple[bytes, bytes]]
_Response = h11.InformationalResponse | h11.Response
_Message = h11.Request | _Response | h11.EndOfMessage

_AUTHORITY = r"(?:\[[^\]]*\]|[^:/?#@\[\]]+)(?::[0-9]+)?"
_HOST = re.compile(_AUTHORITY)
_HTTP_URL = re.compile(rf"(?i:http)://({_AUTHORITY})([/?][^#]*)?(?:#.*)?")
_HAS_PORT = re.compile(r"sv::.*|.*:[0-9]+")
_HOP_BY_HOP = {b"connection", b"keep-alive", b"te", b"transfer-encoding", b"upgrade", b"host"}
_UNPRINTABLE = re.compile(r"[^ -~]")
_UPGRADE = (b"Connection", b"Upgrade")
_CLOSE = (b"Connection", b"close")


class Answer(NamedTuple):
    """A response that the proxy gives in place of the destination's."""

    head: h11.Response
    body: bytes


class DeclinedError(GatepassError):
    """The sidecar itself refuses a request, and no gateway hears of it."""

    def __init__(self, refusal: Refusal) -> None:
        super().__init__(refusal.message)
        self.refusal = refusal


@dataclass(frozen=True, slots=True)
class Call:
    """What the gateway is asked for."""

    destination: Destination
    choices: Choices = NO_CHOICES
    host: str = ""
    path: str = ""
    """These two are a plain request's, as its server should see them."""
    vet: Callable[[bytes], bytes] | None = None
    """If set, it is given the whole body first, and returns what may be sent."""

    def sent_to(self, destination: Destination) -> "Call":
        if destination == self.destination:
            return self
        return replace(self, destination=destination, host=_host_of(destination))

    def choosing(self, choices: Choices) -> "Call":
        return replace(self, choices=choices)

    def bound_to(self, bound: "Call") -> "Call":
        """It may choose only what `bound` leaves open."""
        return self.sent_to(bound.destination).choosing(self.choices.within(bound.choices))


def read_call(request: h11.Request, namespace: str | None, *, takes_paths: bool = False) -> Call:
    """With `takes_paths`, a request in origin form is for the server that its `Host` names."""
    target = request.target.decode("latin-1")
    choices = read_choices(
        (name.decode(), value.decode("latin-1")) for name, value in request.headers
    )
    if request.method == b"CONNECT":
        if has_body(request):
            raise InvalidValueError("a CONNECT request has no body")
        host = path = ""
    else:
        _check_framing(request)
        if choices.protocol is not None:
            raise InvalidValueError("Gatepass-Protocol goes only with CONNECT")
        host, path = _host_and_path(request, takes_paths)
        target = host if _HAS_PORT.fullmatch(host) else f"{host}:80"
    destination, instance = parse_target(target, namespace)
    if choices.instance and instance not in (None, choices.instance):
        raise InvalidValueError("Gatepass-Instance and the target name different instances")
    if instance is not None:
        choices = replace(choices, instance=instance)
    return Call(destination, choices, destination.host if host.startswith("sv::") else host, path)


def to_origin(request: h11.Request, call: Call, body: bytes | None = None) -> h11.Request:
    """The request as its server should see it, with `body` if that has been read already.

    Its choices go on its tunnel's CONNECT instead, where the gateway sees them even if it does
    not inspect the destination.
    """
    headers = [(b"Host", call.host.encode())]
    headers += [it for it in end_to_end(request) if not it[0].lower().startswith(PREFIX.encode())]
    if body is not None:
        headers = [it for it in headers if it[0].lower() not in (b"content-length", b"expect")]
        headers.append((b"Content-Length", b"%d" % len(body)))
    elif values(request, b"transfer-encoding"):
        headers.append((b"Transfer-Encoding", b"chunked"))
    upgrades = b"upgrade" in _connection_options(request) and request.http_version == b"1.1"
    headers += _upgrade_headers(request) if upgrades else [_CLOSE]
    return h11.Request(method=request.method, target=call.path, headers=headers)


def has_body(request: h11.Request) -> bool:
    lengths = map(int, values(request, b"content-length"))
    return bool(values(request, b"transfer-encoding")) or any(lengths)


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


def _host_and_path(request: h11.Request, takes_paths: bool) -> tuple[str, str]:
    target = request.target.decode("latin-1")
    if takes_paths and target.startswith("/"):
        host = b"".join(values(request, b"host")).decode("latin-1") or "localhost"
        if not _HOST.fullmatch(host):
            raise InvalidValueError("the Host header must be HOST[:PORT]")
        return host, target
    url = _HTTP_URL.fullmatch(target)
    if url is None:
        raise InvalidValueError(
            "this is a proxy: ask for http://HOST[:PORT]/PATH, or use CONNECT (as https needs)"
        )
    # A URL's host cannot hold a colon, so there a service's name is percent-encoded.
    host = unquote(url[1]) if url[1].lower().startswith("sv%3a%3a") else url[1]
    return host, "/" + (url[2] or "").removeprefix("/")


def _host_of(destination: Destination) -> str:
    return str(destination).removesuffix(":80")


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
