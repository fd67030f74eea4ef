"""The database of `make demo`."""

import json
import sys
from pathlib import Path

from tests.support.clients import DENIAL
from tests.support.programs import GATEPASS
from tests.support.roles import run

EXAMPLE = Path(__file__).parents[2] / "examples/database"


async def test_a_select_passes_and_a_drop_is_refused_in_a_verified_log(roles, database_url):
    result = await run(
        *(sys.executable, EXAMPLE / "with_database.py", GATEPASS, "up", "-f", EXAMPLE),
        *("--state", roles.state, "--database-url", database_url, "--as", "agents/researcher"),
        *("--forward", "18473:localhost:18472", "--", sys.executable, EXAMPLE / "agent.py"),
    )
    assert result.returncode == 0, result.stderr
    assert f"  tea 4\n  jam 6\n\nDROP TABLE orders\n  42501 {DENIAL}" in result.stdout
    tail = await roles.admin("audit", "tail", "--json", "--event", "db_statement")
    assert [json.loads(line)["decision"] for line in tail.stdout.splitlines()] == ["allow", "deny"]
    assert (await roles.admin("audit", "verify")).returncode == 0
