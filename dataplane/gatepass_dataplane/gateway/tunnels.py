"""The one path of every connection: authenticate, authorize, record, and relay or inspect."""

import asyncio
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from gatepass.audit.log import AuditUnavailableError
from gatepass.destinations import Destination, parse_destination
from gatepass.errors import InvalidValueError
from gatepass.logs import get_logger
from gatepass.permissions.addresses import Address
from gatepass.permissions.claims import Claim
from gatepass.permissions.decision import Allow, Deny, Question, Verdict
from gatepass.permissions.reasons import Reason
from gatepass.refusals import Refusal
from gatepass.tunnel.relay import Relay
from gatepass.tunnel.server import Request
from gatepass_dataplane.gateway import metrics
from gatepass_dataplane.gateway.authorizer import Case
from gatepass_dataplane.gateway.detours import Detour
from gatepass_dataplane.gateway.gate import Gate
from gatepass_dataplane.gateway.inspection import (
    BackendTerms,
    Carrier,
    DatabaseCarrier,
    DatabaseTerms,
    Passage,
)
from gatepass_dataplane.gateway.upstreams import MAX_DIALLED, dial, resolve
from gatepass_dataplane.ledger import AUDIT_DEADLINE_SECONDS

_MAX_QUOTED_AUTHORITY = 300
_UNTOLD = {403: "forbidden", 502: "bad_gateway"}

log = get_logger()


class _RefusedError(Exception):
    def __init__(
        self,
        reason: Reason,
        permission_id: str | None = None,
        detail: str = "",
        claim: Claim | None = None,
    ) -> None:
        self.reason, self.permission_id = reason, permission_id
        self.detail, self.claim = detail, claim


@dataclass(slots=True)
class _Inspection:
    carrier: DatabaseCarrier
    terms: DatabaseTerms


async def handle(gate: Gate, request: Request) -> None:
    door = gate.reserved.get((request.authority or "").rpartition(":")[0])
    if door and request.method == "CONNECT":
        await door(request)
    else:
        await _Tunnel(gate, request).open()


class _Tunnel:
    __slots__ = (
        "_address",
        "_carrier",
        "_case",
        "_claim",
        "_fields",
        "_gate",
        "_inspection",
        "_reach",
        "_record",
        "_request",
        "_span",
        "_started",
        "_subject",
    )

    def __init__(self, gate: Gate, request: Request) -> None:
        caller = gate.caller(request.peer)
        self._gate = gate
        self._request = request
        self._subject = caller.subject
        self._started = time.monotonic()
        self._span = gate.tracer and gate.tracer.start(request.headers)
        self._case: Case | None = None
        self._record: str | None = None
        self._claim: Claim | None = None
        self._carrier: Carrier | None = None
        self._inspection: _Inspection | None = None
        self._reach: Sequence[Address] = ()  # the addresses that it may yet be connected to
        self._address: Address | None = None
        # The names are those of SL5's log.
        self._fields: dict[str, Any] = {
            "source_identity": caller.subject and caller.subject.identity,
            "source_key": caller.key_fingerprint,
            "source_peer_addr": request.peer.address,
            "dest_authority": request.authority and request.authority[:_MAX_QUOTED_AUTHORITY],
        }

    async def open(self) -> None:
        try:
            destination = self._destination()
            verdict = await self._authorize(destination)
            self._claim = verdict.claim
            # A Backend's requests go to its `url`, which is checked each time that it is dialled.
            if not (verdict.claim and verdict.claim.is_backend):
                self._reach = await self._addresses(destination, verdict)
            if verdict.rivals:
                await self._gate.whereabouts.refresh(verdict.rivals)
            self._check()
            await self._record_opening(verdict, self._reach)
            self._check()
            if self._claim is None:
                await self._relay(self._reach, destination.port)
            else:
                self._inspect(self._claim, destination, verdict)
        except _RefusedError as refused:
            await self._refuse(refused)
        finally:
            if self._carrier is None:
                self._release()

    def reconsider(self, verdict: Verdict) -> None:
        self.review()

    def review(self) -> None:
        if self._carrier is None or self._case is None:
            return
        if denial := self._objection():
            self._gate.watched.discard(self)
            self._carrier.cut(denial.reason)
            return
        self._watch()
        if self._claim and (inspection := self._inspection):
            terms = self._gate.terms.terms_for(self._claim)
            if isinstance(terms, DatabaseTerms) and terms is not inspection.terms:
                inspection.terms = terms
                inspection.carrier.use(terms)

    @property
    def rivals(self) -> Sequence[Claim]:
        verdict = self._case and self._case.verdict
        return verdict.rivals if isinstance(verdict, Allow) else ()

    def _destination(self) -> Destination:
        if self._request.method != "CONNECT":
            raise _RefusedError(Reason.METHOD_NOT_ALLOWED)
        try:
            destination = parse_destination(self._request.authority or "")
        except InvalidValueError as error:
            raise _RefusedError(Reason.BAD_DESTINATION, detail=str(error)) from None
        self._fields["dest_authority"] = str(destination)
        return destination

    async def _authorize(self, destination: Destination) -> Allow:
        if self._subject is None:
            raise _RefusedError(Reason.NO_IDENTITY)
        self._case = self._gate.authorizer.hold(Question(self._subject, destination), self)
        verdict = await self._gate.authorizer.admit(self._case)
        if isinstance(verdict, Deny):
            raise _RefusedError(verdict.reason, verdict.permission_id, claim=verdict.claim)
        return verdict

    async def _addresses(self, destination: Destination, verdict: Allow) -> list[Address]:
        """Only a permitted name is ever resolved: a DNS query is itself a way to send data out."""
        found = await resolve(destination.host, self._gate.resolver, self._dial_timeout)
        self._gate.whereabouts.learn(destination.host, found)
        found = found[:MAX_DIALLED]
        if allowed := [address for address in found if verdict.grant_for(address)]:
            return allowed
        self._fields["dest_addresses"] = list(map(str, found))
        reason = Reason.ADDRESS_NOT_ALLOWED if found else Reason.NAME_NOT_RESOLVED
        raise _RefusedError(reason, verdict.grants[0].row.permission_id)

    async def _record_opening(self, verdict: Allow, addresses: Sequence[Address]) -> None:
        """Nothing is dialled until the record of it is durable."""
        audit = self._gate.audit
        grant = verdict.grant_for(addresses[0]) if addresses else verdict.grants[0]
        assert grant is not None
        details = {
            **self._fields,
            "policy_decision": "allow",
            "permission_id": grant.row.permission_id,
            "dest_addresses": list(map(str, addresses)),
            **_naming(verdict.claim),
        }
        try:
            await audit.room(AUDIT_DEADLINE_SECONDS)
            self._gate.record_missed_denials()
            self._record = audit.append("tunnel.allowed", details)
            metrics.ALLOWED.inc()
            await audit.durable(AUDIT_DEADLINE_SECONDS)
        except AuditUnavailableError:
            raise _RefusedError(Reason.AUDIT_UNAVAILABLE) from None

    async def _relay(self, addresses: Sequence[Address], port: int) -> None:
        relay = Relay(self._request.stream, idle_timeout=self._idle_timeout, on_closed=self._closed)
        try:
            self._address = await dial(addresses, port, relay.far_protocol, self._dial_timeout)
        except OSError as error:
            why = "timed out" if isinstance(error, TimeoutError) else error.strerror or ""
            raise _RefusedError(Reason.UPSTREAM_UNREACHABLE, detail=why) from None
        self._reach = [self._address]
        self._start(relay)

    def _inspect(self, claim: Claim, destination: Destination, verdict: Allow) -> None:
        """Nothing is dialled here: the inspector may refuse the connection without its server."""

        async def connect(protocol: Callable[[], asyncio.Protocol]) -> None:
            self._address = await dial(self._reach, destination.port, protocol, self._dial_timeout)

        gate, terms = self._gate, self._gate.terms.terms_for(claim)
        assert self._record is not None
        passage = Passage(
            stream=self._request.stream,
            identity=self._fields["source_identity"],
            permission=verdict.grants[0].row.permission_id,
            destination=destination,
            record=self._record,
            dial=connect,
            idle_timeout=self._idle_timeout,
            on_closed=self._closed,
        )
        if isinstance(terms, BackendTerms) and gate.backends:
            self._start(gate.backends.open(passage, terms))
        elif isinstance(terms, DatabaseTerms) and gate.databases:
            self._inspection = _Inspection(gate.databases.open(passage, terms), terms)
            self._start(self._inspection.carrier)
        else:
            raise _RefusedError(Reason.CLAIM_NOT_READY, claim=claim)

    def _start(self, carrier: Carrier) -> None:
        self._carrier = carrier
        self._gate.traffic.open.add(carrier)
        if denial := self._objection():
            self._request.refuse(self._refusal(_RefusedError(denial.reason), self._record))
            carrier.cut(denial.reason)
            return
        if detour := self._detour():
            detour.record_doubts(self._gate.whereabouts, self._gate.repeats)
        self._watch()
        self._request.accept()
        metrics.OPEN_SECONDS.observe(time.monotonic() - self._started)
        if self._span:
            self._span.answered(200, {**self._fields, "policy_decision": "allow"})
        carrier.start()

    def _watch(self) -> None:
        if self._claim or self.rivals:
            self._gate.watched.add(self)
        else:
            self._gate.watched.discard(self)
        if self.rivals and self._gate.whereabouts.are_new(self.rivals):
            self._gate.rivals_changed.set()

    def _check(self) -> None:
        """The verdict may have changed during any wait."""
        if denial := self._objection():
            raise _RefusedError(denial.reason, denial.permission_id, claim=denial.claim)

    def _objection(self) -> Deny | None:
        """Why the tunnel may not open, or not stay open, as things stand now."""
        assert self._case is not None
        verdict, claim = self._case.verdict, self._claim
        if isinstance(verdict, Deny):
            return verdict
        permission = verdict.grants[0].row.permission_id
        if not all(map(verdict.grant_for, self._reach)):
            return Deny(Reason.ADDRESS_NOT_ALLOWED, permission)
        if (claim and claim.key) != (verdict.claim and verdict.claim.key):
            return Deny(Reason.CLAIM_CHANGED, permission, verdict.claim)
        if claim and isinstance(reason := self._gate.terms.terms_for(claim), Reason):
            # A deleted claim's secrets may go a moment before it does.
            return Deny(Reason.CLAIM_CHANGED if self._carrier else reason, permission, claim)
        if (detour := self._detour()) is None:
            return None
        denial = detour.objection(self._gate.whereabouts)
        rival = denial.claim if denial and denial.reason is Reason.ADDRESS_CLAIMED else None
        if rival and not rival.is_backend:
            detour.record_attempt(rival, self._gate.repeats)
        return denial

    def _detour(self) -> Detour | None:
        case = self._case
        if case is None or isinstance(case.verdict, Deny) or not case.verdict.rivals:
            return None
        return Detour(case.question, case.verdict, self._reach, is_open=self._carrier is not None)

    async def _refuse(self, refused: _RefusedError) -> None:
        if self._record is None:
            record = await self._record_denial(refused)
        else:
            record = self._record
            self._record_closing(refused.reason, 0, 0)
        log.info("refused", reason=refused.reason, record=record, **self._brief())
        self._request.refuse(self._refusal(refused, record))
        if self._span:
            decision = "deny" if self._record is None else "allow"
            outcome = {"policy_decision": decision, "deny_reason": refused.reason.value}
            self._span.answered(refused.reason.status, {**self._fields, **outcome})

    async def _record_denial(self, refused: _RefusedError) -> str | None:
        metrics.DENIED[refused.reason].inc()
        details = {
            **self._fields,
            "policy_decision": "deny",
            "deny_reason": refused.reason.value,
            "permission_id": refused.permission_id,
            **_naming(refused.claim),
        }
        return await self._gate.record_denial(details)

    def _refusal(self, refused: _RefusedError, record: str | None) -> Refusal:
        reason = refused.reason
        if reason.status in _UNTOLD and not self._may_learn(reason):
            return Refusal(reason.status, _UNTOLD[reason.status], audit_id=record)
        details = {
            "destination": self._case and self._case.question.destination,
            "permission": refused.permission_id,
            **_naming(refused.claim),
            "detail": refused.detail,
        }
        lines = [reason.advice, *(f"{name}: {value}" for name, value in details.items() if value)]
        return Refusal(reason.status, reason.value, "\n".join(lines), record)

    def _may_learn(self, reason: Reason) -> bool:
        """SL5 tells nobody why. We tell whoever holds a permission, or may for all we can see."""
        if self._gate.authorizer.bundle is None or self._case is None:
            return False
        evidence = self._case.evidence
        return reason is Reason.REGISTRY_UNAVAILABLE or bool(evidence and evidence.subject_is_known)

    def _closed(self, carrier: Carrier) -> None:
        self._gate.traffic.open.discard(carrier)
        if not self._gate.traffic.open:
            self._gate.emptied.set()
        self._release()
        outcome = self._record_closing(carrier.reason, carrier.bytes_up, carrier.bytes_down)
        if isinstance(carrier.reason, Reason):
            log.info("cut a tunnel", reason=carrier.reason, record=self._record, **self._brief())
        if self._span:
            self._span.closed(outcome)

    def _record_closing(self, reason: str, up: int, down: int) -> dict[str, Any]:
        outcome = {
            "tunnel": self._record,
            "close_reason": str(reason),
            "dest_address": self._address and str(self._address),
            "bytes_client_to_dest": up,
            "bytes_dest_to_client": down,
            "duration_ms": int((time.monotonic() - self._started) * 1000),
        }
        self._gate.audit.append("tunnel.closed", {**self._fields, **outcome})
        self._gate.traffic.count_closed(reason, up, down)
        return outcome

    def _release(self) -> None:
        if self._case is not None:
            self._gate.authorizer.release(self._case, self)
        self._gate.watched.discard(self)
        self._case = self._carrier = self._inspection = None

    def _brief(self) -> dict[str, Any]:
        return {
            "identity": self._fields["source_identity"],
            "destination": self._fields["dest_authority"],
        }

    @property
    def _dial_timeout(self) -> float:
        return self._gate.authorizer.settings.dial_timeout.total_seconds()

    @property
    def _idle_timeout(self) -> float:
        return self._gate.authorizer.settings.idle_timeout.total_seconds()


def _naming(claim: Claim | None) -> dict[str, str]:
    return {"claim": claim.key} if claim else {}
