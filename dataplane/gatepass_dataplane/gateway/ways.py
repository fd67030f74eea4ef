"""The ways to a tunnel's far end: dialled from here, or through a connector."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from gatepass.choices import Choices, lower
from gatepass.connectors.offers import Offer
from gatepass.permissions.addresses import Address
from gatepass.permissions.bundle import GatewaySettings
from gatepass.permissions.claims import Claim
from gatepass.permissions.decision import Allow, Deny, Question
from gatepass.permissions.reasons import Reason
from gatepass.permissions.rows import PermissionRow
from gatepass.permissions.scopes import DEFAULT_BACKEND
from gatepass.resources.backend import HTTP_KINDS
from gatepass.times import utc_now
from gatepass.tunnel.datagrams import dial_datagrams
from gatepass_dataplane.gateway.accounts import RefusedError
from gatepass_dataplane.gateway.detours import Detour
from gatepass_dataplane.gateway.gate import Gate
from gatepass_dataplane.gateway.inspection import BackendTerms, DatabaseTerms, Terms
from gatepass_dataplane.gateway.selection import Selector, UnservedError, order_for
from gatepass_dataplane.gateway.upstreams import MAX_DIALLED, admitted, dial, resolve

ProtocolFactory = Callable[[], asyncio.Protocol]


class Limits(NamedTuple):
    """0 is none."""

    idle_seconds: float
    max_bytes: int = 0
    max_datagram: int = 0

    def lowered(self, idle_seconds: float | None, max_bytes: int | None) -> "Limits":
        return self._replace(
            idle_seconds=lower(self.idle_seconds, idle_seconds),
            max_bytes=lower(self.max_bytes, max_bytes),
        )


class Way:
    """By itself it leads nowhere, as suits a tunnel whose requests each find their own."""

    __slots__ = ("address", "limits", "scope")

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.address: Address | None = None
        self.scope: tuple[Sequence[str], str, str] | None = None
        """The backend's names, the protocol and the hint, if `tunnel_target` has yet to judge."""

    @property
    def fields(self) -> dict[str, Any]:
        """For the audit log."""
        return {"dest_addresses": []}

    def rivals(self, verdict: Allow) -> Sequence[Claim]:
        return ()

    async def find(self, verdict: Allow) -> Allow:
        """The verdict, with the grant that admits the far end first. Raises `RefusedError`."""
        return verdict

    def objection(self, verdict: Allow, terms: Terms | None, *, is_open: bool) -> Deny | None:
        return None

    def record_doubts(self, verdict: Allow) -> None:
        pass

    async def connect(self, protocol: ProtocolFactory, row: PermissionRow, record: str) -> None:
        raise OSError("there is nothing to dial")


class Dialled(Way):
    """To the name that was asked for, at an address that the caller's own delegation admits."""

    __slots__ = ("_destination", "_gate", "_patience", "_question", "_reach", "_seconds")

    def __init__(self, gate: Gate, question: Question, limits: Limits, choices: Choices) -> None:
        super().__init__(limits)
        self._gate, self._question, self._patience = gate, question, choices.timeout
        self._seconds = gate.authorizer.settings.dial_timeout.total_seconds()
        self._destination = question.destination
        self._reach: Sequence[Address] = ()  # the addresses that it may yet be connected to

    @property
    def fields(self) -> dict[str, Any]:
        return {"dest_addresses": list(map(str, self._reach))}

    def rivals(self, verdict: Allow) -> Sequence[Claim]:
        return verdict.rivals

    async def find(self, verdict: Allow) -> Allow:
        """Only a permitted name is ever resolved: a DNS query is itself a way to send data out."""
        found = await self._resolve()
        self._reach = found[:MAX_DIALLED]
        if not (allowed := self._admitted(verdict)):
            reason = Reason.ADDRESS_NOT_ALLOWED if found else Reason.NAME_NOT_RESOLVED
            raise RefusedError(Deny(reason, verdict.grants[0].row.permission_id))
        self._reach = allowed
        if rivals := self.rivals(verdict):
            await self._gate.whereabouts.refresh(rivals)
        grant = verdict.grant_for(allowed[0])
        return verdict if grant in (None, verdict.grants[0]) else replace(verdict, grants=(grant,))

    def objection(self, verdict: Allow, terms: Terms | None, *, is_open: bool) -> Deny | None:
        if len(self._admitted(verdict)) < len(self._reach):
            return Deny(Reason.ADDRESS_NOT_ALLOWED, verdict.grants[0].row.permission_id)
        if (detour := self._detour(verdict, is_open)) is None:
            return None
        denial = detour.objection(self._gate.whereabouts)
        rival = denial.claim if denial and denial.reason is Reason.ADDRESS_CLAIMED else None
        if rival and not rival.is_backend:
            detour.record_attempt(rival, self._gate.repeats)
        return denial

    def record_doubts(self, verdict: Allow) -> None:
        if detour := self._detour(verdict, is_open=True):
            detour.record_doubts(self._gate.whereabouts, self._gate.repeats)

    async def connect(self, protocol: ProtocolFactory, row: PermissionRow, record: str) -> None:
        port = self._destination.port
        if size := self.limits.max_datagram:
            await dial_datagrams(protocol, str(self._reach[0]), port, max_datagram=size)
            self.address = self._reach[0]
        else:
            self.address = await dial(self._reach, port, protocol, self._seconds)
        self._reach = [self.address]

    async def _resolve(self) -> Sequence[Address]:
        gate, host = self._gate, self._destination.host
        try:
            async with asyncio.timeout(self._patience):
                found = await resolve(host, gate.resolver, self._seconds)
        except TimeoutError:
            return ()  # One caller's haste must not put a claimed name in doubt for all.
        gate.whereabouts.learn(host, found)
        return found

    def _admitted(self, verdict: Allow) -> list[Address]:
        return [address for address in self._reach if verdict.grant_for(address)]

    def _detour(self, verdict: Allow, is_open: bool) -> Detour | None:
        if not (rivals := self.rivals(verdict)):
            return None
        return Detour(self._question, replace(verdict, rivals=tuple(rivals)), self._reach, is_open)


class Pointed(Dialled):
    """To a Backend's `url`, at an address that is delegated to the Backend."""

    __slots__ = ("_terms",)

    def __init__(
        self, gate: Gate, question: Question, limits: Limits, choices: Choices, terms: BackendTerms
    ) -> None:
        super().__init__(gate, question, limits, choices)
        self._follow(terms)

    def _follow(self, terms: BackendTerms) -> None:
        assert terms.spec.url is not None
        self._terms, self._destination = terms, terms.spec.url.destination

    def rivals(self, verdict: Allow) -> Sequence[Claim]:
        return self._terms.rivals

    def objection(self, verdict: Allow, terms: Terms | None, *, is_open: bool) -> Deny | None:
        assert isinstance(terms, BackendTerms)
        self._follow(terms)
        return super().objection(verdict, terms, is_open=is_open)

    def _admitted(self, verdict: Allow) -> list[Address]:
        return admitted(self._terms.reach, self._reach, utc_now())


class Remote(Way):
    """Through one instance of a service, to which the tunnel sticks."""

    __slots__ = ("_instance", "_order", "_switchboard")

    def __init__(
        self,
        gate: Gate,
        question: Question,
        limits: Limits,
        choices: Choices,
        claim: Claim,
        terms: Terms,
    ) -> None:
        assert gate.switchboard is not None
        assert terms.spec.connector is not None
        self._switchboard = gate.switchboard
        selector = Selector(terms, terms.spec.connector, gate.switchboard.pick)
        try:
            self._instance, offer = selector.select(choices)
        except UnservedError as error:
            raise RefusedError(error.reason, error.message) from None
        super().__init__(_within_offer(limits, offer))
        self.scope = (offer.name,), offer.protocol, choices.hint or ""
        self._order = order_for(
            self._instance, offer, choices.hint, claim.key, question.destination
        )

    @property
    def fields(self) -> dict[str, Any]:
        return {"instance": self._instance.address, "connector_backend": self._order.offer}

    async def connect(self, protocol: ProtocolFactory, row: PermissionRow, record: str) -> None:
        # A query is cancelled long after the choice, and a reload of other backends is no bar.
        chosen, switchboard = self._instance, self._switchboard
        instance = switchboard.pick(chosen.service, chosen.name) or chosen
        stream = await switchboard.open(instance, replace(self._order, row=row, record=record))
        stream.set_protocol(protocol())


def protocol_of(terms: Terms | None) -> str:
    """As a `tunnel_target` scope names it."""
    return terms.spec.kind if isinstance(terms, BackendTerms) and not is_mysql(terms) else "tcp"


def is_mysql(terms: Terms | None) -> bool:
    return isinstance(terms, BackendTerms) and terms.spec.kind == "mysql"


def serves_requests(terms: Terms | None) -> bool:
    return protocol_of(terms) in HTTP_KINDS


def is_service(terms: Terms | None) -> bool:
    """Whether the whole tunnel leads to one backend that has a name."""
    if isinstance(terms, DatabaseTerms):
        return terms.spec.connector is not None
    return terms is not None and not serves_requests(terms)


def way_for(
    gate: Gate, question: Question, claim: Claim | None, terms: Terms | None, choices: Choices
) -> Way:
    """Raises `RefusedError`."""
    if (choices.protocol == "udp") != (protocol_of(terms) == "udp"):
        raise RefusedError(
            Reason.BAD_CHOICE, "a udp Backend, and no other, takes Gatepass-Protocol"
        )
    limits = _limits(gate.authorizer.settings, terms, choices)
    if serves_requests(terms):
        return Way(limits)
    if claim and terms and terms.spec.connector:
        return Remote(gate, question, limits, choices, claim, terms)
    names = (terms.name.partition("/")[2], DEFAULT_BACKEND) if terms else (DEFAULT_BACKEND,)
    _check_direct(choices, names, takes_hints=isinstance(terms, BackendTerms))
    way = (
        Pointed(gate, question, limits, choices, terms)
        if isinstance(terms, BackendTerms)
        else Dialled(gate, question, limits, choices)
    )
    if terms is not None:  # `decide` has judged a raw one
        way.scope = names, protocol_of(terms), choices.hint or ""
    return way


def _check_direct(choices: Choices, names: Sequence[str], *, takes_hints: bool) -> None:
    if (
        choices.instance
        or choices.backend not in (None, *names)
        or (choices.hint and not takes_hints)
    ):
        raise RefusedError(Reason.BAD_CHOICE, "no connector serves this, so there is no choice")


def _limits(settings: GatewaySettings, terms: Terms | None, choices: Choices) -> Limits:
    limits = Limits(settings.idle_timeout.total_seconds(), settings.tunnel_bytes)
    if serves_requests(terms):
        return limits  # The Backend's and the caller's apply to each request.
    if isinstance(terms, BackendTerms):
        spec = terms.spec
        limits = limits.lowered(spec.idle_timeout.total_seconds(), spec.max_bytes)
        if spec.kind == "udp":
            limits = limits._replace(max_datagram=spec.max_datagram_bytes)
    return limits.lowered(choices.idle_timeout, choices.max_bytes)


def _within_offer(limits: Limits, offer: Offer) -> Limits:
    if limits.max_datagram:
        limits = limits._replace(max_datagram=lower(limits.max_datagram, offer.max_datagram_bytes))
    idle = offer.idle_timeout.total_seconds() if offer.idle_timeout else None
    return limits.lowered(idle, offer.max_bytes)
