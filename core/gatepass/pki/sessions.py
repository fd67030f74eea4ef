"""People who have logged in, and what their certificates say of them."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import lru_cache
from urllib.parse import quote, unquote

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes
from cryptography.x509.oid import ExtendedKeyUsageOID

from gatepass import keys
from gatepass.errors import InvalidValueError
from gatepass.identities import USER_PREFIX, check_identity
from gatepass.pki.ca import Credential, start_leaf
from gatepass.pki.certificates import (
    DEFAULT_IDENTITY_OID,
    Role,
    identity_extension,
    is_issued_by,
    role_of,
)

MAX_GROUP_BYTES = 256
MAX_GROUPS_BYTES = 3400
"""Of all groups together, as a JSON list: they must fit in the signed text of a permission."""

_IDENTITY = "urn:gatepass:identity:"
_GROUP = "urn:gatepass:group:"
_GATEWAY = "urn:gatepass:gateway:"
_ISSUER = "urn:gatepass:issuer:"


@dataclass(frozen=True)
class Person:
    identity: str
    """`user:` and the issuer's subject."""
    groups: tuple[str, ...]
    gateway: str
    """The Gateway whose issuer vouched for them. The session counts at no other."""
    issuer: str
    """Another one may give the same name, or the same groups, to somebody else."""
    fingerprint: str
    """Of the session's key. It names the session."""
    not_after: datetime


def certify_person(
    ca: Credential,
    public_key: CertificatePublicKeyTypes,
    identity: str,
    groups: Iterable[str],
    gateway: str,
    issuer: str,
    now: datetime,
    lifetime: timedelta,
    identity_oid: str = DEFAULT_IDENTITY_OID,
) -> x509.Certificate:
    """A session: a client certificate for both the gateway and the authority."""
    if not check_identity(identity).startswith(USER_PREFIX) or identity == USER_PREFIX:
        raise InvalidValueError(f"a person's identity is {USER_PREFIX!r} and a subject")
    facts = [(_IDENTITY, identity), (_GATEWAY, gateway), (_ISSUER, issuer)]
    facts += ((_GROUP, group) for group in check_groups(groups))
    names = [x509.UniformResourceIdentifier(kind + quote(text, safe="")) for kind, text in facts]
    return (
        start_leaf(f"gatepass {Role.USER}", public_key, ca, now, lifetime)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH]), critical=False)
        .add_extension(x509.SubjectAlternativeName([Role.USER.as_name, *names]), critical=False)
        .add_extension(identity_extension(identity, identity_oid), critical=False)
        .sign(ca.key, hashes.SHA256())
    )


def person_of(
    certificate: x509.Certificate, authorities: Iterable[x509.Certificate], now: datetime
) -> Person:
    """The caller still checks whether the session was ended early."""
    person = _named_in(certificate, tuple(authorities))
    if now > certificate.not_valid_after_utc:
        raise InvalidValueError("its certificate has expired")
    if now < certificate.not_valid_before_utc:
        raise InvalidValueError("its certificate is not valid yet")
    return person


@lru_cache(maxsize=4096)  # Verifying costs a third of a grant, and a session asks for many.
def _named_in(certificate: x509.Certificate, authorities: tuple[x509.Certificate, ...]) -> Person:
    if not is_issued_by(certificate, authorities):
        raise InvalidValueError("its certificate is not from this installation's CA")
    if role_of(certificate) is not Role.USER:
        raise InvalidValueError("its certificate was not issued to a person")
    names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    uris = names.get_values_for_type(x509.UniformResourceIdentifier)

    def named(kind: str) -> tuple[str, ...]:
        return tuple(unquote(uri.removeprefix(kind)) for uri in uris if uri.startswith(kind))

    match named(_IDENTITY), named(_GATEWAY), named(_ISSUER):
        case (identity,), (gateway,), (issuer,):
            fingerprint = keys.fingerprint(keys.spki_of(certificate.public_key()))
            ends = certificate.not_valid_after_utc
            return Person(identity, named(_GROUP), gateway, issuer, fingerprint, ends)
    raise InvalidValueError("its certificate does not name one person, Gateway and issuer")


def check_groups(groups: Iterable[str]) -> tuple[str, ...]:
    """Sorted, without repeats. None is ever dropped to fit: a `forbid` may depend on it."""
    distinct = tuple(sorted(set(groups)))
    if len(json.dumps(distinct)) > MAX_GROUPS_BYTES:
        raise InvalidValueError(
            f"these {len(distinct)} groups take over {MAX_GROUPS_BYTES:,} bytes; have the issuer "
            "send only those that policies use"
        )
    for group in distinct:
        if not group.isprintable() or not 0 < len(group.encode()) <= MAX_GROUP_BYTES:
            raise InvalidValueError(
                f"{group[:80]!r} cannot name a group: use 1 to {MAX_GROUP_BYTES} bytes, and no "
                "control character"
            )
    return distinct
