"""Nodes: connectors and gateways, and what their certificates entitle them to."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime

from cryptography import x509

from gatepass import keys
from gatepass.errors import InvalidValueError
from gatepass.pki.certificates import Role, is_issued_by, role_of

NODE_ROLES = (Role.CONNECTOR, Role.GATEWAY)
MAX_SERVICES = 64

_NAME = r"[a-z0-9](?:[a-z0-9.-]{0,251}[a-z0-9])?"
_NAMESPACE = r"[a-z0-9](?:[a-z0-9-]{0,61}[a-z0-9])?"
_INSTANCE = "urn:gatepass:node:"
_SERVICE = "urn:gatepass:service:"
_ORIGIN = "urn:gatepass:origin:"
_GATEWAY = "urn:gatepass:gateway:"


@dataclass(frozen=True)
class Node:
    role: Role
    name: str
    """The instance. A gateway that never joined goes by the start of its fingerprint."""
    services: tuple[str, ...] = ()
    """What a connector may register, each as `namespace/name`."""
    fingerprint: str = ""
    """Of its key, which renewal keeps. `certify` takes it from the key, and not from here."""
    origin: str = ""
    """What it joined with: `token/ID`, or `pod/NAMESPACE/NAME/UID`. Empty if it never did."""
    gateway: str = ""
    """The Gateway whose bundle and secrets a gateway may fetch. Empty for the default one."""

    def as_names(self) -> list[x509.GeneralName]:
        names = [_INSTANCE + check_instance(self.name)]
        names += (_SERVICE + check_service(service) for service in self.services)
        names += [_ORIGIN + self.origin] if self.origin else []
        names += [_GATEWAY + self.gateway] if self.gateway else []
        return [x509.UniformResourceIdentifier(name) for name in names]


def node_of(
    certificate: x509.Certificate, authorities: Iterable[x509.Certificate], now: datetime
) -> Node:
    """The caller still checks which of the two roles it has, and whether it is revoked."""
    if not is_issued_by(certificate, authorities):
        raise InvalidValueError("its certificate is not from this installation's CA")
    if now > certificate.not_valid_after_utc:
        raise InvalidValueError("its certificate has expired")
    if now < certificate.not_valid_before_utc:
        raise InvalidValueError("its certificate is not valid yet")
    role = role_of(certificate)
    if role is None or role not in NODE_ROLES:
        raise InvalidValueError("its certificate was not issued to a connector or a gateway")
    uris = _names(certificate).get_values_for_type(x509.UniformResourceIdentifier)

    def named(prefix: str) -> tuple[str, ...]:
        return tuple(uri.removeprefix(prefix) for uri in uris if uri.startswith(prefix))

    fingerprint = keys.fingerprint(keys.spki_of(certificate.public_key()))
    name, origin, gateway = ("".join(named(part)[:1]) for part in (_INSTANCE, _ORIGIN, _GATEWAY))
    name = name or default_name(fingerprint)
    return Node(role, name, named(_SERVICE), fingerprint, origin, gateway)


def hosts_of(certificate: x509.Certificate) -> tuple[str, ...]:
    """The names and addresses under which a certificate of ours may serve TLS."""
    kinds = x509.DNSName, x509.IPAddress
    return tuple(str(name.value) for name in _names(certificate) if isinstance(name, kinds))


def default_name(fingerprint: str) -> str:
    return fingerprint[:12]


def is_fingerprint(text: str) -> bool:
    return re.fullmatch("[0-9a-f]{64}", text) is not None


def check_instance(name: str) -> str:
    if not re.fullmatch(_NAME, name):
        raise InvalidValueError(
            f"{name[:80]!r} cannot name an instance: use up to 253 lower-case letters, digits, "
            "'-' and '.', and start and end with a letter or digit"
        )
    return name


def check_service(service: str) -> str:
    labels = service.partition("/")[2].split(".")
    if not re.fullmatch(f"{_NAMESPACE}/{_NAME}", service) or not all(
        re.fullmatch(_NAME, label) for label in labels
    ):
        raise InvalidValueError(
            f"{service[:80]!r} cannot name a service: a namespace and a name have lower-case "
            "letters, digits and '-', and start and end with a letter or digit"
        )
    return service


def _names(certificate: x509.Certificate) -> x509.SubjectAlternativeName:
    return certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
