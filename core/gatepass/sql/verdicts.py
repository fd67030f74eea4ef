"""What a DBService's rules make of a statement or a connection."""

from dataclasses import dataclass
from datetime import timedelta
from enum import StrEnum
from typing import Self

from gatepass.sql.vocabulary import Decision


class SqlReason(StrEnum):
    """Every reason for which the gateway refuses a statement: its stable code and its SQLSTATE."""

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
