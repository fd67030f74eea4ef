"""The installation's certificate authority, and the credentials that it issues."""

import ipaddress
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from gatepass import keys
from gatepass.errors import InvalidValueError
from gatepass.pki.certificates import (
    DEFAULT_IDENTITY_OID,
    Role,
    certificate_pem,
    identity_extension,
    key_usage,
    load_certificates,
    start_certificate,
)
from gatepass.pki.nodes import Node

CA_LIFETIME = timedelta(days=3650)
LEAF_LIFETIME = timedelta(days=30)


@dataclass(frozen=True)
class Credential:
    """A certificate with its key. One PEM holds both, so that they are replaced together."""

    certificate: x509.Certificate
    key: keys.PrivateKey

    @classmethod
    def from_pem(cls, pem: bytes) -> Self:
        certificate, key = load_certificates(pem)[0], keys.load_private_key(pem)
        if keys.spki_of(key) != keys.spki_of(certificate.public_key()):
            raise InvalidValueError("the private key does not belong to the certificate")
        return cls(certificate, key)

    def to_pem(self) -> bytes:
        return certificate_pem(self.certificate) + keys.private_key_pem(self.key)

    @property
    def renew_at(self) -> datetime:
        start, end = self.certificate.not_valid_before_utc, self.certificate.not_valid_after_utc
        return start + (end - start) / 2


class CertificateAuthority(Credential):
    @classmethod
    def generate(cls, now: datetime) -> Self:
        key = keys.generate_key()
        certificate = (
            start_authority("gatepass CA", key, now)
            .add_extension(x509.SubjectAlternativeName([Role.CA.as_name]), critical=False)
            .sign(key, hashes.SHA256())
        )
        return cls(certificate, key)

    def certify(
        self,
        role: Role,
        public_key: CertificatePublicKeyTypes,
        now: datetime,
        *,
        hosts: Sequence[str] = (),
        node: Node | None = None,
        identity: str | None = None,
        identity_oid: str = DEFAULT_IDENTITY_OID,
        lifetime: timedelta = LEAF_LIFETIME,
    ) -> x509.Certificate:
        """Sign a leaf for one role. It can serve TLS only if it is given `hosts`."""
        usages = [ExtendedKeyUsageOID.CLIENT_AUTH]
        if hosts:
            usages.append(ExtendedKeyUsageOID.SERVER_AUTH)
        builder = (
            start_leaf(f"gatepass {role}", public_key, self, now, lifetime)
            .add_extension(x509.ExtendedKeyUsage(usages), critical=False)
            .add_extension(names_for(role, hosts, node), critical=False)
        )
        if identity is not None:
            builder = builder.add_extension(identity_extension(identity, identity_oid), False)
        return builder.sign(self.key, hashes.SHA256())

    def issue(
        self, role: Role, now: datetime, *, hosts: Sequence[str] = (), node: Node | None = None
    ) -> Credential:
        """A new key and its certificate, for one of our own roles."""
        key = keys.generate_key()
        return Credential(self.certify(role, key.public_key(), now, hosts=hosts, node=node), key)


def start_authority(title: str, key: keys.PrivateKey, now: datetime) -> x509.CertificateBuilder:
    # The name is unique, so that a retired CA and its successor can share one trust file.
    name = f"{title} {keys.fingerprint(keys.spki_of(key))[:16]}"
    return (
        start_certificate(name, key.public_key(), now, CA_LIFETIME)
        .issuer_name(x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)]))
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(key_usage(signs_certificates=True), critical=True)
    )


def start_leaf(
    name: str,
    public_key: CertificatePublicKeyTypes,
    issuer: Credential,
    now: datetime,
    lifetime: timedelta,
) -> x509.CertificateBuilder:
    identifier = x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer.key.public_key())
    return (
        start_certificate(name, public_key, now, lifetime)
        .issuer_name(issuer.certificate.subject)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(key_usage(signs_certificates=False), critical=True)
        .add_extension(identifier, critical=False)
    )


def names_for(
    role: Role, hosts: Sequence[str], node: Node | None = None
) -> x509.SubjectAlternativeName:
    entitlement = node.as_names() if node else ()
    return x509.SubjectAlternativeName([role.as_name, *map(host_name, hosts), *entitlement])


def host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)
