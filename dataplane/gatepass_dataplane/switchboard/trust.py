"""Whether a certificate stands for a connector or a gateway. Only the bundle has a say."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from typing import Self

from cryptography import x509

from gatepass.errors import GatepassError, InvalidValueError
from gatepass.permissions.bundle import Bundle
from gatepass.pki.certificates import Role, is_issued_by
from gatepass.pki.nodes import Node, node_of


class Rejection(StrEnum):
    UNTRUSTED = "untrusted_certificate"
    REVOKED = "node_revoked"
    NOT_ENTITLED = "not_entitled"
    BAD_ANNOUNCEMENT = "bad_announcement"
    TOO_MANY = "too_many_connectors"
    BAD_LEASE = "bad_lease"


class RejectedError(GatepassError):
    def __init__(self, reason: Rejection, message: str, node: Node | None = None) -> None:
        super().__init__(message)
        self.reason = reason
        self.node = node
        """Who it is, if our CA says so."""


@dataclass(frozen=True)
class Trusted:
    """A certificate that has been verified. Checking it again is cheap."""

    certificate: x509.Certificate
    node: Node
    authorities: str
    """Those that it was verified under."""

    @classmethod
    def of(cls, der: bytes, role: Role, bundle: Bundle, now: datetime) -> Self:
        try:
            certificate = x509.load_der_x509_certificate(der)
            node = node_of(certificate, bundle.authority_certificates, now)
        except InvalidValueError as error:
            raise RejectedError(Rejection.UNTRUSTED, str(error)) from None
        except (ValueError, x509.InvalidVersion):
            raise RejectedError(Rejection.UNTRUSTED, "its certificate is malformed") from None
        if node.role is not role:
            message = f"its certificate was not issued to a {role}"
            raise RejectedError(Rejection.UNTRUSTED, message, node)
        trusted = cls(certificate, node, bundle.authorities)
        trusted.check_not_withdrawn(bundle)
        return trusted

    def check(self, bundle: Bundle, now: datetime) -> None:
        self.check_not_withdrawn(bundle)
        if now > self.certificate.not_valid_after_utc:
            raise RejectedError(Rejection.UNTRUSTED, "its certificate has expired", self.node)

    def check_streams(self, bundle: Bundle, since_shown: Iterable["Trusted"]) -> None:
        """Open streams outlast their CA if their key has since shown a certificate that counts."""
        try:
            self.check_not_withdrawn(bundle)
        except RejectedError:
            for other in since_shown:
                if other.node.fingerprint == self.node.fingerprint:
                    with suppress(RejectedError):
                        return other.check_not_withdrawn(bundle)
            raise

    def check_not_withdrawn(self, bundle: Bundle) -> None:
        if self.node.fingerprint in bundle.revoked_nodes:
            raise RejectedError(Rejection.REVOKED, "it has been revoked", self.node)
        if bundle.authorities != self.authorities and not is_issued_by(
            self.certificate, bundle.authority_certificates
        ):
            raise RejectedError(Rejection.UNTRUSTED, "its CA is no longer trusted", self.node)
