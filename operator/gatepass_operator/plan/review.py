"""What `plan` would find wrong among some resources, without their cluster or their secrets."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime

from gatepass.resources.base import Ref, Resource
from gatepass.resources.gateway import Gateway
from gatepass.resources.permission import Permission
from gatepass.resources.secret import Secret
from gatepass.resources.signing_key import SigningKey
from gatepass_operator.plan.access import StoredPolicy, resolve_policies
from gatepass_operator.plan.claimants import Claiming, Setting
from gatepass_operator.plan.claims import resolve_claimants
from gatepass_operator.plan.gateways import counting_gateways, gateway_fault, with_gateway
from gatepass_operator.plan.leases import Settings
from gatepass_operator.plan.routes import resolve_routes
from gatepass_operator.plan.signers import (
    Secrets,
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
_WARNINGS = {
    StatusReason.IN_FORCE,
    StatusReason.KEY_MISSING,
    StatusReason.SECRET_MISSING,
    StatusReason.GATEWAY_MISSING,
    StatusReason.ROUTE_MISSING,
    StatusReason.EXPIRED,
    StatusReason.WRONG_NAMESPACE,
}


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
    secrets = secrets_among(resources, admin_namespace)
    signers = resolve_signers(signing_keys, secrets, {}, {})
    findings = [
        Finding(ref, fault.field, fault.reason, fault.message)
        for ref, resource in resources.items()
        for fault in _faults(resource, signers, admin_namespace, now)
        if fault is not None and fault.reason is not StatusReason.NOT_YET_VALID
    ]
    return [*findings, *_claim_findings(resources, signers, secrets, admin_namespace)]


def _claim_findings(
    resources: Mapping[Ref, Resource],
    signers: Mapping[str, Signer],
    secrets: Secrets,
    admin_namespace: str,
) -> Iterator[Finding]:
    everything = with_gateway(resources, admin_namespace).values()
    gateways = (each for each in everything if isinstance(each, Gateway))
    setting = Setting(
        Settings(admin_namespace),
        # Their keys may well be elsewhere. Only what they delegate matters here.
        {name: replace(signer, fault=None) for name, signer in signers.items()},
        counting_gateways(gateways, admin_namespace),
        secrets,
    )
    claiming = (each for each in everything if isinstance(each, Claiming))
    claimants, listeners = resolve_routes(resolve_claimants(claiming, setting, {}), setting)
    for name, listener in listeners.items():
        for fault in listener.warnings:
            yield Finding(setting.gateways[name].ref, fault.field, fault.reason, fault.message)
    for ref, claimant in claimants.items():
        for remark in claimant.remarks:
            yield Finding(ref, remark.field, StatusReason.IN_FORCE, remark.message)
        yield from (_among_files(ref, fault) for fault in claimant.faults)
    stored = (each for each in everything if isinstance(each, StoredPolicy))
    for ref, policy in resolve_policies(stored, setting).items():
        if policy.fault:
            yield _among_files(ref, policy.fault)


def _among_files(ref: Ref, fault: Fault) -> Finding:
    reason, message = fault.reason, fault.message
    if reason is StatusReason.NOT_DELEGATED:
        # It names no key, so any that is not among the files may be the one.
        reason, message = StatusReason.KEY_MISSING, f"among these files, {message}"
    return Finding(ref, fault.field, reason, message)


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
