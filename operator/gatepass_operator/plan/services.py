"""A DBService, Backend or AAuthPolicy in force, as a bundle carries it."""

import hashlib
import json
from collections.abc import Sequence
from typing import Any

from gatepass.destinations import Destination
from gatepass.permissions.bundle import PinnedDelegation, ServedBackend
from gatepass.permissions.claims import EVERYONE, Service
from gatepass.resources.aauth_policy import AAuthPolicy
from gatepass.resources.backend import Backend
from gatepass.resources.db_service import DBService, DBServiceSpec, MatchKind, TlsMode
from gatepass.sql.vocabulary import Decision
from gatepass_operator.plan.claimants import Readable
from gatepass_operator.plan.signers import Signer

_DATABASE_ROUTE = {"upstream", "tls_mode", "upstream_ca", "credentials_ref"}
_BACKEND_ROUTE = {"url", "upstream_ca", "credentials", "signing"}
_REMOTE_ROUTE = {"connector", "kind"}  # without a connector, the url tells the kind


def service_of(
    resource: Readable, signers: Sequence[Signer] | None, kept: Service | None
) -> Service:
    """`signers` are those that accept a tenant. `kept` is the last answer for this resource."""
    service = kept or Service(
        route=hashlib.sha256(json.dumps(_route(resource), sort_keys=True).encode()).hexdigest(),
        is_inspected=_is_inspected(resource),
        spec=_spec(resource),
    )
    if not isinstance(resource, Backend):
        return service
    reach = reach_of(resource.spec.url.destination, signers) if resource.spec.url else ()
    if isinstance(kept, ServedBackend) and kept.reach == reach:
        return kept
    return ServedBackend(
        route=service.route,
        is_inspected=service.is_inspected,
        spec=service.spec,
        callers=EVERYONE if signers is None else resource.metadata.namespace,
        reach=reach,
    )


def claim_service(service: Service) -> Service:
    """What each of its claims carries."""
    if isinstance(service, ServedBackend):
        return Service(route=service.route, is_inspected=service.is_inspected, spec={})
    return service


def _spec(resource: Readable) -> dict[str, Any]:
    if isinstance(resource, Backend):
        return resource.spec.without_defaults()
    return resource.spec.model_dump(mode="json", by_alias=True, exclude_defaults=True)


def reach_of(url: Destination, signers: Sequence[Signer] | None) -> tuple[PinnedDelegation, ...]:
    if signers is None:
        return (PinnedDelegation(destination=url),)
    return tuple(each for signer in signers for each in signer.reach(url))


def _route(resource: Readable) -> object:
    if isinstance(resource, AAuthPolicy):
        return {name: each.model_dump() for name, each in resource.spec.secret_entries().items()}
    fields = _DATABASE_ROUTE if isinstance(resource, DBService) else _BACKEND_ROUTE
    if isinstance(resource, Backend) and resource.spec.kind in ("mcp", "kubernetes"):
        fields = fields | {"kind"}  # Their url is that of any `http` Backend.
    remote = _REMOTE_ROUTE if resource.spec.connector else set()
    route = resource.spec.model_dump(mode="json", include=fields | remote)
    if isinstance(resource, Backend) and (mysql := resource.spec.mysql):
        login = mysql.model_dump(mode="json", exclude={"log_statements"}, exclude_defaults=True)
        return route | login
    return route


def _is_inspected(resource: Readable) -> bool:
    if isinstance(resource, DBService):
        return not _may_go_unread(resource.spec)
    return not (isinstance(resource, Backend) and resource.spec.is_raw)


def _may_go_unread(spec: DBServiceSpec) -> bool:
    replicates = any(
        rule.match_kind is MatchKind.REPLICATION and rule.decision is not Decision.DENY
        for rule in spec.connection_rules
    )
    return replicates or spec.allow_gss_encryption or spec.tls_mode is TlsMode.PASSTHROUGH
