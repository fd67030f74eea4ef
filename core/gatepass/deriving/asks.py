"""What a holder asks for, and the pure decision on it."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from enum import StrEnum
from typing import Annotated, Any, Self, TypeVar

from pydantic import Field, StrictInt, StrictStr, ValidationError, field_validator

from gatepass.deriving.records import MAX_LIFETIME, Derivation, Holding, widening
from gatepass.destinations import INTERNAL_SUFFIX
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.identities import check_identity, derived_identity
from gatepass.permissions.ids import DERIVATION_ID_BYTES
from gatepass.permissions.mandates import MAX_HOPS, MAX_MANDATE_BYTES
from gatepass.resources.base import Model
from gatepass.resources.fields import (
    LABEL,
    Duration,
    Pattern,
    PublicKey,
    at_most,
    format_duration,
    matching,
    write_time,
)
from gatepass.resources.messages import explain
from gatepass.resources.permission import MAX_DESTINATIONS, PermissionScopes
from gatepass.resources.problems import format_field

PERMISSIONS_HOST = f"permissions{INTERNAL_SUFFIX}"
DEFAULT_LIFETIME = timedelta(minutes=15)
MAX_ASK_BYTES = 96 << 10

_LINEAGE_FIELD_BYTES = 350  # its name, and a root destination

M = TypeVar("M", bound=Model)


class Objection(StrEnum):
    """Why the door refuses: a stable code, and its status."""

    status: int

    BAD_REQUEST = "bad_request", 400
    NOT_FOUND = "not_found", 404
    PERMISSION_AMBIGUOUS = "permission_ambiguous", 403
    NOT_DERIVABLE = "not_derivable", 403
    NOT_NARROWER = "not_narrower", 403
    TOO_MANY_DERIVED = "too_many_derived", 429
    AUTHORITY_UNAVAILABLE = "authority_unavailable", 503
    NOT_SIGNED = "not_signed", 503

    def __new__(cls, code: str, status: int) -> Self:
        member = str.__new__(cls, code)
        member._value_, member.status = code, status
        return member


class ObjectionError(GatepassError):
    def __init__(self, objection: Objection, detail: str) -> None:
        super().__init__(detail)
        self.objection = objection


class Ask(Model):
    """Destinations and scopes that are left out are the parent's."""

    name: Annotated[
        StrictStr,
        Field(max_length=63),
        matching(LABEL, "a name: use a-z, 0-9 and `-`, with a letter or digit at each end"),
    ]
    public_key: PublicKey
    destinations: tuple[Pattern, ...] | None = Field(
        default=None, min_length=1, max_length=MAX_DESTINATIONS
    )
    scopes: PermissionScopes | None = None
    ttl: Annotated[Duration, at_most(format_duration(MAX_LIFETIME))] | None = None
    max_hops: Annotated[StrictInt, Field(ge=0, le=MAX_HOPS)] = 0
    on_behalf_of: StrictStr | None = None
    permission: StrictStr | None = None
    """These two choose the parent."""

    @field_validator("ttl", mode="before")
    @classmethod
    def _seconds(cls, ttl: object) -> object:
        return f"{ttl}s" if type(ttl) in (int, float) else ttl

    @field_validator("ttl")
    @classmethod
    def _outlasts_its_signing(cls, ttl: timedelta | None) -> timedelta | None:
        if ttl is not None and ttl < timedelta(seconds=1):
            raise InvalidValueError("must be at least 1s")
        return ttl


class Withdrawal(Model):
    id: Annotated[
        StrictStr,
        Field(max_length=64),
        matching(f"[0-9a-f]{{{2 * DERIVATION_ID_BYTES}}}", "the id of a derived permission"),
    ]


@dataclass(frozen=True)
class Petition:
    """From a gateway to the authority: the caller whom TLS proved, and what that one sent."""

    holding: Holding
    body: str


def read_body(model: type[M], body: bytes | str) -> M:
    try:
        fields = json.loads(body, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict):
        why = "the body must be a JSON object that repeats no name"
        raise ObjectionError(Objection.BAD_REQUEST, why)
    try:
        return model.model_validate(fields, by_name=False)
    except ValidationError as invalid:
        field, message = next(explain(invalid, model))
        raise ObjectionError(Objection.BAD_REQUEST, f"{format_field(field)}: {message}") from None


def parent_for(ask: Ask, held: Sequence[Holding], now: datetime) -> Holding:
    """The first of `held` (at least one) that has all that is asked. Rights never add up."""
    derivable = [each for each in held if each.mandate.remaining_hops]
    if ask.destinations is None and len(derivable) > 1:
        why = "you hold several; name one as `permission`, or give `destinations`"
        raise ObjectionError(Objection.PERMISSION_AMBIGUOUS, why)
    covering = [each for each in held if all(map(each.covers, ask.destinations or ()))]
    errors = []
    for parent in [each for each in covering if each in derivable] or covering or derivable or held:
        try:
            derive(ask, parent, "", now)
        except ObjectionError as error:
            errors.append(error)
        else:
            return parent
    raise errors[0]


def derive(ask: Ask, parent: Holding, derivation_id: str, now: datetime) -> Derivation:
    mandate = parent.mandate
    if not mandate.remaining_hops:
        raise ObjectionError(
            Objection.NOT_DERIVABLE,
            f"your permission from {parent.namespace}/{parent.name} has no hops left; its "
            "Permission sets them with maxHops, unless it is signed offline",
        )
    for destination in ask.destinations or ():
        if not parent.covers(destination):
            raise ObjectionError(Objection.NOT_NARROWER, f"the parent does not cover {destination}")
    end = now + (ask.ttl or DEFAULT_LIFETIME)
    if mandate.ends is not None and end > mandate.ends:
        if ask.ttl is not None:
            why = f"it would outlast its parent, which ends at {write_time(mandate.ends)}"
            raise ObjectionError(Objection.NOT_NARROWER, why)
        end = mandate.ends
    scopes = ask.scopes.as_scopes() if ask.scopes else mandate.scopes
    derivation = Derivation(
        id=derivation_id,
        namespace=parent.namespace,
        name=parent.name,
        parent=parent.derivation,
        holder_identity=parent.identity,
        holder_key=parent.key,
        identity=derived_identity(parent.identity, ask.name),
        key=ask.public_key.hex(),
        destinations=tuple(dict.fromkeys(map(str, ask.destinations or parent.destinations))),
        on_behalf_of=mandate.on_behalf_of,
        proxy_path=scopes.proxy_path,
        tunnel_target=scopes.tunnel_target,
        remaining_hops=ask.max_hops,
        issued_at=now,
        not_after=end,
    )
    if fault := widening(derivation.mandate, mandate):
        raise ObjectionError(Objection.NOT_NARROWER, fault)
    _check_size(derivation, parent)
    return derivation


def _check_size(derivation: Derivation, parent: Holding) -> None:
    try:
        check_identity(derivation.identity)
    except InvalidValueError as error:
        raise ObjectionError(Objection.BAD_REQUEST, f"name: {error}") from None
    longest_id = derivation.row_id("") + "0" * 2 * DERIVATION_ID_BYTES
    mandate = replace(derivation.mandate, lineage=(*parent.mandate.lineage, longest_id))
    if len(mandate.text) + _LINEAGE_FIELD_BYTES > MAX_MANDATE_BYTES:
        why = "scopes: with its lineage, the permission would be too large; use fewer patterns"
        raise ObjectionError(Objection.BAD_REQUEST, why)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A sandbox's relay reads the body too, and must not see other destinations than we do."""
    if len(fields := dict(pairs)) < len(pairs):
        raise ValueError
    return fields
