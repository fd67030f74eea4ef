"""The gateway holds the key, and the agent a dummy."""

import json
import os
import ssl
import subprocess
import sys

import httpx
import pytest
from aauth_signing import verify_signature

from gatepass import keys
from tests.support.policy import backend, secret
from tests.support.programs import require
from tests.support.served import INTERNAL

HOST = "api.example.com"
KEY = "sk-real-0123456789"
URL_SAFE = str.maketrans("+/", "-_")
CREDENTIALS = {"secretRef": {"name": "api", "key": "key"}}


@pytest.fixture
def secure(served):
    return served.website(tls=True)


@pytest.fixture
def publish(served, secure):
    def publish(key=KEY, **spec):
        usual = {"url": secure.url, "upstreamCa": secure.ca_pem, "credentials": CREDENTIALS}
        served.publish_backend(secret("api", key=key), hosts=[HOST], **usual | spec)

    return publish


def test_an_unmodified_sdk_works_with_a_dummy_key(served, secure, publish):
    publish()
    program = "import openai; print(openai.OpenAI(max_retries=0).models.list().data[0].id)"
    environment = {
        "PATH": os.environ["PATH"],
        "HTTPS_PROXY": served.proxy,
        "SSL_CERT_FILE": str(served.trust),
        "OPENAI_BASE_URL": f"https://{HOST}/v1",
        "OPENAI_API_KEY": "dummy",
    }
    ran = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True)
    assert ran.stdout == b"hello\n", ran.stderr
    assert secure.last.target == "/v1/models"
    assert secure.last.headers.getall("Authorization") == [f"Bearer {KEY}"]


@pytest.mark.parametrize("version", ["1.1", "2"])
def test_curl_speaks_either_version(served, secure, publish, version):
    publish()
    command = require("curl"), "-q", "-s", f"--http{version}", "-w", "%{http_version} %{http_code}"
    through = "--proxy", served.proxy, "--noproxy", "", "--cacert", served.trust, "-o", os.devnull
    ran = subprocess.run([*command, *through, "-d", "hi", f"https://{HOST}/"], capture_output=True)
    assert ran.stdout.decode() == f"{version} 200"
    assert (secure.last.body, secure.last.headers["Authorization"]) == (b"hi", f"Bearer {KEY}")


def test_the_callers_own_header_is_replaced_in_any_spelling(served, secure, publish):
    publish(credentials=CREDENTIALS | {"header": "X-Api-Key"}, headerMode="passthrough")
    mine = {"x-api-key": "dummy", "X_API_KEY": "dummy", "Connection": "x-api-key"}
    served.client(f"https://{HOST}").get("/", headers=mine)
    assert secure.last.headers.getall("X-Api-Key") == [KEY]
    assert "dummy" not in secure.last.headers.values()


def test_a_key_rotates_under_an_open_connection_and_shows_nowhere(served, secure, publish):
    client = served.client(f"https://{HOST}")
    for key in (KEY, "sk-real-rotated"):
        publish(key)
        answers = [client.get("/"), client.request("TRACE", "/")]
        assert secure.last.headers["Authorization"] == f"Bearer {key}"
    assert len({each["tunnel"] for each in served.records("proxy_http_%", 4)}) == 1

    state = served.installation.state
    shown = [state.bundle.read_text(), state.status.read_text(), served.installation.up.log]
    shown += json.dumps(served.records("%")), *(f"{each.headers}{each.text}" for each in answers)
    assert "sk-real" not in "".join(shown)


def test_the_key_goes_to_no_upstream_that_is_not_verified(served, secure, publish):
    for spec in ({"upstreamCa": None}, {"url": f"https://127.0.0.1:{secure.port}"}):
        publish(**spec)
        refused = served.client(f"https://{HOST}").get("/")
        assert (refused.status_code, refused.json()["kind"]) == (502, "DIAL_FAILED")
    assert not secure.seen


def test_without_its_secret_a_backend_serves_nothing(served, secure):
    served.publish_backend(hosts=[HOST], credentials=CREDENTIALS)
    assert served.client().get("/").headers["gatepass-reason"] == "claim_not_in_force"
    with pytest.raises(httpx.ProxyError, match="403"):
        served.client(f"https://{HOST}").get("/")
    assert not served.upstream.seen


def test_tls_is_terminated_for_the_declared_hosts_alone(served, secure):
    described = backend(served.upstream.url, hosts=[HOST])
    served.publish(described, permit=[f"{HOST}:443", secure.address, served.upstream.address])
    assert served.client(f"https://{HOST}").get("/").status_code == 200
    with pytest.raises(httpx.ConnectError, match="CERTIFICATE_VERIFY_FAILED"):
        served.client(secure.url).get("/")
    own_roots = ssl.create_default_context(cadata=secure.ca_pem)
    assert httpx.get(secure.url, proxy=served.proxy, verify=own_roots).status_code == 200
    assert "X-Auth-User-ID" not in secure.last.headers
    direct = served.client(served.upstream.url).get("/")
    assert direct.headers["gatepass-reason"] == "address_claimed"


def test_a_backend_signs_its_requests(served):
    pem = keys.private_key_pem(keys.generate_key()).decode()
    served.publish_backend(secret("api", key=pem), signing={"keyRef": CREDENTIALS["secretRef"]})
    forged = {"Signature": "sig=:AAAA:", "Content-Digest": "sha-256=:AAAA:"}
    served.client().post("/v1/a/../b?q=1", json={"a": 1}, headers=forged)
    seen = served.upstream.last
    assert seen.body == b'{"a":1}'
    assert "content-digest" in seen.headers["Signature-Input"]

    def is_accepted(url):
        headers = {name.lower(): value for name, value in seen.headers.items()}
        # This verifier reads only unpadded base64url.
        headers["signature"] = headers["signature"].replace("==:", ":").translate(URL_SAFE)
        parts = (headers[name] for name in ("signature-input", "signature", "signature-key"))
        return verify_signature("POST", url, headers, seen.body, *parts)

    assert is_accepted(f"{served.upstream.url}/v1/b?q=1")
    assert not is_accepted(f"http://{INTERNAL}/v1/b?q=1")
