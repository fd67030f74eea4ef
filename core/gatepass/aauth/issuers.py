"""What discovery asks for, and what it makes of the answers."""

import ipaddress
import re
from contextlib import suppress
from typing import Any

from gatepass.aauth.encoding import read_object
from gatepass.aauth.errors import Code, SignatureError, Step, quoted
from gatepass.aauth.keys import PublicKey, read_jwk
from gatepass.aauth.messages import Options

MAX_DOCUMENT_BYTES = 256 << 10
MAX_KEYS = 100
MAX_URL_LENGTH = 2048

_LABEL = r"[a-z0-9_](?:[a-z0-9_-]{0,61}[a-z0-9])?"
_ORIGIN = re.compile(
    rf"(?P<scheme>https?)://(?P<host>{_LABEL}(?:\.{_LABEL})*|\[[0-9a-f:]{{2,39}}\])"
    r"(?::(?P<port>[1-9][0-9]{0,4}))?"
)
_URL = re.compile(r"([^/]*//[^/?]*)(?:[/?][!\"$-\[\]-~]*)?")
_DWK = re.compile(r"(?!\.\.?$)[A-Za-z0-9._~-]{1,128}")


def is_identifier(value: object, options: Options) -> bool:
    """Whether it names a server: `https://host` in lower case, and no more."""
    origin = _origin(value, options)
    if origin is None:
        return False
    is_for_development = options.allow_loopback_http and is_loopback(origin["host"])
    return not (origin["port"] and options.strict) or is_for_development


def is_dwk(value: object) -> bool:
    return isinstance(value, str) and bool(_DWK.fullmatch(value))


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def metadata_url(issuer: str, dwk: str) -> str:
    return f"{issuer}/.well-known/{dwk}"


def read_metadata(document: bytes, issuer: str, options: Options) -> str:
    """Its `jwks_uri`, which may lie at another origin: whether to go there is the caller's say."""
    metadata = _read(document, "the metadata")
    if "issuer" not in metadata:
        if options.strict:
            raise _failure(Code.ISSUER_MISSING, f"the metadata of {issuer} names no issuer")
    elif metadata["issuer"] != issuer:
        raise _failure(Code.ISSUER_MISMATCH, f"the metadata of {issuer} names another issuer")
    url = metadata.get("jwks_uri")
    parts = isinstance(url, str) and len(url) <= MAX_URL_LENGTH and _URL.fullmatch(url)
    if not parts or not _origin(parts[1].lower(), options):
        raise _failure(Code.INVALID_KEY, f"the metadata of {issuer} has no https jwks_uri")
    return parts[0]


def read_jwks(document: bytes) -> dict[str, PublicKey]:
    """The usable keys, by `kid`. Of two with the same one, the first counts."""
    listed = _read(document, "the JWKS").get("keys")
    if not isinstance(listed, list) or len(listed) > MAX_KEYS:
        raise _failure(Code.INVALID_KEY, f"the JWKS must list its keys, {MAX_KEYS} at most")
    usable: dict[str, PublicKey] = {}
    for jwk in listed:
        if isinstance(jwk, dict) and isinstance(jwk.get("kid"), str):
            with suppress(SignatureError):
                usable.setdefault(jwk["kid"], read_jwk(jwk))
    return usable


def unknown_key(issuer: str, kid: str) -> SignatureError:
    return _failure(Code.UNKNOWN_KEY, f"{issuer} has no usable key with the kid {quoted(kid)}")


def _origin(value: object, options: Options) -> re.Match[str] | None:
    origin = _ORIGIN.fullmatch(value) if isinstance(value, str) and len(value) <= 270 else None
    if not origin or int(origin["port"] or 0) > 65535:
        return None
    if origin["host"].startswith("["):
        try:
            ipaddress.IPv6Address(origin["host"][1:-1])
        except ValueError:
            return None
    may_be_plain = options.allow_loopback_http and is_loopback(origin["host"])
    return origin if origin["scheme"] == "https" or may_be_plain else None


def _read(document: bytes, what: str) -> dict[str, Any]:
    if len(document) > MAX_DOCUMENT_BYTES:
        raise _failure(Code.INVALID_KEY, f"{what} is larger than {MAX_DOCUMENT_BYTES:,} bytes")
    try:
        return read_object(document)
    except ValueError as error:
        raise _failure(Code.INVALID_KEY, f"{what} is unreadable: {error}") from None


def _failure(code: Code, detail: str) -> SignatureError:
    return SignatureError(code, Step.DISCOVERY, detail)
