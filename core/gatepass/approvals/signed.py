"""The stored format, version 1: signed requests and decisions. docs/approvals.md describes it."""

import secrets
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal, Self

from pydantic import AwareDatetime

from gatepass.approvals.requests import Ask
from gatepass.errors import InvalidValueError
from gatepass.pki.certificates import Role
from gatepass.pki.documents import (
    Authorities,
    Document,
    NotGenuineError,
    Signed,
    check_dates,
)

MAX_BODY_BYTES = 128 << 10
MAX_COMMENT_CHARACTERS = 1000
# Not `isprintable`, by which a gateway would refuse a character that only a later Python knows.
_UNPRINTABLE = frozenset({"Cc", "Cf", "Cs", "Zl", "Zp"})


@dataclass(frozen=True)
class Request(Document):
    heading = "gatepass-approval-request-v1"
    role = Role.GATEWAY

    nonce: str
    """Makes the same question, asked again, another request."""
    kind: str
    requester: str
    resource: str
    summary: str
    details: Mapping[str, Any]
    filed_at: AwareDatetime
    expires_at: AwareDatetime

    @classmethod
    def of(cls, ask: Ask, now: datetime) -> Self:
        asked = ask.kind, ask.requester, ask.resource, ask.summary, ask.details
        return cls(secrets.token_hex(16), *asked, now, now + ask.timeout)

    @classmethod
    def verified(cls, signed: Signed, authorities: Authorities) -> Self:
        request, signer = cls._open(signed, authorities)
        check_dates(signer, request.filed_at, request.expires_at)
        return request


@dataclass(frozen=True)
class Decision(Document):
    heading = "gatepass-approval-decision-v1"
    role = Role.AUTHORITY

    request_digest: str
    decision: Literal["approved", "denied"]
    by: str
    comment: str
    decided_at: AwareDatetime

    def __post_init__(self) -> None:
        check_comment(self.comment)

    @classmethod
    def verified(cls, signed: Signed, authorities: Authorities, digest: str, now: datetime) -> Self:
        """`digest` is that of the request as its reader knows it, never as a column claims."""
        decision, signer = cls._open(signed, authorities)
        check_dates(signer, now)
        if decision.request_digest != digest:
            raise NotGenuineError("decides another request")
        return decision


def check_comment(comment: str) -> None:
    """A comment is passed on to the requester, in whatever protocol that speaks."""
    categories = set(map(unicodedata.category, comment))
    if len(comment) > MAX_COMMENT_CHARACTERS or categories & _UNPRINTABLE:
        raise InvalidValueError(
            f"a comment is one line of at most {MAX_COMMENT_CHARACTERS:,} printable characters"
        )
