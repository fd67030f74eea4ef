"""The one path of every connection: authenticate, authorize, record, reach the upstream, relay."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

from gatepass.audit.log import AuditLog, AuditUnavailableError
from gatepass.destinations import Destination, parse_destination
from gatepass.errors import InvalidValueError
from gatepass.logs import get_logger
from gatepass.permissions.addresses import Address
from gatepass.permissions.decision import Allow, Deny, Question, Verdict
from gatepass.permissions.reasons import Reason
from gatepass.refusals import Refusal
from gatepass.service import wait_for_event
from gatepass.tunnel.relay import Relay
from gatepass.tunnel.server import Peer, Request
from gatepass_dataplane.gateway import metrics
from gatepass_dataplane.gateway.authorizer import Authorizer, Case
from gatepass_dataplane.gateway.callers import Caller, identify
from gatepass_dataplane.gateway.upstreams import Resolver, dial, resolve

if TYPE_CHECKING:
    from gatepass_dataplane.gateway.tracing import Tracer

_AUDIT_DEADLINE_SECONDS = 3.0
_MAX_QUOTED_AUTHORITY = 300
_UNTOLD = {403: "forbidden", 502: "bad_gateway"}

log = get_logger()


class _RefusedError(Exception):
    def __init__(self, reason: Reason, permission_id: str | None = None, detail: str = "") -> None:
        self.reason, self.permission_id, self.detail = reason, permission_id, detail


@dataclass(eq=False)
class Gate:
    """What all tunnels share."""

    authorizer: Authorizer
    audit: AuditLog
    resolver: Resolver
    tracer: "Tracer | None" = None
    traffic: metrics.Traffic = field(default_factory=metrics.Traffic)
    emptied: asyncio.Event = field(default_factory=asyncio.Event)
    _unrecorded_denials: int = 0
    _callers: WeakKeyDictionary[Peer, Caller] = field(default_factory=WeakKeyDictionary)

    async def handle(self, request: Request) -> None:
        await _Tunnel(self, request).open()

    async def finish(self, timeout: float) -> None:
        """A relay outlives its stream while a slow upstream takes the tail. Wait, then cut."""
        if self.traffic.open:
            self.emptied.clear()
            await wait_for_event(self.emptied, timeout)
        for relay in list(self.traffic.open):
            relay.cut("shutdown")
        await asyncio.sleep(0)  # for their closing records

    async def record_denial(self, details: Mapping[str, object]) -> str | None:
        """A denial stands even if the log has no room for it. Then it is recorded as a count."""
        try:
            await self.audit.room(_AUDIT_DEADLINE_SECONDS)
        except AuditUnavailableError:
            self._unrecorded_denials += 1
            return None
        self.record_missed_denials()
        record = self.audit.append("tunnel.denied", details)
        with suppress(AuditUnavailableError):
            await self.audit.durable(_AUDIT_DEADLINE_SECONDS)
        return record

    def record_missed_denials(self) -> None:
        if self._unrecorded_denials:
            self.audit.append("tunnel.denied_while_full", {"count": self._unrecorded_denials})
            self._unrecorded_denials = 0

    def caller(self, peer: Peer) -> Caller:
        caller, oid = self._callers.get(peer), self.authorizer.settings.identity_oid
        if caller is None or caller.identity_oid != oid:
            caller = self._callers[peer] = identify(peer.certificate_der, oid)
        return caller


class _Tunnel:
    __slots__ = (
        "_address",
        "_case",
        "_fields",
        "_gate",
        "_record",
        "_relay",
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
        self._relay: Relay | None = None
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
            addresses = await self._addresses(destination, verdict)
            await self._record_opening(verdict, addresses)
            await self._connect(addresses, destination.port)
        except _RefusedError as refused:
            await self._refuse(refused)
        finally:
            if self._address is None:
                self._release()

    def reconsider(self, verdict: Verdict) -> None:
        if self._relay and self._address and (denial := _objection(verdict, self._address)):
            self._relay.cut(denial.reason)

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
            raise _RefusedError(verdict.reason, verdict.permission_id)
        return verdict

    async def _addresses(self, destination: Destination, verdict: Allow) -> list[Address]:
        """Only a permitted name is ever resolved: a DNS query is itself a way to send data out."""
        found = await resolve(destination.host, self._gate.resolver, self._dial_timeout)
        if allowed := [address for address in found if verdict.grant_for(address)]:
            return allowed
        self._fields["dest_addresses"] = list(map(str, found))
        reason = Reason.ADDRESS_NOT_ALLOWED if found else Reason.NAME_NOT_RESOLVED
        raise _RefusedError(reason, verdict.grants[0].row.permission_id)

    async def _record_opening(self, verdict: Allow, addresses: Sequence[Address]) -> None:
        """Nothing is dialled until the record of it is durable."""
        audit, grant = self._gate.audit, verdict.grant_for(addresses[0])
        assert grant is not None
        details = {
            **self._fields,
            "policy_decision": "allow",
            "permission_id": grant.row.permission_id,
            "dest_addresses": list(map(str, addresses)),
        }
        try:
            await audit.room(_AUDIT_DEADLINE_SECONDS)
            self._gate.record_missed_denials()
            self._record = audit.append("tunnel.allowed", details)
            metrics.ALLOWED.inc()
            await audit.durable(_AUDIT_DEADLINE_SECONDS)
        except AuditUnavailableError:
            raise _RefusedError(Reason.AUDIT_UNAVAILABLE) from None

    async def _connect(self, addresses: Sequence[Address], port: int) -> None:
        gate, request = self._gate, self._request
        self._check_again(addresses[0])
        idle_timeout = gate.authorizer.settings.idle_timeout.total_seconds()
        relay = self._relay = Relay(
            request.stream, idle_timeout=idle_timeout, on_closed=self._closed
        )
        try:
            address = await dial(addresses, port, relay.far_protocol, self._dial_timeout)
        except OSError as error:
            why = "timed out" if isinstance(error, TimeoutError) else error.strerror or ""
            raise _RefusedError(Reason.UPSTREAM_UNREACHABLE, detail=why) from None
        self._address = address
        gate.traffic.open.add(relay)
        assert self._case is not None
        if denial := _objection(self._case.verdict, address):
            request.refuse(self._refusal(_RefusedError(denial.reason), self._record))
            relay.cut(denial.reason)
            return
        request.accept()
        metrics.OPEN_SECONDS.observe(time.monotonic() - self._started)
        if self._span:
            self._span.answered(200, {**self._fields, "policy_decision": "allow"})
        relay.start()

    def _check_again(self, address: Address) -> None:
        """The verdict may have changed while the record was being written."""
        assert self._case is not None
        if denial := _objection(self._case.verdict, address):
            raise _RefusedError(denial.reason, denial.permission_id)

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
        }
        return await self._gate.record_denial(details)

    def _refusal(self, refused: _RefusedError, record: str | None) -> Refusal:
        reason = refused.reason
        if reason.status in _UNTOLD and not self._may_learn(reason):
            return Refusal(reason.status, _UNTOLD[reason.status], audit_id=record)
        details = {
            "destination": self._case and self._case.question.destination,
            "permission": refused.permission_id,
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

    def _closed(self, relay: Relay) -> None:
        self._gate.traffic.open.discard(relay)
        if not self._gate.traffic.open:
            self._gate.emptied.set()
        self._release()
        outcome = self._record_closing(relay.reason, relay.bytes_up, relay.bytes_down)
        if isinstance(relay.reason, Reason):
            log.info("cut a tunnel", reason=relay.reason, record=self._record, **self._brief())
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
        self._case = self._relay = None

    def _brief(self) -> dict[str, Any]:
        return {
            "identity": self._fields["source_identity"],
            "destination": self._fields["dest_authority"],
        }

    @property
    def _dial_timeout(self) -> float:
        return self._gate.authorizer.settings.dial_timeout.total_seconds()


def _objection(verdict: Verdict, address: Address) -> Deny | None:
    if isinstance(verdict, Deny):
        return verdict
    return None if verdict.grant_for(address) else Deny(Reason.ADDRESS_NOT_ALLOWED)
