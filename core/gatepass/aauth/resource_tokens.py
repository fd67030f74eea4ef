"""The token that a resource gives an agent, to take to whoever can authorize it."""

import secrets
from collections.abc import Sequence

from gatepass.aauth.jwts import write_jwt
from gatepass.aauth.keys import SigningKey
from gatepass.aauth.messages import Claims

LIFETIME = 300


def mint_resource_token(
    key: SigningKey,
    claims: Claims,
    *,
    resource: str,
    now: float,
    scope: Sequence[str] = (),
    access_server: str | None = None,
    legacy: bool = False,
) -> str | None:
    """None if the caller has not shown enough, or there is nobody to send it to.

    It takes a person or auth token, or in the earlier form a token that names an agent.
    """
    presented = claims.jwt_claims or {}
    if legacy:
        needed = {"agent": claims.agent_delegate or claims.agent}
        optional = {}
    else:
        needed = {"ps": claims.ps, "sub": claims.user, "presented_jti": claims.jti}
        optional = {"tenant": claims.tenant, "mission_s256": presented.get("mission_s256")}
    needed["aud"] = access_server or claims.ps
    if not claims.token_type or not all(needed.values()):
        return None
    optional["scope"] = " ".join(scope)
    payload = {
        "iss": resource,
        "dwk": "aauth-resource.json",
        "jti": secrets.token_urlsafe(16),
        "iat": int(now),
        "exp": int(now) + LIFETIME,
        "agent_jkt": claims.thumbprint,
        **needed,
        **{name: value for name, value in optional.items() if value},
    }
    return write_jwt(key, "aa-resource+jwt", payload, legacy=legacy)
