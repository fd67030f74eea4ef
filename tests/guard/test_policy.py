import json
import re
from pathlib import Path

import pytest
import yaml
from pydantic import ValidationError

from gatepass.aauth.keys import SigningKey
from gatepass.http.conditions import Condition
from gatepass.resources.aauth_policy import AAuthPolicy, AAuthPolicySpec
from tests.guard.parts import new_pem

ISSUER = "https://issuer.example"
JWK = SigningKey(new_pem()).jwks()["keys"][0]


def static(*keys, issuer=ISSUER):
    keyed = {"issuer": issuer, "jwks": json.dumps({"keys": keys})}
    return {"issuers": [ISSUER], "staticKeys": [keyed]}


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"routes": []}, "at least 1"),
        ({"issuers": ["issuer.example"]}, "must be https://HOST"),
        ({"issuers": [f"{ISSUER}/path"]}, "no path"),
        ({"issuers": ["http://localhost:1"]}, "unless allowInsecureHttpIssuer"),
        ({"issuers": ["http://a.example"], "allowInsecureHttpIssuer": True}, "only for loopback"),
        ({"requiredScopes": ["read"], "issuers": [ISSUER]}, "required to accept auth tokens"),
        ({"requiredToken": "person", "audience": ISSUER}, "required to accept person tokens"),
        ({"requiredToken": "agent", "requiredScopes": ["read"]}, "only with an auth token"),
        ({"resource": {"name": "Tools"}}, "required by `resource`"),
        ({"audience": ISSUER, "resource": {"accessServer": ISSUER}}, "one of `issuers`"),
        ({"signatureWindow": "11m"}, "at most 10m"),
        ({"discovery": {"refetchInterval": "1ms"}}, "at least 1s"),
        ({"additionalComponents": ['a"b']}, "not a header's name"),
        (static(JWK, issuer="https://other.example"), "one of `issuers`"),
        (static(JWK | {"d": "AAAA"}), "private half"),
        (static(JWK | {"kid": None}), "give each a `kid`"),
        ({"allow": ""}, "not valid CEL"),
        ({"allow": "user == 'a'"}, "undeclared reference to 'user'"),
        ({"allow": "'yes'"}, "true or false"),
        ({"allow": "true" + " " * 2048}, "at most 2048"),
        ({"allow": "[1].map(a, a) == []"}, "cannot use `map`"),
        ({"allow": "[1].all(a, ')' != '' && [1]. // )\n all (b, true))"}, "`all` within a loop"),
        ({"allow": "aauth.scope.all(s, s.matches('a'))"}, "`matches` within a loop"),
        ({"allow": "aauth.scope.all(s, s + s == '')"}, "`[+]` within a loop"),
        ({"allow": f"aauth.scope.all(s, {'||'.join(['s == s'] * 9)})"}, "a loop can have"),
        ({"allow": "aauth.scope.all(s, aauth == aauth)"}, "written list"),
        ({"allow": "aauth['scope'].all(s, s in aauth.scope)"}, "written list"),
        ({"allow": "1 + " * 9 + "1 == 10"}, "at most 8 times"),
        ({"allow": f"request.path.matches('{'a' * 128}')"}, "128 characters"),
        ({"allow": "request.path.matches(request.query)"}, "literal pattern"),
        ({"allow": "request.path.matches('a' + request.query)"}, "literal pattern"),
        ({"allow": r"request.path.matches(r'\pL')"}, "Unicode classes"),
        ({"allow": "request.path.matches('a{1,900}')"}, "count above 99"),
        ({"allow": "||".join(["''.matches('a')"] * 5)}, "at most 4 times"),
    ],
)
def test_a_mistake_is_named(spec, message):
    with pytest.raises(ValidationError, match=message):
        AAuthPolicySpec.model_validate(spec)


@pytest.mark.parametrize(
    "text",
    [
        "aauth.scope.exists(s, s == 'a') && aauth.scope.all(s, s != '.map(')",
        r"request.path.matches('^/v\\d{1,3}/') && request.path.matches(r'\.json$')",
        "true && ['a', 'b'].exists(s, s in aauth.scope)",
        "aauth.scope.exists(s, request.path.contains(s))",
        "request['headers']['x'] == '1' // .map(",
    ],
)
def test_ordinary_expressions_are_accepted(text):
    request = {"path": "/v1/a.json", "headers": {"x": "1"}}
    assert Condition(text).evaluate({"aauth": {"scope": ["a"]}, "request": request}) is True


def test_urls_take_the_form_that_tokens_have():
    spec = AAuthPolicySpec(issuers=["https://Issuer.Example:443/"])
    assert spec.issuers == (ISSUER,)
    assert AAuthPolicySpec.model_validate_json(spec.model_dump_json(by_alias=True)) == spec


def test_what_leads_inward_is_the_administrators():
    assert list(AAuthPolicySpec(issuers=[ISSUER]).admin_only_fields()) == []
    spec = AAuthPolicySpec.model_validate(
        {
            "allowInsecureHttpIssuer": True,
            "issuers": [ISSUER, "https://127.0.0.9", "https://[::1]"],
            "discovery": {"networks": ["10.0.0.0/8"], "jwksOrigins": ["https://localhost"]},
        }
    )
    assert list(spec.admin_only_fields()) == [
        ("allowInsecureHttpIssuer",),
        ("discovery", "networks"),
        ("issuers", 1),
        ("issuers", 2),
        ("discovery", "jwksOrigins", 0),
    ]


def test_the_manuals_examples_are_valid():
    page = (Path(__file__).parents[2] / "docs/aauth.md").read_text()
    examples = [yaml.safe_load(each) for each in re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)]
    assert {AAuthPolicy.model_validate(each).kind for each in examples} == {"AAuthPolicy"}
