"""What the gateway sees of this package."""

import asyncio

from prometheus_client.core import CounterMetricFamily, Metric

from gatepass.approvals.asking import Approvals
from gatepass.audit.log import AuditLog
from gatepass.registry.database import Database
from gatepass.registry.notices import Notices
from gatepass.sql.vocabulary import Decision
from gatepass_dataplane.gateway import metrics
from gatepass_dataplane.gateway.inspection import DatabaseCarrier, DatabaseTerms, Passage
from gatepass_dataplane.ledger import Ledger
from gatepass_dataplane.postgres.analyst import Analyst
from gatepass_dataplane.postgres.budget import Budget
from gatepass_dataplane.postgres.cancels import Cancels
from gatepass_dataplane.postgres.connection import Connection, Shared
from gatepass_dataplane.postgres.policies import Policies


class PostgresInspector:
    def __init__(
        self, audit: AuditLog, approvals: Approvals, database: Database, notices: Notices
    ) -> None:
        """It subscribes to `notices`, so make it before they run."""
        self.ledger = ledger = Ledger(audit)
        self.budget = budget = Budget()
        cancels = Cancels(ledger, database, notices)
        self._shared = Shared(ledger, approvals, cancels, Analyst(), budget, Policies())

    def open(self, passage: Passage, terms: DatabaseTerms) -> DatabaseCarrier:
        return Connection(passage, terms, self._shared)

    async def run(self) -> None:
        """A background job. It must end after the tunnels have, and before the audit log does."""
        shared = self._shared
        try:
            with metrics.exported(self._metrics):
                await asyncio.Event().wait()
        finally:
            shared.analyst.close()
            await shared.cancels.close()
            shared.ledger.repeats.flush()

    def _metrics(self) -> list[Metric]:
        family = CounterMetricFamily("gatepass_db_statements", "Statements.", labels=["decision"])
        for decision in Decision:
            family.add_metric([decision.value], self._shared.ledger.decisions[decision])
        return [family]
