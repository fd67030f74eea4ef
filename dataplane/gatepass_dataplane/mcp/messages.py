"""What a client asks for. Whatever two parsers might read differently is refused. No I/O."""

import json
import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import Any, NamedTuple

from gatepass.http.headers import folded
from gatepass.mcp import wire
from gatepass.mcp.wire import Json, RequestId
from gatepass.resources.mcp import ItemKind
from gatepass_dataplane.http.problems import Headers
from gatepass_dataplane.mcp.refusals import McpReason

MAX_NAME_LENGTH = 2048
MAX_ID_LENGTH = 256
MAX_SUBSCRIPTIONS = 128
MAX_DEPTH = 64

_ABOUT_ONE: dict[str, tuple[ItemKind, str]] = {
    "tools/call": ("tool", "name"),
    "prompts/get": ("prompt", "name"),
    "resources/read": ("resource", "uri"),
    "resources/subscribe": ("resource", "uri"),
    "resources/unsubscribe": ("resource", "uri"),
}
_REFERENCES: dict[str, tuple[ItemKind, str]] = {
    "ref/prompt": ("prompt", "name"),
    "ref/resource": ("resource", "uri"),
}
_ABOUT_NONE = {"initialize", "server/discover", "ping", "logging/setLevel"}
_ABOUT_NONE |= {"tools/list", "prompts/list", "resources/list", "resources/templates/list"}
# Only a session tells a server whose tasks these are: all callers may share one credential.
_IN_SESSIONS = {"tasks/get", "tasks/result", "tasks/cancel", "tasks/list"}
_NOTIFICATIONS = {
    f"notifications/{name}"
    for name in ("initialized", "cancelled", "progress", "roots/list_changed", "tasks/status")
}
_ENVELOPES = (
    {"jsonrpc", "id", "method", "params"},
    {"jsonrpc", "id", "result"},
    {"jsonrpc", "id", "error"},
)
_JUDGED = {"name", "uri", "type", "arguments", "ref", "_meta"}
_JUDGED |= {"notifications", "resourceSubscriptions"}
_SINGLE_HEADERS = {wire.SESSION_HEADER, wire.VERSION_HEADER, wire.METHOD_HEADER, wire.NAME_HEADER}
_SINGLE_HEADERS |= {b"content-type", b"content-encoding", b"origin"}
_WITH_SESSIONS = None, b"2024-11-05", b"2025-03-26", b"2025-06-18", b"2025-11-25"
_NO_SESSIONS = "This revision has no sessions. Send no session's id with it."
_SURROGATE = re.compile("[\ud800-\udfff]")


class Item(NamedTuple):
    kind: ItemKind
    name: str


@dataclass(frozen=True)
class Message:
    whole: Json
    method: str | None
    """None for a reply to the server's own request."""
    id: RequestId | None
    """None unless it is a request."""

    @property
    def params(self) -> Json:
        return self.whole.get("params") or {}

    @property
    def arguments(self) -> Json:
        return self.params.get("arguments") or {}

    @property
    def is_sessionless(self) -> bool:
        return wire.version_of(self.whole) is not None


def single_headers(headers: Headers) -> dict[bytes, bytes]:
    """Those that are read here, each of which may come once, and in one spelling."""
    found: dict[bytes, bytes] = {}
    for name, value in headers:
        if (spelling := folded(name)) in _SINGLE_HEADERS:
            if spelling != name or name in found:
                why = f"Send the header {spelling.decode()} once, spelled so."
                raise McpReason.HEADER_MISMATCH.problem(why)
            found[name] = value
    # A server would ignore the session, and with it whose tasks and streams these are.
    if wire.SESSION_HEADER in found and found.get(wire.VERSION_HEADER) not in _WITH_SESSIONS:
        raise McpReason.HEADER_MISMATCH.problem(_NO_SESSIONS)
    return found


def read_message(body: bytes, headers: dict[bytes, bytes]) -> Message:
    is_json = wire.media_type(headers.get(b"content-type", b"")) == wire.JSON
    if not is_json or b"content-encoding" in headers:
        raise McpReason.UNSUPPORTED_MEDIA.problem("Send application/json, uncompressed.")
    whole = _parse(body)
    if isinstance(whole, list):
        raise McpReason.MALFORMED.problem("Batches are not served. Send one message at a time.")
    if not isinstance(whole, dict) or whole.get("jsonrpc") != "2.0":
        raise McpReason.MALFORMED.problem("The body must be one message of JSON-RPC 2.0.")
    if not (whole.keys() <= _ENVELOPES[0] or whole.keys() in _ENVELOPES[1:]):
        raise McpReason.MALFORMED.problem("The message is no request, notification or reply.")
    request = wire.as_id(whole.get("id"))
    if "id" in whole and (request is None or len(str(request)) > MAX_ID_LENGTH):
        raise McpReason.MALFORMED.problem("The id must be a short string or a whole number.")
    if "result" in whole or "error" in whole:
        return Message(whole, None, None)
    _object(whole.get("params"), "params")
    return Message(whole, _text(whole, "method"), request)


def items_of(message: Message, *, has_session: bool) -> list[Item]:
    """What policy must allow. A method that is not known here might ask for anything."""
    method, params = message.method, message.params
    if method is None:
        if not has_session:
            raise McpReason.SESSION_REQUIRED.problem("A reply goes only within a session.")
        return []
    if message.id is None:
        if method in _NOTIFICATIONS:
            return []
    elif method in _ABOUT_NONE or (has_session and method in _IN_SESSIONS):
        return []
    elif method in _ABOUT_ONE:
        _check_arguments(params.get("arguments"))
        kind, key = _ABOUT_ONE[method]
        return [Item(kind, _text(params, key))]
    elif method == "completion/complete":
        reference = _object(params.get("ref"), "ref")
        if (about := _REFERENCES.get(_text(reference, "type"))) is None:
            raise McpReason.MALFORMED.problem("`ref` must be to a prompt or a resource.")
        return [Item(about[0], _text(reference, about[1]))]
    elif method == "subscriptions/listen":
        return _subscriptions(_object(params.get("notifications"), "notifications"))
    form = "notification" if message.id is None else "request"
    raise McpReason.UNKNOWN_METHOD.problem(f"The {form} {method[:80]!a} is not served.")


def check_headers(message: Message, headers: dict[bytes, bytes]) -> None:
    """The body is what is judged, and something behind the gateway may route by these."""
    if message.is_sessionless and wire.SESSION_HEADER in headers:
        raise McpReason.HEADER_MISMATCH.problem(_NO_SESSIONS)
    expected = {wire.METHOD_HEADER: message.method}
    if key := wire.NAMED_BY.get(message.method or ""):
        expected[wire.NAME_HEADER] = message.params[key]
    if message.is_sessionless:
        expected[wire.VERSION_HEADER] = wire.version_of(message.whole)
    for name, text in expected.items():
        if name in headers:
            is_wrong = text is None or wire.from_header(headers[name]) != text
        else:
            is_wrong = message.is_sessionless and message.id is not None
        if is_wrong:
            why = f"The header {name.decode()} must say what the body does."
            raise McpReason.HEADER_MISMATCH.problem(why)


def _subscriptions(wanted: Json) -> list[Item]:
    uris = wanted.get("resourceSubscriptions") or []
    if not isinstance(uris, list) or len(uris) > MAX_SUBSCRIPTIONS:
        why = f"`resourceSubscriptions` must be a list of {MAX_SUBSCRIPTIONS} URIs at most."
        raise McpReason.MALFORMED.problem(why)
    return [Item("resource", _text({"uri": uri}, "uri")) for uri in uris]


def _text(parent: Json, key: str) -> str:
    text = parent.get(key)
    if not isinstance(text, str) or not 0 < len(text) <= MAX_NAME_LENGTH:
        raise McpReason.MALFORMED.problem(f"`{key}` must be 1 to {MAX_NAME_LENGTH} characters.")
    # A server that trims a name would reach what a rule names without the padding.
    if not text.isprintable() or text != text.strip():
        raise McpReason.MALFORMED.problem(f"`{key}` must be printable, with no space around it.")
    return text


def _check_arguments(arguments: object) -> None:
    """As deep as a policy can name them, which is not within a list."""
    for value in _object(arguments, "arguments", judged=()).values():
        if isinstance(value, dict):
            _check_arguments(value)


def _object(value: object, name: str, judged: Iterable[str] = _JUDGED) -> Json:
    """Some parsers, Go's among them, match keys whatever their case."""
    if value is None:
        return {}
    if not isinstance(value, dict):
        raise McpReason.MALFORMED.problem(f"`{name}` must be an object.")
    keys = {*value, *judged}
    if len({key.upper().casefold() for key in keys}) < len(keys):
        why = f"A key in `{name}` differs only in case from another, or from one of MCP's."
        raise McpReason.MALFORMED.problem(why)
    return value


def _parse(body: bytes) -> object:
    try:
        value = json.loads(
            body.decode(), object_pairs_hook=_unique, parse_constant=_finite, parse_float=_finite
        )
        _check_nested(value, MAX_DEPTH)
    except (ValueError, RecursionError):
        why = f"The body must be JSON in UTF-8, with finite numbers, at most {MAX_DEPTH} deep."
        raise McpReason.NOT_JSON.problem(why) from None
    return value


def _unique(pairs: list[tuple[str, Any]]) -> Json:
    if len(members := dict(pairs)) < len(pairs):
        raise McpReason.MALFORMED.problem("An object has the same key twice.")
    return members


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError
    if number.is_integer() and abs(number) <= 1 << 63 and not _is_exactly(text, number):
        why = "A number is not the whole number that it would be judged as. Write it plainly."
        raise McpReason.MALFORMED.problem(why)
    return number


def _is_exactly(text: str, number: float) -> bool:
    """A server with decimal arithmetic reads every digit."""
    with suppress(InvalidOperation):
        return Decimal(text) == Decimal(repr(number))
    return False


def _check_nested(value: object, depth: int) -> None:
    if isinstance(value, str):
        if not value.isascii() and _SURROGATE.search(value):
            raise ValueError
    elif isinstance(value, dict | list):
        if not depth:
            raise ValueError
        for each in [*value, *value.values()] if isinstance(value, dict) else value:
            _check_nested(each, depth - 1)
