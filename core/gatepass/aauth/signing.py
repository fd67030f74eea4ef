"""Signing a request."""

import base64
import re
import secrets
from collections.abc import Iterable

import http_sf

from gatepass.aauth.base import join_fields, signature_base
from gatepass.aauth.digests import content_digest
from gatepass.aauth.encoding import to_base64url
from gatepass.aauth.errors import SignatureError
from gatepass.aauth.fields import MAX_FIELD_BYTES, Component, Member
from gatepass.aauth.issuers import is_dwk, is_identifier
from gatepass.aauth.jwts import read_jwt
from gatepass.aauth.keys import SigningKey
from gatepass.aauth.messages import SIGNATURE_HEADERS, Message, Options
from gatepass.aauth.schemes import MAX_KID_LENGTH
from gatepass.errors import InvalidValueError

REPLACED_HEADERS = SIGNATURE_HEADERS | {b"content-digest"}
"""A request's own are ignored, and must be dropped before it is sent."""

_COMPONENT = re.compile(r"@?[a-z0-9!#$%&'*+.^_`|~-]+")


class Signer:
    """Bad settings raise `InvalidValueError`, which quotes neither the key nor the token."""

    def __init__(
        self,
        key_pem: bytes,
        *,
        scheme: str = "hwk",
        id: str | None = None,
        dwk: str = "aauth-agent.json",
        kid: str | None = None,
        token: str | None = None,
        legacy: bool = False,
    ) -> None:
        self._key, self._legacy = SigningKey(key_pem), legacy
        if scheme == "hwk":
            parameters = self._key.jwk(legacy=legacy)
        elif scheme == "jwks_uri":
            parameters = _identity(id or "", dwk, kid or self._key.thumbprint)
        elif scheme == "jwt":
            parameters = {"jwt": _bound_token((token or "").strip(), self._key)}
        else:
            raise InvalidValueError("the scheme must be hwk, jwks_uri or jwt")
        member: Member = (http_sf.Token(scheme), parameters)
        self._signature_key = b"sig=" + http_sf.ser(member).encode()
        if len(self._signature_key) > MAX_FIELD_BYTES:
            raise InvalidValueError(f"Signature-Key would be over {MAX_FIELD_BYTES:,} bytes long")

    def sign(
        self, message: Message, body: bytes | None, now: float, *, also: Iterable[str] = ()
    ) -> list[tuple[bytes, bytes]]:
        """The headers to add. Raises `InvalidValueError` if what it covers is not ASCII."""
        added = [(b"content-digest", content_digest(body))] if body else []
        added.append((b"signature-key", self._signature_key))
        kept = [header for header in message.headers if header[0] not in REPLACED_HEADERS]
        fields = join_fields(kept + added)
        names = ["@method", "@authority", "@path"]
        if message.target.partition(b"?")[2]:
            names.append("@query")
        if body and b"content-type" in fields:
            names.append("content-type")
        if body:
            names.append("content-digest")
        if b"authorization" in fields:
            names.append("authorization")
        names.append("signature-key")
        for name in map(str.lower, also):
            if not _COMPONENT.fullmatch(name):
                raise InvalidValueError(f"{name!r} is no header's or component's name")
            if name not in names:
                names.append(name)
        components = [Component(name, b'"%b"' % name.encode()) for name in names]
        # Without a nonce, two equal requests in one second would look like a replay.
        parameters = b'(%b);created=%d;nonce="%b"' % (
            b" ".join(each.identifier for each in components),
            now,
            secrets.token_hex(16).encode(),
        )
        try:
            base = signature_base(message, fields, components, parameters)
        except SignatureError as error:
            raise InvalidValueError(f"the request cannot be signed: {error}") from None
        signature = self._key.sign(base)
        # Some earlier verifiers read nothing but base64url.
        text = to_base64url(signature).encode() if self._legacy else base64.b64encode(signature)
        return [
            *added,
            (b"signature-input", b"sig=" + parameters),
            (b"signature", b"sig=:%b:" % text),
        ]


def _identity(issuer: str, dwk: str, kid: str) -> dict[str, str]:
    if not is_identifier(issuer, Options(allow_loopback_http=True)):
        raise InvalidValueError("the id must be https://HOST in lower case, with no path")
    if not is_dwk(dwk):
        raise InvalidValueError("the dwk must be a plain file name")
    if not (kid.isascii() and kid.isprintable() and len(kid) <= MAX_KID_LENGTH):
        raise InvalidValueError(f"the kid must be printable ASCII, {MAX_KID_LENGTH} bytes at most")
    return {"id": issuer, "dwk": dwk, "kid": kid}


def _bound_token(token: str, key: SigningKey) -> str:
    try:
        bound = read_jwt(token).bound_key()
    except SignatureError as error:
        raise InvalidValueError(error.detail) from None
    if bound.thumbprint != key.thumbprint:
        raise InvalidValueError("the token is bound to another key")
    return token
