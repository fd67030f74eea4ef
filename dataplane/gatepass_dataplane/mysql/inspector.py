"""What the gateway sees of this package."""

from gatepass_dataplane.gateway.inspection import BackendTerms, Passage
from gatepass_dataplane.ledger import Ledger
from gatepass_dataplane.mysql.connection import Connection
from gatepass_dataplane.postgres.budget import Budget


class MySqlInspector:
    def __init__(self, ledger: Ledger, budget: Budget) -> None:
        """Both are those of the Postgres inspector: a gateway has one count, and one bound."""
        self._ledger, self._budget = ledger, budget

    def open(self, passage: Passage, terms: BackendTerms) -> Connection:
        return Connection(passage, terms, self._ledger, self._budget)
