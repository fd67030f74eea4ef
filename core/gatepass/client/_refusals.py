"""A refusal by the sidecar or the gateway, as an exception."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Protocol

from gatepass.errors import GatepassError
from gatepass.refusals import AUDIT_HEADER, REASON_HEADER


class RefusedError(GatepassError):
    """`reason` is a stable code, `message` says what to do, and `audit_id` names the record."""

    def __init__(self, status: int, headers: Mapping[str, str], body: bytes) -> None:
        super().__init__(status, headers, body)
        self.status = status
        self.headers = {name.lower(): value for name, value in headers.items()}
        self.body = body
        self.reason = self.headers.get(REASON_HEADER, "")
        self.audit_id = self.headers.get(AUDIT_HEADER)
        self.message = _message_in(body, self.reason)

    def __str__(self) -> str:
        summary = f"{self.status} {self.reason}".rstrip()
        record = f" (audit record {self.audit_id})" if self.audit_id else ""
        return f"{summary}: {self.message}{record}" if self.message else summary + record


class Response(Protocol):
    @property
    def status_code(self) -> int: ...
    @property
    def headers(self) -> Mapping[str, str]: ...
    @property
    def content(self) -> bytes: ...


def raise_for_refusal(response: Response) -> None:
    """Raise if Gatepass gave this response, of httpx or requests, in place of the service."""
    if response.status_code >= 400 and REASON_HEADER in response.headers:
        body = b""
        with suppress(RuntimeError):  # A stream that is unread, or was read elsewhere.
            body = response.content
        raise RefusedError(response.status_code, dict(response.headers), body)


def _message_in(body: bytes, reason: str) -> str:
    with suppress(ValueError, LookupError, TypeError):
        return str(json.loads(body)["detail"])
    text = body.decode(errors="replace").removeprefix(f"{reason}: ")
    return text.partition("\naudit record: ")[0].strip()
