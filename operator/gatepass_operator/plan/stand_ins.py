"""What stands for a stored resource that cannot be read, so that what it named stays closed."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, Self

from pydantic import InstanceOf

from gatepass.destinations import Destination, parse_destination
from gatepass.errors import InvalidValueError
from gatepass.resources.aauth_policy import AAuthPolicy
from gatepass.resources.access_policy import AccessPolicy, AccessPolicySpec
from gatepass.resources.backend import MAX_HOSTS, Backend
from gatepass.resources.base import Metadata, Resource
from gatepass.resources.db_service import DBService
from gatepass.resources.urls import url_destination

_POSTGRES_PORT = 5432


class InvalidService(Resource):
    kind = DBService.kind

    upstream: InstanceOf[Destination] | None = None

    @classmethod
    def of(cls, metadata: Metadata, written_upstream: object) -> Self:
        upstream = _read(parse_destination, written_upstream)
        if upstream and not str(written_upstream).strip().endswith(f":{upstream.port}"):
            upstream = Destination(upstream.host, _POSTGRES_PORT)
        return cls(metadata=metadata, upstream=upstream)


class InvalidBackend(Resource):
    kind = Backend.kind

    url: InstanceOf[Destination] | None = None
    hosts: tuple[InstanceOf[Destination], ...] = ()

    @classmethod
    def of(cls, metadata: Metadata, spec: Mapping[str, Any]) -> Self:
        hosts = (_read(parse_destination, each) for each in _listed(spec.get("hosts")))
        return cls(
            metadata=metadata,
            url=_read(url_destination, spec.get("url")),
            hosts=tuple(dict.fromkeys(filter(None, hosts)))[:MAX_HOSTS],
        )


class InvalidPolicy(Resource):
    kind = AAuthPolicy.kind

    gateway_ref: str | None = None
    routes: tuple[str, ...] | None = None

    @classmethod
    def of(cls, metadata: Metadata, spec: Mapping[str, Any]) -> Self:
        return cls(
            metadata=metadata,
            gateway_ref=str(spec.get("gatewayRef") or "") or None,
            routes=tuple(map(str, _listed(spec.get("routes")))) or None,
        )


class InvalidAccessPolicy(Resource):
    kind = AccessPolicy.kind

    gateway_ref: str | None = None
    last: InstanceOf[AccessPolicySpec] | None = None
    """Its spec, if that is valid, as when it is only being deleted."""

    @classmethod
    def of(cls, metadata: Metadata, spec: Mapping[str, Any]) -> Self:
        last = None
        with suppress(ValueError):
            last = AccessPolicySpec.model_validate(spec)
        gateway_ref = str(spec.get("gatewayRef") or "") or None
        return cls(metadata=metadata, gateway_ref=gateway_ref, last=last)


StandIn = InvalidService | InvalidBackend | InvalidPolicy


def stand_in_for(kind: str, metadata: Metadata, spec: Mapping[str, Any]) -> Resource | None:
    match kind:
        case DBService.kind:
            return InvalidService.of(metadata, spec.get("upstream"))
        case Backend.kind:
            return InvalidBackend.of(metadata, spec)
        case AAuthPolicy.kind:
            return InvalidPolicy.of(metadata, spec)
        case AccessPolicy.kind:
            return InvalidAccessPolicy.of(metadata, spec)
    return None


def _read(parse: Callable[[str], Destination], written: object) -> Destination | None:
    with suppress(InvalidValueError):
        destination = parse(str(written or ""))
        return None if destination.is_internal else destination
    return None


def _listed(written: object) -> list[object]:
    return written if isinstance(written, list) else [written] if written else []
