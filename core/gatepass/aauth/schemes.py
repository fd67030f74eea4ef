"""What a member of Signature-Key says of its signer, before any time or signature is checked."""

from dataclasses import dataclass
from typing import Any

from http_sf import Token

from gatepass.aauth import tokens
from gatepass.aauth.errors import Code, SignatureError, Step, quoted
from gatepass.aauth.fields import Member
from gatepass.aauth.issuers import is_dwk, is_identifier
from gatepass.aauth.jwts import Jwt, read_jwt
from gatepass.aauth.keys import PublicKey, read_jwk
from gatepass.aauth.messages import Claims, KeyRef, Options

STRENGTHS = {"jwt": "jwt", "jwks_uri": "jwks_uri", "jkt-jwt": "hwk", "hwk": "hwk"}
"""The schemes that are supported, strongest first, and what each counts as."""

MAX_KID_LENGTH = 256


@dataclass(slots=True)
class Credential:
    """Requests with the same Signature-Key and options share one."""

    claims: Claims
    key: PublicKey | None = None
    """What signs the request, unless that is discovered."""
    wanted: KeyRef | None = None
    jwt: Jwt | None = None
    validity: tokens.Validity | None = None
    discovered: PublicKey | None = None
    """The last discovered key that verified, which `claims` and `jwt` need not meet again."""


def scheme_of(member: Member) -> str | None:
    return str(member[0]) if isinstance(member[0], Token) else None


def read_credential(member: Member, options: Options) -> Credential:
    scheme, parameters = scheme_of(member), member[1]
    if scheme == "hwk":
        return _inline(parameters, options)
    if scheme == "jwks_uri":
        return _identified(parameters, options)
    if scheme in ("jwt", "jkt-jwt"):
        return _from_token(scheme, _string(parameters, "jwt"), options)
    detail = f"the scheme must be one of {', '.join(STRENGTHS)}"
    raise SignatureError(Code.UNSUPPORTED_SCHEME, Step.SCHEME, detail)


def _inline(parameters: dict[str, Any], options: Options) -> Credential:
    if "kid" in parameters:
        raise _invalid("an hwk key may have no kid")
    members = ("kty", "crv", "alg", "x", "y", "n", "e", "d")
    key = read_jwk({name: _string(parameters, name) for name in members if name in parameters})
    key.check_signs_requests(strict=options.strict)
    return Credential(Claims("hwk", "hwk", key.thumbprint), key)


def _identified(parameters: dict[str, Any], options: Options) -> Credential:
    wanted = KeyRef(*(_string(parameters, name) for name in ("id", "dwk", "kid")))
    if not is_identifier(wanted.issuer, options):
        raise _invalid(f"the id must be https://HOST, not {quoted(wanted.issuer)}")
    if not is_dwk(wanted.dwk):
        raise _invalid(f"the dwk must be a plain file name, not {quoted(wanted.dwk)}")
    if not 0 < len(wanted.kid) <= MAX_KID_LENGTH:
        raise _invalid(f"the kid must have 1 to {MAX_KID_LENGTH} characters")
    claims = Claims("jwks_uri", "jwks_uri", "", issuer=wanted.issuer, agent=wanted.issuer)
    return Credential(claims, wanted=wanted)


def _from_token(scheme: str, text: str, options: Options) -> Credential:
    jwt = None
    try:
        jwt = read_jwt(text)
        validity, key = tokens.read_validity(jwt), jwt.bound_key()
        claims = Claims(scheme, STRENGTHS[scheme], key.thumbprint)
        claims = claims._replace(expires=validity.expires, jwt_claims=jwt.payload)
        if scheme == "jwt":
            claims, wanted = tokens.read_token(jwt, validity, claims, options)
        else:
            claims, wanted = tokens.read_delegation(jwt, claims, options), None
        key.check_signs_requests(strict=options.strict)
    except SignatureError as error:
        error.legacy_name = tokens.legacy_error_name(jwt) if jwt else "invalid_agent_token"
        raise
    return Credential(claims, key, wanted, jwt, validity)


def _string(parameters: dict[str, Any], name: str) -> str:
    value = parameters.get(name)
    if type(value) is not str:
        raise _invalid(f"Signature-Key must have the string parameter {name}")
    return value


def _invalid(detail: str) -> SignatureError:
    return SignatureError(Code.INVALID_KEY, Step.KEY, detail)
