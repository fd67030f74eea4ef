"""The sidecar's TLS credentials: a key in a file or a TPM, and a certificate that carries it."""

import ssl
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Protocol, TypeVar, cast

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes

from gatepass import keys
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.files import read_file
from gatepass.logs import get_logger
from gatepass.pki.certificates import (
    carrier_certificate,
    certificate_pem,
    claimed_identity,
    load_certificates,
)
from gatepass.tunnel.tls import certifies, client_context, load_key

T = TypeVar("T")

log = get_logger()


class Key(Protocol):
    def public_spki(self) -> bytes: ...
    def context(self, ca_pem: bytes, certificate: x509.Certificate) -> ssl.SSLContext: ...


class FileKey:
    def __init__(self, path: Path) -> None:
        self._path = path

    def public_spki(self) -> bytes:
        return keys.spki_of(_parse(self._path, load_key).public_key())

    def context(self, ca_pem: bytes, certificate: x509.Certificate) -> ssl.SSLContext:
        return client_context(ca_pem, certificate_pem(certificate), read_file(self._path))


class Credentials:
    """`certificate` is a file to present, or an identity to claim in a certificate made here."""

    def __init__(self, key: Key, ca: Path, certificate: Path | str, identity_oid: str) -> None:
        self._key = key
        self._ca = ca
        self._certificate = certificate
        self._identity_oid = identity_oid
        self._context, self.identity = self._load()

    def context(self) -> ssl.SSLContext:
        """Read the files afresh. While they are broken or half renewed, the last good ones do."""
        try:
            self._context, self.identity = self._load()
        except GatepassError as error:
            log.warning("keeping the previous credentials", reason=str(error))
        return self._context

    def _load(self) -> tuple[ssl.SSLContext, str]:
        spki = self._key.public_spki()
        if isinstance(self._certificate, str):
            public_key = cast(CertificatePublicKeyTypes, serialization.load_der_public_key(spki))
            certificate = carrier_certificate(
                public_key, self._certificate, datetime.now(UTC), self._identity_oid
            )
        else:
            certificate = _parse(self._certificate, load_certificates)[0]
            if not certifies(certificate, spki):
                raise InvalidValueError(f"{self._certificate} certifies a different key")
        identity = claimed_identity(certificate, self._identity_oid)
        if identity is None:
            raise InvalidValueError(
                f"{self._certificate} claims no identity in extension {self._identity_oid}"
            )
        ca_pem = b"".join(map(certificate_pem, _parse(self._ca, load_certificates)))
        return self._key.context(ca_pem, certificate), identity


def _parse(path: Path, parser: Callable[[bytes], T]) -> T:
    try:
        return parser(read_file(path))
    except InvalidValueError as error:
        raise InvalidValueError(f"{path}: {error}") from None
