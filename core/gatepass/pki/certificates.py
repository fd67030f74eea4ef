"""What Gatepass writes into certificates, and reads back out of them."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from enum import StrEnum

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat import asn1
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from gatepass import keys
from gatepass.errors import InvalidValueError

DEFAULT_IDENTITY_OID = "1.3.6.1.4.1.57264.1.1"
CLOCK_SKEW = timedelta(minutes=5)
_ROLE_PREFIX = "urn:gatepass:role:"


class Role(StrEnum):
    """The one thing that a certificate from our CA may act as."""

    CA = "ca"
    AUTHORITY = "authority"
    OPERATOR = "operator"
    GATEWAY = "gateway"
    CONNECTOR = "connector"
    WORKLOAD = "workload"
    USER = "user"

    @property
    def as_name(self) -> x509.GeneralName:
        return x509.UniformResourceIdentifier(_ROLE_PREFIX + self.value)


def role_of(certificate: x509.Certificate) -> Role | None:
    """The role that a certificate names. It counts only once the issuer has been verified."""
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (x509.ExtensionNotFound, x509.DuplicateExtension, ValueError):
        return None
    roles = [role for role in Role if role.as_name in names]
    return roles[0] if len(roles) == 1 else None


def is_issued_by(certificate: x509.Certificate, authorities: Iterable[x509.Certificate]) -> bool:
    """Whether one of `authorities` signed it. Dates are the caller's business."""
    for authority in authorities:
        try:
            certificate.verify_directly_issued_by(authority)
        except (ValueError, TypeError, InvalidSignature):
            continue
        return True
    return False


def identity_extension(identity: str, oid: str = DEFAULT_IDENTITY_OID) -> x509.ExtensionType:
    return x509.UnrecognizedExtension(x509.ObjectIdentifier(oid), asn1.encode_der(identity))


def claimed_identity(certificate: x509.Certificate, oid: str = DEFAULT_IDENTITY_OID) -> str | None:
    """The UTF8String in the identity extension; None if it is absent, repeated or malformed."""
    try:
        extension = certificate.extensions.get_extension_for_oid(x509.ObjectIdentifier(oid))
        return asn1.decode_der(str, extension.value.public_bytes())
    except (
        x509.ExtensionNotFound,
        x509.DuplicateExtension,
        x509.UnsupportedGeneralNameType,
        ValueError,
    ):
        return None


def check_oid(oid: str) -> str:
    try:
        return x509.ObjectIdentifier(oid).dotted_string
    except ValueError:
        raise InvalidValueError(f"{oid!r} is not an OID such as {DEFAULT_IDENTITY_OID}") from None


def start_certificate(
    name: str, public_key: CertificatePublicKeyTypes, now: datetime, lifetime: timedelta
) -> x509.CertificateBuilder:
    """What every certificate of ours has. The caller adds the issuer, and what it is for."""
    return (
        x509.CertificateBuilder()
        .subject_name(x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)]))
        .public_key(public_key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - CLOCK_SKEW)
        .not_valid_after(now + lifetime)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public_key), critical=False)
    )


def key_usage(*, signs_certificates: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=not signs_certificates,
        key_cert_sign=signs_certificates,
        crl_sign=signs_certificates,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )


def carrier_certificate(
    public_key: CertificatePublicKeyTypes,
    identity: str,
    now: datetime,
    oid: str = DEFAULT_IDENTITY_OID,
) -> x509.Certificate:
    """A client certificate that only carries a key and a claim.

    A throwaway key signs it: no gateway looks at the issuer, and a TPM is spared the work.
    """
    return (
        start_certificate("gatepass client", public_key, now, timedelta(days=365))
        .issuer_name(x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, "nobody")]))
        .add_extension(key_usage(signs_certificates=False), critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH]), critical=False)
        .add_extension(identity_extension(identity, oid), critical=False)
        .sign(keys.generate_key(), hashes.SHA256())
    )


def certificate_request(key: keys.PrivateKey) -> x509.CertificateSigningRequest:
    """It proves possession of the key, and says nothing else."""
    return x509.CertificateSigningRequestBuilder(x509.Name([])).sign(key, hashes.SHA256())


def signing_request(key: keys.PrivateKey) -> bytes:
    """A `certificate_request` in PEM."""
    return certificate_request(key).public_bytes(serialization.Encoding.PEM)


def certificate_pem(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.PEM)


def load_certificates(pem: bytes) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(pem)
    except (ValueError, x509.InvalidVersion):
        raise InvalidValueError("not a PEM certificate") from None
