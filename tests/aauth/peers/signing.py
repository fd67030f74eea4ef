"""Drives aauth-signing: `signing.py VERSION sign|verify`, with JSON in and out."""

import json
import sys
from importlib.metadata import version

from aauth_signing.signer import sign_request
from aauth_signing.verifier import verify_signature
from cryptography.hazmat.primitives.serialization import load_pem_private_key

assert version("aauth-signing") == sys.argv[1]
job = json.load(sys.stdin)
headers, body = job["headers"], job["body"] and job["body"].encode()
request = job["method"], job["url"], headers, body
if sys.argv[2] == "sign":
    key = load_pem_private_key(job["pem"].encode(), None)
    of_the_body = ["content-type", "content-digest"] if body else None
    added = sign_request(*request, key, job["scheme"], of_the_body, **job["parameters"])
    print(json.dumps(headers | added))
else:
    signed = (headers[name] for name in ("signature-input", "signature", "signature-key"))
    print(json.dumps(verify_signature(*request, *signed)))
