"""Go's net/http and Node's fetch, through a real sidecar and gateway."""

import subprocess
from pathlib import Path

import pytest

from tests.client.acting import PUBLIC, act_for
from tests.support.programs import require
from tests.support.served import INTERNAL

EXAMPLES = Path(__file__).parents[2] / "examples/clients"


def outcome(*argv, **environment):
    result = subprocess.run(argv, env=environment, capture_output=True, text=True, timeout=60)
    return result.stderr.strip() if result.returncode else result.stdout


@pytest.fixture(scope="module")
def go_get(tmp_path_factory):
    program = tmp_path_factory.mktemp("go") / "get"
    subprocess.run([require("go"), "build", "-o", program, EXAMPLES / "get.go"], check=True)
    return program


@pytest.mark.timeout(300)  # With an empty cache, Go compiles its standard library.
def test_go(served, surfaces, socket_path, go_get):
    act_for(served, "ann", "bob")
    surfaces(allowedTargets=["sv::api"], onBehalfOf="user:bob")
    proxy = {"HTTP_PROXY": served.proxy, "HTTPS_PROXY": served.proxy, "SSL_CERT_FILE": served.trust}
    for url in (f"http://{INTERNAL}/", f"https://{PUBLIC}/"):
        assert "hello" in outcome(go_get, "-on-behalf-of", "user:ann", url, **proxy)
        assert "no_such_mandate" in outcome(go_get, "-on-behalf-of", "user:eve", url, **proxy)
    assert "hello" in outcome(go_get, "-socket", socket_path, f"http://{INTERNAL}/")
    assert "relay_op_denied" in outcome(go_get, "-socket", socket_path, f"https://{PUBLIC}/")
    subjects = [each.headers["X-Auth-User-ID"] for each in served.upstream.seen]
    assert subjects == ["user:ann", "user:ann", "user:bob"]
    outcome(go_get, "-on-behalf-of", "user:ann", f"https://{PUBLIC}/moved", **proxy)
    assert served.upstream.last.target == "/moved"


def test_node(served, surfaces):
    act_for(served, "ann", "bob")
    (port,) = surfaces({"target": "sv::api"})
    node = require("node"), EXAMPLES / "get.mjs", f"http://{port}/v1/a", "--on-behalf-of"
    assert "hello" in outcome(*node, "user:ann")
    assert outcome(*node, "user:eve") == "refused: 403 no_such_mandate"
    assert [each.headers["X-Auth-User-ID"] for each in served.upstream.seen] == ["user:ann"]
    outcome(*node[:2], f"http://{port}/moved", "--on-behalf-of", "user:ann")
    assert served.upstream.last.target == "/moved"
