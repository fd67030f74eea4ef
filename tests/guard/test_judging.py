import json

import pytest

from gatepass_dataplane.aauth import allowing
from tests.guard.parts import AUDIENCE, LIMITS, sign

OK, INVALID, DENIED = (200, None), (401, "invalid_signature"), (403, "policy_denied")


@pytest.mark.parametrize(
    ("mode", "unsigned", "wrong"),
    [("Strict", 401, 401), ("Optional", 200, 401), ("Permissive", 200, 200)],
)
async def test_modes(door, hwk, mode, unsigned, wrong):
    door.govern(mode=mode)
    good = await door.ask(hwk)
    assert good.body["identity"] == f"aauth:key:{good.body['headers']['x-auth-thumbprint']}"
    assert good.body["waited"] is False
    half = {"signature": door.sign(hwk)["signature"]}
    replies = await door.ask(), await door.send(door.sign(hwk), "/b"), await door.send(half)
    assert [each.status for each in replies] == [unsigned, wrong, wrong]
    for reply in replies:
        assert (reply.body.get("identity"), reply.body.get("headers", {})) == (None, {})


async def test_permissive_records_a_failure_and_believes_nothing(door, hwk):
    door.govern(mode="Permissive", allow="request.path == '/open' || aauth.verified")
    headers = door.sign(hwk, "/open", "POST", b"one")
    reply = await door.send(headers, "/open", "POST", b"two")
    assert (reply.body["headers"], reply.body["identity"]) == ({}, None)
    assert (
        reply.body["details"].items() >= {"verified": False, "error": "invalid_signature"}.items()
    )
    headers = door.sign(hwk, "/a", "POST", b"one")
    assert (await door.send(headers, "/a", "POST", b"two")).outcome == DENIED
    assert (await door.ask(hwk, "/a", "POST", b"one")).outcome == OK


@pytest.mark.parametrize(
    ("required", "statuses", "requirement", "schemes", "key"),
    [
        ("hwk", [401, 200, 200, 200], "pseudonym", "jwt, jwks_uri, jkt-jwt, hwk", "jkt"),
        ("jwks_uri", [401, 401, 200, 200], "identity", "jwt, jwks_uri", "uri"),
        ("jwt", [401, 401, 401, 200], "agent-token", "jwt", "uri"),
    ],
)
async def test_a_weak_scheme_is_challenged(
    door, hwk, issuer, required, statuses, requirement, schemes, key
):
    door.govern(requiredScheme=required, allowInsecureHttpIssuer=True)
    replies = [
        await door.ask(each) for each in (None, hwk, issuer.signer(), issuer.holder("agent"))
    ]
    assert [each.status for each in replies] == statuses
    for reply in replies[: statuses.count(401)]:
        assert reply.headers["aauth-requirement"] == f"requirement={requirement}"
        assert reply.headers["accept-signature-scheme"] == schemes
        assert reply.headers["accept-signature"].endswith(f'"@path");sigkey={key}')
        assert reply.headers["signature-error"] == f"error={reply.body['error']}"
        assert reply.body["error_description"] == reply.body["detail"]


async def test_strict_drafts_neither_speak_nor_accept_the_earlier_ones(door, issuer):
    holder = issuer.holder("agent", legacy=True)
    door.govern(allowInsecureHttpIssuer=True)
    assert (await door.ask(holder)).outcome == OK
    door.govern(allowInsecureHttpIssuer=True, strictDrafts=True)
    assert (await door.ask(holder)).outcome == (401, "unsupported_algorithm")
    assert (await door.ask(issuer.holder("agent"))).outcome == OK
    reply = await door.ask()
    assert not {"aauth-requirement", "accept-signature"} & {*map(str.lower, reply.headers)}
    assert "error_description" not in reply.body


async def test_an_error_says_what_would_be_accepted(door, hwk):
    door.govern(additionalComponents=["X-Request-Id"])
    reply = await door.ask(hwk)
    assert reply.headers["signature-error"] == (
        "error=invalid_input, "
        'required_input=("@method" "@authority" "@path" "signature-key" "x-request-id")'
    )
    assert reply.body["type"] == "urn:ietf:params:sig-error:invalid_input"
    assert reply.body["required_components"][-1] == "x-request-id"
    door.govern()
    headers = door.sign(hwk)
    headers["signature-key"] = headers["signature-key"].replace('alg="Ed25519"', 'alg="HS256"')
    assert (await door.send(headers)).headers["accept-signature-alg"] == "Ed25519, ES256"


async def test_the_window_is_a_setting(door, hwk):
    assert (await door.ask(hwk, age=100)).outcome == INVALID
    assert (await door.ask(hwk, age=-100)).outcome == (401, "clock_skew")
    door.govern(signatureWindow="2m")
    assert (await door.ask(hwk, age=100)).outcome == OK


async def test_a_body_must_match_its_digest(door, hwk):
    async def chunks(*parts):
        for part in parts:
            yield part

    async def outcome(body):
        return (await door.send(door.sign(hwk, "/a", "PUT", b"one"), "/a", "PUT", body)).outcome

    assert [await outcome(b"one"), await outcome(chunks(b"o", b"ne"))] == [OK, OK]
    for body in (b"two", b"", chunks(b"one", b"!")):
        assert await outcome(body) == INVALID
    assert door.refusal.identity.startswith("aauth:key:")
    assert (await door.ask(hwk, "/a", "PUT", bytes(LIMITS.request_bytes + 1))).status == 413


async def test_a_request_must_be_signed_for_the_audience(door, hwk):
    door.govern(audience=AUDIENCE)
    assert (await door.ask(hwk)).outcome == OK
    assert (await door.send(door.sign(hwk) | {"host": "Tools.Example:443"})).outcome == OK
    for other in ("https://other.example", "https://tools.example:8443", door.url):
        assert (await door.send(sign(hwk, f"{other}/a"))).outcome == INVALID
    door.govern(audience=AUDIENCE, allowInsecureHttpIssuer=True)
    assert (await door.send(sign(hwk, f"{door.url}/a"))).outcome == OK
    assert (await door.send(sign(hwk, "https://other.example/a"))).outcome == INVALID


async def test_allow_sees_the_caller_and_the_request(door, hwk, issuer):
    door.govern(
        allowInsecureHttpIssuer=True,
        allow=f"""aauth.agent == '{issuer.url}' && aauth.agent_delegate == 'aauth:bot@127.0.0.1'
            && aauth.scheme == 'jwt' && aauth.token_type == 'agent+jwt'
            && aauth.jwt_claims.team == 'a' && request.method == 'GET' && request.route == 'tools'
            && request.query == 'q=1' && request.headers['x-n'] == '1'
            && !('x-auth-user-id' in request.headers)""",
    )

    async def outcome(signer, path="/a?q=1"):
        headers = door.sign(signer, path) | {"x-n": "1", "x-auth-user-id": "root"}
        return await door.send(headers, path)

    assert (await outcome(issuer.holder("agent", team="a"))).outcome == OK
    assert (await outcome(issuer.holder("agent", team="a"), "/a?q=2")).outcome == DENIED
    for team in ("b", "a\0b", 1 << 80):
        assert (await outcome(issuer.holder("agent", team=team))).status != 200
    denial = await outcome(hwk)
    assert denial.outcome == DENIED
    assert not [name for name in denial.headers if "signature" in name.lower()]
    assert json.loads(door.refusal.details)["scheme"] == "hwk"


@pytest.mark.parametrize("allow", ["aauth.absent", "aauth.scheme", "1 / 0 == 1", "false"])
async def test_only_true_allows(door, hwk, allow):
    door.govern(allow=allow)
    assert (await door.ask(hwk)).outcome == DENIED


async def test_allow_must_hold_under_every_reading_of_the_path(door, hwk):
    door.govern(allow="!request.path.startsWith('/admin/')")
    assert (await door.ask(hwk, "/a%20b;v=1/c")).outcome == OK
    for path in ("/admin/x", "/%61dmin/x", "/admin;v=1/x", "//admin/x", "/a/../admin/x"):
        assert (await door.ask(hwk, path)).outcome == DENIED


async def test_an_expression_that_overspends_rests_alone(door, hwk, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(allowing, "FREE_SECONDS", -1)
        door.govern(allow="true")
        assert (await door.ask(hwk)).outcome == OK
    assert (await door.ask(hwk)).outcome == (503, "allow_too_costly")
    door.govern("other/policy", allow="true")
    assert (await door.ask(hwk)).outcome == OK
