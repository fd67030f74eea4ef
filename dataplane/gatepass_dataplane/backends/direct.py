"""The upstream of a Backend with a `url`, which the gateway dials itself."""

import asyncio
from collections.abc import Callable, Sequence

from gatepass.permissions.addresses import Address
from gatepass.resources.backend import Url
from gatepass.times import utc_now
from gatepass_dataplane.backends.asks import Ask
from gatepass_dataplane.backends.callers import Caller
from gatepass_dataplane.backends.outlets import Outlet, direct_outlet
from gatepass_dataplane.gateway.gate import Gate
from gatepass_dataplane.gateway.inspection import BackendTerms
from gatepass_dataplane.gateway.upstreams import MAX_DIALLED, admitted, dial, resolve
from gatepass_dataplane.http.pool import Pool
from gatepass_dataplane.http.reasons import Reason
from gatepass_dataplane.http.tls import upstream_context


class DirectUpstream:
    def __init__(self, terms: BackendTerms, url: Url, gate: Gate) -> None:
        self._terms, self._destination = terms, url.destination
        self._resolver, self._whereabouts = gate.resolver, gate.whereabouts
        self._outlet = direct_outlet(terms, url)
        tls = upstream_context(terms.spec.upstream_ca) if url.uses_tls else None
        where = self._outlet.authority, tls, url.destination.host
        # Apart, so that callers from outside cannot take up the agents' connections.
        self._agents, self._outsiders = Pool(self._dial, *where), Pool(self._dial, *where)

    def choose(self, ask: Ask) -> Outlet:
        choices = ask.choices
        if choices.instance or (choices.backend and choices.backend not in self._outlet.names):
            raise Reason.BAD_CHOICE.problem(
                "This Backend has no connector, and so no instances or backends to choose from."
            )
        return self._outlet

    def again(self, earlier: Outlet, ask: Ask) -> Outlet:
        return self.choose(ask)

    def pool(self, outlet: Outlet, caller: Caller, ask: Ask) -> Pool:
        return self._outsiders if caller.row is None else self._agents

    def close(self) -> None:
        self._agents.close()
        self._outsiders.close()

    async def _dial(self, protocol: Callable[[], asyncio.Protocol]) -> None:
        host, port = self._destination
        timeout = self._terms.settings.dial_timeout.total_seconds()
        found = await resolve(host, self._resolver, timeout)
        self._whereabouts.learn(host, found)
        if not found:
            raise Reason.NAME_NOT_RESOLVED.problem("The Backend's url does not resolve.")
        if not (addresses := admitted(self._terms.reach, found[:MAX_DIALLED], utc_now())):
            raise Reason.ADDRESS_NOT_ALLOWED.problem(
                "The Backend's url resolves to an address that is not delegated to it."
            )
        await self._check_rivals(addresses)
        await dial(addresses, port, protocol, timeout)

    async def _check_rivals(self, addresses: Sequence[Address]) -> None:
        rivals, whereabouts = self._terms.rivals, self._whereabouts
        await whereabouts.refresh(rivals)
        if whereabouts.reached(rivals, addresses) or any(
            each.unavoidability == "enforce" for each in whereabouts.unresolved(rivals)
        ):
            raise Reason.ADDRESS_CLAIMED.problem(
                "The Backend's url leads, or may lead, to what another resource claims."
            )
