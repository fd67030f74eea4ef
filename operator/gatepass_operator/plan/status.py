"""One vocabulary for why a resource is, or is not, in force."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from gatepass.resources.problems import format_field


class StatusReason(StrEnum):
    IN_FORCE = "InForce"
    KEY_MISSING = "KeyMissing"
    KEY_INVALID = "KeyInvalid"
    NOT_DELEGATED = "NotDelegated"
    BAD_SIGNATURE = "BadSignature"
    NOT_YET_VALID = "NotYetValid"
    EXPIRED = "Expired"
    REVOKED = "Revoked"
    CONFLICT = "Conflict"
    TOO_MANY_ROWS = "TooManyRows"
    TOO_MANY_CLAIMS = "TooManyClaims"
    TOO_LARGE = "TooLarge"
    SECRET_MISSING = "SecretMissing"  # noqa: S105
    SECRET_INVALID = "SecretInvalid"  # noqa: S105
    GATEWAY_MISSING = "GatewayMissing"
    NAMESPACE_NOT_ALLOWED = "NamespaceNotAllowed"
    ADMIN_ONLY = "AdminOnly"
    ROUTE_MISSING = "RouteMissing"
    WRONG_NAMESPACE = "WrongNamespace"
    INVALID = "Invalid"
    PENDING = "Pending"
    CANNOT_APPLY = "CannotApply"


@dataclass(frozen=True)
class Fault:
    reason: StatusReason
    message: str
    field: tuple[str | int, ...] = ()


@dataclass(frozen=True)
class Status:
    reason: StatusReason
    message: str
    has_warnings: bool = False
    """Whether the message ends in some."""

    @property
    def is_ready(self) -> bool:
        return self.reason is StatusReason.IN_FORCE


def status_of(faults: Sequence[Fault], otherwise: str, warnings: Sequence[Fault] = ()) -> Status:
    if faults:
        return Status(faults[0].reason, _first_of(faults))
    if not warnings:
        return Status(StatusReason.IN_FORCE, otherwise)
    message = f"{otherwise}; warning: {format_field(warnings[0].field)}: {_first_of(warnings)}"
    return Status(StatusReason.IN_FORCE, message, has_warnings=True)


def _first_of(faults: Sequence[Fault]) -> str:
    return faults[0].message + (f" (and {len(faults) - 1} more)" if len(faults) > 1 else "")
