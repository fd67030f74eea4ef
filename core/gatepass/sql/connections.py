"""Which clients one connection rule is about."""

from typing import NamedTuple

from gatepass.globs import Globs, compile_globs
from gatepass.resources.db_rules import ConnectionRule
from gatepass.sql.messages import Template
from gatepass.sql.vocabulary import Decision


class Client(NamedTuple):
    """None stands for what the gateway cannot see, and empty text for what was not sent."""

    identity: str
    user: str | None = None
    database: str | None = None
    application_name: str | None = None


class ClientRule:
    """A connection rule, compiled."""

    def __init__(self, written: ConnectionRule, index: int) -> None:
        self.name = written.name or f"connectionRules[{index}]"
        self.kind = written.match_kind
        self.decision = written.decision
        self.message = Template(written.message).fill({})
        self.timeout = written.timeout
        # In the order of a Client's fields.
        self._selectors: tuple[Globs | frozenset[str], ...] = (
            compile_globs(filter(None, [written.client_identity])),
            frozenset(written.db_user),
            frozenset(filter(None, [written.database])),
            compile_globs(filter(None, [written.application_name])),
        )

    def selects(self, client: Client) -> bool:
        return self._matches(client, if_unseen=False)

    def could_restrict(self, client: Client) -> bool:
        """What cannot be seen could be what the rule names."""
        restricts = self.decision in (Decision.DENY, Decision.APPROVE)
        return restricts and self._matches(client, if_unseen=True)

    def _matches(self, client: Client, *, if_unseen: bool) -> bool:
        return all(
            if_unseen if value is None else value in selector
            for selector, value in zip(self._selectors, client, strict=True)
            if selector
        )
