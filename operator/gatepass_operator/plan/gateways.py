"""Gateways, and the bundle that each is given."""

from collections.abc import Collection, Mapping
from datetime import datetime

from gatepass.permissions.bundle import Bundle, GatewaySettings, RevokedLeases
from gatepass.resources.gateway import Gateway
from gatepass_operator.plan.signers import Signer
from gatepass_operator.plan.status import Fault, StatusReason


def gateway_fault(gateway: Gateway, admin_namespace: str) -> Fault | None:
    if gateway.metadata.namespace == admin_namespace:
        return None
    message = f"a Gateway counts only in the administrator's namespace, {admin_namespace}"
    return Fault(StatusReason.WRONG_NAMESPACE, message, ("metadata", "namespace"))


def bundle_for(
    gateway: Gateway,
    signers: Mapping[str, Signer],
    offline: Collection[str],
    revoked: Mapping[str, RevokedLeases],
    leases_since: datetime,
) -> Bundle:
    pinned = {name: signers[name].pinned() for name in sorted(signers)}
    return Bundle(
        format=1,
        settings=GatewaySettings(
            **{name: getattr(gateway.spec, name) for name in GatewaySettings.model_fields}
        ),
        signers={name: signer for name, signer in pinned.items() if signer is not None},
        offline=tuple(sorted(offline)),
        leases_since=leases_since,
        revoked=dict(sorted(revoked.items())),
    )
