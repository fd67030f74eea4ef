"""The one path of every admitted request, whichever way it came: check, add, record, forward."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from json.encoder import encode_basestring_ascii as quoted
from typing import Any

from gatepass.aauth.messages import Message
from gatepass.audit.details import decode_details, encode_details
from gatepass.audit.log import AuditLog, AuditUnavailableError
from gatepass.errors import InvalidValueError
from gatepass.http.paths import Path
from gatepass.logs import get_logger
from gatepass_dataplane.backends.callers import Caller
from gatepass_dataplane.backends.targets import Target
from gatepass_dataplane.http.exchanges import Exchange, Request
from gatepass_dataplane.http.problems import Headers, ProblemError
from gatepass_dataplane.http.reasons import Reason, internal_error
from gatepass_dataplane.ledger import AUDIT_DEADLINE_SECONDS, Ledger

ROUTED, FAILED, STREAM_CLOSED = "proxy_http_routed", "proxy_http_failed", "proxy_http_stream_closed"
OUTCOMES = "routed", "denied", "failed"
OUTSIDE_DENIALS_AT_ONCE = 1000
OUTSIDE_DENIALS_PER_SECOND = 20
"""Anyone can cause these, so those beyond are counted, and not recorded one by one."""
_MAX_QUOTED = 1024

log = get_logger()

Lookup = Callable[[], Target]
"""The Backend's latest form. Raises `ProblemError` if the caller may no longer have it."""


class Forwarder:
    def __init__(self, audit: AuditLog) -> None:
        self.ledger = Ledger(audit)
        self.streams: set[_Run] = set()
        """Those that have lasted long enough to be recorded, and to be worth reviewing."""
        self._tasks: set[asyncio.Task[None]] = set()
        self._outside_denials, self._denied_at = 0.0, time.monotonic()

    def forward(self, exchange: Exchange, caller: Caller, path: Path, lookup: Lookup) -> None:
        """Raises the `ProblemError` of a request that policy denies."""
        target, request = lookup(), exchange.request
        target.rules.check(request.method, path)
        headers = _headers_for(target, request, caller)
        run = _Run(self, exchange, caller, path, target, lookup)
        if target.must_wait or not self.ledger.audit.has_room():
            self.in_background(run.send_slowly(headers), exchange)
        else:
            self.ledger.watch(run)
            run.send(headers)

    def refuse(self, exchange: Exchange, details: str, problem: ProblemError) -> None:
        """`details` is the start of a JSON object, as a `Caller`'s is."""
        path = exchange.request.target.partition(b"?")[0][:_MAX_QUOTED]
        record = self.note_denial(f"{details},{_about(exchange.request, path)}", problem)
        exchange.answer(*problem.as_response(record))

    def note_denial(self, details: str, problem: ProblemError) -> str | None:
        self.ledger.decisions["denied"] += 1
        fields = decode_details(details + "}") | {"policy_decision": "deny", **_why(problem)}
        fields["status"] = problem.status
        if "tunnel" in fields or self._may_record_outside_denial():
            return self.ledger.note(FAILED, fields)
        return self.ledger.repeats.note(FAILED, (fields.get("route"), problem.reason), fields)

    def in_background(self, work: Coroutine[Any, Any, None], exchange: Exchange) -> None:
        def done(task: asyncio.Task[None]) -> None:
            self._tasks.remove(task)
            if not task.cancelled() and (error := task.exception()):
                log.error("a request failed", exc_info=error)
                exchange.answer(*internal_error().as_response(None))

        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(done)

    def review(self) -> None:
        for run in list(self.streams):
            run.review()

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self.ledger.repeats.flush()

    def _may_record_outside_denial(self) -> bool:
        now = time.monotonic()
        forgotten = (now - self._denied_at) * OUTSIDE_DENIALS_PER_SECOND
        self._outside_denials, self._denied_at = max(0.0, self._outside_denials - forgotten), now
        if self._outside_denials + 1 > OUTSIDE_DENIALS_AT_ONCE:
            return False
        self._outside_denials += 1
        return True


class _Run:
    __slots__ = (
        "_caller",
        "_exchange",
        "_lookup",
        "_owner",
        "_path",
        "_record",
        "_target",
        "started",
    )

    def __init__(
        self,
        owner: Forwarder,
        exchange: Exchange,
        caller: Caller,
        path: Path,
        target: Target,
        lookup: Lookup,
    ) -> None:
        self._owner, self._exchange, self._caller = owner, exchange, caller
        self._path, self._target, self._lookup = path, target, lookup
        self._record: str | None = None
        self.started = time.monotonic()

    def send(self, headers: Headers) -> None:
        target = self._target
        pool = target.outside_pool if self._caller.is_outside else target.pool
        self._exchange.forward(pool, self._outgoing(), headers, target.limits, self._ended)

    async def send_slowly(self, headers: Headers) -> None:
        """Nothing is sent that cannot be recorded, and under `strict`, that has not been."""
        audit, target = self._owner.ledger.audit, self._target
        try:
            await audit.room(AUDIT_DEADLINE_SECONDS)  # a body that fails is recorded too
            has_body = target.signer and self._exchange.request.length != 0
            body = await self._exchange.read_body(target.limits) if has_body else None
            await audit.room(AUDIT_DEADLINE_SECONDS)
            if target.terms.settings.strict_audit:
                self._write_early()
                await audit.durable(AUDIT_DEADLINE_SECONDS)
            if (latest := self._latest()) is not target:
                self._target = latest
                headers = _headers_for(latest, self._exchange.request, self._caller)
            headers += self._signature(latest, headers, body)
        except AuditUnavailableError:
            unrecordable = Reason.AUDIT_UNAVAILABLE.problem("Gatepass cannot write its audit log.")
            if self._record is None:
                self._owner.refuse(self._exchange, self._caller.details, unrecordable)
            else:
                self._ended(unrecordable)
        except ProblemError as problem:
            self._ended(problem)
        else:
            if self._record is None:
                self._owner.ledger.watch(self)
            self.send(headers)

    def record_early(self) -> None:
        del self._owner.ledger.unrecorded[self]
        self._write_early()
        self.review()

    def review(self) -> None:
        try:
            self._latest()
        except ProblemError as problem:
            self._exchange.cut(problem)

    def _latest(self) -> Target:
        """A request goes on only while a new one like it would be allowed to the same place."""
        latest, terms = self._lookup(), self._target.terms
        if latest is not self._target:
            if not latest.terms.continues(terms):
                raise Reason.POLICY_CHANGED.problem("The Backend has changed. Ask again.")
            latest.rules.check(self._exchange.request.method, self._path)
        return latest

    def _outgoing(self) -> bytes:
        _, mark, query = self._exchange.request.target.partition(b"?")
        return self._target.prefix + self._path.normal + mark + query

    def _signature(self, target: Target, headers: Headers, body: bytes | None) -> Headers:
        if target.signer is None:
            return []
        url, method = target.terms.spec.url, self._exchange.request.method
        where = url.authority.encode(), self._outgoing()
        message = Message(method, *where, headers, url.scheme.encode(), len(body or b""))
        try:
            return target.signer.sign(message, body, time.time())
        except InvalidValueError as error:
            raise Reason.CANNOT_SIGN.problem(str(error)) from None

    def _write_early(self) -> None:
        self._record = self._write(ROUTED, '"result":"running"')
        self._owner.streams.add(self)

    def _ended(self, problem: ProblemError | None) -> None:
        exchange, owner = self._exchange, self._owner
        owner.ledger.decisions["failed" if problem else "routed"] += 1
        outcome = (
            f'"status":{exchange.status or (problem and problem.status)},'
            f'"request_bytes":{exchange.bytes_up},"response_bytes":{exchange.bytes_down},'
            f'"duration_ms":{int((time.monotonic() - self.started) * 1000)}'
        )
        if self._record is None:
            owner.ledger.unrecorded.pop(self, None)
            if problem is None:
                self._write(ROUTED, f'"result":"completed",{outcome}')
                return
        else:
            owner.streams.discard(self)
            reason = problem.reason if problem else "completed"
            outcome += f',"record":{quoted(self._record)},"close_reason":{quoted(reason)}'
        if problem is None:
            self._write(STREAM_CLOSED, outcome)
            return
        outcome += f",{encode_details(_why(problem))[1:-1]}"
        record = self._write(STREAM_CLOSED if self._record and exchange.status else FAILED, outcome)
        exchange.answer(*problem.as_response(record))

    def _write(self, event: str, outcome: str) -> str:
        about = _about(self._exchange.request, self._path.normal)
        text = f'{self._caller.details},{self._target.details},{about},"policy_decision":"allow"'
        return self._owner.ledger.audit.append_encoded(event, f"{text},{outcome}}}")


def _headers_for(target: Target, request: Request, caller: Caller) -> Headers:
    headers = target.rules.headers_to_send(request.headers, may_override=not caller.is_outside)
    if target.mints:
        headers += caller.headers
    headers += target.credential
    return headers


def _about(request: Request, path: bytes) -> str:
    """The query is left out: callers put secrets there."""
    method = quoted(request.method[:_MAX_QUOTED].decode("latin-1"))
    host = quoted(request.authority[:_MAX_QUOTED].decode("latin-1"))
    return f'"method":{method},"host":{host},"path":{quoted(path.decode("latin-1"))}'


def _why(problem: ProblemError) -> dict[str, str]:
    return {"error_kind": problem.kind, "reason": problem.reason, "explanation": problem.detail}
