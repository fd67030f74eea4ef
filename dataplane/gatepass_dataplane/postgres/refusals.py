"""The gateway's own errors, and how a client reads them."""

from typing import Self

from gatepass.errors import GatepassError
from gatepass.sql.verdicts import SqlReason, Verdict
from gatepass_dataplane.postgres import messages

DENIED = "denied by Gatepass policy: "


class RefusedError(GatepassError):
    """It ends a statement, or during the handshake the connection. Its text holds no secret."""

    def __init__(
        self,
        reason: SqlReason,
        text: str,
        *,
        verdict: Verdict | None = None,
        hint: str = "",
        sqlstate: str = "",
    ) -> None:
        super().__init__(text)
        self.reason, self.verdict, self.hint = reason, verdict, hint
        self.sqlstate = sqlstate or reason.sqlstate
        self.record: str | None = None
        self.is_recorded = False

    @classmethod
    def of(cls, verdict: Verdict, reason: SqlReason | None = None) -> Self:
        assert verdict.reason is not None
        is_named = verdict.reason is SqlReason.DENIED_BY_RULE and verdict.rule
        text = f"{DENIED}{verdict.rule if is_named else verdict.explanation}"
        return cls(reason or verdict.reason, text, verdict=verdict, hint=verdict.message)

    @property
    def is_denial(self) -> bool:
        """Inside a transaction a denial ends it. Any other error only fails it."""
        return self.verdict is not None and self.sqlstate == SqlReason.DENIED_BY_RULE.sqlstate

    def recorded(self, record: str | None) -> None:
        """None if the log was full, and it was only counted."""
        self.record, self.is_recorded = self.record or record, True

    def as_message(self, severity: str) -> bytes:
        detail = f"reason: {self.reason}" + (f", record: {self.record}" if self.record else "")
        fields = {"C": self.sqlstate, "M": str(self), "D": detail, "H": self.hint}
        if self.reason is SqlReason.REDIRECT_CHANGED:
            # asyncpg and JDBC prepare a statement anew when this routine refuses it.
            fields["R"] = "RevalidateCachedQuery"
        return messages.report(severity, fields)


class FatalError(RefusedError):
    """The connection cannot go on."""


class EndedError(Exception):
    """A refusal that would only have ended its statement, had no transaction been open."""

    def __init__(self, refusal: RefusedError) -> None:
        self.refusal = refusal


def violation(text: str) -> FatalError:
    return FatalError(SqlReason.PROTOCOL_VIOLATION, text)
