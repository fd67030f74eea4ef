"""Each DBService's rules, compiled once for all of its connections."""

from gatepass.sql.policy import Policy
from gatepass_dataplane.gateway.inspection import DatabaseTerms

_MAX_SERVICES = 1024


class Policies:
    def __init__(self) -> None:
        self._by_name: dict[str, Policy] = {}

    def of(self, terms: DatabaseTerms) -> Policy:
        policy = self._by_name.pop(terms.name, None)
        if policy is None or policy.spec is not terms.spec:
            policy = Policy(terms.spec)
        self._by_name[terms.name] = policy
        if len(self._by_name) > _MAX_SERVICES:
            del self._by_name[next(iter(self._by_name))]
        return policy
