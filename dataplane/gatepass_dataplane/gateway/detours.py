"""Tunnels that would go round a claim, by another name for its server or by its address."""

from collections.abc import Sequence
from dataclasses import dataclass
from ipaddress import ip_address

from gatepass.audit.repeats import Repeats
from gatepass.permissions.addresses import Address
from gatepass.permissions.claims import Claim
from gatepass.permissions.decision import Allow, Deny, Question
from gatepass.permissions.reasons import Reason
from gatepass_dataplane.gateway.whereabouts import Whereabouts


@dataclass(frozen=True)
class Detour:
    """A tunnel on the same port as some claims, and so possibly a way round one of them."""

    question: Question
    verdict: Allow
    addresses: Sequence[Address]
    is_open: bool

    def objection(self, whereabouts: Whereabouts) -> Deny | None:
        rivals, permission = self.verdict.rivals, self.verdict.grants[0].row.permission_id
        if claim := whereabouts.reached(rivals, self.addresses):
            return Deny(Reason.ADDRESS_CLAIMED, permission, claim)
        for claim in whereabouts.unresolved(rivals):
            # One lost answer does not end tunnels that were checked against an earlier one.
            was_checked = self.is_open and whereabouts.was_ever_found(claim)
            if claim.unavoidability == "enforce" and not was_checked:
                return Deny(Reason.CLAIM_NOT_RESOLVED, permission, claim)
        return None

    def record_attempt(self, claim: Claim, repeats: Repeats) -> None:
        mode = "address" if _is_literal(self.question.destination.host) else "other_name"
        self._record("db_bypass_attempt", claim, {"bypass_mode": mode}, repeats)

    def record_doubts(self, whereabouts: Whereabouts, repeats: Repeats) -> None:
        """It goes ahead, though it could not be compared with every claim."""
        for claim in whereabouts.unresolved(self.verdict.rivals):
            if claim.unavoidability != "off":
                details = {"reason": Reason.CLAIM_NOT_RESOLVED.value}
                self._record("degraded_visibility_warning", claim, details, repeats)

    def _record(self, event: str, claim: Claim, details: dict[str, str], repeats: Repeats) -> None:
        identity, destination = self.question.subject.identity, self.question.destination
        about = {
            "db_service": claim.name,
            "destination": str(destination),
            "dest_addresses": list(map(str, self.addresses)),
            "process_identity": identity,
        }
        repeats.note(event, (identity, claim.key, destination), about | details)


def _is_literal(host: str) -> bool:
    try:
        ip_address(host)
    except ValueError:
        return False
    return True
