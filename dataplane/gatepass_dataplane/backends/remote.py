"""The upstreams of a Backend behind connectors. Each request picks an instance, then an offer."""

import asyncio
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial

from gatepass.connectors.offers import Offer
from gatepass.destinations import INTERNAL_SUFFIX, Destination
from gatepass.resources.backend import ConnectorRef
from gatepass_dataplane.backends.asks import Ask
from gatepass_dataplane.backends.callers import Caller
from gatepass_dataplane.backends.outlets import Outlet, remote_outlet
from gatepass_dataplane.gateway.inspection import BackendTerms
from gatepass_dataplane.gateway.selection import Selector, UnservedError, order_for
from gatepass_dataplane.http import sweep
from gatepass_dataplane.http.pool import Pool
from gatepass_dataplane.http.problems import ProblemError
from gatepass_dataplane.http.reasons import Reason
from gatepass_dataplane.http.tls import upstream_context
from gatepass_dataplane.switchboard.board import Switchboard
from gatepass_dataplane.switchboard.instances import Instance, NotOpenedError

MAX_POOLS = 1024
_TO_STRANGERS = "The Backend cannot serve this request. The audit record says why."


@dataclass(slots=True)
class _Line:
    """What the connector checks as it opens a connection, and so what its requests must share."""

    instance: Instance
    offer: Offer
    hint: str
    caller: Caller
    """The latest to ask, whose tunnel the order names."""


class RemoteUpstreams:
    def __init__(self, terms: BackendTerms, ref: ConnectorRef, switchboard: Switchboard) -> None:
        self._terms, self._switchboard = terms, switchboard
        self._selector = Selector(terms, ref, switchboard.pick)
        namespace, _, name = terms.name.partition("/")
        self._own_name = Destination(f"{name}.{namespace}{INTERNAL_SUFFIX}", 80)
        self._tls = upstream_context(terms.spec.upstream_ca)
        self._outlets: dict[tuple[Instance, str], Outlet] = {}
        self._pools: dict[Hashable, tuple[_Line, Pool]] = {}

    def choose(self, ask: Ask) -> Outlet:
        try:
            return self._outlet(*self._selector.select(ask.choices, partial(_admits, ask)))
        except UnservedError as error:
            named = {"instance": error.instance.address} if error.instance else {}
            raise _problem(error, **named) from None

    def again(self, earlier: Outlet, ask: Ask) -> Outlet:
        assert earlier.behind is not None
        return self._outlet(*earlier.behind)

    def pool(self, outlet: Outlet, caller: Caller, ask: Ask) -> Pool:
        assert outlet.behind is not None
        (instance, offer), hint = outlet.behind, ask.choices.hint or ""
        key = instance, offer.name, hint, caller.destination, caller.row and caller.row.signature
        if (found := self._pools.get(key)) is not None:
            found[0].caller = caller
            return found[1]
        if len(self._pools) >= MAX_POOLS:
            self._drop(next(iter(self._pools)))
        line = _Line(instance, offer, hint, caller)
        tls = self._tls if offer.uses_tls else None
        pool = Pool(partial(self._open, line), outlet.authority, tls, offer.server_name)
        self._pools[key] = line, pool
        sweep.watch(self)
        return pool

    def close(self) -> None:
        for key in list(self._pools):
            self._drop(key)

    def check(self, now: float) -> bool:
        """Keep nothing of an instance that has gone or changed, or that nobody is using."""
        for key, (line, pool) in list(self._pools.items()):
            if not (pool.is_in_use and self._switchboard.is_current(line.instance)):
                self._drop(key)
        in_use = {line.instance for line, _ in self._pools.values()}
        self._outlets = {key: each for key, each in self._outlets.items() if key[0] in in_use}
        return bool(self._pools)

    def _outlet(self, instance: Instance, offer: Offer) -> Outlet:
        if (outlet := self._outlets.get((instance, offer.name))) is None:
            outlet = self._outlets[instance, offer.name] = remote_outlet(
                self._terms, instance, offer
            )
            sweep.watch(self)
        return outlet

    def _drop(self, key: Hashable) -> None:
        self._pools.pop(key)[1].close()

    async def _open(self, line: _Line, protocol: Callable[[], asyncio.Protocol]) -> None:
        caller = line.caller
        destination = caller.destination or self._own_name
        order = order_for(line.instance, line.offer, line.hint, self._terms.key, destination)
        try:
            stream = await self._switchboard.open(
                line.instance, replace(order, row=caller.row, record=caller.tunnel)
            )
        except NotOpenedError as error:
            raise _problem(error) from None
        stream.set_protocol(protocol())


def _admits(ask: Ask, offer: Offer) -> bool:
    return all(map(offer.allows_method, ask.methods)) and offer.allows_path(ask.path)


def _problem(error: UnservedError | NotOpenedError, **members: object) -> ProblemError:
    reason = Reason[error.reason.name]
    problem = reason.problem(error.message, **members)
    problem.to_strangers = reason.problem(_TO_STRANGERS)
    return problem
