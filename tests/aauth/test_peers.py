"""Both ways with the libraries that others publish."""

import base64
import time

import pytest
import requests
from cryptography.exceptions import InvalidSignature
from http_message_signatures import HTTPMessageVerifier, algorithms

from gatepass.aauth.digests import check_digest
from gatepass.aauth.signing import Signer
from tests.aauth.signed import ISSUER, message, refusal, verify
from tests.support.aauth import EARLIER_NODE, EARLIER_PYTHON, NODE, PYTHON, SIGNERS, Key

URL, BODY = "https://resource.example:8443/a%2Fb/c%20d?x=1&y=%2F", '{"hello": "wörld"}'
TYPED = {"content-type": "application/json"}
both_algorithms = pytest.mark.parametrize("algorithm", ["Ed25519", "ES256"])


@both_algorithms
@pytest.mark.parametrize("kind", ["hwk", "jwks_uri", "agent", "auth"])
@pytest.mark.parametrize("signer", SIGNERS, ids=str)
def test_we_accept_theirs(signer, kind, algorithm):
    key = Key(algorithm)
    token = signer.token(kind, ISSUER, key) if kind in ("agent", "auth") else None
    scheme = "jwt" if token else kind
    headers = signer.sign("POST", URL, TYPED, BODY, scheme, key, id=ISSUER.url, token=token)
    options = {"jwks": ISSUER.jwks(key, earlier=signer.is_earlier), "now": time.time()}
    verified = verify(message("POST", URL, headers), **options)
    assert (verified.claims.scheme, verified.claims.thumbprint) == (scheme, key.thumbprint)
    check_digest(verified.content_digest, BODY.encode())
    assert refusal(message("PUT", URL, headers), **options).step == "signature"


def ours(key, **settings):
    added = Signer(key.pem, **settings).sign(
        message("POST", URL, TYPED), BODY.encode(), time.time()
    )
    return TYPED | {name.decode(): value.decode() for name, value in added}


@pytest.mark.parametrize(
    ("peer", "algorithm"),
    [
        (NODE, "Ed25519"),
        (NODE, "ES256"),
        (EARLIER_NODE, "Ed25519"),
        (EARLIER_NODE, "ES256"),
        (EARLIER_PYTHON, "Ed25519"),
    ],
    ids=str,
)
def test_they_accept_ours(peer, algorithm):
    headers = ours(Key(algorithm), legacy=peer.is_earlier)
    assert peer.verifies("POST", URL, headers, BODY)
    assert not peer.verifies("PUT", URL, headers, BODY)


def test_the_current_python_library_accepts_ours_once_it_is_base64url():
    headers = ours(Key())
    signature = base64.b64decode(headers["signature"].split(":")[1])
    headers["signature"] = f"sig=:{base64.urlsafe_b64encode(signature).decode().rstrip('=')}:"
    assert PYTHON.verifies("POST", URL, headers, BODY)
    assert not PYTHON.verifies("POST", URL, headers, BODY + " ")


@both_algorithms
def test_a_plain_rfc_9421_verifier_accepts_ours(algorithm):
    key = Key(algorithm)

    chosen = algorithms.ED25519 if algorithm == "Ed25519" else algorithms.ECDSA_P256_SHA256
    verifier = HTTPMessageVerifier(signature_algorithm=chosen, key_resolver=None)

    # Its `verify` demands a `keyid`, which AAuth discourages. These are the steps after that.
    def check(method):
        request = requests.Request(method, URL, ours(key)).prepare()
        [(_, covered, signature)] = verifier._get_sig_inputs_and_signatures(request)
        base, *_ = verifier._build_signature_base(
            request, covered_component_ids=list(covered), signature_params=covered.params
        )
        chosen(public_key=key.jose.public_key).verify(signature.value, base.encode())

    check("POST")
    with pytest.raises(InvalidSignature):
        check("PUT")
