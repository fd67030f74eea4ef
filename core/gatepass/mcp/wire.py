"""The names and shapes that both ends of Streamable HTTP use. No I/O."""

import base64
import json
import re
from collections.abc import Mapping
from enum import IntEnum
from typing import Any

Json = dict[str, Any]
RequestId = str | int

JSON, EVENT_STREAM = b"application/json", b"text/event-stream"
SESSION_HEADER = b"mcp-session-id"
VERSION_HEADER, METHOD_HEADER, NAME_HEADER = b"mcp-protocol-version", b"mcp-method", b"mcp-name"

VERSION_KEY = "io.modelcontextprotocol/protocolVersion"
SUBSCRIPTION_KEY = "io.modelcontextprotocol/subscriptionId"
CANCELLED = "notifications/cancelled"
NAMED_BY = {"tools/call": "name", "prompts/get": "name", "resources/read": "uri"}
"""The parameter that `Mcp-Name` repeats."""

_WRAPPED = re.compile(rb"=\?base64\?(.*)\?=")


class Code(IntEnum):
    PARSE_ERROR = -32700
    INVALID_REQUEST = -32600
    METHOD_NOT_FOUND = -32601
    INVALID_PARAMS = -32602
    INTERNAL_ERROR = -32603
    HEADER_MISMATCH = -32020
    REFUSED = -32010
    """Ours, from the range that is left to implementations."""


def encode(message: object) -> bytes:
    """On one line."""
    return json.dumps(message, separators=(",", ":")).encode()


def error_reply(request: RequestId | None, code: int, text: str, data: object = None) -> Json:
    error = {"code": code, "message": text} | ({} if data is None else {"data": data})
    return {"jsonrpc": "2.0", "id": request, "error": error}


def member(value: object, *path: str) -> Any:
    """None wherever the path leads to no object."""
    for key in path:
        value = value.get(key) if isinstance(value, Mapping) else None
    return value


def as_id(value: object) -> RequestId | None:
    return value if isinstance(value, str | int) and not isinstance(value, bool) else None


def version_of(message: object) -> str | None:
    """Only the revisions without sessions name theirs in each request."""
    version = member(message, "params", "_meta", VERSION_KEY)
    return version if isinstance(version, str) else None


def media_type(content_type: bytes) -> bytes:
    return content_type.partition(b";")[0].strip().lower()


def to_header(text: str) -> bytes:
    raw = text.encode(errors="replace")
    if text.isascii() and text.isprintable() and text == text.strip() and not _WRAPPED.match(raw):
        return raw
    return b"=?base64?%b?=" % base64.b64encode(raw)


def from_header(value: bytes) -> str | None:
    """None if it is malformed."""
    try:
        if wrapped := _WRAPPED.fullmatch(value):
            return base64.b64decode(wrapped[1], validate=True).decode()
        return value.decode("ascii")
    except ValueError:
        return None
