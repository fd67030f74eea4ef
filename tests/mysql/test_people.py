"""The example of docs/mysql.md, as a person runs it."""

import os
import re
import subprocess
from pathlib import Path

import yaml

from gatepass.people.home import Home
from tests.support.people import access_policy, log_in, people_gateway
from tests.support.programs import GATEPASS, require

PAGE = Path(__file__).parents[2] / "docs/mysql.md"
STAFF = 'permit (principal in Group::"staff", action == Action::"dbConnect", resource);'


def test_a_persons_client_needs_no_password_and_is_logged_under_their_name(guarded, tmp_path):
    spec = yaml.safe_load(re.search(r"```yaml\n(.*?)```", PAGE.read_text(), re.DOTALL)[1])["spec"]
    del spec["url"]
    guarded.apply(people_gateway(), access_policy(STAFF), **spec)

    def count_as(name, groups):
        log_in(guarded.state, guarded.gateway.address, name, groups).save(Home(tmp_path / name))
        client = require("mariadb"), "--skip-ssl", "-Ne", "SELECT count(*) FROM orders"
        return subprocess.run(
            [GATEPASS, "db", "proxy", "shop", "--", *client, guarded.database],
            env=os.environ | {"GATEPASS_HOME": str(tmp_path / name)},
            capture_output=True,
            text=True,
            timeout=60,
        )

    allowed = count_as("alice", ["staff"])
    assert allowed.stdout == "3\n", allowed.stderr
    refused = count_as("mallory", [])
    assert refused.stdout == ""
    assert "shop" in refused.stderr
    assert [(each["source_identity"], each["statement"]) for each in guarded.statements(1)] == [
        ("user:alice", "SELECT count(*) FROM orders")
    ]
