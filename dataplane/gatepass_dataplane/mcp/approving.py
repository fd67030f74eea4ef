"""Asking people about one call of a tool, while its client waits."""

import asyncio
import json
from collections.abc import Hashable
from typing import Any

from gatepass.approvals.asking import Approvals
from gatepass.approvals.requests import Answer, Ask, Result
from gatepass.mcp import wire
from gatepass.mcp.wire import RequestId
from gatepass_dataplane.http.exchanges import Exchange, Limits
from gatepass_dataplane.http.problems import ProblemError
from gatepass_dataplane.mcp.calls import Call
from gatepass_dataplane.mcp.refusals import McpReason
from gatepass_dataplane.mcp.rules import Rules
from gatepass_dataplane.mcp.stdio import Way

_SPARE_SECONDS = 30.0
_REFUSALS = {
    Result.DENIED: (McpReason.APPROVAL_DENIED, "An approver denied this call. Do not repeat it."),
    Result.TIMED_OUT: (
        McpReason.APPROVAL_TIMEOUT,
        "This call needs an approval, and none came in time. Ask your user before repeating it.",
    ),
    Result.UNAVAILABLE: (
        McpReason.APPROVAL_UNAVAILABLE,
        "This call needs an approval, and none can be asked for now.",
    ),
}


class _Wait:
    """The `Source` of an exchange that has nothing to send yet."""

    def __init__(self) -> None:
        self.interrupted: asyncio.Future[ProblemError] = asyncio.get_running_loop().create_future()

    def interrupt(self, problem: ProblemError | None) -> None:
        if problem is not None and not self.interrupted.done():
            self.interrupted.set_result(problem)

    def hold(self, reason: str) -> None: ...
    def release(self, reason: str) -> None: ...
    def abandon(self) -> None: ...


class Approver:
    def __init__(self, approvals: Approvals) -> None:
        self._approvals = approvals
        self._waits: dict[Hashable, _Wait] = {}

    async def obtain(self, exchange: Exchange, call: Call, question: Ask, limits: Limits) -> None:
        """Returns once this very call is approved. Raises `ProblemError` otherwise."""

        def on_filed(request: str) -> None:
            call.approval = request

        wait, key = _Wait(), _key(call, call.id)
        patience = question.timeout.total_seconds() + _SPARE_SECONDS
        exchange.attend(wait, limits._replace(first_byte=patience), wait.interrupt)
        self._waits[key] = wait
        asking = asyncio.create_task(self._approvals.ask(question, on_filed))
        either: list[asyncio.Future[Any]] = [asking, wait.interrupted]
        try:
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        finally:
            asking.cancel()
            if self._waits.get(key) is wait:
                del self._waits[key]
        if wait.interrupted.done():
            raise wait.interrupted.result()
        if (answer := asking.result()).result is not Result.APPROVED:
            raise _refusal(answer)
        call.approvers = answer.by

    def note(self, call: Call) -> None:
        """Within a session, a client cancels by a notification, and may stay connected."""
        if call.message and call.ticket and call.method == wire.CANCELLED:
            cancelled = wire.as_id(call.message.params.get("requestId"))
            if wait := self._waits.get(_key(call, cancelled)):
                why = "The call was cancelled while it waited for approval."
                wait.interrupt(McpReason.CANCELLED_DURING_APPROVAL.problem(why))


def question_for(call: Call, way: Way, rules: Rules) -> Ask:
    """The approver sees what the tool would be given, and where, since a caller may choose that."""
    caller, terms, outlet, hint = way
    assert call.message is not None
    assert caller.row is not None
    tool, params = call.items[0].name, call.message.params
    own = terms.spec.access.approvals if terms.spec.access else None
    others = {key: params[key] for key in params.keys() - {"name", "arguments", "_meta"}}
    more: dict[str, object] = {"parameters": others, "remote_hint": hint}
    if outlet.behind is not None:
        more |= {"instance": outlet.behind[0].address, "connector_backend": outlet.behind[1].name}
    return Ask(
        kind="tool",
        requester=caller.row.subject.identity,
        resource=terms.key,
        summary=f"{tool} {json.dumps(call.message.arguments, ensure_ascii=False)}",
        details={"tool": tool, "policies": call.policies, "tunnel": caller.tunnel}
        | {name: value for name, value in more.items() if value},
        timeout=rules.terms.approval_timeout,
        approvals=rules.resource.approvals if rules.resource else own or 1,
        on_behalf_of=caller.row.mandate.on_behalf_of,
    )


def _key(call: Call, request: RequestId | None) -> Hashable:
    return call.holder, call.ticket and call.ticket.session, request


def _refusal(answer: Answer) -> ProblemError:
    reason, text = _REFUSALS[answer.result]
    said = f" ({answer.comment})" if answer.comment else ""
    return reason.problem(f"{text}{said} The tool was not run.", approval=answer.request)
