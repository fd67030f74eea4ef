"""What a node shows in order to join: a one-time token, or its pod's ServiceAccount."""

import base64
import hashlib
import os
import secrets
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from gatepass.errors import GatepassError, InvalidValueError
from gatepass.files import read_file
from gatepass.pki.trust import bundle_pem

TOKEN_VARIABLE = "GATEPASS_JOIN_TOKEN"  # noqa: S105
JOIN_SCHEME = "Join"
"""In the `Authorization` header, where a ServiceAccount's token is `Bearer`."""
_PREFIX = "gatepass1"
_SECRET_DIGITS = 64
_ID_DIGITS = 16


@dataclass(frozen=True)
class JoinToken:
    """It carries the CA whole, so a node verifies even its first connection in full."""

    secret: str = field(repr=False)
    ca: x509.Certificate
    other_ca: x509.Certificate | None = None
    """During a rotation, the next or the retiring one."""

    @classmethod
    def generate(cls, ca: x509.Certificate, other_ca: x509.Certificate | None = None) -> Self:
        return cls(secrets.token_hex(_SECRET_DIGITS // 2), ca, other_ca)

    @classmethod
    def parse(cls, text: str) -> Self:
        """The error never quotes `text`."""
        match text.strip().split("."):
            case [prefix, secret, *cas] if (
                prefix == _PREFIX and is_secret(secret) and 0 < len(cas) < 3
            ):
                try:
                    return cls(secret, *map(_decoded, cas))
                except (ValueError, x509.InvalidVersion):
                    raise InvalidValueError("the join token is damaged or cut short") from None
        raise InvalidValueError("this is not a join token from `gatepass auth create-token`")

    @classmethod
    def find(cls, file: Path | None) -> Self | None:
        """From `file`, or else the environment. A node that has joined needs neither."""
        if file is None:
            text = os.environ.get(TOKEN_VARIABLE, "")
        else:
            text = read_file(file).decode(errors="replace") if _may_exist(file) else ""
        try:
            return cls.parse(text) if text.strip() else None
        except InvalidValueError as error:
            raise GatepassError(f"{file or TOKEN_VARIABLE}: {error}") from None

    def reveal(self) -> str:
        return ".".join((_PREFIX, self.secret, *map(_encoded, self._cas)))

    @property
    def digest(self) -> str:
        return digest_of(self.secret)

    @property
    def ca_pem(self) -> bytes:
        return bundle_pem(self._cas)

    @property
    def _cas(self) -> list[x509.Certificate]:
        return [self.ca] if self.other_ca is None else [self.ca, self.other_ca]

    def authorization(self) -> bytes:
        return f"{JOIN_SCHEME} {self.secret}".encode()


@dataclass(frozen=True)
class ServiceAccountProof:
    token_file: Path
    """A projected token for the audience `gatepass`. The kubelet replaces it from time to time."""
    ca_file: Path

    @property
    def ca_pem(self) -> bytes:
        return read_file(self.ca_file)

    def authorization(self) -> bytes:
        return b"Bearer " + read_file(self.token_file).strip()


def _encoded(ca: x509.Certificate) -> str:
    return base64.urlsafe_b64encode(ca.public_bytes(Encoding.DER)).rstrip(b"=").decode()


def _decoded(text: str) -> x509.Certificate:
    der = base64.b64decode(text + "=" * (-len(text) % 4), b"-_", validate=True)
    return x509.load_der_x509_certificate(der)


def _may_exist(file: Path) -> bool:
    try:
        return file.exists()
    except OSError:
        return True  # Reading it will say what is wrong.


def is_secret(text: str) -> bool:
    return len(text) == _SECRET_DIGITS and not text.strip("0123456789abcdef")


def digest_of(secret: str) -> str:
    """All that is stored of a token. Its secret is random, so a plain hash is enough."""
    return hashlib.sha256(secret.encode()).hexdigest()


def origin_of(digest: str) -> str:
    """How certificates and the audit log name a token."""
    return f"token/{digest[:_ID_DIGITS]}"
