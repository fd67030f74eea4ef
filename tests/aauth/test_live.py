"""The published signers, and our own command with curl, through a route of `gatepass up`."""

import json
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest

from tests.support.aauth import AUDIENCE, SIGNERS, Issuer, Key
from tests.support.policy import aauth_policy
from tests.support.programs import GATEPASS, require

KEYS = [Key("Ed25519", "key-1"), Key("ES256", "key-2")]
BODY, TARGET = '{"hello": "wörld"}', "/v1/a%20b?x=1&y=%2F"
# The current `aauth` mints tokens only for an https issuer with no port. Its keys are given.
STATIC = Issuer("https://localhost")


@pytest.fixture
def issuer():
    class Documents(BaseHTTPRequestHandler):
        def do_GET(self):
            document = issuer.jwks(*KEYS) if self.path == "/jwks.json" else issuer.metadata()
            self.send_response(200)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps(document).encode())

    with ThreadingHTTPServer(("127.0.0.1", 0), Documents) as server:
        issuer = Issuer(f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield issuer
        server.shutdown()


@pytest.fixture
def url(served, issuer):
    settings = {"issuers": [issuer.url, STATIC.url], "allowInsecureHttpIssuer": True}
    static = {"issuer": STATIC.url, "jwks": json.dumps(STATIC.jwks())}
    served.publish_route(aauth_policy(**settings, audience=AUDIENCE, staticKeys=[static]))
    return served.outside + TARGET


@pytest.mark.parametrize("signer", SIGNERS, ids=str)
def test_a_published_signer(served, issuer, url, signer):
    kinds = ["hwk", "jwks_uri", "agent", "auth", *([] if signer.is_earlier else ["person"])]
    minting = issuer if signer.is_earlier else STATIC
    typed = {"Content-Type": "application/json"}
    with httpx.Client(trust_env=False) as client:
        for key, kind in ((key, kind) for key in KEYS for kind in kinds):
            token = None if kind in kinds[:2] else signer.token(kind, minting, key)
            how = {"scheme": "jwt" if token else kind, "key": key, "id": issuer.url, "token": token}
            got = client.get(url, headers=signer.sign("GET", url, {}, None, **how))
            assert got.status_code == 200, (kind, got.text)
            headers = signer.sign("POST", url, typed, BODY, **how)
            for where, body in ((url, BODY.upper()), (f"{url}&z", BODY)):
                refused = client.post(where, headers=headers, content=body)
                assert refused.headers["signature-error"] == "error=invalid_signature"
            assert client.post(url, headers=headers, content=BODY).status_code == 200
    expected = [(TARGET, b""), (TARGET, BODY.encode())] * len(KEYS) * len(kinds)
    assert [(each.target, each.body) for each in served.upstream.seen] == expected


def test_our_commands_with_curl(served, issuer, url, tmp_path):
    def run(*command):
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout

    (tmp_path / "key").write_bytes(KEYS[0].pem)
    (tmp_path / "token").write_text(issuer.token("agent", KEYS[0]))
    sign = [GATEPASS, "aauth", "sign", url, "--key", "key", "-d", BODY, "-H", "Content-Type: a/b"]
    request = [url, "-H", "@headers", "-d", BODY]
    curl = [require("curl"), "-s", "--noproxy", "*", "-o", "answer", "-w", "%{http_code}", *request]
    for options in ([], ["--id", issuer.url, "--kid", "key-1"], ["--token", "token"]):
        (tmp_path / "headers").write_text(run(*sign, *options))
        assert [run(*curl), run(*curl)] == ["200", "401"]  # the second is a replay
    assert [each.body for each in served.upstream.seen] == [BODY.encode()] * 3
    verify = [GATEPASS, "aauth", "verify", *request, "--json"]
    assert json.loads(run(*verify, "--allow-insecure-http-issuer"))["claims"]["agent"] == issuer.url
    assert json.loads(run(*verify))["step"] == "token"
