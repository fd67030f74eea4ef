"""Which tokens prove a person. They are signed by joserfc, which shares no code with us."""

import hashlib
import hmac
import time
from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st
from joserfc.jwk import ECKey, KeySet, OctKey, OKPKey

from gatepass.aauth.encoding import to_base64url, to_json
from gatepass.people.id_tokens import LoginRefusedError, read_keys, read_token, verify
from gatepass.people.oidc import IssuerError, nonce_for
from gatepass.resources.access import Login
from gatepass.times import utc_now
from tests.support.issuers import CLIENT, claims_from, rsa_key, signed

ISSUER = "https://id.example.com"
SPKI = b"the session's key"


def judge(text, *, keys=None, after=timedelta(0), **settings):
    login = Login.model_validate({"issuer": ISSUER, "clientId": CLIENT, **settings})
    published = read_keys(KeySet(keys or [rsa_key()]).as_dict(private=False))
    return verify(read_token(text), published, login, SPKI, utc_now() + after)


def reason(text, **options):
    with pytest.raises(LoginRefusedError) as refusal:
        judge(text, **options)
    assert str(refusal.value).isprintable()
    return refusal.value.reason


def token(**changes):
    return signed(claims_from(ISSUER, **changes), rsa_key())


def unsigned(header, claims=None):
    return ".".join(to_base64url(to_json(part)) for part in (header, claims or claims_from(ISSUER)))


def test_a_token_gives_an_identity_its_groups_and_a_name():
    vouched = judge(token(groups=["ops", "dev", "ops"], email="a@example.com"))
    assert (vouched.identity, vouched.groups) == ("user:alice", ("dev", "ops"))
    assert (vouched.name, vouched.is_bound) == ("a@example.com", False)


@pytest.mark.parametrize("alg", ["RS256", "PS256", "ES256", "ES384", "Ed25519"])
def test_each_asymmetric_algorithm_counts_only_with_the_issuers_key(alg):
    def new_key():
        if alg == "Ed25519":
            return OKPKey.generate_key(alg, {"kid": "k"})
        return ECKey.generate_key(f"P-{alg[2:]}", {"kid": "k"})

    is_rsa = alg[0] in "RP"
    ours, another = (rsa_key(), rsa_key("second")) if is_rsa else (new_key(), new_key())
    assert judge(signed(claims_from(ISSUER), ours, alg), keys=[another, ours])
    forged = signed(claims_from(ISSUER), another, alg, kid=ours.kid)
    assert reason(forged, keys=[ours]) == "bad_signature"


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"iss": f"{ISSUER}/"}, "wrong_issuer"),
        ({"iss": None}, "wrong_issuer"),
        ({"aud": "another"}, "wrong_audience"),
        ({"aud": f"not-{CLIENT}"}, "wrong_audience"),
        ({"aud": {CLIENT: 1}}, "wrong_audience"),
        ({"aud": None}, "wrong_audience"),
        ({"aud": [CLIENT, "another"]}, "wrong_audience"),
        ({"azp": "another"}, "wrong_audience"),
        ({"exp": 1}, "token_expired"),
        ({"exp": None}, "token_malformed"),
        ({"exp": "9999999999"}, "token_malformed"),
        ({"exp": 10**30}, "token_malformed"),
        ({"iat": None}, "token_malformed"),
        ({"iat": 1}, "token_too_old"),
        ({"iat": 9_999_999_999}, "token_not_yet_valid"),
        ({"nbf": 9_999_999_999}, "token_not_yet_valid"),
        ({"nonce": nonce_for(b"another key")}, "wrong_nonce"),
        ({"nonce": False}, "wrong_nonce"),
        ({"events": {}}, "token_malformed"),
        ({"sub": None}, "bad_claims"),
        ({"sub": ""}, "bad_claims"),
        ({"sub": 7}, "bad_claims"),
        ({"sub": " alice"}, "bad_claims"),
        ({"sub": "alice\nadmin"}, "bad_claims"),
        ({"sub": "a" * 600}, "bad_claims"),
        ({"groups": [["ops"]]}, "bad_claims"),
        ({"groups": {"ops": True}}, "bad_claims"),
        ({"groups": ["ops\r\nX: y"]}, "bad_claims"),
        ({"groups": [f"group-{number}" for number in range(400)]}, "bad_claims"),
        ({"_claim_names": {"groups": "src1"}}, "bad_claims"),
        ({"hasgroups": True}, "bad_claims"),
    ],
)
def test_a_wrong_claim_refuses(changes, expected):
    assert reason(token(**changes)) == expected


def test_the_audience_and_the_groups_claim_are_settings():
    text = token(aud=["api", "other"], azp=CLIENT, roles="ops", groups=["ignored"])
    assert judge(text, audience="api", groupsClaim="roles").groups == ("ops",)
    assert reason(token(), audience="api") == "wrong_audience"


def test_a_token_is_good_for_five_minutes_and_an_issuers_clock_may_be_a_little_ahead():
    assert judge(token(), after=timedelta(minutes=4))
    assert reason(token(), after=timedelta(minutes=5)) == "token_too_old"
    assert judge(token(iat=int(time.time()) + 30))


def test_without_the_device_flow_only_a_bound_token_counts():
    assert judge(token(nonce=nonce_for(SPKI)), deviceFlow=False).is_bound
    assert reason(token(), deviceFlow=False) == "wrong_nonce"


@pytest.mark.parametrize("alg", ["none", "None", "", None, ["RS256"]])
def test_an_unsigned_token_refuses(alg):
    assert reason(unsigned({"alg": alg}) + ".") == "algorithm_refused"


def test_the_public_key_is_no_shared_secret():
    text = unsigned({"alg": "HS256", "kid": "first"})
    mac = hmac.digest(rsa_key().as_pem(private=False), text.encode(), hashlib.sha256)
    assert reason(f"{text}.{to_base64url(mac)}") == "algorithm_refused"


def test_a_key_that_the_token_brings_is_ignored():
    own = ECKey.generate_key("P-256")
    text = signed(claims_from(ISSUER), own, jwk=own.as_dict(private=False))
    assert reason(text) == "bad_signature"


def test_an_access_token_is_no_id_token():
    assert reason(signed(claims_from(ISSUER), rsa_key(), typ="at+jwt")) == "token_malformed"


def test_a_second_signature_does_not_make_a_second_token():
    key, claims = ECKey.generate_key("P-256", {"kid": "k"}), claims_from(ISSUER)
    first, second = signed(claims, key), signed(claims, key)
    assert judge(first, keys=[key]).digest == judge(f"{second}=", keys=[key]).digest


def test_unfit_keys_are_passed_over():
    sound = rsa_key().as_dict(private=False)
    unfit = [OctKey.generate_key(256).as_dict(), sound | {"use": "enc"}, sound | {"n": "AQAB"}, 7]
    assert len(read_keys({"keys": [*unfit, sound]})) == 1
    for document in ({"keys": unfit}, {"keys": "none"}, []):
        with pytest.raises(IssuerError, match="publishes no key"):
            read_keys(document)


_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=4,
)
_NAMES = "iss", "aud", "azp", "exp", "iat", "nbf", "nonce", "sub", "groups", "email", "_claim_names"


@given(st.sampled_from(_NAMES), _VALUES)
def test_any_claim_gives_a_person_or_a_refusal(name, value):
    try:
        vouched = judge(token(**{name: value}))
    except LoginRefusedError:
        return
    assert all(text.isprintable() for text in (vouched.identity, *vouched.groups))


@given(st.text() | st.from_regex(r"[\w-]{0,9}\.[\w-]{0,9}\.[\w-]{0,9}", fullmatch=True))
def test_any_text_is_refused(text):
    assert reason(text) in ("token_malformed", "algorithm_refused")
