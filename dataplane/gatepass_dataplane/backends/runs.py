"""One admitted request, from its sending to its last audit record."""

import time
from collections.abc import Sequence
from json.encoder import encode_basestring_ascii as quoted
from typing import TYPE_CHECKING, Protocol

from gatepass.aauth.messages import Message
from gatepass.audit.details import encode_details
from gatepass.audit.log import AuditUnavailableError
from gatepass.errors import InvalidValueError
from gatepass_dataplane.backends import records
from gatepass_dataplane.backends.asks import Ask
from gatepass_dataplane.backends.callers import Caller
from gatepass_dataplane.backends.outlets import Outlet
from gatepass_dataplane.backends.targets import Target
from gatepass_dataplane.http.exchanges import Exchange
from gatepass_dataplane.http.problems import Headers, ProblemError
from gatepass_dataplane.http.reasons import Reason
from gatepass_dataplane.ledger import AUDIT_DEADLINE_SECONDS

if TYPE_CHECKING:
    from gatepass_dataplane.backends.forwarding import Forwarder


class Entrance(Protocol):
    """How a request came in. Both raise `ProblemError` if it may no longer."""

    def target(self) -> Target:
        """The Backend's latest form."""

    def renewed(self, caller: Caller) -> Sequence[Caller]: ...


class Run:
    __slots__ = (
        "_ask",
        "_caller",
        "_entrance",
        "_exchange",
        "_outlet",
        "_owner",
        "_record",
        "_target",
        "started",
    )

    def __init__(
        self,
        owner: "Forwarder",
        exchange: Exchange,
        ask: Ask,
        caller: Caller,
        target: Target,
        outlet: Outlet,
        entrance: Entrance,
    ) -> None:
        self._owner, self._exchange, self._ask, self._entrance = owner, exchange, ask, entrance
        self._caller, self._target, self._outlet = caller, target, outlet
        self._record: str | None = None
        self.started = time.monotonic()

    def send(self, headers: Headers) -> None:
        ask, outlet = self._ask, self._outlet
        pool = self._target.upstreams.pool(outlet, self._caller, ask)
        limits = ask.lowered(outlet.limits)
        self._exchange.forward(pool, self._outgoing(), headers, limits, self._ended)

    async def send_slowly(self) -> None:
        """Nothing is sent that cannot be recorded, and under `strict`, that has not been."""
        audit, target, ask = self._owner.ledger.audit, self._target, self._ask
        try:
            await audit.room(AUDIT_DEADLINE_SECONDS)  # a body that fails is recorded too
            body = None
            if target.signer and ask.request.length != 0:
                body = await self._exchange.read_body(ask.lowered(self._outlet.limits))
            await audit.room(AUDIT_DEADLINE_SECONDS)
            if target.terms.settings.strict_audit:
                self._write_early()
                await audit.durable(AUDIT_DEADLINE_SECONDS)
            self._caller, self._target, self._outlet = self._latest()
            headers = self.headers()
            headers += self._signature(headers, body)
        except AuditUnavailableError:
            unrecordable = Reason.AUDIT_UNAVAILABLE.problem("Gatepass cannot write its audit log.")
            if self._record is None:
                details = f"{self._caller.details},{self._outlet.details}"
                self._owner.refuse(self._exchange, details, unrecordable)
            else:
                self._ended(unrecordable)
        except ProblemError as problem:
            self._ended(problem)
        else:
            if self._record is None:
                self._owner.ledger.watch(self)
            self.send(headers)

    def headers(self) -> Headers:
        outlet = self._outlet
        headers = outlet.sieve.kept(self._ask.request.headers)
        if outlet.mints:
            headers += self._caller.headers
        headers += self._target.credential
        return headers

    def record_early(self) -> None:
        del self._owner.ledger.unrecorded[self]
        self._write_early()
        self.review()

    def review(self) -> None:
        try:
            self._latest()
        except ProblemError as problem:
            self._exchange.cut(problem)

    def _latest(self) -> tuple[Caller, Target, Outlet]:
        """A request goes on only while a new one like it would be allowed to the same place."""
        ask, target, outlet = self._ask, self._entrance.target(), self._outlet
        if target is not self._target:
            terms, earlier = target.terms, self._target.terms
            if terms.spec.kind != earlier.spec.kind or not terms.continues(earlier):
                raise Reason.POLICY_CHANGED.problem("The Backend has changed. Ask again.")
            target.rules.check(ask)
            outlet = target.upstreams.again(outlet, ask)
        caller = target.admit(self._entrance.renewed(self._caller), outlet, ask)
        if target.impersonates and caller.headers != self._caller.headers:
            raise Reason.POLICY_CHANGED.problem("The caller goes by another name now. Ask again.")
        if caller.until is not None:
            self._owner.review_at(caller.until)
        return caller, target, outlet

    def _outgoing(self) -> bytes:
        _, mark, query = self._ask.request.target.partition(b"?")
        return self._outlet.prefix + self._ask.path.normal + mark + query

    def _signature(self, headers: Headers, body: bytes | None) -> Headers:
        if (signer := self._target.signer) is None:
            return []
        outlet, method = self._outlet, self._ask.request.method
        where = outlet.authority, self._outgoing()
        message = Message(method, *where, headers, outlet.scheme, len(body or b""))
        try:
            return signer.sign(message, body, time.time())
        except InvalidValueError as error:
            raise Reason.CANNOT_SIGN.problem(str(error)) from None

    def _write_early(self) -> None:
        self._record = self._write(records.ROUTED, '"result":"running"')
        self._owner.streams.add(self)

    def _ended(self, problem: ProblemError | None) -> None:
        exchange, owner = self._exchange, self._owner
        owner.ledger.decisions["failed" if problem else "routed"] += 1
        outcome = self._outcome(problem)
        if self._record is None:
            owner.ledger.unrecorded.pop(self, None)
            if problem is None:
                self._write(records.ROUTED, f'"result":"completed",{outcome}')
                return
        else:
            owner.streams.discard(self)
        has_streamed = self._record and exchange.status
        self._conclude(records.STREAM_CLOSED if has_streamed else records.FAILED, outcome, problem)

    def _outcome(self, problem: ProblemError | None) -> str:
        exchange = self._exchange
        return (
            f'"status":{exchange.status or (problem and problem.status)},'
            f'"request_bytes":{exchange.bytes_up},"response_bytes":{exchange.bytes_down},'
            f'"duration_ms":{int((time.monotonic() - self.started) * 1000)}'
        )

    def _conclude(self, event: str, outcome: str, problem: ProblemError | None) -> None:
        if self._record is not None:
            reason = problem.reason if problem else "completed"
            outcome += f',"record":{quoted(self._record)},"close_reason":{quoted(reason)}'
        if problem is None:
            self._write(event, outcome)
        else:
            record = self._write(event, f"{outcome},{encode_details(records.why(problem))[1:-1]}")
            self._exchange.answer(
                *problem.as_response(record, is_stranger=self._caller.row is None)
            )

    def _write(self, event: str, outcome: str) -> str:
        ask = self._ask
        about = records.about(ask.request, ask.path.normal, ask.choices.hint)
        text = f'{self._caller.details},{self._outlet.details},{about},"policy_decision":"allow"'
        return self._owner.ledger.audit.append_encoded(event, f"{text},{outcome}}}")


class SocketRun(Run):
    """To a Backend of kind `ws`. It is recorded as a tunnel is: once it is open, or has failed."""

    __slots__ = ()

    def record_early(self) -> None:
        if self._exchange.status is None:
            self.review()  # It stays with the ledger, which will ask again.
        else:
            super().record_early()

    def _write_early(self) -> None:
        self._record = self._write(records.OPENED, '"result":"running"')
        self._owner.streams.add(self)

    def _ended(self, problem: ProblemError | None) -> None:
        exchange, owner = self._exchange, self._owner
        owner.ledger.decisions["failed" if problem else "routed"] += 1
        owner.ledger.unrecorded.pop(self, None)
        event, outcome = records.OPEN_FAILED, self._outcome(problem)
        if exchange.status == 101:
            if self._record is None:
                self._write_early()
            event = records.CLOSED
            outcome += f',"bytes_client_to_dest":{exchange.bytes_up}'
            outcome += f',"bytes_dest_to_client":{exchange.bytes_down}'
        owner.streams.discard(self)
        self._conclude(event, outcome, problem)
