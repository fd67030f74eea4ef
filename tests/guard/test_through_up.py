"""Policies in force in real gateways, between real issuers and a real backend."""

import json
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from joserfc import jws
from joserfc.jwk import KeySet

from gatepass.aauth.signing import Signer
from tests.guard.parts import AUDIENCE, Issuer, new_pem, sign
from tests.support.aauth import SIGNERS, Key
from tests.support.policy import aauth_policy, secret


@pytest.fixture
def issuer(served):
    issuer = Issuer()
    served.installation.call(issuer.start())
    yield issuer
    served.installation.call(issuer.stop())


@pytest.fixture
def client(served):
    with httpx.Client(base_url=served.outside, trust_env=False, timeout=20) as client:
        yield client


@pytest.mark.parametrize("signer", SIGNERS, ids=str)
def test_a_published_signer_passes_the_plainest_policy(served, client, signer):
    served.publish_route(aauth_policy("api", mode="Strict", requiredScheme="hwk"))
    key, url = Key(), f"{served.outside}/v1/a%20b?q=1"
    headers = signer.sign("GET", url, {}, None, "hwk", key)
    assert client.get(url).status_code == 401
    assert client.get(url.replace("v1", "v2"), headers=headers).status_code == 401
    assert served.upstream.seen == []

    assert client.get(url, headers=headers | {"X-Auth-User-ID": "root"}).status_code == 200
    assert served.upstream.last.headers.getall("x-auth-user-id") == [f"aauth:key:{key.thumbprint}"]


@pytest.mark.parametrize("signer", SIGNERS, ids=str)
def test_its_issuer_is_discovered(served, client, issuer, signer):
    served.publish_route(aauth_policy(requiredScheme="jwks_uri", allowInsecureHttpIssuer=True))
    own, key, url = Key(), Key(), f"{served.outside}/v1/a"
    issuer.pem, issuer.kid = own.pem, own.thumbprint
    own.kid = issuer.kid
    token = issuer.token("agent", key.pem, legacy=signer.is_earlier)
    for headers in (
        signer.sign("GET", url, {}, None, "jwks_uri", own, id=issuer.url),
        signer.sign("GET", url, {}, None, "jwt", key, token=token),
    ):
        assert client.get(url, headers=headers).status_code == 200
        assert served.upstream.last.headers["x-auth-agent"] == issuer.url
    assert issuer.fetches == 1


def test_cold_requests_share_a_fetch_and_a_rotation_is_no_outage(served, client, issuer):
    served.publish_route(aauth_policy(allowInsecureHttpIssuer=True))
    url = f"{served.outside}/v1/a"

    def statuses(signer):
        signed = [sign(signer, url) for _ in range(100)]
        with ThreadPoolExecutor(50) as threads:
            return set(threads.map(lambda each: client.get(url, headers=each).status_code, signed))

    old = issuer.holder("agent")
    assert (statuses(old), issuer.fetches) == ({200}, 1)
    issuer.rotate()
    new = issuer.holder("agent")
    assert (statuses(new), issuer.fetches) == ({200}, 2)
    assert (statuses(old), issuer.fetches) == ({401}, 2)


def test_a_backend_sees_nothing_of_a_body_that_was_changed(served, client):
    served.publish_route(aauth_policy())
    signer, url, body = Signer(new_pem()), f"{served.outside}/v1/a", bytes(1 << 20)
    changed = client.post(url, headers=sign(signer, url, "POST", body), content=body[1:] + b"!")
    assert (changed.status_code, served.upstream.seen) == (401, [])
    assert client.post(url, headers=sign(signer, url, "POST", body), content=body).is_success
    assert served.upstream.last.body == body


@pytest.mark.parametrize(("setting", "elsewhere"), [("replica", 200), ("shared", 401)])
def test_a_replay_at_another_gateway(served, client, setting, elsewhere):
    second = served.second_outside()
    served.publish_route(aauth_policy(replayProtection=setting, audience=AUDIENCE))
    signer = Signer(new_pem())
    headers = sign(signer, f"{AUDIENCE}/v1/a")
    bases = served.outside, served.outside, second
    statuses = [client.get(f"{base}/v1/a", headers=headers).status_code for base in bases]
    assert statuses == [200, 401, elsewhere]
    assert client.get(f"{second}/v1/a", headers=sign(signer, f"{AUDIENCE}/v1/a")).is_success


def test_a_resource_token_leads_to_an_auth_token_and_the_audit_log_holds_neither(
    served, client, issuer
):
    served.publish_route(
        aauth_policy(
            audience=AUDIENCE,
            issuers=[issuer.url],
            allowInsecureHttpIssuer=True,
            requiredScopes=["read"],
            allow="aauth.user == 'p-1'",
            resource={"keyRef": {"name": "resource", "key": "pem"}},
        ),
        secret("resource", pem=Key("ES256").pem.decode()),
    )
    key = Key()

    def ask(kind, **claims):
        signer = issuer.holder(kind, key.pem, **claims)
        return client.get("/v1/a", headers=sign(signer, f"{AUDIENCE}/v1/a"))

    assert ask("agent").headers["aauth-requirement"] == "requirement=person-token"
    resource_token = ask("person").headers["aauth-requirement"].split('"')[1]
    jwks_uri = client.get("/.well-known/aauth-resource.json").json()["jwks_uri"]
    published = KeySet.import_key_set(client.get(jwks_uri.removeprefix(AUDIENCE)).json())
    asked = json.loads(jws.deserialize_compact(resource_token, published, ["ES256"]).payload)
    assert (asked["aud"], asked["agent_jkt"]) == (issuer.url, key.thumbprint)
    assert ask("auth", sub="p-2", scope=asked["scope"]).status_code == 403
    assert served.upstream.seen == []

    assert ask("auth", sub=asked["sub"], scope=asked["scope"]).status_code == 200
    assert served.upstream.last.headers["x-auth-scopes"] == "read"
    records = served.records("proxy_http%", 4)
    assert [each["aauth"].get("user") for each in records] == [None, "p-1", "p-2", "p-1"]
    assert records[-1]["source_identity"] == f"aauth:person:{issuer.url}#p-1"
    assert "eyJ" not in json.dumps(records)
