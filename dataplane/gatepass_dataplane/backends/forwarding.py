"""The one path of every admitted request, whichever way it came: check, add, record, forward."""

import asyncio
import time
from collections.abc import Callable, Coroutine, Sequence
from datetime import datetime
from typing import Any

from gatepass.audit.details import decode_details
from gatepass.audit.log import AuditLog
from gatepass.logs import get_logger
from gatepass.times import utc_now
from gatepass_dataplane.backends import records
from gatepass_dataplane.backends.asks import Ask
from gatepass_dataplane.backends.callers import Caller
from gatepass_dataplane.backends.runs import Entrance, Run, SocketRun
from gatepass_dataplane.http.exchanges import Exchange
from gatepass_dataplane.http.problems import ProblemError
from gatepass_dataplane.http.reasons import internal_error
from gatepass_dataplane.ledger import Ledger

OUTCOMES = "routed", "denied", "failed"
OUTSIDE_DENIALS_AT_ONCE = 1000
OUTSIDE_DENIALS_PER_SECOND = 20
"""Anyone can cause these, so those beyond are counted, and not recorded one by one."""

_SOONEST_SECONDS = 0.1

log = get_logger()


class Forwarder:
    def __init__(self, audit: AuditLog) -> None:
        self.ledger = Ledger(audit)
        self.streams: set[Run] = set()
        """Those that have lasted long enough to be recorded, and to be worth reviewing."""
        self.readers: dict[str, Callable[[Exchange, Ask, Sequence[Caller], Entrance], None]] = {}
        """By kind of Backend: what reads a request's body, and then makes its `Run` itself."""
        self._tasks: set[asyncio.Task[None]] = set()
        self._outside_denials, self._denied_at = 0.0, time.monotonic()
        self._is_review_due = False
        self._alarm: tuple[datetime, asyncio.TimerHandle] | None = None

    def forward(
        self, exchange: Exchange, ask: Ask, callers: Sequence[Caller], entrance: Entrance
    ) -> None:
        """Under the first of `callers` that may. Raises `ProblemError` if there is no Backend."""
        target, outlet = entrance.target(), None
        if (reader := self.readers.get(target.terms.spec.kind)) and callers[0].row:
            reader(exchange, ask, callers, entrance)
            return
        try:
            target.rules.check(ask)
            outlet = target.upstreams.choose(ask)
            caller = target.admit(callers, outlet, ask)
        except ProblemError as problem:
            details = f"{callers[0].details},{(outlet or target).details}{target.about(ask)}"
            self.refuse(
                exchange, details, problem, ask.choices.hint, is_stranger=callers[0].row is None
            )
            return
        kind = SocketRun if target.is_ws else Run
        run = kind(self, exchange, ask, caller, target, outlet, entrance)
        if target.must_wait or not self.ledger.audit.has_room():
            self.in_background(run.send_slowly(), exchange)
        else:
            self.ledger.watch(run)
            run.send(run.headers())

    def refuse(
        self,
        exchange: Exchange,
        details: str,
        problem: ProblemError,
        hint: str | None = None,
        *,
        is_stranger: bool = False,
    ) -> None:
        """`details` is the start of a JSON object, as a `Caller`'s is."""
        path = exchange.request.target.partition(b"?")[0][: records.MAX_QUOTED]
        about = records.about(exchange.request, path, hint)
        record = self.note_denial(f"{details},{about}", problem)
        exchange.answer(*problem.as_response(record, is_stranger=is_stranger))

    def note_denial(self, details: str, problem: ProblemError) -> str | None:
        self.ledger.decisions["denied"] += 1
        fields = decode_details(details + "}") | {"policy_decision": "deny", **records.why(problem)}
        fields["status"] = problem.status
        event = records.OPEN_FAILED if "protocol" in fields else records.FAILED
        if "tunnel" in fields or self._may_record_outside_denial():
            return self.ledger.note(event, fields)
        return self.ledger.repeats.note(event, (fields.get("route"), problem.reason), fields)

    def in_background(self, work: Coroutine[Any, Any, None], exchange: Exchange) -> None:
        def done(task: asyncio.Task[None]) -> None:
            self._tasks.remove(task)
            if not task.cancelled() and (error := task.exception()):
                log.error("a request failed", exc_info=error)
                exchange.answer(*internal_error().as_response(None))

        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(done)

    def review_soon(self) -> None:
        """Once, however many tunnels' permissions change together."""
        if not self._is_review_due:
            self._is_review_due = True
            asyncio.get_running_loop().call_soon(self.review)

    def review_at(self, moment: datetime) -> None:
        """Only the earliest is kept: each stream asks again as it is reviewed."""
        if self._alarm is None or moment < self._alarm[0]:
            self._cancel_alarm()
            delay = max((moment - utc_now()).total_seconds(), _SOONEST_SECONDS)
            self._alarm = moment, asyncio.get_running_loop().call_later(delay, self.review)

    def review(self) -> None:
        self._cancel_alarm()
        self._is_review_due = False
        for run in list(self.streams):
            run.review()

    async def close(self) -> None:
        self._cancel_alarm()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self.ledger.repeats.flush()

    def _cancel_alarm(self) -> None:
        if self._alarm is not None:
            self._alarm[1].cancel()
            self._alarm = None

    def _may_record_outside_denial(self) -> bool:
        now = time.monotonic()
        forgotten = (now - self._denied_at) * OUTSIDE_DENIALS_PER_SECOND
        self._outside_denials, self._denied_at = max(0.0, self._outside_denials - forgotten), now
        if self._outside_denials + 1 > OUTSIDE_DENIALS_AT_ONCE:
            return False
        self._outside_denials += 1
        return True
