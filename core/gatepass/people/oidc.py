"""What the client and the authority both know of OpenID Connect. Nothing here does I/O."""

import hashlib
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from gatepass.aauth.encoding import to_base64url
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.http.origins import Origin, parse_origin

DISCOVERY_PATH = "/.well-known/openid-configuration"
DEVICE_GRANT = "urn:ietf:params:oauth:grant-type:device_code"
_MAX_URL_LENGTH = 2048


class IssuerError(GatepassError):
    """The issuer cannot be reached, refuses, or says something unusable."""


class Message(BaseModel):
    """Unknown fields are ignored, since the other end may be newer."""

    model_config = ConfigDict(frozen=True)


class LoginTerms(Message):
    """The answer to `GET /v1/login`.

    It names no endpoint. The client finds those itself, so a code goes only where the issuer says.
    """

    issuer: str
    client_id: str
    scopes: tuple[str, ...] = ("openid",)
    ca: str | None = None
    development: bool = False
    device_flow: bool = True
    redirect_ports: tuple[int, ...] = ()


class LoginRequest(Message):
    """The body of `POST /v1/login`."""

    id_token: str = Field(repr=False)
    csr: str


class Metadata(Message):
    issuer: str
    jwks_uri: str
    authorization_endpoint: str | None = None
    token_endpoint: str | None = None
    device_authorization_endpoint: str | None = None
    authorization_response_iss_parameter_supported: bool = False


def read_metadata(document: object, issuer: str) -> Metadata:
    try:
        metadata = Metadata.model_validate(document)
    except ValidationError as error:
        raise IssuerError(f"the issuer's discovery document is unusable: {fault(error)}") from None
    if metadata.issuer != issuer:
        raise IssuerError(
            f"the discovery document of {issuer} is that of {printable(metadata.issuer)}; "
            "the two must match exactly"
        )
    return metadata


def check_url(url: str, *, development: bool) -> Origin:
    """Whether a URL of the issuer's is fit to call, to print and to give to a browser."""
    try:
        if len(url) > _MAX_URL_LENGTH or not all("!" <= each <= "~" for each in url):
            raise InvalidValueError("not a URL")
        parts = urlsplit(url)
        origin = parse_origin(f"{parts.scheme}://{parts.netloc.lower()}")
    except ValueError:
        raise IssuerError(f"{printable(url)} is not a usable URL") from None
    if origin.scheme == "http" and not (development and origin.is_loopback):
        raise IssuerError(f"{url} must be https; http is only for loopback, with `development`")
    return origin


def nonce_for(spki: bytes) -> str:
    """A token with this nonce is good for that key alone. Each login has a new key."""
    return to_base64url(hashlib.sha256(b"gatepass login 1\0" + spki).digest())


def challenge_for(verifier: str) -> str:
    """RFC 7636, S256."""
    return to_base64url(hashlib.sha256(verifier.encode()).digest())


def printable(value: object, limit: int = 200) -> str:
    """Another's words, fit for a terminal."""
    return "".join(each if each.isprintable() else "?" for each in str(value)[:limit])


def fault(error: ValidationError) -> str:
    """It never quotes a value, which may be a token."""
    first = error.errors(include_input=False)[0]
    return f"{'.'.join(map(str, first['loc'])) or 'it'}: {first['msg']}"
