"""What each type of token must claim."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from gatepass.aauth.errors import Code, SignatureError, Step, quoted
from gatepass.aauth.issuers import is_identifier, is_loopback
from gatepass.aauth.jwts import Jwt, invalid_jwt
from gatepass.aauth.keys import read_jwk
from gatepass.aauth.messages import Claims, KeyRef, Options

HOUR = 3600
MAX_CLAIM_LENGTH = 4096

_OLD_AUTH_DWK = "aauth-issuer.json"
_LATEST_TIME = 1 << 40
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_AGENT = re.compile(r"aauth:[A-Za-z0-9_+.-]{1,255}@([a-z0-9_.:\[\]-]{1,260})")


class Validity(NamedTuple):
    issued: float
    not_before: float
    expires: float

    def check(self, now: float, window: int) -> None:
        if self.expires <= now:
            detail = f"the token expired {now - self.expires:.0f} s ago"
            raise SignatureError(Code.EXPIRED_JWT, Step.TOKEN, detail)
        if self.issued > now + window:
            detail = f"the token is issued {self.issued - now:.0f} s from now"
            raise SignatureError(Code.CLOCK_SKEW, Step.TOKEN, detail)
        if self.not_before > now:
            raise invalid_jwt(f"the token is not valid for another {self.not_before - now:.0f} s")


def read_validity(jwt: Jwt) -> Validity:
    times = {"nbf": 0} | jwt.payload
    for name in ("iat", "nbf", "exp"):
        if type(times.get(name)) not in (int, float) or not 0 <= times[name] < _LATEST_TIME:
            raise invalid_jwt(f"the token's {name} must be a time in seconds")
    return Validity(times["iat"], times["nbf"], times["exp"])


def legacy_error_name(jwt: Jwt) -> str:
    is_for_a_person = jwt.header.get("typ") in ("aa-auth+jwt", "aa-person+jwt")
    return "invalid_auth_token" if is_for_a_person else "invalid_agent_token"


def read_token(
    jwt: Jwt, validity: Validity, claims: Claims, options: Options
) -> tuple[Claims, KeyRef]:
    """What an AAuth token adds to `claims`, and the key that must have signed it."""
    typ, payload = jwt.header.get("typ"), jwt.payload
    if not isinstance(typ, str) or typ not in _TYPES:
        raise invalid_jwt(f"the token's typ must be one of {', '.join(_TYPES)}")
    documents, read_claims = _TYPES[typ]
    dwk = payload.get("dwk")
    if typ == "aa-auth+jwt" and not options.strict and dwk in (None, _OLD_AUTH_DWK):
        dwk = _OLD_AUTH_DWK
    elif dwk not in documents:
        raise invalid_jwt(f"the dwk of an {typ} must be {' or '.join(documents)}")
    jwt.algorithm(strict=options.strict)
    issuer = _server(payload, "iss", options)
    claims = claims._replace(
        issuer=issuer,
        token_type=typ.removeprefix("aa-"),
        jti=_text(payload, "jti") if options.strict else _optional(payload, "jti"),
    )
    claims = read_claims(payload, claims, options)
    # An agent token only should keep to its limit, and earlier providers' do not.
    longest = 24 * HOUR if typ == "aa-agent+jwt" else HOUR
    if validity.expires - validity.issued > longest and (options.strict or longest == HOUR):
        raise invalid_jwt(f"an {typ} may last {longest // HOUR} h at most")
    return claims, KeyRef(issuer, str(dwk), _text(jwt.header, "kid"))


def read_delegation(jwt: Jwt, claims: Claims, options: Options) -> Claims:
    """A `jkt-jwt`: one nameless key vouches for another, so there is nothing to discover."""
    if jwt.header.get("typ") != "jkt-s256+jwt":
        raise invalid_jwt("the token's typ must be jkt-s256+jwt")
    key = read_jwk(jwt.header.get("jwk"))
    issuer = f"urn:jkt:sha-256:{key.thumbprint}"
    if jwt.payload.get("iss") != issuer:
        raise invalid_jwt("the token's iss is not the thumbprint of the key in its header")
    if not jwt.is_signed_by(key, strict=options.strict):
        raise invalid_jwt("the token is not signed by the key in its header")
    return claims._replace(issuer=issuer)


def _agent_claims(payload: Mapping[str, Any], claims: Claims, options: Options) -> Claims:
    subject = _text(payload, "sub")
    # Earlier providers name their agents freely. None may use another provider's names.
    if options.strict or subject.lower().startswith("aauth:"):
        agent, authority = _AGENT.fullmatch(subject), payload["iss"].partition("://")[2]
        host = re.sub(r":\d+$", "", authority)
        # In development, an issuer on the loopback stands in for one that has a domain.
        stands_in = options.allow_loopback_http and not options.strict and is_loopback(host)
        if not agent or not (agent[1] in (authority, host) or stands_in):
            raise invalid_jwt("the token's sub must be aauth:NAME@DOMAIN, in its issuer's domain")
    if (parent := _optional(payload, "parent_agent")) and not _AGENT.fullmatch(parent):
        raise invalid_jwt("the token's parent_agent must be aauth:NAME@DOMAIN")
    ps = _server(payload, "ps", options) if "ps" in payload else None
    return claims._replace(agent=claims.issuer, agent_delegate=subject, ps=ps)


def _person_claims(payload: Mapping[str, Any], claims: Claims, options: Options) -> Claims:
    _check_audience(payload, options)
    if "scope" in payload or "account" in payload:
        raise invalid_jwt("a person token may have neither scope nor account")
    user, tenant = _text(payload, "sub"), _optional(payload, "tenant")
    return claims._replace(user=user, ps=claims.issuer, tenant=tenant)


def _auth_claims(payload: Mapping[str, Any], claims: Claims, options: Options) -> Claims:
    _check_audience(payload, options)
    scope = tuple(filter(None, (_optional(payload, "scope") or "").split(" ")))
    claims = claims._replace(scope=scope, tenant=_optional(payload, "tenant"))
    if options.strict or "agent" not in payload:
        return claims._replace(user=_text(payload, "sub"), ps=_server(payload, "ps", options))
    # The earlier drafts name the agent, and need not name a person.
    agent, user, actor = _text(payload, "agent"), _optional(payload, "sub"), payload.get("act", {})
    if not isinstance(actor, dict) or actor.get("sub", agent) != agent:
        raise invalid_jwt("the token's act.sub is not its agent")
    if not user and not scope:
        raise invalid_jwt("the token has neither sub nor scope")
    ps = _server(payload, "ps", options) if "ps" in payload else None
    return claims._replace(agent=agent, user=user, ps=ps)


_TYPES: dict[
    str, tuple[tuple[str, ...], Callable[[Mapping[str, Any], Claims, Options], Claims]]
] = {
    "aa-agent+jwt": (("aauth-agent.json",), _agent_claims),
    "aa-person+jwt": (("aauth-person.json",), _person_claims),
    "aa-auth+jwt": (("aauth-access.json", "aauth-person.json"), _auth_claims),
}


def _check_audience(payload: Mapping[str, Any], options: Options) -> None:
    if options.audience is None:
        raise invalid_jwt("the token is for one audience, and this verifier has none set")
    named = payload.get("aud")
    audiences = named if isinstance(named, list) and not options.strict else [named]
    if options.audience not in audiences:
        raise invalid_jwt(f"the token's aud is {quoted(named)}, not {quoted(options.audience)}")


def _server(payload: Mapping[str, Any], name: str, options: Options) -> str:
    value = _text(payload, name)
    if not is_identifier(value, options):
        raise invalid_jwt(f"the token's {name} must be https://HOST, not {quoted(value)}")
    return value


def _text(members: Mapping[str, Any], name: str) -> str:
    if value := _optional(members, name):
        return value
    raise invalid_jwt(f"the token has no {name}")


def _optional(members: Mapping[str, Any], name: str) -> str | None:
    value = members.get(name)
    if value is None:
        return None
    if not isinstance(value, str) or len(value) > MAX_CLAIM_LENGTH or _CONTROL.search(value):
        raise invalid_jwt(f"the token's {name} must be one line of text")
    return value or None
