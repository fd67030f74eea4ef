"""The resources that attach to a Gateway, and where each of them stands."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from gatepass.permissions.claims import Claim, Service, Standing
from gatepass.resources.aauth_policy import AAuthPolicy
from gatepass.resources.access_policy import AccessPolicy
from gatepass.resources.backend import HTTP_KINDS, Backend
from gatepass.resources.base import FieldPath, Resource
from gatepass.resources.connector_ref import ConnectorRef
from gatepass.resources.db_service import DBService, TlsMode
from gatepass.resources.gateway import Gateway
from gatepass_operator.plan.leases import Settings
from gatepass_operator.plan.signers import Secrets, Signer
from gatepass_operator.plan.stand_ins import StandIn
from gatepass_operator.plan.status import Fault, Status, StatusReason, status_of

Readable = DBService | Backend | AAuthPolicy
Claiming = Readable | StandIn
"""A DBService or Backend claims destinations, and an AAuthPolicy claims routes."""
CLAIMING_KINDS = DBService.kind, Backend.kind, AAuthPolicy.kind


@dataclass(frozen=True)
class Setting:
    """All that claims depend on, apart from one another."""

    settings: Settings
    signers: Mapping[str, Signer]
    gateways: Mapping[str, Gateway]
    """Those that count, by name."""
    secrets: Secrets = field(repr=False)
    """Only those of `secrets_wanted`."""


@dataclass(frozen=True)
class Claimant:
    resource: Claiming
    gateway: str
    claims: tuple[Claim, ...] = ()
    """As its own Gateway gets them, less those that another covers or that could catch nobody."""
    faults: tuple[Fault, ...] = ()
    service: Service | None = None
    """What its Gateway is given to act on. None if it has any fault."""
    credentials: Mapping[str, str] = field(default_factory=dict, repr=False)
    remarks: tuple[Fault, ...] = ()
    """Warnings that come of other resources."""

    @property
    def key(self) -> str:
        return str(self.resource.ref)

    @property
    def certified_hosts(self) -> Sequence[str]:
        """The names for which its Gateway terminates TLS."""
        match self.resource:
            case DBService(spec=spec) if self.service and spec.tls_mode is not TlsMode.PASSTHROUGH:
                return [spec.upstream.host]
            case Backend(spec=backend) if self.service and backend.kind in HTTP_KINDS:
                return list(dict.fromkeys(each.host for each in backend.hosts))
        return ()

    def claims_at(self, gateway: str) -> Iterable[Claim]:
        if gateway == self.gateway:
            return self.claims
        return (each.unserved(Standing.ELSEWHERE) for each in self.claims)

    def failing(self, *faults: Fault) -> Self:
        claims = tuple(each.unserved() for each in self.claims)
        faults = (*self.faults, *faults)
        return replace(self, claims=claims, faults=faults, service=None, credentials={})

    @property
    def status(self) -> Status:
        own = (Fault(StatusReason.IN_FORCE, why, at) for at, why in warnings_of(self.resource))
        return status_of(self.faults, f"Gateway {self.gateway} serves it", [*self.remarks, *own])


def connector_of(resource: Resource) -> ConnectorRef | None:
    return resource.spec.connector if isinstance(resource, DBService | Backend) else None


def warnings_of(resource: Resource) -> list[tuple[FieldPath, str]]:
    """What is valid, yet unlikely to be meant."""
    found = resource.spec.warnings() if isinstance(resource, DBService | AccessPolicy) else ()
    return [(("spec", *where), message) for where, message in found]
