"""A DBService, Backend or AAuthPolicy in force, as a bundle carries it."""

import hashlib
import json
from collections.abc import Sequence

from gatepass.permissions.bundle import PinnedDelegation, ServedBackend
from gatepass.permissions.claims import EVERYONE, Service
from gatepass.resources.backend import Backend
from gatepass.resources.db_service import DBService, DBServiceSpec, MatchKind, TlsMode
from gatepass.sql.vocabulary import Decision
from gatepass_operator.plan.claimants import Readable
from gatepass_operator.plan.signers import Signer

_DATABASE_ROUTE = {"upstream", "tls_mode", "upstream_ca", "credentials_ref"}
_BACKEND_ROUTE = {"url", "upstream_ca", "credentials", "signing"}


def service_of(
    resource: Readable, signers: Sequence[Signer] | None, kept: Service | None
) -> Service:
    """`signers` are those that accept a tenant. `kept` is the last answer for this resource."""
    service = kept or Service(
        route=hashlib.sha256(json.dumps(_route(resource), sort_keys=True).encode()).hexdigest(),
        is_inspected=not (isinstance(resource, DBService) and _may_go_unread(resource.spec)),
        spec=resource.spec.model_dump(mode="json", by_alias=True, exclude_defaults=True),
    )
    if not isinstance(resource, Backend):
        return service
    destination = resource.spec.url.destination
    callers, reach = EVERYONE, [PinnedDelegation(destination=destination)]
    if signers is not None:
        callers = resource.metadata.namespace
        reach = [each for signer in signers for each in signer.reach(destination)]
    if isinstance(kept, ServedBackend) and kept.reach == tuple(reach):
        return kept
    return ServedBackend(
        route=service.route,
        is_inspected=True,
        spec=service.spec,
        callers=callers,
        reach=tuple(reach),
    )


def claim_service(service: Service) -> Service:
    """What each of its claims carries."""
    if isinstance(service, ServedBackend):
        return Service(route=service.route, is_inspected=True, spec={})
    return service


def _route(resource: Readable) -> object:
    if isinstance(resource, DBService):
        return resource.spec.model_dump(mode="json", include=_DATABASE_ROUTE)
    if isinstance(resource, Backend):
        return resource.spec.model_dump(mode="json", include=_BACKEND_ROUTE)
    return {name: each.model_dump() for name, each in resource.spec.secret_entries().items()}


def _may_go_unread(spec: DBServiceSpec) -> bool:
    replicates = any(
        rule.match_kind is MatchKind.REPLICATION and rule.decision is not Decision.DENY
        for rule in spec.connection_rules
    )
    return replicates or spec.allow_gss_encryption or spec.tls_mode is TlsMode.PASSTHROUGH
