"""Who is calling, going by the client certificate alone."""

from dataclasses import dataclass

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm

from gatepass import keys
from gatepass.permissions.rows import Subject
from gatepass.pki.certificates import claimed_identity

_MAX_IDENTITY_LENGTH = 1024


@dataclass(frozen=True)
class Caller:
    subject: Subject | None
    """None if the certificate claims no identity that a row could hold."""
    key_fingerprint: str | None
    identity_oid: str


def identify(certificate_der: bytes, identity_oid: str) -> Caller:
    """TLS has proved that the caller holds the key. The identity is only a claim."""
    try:
        certificate = x509.load_der_x509_certificate(certificate_der)
        key = keys.spki_of(certificate.public_key())
    except (ValueError, x509.InvalidVersion, UnsupportedAlgorithm):
        return Caller(None, None, identity_oid)
    identity = claimed_identity(certificate, identity_oid)
    if not identity or len(identity) > _MAX_IDENTITY_LENGTH or "\0" in identity:
        return Caller(None, keys.fingerprint(key), identity_oid)
    return Caller(Subject(identity, key), keys.fingerprint(key), identity_oid)
