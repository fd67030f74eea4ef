"""What a head means, and how one is written. No I/O."""

import base64
import hashlib
import re
from dataclasses import dataclass
from http import HTTPStatus

from gatepass_dataplane.http.exchanges import Request
from gatepass_dataplane.http.framing import Fields, FramingError, HeadReader
from gatepass_dataplane.http.problems import Headers

CHUNKED = b"transfer-encoding: chunked\r\n"
CLOSE = b"connection: close\r\n"
WEBSOCKET, SPDY = b"websocket", b"SPDY/3.1"
TARGET = re.compile(rb"/[\x21\x22\x24-\x7e]*|\*")

_REQUEST_LINE = re.compile(rb"([A-Z_-]+) ([\x21\x22\x24-\x7e]+) HTTP/1\.([01])\r\n")
_STATUS_LINE = re.compile(rb"HTTP/1\.([01]) ([1-9]\d\d)(?: [^\r\n]*)?\r\n")
_METHOD = re.compile(rb"[A-Z][A-Z_-]{0,31}")
_ABSOLUTE = re.compile(rb"(https?)://([^/?]*)(.*)", re.IGNORECASE)
_AUTHORITY = re.compile(rb"(?:[\w.-]{1,255}|\[[0-9A-Fa-f:.]{2,45}\])(?::\d{1,5})?")
_CONTROL = re.compile(rb"[\x00-\x08\x0a-\x1f\x7f]")
_KEEP_ALIVE = re.compile(rb"timeout *= *(\d{1,9})", re.IGNORECASE)
_DEFAULT_PORTS = {b"http": b":80", b"https": b":443"}
_TOKEN = b"abcdefghijklmnopqrstuvwxyz0123456789!#$%&'*+-.^_`|~"
_NOT_FOR_HANDLERS = frozenset({b"", b"host", b"content-length", b"transfer-encoding"})
_STATUS_LINES = {int(s): f"HTTP/1.1 {s.value} {s.phrase}\r\n".encode() for s in HTTPStatus}
_WEBSOCKET_GUID = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"
_NONE: frozenset[bytes] = frozenset()


@dataclass(slots=True)
class Response:
    status: int
    headers: Headers
    length: int | None
    """As declared, even where no body follows."""
    is_chunked: bool
    keep_alive: float
    """For how long the upstream will take another request on this connection."""
    upgrades: list[bytes]
    """What it switches to, in lower case."""


def read_request(head: HeadReader) -> tuple[Request, bool, bool]:
    """The request, whether it is HTTP/1.0, and whether another may follow."""
    if not (line := _REQUEST_LINE.match(head.text)):
        raise FramingError("the request line is not that of HTTP/1.1")
    method, target, minor = line.groups()
    fields, is_old = head.fields, minor == b"0"
    hop = fields.hop
    authority = hop.get(b"host")
    if target[0] != ord("/") and (absolute := _ABSOLUTE.fullmatch(target)):
        scheme, named, target = absolute.groups()
        if authority is not None or is_old:
            authority = _one_authority(scheme, named, authority)
        target = target if target.startswith(b"/") else b"/" + target
    authority = _checked(method, authority, target)
    if len(hop) == 1 and b"host" in hop:
        return Request(method, authority, target, fields.headers, 0), is_old, not is_old
    listed = fields.apply_connection() if b"connection" in hop else _NONE
    length = None if fields.is_chunked(is_old=is_old) else fields.declared_length() or 0
    request = Request(method, authority, target, fields.headers, length)
    if b"upgrade" in listed and length == 0 and not is_old:
        offered = fields.options(b"upgrade")
        request.is_websocket = method == b"GET" and WEBSOCKET in offered
        request.offers_spdy = method in (b"GET", b"POST") and offered == [SPDY.lower()]
    return request, is_old, b"close" not in listed and (not is_old or b"keep-alive" in listed)


def read_http2_request(
    pseudo: dict[bytes, bytes], headers: Headers, *, has_ended: bool
) -> tuple[Request, Fields]:
    """It will be sent on as HTTP/1.1, so it is held to that syntax too."""
    fields = Fields()
    crumbs = [value for name, value in headers if name == b"cookie"]
    for name, value in headers:
        if _CONTROL.search(value):
            raise FramingError("a header has a control character")
        if name != b"cookie":
            fields.on_header(name, value)
    if crumbs:
        fields.on_header(b"cookie", b"; ".join(crumbs))
    method, target = pseudo[b":method"], pseudo.get(b":path", b"")
    scheme, authority = pseudo.get(b":scheme", b""), fields.hop.get(b"host")
    if b":authority" in pseudo:
        authority = _one_authority(scheme, pseudo[b":authority"], authority)
    authority = _checked(method, authority, target)
    if not (_METHOD.fullmatch(method) and TARGET.fullmatch(target) and scheme in _DEFAULT_PORTS):
        raise FramingError("the :method, :scheme or :path is not valid")
    length = fields.declared_length()
    if has_ended and length:
        raise FramingError("the body is shorter than its Content-Length")
    return Request(method, authority, target, fields.headers, 0 if has_ended else length), fields


def expects_continue(fields: Fields) -> bool:
    return b"expect" in fields.hop and b"100-continue" in fields.options(b"expect")


def read_response(head: HeadReader) -> Response:
    if not (line := _STATUS_LINE.match(head.text)):
        raise FramingError("the status line is not that of HTTP/1.1")
    fields, is_old = head.fields, line[1] == b"0"
    hop = fields.hop
    listed = fields.apply_connection() if b"connection" in hop else _NONE
    keep_alive = 0.0 if is_old or b"close" in listed else float("inf")
    if b"keep-alive" in hop and (hint := _KEEP_ALIVE.search(hop[b"keep-alive"])):
        keep_alive = min(keep_alive, int(hint[1]))
    headers = []
    for header in fields.headers:
        name = header[0]
        if name == b"www-authenticate" and binds_connection(header[1]):
            keep_alive = 0.0
        # Alt-Svc would lead the client round the gateway, and only we speak as Gatepass.
        if name != b"alt-svc" and name[:9] != b"gatepass-":
            headers.append(header)
    return Response(
        int(line[2]),
        headers,
        fields.declared_length(),
        fields.is_chunked(is_old=is_old),
        keep_alive,
        fields.options(b"upgrade") if b"upgrade" in listed else [],
    )


def binds_connection(authentication: bytes) -> bool:
    """These schemes log a connection in, and not a request."""
    words = authentication.lower().replace(b",", b" ").split()
    return b"ntlm" in words or b"negotiate" in words


def upgrade_lines(protocol: bytes) -> bytes:
    return b"connection: upgrade\r\nupgrade: %b\r\n" % protocol


def accepts_upgrade(protocol: bytes, sent: Headers, response: Response) -> bool:
    if response.upgrades != [protocol.lower()]:
        return False
    return protocol == SPDY or _proves_websocket(sent, response)


def _proves_websocket(sent: Headers, response: Response) -> bool:
    """RFC 6455, section 4.1: only a WebSocket server can have given this answer."""
    keys = [value for name, value in sent if name == b"sec-websocket-key"]
    proofs = [value for name, value in response.headers if name == b"sec-websocket-accept"]
    if len(keys) != 1:
        return False
    digest = hashlib.sha1(keys[0] + _WEBSOCKET_GUID, usedforsecurity=False).digest()
    return proofs == [base64.b64encode(digest)]


def status_line(status: int) -> bytes:
    return _STATUS_LINES.get(status) or b"HTTP/1.1 %d \r\n" % status


def lines(headers: Headers) -> bytes:
    return b"\r\n".join(map(b": ".join, headers)) + b"\r\n" if headers else b""


def checked_lines(headers: Headers) -> bytes:
    """Of a handler's headers, which no parser has seen."""
    text, names = lines(headers), dict(headers)
    if b"".join(names).translate(None, _TOKEN) or not _NOT_FOR_HANDLERS.isdisjoint(names):
        raise ValueError("a header's name is not a lower-case token, or is the engine's to write")
    if len(text) - len(text.translate(None, b"\r\n\0")) != 2 * len(headers):
        raise ValueError("a header's value has CR, LF or NUL")
    return text


def _one_authority(scheme: bytes, named: bytes, host: bytes | None) -> bytes:
    port = _DEFAULT_PORTS.get(scheme.lower(), b"")
    if host is not None and host.lower().removesuffix(port) != named.lower().removesuffix(port):
        raise FramingError("Host differs from the authority of the request's target")
    return named


def _checked(method: bytes, authority: bytes | None, target: bytes) -> bytes:
    if method == b"CONNECT":
        raise FramingError("CONNECT is not served here")
    if authority is None or not _AUTHORITY.fullmatch(authority):
        raise FramingError("the request must have one valid Host")
    if target[:1] != b"/" and (method, target) != (b"OPTIONS", b"*"):
        raise FramingError("the request's target must be a path, or an http or https URL")
    return authority
