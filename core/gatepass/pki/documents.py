"""Documents that one of our roles signs, so that they can be stored where others may write."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from hashlib import sha256
from typing import Any, ClassVar, NamedTuple, Self

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import Encoding
from pydantic import ConfigDict, TypeAdapter, with_config

from gatepass import keys
from gatepass.audit.details import encode_details
from gatepass.errors import InvalidValueError
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import Role, is_issued_by, role_of

ID_DIGITS = 16

Authorities = Sequence[x509.Certificate]


class NotGenuineError(InvalidValueError):
    """A stored document does not count. The message completes "it ..."."""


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
        """A document is named by its content, so who approves an id approves what they read."""
        return self.digest[:ID_DIGITS]


@with_config(ConfigDict(extra="forbid"))
@dataclass(frozen=True)
class Document:
    heading: ClassVar[str]
    """The body's first line, which keeps one kind of signature from passing for another."""
    role: ClassVar[Role]

    def signed_by(self, credential: Credential) -> Signed:
        body = f"{self.heading}\n{encode_details(vars(self))}"
        signer = credential.certificate.public_bytes(Encoding.DER)
        return Signed(body, signer, keys.sign(credential.key, body.encode()))

    @classmethod
    @cache
    def _reader(cls) -> TypeAdapter[Any]:
        return TypeAdapter(cls)

    @classmethod
    def _open(cls, signed: Signed, authorities: Authorities) -> tuple[Self, x509.Certificate]:
        fields, signer = verified(signed, authorities, cls.heading, cls.role)
        try:
            return cls._reader().validate_python(json.loads(fields)), signer
        except (ValueError, RecursionError):
            raise NotGenuineError("is malformed") from None


def verified(
    signed: Signed, authorities: Authorities, heading: str, *roles: Role
) -> tuple[str, x509.Certificate]:
    """The body after its heading, and its signer. Nothing in it is parsed before this."""
    try:
        signer = x509.load_der_x509_certificate(signed.signer)
        spki = keys.spki_of(signer.public_key())
    except (ValueError, x509.InvalidVersion, UnsupportedAlgorithm):
        raise NotGenuineError("has a malformed certificate") from None
    if not is_issued_by(signer, authorities):
        raise NotGenuineError("has a certificate that is not from this installation's CA")
    if not keys.verifies(spki, signed.body.encode(), signed.signature):
        raise NotGenuineError("has a bad signature")
    first, _, fields = signed.body.partition("\n")
    if first != heading:
        raise NotGenuineError(f"is not of the format {heading}; is it a later release's?")
    if (role := role_of(signer)) not in roles:
        raise NotGenuineError(f"is signed in the role {role}, not {' or '.join(roles)}")
    return fields, signer


def check_dates(signer: x509.Certificate, *instants: datetime) -> None:
    if not all(signer.not_valid_before_utc <= at <= signer.not_valid_after_utc for at in instants):
        raise NotGenuineError("has a certificate that is out of date")
