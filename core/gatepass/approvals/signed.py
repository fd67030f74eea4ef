"""The stored format, version 1: signed requests and decisions. docs/approvals.md describes it."""

import secrets
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, Literal, Self

from pydantic import AwareDatetime

from gatepass.approvals.requests import Ask
from gatepass.errors import InvalidValueError
from gatepass.identities import USER_PREFIX, root_identity
from gatepass.pki.certificates import Role
from gatepass.pki.documents import (
    Authorities,
    Document,
    NotGenuineError,
    Signed,
    check_dates,
)

ACCESS = "access"
"""The kind that a person files through an authority. Gateways file all others."""
MAX_BODY_BYTES = 128 << 10
MAX_COMMENT_CHARACTERS = 1000
# Not `isprintable`, by which a gateway would refuse a character that only a later Python knows.
_UNPRINTABLE = frozenset({"Cc", "Cf", "Cs", "Zl", "Zp"})
# The terms are among the details, where the commands of every release show them to an approver.
_NEEDED, _SUBJECT, _SECONDS = "approvals_needed", "on_behalf_of", "duration_seconds"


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
        terms = {
            _NEEDED: ask.approvals if ask.approvals > 1 else None,
            _SUBJECT: ask.on_behalf_of,
            _SECONDS: ask.duration and int(ask.duration.total_seconds()),
        }
        details = {name: value for name, value in ask.details.items() if name not in terms}
        details |= {name: value for name, value in terms.items() if value}
        asked = ask.kind, ask.requester, ask.resource, ask.summary, details
        return cls(secrets.token_hex(16), *asked, now, now + ask.timeout)

    @staticmethod
    def verified(signed: Signed, authorities: Authorities) -> "Request":
        try:
            request, signer = Request._open(signed, authorities)
        except NotGenuineError as error:
            try:
                request, signer = AccessRequest._open(signed, authorities)
            except NotGenuineError:
                raise error from None
        if (request.kind == ACCESS) != isinstance(request, AccessRequest):
            raise NotGenuineError(f"is of a kind that no {request.role} files")
        check_dates(signer, request.filed_at, request.expires_at)
        return request

    @property
    def approvals_needed(self) -> int:
        return int(self.details.get(_NEEDED, 1))

    @property
    def duration(self) -> timedelta | None:
        return timedelta(seconds=self.details.get(_SECONDS, 0)) if self.kind == ACCESS else None

    def belongs_to(self, identity: str) -> bool:
        """A Permission may name its subject with or without `user:`."""
        owners = {self.requester, root_identity(self.requester)}
        if subject := self.details.get(_SUBJECT):
            owners |= {subject, f"{USER_PREFIX}{subject}"}
        return identity in owners


@dataclass(frozen=True)
class AccessRequest(Request):
    role = Role.AUTHORITY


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


def check_comment(comment: str, what: str = "a comment") -> None:
    """A comment is passed on to the requester, in whatever protocol that speaks."""
    categories = set(map(unicodedata.category, comment))
    if len(comment) > MAX_COMMENT_CHARACTERS or categories & _UNPRINTABLE:
        raise InvalidValueError(
            f"{what} is one line of at most {MAX_COMMENT_CHARACTERS:,} printable characters"
        )
