"""A question for `gatepass explain`, and its answer as text and as JSON."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from gatepass.destinations import Destination
from gatepass.logs import plain_value
from gatepass.permissions.addresses import (
    Address,
    fixed_addresses,
)
from gatepass.permissions.claims import Claim
from gatepass.permissions.mandates import PLAIN, Mandate
from gatepass.permissions.reasons import Check, Reason
from gatepass_cli.policy_explaining import Ruled, Use

CHECKS: list[Check] = [check for check in Check if check not in (Check.RECORD, Check.DIAL)]


@dataclass(frozen=True)
class Query:
    identity: str
    key: bytes | None
    destination: Destination
    address: Address | None
    on_behalf_of: str | None = None
    permission: str | None = None
    use: Use = field(default_factory=Use)

    def addresses(self, dialled: Destination | None = None) -> Sequence[Address]:
        """What the name that the gateway dials is known, or supposed, to resolve to."""
        host = (dialled or self.destination).host
        return fixed_addresses(host) or ([self.address] if self.address else [])


@dataclass(frozen=True)
class Answer:
    query: Query
    notes: Sequence[str]
    reason: Reason | None
    permission_id: str | None = None
    until: str | None = None
    claim: Claim | None = None
    dialled: Destination | None = None
    """Where a Backend leads. The name that was asked for is then never resolved."""
    mandate: Mandate = PLAIN
    policy: Sequence[Ruled] = ()
    is_person: bool = False
    """Their permission is signed when they ask for it, so only policy can be checked."""

    def checks(self) -> Iterator[tuple[Check, str]]:
        if self.is_person:
            return
        outcome = "ok"
        for check in CHECKS:
            if self.reason is not None and check is self.reason.check:
                yield check, "refused"
                outcome = "not checked"
            else:
                is_remote = self.claim is not None and self.claim.is_remote
                is_unknown = is_remote or not self.query.addresses(self.dialled)
                is_skipped = check is Check.ADDRESS and is_unknown
                yield check, "not checked" if is_skipped else outcome

    def to_json(self) -> dict[str, Any]:
        return {
            "decision": "deny" if self.reason else "allow",
            "identity": self.query.identity,
            "destination": str(self.query.destination),
            "reason": self.reason,
            "check": self.reason and self.reason.check,
            "advice": self.reason and self.reason.advice,
            "permission_id": self.permission_id,
            "until": self.until,
            "claim": self.claim and self.claim.key,
            **({"mandate": self.mandate.described()} if self.mandate.text else {}),
            **({"policy": [each.to_json() for each in self.policy]} if self.policy else {}),
            "checks": dict(self.checks()),
            "notes": list(self.notes),
        }

    def to_text(self) -> str:
        who, where = plain_value(self.query.identity), self.query.destination
        lines = [
            f"deny: {who} would not reach {where}"
            if self.reason
            else f"allow: {who} would reach {where}"
        ]
        lines += (f"  {check:<12} {outcome}" for check, outcome in self.checks())
        if self.reason:
            lines.append(f"{self.reason}: {self.reason.advice}")
        if self.permission_id:
            ending = f", until {self.until}" if self.until else ""
            lines.append(f"row: {plain_value(self.permission_id)}{ending}")
        for name, value in self.mandate.described().items():
            parts = value if isinstance(value, list) else [value]
            lines.append(f"{name}: {', '.join(plain_value(str(part)) for part in parts)}")
        if self.claim:
            lines.append(f"claim: {self.claim.key}, on {self.claim.destination or 'everything'}")
        lines += (each.to_text() for each in self.policy)
        return "\n".join([*lines, *(f"note: {note}" for note in self.notes)])
