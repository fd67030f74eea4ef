"""Whether an ID token proves who someone is: OpenID Connect Core, section 3.1.3.7."""

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from enum import StrEnum, auto
from typing import Any, NamedTuple

from gatepass.aauth.errors import SignatureError, quoted
from gatepass.aauth.jwts import Jwt, read_jwt
from gatepass.aauth.keys import PublicKey, read_jwk
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.identities import USER_PREFIX, check_identity
from gatepass.people.oidc import IssuerError, nonce_for
from gatepass.pki.sessions import check_groups
from gatepass.resources.access import Login

MAX_AGE = timedelta(minutes=5)
"""A client trades its token at once, so an older one has been lying about."""
LEEWAY = timedelta(minutes=1)
"""For an issuer whose clock is ahead. Expiry has none."""
_MAX_KEYS = 64
_MAX_NAME_LENGTH = 256
_TYPES = ("jwt", "application/jwt", "id_token+jwt")


class Refusal(StrEnum):
    BAD_REQUEST = auto()
    TOKEN_MALFORMED = auto()
    ALGORITHM_REFUSED = auto()
    BAD_SIGNATURE = auto()
    WRONG_ISSUER = auto()
    WRONG_AUDIENCE = auto()
    TOKEN_EXPIRED = auto()
    TOKEN_NOT_YET_VALID = auto()
    TOKEN_TOO_OLD = auto()
    WRONG_NONCE = auto()
    TOKEN_USED = auto()
    BAD_CLAIMS = auto()
    REVOKED = auto()
    ISSUER_UNAVAILABLE = auto()


class LoginRefusedError(GatepassError):
    """Its message may quote a claim, and never the token."""

    def __init__(self, reason: Refusal, detail: str) -> None:
        super().__init__(f"{reason}: {detail}")
        self.reason = reason


class IssuerKey(NamedTuple):
    kid: object
    key: PublicKey


@dataclass(frozen=True)
class Vouched:
    """What the issuer says of someone."""

    identity: str
    groups: tuple[str, ...]
    name: str | None
    """For those who read the audit log. Nothing is decided by it."""
    is_bound: bool
    """To the session's key. If it is not, the caller must see that it is used only once."""
    digest: str
    """Of what was signed: one token can have many ECDSA signatures."""
    usable_until: datetime


def read_keys(jwks: object) -> tuple[IssuerKey, ...]:
    """Keys that cannot verify a token are passed over: secret, weak, or meant for encryption."""
    listed = jwks.get("keys") if isinstance(jwks, Mapping) else None
    found = []
    for jwk in listed[:_MAX_KEYS] if isinstance(listed, list) else ():
        with suppress(SignatureError):
            key = read_jwk(jwk)
            found.append(IssuerKey(jwk.get("kid"), key))
    if not found:
        raise IssuerError("the issuer publishes no key for RS256, PS256, ES256, ES384 or Ed25519")
    return tuple(found)


def read_token(text: str) -> Jwt:
    """All that can be refused without the issuer's keys. Those that a token carries are ignored."""
    try:
        token = read_jwt(text)
    except SignatureError as error:
        raise LoginRefusedError(Refusal.TOKEN_MALFORMED, error.detail) from None
    try:
        token.algorithm(strict=False)
    except SignatureError as error:
        raise LoginRefusedError(Refusal.ALGORITHM_REFUSED, error.detail) from None
    if str(token.header.get("typ", "JWT")).lower() not in _TYPES or "events" in token.payload:
        raise LoginRefusedError(Refusal.TOKEN_MALFORMED, "it is not an ID token")
    return token


def is_signed(token: Jwt, keys: Sequence[IssuerKey]) -> bool:
    kid = token.header.get("kid")
    named = (each.key for each in keys if kid is None or each.kid in (kid, None))
    return any(token.is_signed_by(key, strict=False) for key in named)


def verify(
    token: Jwt, keys: Sequence[IssuerKey], login: Login, spki: bytes, now: datetime
) -> Vouched:
    """`spki` is the key that asks for a session. Raises `LoginRefusedError`."""
    if not is_signed(token, keys):
        raise LoginRefusedError(Refusal.BAD_SIGNATURE, "no key of the issuer's signed the token")
    claims = token.payload
    if claims.get("iss") != login.issuer:
        detail = f"the token is from {quoted(claims.get('iss'))}, not {login.issuer}"
        raise LoginRefusedError(Refusal.WRONG_ISSUER, detail)
    _check_audience(claims, login)
    usable_until = _check_times(claims, now)
    is_bound = _check_nonce(claims, login, spki)
    try:
        identity, groups = _identity(claims), _groups(claims, login.groups_claim)
    except InvalidValueError as error:
        raise LoginRefusedError(Refusal.BAD_CLAIMS, str(error)) from None
    digest = hashlib.sha256(token.signed).hexdigest()
    return Vouched(identity, groups, _name(claims), is_bound, digest, usable_until)


def _check_audience(claims: Mapping[str, Any], login: Login) -> None:
    named = claims.get("aud")
    audiences = named if isinstance(named, list) else [named]
    if login.expected_audience not in audiences:
        detail = f"the token is for {quoted(named)}, not {login.expected_audience}"
        raise LoginRefusedError(Refusal.WRONG_AUDIENCE, detail)
    if (len(audiences) > 1 or "azp" in claims) and claims.get("azp") != login.client_id:
        detail = f"the token's azp is {quoted(claims.get('azp'))}, not {login.client_id}"
        raise LoginRefusedError(Refusal.WRONG_AUDIENCE, detail)


def _check_times(claims: Mapping[str, Any], now: datetime) -> datetime:
    expires, issued = _instant(claims, "exp"), _instant(claims, "iat")
    starts = max(issued, _instant(claims, "nbf")) if "nbf" in claims else issued
    if now >= expires:
        raise LoginRefusedError(Refusal.TOKEN_EXPIRED, "the token has expired")
    if starts > now + LEEWAY:
        raise LoginRefusedError(Refusal.TOKEN_NOT_YET_VALID, "it is early; check the clocks")
    if now - issued >= MAX_AGE:
        detail = f"the token was issued over {MAX_AGE.seconds // 60} minutes ago"
        raise LoginRefusedError(Refusal.TOKEN_TOO_OLD, detail)
    return min(expires, issued + MAX_AGE)


def _instant(claims: Mapping[str, Any], name: str) -> datetime:
    seconds = claims.get(name)
    if isinstance(seconds, int | float) and not isinstance(seconds, bool):
        with suppress(ValueError, OverflowError, OSError):
            return datetime.fromtimestamp(seconds, UTC)
    raise LoginRefusedError(Refusal.TOKEN_MALFORMED, f"the token's {name} is not a time")


def _check_nonce(claims: Mapping[str, Any], login: Login, spki: bytes) -> bool:
    """The token decides whether it is bound, so a thief cannot pass one off as a device's."""
    nonce = claims.get("nonce")
    if nonce in (None, ""):
        if not login.device_flow:
            detail = "the token has no nonce, and this Gateway does not allow the device flow"
            raise LoginRefusedError(Refusal.WRONG_NONCE, detail)
        return False
    if nonce != nonce_for(spki):
        raise LoginRefusedError(Refusal.WRONG_NONCE, "the token was issued for another key")
    return True


def _identity(claims: Mapping[str, Any]) -> str:
    subject = claims.get("sub")
    if not isinstance(subject, str) or not subject or subject != subject.strip():
        raise InvalidValueError("the token's sub must be text, with no space at either end")
    return check_identity(USER_PREFIX + subject)


def _groups(claims: Mapping[str, Any], claim: str) -> tuple[str, ...]:
    """Groups that cannot be read are not taken for none: a `forbid` may name one."""
    elsewhere = claims.get("_claim_names")
    if (isinstance(elsewhere, Mapping) and claim in elsewhere) or (
        claims.get("hasgroups") and claim not in claims
    ):
        raise InvalidValueError(f"the issuer left {claim} out of the token, as there are too many")
    groups = claims.get(claim)
    if groups is None:
        return ()
    if isinstance(groups, str):
        groups = [groups]
    if not isinstance(groups, list) or not all(isinstance(each, str) for each in groups):
        raise InvalidValueError(f"the token's {claim} must be a list of strings")
    return check_groups(groups)


def _name(claims: Mapping[str, Any]) -> str | None:
    names = (claims.get(each) for each in ("email", "preferred_username"))
    usable = (each for each in names if isinstance(each, str) and each and each.isprintable())
    return next((each[:_MAX_NAME_LENGTH] for each in usable), None)
