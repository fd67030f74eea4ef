"""The API of `make demo`."""

import sys
from pathlib import Path

from tests.support.programs import GATEPASS
from tests.support.roles import run

EXAMPLE = Path(__file__).parents[2] / "examples/api"


async def test_a_dummy_key_gets_one_path_and_not_another(roles, database_url):
    result = await run(
        *(sys.executable, EXAMPLE / "with_api.py", GATEPASS, "up", "-f", EXAMPLE),
        *("--state", roles.state, "--database-url", database_url, "--as", "agents/researcher"),
        *("--", sys.executable, EXAMPLE / "agent.py"),
    )
    assert result.returncode == 0, result.stderr
    assert '  200 {"models": ["small", "large"]}\n' in result.stdout
    assert "  403 path_not_allowed" in result.stdout
    assert (await roles.admin("audit", "verify")).returncode == 0
