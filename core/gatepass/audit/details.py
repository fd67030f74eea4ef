"""A record's details as JSON text. It is ASCII, so that a database of any encoding keeps it."""

import json
import math
from collections.abc import Mapping
from datetime import datetime
from functools import lru_cache

from gatepass.times import format_time

# A record's own fields, and the names that mean something to the logger.
_RESERVED = frozenset({"id", "time", "event", "level", "exception", "exc_info", "self"})


def _as_json(value: object) -> object:
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, datetime):
        return format_time(value)
    return value.hex() if isinstance(value, bytes) else str(value)


def _finite(text: str) -> float | str:
    return float(text) if math.isfinite(float(text)) else text


_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False, default=_as_json).encode


def encode_details(details: Mapping[str, object]) -> str:
    """Never fails: a value that JSON cannot hold is kept as Python shows it."""
    try:
        return _encode(details)
    except (TypeError, ValueError, RecursionError):
        return _encode({str(key): _encodable(value) for key, value in details.items()})


def decode_details(text: str) -> dict[str, object]:
    """Never fails: text that is no JSON object, which we do not write, comes back whole."""
    try:
        details = json.loads(text, parse_constant=str, parse_float=_finite)
    except (ValueError, RecursionError):
        details = None
    return details if isinstance(details, dict) else {"details": text}


@lru_cache(maxsize=256)
def storable_event(event: str) -> str:
    return event.encode("unicode_escape").decode()


def as_fields(details: Mapping[str, object]) -> dict[str, object]:
    """Details to print beside a record's own id, time and event, which they cannot replace."""
    return {f"details.{key}" if key in _RESERVED else key: value for key, value in details.items()}


def _encodable(value: object) -> object:
    try:
        _encode(value)
    except (TypeError, ValueError):
        return repr(value)
    except RecursionError:
        return "(nested too deeply)"
    return value
