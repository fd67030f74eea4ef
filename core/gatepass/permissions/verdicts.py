"""What a decision comes to."""

from dataclasses import dataclass
from datetime import datetime

from gatepass.permissions.addresses import Address, admits
from gatepass.permissions.bundle import PinnedDelegation
from gatepass.permissions.claims import Claim
from gatepass.permissions.reasons import Reason
from gatepass.permissions.rows import PermissionRow


@dataclass(frozen=True)
class Grant:
    row: PermissionRow
    delegation: PinnedDelegation
    until: datetime


@dataclass(frozen=True)
class Allow:
    grants: tuple[Grant, ...]
    claim: Claim | None = None
    """What serves the tunnel. Without one it is raw."""
    rivals: tuple[Claim, ...] = ()
    """Claims on other names. The tunnel must not reach their addresses."""
    denials: tuple["Deny", ...] = ()
    """Why each of the subject's other rows for this destination does not count."""

    @property
    def until(self) -> datetime:
        """When the first grant ends, and the question has to be asked again."""
        return min(grant.until for grant in self.grants)

    def grant_for(self, address: Address) -> Grant | None:
        return next((grant for grant in self.grants if admits(grant.delegation, address)), None)


@dataclass(frozen=True)
class Deny:
    reason: Reason
    permission_id: str | None = None
    claim: Claim | None = None
    policies: tuple[str, ...] = ()
    """Those that refuse it, or that failed."""


Verdict = Allow | Deny
