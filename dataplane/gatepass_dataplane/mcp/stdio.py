"""Which of a connector's stdio servers a request goes to, and when one is started or ended."""

import secrets
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from gatepass.mcp import wire
from gatepass.permissions.principals import principal_of
from gatepass.tunnel.stream import Stream
from gatepass_dataplane.backends.callers import Caller
from gatepass_dataplane.backends.outlets import Outlet
from gatepass_dataplane.gateway.gate import Gate
from gatepass_dataplane.gateway.inspection import BackendTerms
from gatepass_dataplane.gateway.selection import order_for
from gatepass_dataplane.http import sweep
from gatepass_dataplane.http.reasons import Reason
from gatepass_dataplane.mcp.calls import Call
from gatepass_dataplane.mcp.processes import Channel, Process
from gatepass_dataplane.mcp.refusals import McpReason
from gatepass_dataplane.mcp.sessions import no_such_session
from gatepass_dataplane.switchboard.instances import NotOpenedError

MAX_PROCESSES = 1024
MAX_PER_CALLER = 8
"""At one Backend. A holder's sub-agents count as the holder."""
IDLE_SECONDS = 600.0


class Way(NamedTuple):
    """Who asks, and where it leads."""

    caller: Caller
    terms: BackendTerms
    outlet: Outlet
    hint: str | None


@dataclass(frozen=True)
class _Entry:
    process: Process
    owner: tuple[str, str]
    terms: BackendTerms
    idle: float


class StdioServers:
    """No two callers share a process."""

    def __init__(self, gate: Gate) -> None:
        self._gate = gate
        self._entries: dict[Hashable, _Entry] = {}

    def serve(self, channel: Channel, call: Call, way: Way) -> None:
        """Raises `ProblemError`."""
        message = call.message
        if call.ticket is not None:
            if (entry := self._entries.get((call.holder, call.ticket.session))) is None:
                raise no_such_session()
            if channel.exchange.request.method == b"DELETE":
                entry.process.end()
                channel.accept(200)
            else:
                entry.process.serve(channel)
        elif message is None or message.id is None:
            channel.accept(202)  # Outside a session, there is nothing for it to be about.
        elif message.is_sessionless:
            assert way.outlet.behind is not None
            instance, offer = way.outlet.behind
            key = call.holder, instance.name, offer.revision, way.hint
            entry = self._entries.get(key) or self._start(key, way, is_shared=True)
            entry.process.serve(channel)
        elif message.method == "initialize":
            session = secrets.token_urlsafe()
            channel.headers = [(wire.SESSION_HEADER, session.encode())]
            self._start((call.holder, session), way, is_shared=False).process.serve(channel)
        else:
            raise McpReason.SESSION_REQUIRED.problem("Send `initialize` first, or a session's id.")

    def check(self, now: float) -> bool:
        for entry in list(self._entries.values()):
            process, terms = entry.process, self._gate.terms.backend(entry.terms.key)
            is_wanted = isinstance(terms, BackendTerms) and terms.continues(entry.terms)
            if not is_wanted or (not process.is_busy and now - process.used_at > entry.idle):
                process.end()
        return bool(self._entries)

    def close(self) -> None:
        for entry in list(self._entries.values()):
            entry.process.end()

    def _start(self, key: Hashable, way: Way, *, is_shared: bool) -> _Entry:
        assert way.caller.row is not None
        owner = principal_of(way.caller.row).identity, way.terms.key
        self._make_room(owner)
        process = Process(
            partial(self._open, way),
            way.terms.name,
            is_shared=is_shared,
            on_end=partial(self._forget, key),
        )
        idle = min(IDLE_SECONDS, way.outlet.limits.idle)
        entry = self._entries[key] = _Entry(process, owner, way.terms, idle)
        sweep.watch(self)
        return entry

    def _forget(self, key: Hashable) -> None:
        del self._entries[key]

    def _make_room(self, owner: tuple[str, str]) -> None:
        """A client that crashes never ends its session, so the caller's stalest gives way."""
        own = [entry.process for entry in self._entries.values() if entry.owner == owner]
        if len(own) < MAX_PER_CALLER and len(self._entries) < MAX_PROCESSES:
            return
        if not (idle := [process for process in own if not process.is_busy]):
            raise McpReason.BUSY.problem("Too many sessions are open. End one, or try again.")
        min(idle, key=lambda process: process.used_at).end()

    async def _open(self, way: Way) -> Stream:
        caller, behind, switchboard = way.caller, way.outlet.behind, self._gate.switchboard
        assert behind is not None
        assert switchboard is not None
        assert caller.destination is not None
        order = order_for(*behind, way.hint, way.terms.key, caller.destination)
        try:
            return await switchboard.open(
                behind[0], replace(order, row=caller.row, record=caller.tunnel)
            )
        except NotOpenedError as error:
            raise Reason[error.reason.name].problem(error.message) from None
