"""People's rows, which the authority signs with its certified key: it holds no SigningKey."""

from dataclasses import replace
from datetime import datetime, timedelta
from functools import lru_cache

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import Encoding

from gatepass import keys
from gatepass.access.catalogue import Reachable
from gatepass.identities import USER_PREFIX
from gatepass.permissions.ids import personal_id
from gatepass.permissions.mandates import Mandate
from gatepass.permissions.reasons import Reason
from gatepass.permissions.rows import PermissionRow, Subject
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import Role, is_issued_by, role_of
from gatepass.pki.documents import Authorities

MAX_GRANT = timedelta(hours=1)


def is_personal(row: PermissionRow) -> bool:
    """Either sign will do, so that no SigningKey's signature can make a row for a person."""
    return row.mandate.resource is not None or row.subject.identity.startswith(USER_PREFIX)


def signer_name(gateway: str) -> str:
    """It ties a row to one Gateway: another's issuer may mean someone else by the same names."""
    return f"authority/{gateway}"


def personal_row(
    subject: Subject,
    groups: tuple[str, ...],
    resource: Reachable,
    gateway: str,
    not_before: datetime,
    not_after: datetime,
    approval: str | None = None,
) -> PermissionRow:
    return PermissionRow(
        permission_id=personal_id(resource.namespace, resource.name, resource.key, subject.key),
        key_id=signer_name(gateway),
        subject=subject,
        destination=str(resource.destination),
        not_before=not_before,
        not_after=not_after,
        mandate=Mandate(groups=groups, resource=resource.key, approval=approval).checked(),
    )


def certified(row: PermissionRow, authority: Credential) -> PermissionRow:
    certificate = authority.certificate.public_bytes(Encoding.DER)
    return replace(row.signed_by(authority.key), certificate=certificate)


def why_not_genuine(row: PermissionRow, authorities: Authorities) -> Reason | None:
    """Whether the authority signed it, within its powers: a person, one resource, and an hour."""
    found = _authority_in(row.certificate, tuple(authorities))
    if found is None:
        return Reason.BAD_SIGNATURE
    key, first, last = found
    if not row.is_signed_by(key):
        return Reason.BAD_SIGNATURE
    if not first <= row.not_before <= row.not_after <= last:
        return Reason.SIGNER_INACTIVE
    mandate = row.mandate
    personal = Mandate(groups=mandate.groups, resource=mandate.resource, approval=mandate.approval)
    is_within_powers = (
        row.subject.identity.startswith(USER_PREFIX)
        and mandate.resource is not None
        and mandate == personal
        and row.not_after - row.not_before <= MAX_GRANT
    )
    return None if is_within_powers else Reason.NOT_DELEGATED


@lru_cache(maxsize=64)
def _authority_in(
    der: bytes, authorities: tuple[x509.Certificate, ...]
) -> tuple[bytes, datetime, datetime] | None:
    try:
        certificate = x509.load_der_x509_certificate(der)
        key = keys.spki_of(certificate.public_key())
    except (ValueError, x509.InvalidVersion, UnsupportedAlgorithm):
        return None
    if not is_issued_by(certificate, authorities) or role_of(certificate) is not Role.AUTHORITY:
        return None
    return key, certificate.not_valid_before_utc, certificate.not_valid_after_utc
