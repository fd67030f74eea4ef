import base64
import json
import re

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from gatepass.aauth.keys import SigningKey
from tests.guard.parts import AUDIENCE, new_pem

METADATA = "/.well-known/aauth-resource.json"
KEYED = {"name": "Tools", "keyRef": {"name": "resource", "key": "key.pem"}}


@pytest.fixture
def govern(door, issuer):
    def govern(**spec):
        usual = {"audience": AUDIENCE, "issuers": [issuer.url], "allowInsecureHttpIssuer": True}
        keyed = {"resource_key": new_pem().decode()} if "resource" in spec else None
        door.govern(credentials=keyed, **usual | spec)

    govern()
    return govern


def decoded(text):
    return base64.urlsafe_b64decode(text + "==")


async def resource_token(door, reply):
    """Its claims, once the key that the resource publishes has verified it."""
    pattern = 'requirement=auth-token;resource-token="(.+)"'
    signed, _, signature = re.fullmatch(pattern, reply.headers["aauth-requirement"])[1].rpartition(
        "."
    )
    jwks_uri = (await door.send({}, METADATA)).body["jwks_uri"]
    (jwk,) = (await door.send({}, jwks_uri.removeprefix(AUDIENCE))).body["keys"]
    Ed25519PublicKey.from_public_bytes(decoded(jwk["x"])).verify(
        decoded(signature), signed.encode()
    )
    return json.loads(decoded(signed.partition(".")[2]))


@pytest.mark.usefixtures("govern")
async def test_a_listed_issuer_names_a_person_and_scopes(door, issuer):
    pem = new_pem()
    reply = await door.ask(issuer.holder("auth", pem, scope="read a,b"))
    person, key = f"aauth:person:{issuer.url}#p-1", SigningKey(pem).thumbprint
    assert reply.body["identity"] == person
    assert (
        reply.body["headers"].items()
        >= {
            "x-auth-user-id": person,
            "x-auth-actor-id": f"aauth:key:{key}",
            "x-auth-authority-mode": "on_behalf_of",
            "x-auth-scopes": "read,a%2Cb",
            "x-aether-caller-subject": person,
        }.items()
    )
    assert reply.body["details"]["scope"] == ["read", "a,b"]
    assert "eyJ" not in json.dumps(reply.body["details"])


@pytest.mark.parametrize(
    "allow",
    [
        "'read' in aauth.scope",
        "aauth.jwt_claims.scope == 'read'",
        "aauth.user == 'p-1'",
        "aauth.jwt_claims.sub == 'p-1'",
        "aauth.agent == 'https://known.example'",
        "aauth.issuer_listed",
    ],
)
async def test_another_issuer_does_not(door, issuer, new_issuer, govern, allow):
    stranger, claims = await new_issuer(), {"agent": "https://known.example", "ps": issuer.url}
    admitted = (await door.ask(stranger.holder("auth", **claims))).body
    assert admitted["identity"].startswith("aauth:key:")
    assert not re.search("p-1|read|known", json.dumps([admitted["headers"], admitted["identity"]]))
    govern(allow=allow)
    assert (await door.ask(issuer.holder("auth", **claims))).status == 200
    assert (await door.ask(stranger.holder("auth", **claims))).status == 403


@pytest.mark.parametrize("value", ["ps", "jwt_claims.scope", "jwt_claims.tenant"])
async def test_nor_does_its_agent_token(door, issuer, new_issuer, govern, value):
    govern(allow=f"has(aauth.{value})")
    for each, status in ((issuer, 200), (await new_issuer(), 403)):
        holder = each.holder("agent", ps=issuer.url, scope="read", tenant="a")
        assert (await door.ask(holder)).status == status


async def test_no_name_can_pass_for_another(door, issuer, govern):
    other = "https://ps.example"
    names = ["p-1", f"{other}#p-1", "p-1 ", "p%2D1", "user:root", "é", "a" * 300, "a" * 301]
    claims = [{"sub": name} for name in names] + [{"sub": "p-1", "ps": other}]
    replies = [await door.ask(issuer.holder("auth", **each)) for each in claims]
    identities = {each.body["headers"]["x-auth-user-id"] for each in replies}
    assert len(identities) == len(claims)
    for identity in identities:
        assert re.fullmatch(f"aauth:person:{issuer.url}#[!-~]{{1,256}}", identity)


async def test_a_token_must_be_for_the_configured_audience(door, issuer, govern):
    reply = await door.ask(issuer.holder("person", aud="https://other.example"))
    assert (reply.outcome, reply.body["legacy_error"]) == (
        (401, "invalid_jwt"),
        "invalid_auth_token",
    )
    govern(audience=None)
    reply = await door.ask(issuer.holder("person", aud=door.url))
    assert (reply.status, "audience" in reply.body["detail"]) == (401, True)


@pytest.mark.parametrize(
    ("required", "reasons"),
    [
        ("agent", [None, "agent_token_required", "agent_token_required", "agent_token_required"]),
        ("person", ["person_token_required", None, None, "issuer_not_listed"]),
        ("auth", ["auth_token_required", "auth_token_required", None, "issuer_not_listed"]),
    ],
)
async def test_a_route_can_demand_a_type_of_token(
    door, issuer, new_issuer, govern, hwk, required, reasons
):
    govern(requiredToken=required)
    holders = [
        *map(issuer.holder, ("agent", "person", "auth")),
        (await new_issuer()).holder("auth"),
    ]
    assert [(await door.ask(each)).body.get("reason") for each in holders] == reasons
    assert (await door.ask(hwk)).outcome == (401, "unsupported_scheme")


async def test_an_agent_is_led_from_its_own_token_to_an_auth_token(door, issuer, govern):
    govern(requiredScopes=["read", "write"], resource=KEYED)
    pem = new_pem()
    reply = await door.ask(issuer.holder("agent", pem))
    assert (reply.status, reply.headers["aauth-requirement"]) == (401, "requirement=person-token")
    for kind in ("person", "auth"):
        reply = await door.ask(issuer.holder(kind, pem, jti="j-1"))
        assert (await resource_token(door, reply)).items() >= {
            "iss": AUDIENCE,
            "aud": issuer.url,
            "sub": "p-1",
            "presented_jti": "j-1",
            "agent_jkt": SigningKey(pem).thumbprint,
            "scope": "read write",
        }.items()
    assert (await door.ask(issuer.holder("auth", pem, scope="write read"))).status == 200


async def test_without_a_key_a_missing_scope_is_a_denial(door, issuer, govern):
    govern(requiredScopes=["write"])
    assert (await door.ask(issuer.holder("auth"))).outcome == (403, "insufficient_scope")


async def test_only_an_access_server_is_told_of_a_strangers_person(
    door, issuer, new_issuer, govern
):
    stranger = await new_issuer()
    govern(requiredToken="auth", resource=KEYED)
    assert (await door.ask(stranger.holder("person"))).outcome == (403, "issuer_not_listed")
    govern(requiredToken="auth", resource=KEYED | {"accessServer": issuer.url})
    claims = await resource_token(door, await door.ask(stranger.holder("person")))
    assert (claims["aud"], claims["ps"]) == (issuer.url, stranger.url)


async def test_the_earlier_resource_token_answers_an_agent_token(door, issuer, govern):
    govern(requiredToken="auth", resource=KEYED | {"legacyTokens": True})
    claims = await resource_token(door, await door.ask(issuer.holder("agent", ps=issuer.url)))
    assert (claims["agent"], claims["aud"]) == ("aauth:bot@127.0.0.1", issuer.url)


async def test_metadata_needs_no_signature(door, govern):
    described = [{"scope": "read", "description": "Reads."}]
    govern(requiredScopes=["read"], resource=KEYED | {"scopeDescriptions": described})
    assert (await door.send({"host": "tools.example"}, METADATA)).body == {
        "issuer": AUDIENCE,
        "jwks_uri": f"{AUDIENCE}/.well-known/aauth-resource-jwks.json",
        "access_mode": "auth-token",
        "signature_window": 60,
        "accept_signature_algs": ["Ed25519", "ES256"],
        "name": "Tools",
        "scope_descriptions": {"read": "Reads."},
    }
    assert (await door.send({"host": "other.example"}, METADATA)).status == 401
    assert (await door.send({}, METADATA, "POST")).status == 401
    door.govern()
    assert (await door.send({}, METADATA)).body["issuer"] == door.url
    assert (await door.send({}, "/.well-known/aauth-resource-jwks.json")).status == 401
