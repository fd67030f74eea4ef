"""Content-Digest (RFC 9530)."""

import base64
import hashlib

from gatepass.aauth.errors import Code, SignatureError, Step
from gatepass.aauth.fields import read_dictionary

_HASHES = {"sha-256": hashlib.sha256, "sha-512": hashlib.sha512}


def content_digest(body: bytes) -> bytes:
    return b"sha-256=:%b:" % base64.b64encode(hashlib.sha256(body).digest())


def check_digest(header: bytes, body: bytes) -> None:
    """Each digest that we know must match, and there must be one."""
    if header.startswith(b"sha-256=") and header == content_digest(body):
        return
    try:
        members = read_dictionary("Content-Digest", header)
    except SignatureError as error:
        raise _refusal(error.detail) from None
    known = [name for name in _HASHES if name in members]
    if not known:
        raise _refusal(f"Content-Digest must have {' or '.join(_HASHES)}")
    for name in known:
        digest, _ = members[name]
        if not isinstance(digest, bytes) or digest != _HASHES[name](body).digest():
            raise _refusal(f"the body does not match the {name} of Content-Digest")


def _refusal(detail: str) -> SignatureError:
    return SignatureError(Code.INVALID_SIGNATURE, Step.DIGEST, detail)
