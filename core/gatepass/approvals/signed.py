"""The stored format, version 1: signed requests and decisions. docs/approvals.md describes it."""

import json
import secrets
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from hashlib import sha256
from typing import Any, ClassVar, Literal, NamedTuple, Self

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import Encoding
from pydantic import AwareDatetime, ConfigDict, TypeAdapter, with_config

from gatepass import keys
from gatepass.approvals.requests import Ask
from gatepass.audit.details import encode_details
from gatepass.errors import InvalidValueError
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import Role, is_issued_by, role_of

MAX_BODY_BYTES = 128 << 10
MAX_COMMENT_CHARACTERS = 1000
ID_DIGITS = 16
# Not `isprintable`, by which a gateway would refuse a character that only a later Python knows.
_UNPRINTABLE = frozenset({"Cc", "Cf", "Cs", "Zl", "Zp"})

Authorities = Sequence[x509.Certificate]


class NotGenuineError(InvalidValueError):
    """A stored request or decision does not count. The message completes "it ..."."""


class Signed(NamedTuple):
    body: str
    signer: bytes
    """A certificate, in DER."""
    signature: bytes

    @property
    def digest(self) -> str:
        return sha256(self.body.encode()).hexdigest()

    @property
    def id(self) -> str:
        """A request is named by its content, so who approves an id approves what they read."""
        return self.digest[:ID_DIGITS]


@with_config(ConfigDict(extra="forbid"))
@dataclass(frozen=True)
class _Document:
    heading: ClassVar[str]
    """The body's first line, which keeps one kind of signature from passing for another."""
    role: ClassVar[Role]

    def signed_by(self, credential: Credential) -> Signed:
        body = f"{self.heading}\n{encode_details(vars(self))}"
        signer = credential.certificate.public_bytes(Encoding.DER)
        return Signed(body, signer, keys.sign(credential.key, body.encode()))

    @classmethod
    def _open(cls, signed: Signed, authorities: Authorities) -> tuple[Self, x509.Certificate]:
        """Nothing in the body is parsed until our CA is known to stand behind it."""
        try:
            signer = x509.load_der_x509_certificate(signed.signer)
            spki = keys.spki_of(signer.public_key())
        except (ValueError, x509.InvalidVersion, UnsupportedAlgorithm):
            raise NotGenuineError("has a malformed certificate") from None
        if not is_issued_by(signer, authorities):
            raise NotGenuineError("has a certificate that is not from this installation's CA")
        if not keys.verifies(spki, signed.body.encode(), signed.signature):
            raise NotGenuineError("has a bad signature")
        heading, _, fields = signed.body.partition("\n")
        if heading != cls.heading:
            raise NotGenuineError(f"is not of the format {cls.heading}; is it a later release's?")
        if (role := role_of(signer)) is not cls.role:
            raise NotGenuineError(f"is signed in the role {role}, not {cls.role}")
        try:
            return _READERS[cls].validate_python(json.loads(fields)), signer
        except (ValueError, RecursionError):
            raise NotGenuineError("is malformed") from None


@dataclass(frozen=True)
class Request(_Document):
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
        _check_dates(signer, request.filed_at, request.expires_at)
        return request


@dataclass(frozen=True)
class Decision(_Document):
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
        _check_dates(signer, now)
        if decision.request_digest != digest:
            raise NotGenuineError("decides another request")
        return decision


_READERS: Mapping[type[_Document], TypeAdapter[Any]] = {
    kind: TypeAdapter(kind) for kind in (Request, Decision)
}


def check_comment(comment: str) -> None:
    """A comment is passed on to the requester, in whatever protocol that speaks."""
    categories = set(map(unicodedata.category, comment))
    if len(comment) > MAX_COMMENT_CHARACTERS or categories & _UNPRINTABLE:
        raise InvalidValueError(
            f"a comment is one line of at most {MAX_COMMENT_CHARACTERS:,} printable characters"
        )


def _check_dates(signer: x509.Certificate, *instants: datetime) -> None:
    if not all(signer.not_valid_before_utc <= at <= signer.not_valid_after_utc for at in instants):
        raise NotGenuineError("has a certificate that is out of date")
