"""Gateways, and the bundle that each is given."""

from collections.abc import Collection, Iterable, Mapping
from datetime import datetime

from gatepass.access.catalogue import Access
from gatepass.permissions.bundle import Bundle, GatewaySettings, RevokedLeases, ServedBackend
from gatepass.resources.base import Metadata, Ref, Resource
from gatepass.resources.gateway import Gateway, GatewaySpec
from gatepass_operator.plan.claimants import Claimant
from gatepass_operator.plan.routes import Listener
from gatepass_operator.plan.signers import Signer
from gatepass_operator.plan.status import Fault, StatusReason
from gatepass_operator.plan.warrants import Warrants

DEFAULT_GATEWAY = "default"


def default_gateway(names: Collection[str]) -> str:
    return DEFAULT_GATEWAY if DEFAULT_GATEWAY in names else min(names, default=DEFAULT_GATEWAY)


def with_gateway(resources: Mapping[Ref, Resource], admin_namespace: str) -> Mapping[Ref, Resource]:
    """Files imply a Gateway when they have none."""
    if any(ref.kind == Gateway.kind and ref.namespace == admin_namespace for ref in resources):
        return resources
    implied = Gateway(metadata=Metadata(name=DEFAULT_GATEWAY, namespace=admin_namespace))
    return {**resources, implied.ref: implied}


def gateway_fault(gateway: Gateway, admin_namespace: str) -> Fault | None:
    if gateway.metadata.namespace == admin_namespace:
        return None
    message = f"a Gateway counts only in the administrator's namespace, {admin_namespace}"
    return Fault(StatusReason.WRONG_NAMESPACE, message, ("metadata", "namespace"))


def counting_gateways(gateways: Iterable[Gateway], admin_namespace: str) -> dict[str, Gateway]:
    return {
        each.metadata.name: each for each in gateways if not gateway_fault(each, admin_namespace)
    }


def bundle_for(
    gateway: Gateway,
    signers: Mapping[str, Signer],
    offline: Collection[str],
    revoked: Mapping[str, RevokedLeases],
    leases_since: datetime,
    claimants: Collection[Claimant],
    listener: Listener,
    authorities: str,
    warrants: Warrants,
    access: Access | None,
) -> Bundle:
    pinned = {name: signers[name].pinned() for name in sorted(signers)}
    own = gateway.metadata.name
    claims = tuple(claim for each in claimants for claim in each.claims_at(own))
    carried = {name: each.warrant for name, each in warrants.items() if own in each.gateways}
    return Bundle(
        format=1,
        settings=_settings(gateway.spec),
        signers={name: signer for name, signer in pinned.items() if signer is not None},
        offline=tuple(sorted(offline)),
        leases_since=leases_since,
        revoked=dict(sorted(revoked.items())),
        claims=claims,
        backends={
            each.key: each.service
            for each in claimants
            if each.gateway == own and isinstance(each.service, ServedBackend)
        },
        aauth_policies=listener.policies,
        routes=listener.routes,
        routes_use_tls=gateway.spec.http.certificate_ref is not None,
        authorities=authorities,
        gateway=own if carried or access else "",
        warrants=carried,
        access=access,
    )


def _settings(spec: GatewaySpec) -> GatewaySettings:
    quotas = dict(spec.quotas)
    rest = {name: getattr(spec, name) for name in GatewaySettings.model_fields.keys() - quotas}
    return GatewaySettings(**rest, **quotas)
