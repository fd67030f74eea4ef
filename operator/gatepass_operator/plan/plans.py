"""A plan: all that the control plane has worked out, and what it worked that out from."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Self

from gatepass.access.catalogue import Access
from gatepass.permissions.bundle import Bundle, RevokedLeases
from gatepass.permissions.rows import PermissionRow, Subject, owner_of
from gatepass.permissions.secrets import GatewaySecrets
from gatepass.pki.ca import Credential
from gatepass.resources.base import Ref, Resource
from gatepass.resources.gateway import Gateway
from gatepass.resources.signing_key import SigningKey
from gatepass.times import FOREVER
from gatepass_operator.plan.access import PlannedPolicy, StoredPolicy
from gatepass_operator.plan.claimants import Claimant, Claiming, Setting
from gatepass_operator.plan.descendants import (
    Families,
)
from gatepass_operator.plan.gateways import (
    default_gateway,
)
from gatepass_operator.plan.leases import (
    PermissionPlan,
    Settings,
)
from gatepass_operator.plan.reports import Report
from gatepass_operator.plan.revocations import Revocations
from gatepass_operator.plan.routes import Listener
from gatepass_operator.plan.signers import Signer
from gatepass_operator.plan.status import Status
from gatepass_operator.plan.supplies import Certificates
from gatepass_operator.plan.warrants import Warrants

Enrolments = Mapping[str, Mapping[Subject, datetime]]
"""For each identity, its enrolled keys and when each enrolment ends."""


@dataclass(frozen=True)
class Plan:
    settings: Settings
    started_at: datetime
    leases_since: datetime
    revocations: Revocations
    authorities: str = ""
    """Our own CAs, in PEM."""
    notary: Credential | None = field(default=None, repr=False)
    """It signs warrants. Without it there are none."""

    resources: Mapping[Ref, Resource] = field(default_factory=dict)
    enrolments: Enrolments = field(default_factory=dict)
    families: Families = field(default_factory=dict)
    """The derivations that have not ended."""
    signing_keys: Mapping[Ref, SigningKey] = field(default_factory=dict)
    gateways: Mapping[Ref, Gateway] = field(default_factory=dict)
    services: Mapping[Ref, Claiming] = field(default_factory=dict)
    stored_policies: Mapping[Ref, StoredPolicy] = field(default_factory=dict)
    claim_setting: Setting | None = None

    signers: Mapping[str, Signer] = field(default_factory=dict)
    claimants: Mapping[Ref, Claimant] = field(default_factory=dict)
    certificates: Certificates = field(default_factory=dict)
    listeners: Mapping[str, Listener] = field(default_factory=dict)
    warrants: Warrants = field(default_factory=dict)
    policies: Mapping[Ref, PlannedPolicy] = field(default_factory=dict)
    access: Mapping[str, Access | None] = field(default_factory=dict)
    """By Gateway."""
    permissions: Mapping[Ref, PermissionPlan] = field(default_factory=dict)
    rows_by_namespace: Mapping[str, int] = field(default_factory=dict)
    offline: frozenset[str] = frozenset()
    revoked_leases: Mapping[str, RevokedLeases] = field(default_factory=dict)
    bundles: Mapping[str, Bundle] = field(default_factory=dict)
    secrets: Mapping[str, GatewaySecrets] = field(default_factory=dict)
    """For each of `bundles`, what its gateway needs that a bundle must not hold."""
    statuses: Mapping[Ref, Status] = field(default_factory=dict)
    next_change: datetime = FOREVER
    """Plan again by then, even if nothing else happens."""

    replanned: Collection[Ref] = ()
    """The resources whose rows or status may differ from the previous plan's."""

    @classmethod
    def start(cls, settings: Settings, now: datetime, revocations: Revocations) -> Self:
        return cls(settings, now, now, revocations)

    @property
    def default_bundle(self) -> Bundle:
        return self.bundles[self.default_gateway]

    @property
    def default_gateway(self) -> str:
        return default_gateway(self.bundles)

    def reports(self) -> list[Report]:
        return [
            Report.of(ref, self.resources[ref], status)
            for ref, status in sorted(self.statuses.items())
        ]

    def rows_of(self, ref: Ref) -> Mapping[str, PermissionRow]:
        return self.permissions[ref].rows if ref in self.permissions else {}

    def row(self, permission_id: str) -> PermissionRow | None:
        owner = permission_ref(permission_id)
        return self.rows_of(owner).get(permission_id) if owner else None


def permission_ref(permission_id: str) -> Ref | None:
    owner = owner_of(permission_id)
    return Ref("Permission", *owner) if owner else None
