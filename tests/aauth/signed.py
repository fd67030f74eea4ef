"""Requests signed by hand, so that each part can be wrong."""

import base64
import json
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, utils

from gatepass.aauth.errors import SignatureError
from gatepass.aauth.issuers import read_jwks
from gatepass.aauth.messages import Message, Options
from gatepass.aauth.verifying import begin
from tests.support.aauth import AUDIENCE, Issuer, Key

NOW = 1_800_000_000
KEY, ISSUER = Key(), Issuer()
USUAL = {"@method": "GET", "@authority": "resource.example", "@path": "/data"}
VECTORS = Path(__file__).parents[3] / "shared/vectors/aauth"


def vectors(name):
    if not VECTORS.is_dir():
        pytest.skip("the AAuth vectors are not beside the repository", allow_module_level=True)
    return json.loads((VECTORS / name).read_text())


def message(method, url, headers, body=None):
    parts = urlsplit(url)
    target = url.removeprefix(f"{parts.scheme}://{parts.netloc}")
    pairs = headers.items() if isinstance(headers, dict) else headers
    fields = [(name.lower().encode(), value.encode()) for name, value in pairs]
    start = (method.encode(), parts.netloc.encode(), target.encode())
    return Message(*start, fields, parts.scheme.encode(), len(body or ""))


def hwk(key=KEY, **changes):
    members = (key.jwk() | changes).items()
    return "sig=hwk" + "".join(f';{name}="{value}"' for name, value in members if value)


def jwt(token, scheme="jwt"):
    return f'sig={scheme};jwt="{token}"'


def signed(
    signature_key=None, *, key=KEY, covered=USUAL, parameters=f";created={NOW}", target="/data"
):
    """`covered` maps each component to its value. Those that are headers are sent too."""
    covered = covered | {"signature-key": signature_key or hwk(key)}
    names = [name if '"' in name else f'"{name}"' for name in covered]
    member = f"({' '.join(names)}){parameters}"
    lines = [f"{name}: {value}" for name, value in zip(names, covered.values(), strict=True)]
    base = "\n".join([*lines, f'"@signature-params": {member}']).encode()
    if key.alg == "Ed25519":
        signature = key.jose.private_key.sign(base)
    else:
        der = key.jose.private_key.sign(base, ec.ECDSA(hashes.SHA256()))
        signature = b"".join(each.to_bytes(32) for each in utils.decode_dss_signature(der))
    headers = {name: value for name, value in covered.items() if "@" not in name}
    headers["signature-input"] = f"sig={member}"
    headers["signature"] = f"sig=:{base64.b64encode(signature).decode()}:"
    return message("GET", AUDIENCE + target, headers)


def with_header(request, name, value):
    """None takes it away."""
    others = [each for each in request.headers if each[0] != name]
    return request._replace(headers=others if value is None else [*others, (name, value)])


def header(request, name):
    return dict(request.headers)[name]


def verify(request, *, jwks=None, now=NOW, audience=AUDIENCE, **options):
    pending = begin(request, Options(audience, **options), now)
    keys = read_jwks(json.dumps(jwks or ISSUER.jwks(KEY)).encode())
    return pending.finish(pending.wanted and keys[pending.wanted.kid])


def refusal(request, **options):
    with pytest.raises(SignatureError) as caught:
        verify(request, **options)
    return caught.value
