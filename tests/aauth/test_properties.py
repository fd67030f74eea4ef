"""Laws that hold for any input."""

import json
import random

import http_sf
from hypothesis import given, settings
from hypothesis import strategies as st

from gatepass.aauth import fields
from gatepass.aauth.encoding import to_base64url
from gatepass.aauth.errors import SignatureError
from gatepass.aauth.issuers import read_jwks
from gatepass.aauth.messages import Options
from gatepass.aauth.verifying import begin
from tests.aauth.signed import ISSUER, KEY, NOW, USUAL, header, jwt, signed, with_header
from tests.support.aauth import AUDIENCE, Key

PIECES = [
    *(bytes([each]) for each in b' \t"\\(),;=:?@%*-_+/.01aA\0\n\xff'),
    *(
        b';nonce="a"',
        b';tag=""',
        b";created=1",
        b";expires=@999999999999999",
        b";a=1.50",
        b';a=%"%c3"',
    ),
    *(b'"@path"', b' "@query-param";name="a"', b", sig=", b", b=:AA:", b"scheme=", b"9" * 16),
]
KEYS = read_jwks(json.dumps(ISSUER.jwks(KEY)).encode())


def mutated(value, chance):
    for _ in range(chance.randrange(3)):
        at = chance.choice([chance.randrange(len(value) + 1), len(value)])
        value = (
            value[:at] + chance.choice([b"", *PIECES]) + value[at + chance.choice([0, 0, 1, 5]) :]
        )
    return value


def outcome(function, *arguments):
    try:
        return function(*arguments)
    except (SignatureError, http_sf.StructuredFieldError):
        return None


def test_the_short_cuts_agree_with_http_sf():
    def inputs(read, value):
        return {label: outcome(fields.as_input, each) for label, each in read(value).items()}

    def slowly(value):
        return fields.read_dictionary("Example", value)

    chance, taken = random.Random(1), 0
    usual_input = b'sig=("@method" "a-b");created=17;keyid="k";nonce="n"'
    for _ in range(4000):
        value = mutated(usual_input, chance)
        assert outcome(inputs, fields.read_inputs, value) == outcome(inputs, slowly, value), value
        taken += value != usual_input and isinstance(
            (outcome(fields.read_inputs, value) or {}).get("sig"), fields.Input
        )
        value = mutated(b"sig=:" + b"Ab+/" * 21 + b"Az==:", chance)
        assert outcome(lambda each: fields.read_signatures(each, strict=True), value) == outcome(
            slowly, value
        ), value
    assert taken > 50


def judge(request, strict=False):
    """Whether it verifies. Any error but ours escapes, and fails the test."""
    try:
        pending = begin(request, Options(AUDIENCE, strict), NOW)
        return pending.finish(pending.wanted and KEYS.get(pending.wanted.kid, KEYS["key-1"]))
    except SignatureError as error:
        detail = error.detail
    assert detail.isascii()
    assert detail.isprintable()
    assert len(detail) < 500
    return None


def test_a_mutated_request_is_refused_or_means_the_same():
    chance = random.Random(2)
    originals = [
        signed(),
        signed(key=Key("ES256")),
        signed(f'sig=(scheme=hwk kty="OKP" crv="Ed25519" x="{KEY.jwk()["x"]}")'),
        signed(f'sig=jwks_uri;id="{ISSUER.url}";dwk="a";kid="key-1"'),
        signed(jwt(ISSUER.token("auth", KEY, now=NOW))),
        signed(covered=USUAL | {'"@query-param";name="a"': "1"}, target="/data?a=1"),
    ]
    for original in originals:
        expected = judge(original)
        for _ in range(800):
            name = chance.choice([b"signature", b"signature-input", b"signature-key", None])
            if name:
                request = with_header(original, name, mutated(header(original, name), chance))
            else:
                request = original._replace(target=mutated(original.target, chance))
            if verified := judge(request, strict=chance.random() < 0.3):
                assert (verified.claims, verified.replay_key) == (
                    expected.claims,
                    expected.replay_key,
                )


VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=9)
    | st.sampled_from(["RSA", "EC", "P-256", "RS256", "EdDSA", "AQAB", "aa-auth+jwt"]),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["sub", "jwk"]), inner)
    ),
    max_leaves=3,
)
NAMES = "alg typ kid jwk iss dwk sub aud ps jti iat exp nbf cnf scope agent act kty crv x y n e"
CHANGES = st.dictionaries(st.sampled_from(NAMES.split()), VALUES, min_size=1, max_size=2)


@settings(max_examples=300)
@given(st.sampled_from(["aa-agent+jwt", "aa-person+jwt", "aa-auth+jwt", "jkt-s256+jwt"]), CHANGES)
def test_any_json_in_a_token_gives_our_error(typ, changes):
    dwk = "aauth-agent.json" if "agent" in typ else "aauth-person.json"
    for in_header, in_payload, in_key in ((changes, {}, {}), ({}, changes, {}), ({}, {}, changes)):
        head = {"alg": "Ed25519", "typ": typ, "kid": "issuer-1", "jwk": KEY.jwk()} | in_header
        payload = {"iss": ISSUER.url, "dwk": dwk, "sub": "a", "aud": AUDIENCE, "ps": AUDIENCE}
        payload |= {"iat": NOW, "exp": NOW + 9, "cnf": {"jwk": KEY.jwk() | in_key}} | in_payload
        token = ".".join(to_base64url(json.dumps(each).encode()) for each in (head, payload, "x"))
        assert not judge(signed(jwt(token, "jkt-jwt" if "jkt" in typ else "jwt")))
