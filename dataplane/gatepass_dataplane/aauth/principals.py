"""What a verified signature says of its caller, to CEL, to the backend and to the audit log.

Anyone can be an issuer. One that the policy does not list is believed about its own agents only.
"""

import hashlib
import json
from typing import NamedTuple
from urllib.parse import quote

from gatepass.aauth.messages import Claims
from gatepass.audit.details import encode_details
from gatepass.http.headers import identity_headers
from gatepass_dataplane.aauth.calls import Admitted
from gatepass_dataplane.http.problems import Headers

MAX_CACHED = 1024
_LONGEST_NAME = 256
_OF_PEOPLE = ("scope", "ps", "tenant")
_OF_ANY_TOKEN = ("iss", "dwk", "aud", "jti", "iat", "nbf", "exp", "cnf")


class Principal(NamedTuple):
    claims: Claims
    """As they were presented, believed or not."""
    is_listed: bool
    values: dict[str, object]
    """CEL's `aauth`."""
    admitted: Admitted


class Principals:
    """The verifier gives one `Claims` object for each Signature-Key, so each is described once."""

    def __init__(self) -> None:
        self._known: dict[tuple[int, bool], Principal] = {}

    def of(self, claims: Claims, is_listed: bool) -> Principal:
        # An entry holds its `claims`, so no other object can come by the same id.
        if (found := self._known.get((id(claims), is_listed))) is None:
            if len(self._known) >= MAX_CACHED:
                del self._known[next(iter(self._known))]
            found = self._known[id(claims), is_listed] = _describe(claims, is_listed)
        return found


def _describe(presented: Claims, is_listed: bool) -> Principal:
    claims = presented if is_listed else _of_a_stranger(presented)
    actor, person = _actor(claims), _person(claims)
    names = ("scheme", "thumbprint", "issuer", "agent", "agent_delegate", "user", "token_type")
    texts = {name: getattr(claims, name) for name in (*names, "ps", "tenant", "jti")}
    texts = {name: text for name, text in texts.items() if text}
    rest = {"issuer_listed": is_listed, "scope": list(claims.scope)}
    details = {name: text[:_LONGEST_NAME] for name, text in texts.items()} | rest
    values = texts | rest | {"verified": True, "identity": person or actor}
    if claims.jwt_claims is not None:
        # CEL's library ends a string at its first NUL, which would make two names equal.
        values["jwt_claims"] = json.loads(
            json.dumps(dict(claims.jwt_claims))
            .replace("\\\\", "\\u005c")
            .replace("\\u0000", "\\ufffd")
        )
    admitted = Admitted(
        _headers(claims, actor, person),
        person or actor,
        encode_details({"verified": True} | details),
    )
    return Principal(presented, is_listed, values, admitted)


def _of_a_stranger(claims: Claims) -> Claims:
    payload = claims.jwt_claims
    if payload is None:
        return claims
    if claims.token_type == "agent+jwt":  # noqa: S105
        kept = {name: value for name, value in payload.items() if name not in _OF_PEOPLE}
        return claims._replace(ps=None, jwt_claims=kept)
    kept = {name: payload[name] for name in _OF_ANY_TOKEN if name in payload}
    return claims._replace(agent=None, user=None, scope=(), ps=None, tenant=None, jwt_claims=kept)


def _actor(claims: Claims) -> str:
    if claims.scheme == "jkt-jwt" and claims.issuer:
        return f"aauth:key:{claims.issuer.rpartition(':')[2]}"
    if not claims.agent:
        return f"aauth:key:{claims.thumbprint}"
    name = claims.agent_delegate or (claims.agent if claims.agent != claims.issuer else None)
    return f"aauth:agent:{claims.issuer}" + (f"#{_escaped(name)}" if name else "")


def _person(claims: Claims) -> str | None:
    """A name holds only within its issuer, and within the person server that this speaks for."""
    if not claims.user:
        return None
    server = f"#{claims.ps}" if claims.ps not in (None, claims.issuer) else ""
    return f"aauth:person:{claims.issuer}{server}#{_escaped(claims.user)}"


def _headers(claims: Claims, actor: str, person: str | None) -> Headers:
    verified = {
        "x-auth-scopes": ",".join(map(_escaped, claims.scope)),
        "x-auth-scheme": claims.scheme,
        "x-auth-thumbprint": claims.thumbprint,
        "x-auth-issuer": claims.issuer,
        "x-auth-token-type": claims.token_type,
        "x-auth-agent": claims.agent and _escaped(claims.agent),
        "x-auth-agent-delegate": claims.agent_delegate and _escaped(claims.agent_delegate),
    }
    return identity_headers(actor, person, "user", verified)


def _escaped(name: str) -> str:
    """No two names give the same text, and none gives a `#`, a comma or a space."""
    raw = name.encode(errors="surrogatepass")
    text = quote(raw, safe=":/@+[]")
    return text if len(text) <= _LONGEST_NAME else f"!sha256:{hashlib.sha256(raw).hexdigest()}"
