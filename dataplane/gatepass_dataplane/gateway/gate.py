"""What all tunnels share."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from typing import TYPE_CHECKING, Protocol
from weakref import WeakKeyDictionary

from gatepass.audit.log import AuditLog, AuditUnavailableError
from gatepass.audit.repeats import Repeats
from gatepass.permissions.bundle import Bundle
from gatepass.permissions.claims import Claim
from gatepass.permissions.secrets import GatewaySecrets
from gatepass.service import wait_for_event
from gatepass.tunnel.server import Peer, Request
from gatepass_dataplane.gateway import metrics
from gatepass_dataplane.gateway.authorizer import Authorizer
from gatepass_dataplane.gateway.callers import Caller, identify
from gatepass_dataplane.gateway.inspection import (
    BackendInspector,
    DatabaseInspector,
    StreamInspector,
)
from gatepass_dataplane.gateway.terms import TermsBook
from gatepass_dataplane.gateway.upstreams import Resolver
from gatepass_dataplane.gateway.whereabouts import FRESH_SECONDS, Whereabouts
from gatepass_dataplane.ledger import AUDIT_DEADLINE_SECONDS

if TYPE_CHECKING:
    from gatepass_dataplane.gateway.tracing import Tracer
    from gatepass_dataplane.switchboard.board import Switchboard


class Watched(Protocol):
    """An open tunnel that has a claim or shares its port with one; or the Backends as a whole."""

    @property
    def rivals(self) -> Sequence[Claim]: ...

    def review(self) -> None:
        """Its terms, or its rivals' addresses, may have changed."""


class Gate:
    def __init__(self, authorizer: Authorizer, audit: AuditLog, resolver: Resolver) -> None:
        self.authorizer, self.audit, self.resolver = authorizer, audit, resolver
        self.databases: DatabaseInspector | None = None
        self.mysql: StreamInspector | None = None
        self.backends: BackendInspector | None = None
        self.switchboard: Switchboard | None = None
        self.reserved: dict[str, Callable[[Request], Awaitable[None]]] = {}
        """By host name: what the gateway serves itself, and asks no permission for."""
        self.tracer: Tracer | None = None
        self.traffic = metrics.Traffic()
        self.tunnels_of = Counter[str]()
        """By the namespace of the Permission behind each."""
        self.emptied = asyncio.Event()
        self.repeats = Repeats(audit)
        self.terms = TermsBook()
        self.whereabouts = Whereabouts(resolver)
        self.watched: set[Watched] = set()
        self.rivals_changed = asyncio.Event()
        self._unrecorded_denials = 0
        self._callers = WeakKeyDictionary[Peer, Caller]()

    def use_bundle(self, bundle: Bundle) -> None:
        self.authorizer.use(bundle)
        self.terms.use_bundle(bundle)
        self.whereabouts.follow(bundle.claims)
        if self.switchboard:
            self.switchboard.review()
        self._review()

    def use_secrets(self, secrets: GatewaySecrets) -> None:
        self.terms.use_secrets(secrets)
        self._review()

    async def watch_claimed_names(self) -> None:
        """A claimed name may come to lead where a tunnel is open already."""
        try:
            while True:
                await wait_for_event(self.rivals_changed, FRESH_SECONDS)
                self.rivals_changed.clear()
                # Tunnels that ask the same question share one tuple.
                rivals = {id(tunnel.rivals): tunnel.rivals for tunnel in self.watched}
                await self.whereabouts.refresh(chain.from_iterable(rivals.values()))
                if self.whereabouts.has_news:
                    self.whereabouts.has_news = False
                    self._review()
        finally:
            self.whereabouts.close()

    async def finish(self, timeout: float) -> None:
        """A relay outlives its stream while a slow upstream takes the tail. Wait, then cut."""
        if self.traffic.open:
            self.emptied.clear()
            await wait_for_event(self.emptied, timeout)
        for carrier in list(self.traffic.open):
            carrier.cut("shutdown")
        await asyncio.sleep(0)  # for their closing records

    async def record_denial(self, details: Mapping[str, object]) -> str | None:
        """A denial stands even if the log has no room for it. Then it is recorded as a count."""
        try:
            await self.audit.room(AUDIT_DEADLINE_SECONDS)
        except AuditUnavailableError:
            self._unrecorded_denials += 1
            return None
        self.record_missed_denials()
        record = self.audit.append("tunnel.denied", details)
        with suppress(AuditUnavailableError):
            await self.audit.durable(AUDIT_DEADLINE_SECONDS)
        return record

    def record_missed_denials(self) -> None:
        if self._unrecorded_denials:
            self.audit.append("tunnel.denied_while_full", {"count": self._unrecorded_denials})
            self._unrecorded_denials = 0

    def caller(self, peer: Peer) -> Caller:
        caller, oid = self._callers.get(peer), self.authorizer.settings.identity_oid
        if caller is None or caller.identity_oid != oid:
            caller = self._callers[peer] = identify(peer.certificate_der, oid)
        return caller

    def _review(self) -> None:
        for tunnel in list(self.watched):
            tunnel.review()
