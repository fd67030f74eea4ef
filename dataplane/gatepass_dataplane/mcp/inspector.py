"""The path of a request to an MCP Backend: read, judge, perhaps ask, then forward as any other."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import replace

from gatepass.approvals.asking import Approvals
from gatepass.audit.details import decode_details
from gatepass.errors import InvalidValueError
from gatepass.mcp import wire
from gatepass.pki.ca import Credential
from gatepass.times import utc_now
from gatepass_dataplane.backends import records
from gatepass_dataplane.backends.asks import Ask
from gatepass_dataplane.backends.callers import Caller
from gatepass_dataplane.backends.forwarding import Forwarder
from gatepass_dataplane.backends.outlets import Outlet
from gatepass_dataplane.backends.runs import Entrance
from gatepass_dataplane.backends.targets import Target
from gatepass_dataplane.gateway.gate import Gate
from gatepass_dataplane.http.exchanges import Exchange
from gatepass_dataplane.http.problems import ProblemError
from gatepass_dataplane.http.reasons import Reason
from gatepass_dataplane.mcp import messages
from gatepass_dataplane.mcp.approving import Approver, question_for
from gatepass_dataplane.mcp.calls import Call, check_request, endpoint
from gatepass_dataplane.mcp.runs import REFUSED, McpRun, Shared, terms_of
from gatepass_dataplane.mcp.sessions import Ticket, holder_of, no_such_session
from gatepass_dataplane.mcp.stdio import StdioServers, Way

_QUICK_BYTES = 64 << 10


class McpInspector:
    def __init__(
        self,
        gate: Gate,
        forwarder: Forwarder,
        approvals: Approvals,
        signer: Callable[[], Credential],
    ) -> None:
        self._forwarder, self._approver = forwarder, Approver(approvals)
        self._shared = Shared(gate.terms, signer, StdioServers(gate))

    def forward(
        self, exchange: Exchange, ask: Ask, callers: Sequence[Caller], entrance: Entrance
    ) -> None:
        """As `Forwarder.forward`, for callers who have a permission."""
        serving = self._serve(exchange, ask, callers, entrance, entrance.target())
        self._forwarder.in_background(serving, exchange)

    def close(self) -> None:
        self._shared.stdio.close()

    async def _serve(
        self,
        exchange: Exchange,
        ask: Ask,
        callers: Sequence[Caller],
        entrance: Entrance,
        target: Target,
    ) -> None:
        call, caller, outlet = Call(), callers[0], None
        try:
            headers = messages.single_headers(ask.request.headers)
            check_request(ask, headers)
            target.rules.check(ask)
            self._identify(call, caller, target, headers.get(wire.SESSION_HEADER))
            outlet = _choose(target, ask, call.ticket)
            endpoint(outlet.prefix, ask.path.normal)
            caller = target.admit(callers, outlet, ask)
            body = await exchange.read_body(limits := ask.lowered(outlet.limits))
            if len(body) > _QUICK_BYTES:
                await asyncio.to_thread(_read, call, body, headers)
            elif ask.request.method == b"POST":
                _read(call, body, headers)
            rules = self._shared.rules(target, caller)
            needs_approval, call.policies, _ = call.verdict(rules)
            self._approver.note(call)
            if needs_approval:
                question = question_for(
                    call, Way(caller, target.terms, outlet, ask.choices.hint), rules
                )
                await self._approver.obtain(exchange, call, question, limits)
        except ProblemError as problem:
            details = f"{caller.details},{(outlet or target).details}"
            reply = call.as_reply(problem)
            record = self._record_refusal(call, ask, target, details, reply)
            exchange.answer(*reply.as_response(record))
            return
        rest = self._forwarder, exchange, ask, caller, target, outlet, entrance
        await McpRun(call, self._shared, *rest).send_slowly()

    def _identify(self, call: Call, caller: Caller, target: Target, header: bytes | None) -> None:
        assert caller.row is not None
        call.holder = holder_of(caller.row, target.terms)
        if header is not None:
            authorities = self._shared.book.bundle.authority_certificates
            call.ticket = Ticket.from_header(header, call.holder, authorities, utc_now())
            call.ticket_header = header

    def _record_refusal(
        self, call: Call, ask: Ask, target: Target, details: str, problem: ProblemError
    ) -> str | None:
        ledger = self._forwarder.ledger
        ledger.decisions["denied"] += 1
        about = records.about(ask.request, ask.path.normal[: records.MAX_QUOTED], ask.choices.hint)
        fields = decode_details(f"{details},{about}}}") | records.why(problem)
        facts = call.described(terms_of(target))
        fields |= {"policy_decision": "deny", "status": problem.status, "mcp": facts}
        return ledger.note(REFUSED, fields)


def _read(call: Call, body: bytes, headers: dict[bytes, bytes]) -> None:
    call.message = message = messages.read_message(body, headers)
    call.items = messages.items_of(message, has_session=call.ticket is not None)
    messages.check_headers(message, headers)


def _choose(target: Target, ask: Ask, ticket: Ticket | None) -> Outlet:
    """A session stays with the instance that began it, and ends with that."""
    if ticket is None or ticket.instance is None:
        return target.upstreams.choose(ask)
    try:
        pinned = replace(ask.choices, instance=ticket.instance, backend=ticket.backend)
        return target.upstreams.choose(replace(ask, choices=pinned.within(ask.choices)))
    except InvalidValueError:
        raise Reason.BAD_CHOICE.problem("The session is with another instance.") from None
    except ProblemError as problem:
        if problem.reason == Reason.CONNECTOR_UNAVAILABLE:
            raise no_such_session() from None
        raise
