"""Running the same client twice: through the gateway, and directly on a twin of the database."""

import inspect

import pytest

from tests.support.databases import finish
from tests.support.proxied import ANYTHING

_POLICIES = {
    # A name that the catalog fails to resolve could be one of these, and so is refused.
    "catalog": {
        "rules": [
            *ANYTHING,
            {
                "name": "keep-secrets",
                "operations": ["delete"],
                "relations": ["public.secrets"],
                "matchObjectResolution": "catalog_resolved",
                "decision": "deny",
                "denyModeInTx": "rollback_then_continue",
            },
            {
                "name": "no-payroll",
                "operations": ["read"],
                "relations": ["payroll.*"],
                "matchObjectResolution": "catalog_resolved",
                "decision": "deny",
            },
        ]
    },
    "read-only": {"preset": "read-only", "connectionRules": None},
}

FORBIDDEN = "DELETE FROM secrets"
"""Under both policies."""
DENIAL = "denied by Gatepass policy: "

only_reads = pytest.mark.parametrize("guarded", _POLICIES, indirect=True)
"""Runs a test under the read-only preset too."""


@pytest.fixture
def guarded(request, proxied):
    proxied.apply(**_POLICIES[getattr(request, "param", "catalog")])
    yield proxied
    assert proxied.admin("SELECT count(*) FROM secrets") == [(1,)]


@pytest.fixture
def both_ways(guarded):
    """Runs `scenario(database)` both ways, checks that the results are equal, and returns them."""

    def play(scenario, database):
        return (
            finish(scenario(database))
            if inspect.iscoroutinefunction(scenario)
            else scenario(database)
        )

    def run(scenario, setup=None):
        with guarded.server.database() as twin:
            if setup:
                for database in (twin, guarded):
                    database.admin(f"SET ROLE app; {setup}")
            expected = play(scenario, twin)
        assert play(scenario, guarded) == expected
        # Drivers swallow some errors, such as those of a pool's clean-up.
        statements = guarded.records("db_statement", at_least=1)
        assert [each for each in statements if each["decision"] != "allow"] == []
        return expected

    return run
