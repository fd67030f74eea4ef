"""Each gateway's secrets: the logins and certificates of the claims that it serves, and no more."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache

from gatepass.errors import InvalidValueError
from gatepass.permissions.secrets import ClaimSecrets, GatewaySecrets
from gatepass.pki.inspection import InspectionAuthority
from gatepass.resources.base import Ref
from gatepass_operator.plan.claims import INSPECTION_CA, Claimant
from gatepass_operator.plan.signers import Secrets
from gatepass_operator.plan.status import Fault, StatusReason


@dataclass(frozen=True)
class Certificate:
    host: str
    issuer: InspectionAuthority = field(repr=False)
    pem: str = field(repr=False)
    """With its key."""
    renew_at: datetime


def certify(
    claimants: Mapping[Ref, Claimant],
    secrets: Secrets,
    held: Mapping[Ref, Certificate],
    now: datetime,
) -> tuple[dict[Ref, Claimant], dict[Ref, Certificate]]:
    """The claimants again, with a fault for each that lacks its certificate; and the rest's."""
    checked, certificates = dict(claimants), {}
    for ref, claimant in claimants.items():
        claim = claimant.claim
        if not (claim and claim.service and claim.destination and claimant.needs_certificate):
            continue
        try:
            issuer = _authority(secrets.get(INSPECTION_CA, {}).get("ca.key", b""))
            certificates[ref] = _current(held.get(ref), claim.destination.host, issuer, now)
        except InvalidValueError as error:
            message = f"the inspection CA, in Secret {INSPECTION_CA}, is unusable: {error}"
            checked[ref] = claimant.failing(Fault(StatusReason.KEY_INVALID, message))
    return checked, certificates


def secrets_for(
    gateway: str, claimants: Iterable[Claimant], certificates: Mapping[Ref, Certificate]
) -> GatewaySecrets:
    entries = {}
    for claimant in claimants:
        claim, certificate = claimant.claim_at(gateway), certificates.get(claimant.resource.ref)
        if claim and claim.service and certificate:
            entries[claim.key] = ClaimSecrets(
                route=claim.service.route,
                credentials=claimant.credentials,
                certificates={certificate.host: certificate.pem},
            )
    return GatewaySecrets(format=1, claims=entries)


def _current(
    held: Certificate | None, host: str, issuer: InspectionAuthority, now: datetime
) -> Certificate:
    if held and held.host == host and held.issuer is issuer and now < held.renew_at:
        return held
    issued = issuer.issue(host, now)
    return Certificate(host, issuer, issued.to_pem().decode(), issued.renew_at)


@lru_cache(maxsize=4)
def _authority(pem: bytes) -> InspectionAuthority:
    return InspectionAuthority.from_pem(pem)
