"""Each rule for a token, and the tokens that we mint."""

import json

import pytest
from joserfc import jws
from joserfc.jwk import KeySet

from gatepass.aauth.encoding import to_base64url
from gatepass.aauth.errors import SignatureError, WrongKeyError
from gatepass.aauth.keys import SigningKey
from gatepass.aauth.messages import Options
from gatepass.aauth.resource_tokens import mint_resource_token
from gatepass.aauth.verifying import begin
from tests.aauth.signed import ISSUER, KEY, NOW, jwt, refusal, signed, verify
from tests.support.aauth import AUDIENCE, Issuer, Key

AGENT, PS = ISSUER.agent, "https://ps.example"


def presenting(kind, issuer=ISSUER, **changes):
    return signed(jwt(issuer.token(kind, KEY, now=NOW, **changes)))


def claims_of(kind, **changes):
    return verify(presenting(kind, **changes)).claims


def test_what_each_token_says():
    def said(kind, **changes):
        claims = claims_of(kind, jti="j", **changes)
        assert claims[:4] == ("jwt", "jwt", KEY.thumbprint, ISSUER.url)
        assert (claims.token_type, claims.jti, claims.expires) == (f"{kind}+jwt", "j", NOW + 600)
        return (
            claims.agent,
            claims.agent_delegate,
            claims.user,
            claims.scope,
            claims.ps,
            claims.tenant,
        )

    assert said("agent", ps=PS, scope="all") == (ISSUER.url, AGENT, None, (), PS, None)
    assert said("person", tenant="t") == (None, None, "user-1", (), ISSUER.url, "t")
    assert said("auth") == (None, None, "user-1", ("read", "write"), PS, None)
    assert said("auth", agent=AGENT, ps=None, sub=None) == (
        AGENT,
        None,
        None,
        ("read", "write"),
        None,
        None,
    )


EVERY_TOKEN = [
    ({"exp": NOW}, "expired_jwt"),
    ({"exp": None}, "invalid_jwt"),
    ({"exp": str(NOW + 9)}, "invalid_jwt"),
    ({"exp": 10**400}, "invalid_jwt"),
    ({"iat": None}, "invalid_jwt"),
    ({"iat": NOW + 61}, "clock_skew"),
    ({"nbf": NOW + 1}, "invalid_jwt"),
    ({"iss": None}, "invalid_jwt"),
    ({"iss": "http://agent.example"}, "invalid_jwt"),
    ({"iss": "https://agent.example/"}, "invalid_jwt"),
    ({"dwk": "aauth-resource.json"}, "invalid_jwt"),
    ({"sub": None}, "invalid_jwt"),
    ({"sub": "a\r\nX-Auth-User: root"}, "invalid_jwt"),
    ({"sub": 1}, "invalid_jwt"),
    ({"note": "\ud800"}, "invalid_jwt"),
    ({"note": float("nan")}, "invalid_jwt"),
    ({"note": json.loads("[" * 20 + "]" * 20)}, "invalid_jwt"),
    ({"cnf": None}, "invalid_jwt"),
    ({"cnf": {"jwk": KEY.jwk(private=True)}}, "invalid_key"),
    ({"cnf": {"jwk": {"kty": "oct", "k": "AA"}}}, "unsupported_algorithm"),
    ({"header": {"typ": "JWT"}}, "invalid_jwt"),
    ({"header": {"typ": "aa-resource+jwt"}}, "invalid_jwt"),
    ({"header": {"kid": None}}, "invalid_jwt"),
    ({"header": {"crit": ["kid"]}}, "invalid_jwt"),
]
FOR_A_PERSON = [{"aud": None}, {"aud": PS}, {"aud": [PS]}, {"exp": NOW + 3601}, {"tenant": 1}]
ONE_TOKEN = [
    *((kind, changes) for kind in ("person", "auth") for changes in FOR_A_PERSON),
    ("agent", {"sub": "aauth:bot@victim.example"}),
    ("agent", {"sub": "AAuth:bot@victim.example"}),
    ("agent", {"sub": "aauth:b t@agent.example"}),
    ("agent", {"ps": "ps.example"}),
    ("agent", {"parent_agent": "bot"}),
    ("agent", {"dwk": None}),
    ("person", {"scope": "read"}),
    ("person", {"account": "a"}),
    ("person", {"dwk": "aauth-access.json"}),
    ("auth", {"ps": None}),
    ("auth", {"scope": ["read"]}),
    ("auth", {"dwk": "aauth-agent.json"}),
    ("auth", {"agent": AGENT, "act": {"sub": "another"}}),
    ("auth", {"agent": AGENT, "sub": None, "scope": " "}),
]


@pytest.mark.parametrize(
    ("kind", "changes", "code"),
    [(kind, *case) for kind in ("agent", "person", "auth") for case in EVERY_TOKEN]
    + [(*case, "invalid_jwt") for case in ONE_TOKEN],
    ids=lambda value: "+".join(value) if isinstance(value, dict) else value,
)
def test_a_bad_token_is_refused_before_any_fetch(kind, changes, code):
    with pytest.raises(SignatureError) as caught:
        begin(presenting(kind, **changes), Options(AUDIENCE), NOW)
    assert caught.value.code == code


@pytest.mark.parametrize(
    ("kind", "changes"),
    [
        ("agent", {"exp": NOW + 1, "nbf": NOW}),
        ("agent", {"exp": NOW + 86400, "sub": "aauth:bot+1@agent.example", "parent_agent": AGENT}),
        ("agent", {"iat": NOW + 60, "aud": PS}),
        ("person", {"exp": NOW + 3600}),
        ("auth", {"dwk": "aauth-person.json", "scope": None}),
    ],
)
def test_tokens_at_the_edge_pass(kind, changes):
    assert verify(presenting(kind, **changes), strict=True)


@pytest.mark.parametrize(
    ("kind", "changes"),
    [
        ("agent", {"header": {"alg": "EdDSA"}}),
        ("agent", {"cnf": {"jwk": KEY.jwk(earlier=True)}}),
        ("agent", {"jti": None}),
        ("agent", {"sub": "worker-1"}),
        ("agent", {"exp": NOW + 86401}),
        ("agent", {"iss": "https://agent.example:8443"}),
        ("auth", {"dwk": "aauth-issuer.json"}),
        ("auth", {"dwk": None}),
        ("auth", {"aud": [PS, AUDIENCE]}),
        ("auth", {"agent": AGENT, "ps": None, "act": {"sub": AGENT}}),
        ("auth", {"agent": AGENT, "ps": None, "act": {"agent": "another"}}),
    ],
)
def test_only_a_tolerant_verifier_takes_earlier_tokens(kind, changes):
    assert verify(presenting(kind, **changes))
    assert refusal(presenting(kind, **changes), strict=True).step in ("token", "key")


@pytest.mark.parametrize("algorithm", ["Ed25519", "ES256", "ES384", "RS256", "PS256"])
def test_the_issuer_must_have_signed(algorithm):
    issuer, impostor = (Issuer(key=Key(algorithm, "issuer-1")) for _ in range(2))
    assert verify(presenting("auth", issuer), jwks=issuer.jwks(), strict=True)
    assert verify(presenting("auth", issuer), jwks=issuer.jwks(earlier=True))
    for jwks in (issuer.jwks(), ISSUER.jwks()):
        error = refusal(presenting("auth", impostor), jwks=jwks)
        assert isinstance(error, WrongKeyError)
        assert (error.code, error.legacy_name) == ("invalid_jwt", "invalid_auth_token")


def test_a_key_signs_only_with_the_algorithm_that_it_names():
    issuer = Issuer(key=Key("RS256", "issuer-1"))
    request = presenting("agent", issuer, header={"alg": "PS256"})
    assert refusal(request, jwks=issuer.jwks()).legacy_name == "invalid_agent_token"


@pytest.mark.parametrize(
    ("members", "code"),
    [
        ('"alg":"none"', "unsupported_algorithm"),
        ('"alg":"HS256"', "unsupported_algorithm"),
        ('"alg":"none","alg":"Ed25519"', "invalid_jwt"),
    ],
)
def test_headers_that_no_library_would_write(members, code):
    head = to_base64url(f'{{"typ":"aa-agent+jwt","kid":"issuer-1",{members}}}'.encode())
    text = f"{head}.{ISSUER.token('agent', KEY, now=NOW).split('.')[1]}"
    token = f"{text}.{to_base64url(ISSUER.key.jose.private_key.sign(text.encode()))}"
    assert refusal(signed(jwt(token))).code == code


def test_a_stolen_token_is_useless():
    with pytest.raises(SignatureError, match="does not match"):
        begin(signed(jwt(ISSUER.token("auth", KEY, now=NOW)), key=Key()), Options(AUDIENCE), NOW)


def test_a_remembered_token_is_still_checked():
    request = presenting("auth", exp=NOW + 10)
    assert verify(request).claims is verify(request).claims
    assert refusal(request, now=NOW + 10).code == "expired_jwt"
    assert "aud" in refusal(request, audience=PS).detail
    assert "none set" in refusal(request, audience=None).detail
    for _ in range(2):
        assert isinstance(refusal(request, jwks=Issuer().jwks()), WrongKeyError)
    assert refusal(request._replace(method=b"PUT")).step == "signature"


def test_a_key_that_vouches_for_another_stays_a_pseudonym():
    enclave = Key("ES256")
    name = f"urn:jkt:sha-256:{enclave.thumbprint}"

    def delegated(signer=enclave, typ="jkt-s256+jwt", **changes):
        payload = {"iss": name, "iat": NOW, "exp": NOW + 9, "cnf": {"jwk": KEY.jwk()}, "sub": "a"}
        return signed(
            jwt(signer.jwt({"typ": typ, "jwk": enclave.jwk()}, payload | changes), "jkt-jwt")
        )

    assert verify(delegated()).claims[:7] == (
        "jkt-jwt",
        "hwk",
        KEY.thumbprint,
        name,
        None,
        None,
        None,
    )
    assert "not signed" in refusal(delegated(Key("ES256"))).detail
    assert "iss" in refusal(delegated(iss=ISSUER.url)).detail
    assert "typ" in refusal(delegated(typ="aa-agent+jwt")).detail
    assert refusal(delegated(exp=NOW)).code == "expired_jwt"


def minted(claims, algorithm="Ed25519", **options):
    key = SigningKey(Key(algorithm).pem)
    token = mint_resource_token(key, claims, resource=AUDIENCE, now=NOW, **options)
    if token is None:
        return None
    legacy = options.get("legacy", False)
    keys = KeySet.import_key_set(key.jwks(legacy=legacy))
    read = jws.deserialize_compact(token, keys, algorithms=["EdDSA" if legacy else algorithm])
    assert read.headers()["typ"] == "aa-resource+jwt"
    payload = json.loads(read.payload)
    assert payload.pop("jti")
    usual = {"iss": AUDIENCE, "dwk": "aauth-resource.json", "iat": NOW, "exp": NOW + 300}
    usual["agent_jkt"] = KEY.thumbprint
    assert {name: payload.pop(name) for name in usual} == usual
    return payload


@pytest.mark.parametrize("algorithm", ["Ed25519", "ES256"])
def test_a_resource_token_follows_a_persons(algorithm):
    copied = {"sub": "user-1", "tenant": "t", "mission_s256": "m"}
    person = claims_of("person", jti="j", **copied)
    expected = copied | {"aud": ISSUER.url, "ps": ISSUER.url, "presented_jti": "j", "scope": "a b"}
    assert minted(person, algorithm, scope=["a", "b"]) == expected
    further = minted(claims_of("auth"), algorithm, access_server="https://as.example")
    assert (further["aud"], further["ps"]) == ("https://as.example", PS)
    assert minted(claims_of("agent", ps=PS)) is None


@pytest.mark.filterwarnings("ignore:EdDSA is deprecated")
def test_an_earlier_resource_token_follows_an_agents():
    expected = {"aud": PS, "agent": AGENT, "scope": "a"}
    assert minted(claims_of("agent", ps=PS), scope=["a"], legacy=True) == expected
    assert minted(claims_of("agent"), legacy=True) is None
    assert minted(verify(signed()).claims, access_server=PS, legacy=True) is None
