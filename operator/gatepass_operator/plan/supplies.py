"""Each gateway's secrets: the credentials and certificates of what it serves, and no more."""

import hmac
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache

from gatepass.errors import InvalidValueError
from gatepass.permissions.secrets import ClaimSecrets, GatewaySecrets
from gatepass.pki.inspection import InspectionAuthority
from gatepass.resources.base import Ref
from gatepass_operator.plan.claimants import Claimant
from gatepass_operator.plan.claims import INSPECTION_CA
from gatepass_operator.plan.routes import Listener
from gatepass_operator.plan.signers import Secrets
from gatepass_operator.plan.status import Fault, StatusReason


@dataclass(frozen=True)
class Certificate:
    issuer: InspectionAuthority = field(repr=False)
    pem: str = field(repr=False)
    """With its key."""
    renew_at: datetime


Certificates = Mapping[tuple[Ref, str], Certificate]
"""By claimant and host."""


def certify(
    claimants: Mapping[Ref, Claimant], secrets: Secrets, held: Certificates, now: datetime
) -> tuple[dict[Ref, Claimant], Certificates]:
    """The claimants again, with a fault for each that lacks its certificates; and the rest's."""
    checked, certificates, pem = dict(claimants), {}, _inspection_ca(secrets)
    for ref, claimant in claimants.items():
        try:
            for host in claimant.certified_hosts:
                certificates[ref, host] = _current(held.get((ref, host)), host, _issuer(pem), now)
        except InvalidValueError as error:
            message = f"the inspection CA, in Secret {INSPECTION_CA}, is unusable: {error}"
            checked[ref] = claimant.failing(Fault(StatusReason.KEY_INVALID, message))
    return checked, certificates


def secrets_for(
    gateway: str,
    claimants: Iterable[Claimant],
    certificates: Certificates,
    listener: Listener,
    secrets: Secrets,
) -> GatewaySecrets:
    entries = {}
    for claimant in claimants:
        is_used = claimant.claims or claimant.key in listener.policies
        if not (claimant.service and claimant.gateway == gateway and is_used):
            continue
        ref = claimant.resource.ref
        pems = {host: certificates[ref, host].pem for host in claimant.certified_hosts}
        if pems or claimant.credentials:
            entries[claimant.key] = ClaimSecrets(
                route=claimant.service.route, credentials=claimant.credentials, certificates=pems
            )
    needs_salt = not all(each.certificates for each in entries.values())
    salt = hmac.digest(_inspection_ca(secrets), b"revision salt", "sha256").hex()
    return GatewaySecrets(
        format=1,
        claims=entries,
        routes_certificate=listener.certificate,
        salt=salt if needs_salt else "",
    )


def _inspection_ca(secrets: Secrets) -> bytes:
    return secrets.get(INSPECTION_CA, {}).get("ca.key", b"")


def _current(
    held: Certificate | None, host: str, issuer: InspectionAuthority, now: datetime
) -> Certificate:
    if held and held.issuer is issuer and now < held.renew_at:
        return held
    issued = issuer.issue(host, now)
    return Certificate(issuer, issued.to_pem().decode(), issued.renew_at)


@lru_cache(maxsize=4)
def _issuer(pem: bytes) -> InspectionAuthority:
    return InspectionAuthority.from_pem(pem)
