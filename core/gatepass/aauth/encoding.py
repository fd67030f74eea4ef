"""JOSE's base64url and JSON. What cannot be read raises `ValueError`."""

import base64
import json
import math
import re
from typing import Any

MAX_DEPTH = 16

_BASE64URL = re.compile(r"[A-Za-z0-9_-]*={0,2}")
_SURROGATE = re.compile("[\ud800-\udfff]")


def to_base64url(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def from_base64url(text: object) -> bytes:
    if not isinstance(text, str) or not _BASE64URL.fullmatch(text):
        raise ValueError("not base64url")
    return base64.urlsafe_b64decode(f"{text}==")


def to_json(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


def read_object(data: bytes) -> dict[str, Any]:
    """A JSON object that every other reader would take the same way."""
    try:
        value = json.loads(data.decode("utf-8-sig"), object_pairs_hook=_without_repeats)
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError):
        raise ValueError("not JSON") from None
    if not isinstance(value, dict):
        raise ValueError("not a JSON object")
    _check(value, MAX_DEPTH)
    return value


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) != len(pairs):
        raise ValueError("JSON that names a member twice")
    return members


def _check(value: object, depth: int) -> None:
    if isinstance(value, dict | list):
        if not depth:
            raise ValueError(f"JSON nested more than {MAX_DEPTH} deep")
        for each in (*value, *value.values()) if isinstance(value, dict) else value:
            _check(each, depth - 1)
    elif isinstance(value, str) and _SURROGATE.search(value):
        raise ValueError("JSON with half a surrogate pair")
    elif isinstance(value, float) and not math.isfinite(value):
        raise ValueError("JSON with a number that is not finite")
