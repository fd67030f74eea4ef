"""The Common Event Format: one line, short enough that no syslog server splits it."""

import re

from gatepass import __version__
from gatepass.audit.export.events import Event, Outcome, canonical

# In bytes, as escaped. All that a line can hold stays below the 8 KiB that rsyslog takes.
_NAME_BYTES = 63
_VALUE_BYTES = 300
_DETAILS_BYTES = 4000

_UNSEEN = "\x00-\x1f\x7f-\x9f\u2028\u2029"
_IN_HEADER = re.compile(f"[\\\\|{_UNSEEN}]")
_IN_VALUE = re.compile(f"[\\\\={_UNSEEN}]")
_ESCAPES = {"\\": "\\\\", "|": "\\|", "=": "\\="}
_BREAKS = {"\n": "\\n", "\r": "\\r"}


def cef_line(event: Event) -> bytes:
    name, is_cut = _fit(event.name, _IN_HEADER, _ESCAPES, _NAME_BYTES)
    pairs = []
    for key, value in _extension(event).items():
        if value is not None:
            limit = _DETAILS_BYTES if key == "cs1" else _VALUE_BYTES
            text, was_cut = _fit(str(value), _IN_VALUE, _ESCAPES | _BREAKS, limit)
            pairs.append(f"{key}={text}")
            is_cut |= was_cut
    if is_cut:
        pairs.append("cs6Label=truncated cs6=true")
    header = f"CEF:0|Gatepass|Gatepass|{__version__}|{name}|{name}|{event.outcome.cef_severity}"
    return f"{header}|{' '.join(pairs)}".encode()


def _extension(event: Event) -> dict[str, object]:
    fields: dict[str, object] = {
        "rt": event.at // 1000,
        "externalId": event.id,
        "outcome": "success" if event.outcome is Outcome.SUCCESS else "failure",
        "act": "deny" if event.outcome is Outcome.DENIED else event.text("policy_decision"),
        "suser": event.actor,
        "reason": event.reason,
        "requestMethod": event.text("method"),
        "request": event.text("path"),
        "in": event.count("bytes_client_to_dest", "request_bytes"),
        "out": event.count("bytes_dest_to_client", "response_bytes"),
    }
    for side, end in (("s", event.source), ("d", event.destination)):
        if end is not None:
            is_ipv4 = end.is_address and ":" not in end.host
            fields[{"s": "src", "d": "dst"}[side] if is_ipv4 else f"{side}host"] = end.host
            fields[f"{side}pt"] = end.port
    if event.resource:
        fields |= {"cs2Label": "resource", "cs2": event.resource}
    return fields | {"cs1Label": "details", "cs1": canonical(event.details).decode()}


def _fit(
    text: str, special: re.Pattern[str], escapes: dict[str, str], limit: int
) -> tuple[str, bool]:
    """Escaped, and cut to `limit` bytes but never inside an escape. Also whether it was cut."""
    whole = special.sub(lambda m: escapes.get(m[0], f"\\\\u{ord(m[0]):04x}"), text[: limit + 1])
    kept = whole.encode()[:limit].decode(errors="ignore")
    if (len(kept) - len(kept.rstrip("\\"))) % 2:
        kept = kept[:-1]
    return kept, kept != whole
