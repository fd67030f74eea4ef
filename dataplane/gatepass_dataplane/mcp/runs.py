"""One admitted message, on the path of every request: what MCP changes about a `Run`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gatepass.audit.details import encode_details
from gatepass.permissions.principals import principal_of
from gatepass.pki.ca import Credential
from gatepass.resources.mcp import McpTerms
from gatepass.times import utc_now
from gatepass_dataplane.backends import records
from gatepass_dataplane.backends.callers import Caller
from gatepass_dataplane.backends.outlets import Outlet
from gatepass_dataplane.backends.runs import Run
from gatepass_dataplane.backends.targets import Target
from gatepass_dataplane.gateway.terms import TermsBook
from gatepass_dataplane.http.problems import Headers, ProblemError
from gatepass_dataplane.http.reasons import Reason
from gatepass_dataplane.mcp.calls import Call, endpoint
from gatepass_dataplane.mcp.messages import Item
from gatepass_dataplane.mcp.processes import Channel
from gatepass_dataplane.mcp.replies import Allowance, Replies
from gatepass_dataplane.mcp.rules import Rules
from gatepass_dataplane.mcp.sessions import Ticket
from gatepass_dataplane.mcp.stdio import StdioServers, Way

ALLOWED, ENDED, FAILED, REFUSED = "mcp.allowed", "mcp.ended", "mcp.failed", "mcp.refused"

_EVENTS = {records.ROUTED: ALLOWED, records.STREAM_CLOSED: ENDED, records.FAILED: FAILED}
_NOTHING = McpTerms()


@dataclass(frozen=True)
class Shared:
    """What all of a gateway's calls use."""

    book: TermsBook
    signer: Callable[[], Credential]
    stdio: StdioServers

    def rules(self, target: Target, caller: Caller) -> Rules:
        assert caller.row is not None
        bundle = self.book.bundle
        judge = bundle.judge if bundle.access else None
        resource = judge.resources.get(target.terms.key) if judge else None
        return Rules(terms_of(target), judge, resource, principal_of(caller.row), utc_now())


def terms_of(target: Target) -> McpTerms:
    return target.terms.spec.mcp or _NOTHING


class McpRun(Run):
    __slots__ = ("_call", "_replies", "_rules", "_shared")

    def __init__(self, call: Call, shared: Shared, *rest: Any) -> None:
        super().__init__(*rest)
        self._call, self._shared = call, shared
        self._rules = shared.rules(self._target, self._caller)
        allowance = Allowance(self._target.terms.name)
        self._replies = Replies(call.id, self._shows, self._ticket_for, allowance)

    def headers(self) -> Headers:
        return self._call.outgoing(super().headers())

    def send(self, headers: Headers) -> None:
        exchange, outlet = self._exchange, self._outlet
        exchange.rewriter = self._replies
        if outlet.behind is None or not outlet.behind[1].is_stdio:
            super().send(headers)
            return
        channel = Channel(exchange, self._call.message)
        exchange.attend(channel, self._ask.lowered(outlet.limits), self._ended)
        way = Way(self._caller, self._target.terms, outlet, self._ask.choices.hint)
        try:
            if not channel.is_abandoned:
                self._shared.stdio.serve(channel, self._call, way)
        except ProblemError as problem:
            exchange.cut(problem)

    def _latest(self) -> tuple[Caller, Target, Outlet]:
        caller, target, outlet = super()._latest()
        self._rules = rules = self._shared.rules(target, caller)
        is_approved = bool(self._call.approvers)
        verdict = self._call.verdict(rules.approved() if is_approved else rules)
        if verdict.needs_approval and not is_approved:
            raise Reason.POLICY_CHANGED.problem("This tool needs an approval now. Ask again.")
        if verdict.until is not None:
            self._owner.review_at(verdict.until)
        return caller, target, outlet

    def _shows(self, item: Item) -> bool:
        return self._rules.shows(item)

    def _ticket_for(self, session: bytes) -> bytes | None:
        """Only `initialize` begins a session."""
        call, behind = self._call, self._outlet.behind
        if call.method == "initialize":
            where = (behind[0].name, behind[1].name) if behind else (None, None)
            call.ticket = Ticket(call.holder, session.decode("latin-1"), *where)
            call.ticket_header = call.ticket.as_header(self._shared.signer())
        return call.ticket_header

    def _outgoing(self) -> bytes:
        """Without the query, which nothing has judged."""
        return endpoint(self._outlet.prefix, self._ask.path.normal)

    def _ended(self, problem: ProblemError | None) -> None:
        self._replies.close()
        self._exchange.rewriter = None
        super()._ended(problem and self._call.as_reply(problem))

    def _write(self, event: str, outcome: str) -> str:
        facts, replies = self._call.described(terms_of(self._target)), self._replies
        learned = {"outcome": replies.outcome, "hidden": replies.hidden}
        facts |= {name: value for name, value in learned.items() if value}
        return super()._write(_EVENTS[event], f'"mcp":{encode_details(facts)},{outcome}')
