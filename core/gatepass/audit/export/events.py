"""A record as it is exported, and what every format wants to know of it."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum
from ipaddress import ip_address
from typing import Any, NamedTuple, Self

import rfc8785

from gatepass.audit.chain import FORGED, Record, from_micros, to_micros
from gatepass.audit.details import decode_details
from gatepass.times import FOREVER, format_time

GAP = "export.gap"
"""Made by an export, in place of records that were gone before it read them."""

_ALARMS = frozenset({GAP, FORGED, "audit.anchor_rejected", "registry.repaired"}) | {
    "approval.decision_rejected",
    "db_bypass_attempt",
    "peer.lease_rejected",
}
_DENIAL = re.compile("denied|refused|rejected|bypass|auth_fail")
_FAILURE = re.compile("fail|unreachable|warning|unmatched")
_ACTORS = "by", "source_identity", "process_identity", "identity", "requester"
_LARGEST_EXACT = (1 << 53) - 1
_DEEPEST = 64


class Outcome(Enum):
    """Each with its severity in CEF and in OCSF."""

    SUCCESS = 1, 1
    FAILURE = 3, 2
    DENIED = 5, 3
    ALARM = 8, 4

    def __init__(self, cef: int, ocsf: int) -> None:
        self.cef_severity, self.ocsf_severity = cef, ocsf


class Endpoint(NamedTuple):
    host: str
    port: int | None
    is_address: bool

    @classmethod
    def parse(cls, text: str | None) -> Self | None:
        if not text:
            return None
        host, port = text, None
        parts = re.fullmatch(r"(\[.+\]|[^:]+):([0-9]{1,5})", text)
        if parts and int(parts[2]) <= 65535:
            host, port = parts[1].removeprefix("[").removesuffix("]"), int(parts[2])
        with suppress(ValueError):
            # A zone may be any text.
            return cls(str(ip_address(host.partition("%")[0])), port, is_address=True)
        return cls(host, port, is_address=False)


@dataclass(frozen=True)
class Event:
    id: str
    at: int
    name: str
    details: Mapping[str, Any]
    hash: str | None = None

    @classmethod
    def of(cls, record: Record) -> Self:
        """Never fails, whatever was stored: one bad row must not hold up those behind it."""
        at = min(max(record.at, 0), to_micros(FOREVER))
        details = _portable(decode_details(record.details))
        return cls(f"{record.chain}:{record.seq}", at, record.event, details, record.hash.hex())

    @property
    def time(self) -> str:
        return format_time(from_micros(self.at))

    def as_json(self) -> dict[str, Any]:
        envelope = {"id": self.id, "time": self.time, "event": self.name, "hash": self.hash}
        return envelope | {"details": self.details}

    def text(self, *keys: str) -> str | None:
        """The first of these details that is some text."""
        return next((v for v in map(self.details.get, keys) if v and isinstance(v, str)), None)

    def count(self, *keys: str) -> int | None:
        return next((v for v in map(self.details.get, keys) if type(v) is int and v >= 0), None)

    @property
    def actor(self) -> str | None:
        return self.text(*_ACTORS)

    @property
    def identities(self) -> list[str]:
        """All who acted, or were acted for."""
        return [*filter(None, map(self.text, (*_ACTORS, "on_behalf_of", "root_actor")))]

    @property
    def source(self) -> Endpoint | None:
        return Endpoint.parse(self.text("source_peer_addr", "peer"))

    @property
    def destination(self) -> Endpoint | None:
        return Endpoint.parse(self.text("dest_authority", "destination", "host"))

    @property
    def resource(self) -> str | None:
        return self.text("resource", "backend", "db_service", "claim", "route")

    @property
    def reason(self) -> str | None:
        return self.text("deny_reason", "reason", "close_reason")

    @property
    def outcome(self) -> Outcome:
        """By the decision if there is one, and else by the name, so that new events get one."""
        if self.name in _ALARMS:
            return Outcome.ALARM
        decision = self.text("policy_decision", "decision", "outcome")
        if decision in ("deny", "denied") or _DENIAL.search(self.name):
            return Outcome.DENIED
        if _FAILURE.search(self.name) or self.text("result") == "error":
            return Outcome.FAILURE
        return Outcome.SUCCESS


def canonical(value: Any) -> bytes:
    return rfc8785.dumps(value)


def _portable(value: Any, depth: int = 0) -> Any:
    """RFC 8785 has no lone surrogates, and no integers that a double would round."""
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode()
    if isinstance(value, int) and abs(value) > _LARGEST_EXACT:
        return str(value)
    if not isinstance(value, dict | list):
        return value
    if depth == _DEEPEST:
        return "(nested too deeply)"
    if isinstance(value, list):
        return [_portable(each, depth + 1) for each in value]
    return {_portable(key): _portable(each, depth + 1) for key, each in value.items()}
