"""What `plan` would find wrong among some resources, without their cluster or their secrets."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime

from gatepass.resources.base import Ref, Resource
from gatepass.resources.gateway import Gateway
from gatepass.resources.permission import Permission
from gatepass.resources.secret import Secret
from gatepass.resources.signing_key import SigningKey
from gatepass_operator.plan.gateways import gateway_fault
from gatepass_operator.plan.signers import (
    Signer,
    interval_of,
    resolve_signers,
    secret_key,
    time_fault,
    wants_generated_key,
)
from gatepass_operator.plan.status import Fault, StatusReason
from gatepass_operator.plan.tenancy import destination_fault, offline_rows, standing_fault

# These depend on the day, or on what lives outside the files under review.
_WARNINGS = {StatusReason.KEY_MISSING, StatusReason.EXPIRED, StatusReason.WRONG_NAMESPACE}


@dataclass(frozen=True)
class Finding:
    ref: Ref
    field: tuple[str | int, ...]
    reason: StatusReason
    message: str

    @property
    def is_error(self) -> bool:
        return self.reason not in _WARNINGS


def secrets_among(
    resources: Mapping[Ref, Resource], admin_namespace: str
) -> dict[str, Mapping[str, bytes]]:
    return {
        secret_key(ref.namespace, ref.name, admin_namespace): resource.values
        for ref, resource in resources.items()
        if isinstance(resource, Secret)
    }


def review(resources: Mapping[Ref, Resource], admin_namespace: str, now: datetime) -> list[Finding]:
    signing_keys = [each for each in resources.values() if isinstance(each, SigningKey)]
    signers = resolve_signers(signing_keys, secrets_among(resources, admin_namespace), {}, {})
    return [
        Finding(ref, fault.field, fault.reason, fault.message)
        for ref, resource in resources.items()
        for fault in _faults(resource, signers, admin_namespace, now)
        if fault is not None and fault.reason is not StatusReason.NOT_YET_VALID
    ]


def _faults(
    resource: Resource, signers: Mapping[str, Signer], admin_namespace: str, now: datetime
) -> Iterator[Fault | None]:
    if isinstance(resource, Gateway):
        yield gateway_fault(resource, admin_namespace)
    elif isinstance(resource, SigningKey):
        yield None if wants_generated_key(resource) else signers[resource.metadata.name].fault
        yield time_fault(interval_of(resource.spec), now, "the key")
    elif isinstance(resource, Permission):
        yield time_fault(interval_of(resource.spec), now, "the Permission")
        name = resource.spec.signing_key_ref
        if name not in signers:
            message = f"SigningKey {name} is not among these files"
            yield Fault(StatusReason.KEY_MISSING, message, ("spec", "signingKeyRef"))
            return
        yield standing_fault(resource, signers[name], admin_namespace)
        for index, offline in enumerate(offline_rows(resource)):
            yield destination_fault(resource, signers[name], index, offline)
