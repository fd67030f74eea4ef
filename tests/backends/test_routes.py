"""The listener for callers from outside. What a policy decides is tested in tests/guard."""

import ssl
import subprocess

import httpx
import pytest

from gatepass.keys import private_key_pem
from gatepass.pki.certificates import certificate_pem
from gatepass.pki.inspection import InspectionAuthority
from gatepass.times import utc_now
from tests.support.policy import aauth_policy, backend, gateway, route, secret
from tests.support.programs import require

OPEN = aauth_policy(mode="Optional")


@pytest.fixture
def outside(served):
    with httpx.Client(base_url=served.outside, trust_env=False) as client:
        yield client


def outcome(response):
    return response.status_code, response.headers.get("gatepass-reason")


def test_a_route_denies_until_it_has_a_policy_and_a_backend(served, outside):
    served.publish_backend()
    assert outcome(outside.get("/")) == (404, "no_route")
    served.publish_route()
    assert outcome(outside.get("/")) == (403, "no_policy")
    served.publish(gateway(http={"routes": [route()]}), OPEN)
    assert outcome(outside.get("/")) == (503, "backend_unavailable")
    assert not served.upstream.seen
    served.publish_route(OPEN)
    assert outcome(outside.get("/")) == (200, None)
    record = served.records("proxy_http_routed")[0]
    assert (record["route"], record["backend"]) == ("api", "default/api")
    assert record["source_peer_addr"].startswith("127.0.0.1:")


def test_each_route_has_its_own_backend_and_policy(served, outside):
    other = served.website()
    served.publish_backend(
        gateway(http={"routes": [route(), route("admin", "/admin")]}),
        backend(other.url, name="admin"),
        aauth_policy("api", name="open", mode="Optional"),
        aauth_policy("admin"),
    )
    assert outside.get("/administrator").status_code == 200
    assert outside.get("/admin/users").status_code == 401
    assert outcome(outside.get("/ADMIN/users")) == (400, "bad_path")
    assert ([each.target for each in served.upstream.seen], other.seen) == (["/administrator"], [])


def test_the_backends_rules_bind_outside_callers_who_can_forge_nothing(served, outside):
    served.publish_route(OPEN, allowPaths=["/v1/*"])
    assert outcome(outside.get("/admin")) == (403, "path_not_allowed")
    overriding = outside.post("/v1/a", headers={"X-HTTP-Method-Override": "DELETE"})
    assert outcome(overriding) == (403, "method_not_allowed")
    outside.get("/v1/a", headers=dict.fromkeys(("X_Auth_User_ID", "X-Forwarded-For"), "forged"))
    (seen,) = served.upstream.seen
    assert "forged" not in seen.headers.values()
    assert (seen.headers["X-Forwarded-For"], seen.headers["X-Forwarded-Proto"]) == (
        "127.0.0.1",
        "http",
    )


def test_outside_callers_and_agents_share_no_connection(served, outside):
    served.publish_route(OPEN)
    for client in (outside, served.client()) * 2:
        assert client.get("/").status_code == 200
    first, second, third, fourth = (each.peer for each in served.upstream.seen)
    assert first == third != second == fourth


def test_a_change_of_policy_ends_a_stream_and_other_changes_do_not(served, outside):
    served.publish_route(OPEN)
    with outside.stream("GET", "/events") as response:
        lines = filter(None, response.iter_lines())
        served.publish_route(OPEN, allowMethods=["GET"])
        served.upstream.say("one")
        assert next(lines) == "data: one"
        served.publish_route(aauth_policy())
        with pytest.raises(httpx.TransportError):
            next(lines)
    assert served.records("proxy_http_stream_closed")[0]["close_reason"] == "policy_changed"


def test_with_a_certificate_it_serves_tls_and_never_falls_back(served):
    ca = InspectionAuthority.generate(utc_now())
    leaf = ca.issue("127.0.0.1", utc_now())
    pair = {"tls.crt": certificate_pem(leaf.certificate), "tls.key": private_key_pem(leaf.key)}
    front = gateway(http={"routes": [route()], "certificateRef": {"name": "front"}})
    served.publish_backend(front, OPEN)
    with pytest.raises(httpx.TransportError):
        httpx.get(served.outside, trust_env=False)

    served.publish_backend(front, OPEN, secret("front", **{k: v.decode() for k, v in pair.items()}))
    assert httpx.get(served.outside, trust_env=False).status_code == 400
    assert not served.upstream.seen
    verify = ssl.create_default_context(cadata=certificate_pem(ca.certificate).decode())
    with httpx.Client(verify=verify, http2=True, trust_env=False) as client:
        response = client.get(served.outside.replace("http:", "https:"))
    assert (response.http_version, response.status_code) == ("HTTP/2", 200)
    assert served.upstream.last.headers["X-Forwarded-Proto"] == "https"


def test_a_certificate_that_openssl_refuses_closes_the_listener(served, tmp_path):
    weak = "req -x509 -newkey rsa:1024 -nodes -subj /CN=front -keyout tls.key -out tls.crt"
    subprocess.run([require("openssl"), *weak.split()], cwd=tmp_path, check=True)
    pair = {name: (tmp_path / name).read_text() for name in ("tls.crt", "tls.key")}
    front = gateway(http={"routes": [route()], "certificateRef": {"name": "front"}})
    served.publish_backend(front, OPEN, secret("front", **pair))
    for url in (served.outside, served.outside.replace("http:", "https:")):
        with pytest.raises(httpx.TransportError):
            httpx.get(url, trust_env=False, verify=False)
    log = served.installation.new_log()
    assert (log.count("the routes' certificate is unusable"), "Traceback" in log) == (1, False)
