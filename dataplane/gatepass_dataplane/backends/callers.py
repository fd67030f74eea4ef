"""Who a request comes from, as its backend and its audit record are told."""

from typing import NamedTuple
from urllib.parse import quote

from gatepass.audit.details import encode_details
from gatepass.http.headers import identity_headers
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
    owner = owner_of(passage.permission)
    tenant = {"x-auth-tenant-id": owner and quote(owner[0])}
    headers = identity_headers(_as_header(passage.identity), None, "", tenant)
    details = {
        "source_identity": passage.identity,
        "tunnel": passage.record,
        "permission_id": passage.permission,
        "authority_mode": "direct",
    }
    return Caller(headers, encode_details(details).removesuffix("}"))


def _as_header(identity: str) -> str:
    """A pinned key's name is free, so it could be spelled like an outside caller's."""
    return quote(identity, "" if identity.lower().startswith("aauth:") else _UNESCAPED)
