"""What each DBService claims, and whether a gateway may serve it.

A DBService that is not in force still claims its upstream: inspection never falls back to raw.
"""

import hashlib
import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Self

from pydantic import InstanceOf

from gatepass.destinations import Destination, parse_destination
from gatepass.errors import InvalidValueError
from gatepass.permissions.claims import EVERYONE, Claim, Service, Standing
from gatepass.resources.base import Metadata, Ref, Resource
from gatepass.resources.db_service import DBService, DBServiceSpec, MatchKind, TlsMode
from gatepass.resources.gateway import Gateway
from gatepass.resources.problems import format_field
from gatepass.sql.vocabulary import Decision
from gatepass.times import FOREVER
from gatepass_operator.plan.gateways import default_gateway
from gatepass_operator.plan.leases import Settings
from gatepass_operator.plan.signers import Secrets, Signer, secret_key
from gatepass_operator.plan.status import Fault, Status, StatusReason, status_of
from gatepass_operator.plan.tenancy import accepts, covering_delegations, matches

INSPECTION_CA = "gatepass-inspection-ca"
"""The administrator's Secret that holds the inspection CA, as `ca.key`."""

_ROUTE = {"upstream", "tls_mode", "upstream_ca", "credentials_ref"}
_UPSTREAM = "spec", "upstream"
_MAX_LOGIN_BYTES = 1024
_CERTIFICATE_BYTES = 1200  # at most: with its key and route, and without its names
_DEFAULT_PORT = 5432


class InvalidService(Resource):
    """Stands for a stored DBService that cannot be read, so that its upstream stays claimed."""

    kind = DBService.kind

    upstream: InstanceOf[Destination] | None = None

    @classmethod
    def of(cls, metadata: Metadata, written_upstream: object) -> Self:
        text, upstream = str(written_upstream).strip(), None
        with suppress(InvalidValueError):
            upstream = parse_destination(text)
            if not text.endswith(f":{upstream.port}"):
                upstream = Destination(upstream.host, _DEFAULT_PORT)
        return cls(metadata=metadata, upstream=upstream if written_upstream else None)


Claiming = DBService | InvalidService


@dataclass(frozen=True)
class Claimant:
    resource: Claiming
    claim: Claim | None
    """As its own Gateway gets it. None if another claim covers it, or it could catch nobody."""
    gateway: str
    faults: tuple[Fault, ...]
    credentials: Mapping[str, str] = field(default_factory=dict, repr=False)

    @property
    def needs_certificate(self) -> bool:
        return isinstance(self.resource, DBService) and (
            self.resource.spec.tls_mode is not TlsMode.PASSTHROUGH
        )

    def claim_at(self, gateway: str) -> Claim | None:
        if self.claim and self.claim.service and gateway != self.gateway:
            return self.claim.unserved(Standing.ELSEWHERE)
        return self.claim

    def failing(self, fault: Fault) -> Self:
        claim = self.claim and self.claim.unserved()
        return replace(self, claim=claim, faults=(*self.faults, fault), credentials={})

    @property
    def status(self) -> Status:
        status = status_of(self.faults, f"Gateway {self.gateway} serves it")
        if self.faults or not isinstance(self.resource, DBService):
            return status
        if not (warnings := list(self.resource.spec.warnings())):
            return status
        where, message = warnings[0]
        more = f" (and {len(warnings) - 1} more)" if len(warnings) > 1 else ""
        text = f"{status.message}; warning: {format_field(('spec', *where))}: {message}{more}"
        return Status(status.reason, text, has_warnings=True)


@dataclass(frozen=True)
class Setting:
    """All that claims depend on, apart from one another."""

    settings: Settings
    signers: Mapping[str, Signer]
    gateways: Mapping[str, Gateway]
    """Those that count, by name."""
    secrets: Secrets = field(repr=False)
    """Only those of `secrets_wanted`."""


def secrets_wanted(services: Iterable[Claiming], admin_namespace: str) -> set[str]:
    return {INSPECTION_CA} | {
        secret_key(each.metadata.namespace, each.spec.credentials_ref.name, admin_namespace)
        for each in services
        if isinstance(each, DBService) and each.spec.credentials_ref
    }


def resolve_claimants(
    services: Iterable[Claiming], setting: Setting, known: Mapping[Ref, Claimant]
) -> dict[Ref, Claimant]:
    """The administrator's go first, and then the older, so that no newcomer displaces one."""
    admin = setting.settings.admin_namespace
    ledger = _Ledger(setting.settings)
    return {
        each.ref: ledger.enter(_alone(each, setting, known.get(each.ref)))
        for each in sorted(services, key=lambda each: _rank(each, admin))
    }


def _rank(service: Claiming, admin_namespace: str) -> tuple[bool, datetime, Ref]:
    metadata = service.metadata
    return (
        metadata.namespace != admin_namespace,
        metadata.creation_timestamp or FOREVER,
        service.ref,
    )


def _alone(resource: Claiming, setting: Setting, known: Claimant | None) -> Claimant:
    """As it would stand if it were the only one."""
    namespace, admin = resource.metadata.namespace, setting.settings.admin_namespace
    spec = resource.spec if isinstance(resource, DBService) else None
    upstream = resource.spec.upstream if isinstance(resource, DBService) else resource.upstream
    gateway = (spec and spec.gateway_ref) or default_gateway(setting.gateways)
    is_admin = namespace == admin
    accepting = [each for each in setting.signers.values() if accepts(each, namespace, admin)]
    credentials: Mapping[str, str] = {}
    if spec is None:
        faults = [Fault(StatusReason.INVALID, "it cannot be read")]
    else:
        credentials, secret_fault = _credentials(spec, namespace, setting)
        found = (
            None if is_admin else _delegation_fault(spec.upstream, namespace, accepting),
            _gateway_fault(gateway, namespace, setting),
            secret_fault,
        )
        faults = list(filter(None, found))
    if upstream is None or not (is_admin or accepting):
        return Claimant(resource, None, gateway, tuple(faults))
    # Revoked delegations count here: else a writer of the registry could open its other names.
    written = (delegation for each in accepting for delegation in each.spec.delegations)
    may_resolve = is_admin or any(each.destination.covers(upstream) for each in written)
    claim = Claim(
        kind=resource.kind,
        name=f"{namespace}/{resource.metadata.name}",
        callers=EVERYONE if is_admin else namespace,
        destination=upstream,
        standing=Standing.FAULTY if may_resolve else Standing.UNDELEGATED,
        unavoidability=spec.unavoidability.value if spec else "enforce",
    )
    if spec is None or faults:
        return Claimant(resource, claim, gateway, tuple(faults))
    kept = known.claim.service if known and known.claim and known.resource is resource else None
    served = {"standing": Standing.SERVED, "service": kept or _service(spec)}
    return Claimant(resource, claim.model_copy(update=served), gateway, (), credentials)


def _service(spec: DBServiceSpec) -> Service:
    route = json.dumps(spec.model_dump(mode="json", include=_ROUTE), sort_keys=True)
    return Service(
        route=hashlib.sha256(route.encode()).hexdigest(),
        is_inspected=not _may_go_unread(spec),
        spec=spec.model_dump(mode="json", by_alias=True, exclude_defaults=True),
    )


def _may_go_unread(spec: DBServiceSpec) -> bool:
    replicates = any(
        rule.match_kind is MatchKind.REPLICATION and rule.decision is not Decision.DENY
        for rule in spec.connection_rules
    )
    return replicates or spec.allow_gss_encryption or spec.tls_mode is TlsMode.PASSTHROUGH


def _delegation_fault(
    upstream: Destination, namespace: str, accepting: Iterable[Signer]
) -> Fault | None:
    if any(not each.fault and covering_delegations(each, upstream) for each in accepting):
        return None
    message = f"no SigningKey delegates {upstream} to namespace {namespace}"
    return Fault(StatusReason.NOT_DELEGATED, message, _UPSTREAM)


def _gateway_fault(name: str, namespace: str, setting: Setting) -> Fault | None:
    where = "spec", "gatewayRef"
    if name not in setting.gateways:
        message = f"Gateway {name} is not in the administrator's namespace"
        return Fault(StatusReason.GATEWAY_MISSING, message, where)
    allowed = setting.settings.admin_namespace, *setting.gateways[name].spec.allowed_namespaces
    if not matches(namespace, allowed):
        message = f"Gateway {name} does not list namespace {namespace} in its allowedNamespaces"
        return Fault(StatusReason.NAMESPACE_NOT_ALLOWED, message, where)
    return None


def _credentials(
    spec: DBServiceSpec, namespace: str, setting: Setting
) -> tuple[Mapping[str, str], Fault | None]:
    if spec.credentials_ref is None:
        return {}, None
    name, where = spec.credentials_ref.name, ("spec", "credentialsRef")
    secret = setting.secrets.get(secret_key(namespace, name, setting.settings.admin_namespace))
    if secret is None:
        message = f"Secret {name} is not in namespace {namespace}, or may not be read"
        return {}, Fault(StatusReason.SECRET_MISSING, message, where)
    entries = {entry: secret.get(entry) for entry in ("username", "password")}
    for entry, value in entries.items():
        for flaw in _flaws(value):
            message = f"entry {entry} of Secret {name} {flaw}"
            return {}, Fault(StatusReason.SECRET_INVALID, message, where)
    return {entry: secret[entry].decode() for entry in entries}, None


def _flaws(value: bytes | None) -> Iterator[str]:
    if not value:
        yield "is missing or empty"
        return
    if len(value) > _MAX_LOGIN_BYTES:
        yield f"is longer than {_MAX_LOGIN_BYTES} bytes"
    if b"\0" in value or value.decode(errors="ignore").encode() != value:
        yield "is not text in UTF-8"
    if value.endswith(b"\n"):
        yield "ends in a line break"


class _Ledger:
    """Who holds each destination, and how much of each budget is spent."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._holders: dict[tuple[str, Destination | None], Claim] = {}
        self._claims = Counter[str]()
        self._bytes = Counter[str]()

    def enter(self, claimant: Claimant) -> Claimant:
        if (claim := claimant.claim) is None:
            return claimant
        for callers in (EVERYONE, claim.callers):
            if holder := self._holders.get((callers, claim.destination)):
                message = f"{holder.key} claims {claim.destination} already"
                fault = Fault(StatusReason.CONFLICT, message, _UPSTREAM)
                return Claimant(claimant.resource, None, claimant.gateway, (fault,))
        claimant = self._counted(claimant, claim) or self._weighed(claimant, claim)
        if claimant.claim is not None:
            self._holders[claim.callers, claimant.claim.destination] = claimant.claim
        return claimant

    def _counted(self, claimant: Claimant, claim: Claim) -> Claimant | None:
        """What becomes of one too many. A single claim stands for all of those."""
        tenant, most = claim.callers, self._settings.claims_per_namespace
        self._claims[tenant] += 1
        if tenant != EVERYONE and self._claims[tenant] > most:
            message = (
                f"namespace {tenant} has more than {most} DBServices; until it has fewer, its "
                "callers reach only what is served"
            )
            rest = claim.unserved().model_copy(update={"destination": None})
            first = None if (tenant, None) in self._holders else rest
            fault = Fault(StatusReason.TOO_MANY_CLAIMS, message)
            return Claimant(claimant.resource, first, claimant.gateway, (fault,))
        return None

    def _weighed(self, claimant: Claimant, claim: Claim) -> Claimant:
        costs = list(self._costs(claimant, claim))
        for what, size, limit in costs:
            if self._bytes[what] + size > limit:
                message = f"{what} would take more than {limit:,} bytes"
                return claimant.failing(Fault(StatusReason.TOO_MANY_CLAIMS, message))
        self._bytes.update({what: size for what, size, _ in costs})
        return claimant

    def _costs(self, claimant: Claimant, claim: Claim) -> Iterator[tuple[str, int, int]]:
        """Each budget that it draws on, how much, and its limit."""
        if claim.service is None:
            return
        settings, gateway = self._settings, f"Gateway {claimant.gateway}"
        if claim.callers != EVERYONE:
            size, share = len(claim.service.as_json), settings.claimed_bytes_per_namespace
            yield f"the DBServices of namespace {claim.callers}", size, share
            yield f"tenants' DBServices on {gateway}", size, settings.claimed_bytes
        if claimant.needs_certificate:
            names = len(claim.key) + 3 * len(str(claim.destination))
            size = _CERTIFICATE_BYTES + names + len(json.dumps(dict(claimant.credentials)))
            if claim.callers != EVERYONE:
                share = settings.secret_bytes_per_namespace
                yield f"the secrets of namespace {claim.callers}", size, share
            yield f"the secrets of {gateway}", size, settings.secret_bytes
