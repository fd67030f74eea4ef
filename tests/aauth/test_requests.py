"""Each rule for a request's signature."""

import base64
import json

import pytest
from cryptography.hazmat.primitives.asymmetric import utils

from gatepass.aauth.digests import check_digest, content_digest
from gatepass.aauth.errors import SignatureError, WrongKeyError
from gatepass.aauth.keys import read_jwk
from gatepass.aauth.messages import ALWAYS_COVERED, Options, is_signed
from gatepass.aauth.signing import Signer
from gatepass.aauth.verifying import begin
from gatepass.errors import InvalidValueError
from tests.aauth.signed import (
    ISSUER,
    KEY,
    NOW,
    USUAL,
    header,
    hwk,
    message,
    refusal,
    signed,
    verify,
    with_header,
)
from tests.support.aauth import AUDIENCE, Key

P256 = Key("ES256")
P256_ORDER = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551
IDENTIFIED = f'sig=jwks_uri;id="{ISSUER.url}";dwk="aauth-agent.json";kid="key-1"'


def post(key=KEY, **settings):
    headers = {"content-type": "text/plain", "authorization": "AAuth abc", "accept": "*/*"}
    request = message("POST", f"{AUDIENCE}/a%2Fb?x=1", headers, b"hello")
    added = Signer(key.pem, **settings).sign(request, b"hello", NOW)
    return request._replace(headers=request.headers + added)


def editing(name, old, new):
    return lambda request: with_header(request, name, header(request, name).replace(old, new))


TAMPERINGS = {
    "method": lambda request: request._replace(method=b"PUT"),
    "host": lambda request: request._replace(authority=b"other.example"),
    "port": lambda request: request._replace(authority=b"resource.example:80"),
    "path": lambda request: request._replace(target=b"/a/b?x=1"),
    "query": lambda request: request._replace(target=b"/a%2Fb?x=2"),
    "no query": lambda request: request._replace(target=b"/a%2Fb"),
    "doubled mark": lambda request: request._replace(target=b"/a%2Fb??x=1"),
    "type": editing(b"content-type", b"plain", b"html"),
    "digest": lambda request: with_header(request, b"content-digest", content_digest(b"bye")),
    "authorization": editing(b"authorization", b"abc", b"abd"),
    "second line": lambda request: request._replace(
        headers=[*request.headers, (b"authorization", b"x")]
    ),
    "signature-key": editing(b"signature-key", b"sig=", b"a=b, sig="),
    "created": editing(b"signature-input", b"=1800000000", b"=1800000001"),
    "nonce": editing(b"signature-input", b'nonce="', b'nonce="0'),
    "components": editing(b"signature-input", b' "@query"', b""),
    "signature": lambda request: with_header(request, b"signature", header(signed(), b"signature")),
}


@pytest.mark.parametrize("part", TAMPERINGS)
@pytest.mark.parametrize("scheme", ["hwk", "jwks_uri", "jwt"])
@pytest.mark.parametrize("key", [KEY, P256], ids=lambda key: key.alg)
def test_each_covered_part_is_protected(key, scheme, part):
    token, jwks = ISSUER.token("agent", key, now=NOW), ISSUER.jwks(key)
    request = post(key, scheme=scheme, id=ISSUER.url, kid=key.kid, token=token)
    assert verify(request, jwks=jwks, strict=True).claims.thumbprint == key.thumbprint
    error = refusal(TAMPERINGS[part](request), jwks=jwks)
    assert (error.code, error.step) == ("invalid_signature", "signature")
    assert error.legacy_name == "invalid_signature"
    assert error.base.startswith(b'"@method": ')


def test_what_is_not_covered_may_change():
    request = with_header(post(), b"accept", b"text/html")
    assert verify(request._replace(authority=b"Resource.Example:443")).label == "sig"


@pytest.mark.parametrize(
    "name", [b"signature", b"signature-input", b"signature-key", b"content-type"]
)
def test_a_missing_header_is_named(name):
    request = with_header(post(), name, None)
    error = refusal(request)
    assert (error.code, error.step) == ("invalid_signature", "headers")
    assert name.decode() in error.detail.lower()
    assert is_signed(request.headers)
    assert not is_signed([(b"accept", b"*/*")])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b'"@path"', b'"@path" "@path"', "twice"),
        (b'"@path"', b'"@path";req', "not supported"),
        (b'"@path"', b'"@status"', "not supported"),
        (b'"@path"', b'"@signature-params"', "not supported"),
        (b'"@path"', b'"Signature-Key"', "lacks it"),
        (b'"@path"', b'"@query-param"', "one parameter"),
        (b'"@path"', b"path", "not a string"),
        (b'"@path"', b" ".join(b'"h%d"' % n for n in range(65)), "64 at most"),
        (b"sig=", b"other=", "share no label"),
        (b"sig=", b"a,b,c,d,e,f,g,h,sig=", "8 labels"),
        (b"sig=", b"x" * 20000 + b",sig=", "longer than"),
        (b"sig=(", b"sig=((", "not a Structured Field"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_malformed_input(old, new, cause):
    error = refusal(editing(b"signature-input", old, new)(signed()))
    assert (error.code, error.step) == ("invalid_signature", "headers")
    assert cause in error.detail


@pytest.mark.parametrize("value", ["é", 'a\n"@path": /'])
def test_a_covered_value_is_one_line_of_ascii(value):
    assert "ASCII" in refusal(signed(covered=USUAL | {"x-note": value})).detail


@pytest.mark.parametrize("name", USUAL)
def test_coverage_that_is_short(name):
    error = refusal(signed(covered={k: v for k, v in USUAL.items() if k != name}))
    assert (error.code, error.step, error.required) == ("invalid_input", "coverage", ALWAYS_COVERED)
    assert error.detail.endswith(name)


def test_signature_key_must_be_covered():
    assert (
        refusal(editing(b"signature-input", b' "signature-key"', b"")(signed())).code
        == "invalid_input"
    )


@pytest.mark.parametrize("name", ["authorization", "content-digest"])
def test_these_must_be_covered_when_present(name):
    assert refusal(with_header(signed(), name.encode(), b"x")).required == (*ALWAYS_COVERED, name)


def test_further_components_are_required_where_they_apply():
    required = ("content-digest", "@query")
    assert verify(signed(), required=required)
    for length in (1, None):
        assert (
            "content-digest" in refusal(signed()._replace(length=length), required=required).detail
        )
    assert "@query" in refusal(signed(target="/data?a"), required=required).detail
    assert "x-tenant" in refusal(signed(), required=("x-tenant",)).detail
    assert verify(signed(covered=USUAL | {"x-tenant": "a"}), required=("x-tenant",))


def test_the_rarer_components():
    target = "/data?a=b+c%7e&fa%C3%A7ade=&twice=1&twice=2"
    covered = USUAL | {
        "@scheme": "https",
        "@target-uri": AUDIENCE + target,
        "@request-target": target,
        '"@query-param";name="a"': "b%20c%7E",
        '"@query-param";name="fa%C3%A7ade"': "",
        "host": "resource.example",
        "content-length": "5",
    }
    request = signed(covered=covered, target=target)._replace(length=5)
    request = with_header(with_header(request, b"host", None), b"content-length", None)
    assert verify(request, strict=True)
    assert refusal(request._replace(length=6)).step == "signature"
    assert "exactly once" in refusal(request._replace(target=request.target + b"&a=1")).detail


@pytest.mark.parametrize(
    ("parameters", "code"),
    [
        (f";created={NOW - 60}", None),
        (f";created={NOW + 60}", None),
        (f";created={NOW - 61}", "invalid_signature"),
        (f";created={NOW + 61}", "clock_skew"),
        (f";created={NOW};expires={NOW}", None),
        (f";created={NOW};expires={NOW - 1}", "invalid_signature"),
        (f';created={NOW};expires="never"', "invalid_signature"),
        (f';tag=token;keyid="x";created={NOW};alg="hmac-sha256";other', None),
        (f';created="{NOW}"', "invalid_signature"),
        (";created", "invalid_signature"),
        ("", "invalid_signature"),
    ],
)
def test_parameters(parameters, code):
    request = signed(parameters=parameters)
    if code:
        error = refusal(request)
        assert (error.code, error.step) == (code, "time")
    else:
        assert verify(request, strict=True).base.endswith(parameters.encode())


def test_the_window_is_a_setting():
    assert verify(signed(), now=NOW + 300, window=300)
    assert refusal(signed(), now=NOW + 6, window=5).step == "time"


def test_other_labels_are_ignored():
    request = signed(f"first=future;a=1, {hwk()}")
    more = [(b"signature-input", b"first=(1 2)"), (b"signature", b"first=:AA==:")]
    assert verify(request._replace(headers=more + request.headers), strict=True).label == "sig"


@pytest.mark.parametrize(
    ("signature_key", "code"),
    [
        ('sig=jwks;url="https://a.example/k";kid="a"', "unsupported_scheme"),
        ('sig=self-jwt;jwt="a"', "unsupported_scheme"),
        ('sig=cached;cid="a"', "unsupported_scheme"),
        ("sig=x509", "unsupported_scheme"),
        ('sig="hwk"', "unsupported_scheme"),
        (hwk(kid="a"), "invalid_key"),
        (hwk(d="AA"), "invalid_key"),
        (hwk(alg="ES256"), "invalid_key"),
        (hwk(x="AAAA"), "invalid_key"),
        (hwk(x=None), "invalid_key"),
        (hwk(x="AQ" + "A" * 41), "invalid_key"),  # the neutral point
        (hwk(x="A" * 43), "invalid_key"),  # of order 4
        (hwk(P256, y=P256.jwk()["x"]), "invalid_key"),
        (hwk(alg="none"), "unsupported_algorithm"),
        (hwk(kty="oct", alg="HS256"), "unsupported_algorithm"),
        (hwk(crv="Ed448", alg=None), "unsupported_algorithm"),
        (hwk(Key("ES384")), "unsupported_algorithm"),
        (IDENTIFIED.replace("https", "http"), "invalid_key"),
        (IDENTIFIED.replace("aauth-agent.json", "../x"), "invalid_key"),
        (IDENTIFIED.replace('"key-1"', "1"), "invalid_key"),
    ],
    ids=lambda value: value[:12],  # short of the random keys
)
def test_keys_that_are_refused(signature_key, code):
    assert refusal(signed(signature_key)).code == code


def reencoded(request, change):
    signature = base64.b64decode(header(request, b"signature").split(b":")[1])
    return with_header(request, b"signature", b"sig=:%b:" % change(signature))


def halves(signature):
    return int.from_bytes(signature[:32]), int.from_bytes(signature[32:])


def as_der(signature):
    return base64.b64encode(utils.encode_dss_signature(*halves(signature)))


def with_both_alphabets():
    requests = (signed(parameters=f';created={NOW};nonce="{n}"') for n in range(99))
    return next(each for each in requests if b"+" in header(each, b"signature"))


EARLIER = {
    "no alg": signed(hwk(alg=None)),
    "EdDSA": signed(hwk(alg="EdDSA")),
    "parentheses": signed(
        f'sig=(scheme=hwk kty="OKP" crv="Ed25519" x="{KEY.jwk()["x"]}" alg="Ed25519")'
    ),
    "base64url": reencoded(with_both_alphabets(), base64.urlsafe_b64encode),
    "DER": reencoded(signed(key=P256), as_der),
    "no mark": signed(covered=USUAL | {"@query": "a=1"}, target="/data?a=1"),
}


@pytest.mark.parametrize("form", EARLIER)
def test_only_a_tolerant_verifier_takes_the_earlier_forms(form):
    assert verify(EARLIER[form])
    assert refusal(EARLIER[form], strict=True)


def test_only_a_tolerant_verifier_takes_a_discovered_key_with_no_alg():
    jwks = ISSUER.jwks(KEY, earlier=True)
    assert verify(signed(IDENTIFIED), jwks=jwks).claims.agent == ISSUER.url
    assert refusal(signed(IDENTIFIED), jwks=jwks, strict=True).code == "unsupported_algorithm"


def test_no_respelling_changes_the_replay_key():
    def negated(signature):
        r, s = halves(signature)
        return base64.b64encode(r.to_bytes(32) + (P256_ORDER - s).to_bytes(32))

    request = post(P256)
    spellings = [
        reencoded(request, negated),
        reencoded(request, as_der),
        reencoded(request, lambda each: base64.urlsafe_b64encode(each).rstrip(b"=")),
        editing(b"signature-input", b'" "', b'"  "')(request),
        editing(b"signature-input", b";created=", b"; created=0")(request),
        editing(b"signature-input", b"sig=", b"other=(), sig=")(request),
        request._replace(authority=b"RESOURCE.example:443"),
    ]
    assert request not in spellings
    assert {verify(each).replay_key for each in spellings} == {verify(request).replay_key}
    assert verify(post(P256)).replay_key != verify(request).replay_key


def test_a_key_has_one_thumbprint_however_it_is_spelt():
    assert verify(signed(hwk(x=KEY.jwk()["x"] + "="))).claims.thumbprint == KEY.thumbprint


def test_a_discovered_key_that_fails_may_be_tried_again():
    successor = Key()
    assert verify(signed(IDENTIFIED)).claims.thumbprint == KEY.thumbprint
    pending = begin(signed(IDENTIFIED, key=successor), Options(AUDIENCE), NOW)
    assert pending.wanted == (ISSUER.url, "aauth-agent.json", "key-1")
    with pytest.raises(WrongKeyError):
        pending.finish(read_jwk(KEY.jwk()))
    assert pending.finish(read_jwk(successor.jwk())).claims.thumbprint == successor.thumbprint


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (b"md5=:AAAA:", "must have"),
        (b"", "Content-Digest"),
        (b"SHA-256=:AAAA:", "not a Structured Field"),
        (b"sha-256=abc", "does not match"),
        (content_digest(b"hello") + b", sha-512=:AAAA:", "sha-512"),
    ],
)
def test_digests_that_are_refused(value, cause):
    check_digest(b"md5=:AAAA:, " + content_digest(b"hello"), b"hello")
    with pytest.raises(SignatureError, match=cause):
        check_digest(value, b"hello")


def test_the_signer_covers_what_the_request_has():
    bare = message("GET", f"{AUDIENCE}/", {"content-type": "a/b"})
    added = Signer(KEY.pem).sign(bare, None, NOW)
    assert verify(bare._replace(headers=added)).covered == ALWAYS_COVERED
    more = {"@query", "content-type", "content-digest", "authorization"}
    assert set(verify(post()).covered) == {*ALWAYS_COVERED, *more}
    stale = with_header(post(), b"content-digest", b"sha-256=:AAAA:")
    assert dict(Signer(KEY.pem).sign(stale, b"new", NOW))[b"content-digest"] == content_digest(
        b"new"
    )


@pytest.mark.parametrize(
    ("pem", "settings", "cause"),
    [
        (json.dumps(KEY.jwk(private=True)).encode(), {}, "not a PEM"),
        (Key("ES384").pem, {}, "Ed25519 or ECDSA P-256"),
        (KEY.pem, {"scheme": "jwks"}, "scheme must be"),
        (KEY.pem, {"scheme": "jwks_uri", "id": "https://a.example/"}, "no path"),
        (KEY.pem, {"scheme": "jwks_uri", "id": AUDIENCE, "kid": "a\r\n"}, "printable"),
        (KEY.pem, {"scheme": "jwt", "token": "secret"}, "not a signed JWT"),
        (KEY.pem, {"scheme": "jwt", "token": ISSUER.token("agent", P256)}, "another key"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_signer_with_bad_settings(pem, settings, cause):
    with pytest.raises(InvalidValueError, match=cause):
        Signer(pem, **settings)
