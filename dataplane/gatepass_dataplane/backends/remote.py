"""The upstreams of a Backend behind connectors. Each request picks an instance, then an offer."""

import asyncio
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial

from gatepass.connectors.offers import Offer, candidates
from gatepass.connectors.orders import Order
from gatepass.destinations import INTERNAL_SUFFIX, Destination
from gatepass.resources.backend import ConnectorRef
from gatepass_dataplane.backends.asks import Ask
from gatepass_dataplane.backends.callers import Caller
from gatepass_dataplane.backends.outlets import Outlet, remote_outlet
from gatepass_dataplane.gateway.inspection import BackendTerms
from gatepass_dataplane.http import sweep
from gatepass_dataplane.http.pool import Pool
from gatepass_dataplane.http.reasons import Reason
from gatepass_dataplane.http.tls import upstream_context
from gatepass_dataplane.switchboard.board import Switchboard
from gatepass_dataplane.switchboard.instances import Instance, NotOpenedError

MAX_POOLS = 1024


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
        self._terms, self._ref, self._switchboard = terms, ref, switchboard
        namespace, _, name = terms.name.partition("/")
        self._service = ref.service_in(namespace)
        self._own_name = Destination(f"{name}.{namespace}{INTERNAL_SUFFIX}", 80)
        self._tls = upstream_context(terms.spec.upstream_ca)
        self._outlets: dict[tuple[Instance, str], Outlet] = {}
        self._pools: dict[Hashable, tuple[_Line, Pool]] = {}

    def choose(self, ask: Ask) -> Outlet:
        choices, ref = ask.choices, self._ref
        for bound, asked in (ref.instance, choices.instance), (ref.backend, choices.backend):
            if bound and asked and asked != bound:
                raise Reason.BAD_CHOICE.problem(f"This Backend leads only to {bound}.")
        wanted = ref.instance or choices.instance
        if (instance := self._switchboard.pick(self._service, wanted)) is None:
            address = f"sv::{ref.service}" + (f"::{wanted}" if wanted else "")
            raise Reason.CONNECTOR_UNAVAILABLE.problem(
                f"No healthy connector serves {address}. Try again shortly."
            )
        return self._outlet(instance, self._offer(instance, ask))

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

    def _offer(self, instance: Instance, ask: Ask) -> Offer:
        spec, choices = self._terms.spec, ask.choices
        name = self._ref.backend or choices.backend
        for offer in candidates(instance.offers, spec.kind, name=name, hint=choices.hint):
            if (
                all(map(offer.allows_method, ask.methods))
                and offer.allows_path(ask.path)
                # A connector cannot waive the verification that the Backend asks for.
                and (offer.uses_tls or not spec.upstream_ca)
            ):
                return offer
        which = f"{spec.kind} backend" + (f" named {name}" if name else "")
        raise Reason.NO_MATCHING_BACKEND.problem(
            f"{instance.address} has no {which} that admits this hint, method and path"
            + (" over TLS." if spec.upstream_ca else "."),
            instance=instance.address,
        )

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
        caller, offer = line.caller, line.offer
        order = Order(
            service=self._service,
            instance=line.instance.name,
            offer=offer.name,
            kind=offer.kind,
            hint=line.hint,
            resource=self._terms.key,
            destination=caller.destination or self._own_name,
            row=caller.row,
            record=caller.tunnel,
            offer_revision=offer.revision,
        )
        try:
            stream = await self._switchboard.open(line.instance, order)
        except NotOpenedError as error:
            raise Reason[error.reason.name].problem(error.message) from None
        stream.set_protocol(protocol())
