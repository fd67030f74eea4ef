"""Why a request was not served, as `application/problem+json` (RFC 9457)."""

import json
from collections.abc import Mapping, Sequence
from enum import StrEnum

from gatepass.refusals import AUDIT_HEADER, REASON_HEADER

Headers = list[tuple[bytes, bytes]]
"""In order, with repeats, and with names in lower case."""


class Kind(StrEnum):
    """Aether's kinds of error."""

    UNKNOWN = "UNKNOWN"
    DIAL_FAILED = "DIAL_FAILED"
    TIMEOUT = "TIMEOUT"
    UPSTREAM_RESET = "UPSTREAM_RESET"
    ACL_DENIED = "ACL_DENIED"
    SIDECAR_UNAVAILABLE = "SIDECAR_UNAVAILABLE"
    PAYLOAD_TOO_LARGE = "PAYLOAD_TOO_LARGE"
    DECODE_FAILED = "DECODE_FAILED"


_STATUS = {
    Kind.ACL_DENIED: 403,
    Kind.PAYLOAD_TOO_LARGE: 413,
    Kind.DECODE_FAILED: 400,
    Kind.SIDECAR_UNAVAILABLE: 503,
    Kind.TIMEOUT: 504,
}


class ProblemError(Exception):
    """`reason` is a stable code. `detail` says what to do next, and never holds a secret."""

    to_strangers: "ProblemError | None" = None
    """What a caller from outside gets in its place, if it names what is behind the gateway."""

    def __init__(
        self,
        kind: Kind,
        reason: str,
        detail: str,
        *,
        status: int | None = None,
        headers: Sequence[tuple[bytes, bytes]] = (),
        members: Mapping[str, object] | None = None,
    ) -> None:
        super().__init__(detail)
        self.kind, self.reason, self.detail = kind, reason, detail
        self.status = status or _STATUS.get(kind, 502)
        self._headers, self.members = headers, members or {}

    def as_response(
        self, record: str | None, *, is_stranger: bool = False
    ) -> tuple[int, Headers, bytes]:
        if is_stranger and self.to_strangers:
            return self.to_strangers.as_response(record)
        headers = [
            (b"content-type", b"application/problem+json"),
            (b"cache-control", b"no-store"),
            (REASON_HEADER.encode(), self.reason.encode()),
            *self._headers,
        ]
        if record is not None:
            headers.append((AUDIT_HEADER.encode(), record.encode()))
        body = {
            "type": f"urn:gatepass:error:{self.reason}",
            "title": self.reason.replace("_", " "),
            "status": self.status,
            "kind": self.kind,
            "reason": self.reason,
            "detail": self.detail,
            "audit_id": record,
            **self.members,
        }
        return self.status, headers, json.dumps(body).encode() + b"\n"
