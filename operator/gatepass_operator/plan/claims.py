"""What each DBService and Backend claims, and whether a gateway may serve it, or an AAuthPolicy.

One that is not in force still claims all that it names: inspection never falls back to raw.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from gatepass.destinations import Destination
from gatepass.errors import InvalidValueError
from gatepass.permissions.claims import EVERYONE, Claim, Standing
from gatepass.resources.aauth_policy import AAuthPolicy
from gatepass.resources.backend import Backend, internal_name_of
from gatepass.resources.base import FieldPath, Ref, Resource
from gatepass.resources.db_service import DBService
from gatepass.resources.problems import format_field
from gatepass.times import FOREVER
from gatepass_operator.plan.claimants import Claimant, Claiming, Readable, Setting, connector_of
from gatepass_operator.plan.credentials import credentials_of, needs_of
from gatepass_operator.plan.gateways import default_gateway
from gatepass_operator.plan.ledger import Ledger
from gatepass_operator.plan.services import claim_service, service_of
from gatepass_operator.plan.signers import Signer, secret_key
from gatepass_operator.plan.stand_ins import InvalidBackend, InvalidPolicy, InvalidService
from gatepass_operator.plan.status import Fault, StatusReason
from gatepass_operator.plan.tenancy import accepts, covering_delegations, matches

INSPECTION_CA = "gatepass-inspection-ca"
"""The administrator's Secret that holds the inspection CA, as `ca.key`."""

_URL = "spec", "url"


class _Named(NamedTuple):
    destination: Destination
    field: FieldPath


def secrets_wanted(resources: Iterable[Resource], admin_namespace: str) -> set[str]:
    return {INSPECTION_CA} | {
        secret_key(each.metadata.namespace, need.secret, admin_namespace)
        for each in resources
        for need in needs_of(each).values()
    }


def resolve_claimants(
    resources: Iterable[Claiming], setting: Setting, known: Mapping[Ref, Claimant]
) -> dict[Ref, Claimant]:
    """The administrator's go first, and then the older, so that no newcomer displaces one."""
    admin = setting.settings.admin_namespace
    ledger = Ledger(setting.settings)
    claimants = {}
    for each in sorted(resources, key=lambda each: rank(each, admin)):
        named = list(_named(each))
        claimant = _alone(each, named, setting, known.get(each.ref))
        claimants[each.ref] = ledger.enter(claimant, dict(reversed(named)))
    return claimants


def rank(resource: Resource, admin_namespace: str) -> tuple[bool, datetime, Ref]:
    metadata = resource.metadata
    return (
        metadata.namespace != admin_namespace,
        metadata.creation_timestamp or FOREVER,
        resource.ref,
    )


def _named(resource: Claiming) -> Iterator[_Named]:
    """The destinations that it stands for or leads to, all of which a tenant needs delegated."""
    url, hosts = None, tuple[Destination, ...]()
    match resource:
        case DBService(spec=spec):
            yield _Named(spec.upstream, ("spec", "upstream"))
        case InvalidService(upstream=Destination() as upstream):
            yield _Named(upstream, ("spec", "upstream"))
        case Backend(spec=backend):
            url, hosts = backend.url.destination if backend.url else None, backend.hosts
        case InvalidBackend():
            url, hosts = resource.url, resource.hosts
    yield from (_Named(host, ("spec", "hosts", index)) for index, host in enumerate(hosts))
    if url is not None and url not in hosts:
        yield _Named(url, _URL)


def _alone(
    resource: Claiming, named: Sequence[_Named], setting: Setting, known: Claimant | None
) -> Claimant:
    """As it would stand if it were the only one."""
    namespace, admin = resource.metadata.namespace, setting.settings.admin_namespace
    gateway = _gateway_ref(resource) or default_gateway(setting.gateways)
    signers = signers_for(namespace, setting)
    claims = () if signers == [] else tuple(_claims(resource, named, signers))
    claimant = Claimant(resource, gateway, claims)
    if not isinstance(resource, Readable):
        return claimant.failing(Fault(StatusReason.INVALID, "it cannot be read"))
    credentials, secret_fault = credentials_of(resource, setting.secrets, admin)
    found = (
        *(() if signers is None else _tenant_faults(resource, named, signers)),
        _inspection_fault(resource, signers or (), setting),
        attachment_fault(gateway, namespace, setting),
        secret_fault,
    )
    if faults := list(filter(None, found)):
        return claimant.failing(*faults)
    kept = known.service if known and known.resource is resource else None
    service = service_of(resource, signers, kept)
    served = {"standing": Standing.SERVED, "service": claim_service(service)}
    claims = tuple(each if each.is_url else each.model_copy(update=served) for each in claims)
    return replace(claimant, claims=claims, service=service, credentials=credentials)


def signers_for(namespace: str, setting: Setting) -> list[Signer] | None:
    """Those that accept a tenant. None for the administrator, who needs none."""
    if namespace == (admin := setting.settings.admin_namespace):
        return None
    return [each for each in setting.signers.values() if accepts(each, namespace, admin)]


def _gateway_ref(resource: Claiming) -> str | None:
    if isinstance(resource, Readable):
        return resource.spec.gateway_ref
    return resource.gateway_ref if isinstance(resource, InvalidPolicy) else None


def _claims(
    resource: Claiming, named: Iterable[_Named], signers: Sequence[Signer] | None
) -> Iterator[Claim]:
    """None of them is served yet."""
    metadata = resource.metadata
    # Backends share port 443 with nearly everything, which one lost name must not stop.
    unavoidability = "enforce" if isinstance(resource, InvalidService) else "off"
    blank = Claim(
        kind=resource.kind,
        name=f"{metadata.namespace}/{metadata.name}",
        callers=EVERYONE,
        destination=None,
        standing=Standing.FAULTY,
        unavoidability=(
            resource.spec.unavoidability.value
            if isinstance(resource, DBService)
            else unavoidability
        ),
        is_remote=connector_of(resource) is not None,
        is_raw=isinstance(resource, Backend) and resource.spec.is_raw,
    )
    if blank.is_backend:
        with suppress(InvalidValueError):
            yield blank.model_copy(update={"destination": internal_name_of(metadata)})
    # Revoked delegations count here: else a writer of the registry could open its other names.
    written = [each.destination for signer in signers or () for each in signer.spec.delegations]
    for destination, field in named:
        may_resolve = signers is None or any(each.covers(destination) for each in written)
        yield blank.model_copy(
            update={
                "callers": EVERYONE if signers is None else metadata.namespace,
                "destination": destination,
                "standing": Standing.FAULTY if may_resolve else Standing.UNDELEGATED,
                "is_url": field == _URL,
            }
        )


def _tenant_faults(
    resource: Readable, named: Iterable[_Named], signers: Sequence[Signer]
) -> Iterator[Fault]:
    namespace = resource.metadata.namespace
    if not signers and (isinstance(resource, AAuthPolicy) or connector_of(resource)):
        yield Fault(StatusReason.NOT_DELEGATED, f"no SigningKey lists namespace {namespace}")
    for destination, field in named:
        if not any(not each.fault and covering_delegations(each, destination) for each in signers):
            message = f"no SigningKey delegates {destination} to namespace {namespace}"
            yield Fault(StatusReason.NOT_DELEGATED, message, field)
    for field in resource.spec.admin_only_fields() if isinstance(resource, AAuthPolicy) else ():
        message = f"only the administrator's namespace may use {format_field(field)} like this"
        yield Fault(StatusReason.ADMIN_ONLY, message, ("spec", *field))


def _inspection_fault(resource: Readable, own: Iterable[Signer], setting: Setting) -> Fault | None:
    """A raw Backend gives its `url` other names. They are no way round `inspect: required`,
    either for its own namespace or for the callers of a key that delegates those names."""
    if not (isinstance(resource, Backend) and resource.spec.is_raw and resource.spec.url):
        return None
    url, names = resource.spec.url.destination, (resource.internal_name, *resource.spec.hosts)
    binding = {signer.name for signer in own}
    for name, signer in sorted(setting.signers.items()):
        written = signer.spec.delegations
        if any(each.inspect and each.destination.covers(url) for each in written) and (
            name in binding or any(each.destination.covers(at) for each in written for at in names)
        ):
            kind = resource.spec.kind
            message = f"SigningKey {name} requires inspection of {url}, and `{kind}` goes unread"
            return Fault(StatusReason.NOT_DELEGATED, message, _URL)
    return None


def attachment_fault(name: str, namespace: str, setting: Setting) -> Fault | None:
    where = "spec", "gatewayRef"
    if name not in setting.gateways:
        message = f"Gateway {name} is not in the administrator's namespace"
        return Fault(StatusReason.GATEWAY_MISSING, message, where)
    allowed = setting.settings.admin_namespace, *setting.gateways[name].spec.allowed_namespaces
    if not matches(namespace, allowed):
        message = f"Gateway {name} does not list namespace {namespace} in its allowedNamespaces"
        return Fault(StatusReason.NAMESPACE_NOT_ALLOWED, message, where)
    return None
