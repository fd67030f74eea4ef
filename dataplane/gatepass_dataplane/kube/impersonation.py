"""Whom the API server takes a caller for, and what of the caller's it must not see. No I/O."""

from typing import NamedTuple

from gatepass.access.judging import Principal
from gatepass.resources.kube import RESERVED_PREFIX, KubernetesTerms
from gatepass_dataplane.http.exchanges import Request
from gatepass_dataplane.http.problems import Headers
from gatepass_dataplane.http.reasons import Reason

DROPPED_PREFIXES = (b"impersonate-", b"audit-id")
"""The second would let a caller choose its id in the API server's own audit log."""

_SERVICE_ACCOUNT = "system:serviceaccount:"
_PROTOCOLS = b"sec-websocket-protocol"
_TOKEN_PROTOCOL = b"base64url.bearer.authorization.k8s.io."


class Persona(NamedTuple):
    user: str
    groups: tuple[str, ...]

    def headers(self) -> Headers:
        groups = [(b"impersonate-group", each.encode()) for each in self.groups]
        return [(b"impersonate-user", self.user.encode()), *groups]


def persona_of(who: Principal, terms: KubernetesTerms) -> Persona:
    """An agent that acts for a subject is that subject, whose groups are not known."""
    name = who.on_behalf_of or who.identity
    persona = Persona(
        terms.user_prefix + name, tuple(terms.group_prefix + each for each in who.groups)
    )
    # Only its own pod's enrolment can give a caller such a name. Any other is somebody's claim.
    is_own_account = name == who.identity and name.startswith(_SERVICE_ACCOUNT)
    _check("user", persona.user, may_be_reserved=is_own_account and not terms.user_prefix)
    for group in persona.groups:
        _check("group", group, may_be_reserved=False)
    return persona


def check_origin(request: Request) -> None:
    """A forwarded port asks for no credential, so a web page could otherwise use it."""
    own = request.authority.lower()
    for name, value in request.headers:
        if name == b"origin" and value.lower().partition(b"://")[2] != own:
            raise Reason.CROSS_ORIGIN.problem("A page of another origin may not use this Backend.")


def without_tokens(headers: Headers) -> Headers:
    """The API server also takes a bearer token from among a WebSocket's subprotocols."""
    kept = []
    for name, value in headers:
        if name != _PROTOCOLS:
            kept.append((name, value))
        elif others := [each for each in value.split(b",") if _TOKEN_PROTOCOL not in each]:
            kept.append((name, b",".join(others).strip()))
    return kept


def _check(what: str, name: str, *, may_be_reserved: bool) -> None:
    # A server trims a header's value, which would make it another's name.
    if not name or name != name.strip() or not name.isprintable():
        why = "cannot be written in a header"
    elif name.startswith(RESERVED_PREFIX) and not may_be_reserved:
        why = f"begins with `{RESERVED_PREFIX}`, which Kubernetes keeps for itself"
    else:
        return
    raise Reason.CANNOT_IMPERSONATE.problem(f"The {what} {name!r} {why}.")
