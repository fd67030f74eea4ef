"""What a DBService's rules make of a statement or a connection."""

from dataclasses import dataclass
from datetime import timedelta
from enum import StrEnum
from typing import Self

from gatepass.sql.vocabulary import Decision


class SqlReason(StrEnum):
    """Why the gateway refuses a statement or a connection: a stable code, and its SQLSTATE."""

    sqlstate: str

    def __new__(cls, code: str, sqlstate: str) -> Self:
        reason = str.__new__(cls, code)
        reason._value_ = code
        reason.sqlstate = sqlstate
        return reason

    DENIED_BY_RULE = ("denied_by_rule", "42501")
    NO_RULE = ("no_rule", "42501")
    DENIED_BY_SIBLING = ("denied_by_sibling", "42501")
    READ_ONLY = ("read_only", "42501")
    CATALOG_CHANGED = ("catalog_changed", "40001")
    REDIRECT_IMPOSSIBLE = ("redirect_impossible", "0A000")
    UNKNOWN_PREPARED_STATEMENT = ("unknown_prepared_statement", "26000")
    UNKNOWN_PORTAL = ("unknown_portal", "34000")
    REDIRECT_CHANGED = ("redirect_changed", "0A000")
    APPROVAL_DENIED = ("approval_denied", "42501")
    APPROVAL_TIMEOUT = ("approval_timeout", "42501")
    APPROVAL_UNAVAILABLE = ("approval_unavailable", "42501")
    CANCELLED_DURING_APPROVAL = ("cancelled_during_approval", "57014")
    CANCELLED = ("cancelled", "57014")
    TOO_LARGE = ("too_large", "54000")
    TOO_COMPLEX = ("too_complex", "54001")
    UNREADABLE_TEXT = ("unreadable_text", "22021")
    NOT_SUPPORTED = ("not_supported", "0A000")
    LOOKUP_FAILED = ("lookup_failed", "58000")
    AUDIT_UNAVAILABLE = ("audit_unavailable", "58000")
    BUSY = ("busy", "53300")
    PROTOCOL_VIOLATION = ("protocol_violation", "08P01")
    CONNECTION_DENIED = ("connection_denied", "28000")
    LOGIN_FAILED = ("login_failed", "28000")
    UPSTREAM_UNREACHABLE = ("upstream_unreachable", "08006")
    HANDSHAKE_TIMEOUT = ("handshake_timeout", "08006")
    POLICY_CHANGED = ("policy_changed", "57P01")
    TUNNEL_CUT = ("tunnel_cut", "57P01")


@dataclass(frozen=True, slots=True)
class Verdict:
    decision: Decision
    rule: str | None = None
    reason: SqlReason | None = None
    """Set for a denial, and only then."""
    explanation: str = ""
    """Such as `no rule covers "x" in "read" effect`."""
    message: str = ""
    """The rule's own, filled in."""
    rolls_back: bool = False
    """Inside a transaction, this denial rolls back and goes on. Others end the connection."""
    timeout: timedelta | None = None
    """How long an approval may take."""
    redirects: tuple[tuple[str, str], ...] = ()
    """Each source and target. They hold even when `approve` outranks `redirect`."""
