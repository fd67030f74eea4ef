"""node-postgres gives the same results through the gateway as directly."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.clients import DENIAL, only_reads
from tests.support.databases import without_libpq_variables
from tests.support.programs import missing, require

CLIENT = Path(__file__).with_name("node") / "client.js"
MODULES = Path(sys.prefix) / "node" / "node_modules"


@pytest.fixture
def node():
    program = require("node")
    if not (MODULES / "pg").exists():
        missing("node-postgres, which `make test` installs with npm,")

    def run(scenario, database):
        # It verifies the certificate and the name, so each way has its own CA.
        url = database.dsn(host="localhost", sslmode="verify-full", sslrootcert=database.ca)
        result = subprocess.run(
            [program, "--dns-result-order=ipv4first", CLIENT, scenario, url],
            capture_output=True,
            text=True,
            timeout=60,
            env=without_libpq_variables() | {"NODE_PATH": str(MODULES)},
        )
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout)

    return run


@only_reads
def test_reading_with_a_client_and_a_pool(node, both_ways):
    seen = both_ways(lambda database: node("read", database))
    assert (seen["named"], seen["pooled"]) == (["tea", "jam", "rye"], [4, 6, 3] * 2)
    assert seen["error"]["code"] == "42703"


@only_reads
def test_cursors(node, both_ways):
    seen = both_ways(lambda database: node("cursors", database))
    assert seen == {"batches": [128, 128, 44, 5], "after": [{"count": 3}]}


def test_writing_and_listening(node, both_ways):
    seen = both_ways(lambda database: node("write", database))
    assert (seen["items"], seen["payload"]) == (["tea", "jam", "rye", "commit"], "sold")
    assert seen["violation"]["code"] == "23503"


@only_reads
def test_a_denial_rejects_the_query_and_the_client_goes_on(node, guarded):
    seen = node("denied", guarded)
    errors = [(each["code"], each["message"].startswith(DENIAL)) for each in seen["errors"]]
    assert (errors, seen["after"]) == ([("42501", True)] * 5, [{"count": 3}])
