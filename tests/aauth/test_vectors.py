"""Cases that others recorded or published."""

import base64
import json
from datetime import datetime
from decimal import Decimal

import http_sf
import pytest
from joserfc.jwk import OKPKey

from gatepass.aauth import fields
from gatepass.aauth.base import join_fields, signature_base
from gatepass.aauth.digests import check_digest, content_digest
from gatepass.aauth.errors import SignatureError
from gatepass.aauth.issuers import metadata_url, read_jwks, read_metadata
from gatepass.aauth.keys import SigningKey, read_jwk
from gatepass.aauth.messages import Options
from gatepass.aauth.verifying import begin
from tests.aauth.signed import VECTORS, message, refusal, vectors
from tests.support.aauth import AUDIENCE

EARLIEST = vectors("seed-vectors.json")
RFC = vectors("rfc9421-appendix-b.json")
RFC_REQUESTS = [case for case in RFC["cases"] if "method" in case["message"]]
RECORDED = [
    pytest.param(case, recording["documents"], id=case["id"])
    for recording in (vectors(path.name) for path in sorted(VECTORS.glob("signed-*.json")))
    for case in recording["cases"]
]
HARMLESS = {"alg-parameter-present", "signature-unpadded"}


def discover_and_verify(case, documents, *, strict=False):
    options, key = Options(AUDIENCE, strict), None
    pending = begin(message(case["method"], case["url"], case["headers"]), options, case["now"])
    if wanted := pending.wanted:
        metadata = json.dumps(documents[metadata_url(wanted.issuer, wanted.dwk)]).encode()
        jwks = documents[read_metadata(metadata, wanted.issuer, options)]
        key = read_jwks(json.dumps(jwks).encode())[wanted.kid]
    return pending.finish(key)


@pytest.mark.parametrize(("case", "documents"), RECORDED)
def test_a_tolerant_verifier_accepts_each(case, documents):
    verified, expected = discover_and_verify(case, documents), case["expect"]
    assert verified.base.decode() == case["signature_base"]
    assert verified.claims.scheme == case["scheme"]
    assert verified.claims.thumbprint == expected["thumbprint"]
    assert verified.claims.jwt_claims == expected.get("claims")
    assert verified.claims.issuer == expected.get("id", expected.get("claims", {}).get("iss"))
    if verified.content_digest:
        check_digest(verified.content_digest, case["body"].encode())
    elsewhere = case | {"url": case["url"].replace("resource.", "other.")}
    with pytest.raises(SignatureError, match="does not match"):
        discover_and_verify(elsewhere, documents)


@pytest.mark.parametrize(("case", "documents"), RECORDED)
def test_a_strict_verifier_refuses_the_deviations(case, documents):
    if set(case["deviations"]) <= HARMLESS:
        assert discover_and_verify(case, documents, strict=True).created == case["now"]
    else:
        with pytest.raises(SignatureError):
            discover_and_verify(case, documents, strict=True)


def base_of(request, signature_input):
    [member] = fields.read_inputs(signature_input.encode()).values()
    covered = fields.as_input(member)
    return signature_base(
        request, join_fields(request.headers), covered.components, covered.serialized
    )


@pytest.mark.parametrize("case", RFC_REQUESTS, ids=lambda case: case["id"])
def test_rfc_9421_appendix_b(case):
    base = base_of(message(**case["message"]), case["signature_input"])
    assert base.decode() == case["signature_base"]
    jwk = {name: value for name, value in RFC["keys"][case["keyid"]].items() if name != "d"}
    if jwk["kty"] in ("OKP", "EC"):
        key = read_jwk(jwk)
        [(signature, _)] = fields.read_signatures(case["signature"].encode(), strict=True).values()
        assert key.verifies(key.algorithms[0], base, signature) is case["valid"]


def test_the_earliest_digests_and_thumbprints():
    for case in EARLIEST["content_digest_tests"]:
        header, body = case["expected_digest"].encode(), case["body_string"].encode()
        check_digest(header, body)
        assert (content_digest(body) == header) is header.startswith(b"sha-256")
        with pytest.raises(SignatureError, match="does not match"):
            check_digest(header, body + b" ")
    for case in EARLIEST["jwk_thumbprint_tests"]:
        assert read_jwk(case["jwk"]).thumbprint == case["expected_thumbprint"]


def test_the_earliest_headers():
    for case in EARLIEST["signature_key_header_tests"]:
        header, parsed = case["expected_header"].encode(), case["parsed"]
        scheme, parameters = fields.read_keys(header, strict=False)[parsed["label"]]
        assert (str(scheme), parameters) == (parsed["scheme"], parsed["params"])
        with pytest.raises(SignatureError, match="not a Structured Field"):
            fields.read_keys(header, strict=True)
    for case in EARLIEST["signature_input_parsing_tests"]:
        expected = case["expected"]
        read = fields.as_input(fields.read_inputs(case["input"].encode())[expected["label"]])
        assert list(read.names) == expected["components"]
        assert read.created == expected["params"]["created"]
    for case in EARLIEST["label_consistency_tests"]:
        names = ("signature", "signature_input", "signature_key")
        # Their signatures are placeholders, so the most that they can do is to fail later.
        found = refusal(
            message("GET", AUDIENCE, {name.replace("_", "-"): case[name] for name in names})
        )
        assert ("must also cover" if case["expected_valid"] else "share no label") in found.detail


def test_the_earliest_signature_bases():
    key = SigningKey(OKPKey.import_key(EARLIEST["test_keys"]["ed25519"]["jwk"]).as_pem(True))
    for case in EARLIEST["signature_base_tests"]:
        request = case["request"]
        headers = request["headers"] | {"signature-key": case.get("signature_key_header", "")}
        url = f"https://{request['authority']}{request['path']}?{request['query'] or ''}"
        sent = message(request["method"], url, headers)
        base = base_of(sent, case["expected_signature_input"])
        assert base.decode() == case["expected_signature_base"]
        if signature := case.get("expected_signature"):
            assert key.sign(base) == base64.b64decode(signature.split(":")[1])


def plain(value):
    """In the notation of the Structured Field tests."""
    match value:
        case http_sf.Token():
            return {"__type": "token", "value": str(value)}
        case http_sf.DisplayString():
            return {"__type": "displaystring", "value": str(value)}
        case bytes():
            return {"__type": "binary", "value": base64.b32encode(value).decode()}
        case datetime():
            return {"__type": "date", "value": int(value.timestamp())}
        case Decimal():
            return float(value)
        case dict():
            return [[name, plain(each)] for name, each in value.items()]
        case list() | tuple():
            return [plain(each) for each in value]
    return value


@pytest.mark.parametrize("name", sorted(path.name for path in VECTORS.glob("structured-*/*.json")))
def test_structured_fields(name):
    """Our headers are all dictionaries, so an item, or each member of a list, is put in one."""
    for case in vectors(f"structured-fields/{name}"):
        raw, expected = ", ".join(case["raw"]), case.get("expected")
        if case["header_type"] != "dictionary":
            members = [expected] if case["header_type"] == "item" else expected
            if members is not None and len(members) != 1:
                continue
            if expected is None and ("," in raw or raw != raw.strip()):
                continue  # A dictionary has rules of its own for commas and spaces.
            raw, expected = f"a={raw.lstrip(' ')}", members and [["a", members[0]]]
        try:
            found = plain(fields.read_dictionary("Test", raw.encode()))
        except SignatureError:
            assert case.get("must_fail") or case.get("can_fail"), case["name"]
        else:
            assert not case.get("must_fail"), case["name"]
            assert found == expected, case["name"]
