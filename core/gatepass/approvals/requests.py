"""What is asked, and what comes back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from enum import StrEnum
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Ask:
    kind: Literal["statement", "connection"]
    requester: str
    """The identity that waits."""
    resource: str
    """Such as `DBService shop/orders`."""
    summary: str
    """What the approver reads. It may be the requester's own text, and stays out of the log."""
    details: Mapping[str, object] = field(default_factory=dict)
    """Shown with the summary, as JSON."""
    timeout: timedelta


class Result(StrEnum):
    APPROVED = "approved"
    DENIED = "denied"
    TIMED_OUT = "timed_out"
    UNAVAILABLE = "unavailable"
    """Nobody could be asked, or the answer could not be read or recorded."""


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
