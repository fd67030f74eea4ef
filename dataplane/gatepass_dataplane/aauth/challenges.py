"""What a policy demands beyond a good signature, and how a caller is told, in both dialects."""

import time
from collections.abc import Sequence

from gatepass.aauth.errors import Code, SignatureError, Step
from gatepass.aauth.keys import REQUEST_ALGORITHMS, SigningKey
from gatepass.aauth.resource_tokens import mint_resource_token
from gatepass.aauth.schemes import STRENGTHS
from gatepass.resources.aauth_policy import AAuthPolicySpec
from gatepass_dataplane.aauth.calls import RefusedError
from gatepass_dataplane.aauth.principals import Principal
from gatepass_dataplane.http.problems import Headers, Kind

_WEAKEST_FIRST = ("hwk", "jwks_uri", "jwt")
_EARLIER_REQUIREMENTS = {"hwk": "pseudonym", "jwks_uri": "identity"}
_ENOUGH_FOR = {"agent": ("agent+jwt",), "person": ("person+jwt", "auth+jwt"), "auth": ("auth+jwt",)}


def forbidden(reason: str, detail: str) -> RefusedError:
    """Signing differently would not help, so it has no challenge."""
    return RefusedError(Kind.ACL_DENIED, reason, detail, members={"error": reason})


def unavailable(reason: str, detail: str, status: int = 503) -> RefusedError:
    headers = [(b"retry-after", b"5")]
    return RefusedError(Kind.SIDECAR_UNAVAILABLE, reason, detail, status=status, headers=headers)


class Demands:
    def __init__(self, spec: AAuthPolicySpec, key: SigningKey | None) -> None:
        self._spec, self._key, self._token = spec, key, spec.needed_token
        self._weakest = "jwt" if self._token else spec.required_scheme
        strong_enough = _WEAKEST_FIRST[_WEAKEST_FIRST.index(self._weakest) :]
        self._schemes = [name for name, counts in STRENGTHS.items() if counts in strong_enough]

    def check(self, principal: Principal) -> None:
        """Raises `RefusedError`."""
        claims = principal.claims
        if claims.scheme not in self._schemes:
            detail = f"the scheme must be {' or '.join(self._schemes)}, not {claims.scheme}"
            raise self.refusal(SignatureError(Code.UNSUPPORTED_SCHEME, Step.SCHEME, detail))
        if self._token is None:
            return
        is_believed = principal.is_listed or self._token == "agent"  # noqa: S105
        if is_believed and claims.token_type in _ENOUGH_FOR[self._token]:
            missing = [scope for scope in self._spec.required_scopes if scope not in claims.scope]
            if missing:
                raise self._for_auth_token(principal, f"the token lacks {', '.join(missing)}")
        elif self._token == "auth":  # noqa: S105
            raise self._for_auth_token(principal, "this route takes an auth token")
        elif not is_believed and claims.user:
            raise _unlisted(principal)
        else:
            raise self._for_token(self._token)

    def refusal(self, error: SignatureError, *, is_unsigned: bool = False) -> RefusedError:
        """The 401 for a signature that is missing or wrong."""
        value, members = f"error={error.code}", dict[str, object]()
        members["type"] = f"urn:ietf:params:sig-error:{error.code}"
        if error.required:
            value += f", required_input=({_strings(error.required)})"
        headers = [(b"signature-error", value.encode())]
        if is_unsigned or error.code is Code.UNSUPPORTED_SCHEME:
            headers += self._how_to_sign()
        if error.code is Code.UNSUPPORTED_ALGORITHM:
            headers.append((b"accept-signature-alg", ", ".join(REQUEST_ALGORITHMS).encode()))
        if error.required and not self._spec.strict_drafts:
            members["required_components"] = error.required
        if error.legacy_name != "invalid_signature" and not self._spec.strict_drafts:
            members["legacy_error"] = error.legacy_name
        reason = "signature_replayed" if error.step is Step.REPLAY else str(error.code)
        return self._unauthorized(reason, error.detail, headers, members | {"error": error.code})

    def _how_to_sign(self) -> Headers:
        headers = [(b"accept-signature-scheme", ", ".join(self._schemes).encode())]
        if self._weakest == "jwt":
            is_personal = self._token in ("person", "auth")
            first = "person" if is_personal and not self._spec.resource.legacy_tokens else "agent"
            headers += _requirement(f"{first}-token")
        elif not self._spec.strict_drafts:
            headers += _requirement(_EARLIER_REQUIREMENTS[self._weakest])
        if not self._spec.strict_drafts:
            key = b"jkt" if self._weakest == "hwk" else b"uri"
            headers.append(
                (b"accept-signature", b'sig=("@method" "@authority" "@path");sigkey=' + key)
            )
        return headers

    def _for_token(self, token: str) -> RefusedError:
        detail = f"present your {token} token in Signature-Key"
        return self._unauthorized(f"{token}_token_required", detail, _requirement(f"{token}-token"))

    def _for_auth_token(self, principal: Principal, detail: str) -> RefusedError:
        claims, resource = principal.claims, self._spec.resource
        is_auth = claims.token_type == "auth+jwt"  # noqa: S105
        # An access server decides for itself which person servers it deals with.
        if not principal.is_listed and (is_auth or (claims.user and not resource.access_server)):
            return _unlisted(principal)
        if self._key is None:
            if is_auth:
                return forbidden("insufficient_scope", detail)
            return self._unauthorized("auth_token_required", detail, _requirement("auth-token"))
        assert self._spec.audience
        token = mint_resource_token(
            self._key,
            claims,
            resource=self._spec.audience,
            now=time.time(),
            scope=self._spec.required_scopes,
            access_server=resource.access_server,
            legacy=resource.legacy_tokens and claims.agent is not None,
        )
        if token is None:
            return self._for_token("person")
        headers = _requirement(f'auth-token;resource-token="{token}"')
        detail += "; take the resource token to your person server"
        return self._unauthorized("auth_token_required", detail, headers)

    def _unauthorized(
        self, reason: str, detail: str, headers: Headers, members: dict[str, object] | None = None
    ) -> RefusedError:
        members = {"error": reason} | (members or {})
        if not self._spec.strict_drafts:
            members["error_description"] = detail
        return RefusedError(
            Kind.ACL_DENIED, reason, detail, status=401, headers=headers, members=members
        )


def _unlisted(principal: Principal) -> RefusedError:
    detail = f"{principal.claims.issuer} is not among the issuers that this route believes"
    return forbidden("issuer_not_listed", detail)


def _requirement(value: str) -> Headers:
    return [(b"aauth-requirement", f"requirement={value}".encode())]


def _strings(names: Sequence[str]) -> str:
    return " ".join(f'"{name}"' for name in names)
