"""A program that works with whichever `aauth` it finds: one JSON job on each line in, one out."""

import json
import sys
import time
from importlib.metadata import version

import aauth
import aauth_signing
from cryptography.hazmat.primitives.serialization import load_pem_private_key

IS_EARLIER = version("aauth") == "0.3.5"


def sign(method, url, headers, body, pem, scheme, id, kid, token, **_):
    given = {"jwks_uri": {"id": id, "kid": kid, "dwk": "aauth-agent.json"}, "jwt": {"jwt": token}}
    more = ["content-type", "content-digest"] if body else []
    headers = {name.title(): value for name, value in headers.items()}  # as 0.1.3 expects
    key, body = load_pem_private_key(pem.encode(), None), body and body.encode()
    signature = aauth_signing.sign_request(
        method, url, headers, body, key, scheme, more, **given.get(scheme, {})
    )
    return headers | signature


def verify(method, url, headers, body):
    three = (headers[name] for name in ("signature-input", "signature", "signature-key"))
    try:
        return aauth_signing.verify_signature(method, url, headers, body and body.encode(), *three)
    except aauth_signing.SignatureError:
        return False


def token(kind, issuer, pem, kid, jwk, sub, aud):
    key, end = load_pem_private_key(pem.encode(), None), int(time.time()) + 600
    common = {"iss": issuer, "sub": sub, "cnf_jwk": jwk, "private_key": key, "kid": kid}
    if kind == "agent":
        return aauth.create_agent_token(**common)
    if kind == "person":
        return aauth.create_person_token(**common, aud=aud, agent_exp=end)
    if IS_EARLIER:
        agent = "aauth:bot@agent.example"
        more = {"agent": agent, "act": {"sub": agent}}
    else:
        more = {"ps": "https://ps.example", "agent_exp": end, "presented_exp": end}
    return aauth.create_auth_token(**common, aud=aud, scope="read write", **more)


if __name__ == "__main__":
    assert version("aauth-signing") == sys.argv[1]
    for line in sys.stdin:
        job = json.loads(line)
        action = {"sign": sign, "verify": verify, "token": token}[job.pop("action")]
        print(json.dumps(action(**job)), flush=True)
