"""Each service's warrant: which resources lead to its connectors, and whose signatures count."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta

from cryptography import x509

from gatepass.connectors.warrants import Warrant, Warranted, WarrantText
from gatepass.pki.ca import Credential
from gatepass.resources.backend import Backend
from gatepass.resources.connector_ref import ConnectorRef
from gatepass_operator.plan.claimants import Claimant, Setting, connector_of
from gatepass_operator.plan.routes import Listener
from gatepass_operator.plan.tenancy import covering_delegations

LIFETIME = timedelta(hours=24)
"""Long, because every renewal is a new bundle for every gateway."""

_TICK = timedelta(microseconds=1)


@dataclass(frozen=True)
class Issued:
    text: WarrantText
    warrant: Warrant
    gateways: frozenset[str]
    """Those that serve one of its resources."""
    issuer: x509.Name
    """The CA behind its signer."""

    def shares_ca_with(self, credential: Credential | None) -> bool:
        return credential is not None and credential.certificate.issuer == self.issuer

    @property
    def renew_at(self) -> datetime:
        return self.text.issued_at + LIFETIME / 2


Warrants = Mapping[str, Issued]
"""By service."""


def issue_warrants(
    claimants: Iterable[Claimant],
    listeners: Iterable[Listener],
    setting: Setting,
    credential: Credential | None,
    held: Warrants,
    now: datetime,
) -> Warrants:
    """A service has one warrant for all Gateways, since its connectors keep only the newest."""
    if credential is None:
        return {}
    routed = {route.backend for each in listeners for route in each.routes if route.policy}
    resources = defaultdict[str, dict[str, Warranted]](dict)
    gateways = defaultdict[str, set[str]](set)
    for each in claimants:
        if each.service and (connector := connector_of(each.resource)):
            service = connector.service_in(each.resource.metadata.namespace)
            resources[service][each.key] = _warranted(each, connector, each.key in routed, setting)
            gateways[service].add(each.gateway)
    issued = {}
    for service, named in sorted(resources.items()):
        old = held.get(service)
        is_fresh = old and now < old.renew_at and old.shares_ca_with(credential)
        if old and is_fresh and old.text.resources == named:
            text, warrant = old.text, old.warrant
        else:
            # Later than its predecessor, even if the clock has gone back.
            at = max(now, old.text.issued_at + _TICK) if old else now
            text = WarrantText(
                service=service, issued_at=at, not_after=at + LIFETIME, resources=named
            )
            warrant = text.signed_by(credential)
        issuer = credential.certificate.issuer
        issued[service] = Issued(text, warrant, frozenset(gateways[service]), issuer)
    return issued


def _warranted(
    claimant: Claimant, connector: ConnectorRef, is_routed: bool, setting: Setting
) -> Warranted:
    resource, namespace = claimant.resource, claimant.resource.metadata.namespace
    destinations = tuple(each.destination for each in claimant.claims if each.destination)
    return Warranted(
        kind=resource.spec.kind if isinstance(resource, Backend) else "postgres",
        destinations=destinations,
        signers={
            name: signer.public_key
            for name, signer in sorted(setting.signers.items())
            if signer.public_key and not signer.fault
            if any(covering_delegations(signer, each) for each in destinations)
        },
        is_routed=is_routed,
        backend=connector.backend,
        instance=connector.instance,
        tenant=None if namespace == setting.settings.admin_namespace else namespace,
    )
