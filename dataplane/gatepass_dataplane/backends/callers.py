"""Who a request comes from, as its backend and its audit record are told."""

from typing import NamedTuple
from urllib.parse import quote

from gatepass.audit.details import encode_details
from gatepass.permissions.rows import owner_of
from gatepass_dataplane.gateway.inspection import Passage
from gatepass_dataplane.http.problems import Headers

_UNESCAPED = "!#$&'()*+/:;<=>?@[]^`{|}"


class Caller(NamedTuple):
    headers: Headers
    """Minted, unless the Backend's mode is `passthrough`."""
    details: str
    """The start of a JSON object, which the request's own fields continue."""
    is_outside: bool = False


def agent_in(passage: Passage) -> Caller:
    """The names and values are Aether's. A permission grants no level in a workspace."""
    identity, owner = _as_header(passage.identity), owner_of(passage.permission)
    headers = [
        (b"x-auth-user-id", identity),
        (b"x-auth-principal-type", b"Agent"),
        (b"x-auth-actor-id", identity),
        (b"x-auth-actor-type", b"Agent"),
        (b"x-auth-authority-mode", b"direct"),
        (b"x-auth-workspace-access", b"0"),
        (b"x-aether-caller-topic", identity),
    ]
    if owner:
        headers.append((b"x-auth-tenant-id", quote(owner[0]).encode()))
    details = {
        "source_identity": passage.identity,
        "tunnel": passage.record,
        "permission_id": passage.permission,
        "authority_mode": "direct",
    }
    return Caller(headers, encode_details(details).removesuffix("}"))


def _as_header(identity: str) -> bytes:
    """A pinned key's name is free, so it could be spelled like an outside caller's."""
    return quote(identity, "" if identity.lower().startswith("aauth:") else _UNESCAPED).encode()
