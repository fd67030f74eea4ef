"""What is written down about one tunnel, and what its caller is told of a refusal."""

import time
from typing import Any

from gatepass.audit.log import AuditUnavailableError
from gatepass.logs import get_logger
from gatepass.permissions.claims import Claim
from gatepass.permissions.decision import Deny
from gatepass.permissions.mandates import audit_fields
from gatepass.permissions.reasons import Reason
from gatepass.permissions.rows import PermissionRow
from gatepass.refusals import Refusal
from gatepass.tunnel.server import Request
from gatepass_dataplane.gateway import metrics
from gatepass_dataplane.gateway.gate import Gate
from gatepass_dataplane.gateway.inspection import Carrier
from gatepass_dataplane.ledger import AUDIT_DEADLINE_SECONDS

_MAX_QUOTED_AUTHORITY = 300
_UNTOLD = {403: "forbidden", 502: "bad_gateway"}

log = get_logger()


class RefusedError(Exception):
    def __init__(self, denial: Deny | Reason, detail: str = "") -> None:
        self.denial = denial if isinstance(denial, Deny) else Deny(denial)
        self.detail = detail


class Account:
    """Every tunnel has its `tunnel.*` records, which are the decision.

    One that leads to a `service` also has Aether's `tunnel_*`, which say what became of it there.
    """

    __slots__ = ("_gate", "_span", "_started", "fields", "has_reached", "record", "service")

    def __init__(self, gate: Gate, request: Request) -> None:
        caller = gate.caller(request.peer)
        self._gate = gate
        self._started = time.monotonic()
        self._span = gate.tracer and gate.tracer.start(request.headers)
        self.has_reached = False
        self.record: str | None = None
        self.service: dict[str, Any] | None = None
        # The names are those of SL5's log.
        self.fields: dict[str, Any] = {
            "source_identity": caller.subject and caller.subject.identity,
            "source_key": caller.key_fingerprint,
            "source_peer_addr": request.peer.address,
            "dest_authority": request.authority and request.authority[:_MAX_QUOTED_AUTHORITY],
        }

    async def allowed(self, row: PermissionRow, claim: Claim | None, way: dict[str, Any]) -> None:
        """Nothing is dialled until this has returned, and the record is durable."""
        audit = self._gate.audit
        details = {**self.fields, "policy_decision": "allow", **audit_fields(row), **way}
        try:
            await audit.room(AUDIT_DEADLINE_SECONDS)
            self._gate.record_missed_denials()
            self.record = audit.append("tunnel.allowed", details | _naming(claim))
            metrics.ALLOWED.inc()
            await audit.durable(AUDIT_DEADLINE_SECONDS)
        except AuditUnavailableError:
            raise RefusedError(Reason.AUDIT_UNAVAILABLE) from None

    def reached(self) -> None:
        """Only the first time counts: a database is dialled again to cancel a query."""
        if not self.has_reached:
            self.has_reached = True
            self._note_service("tunnel_opened", {})

    def not_reached(self, reason: str, detail: str) -> None:
        if not self.has_reached:
            self._note_service("tunnel_open_failed", {"reason": reason, "explanation": detail})
            self.service = None

    def accepted(self) -> None:
        metrics.OPEN_SECONDS.observe(time.monotonic() - self._started)
        if self._span:
            self._span.answered(200, {**self.fields, "policy_decision": "allow"})

    async def refused(self, refused: RefusedError, way: dict[str, Any]) -> None:
        reason = refused.denial.reason
        decision = "deny" if self.record is None else "allow"
        outcome = {"policy_decision": decision, "deny_reason": reason.value}
        if self.record is None:
            metrics.DENIED[reason].inc()
            about: dict[str, Any] = {"permission_id": refused.denial.permission_id}
            about |= _naming(refused.denial.claim)
            if policies := refused.denial.policies:
                about["policies"] = list(policies)
            self.record = await self._gate.record_denial({**self.fields, **outcome, **about, **way})
        else:
            self._record_closing(reason, 0, 0, None)
        if self.record is not None:
            self.not_reached(reason.value, refused.detail or reason.advice)
        log.info("refused", reason=reason, record=self.record, **self._brief())
        if self._span:
            self._span.answered(reason.status, {**self.fields, **outcome})

    def closed(self, carrier: Carrier, address: object) -> None:
        reason = carrier.reason
        outcome = self._record_closing(reason, carrier.bytes_up, carrier.bytes_down, address)
        if isinstance(reason, Reason):
            log.info("cut a tunnel", reason=reason, record=self.record, **self._brief())
        if self._span:
            self._span.closed(outcome)

    def refusal(self, refused: RefusedError, *, may_learn: bool) -> Refusal:
        reason = refused.denial.reason
        if reason.status in _UNTOLD and not may_learn:
            return Refusal(reason.status, _UNTOLD[reason.status], audit_id=self.record)
        has_destination = reason not in (Reason.METHOD_NOT_ALLOWED, Reason.BAD_DESTINATION)
        details = {
            "destination": has_destination and self.fields["dest_authority"],
            "permission": refused.denial.permission_id,
            **_naming(refused.denial.claim),
            "policy": ", ".join(refused.denial.policies),
            "detail": refused.detail,
        }
        lines = [reason.advice, *(f"{name}: {value}" for name, value in details.items() if value)]
        return Refusal(reason.status, reason.value, "\n".join(lines), self.record)

    def _record_closing(self, reason: str, up: int, down: int, address: object) -> dict[str, Any]:
        outcome = {
            "tunnel": self.record,
            "close_reason": str(reason),
            "dest_address": address and str(address),
            "bytes_client_to_dest": up,
            "bytes_dest_to_client": down,
            "duration_ms": int((time.monotonic() - self._started) * 1000),
        }
        self._gate.audit.append("tunnel.closed", {**self.fields, **outcome})
        self._gate.traffic.count_closed(reason, up, down)
        if self.has_reached:
            self._note_service("tunnel_closed", outcome)
        return outcome

    def _note_service(self, event: str, outcome: dict[str, Any]) -> None:
        if self.service is not None:
            caller = {"source_identity": self.fields["source_identity"], "tunnel": self.record}
            self._gate.audit.append(event, caller | self.service | outcome)

    def _brief(self) -> dict[str, Any]:
        return {
            "identity": self.fields["source_identity"],
            "destination": self.fields["dest_authority"],
        }


def _naming(claim: Claim | None) -> dict[str, str]:
    return {"claim": claim.key} if claim else {}
