"""What verification takes and gives."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

Headers = Sequence[tuple[bytes, bytes]]
"""In order, with lower-case names."""

SIGNATURE_HEADERS = frozenset({b"signature", b"signature-input", b"signature-key"})
ALWAYS_COVERED = ("@method", "@authority", "@path", "signature-key")


class Message(NamedTuple):
    """A request, as its client sent it."""

    method: bytes
    authority: bytes
    target: bytes
    """The path and query."""
    headers: Headers
    """Host and Content-Length may be left out: `authority` and `length` stand for them."""
    scheme: bytes = b"https"
    length: int | None = 0
    """Of the body: 0 if there is none, and None if it is not declared."""


class Options(NamedTuple):
    audience: str | None = None
    """This resource's identifier. Without it, no person or auth token is accepted."""
    strict: bool = False
    """Refuse what only the earlier drafts allow."""
    window: int = 60
    """How many seconds `created` may lie from now, either way."""
    allow_loopback_http: bool = False
    required: tuple[str, ...] = ()
    """More components to cover. Those of a body or a query count only when there is one."""


class KeyRef(NamedTuple):
    """Where a key is to be discovered. The issuer and the document's name are well formed."""

    issuer: str
    dwk: str
    kid: str


class Claims(NamedTuple):
    """Who signed. Anyone can be an issuer, so the rest is worth what `issuer` is worth."""

    scheme: str
    """As on the wire."""
    strength: str
    """The scheme that it counts as: `hwk`, `jwks_uri` or `jwt`."""
    thumbprint: str
    """Of the key that signed the request."""
    issuer: str | None = None
    """The `id` of `jwks_uri`, or a token's `iss`."""
    agent: str | None = None
    agent_delegate: str | None = None
    user: str | None = None
    scope: tuple[str, ...] = ()
    token_type: str | None = None
    """`agent+jwt`, `person+jwt` or `auth+jwt`."""
    ps: str | None = None
    """The person server."""
    tenant: str | None = None
    jti: str | None = None
    expires: float | None = None
    """The token's `exp`."""
    jwt_claims: Mapping[str, Any] | None = None
    """The token's whole payload. Requests share it, so it must not be changed."""


class Verified(NamedTuple):
    claims: Claims
    """The same object for as long as its Signature-Key stays in the cache."""
    label: str
    covered: tuple[str, ...]
    created: int
    base: bytes
    content_digest: bytes | None
    """The signed header. It proves nothing until `check_digest` has seen the body."""
    replay_key: bytes
    """A hash of what was signed, which no other spelling of the signature changes."""


def is_signed(headers: Headers) -> bool:
    """Whether the request so much as tries."""
    return any(name in SIGNATURE_HEADERS for name, _ in headers)
