"""Identifiers, metadata and key sets."""

import json

import pytest

from gatepass.aauth.errors import SignatureError
from gatepass.aauth.issuers import is_dwk, is_identifier, read_jwks, read_metadata
from gatepass.aauth.messages import Options
from tests.aauth.signed import ISSUER, KEY
from tests.support.aauth import Key

STRICT, TOLERANT, LOCAL = Options(strict=True), Options(), Options(allow_loopback_http=True)


@pytest.mark.parametrize(
    ("value", "accepted_by"),
    [
        ("https://a.example", [STRICT, TOLERANT, LOCAL]),
        ("https://a.example:8443", [TOLERANT, LOCAL]),
        *((f"http://{host}:80", [LOCAL]) for host in ("localhost", "127.9.9.9", "[::1]")),
        *(
            (f"http://{host}", [])
            for host in ("a.example", "localhost.example", "127.1", "10.0.0.1")
        ),
        *(
            (f"https://a.example{end}", [])
            for end in ("/", "/a", "?", "#", ".", "\n", ":0", ":65536")
        ),
        *(
            (f"https://{host}", [])
            for host in ("A.example", "u@a.example", "é.example", "[:::]", "")
        ),
        (None, []),
    ],
)
def test_identifiers(value, accepted_by):
    assert [each for each in (STRICT, TOLERANT, LOCAL) if is_identifier(value, each)] == accepted_by


def test_document_names():
    assert is_dwk("aauth-agent.json")
    assert not any(map(is_dwk, ["", ".", "..", "a/b", "a\\b", "a?", "a#", "%2e", "a b", "a\n", 1]))


def jwks_uri(options=TOLERANT, **changes):
    members = {name: value for name, value in (ISSUER.metadata() | changes).items() if value}
    try:
        return read_metadata(json.dumps(members).encode(), ISSUER.url, options)
    except SignatureError as error:
        return error.code


def test_metadata():
    assert jwks_uri(STRICT, unknown=1) == jwks_uri(issuer=None) == f"{ISSUER.url}/jwks.json"
    assert jwks_uri(STRICT, issuer=None) == "issuer_missing"
    assert jwks_uri(issuer=f"{ISSUER.url}/") == "issuer_mismatch"
    assert jwks_uri(LOCAL, jwks_uri="http://localhost:1/k?a") == "http://localhost:1/k?a"
    assert jwks_uri(jwks_uri="http://localhost:1/k") == "invalid_key"
    for url in (
        None,
        1,
        "/k",
        "http://a.example/k",
        "https://u@a.example/",
        "https://a.example/\r\n",
    ):
        assert jwks_uri(LOCAL, jwks_uri=url) == "invalid_key"


def test_unusable_keys_do_not_spoil_their_siblings():
    unusable = [
        {"kty": "AKP", "alg": "ML-DSA-44"},
        {"kty": "RSA", "n": "AQAB", "e": "AQAB"},
        Key().jwk() | {"use": "enc"},
        Key().jwk() | {"key_ops": ["encrypt"]},
        Key().jwk(private=True),
    ]
    keys = [
        None,
        Key().jwk(),
        *(each | {"kid": "a"} for each in [*unusable, KEY.jwk(), Key().jwk()]),
    ]
    found = read_jwks(json.dumps({"keys": keys}).encode())
    assert {kid: key.thumbprint for kid, key in found.items()} == {"a": KEY.thumbprint}


@pytest.mark.parametrize(
    "document",
    [b"", b"[]", b"{}", b"\xff", b"[" * 9999, b'{"keys":[%b0]}' % (b"0," * 100), b" " * (1 << 20)],
    ids=lambda document: repr(document[:9]),
)
def test_a_key_set_that_is_not_one(document):
    with pytest.raises(SignatureError, match="the JWKS"):
        read_jwks(document)
