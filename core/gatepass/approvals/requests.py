"""What is asked, and what comes back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from enum import StrEnum
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Ask:
    kind: Literal["statement", "connection", "tool", "access"]
    requester: str
    """The identity that waits."""
    resource: str
    """Such as `DBService shop/orders`."""
    summary: str
    """What the approver reads. It may be the requester's own text, and stays out of the log."""
    details: Mapping[str, object] = field(default_factory=dict)
    """Shown with the summary, as JSON."""
    timeout: timedelta
    approvals: int = 1
    """How many different approvers must agree."""
    on_behalf_of: str | None = None
    """Whom the requester acts for. The request is theirs too, so they cannot approve it."""
    duration: timedelta | None = None
    """How long the access would last. Every other kind is good for one use."""


class Result(StrEnum):
    APPROVED = "approved"
    DENIED = "denied"
    TIMED_OUT = "timed_out"
    UNAVAILABLE = "unavailable"
    """Nobody could be asked, or the answer could not be read or recorded."""


WAITING = "waiting"
"""What a request shows in place of an outcome, until it has one."""
WITHDRAWN = "withdrawn"
"""The one outcome that is no `Result`: the requester left, so nobody is answered."""


@dataclass(frozen=True)
class Answer:
    result: Result
    request: str | None = None
    """The request's id. None if it was never filed."""
    by: tuple[str, ...] = ()
    comment: str = ""
    """The approver's, on one printable line. For `UNAVAILABLE`, the cause, fit for a requester."""


@dataclass(frozen=True)
class Approval:
    """An approved request for access, while it lasts."""

    id: str
    not_after: datetime
