"""What a request asks for, read once for every rule that will judge it. No I/O."""

import re
from dataclasses import dataclass

from gatepass.choices import PREFIX, Choices, lower, read_choices
from gatepass.destinations import Destination
from gatepass.errors import InvalidValueError
from gatepass.http.headers import folded
from gatepass.http.paths import Path, read_path
from gatepass_dataplane.http.exchanges import Limits, Request
from gatepass_dataplane.http.problems import Headers
from gatepass_dataplane.http.reasons import Reason

_OVERRIDES = {b"x-http-method-override", b"x-http-method", b"x-method-override"}
_LOOPBACK = {b"localhost", b"127.0.0.1", b"[::1]"}
_may_matter = re.compile(PREFIX.encode() + rb"|x.(?:http.)?method").match


@dataclass(slots=True)
class Ask:
    request: Request
    path: Path
    methods: tuple[bytes, ...]
    """Its own, and any that a header would have the server take in its place."""
    choices: Choices

    def lowered(self, limits: Limits) -> Limits:
        choices = self.choices
        if not (choices.timeout or choices.idle_timeout or choices.max_bytes):
            return limits
        return limits._replace(
            first_byte=lower(limits.first_byte, choices.timeout),
            idle=lower(limits.idle, choices.idle_timeout),
            websocket_idle=lower(limits.websocket_idle, choices.idle_timeout),
            response_bytes=lower(limits.response_bytes, choices.max_bytes),
            websocket_bytes=lower(limits.websocket_bytes, choices.max_bytes),
        )


def read_ask(request: Request, path: Path, outer: Choices) -> Ask:
    """`outer` is what was chosen for the whole connection."""
    ask = Ask(request, path, (request.method,), outer)
    for name, _ in request.headers:
        if _may_matter(name):
            ask.methods += _overrides(request.headers)
            ask.choices = _choices(request.headers, outer)
            break
    return ask


def check_outside(ask: Ask) -> None:
    """A route's policy knows of no override, and of no choice but the route."""
    if len(ask.methods) > 1:
        raise Reason.METHOD_NOT_ALLOWED.problem("A route takes no method override.")
    asked = ask.choices
    if asked.instance or asked.backend or asked.hint or asked.on_behalf_of or asked.permission:
        raise Reason.BAD_CHOICE.problem("On a route, Gatepass-* headers may only lower limits.")


def path_of(request: Request) -> Path:
    try:
        return read_path(request.target.partition(b"?")[0])
    except InvalidValueError as error:
        raise Reason.BAD_PATH.problem(str(error)) from None


def check_host(authority: bytes, tunnel: Destination) -> None:
    """A sidecar's forward goes by a loopback name. No caller's Host is ever sent on."""
    authority, expected = authority.lower(), str(tunnel).encode()
    if authority == expected or (tunnel.port in (80, 443) and authority == _host(expected)):
        return
    if _host(authority) not in _LOOPBACK:
        raise Reason.HOST_MISMATCH.problem(f"This connection leads to {tunnel}. Open another.")


def _overrides(headers: Headers) -> tuple[bytes, ...]:
    named = (value.strip().upper() for name, value in headers if folded(name) in _OVERRIDES)
    return tuple(dict.fromkeys(named))


def _choices(headers: Headers, outer: Choices) -> Choices:
    texts = ((name.decode("latin-1"), value.decode("latin-1")) for name, value in headers)
    try:
        choices = read_choices(texts).within(outer)
    except InvalidValueError as error:
        raise Reason.BAD_CHOICE.problem(str(error)) from None
    if choices.protocol:
        raise Reason.BAD_CHOICE.problem("Gatepass-Protocol goes only on a CONNECT.")
    return choices


def _host(authority: bytes) -> bytes:
    host, colon, port = authority.rpartition(b":")
    return host if colon and port.isdigit() else authority
