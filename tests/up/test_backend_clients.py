"""Unmodified clients reach a Backend under both of its names, with only what `up` gives them."""

import sys

import pytest

from tests.support.policy import backend, permission, signing_key
from tests.support.programs import require
from tests.up.machine import API, USER, Machine, running

NAMES = "api.default.gatepass.internal:80", "public.test:443"
URLS = "http://api.default.gatepass.internal", "https://public.test"
UPSTREAM = f"{API}:80"
PYTHON = {
    "urllib": "from urllib.request import urlopen; print(urlopen(url).read().decode())",
    "httpx": "import httpx; print(httpx.get(url).text)",
}


@pytest.fixture(scope="module", params=[(), ("--enforce",)], ids=["proxied", "enforced"])
def agent(request):
    with Machine(USER) as machine:
        machine.serve_website(API, 80)
        machine.write_policy(
            signing_key(*NAMES),
            permission("default", *NAMES),
            backend("http://api.test", hosts=["public.test"], allowPaths=["/v1/*"]),
        )
        # Both are common, and neither may send a client round the gateway or its CA.
        roots = "/etc/ssl/certs/ca-certificates.crt"
        inherited = {"NO_PROXY": ".internal", "SSL_CERT_FILE": roots, "CURL_CA_BUNDLE": roots}
        with running(machine, *request.param, env=inherited) as agent:
            agent.is_enforced = bool(request.param)
            yield agent


@pytest.mark.parametrize("url", URLS)
def test_curl_keeps_its_connection_and_is_told_why_not(agent, url):
    clients = [lambda *arguments: agent.run(require("curl"), "-qsS", *arguments)]
    if agent.is_enforced:
        clients.append(agent.curl)
    for curl in clients:
        twice = curl("-w", " %{num_connects}\n", f"{url}/v1/a", f"{url}/v1/b")
        assert twice.stdout == f"{UPSTREAM} 1\n{UPSTREAM} 0\n", twice.stderr
        assert "path_not_allowed" in curl(f"{url}/admin").stdout


@pytest.mark.parametrize("url", URLS)
@pytest.mark.parametrize("library", PYTHON)
def test_python(agent, library, url):
    result = agent.run(sys.executable, "-Ic", f"url = '{url}/v1/a'; {PYTHON[library]}")
    assert result.stdout.strip() == UPSTREAM, result.stderr
