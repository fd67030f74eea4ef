"""What a guard is told of a request, and what it answers."""

from typing import NamedTuple

from gatepass.http.paths import Path
from gatepass_dataplane.http.exchanges import Limits
from gatepass_dataplane.http.problems import Headers, ProblemError


class Call(NamedTuple):
    scheme: str
    """The listener's: `http` or `https`."""
    path: Path
    route: str
    peer: str
    limits: Limits


class Admitted(NamedTuple):
    headers: Headers
    """The verified claims, for the backend."""
    identity: str | None
    details: str
    """The `aauth` object of the audit record, as JSON."""


class RefusedError(ProblemError):
    """A refusal, with what its audit record should say of the caller."""

    identity: str | None = None
    details: str = "{}"
