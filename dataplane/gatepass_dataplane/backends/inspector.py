"""What the gateway sees of this package."""

import asyncio
from collections.abc import Callable, Sequence
from functools import partial

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from gatepass.approvals.asking import Approvals
from gatepass.permissions.claims import Claim
from gatepass.pki.ca import Credential
from gatepass.registry.database import Database
from gatepass.service import wait_for_event
from gatepass_dataplane.aauth.guards import Guards
from gatepass_dataplane.backends.catalogue import Catalogue
from gatepass_dataplane.backends.forwarding import OUTCOMES, Forwarder
from gatepass_dataplane.backends.listener import Listener
from gatepass_dataplane.backends.outside import OutsideHandler
from gatepass_dataplane.backends.tunnelled import TunnelHandler, connection_for
from gatepass_dataplane.gateway import metrics
from gatepass_dataplane.gateway.gate import Gate
from gatepass_dataplane.gateway.inspection import BackendTerms, Carrier, Passage
from gatepass_dataplane.http.server import ClientConnection
from gatepass_dataplane.mcp.inspector import McpInspector


class HttpInspector:
    rivals: Sequence[Claim] = ()

    def __init__(
        self, gate: Gate, database: Database, approvals: Approvals, signer: Callable[[], Credential]
    ) -> None:
        self._guards = Guards(database, gate.resolver)
        self._catalogue = Catalogue(gate, self._guards)
        self._forwarder = Forwarder(gate.audit)
        self._mcp = McpInspector(gate, self._forwarder, approvals, signer)
        self._forwarder.readers["mcp"] = self._mcp.forward
        self._tunnels: set[ClientConnection] = set()
        self.listener = Listener(
            gate.terms, partial(OutsideHandler, self._catalogue, self._forwarder)
        )
        gate.watched.add(self)

    def open(self, passage: Passage, terms: BackendTerms) -> Carrier:
        def closed(connection: ClientConnection) -> None:
            self._tunnels.discard(connection)
            passage.on_closed(connection)

        handler = TunnelHandler(passage, terms, self._catalogue, self._forwarder)
        self._tunnels.add(connection := connection_for(passage, terms, handler, closed))
        return connection

    def review(self) -> None:
        self._catalogue.refresh()
        self._forwarder.review()
        self.listener.review()

    def review_grants(self) -> None:
        self._forwarder.review_soon()

    async def run(self) -> None:
        """A background job. It must end after the tunnels have, and before the audit log does."""
        try:
            with metrics.exported(self._metrics):
                await self._guards.run()
        finally:
            await self._forwarder.close()
            self._mcp.close()
            self._catalogue.close()

    async def drain(self, timeout: float) -> None:
        """Close each connection after its requests. The gateway cuts the tunnels that remain."""
        for connection in list(self._tunnels):
            connection.drain()
        self.listener.stop()
        await wait_for_event(self.listener.emptied, timeout)
        self.listener.cut()
        await asyncio.sleep(0)  # for their closing records

    def _metrics(self) -> list[Metric]:
        requests = CounterMetricFamily("gatepass_http_requests", "Requests.", labels=["outcome"])
        for outcome in OUTCOMES:
            requests.add_metric([outcome], self._forwarder.ledger.decisions[outcome])
        count = self.listener.connection_count
        return [
            requests,
            GaugeMetricFamily("gatepass_http_connections_open", "From outside.", count),
        ]
