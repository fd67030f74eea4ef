"""`gatepass up --surfaces`, in namespaces of its own."""

import pytest
import yaml

from tests.support.policy import backend, permission, signing_key
from tests.up.machine import ROOT, Machine, running

TOOLS = "tools.agents.gatepass.internal"


@pytest.mark.parametrize("flags", [(), ("--enforce",)], ids=["plain", "enforced"])
def test_a_command_reaches_its_own_namespaces_service(flags):
    with Machine(ROOT) as machine:
        machine.serve_website("127.0.0.1", 8080)
        machine.write_policy(
            signing_key(f"{TOOLS}:80", "127.0.0.1:8080", namespaces=["agents"]),
            permission("bot", f"{TOOLS}:80", namespace="agents"),
            backend("http://127.0.0.1:8080", name="tools", namespace="agents"),
        )
        file, socket = machine.home / "surfaces.yaml", machine.home / "relay.sock"
        surfaces = {
            "initiators": [{"listen": "127.0.0.1:8888", "target": "sv::tools"}],
            "relay": {"listen": str(socket), "allowedTargets": ["sv::tools"]},
        }
        file.write_text(yaml.safe_dump(surfaces))
        with running(machine, "--as", "agents/bot", "--surfaces", file, *flags) as agent:
            assert agent.curl("127.0.0.1:8888").stdout == "127.0.0.1:8080"
            assert agent.curl("--unix-socket", socket, TOOLS).stdout == "127.0.0.1:8080"
            assert "relay_target_denied" in agent.curl("--unix-socket", socket, "a.test").stdout
