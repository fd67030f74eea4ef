"""What one tenant, one slow request or one outage can do to the rest."""

import socket
import ssl

import httpx
import pytest

from gatepass.audit.log import AuditLog
from gatepass_dataplane.backends import runs
from tests.backends.test_gateway import OPEN, TO_THE_TEAM, in_process, outcome  # noqa: F401
from tests.support.aauth import Key
from tests.support.policy import aauth_policy, backend, gateway, route, secret, signing_key
from tests.support.served import address_of
from tests.support.tunnel import read_until

SIGNING = {"keyRef": {"name": "api", "key": "pem"}}
METADATA, JWKS = "/.well-known/aauth-resource.json", "/.well-known/aauth-resource-jwks.json"


def unloadable(pem):
    """It parses, but its names are not UTF-8, which OpenSSL alone minds."""
    der = ssl.PEM_cert_to_DER_cert(pem)
    at = der.index(b"\x06\x03\x55\x04\x03\x0c") + 7
    broken = ssl.DER_cert_to_PEM_cert(der[:at] + b"\xff" + der[at + 1 :])
    with pytest.raises(ssl.SSLError):
        ssl.create_default_context(cadata=broken)
    return broken


def test_a_backend_that_cannot_be_set_up_stops_nothing_else(served):
    secure = served.website(tls=True)
    policy = signing_key(secure.address, name="team", namespaces=["team"]), TO_THE_TEAM, OPEN

    def publish(ca):
        served.publish_backend(*policy, backend(secure.url, namespace="team", upstreamCa=ca))

    publish(secure.ca_pem)
    with httpx.stream("GET", f"{served.outside}/events", trust_env=False) as stream:
        assert served.records("proxy_http_routed")[0]["result"] == "running"
        publish(unloadable(secure.ca_pem))
        with pytest.raises(httpx.TransportError):
            stream.read()
    assert outcome(served.outside) == "backend_unavailable"
    assert served.client().get("/").status_code == 200
    publish(secure.ca_pem)
    assert outcome(served.outside) == 200


def test_an_agent_is_told_of_a_backend_that_cannot_be_set_up(served):
    secure = served.website(tls=True)
    served.publish_backend(url=secure.url, upstreamCa=unloadable(secure.ca_pem))
    assert served.client().get("/").headers["gatepass-reason"] == "backend_unavailable"


def test_a_request_that_waited_goes_with_the_keys_of_the_moment_it_is_sent(served):
    def publish(value, key):
        credentials = {"secretRef": {"name": "api", "key": "value"}}
        entries = secret("api", value=value, pem=key.pem.decode())
        served.publish_route(OPEN, entries, signing=SIGNING, credentials=credentials)

    publish("old", Key())
    with socket.create_connection(address_of(served.outside), timeout=20) as slow:
        slow.sendall(
            b"POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\nExpect: 100-continue\r\n\r\n"
        )
        read_until(slow, b"100 Continue")
        publish("new", key := Key())
        slow.sendall(b"x")
        read_until(slow, b"200 OK")
    assert served.upstream.last.headers.getall("Authorization") == ["Bearer new"]
    assert key.jwk()["x"] in served.upstream.last.headers["Signature-Key"]


def test_bodies_that_fail_do_not_grow_a_full_audit_queue(served, in_process, monkeypatch):  # noqa: F811
    entries = secret("api", pem=Key().pem.decode())
    served.publish_route(OPEN, entries, signing=SIGNING, maxBodyBytes=1)
    url = in_process()
    monkeypatch.setattr(runs, "AUDIT_DEADLINE_SECONDS", 0.01)
    with monkeypatch.context() as patch, httpx.Client(trust_env=False) as client:
        patch.setattr(AuditLog, "has_room", lambda _: False)
        answers = [client.post(url, content=b"too long").json() for _ in range(5)]
    assert [bool(each["audit_id"]) for each in answers] == [True] + [False] * 4
    assert {each["reason"] for each in answers} == {"audit_unavailable"}


def publishing(name, namespace, *routes):
    resource = {"name": name, "keyRef": {"name": name, "key": "pem"}}
    spec = {"audience": "https://tools.example", "resource": resource}
    return (
        aauth_policy(*routes, name=name, namespace=namespace, **spec),
        secret(name, namespace, pem=Key().pem.decode()),
    )


@pytest.mark.parametrize(
    ("prefixes", "has_key", "publisher"),
    [
        ({"team": "/t", "api": "/orders"}, True, "orders"),
        ({"team": "/", "api": "/orders"}, True, "orders"),
        ({"team": "/t", "api": "/orders"}, False, None),
        ({"team": "/t"}, False, "team"),
        ({"team": "/", "closed": "/orders"}, False, "team"),
        ({"team": "/t", "closed": "/orders"}, False, None),
    ],
)
def test_a_tenant_publishes_no_key_for_a_name_that_others_share(
    served, prefixes, has_key, publisher
):
    other = served.website()
    routes = [route(n, at, "team/api" if n == "team" else n) for n, at in prefixes.items()]
    served.publish_backend(
        gateway(http={"routes": routes}),
        signing_key(other.address, name="team", namespaces=["team"]),
        backend(other.url, namespace="team"),
        *publishing("team", "team"),
        *(publishing("orders", "default", "api") if has_key else [aauth_policy("api")]),
    )
    metadata, jwks = (
        httpx.get(served.outside + path, trust_env=False).json() for path in (METADATA, JWKS)
    )
    assert (metadata.get("name"), "keys" in jwks) == (publisher, publisher is not None)


def test_a_policy_with_no_key_does_not_hide_the_key_of_one_further_from_the_root(served):
    served.publish_backend(
        gateway(http={"routes": [route(), route("orders", "/orders", "api")]}),
        aauth_policy("api"),
        *publishing("orders", "default", "orders"),
    )
    metadata = httpx.get(served.outside + METADATA, trust_env=False).json()
    assert metadata.get("jwks_uri") == f"https://tools.example{JWKS}"
