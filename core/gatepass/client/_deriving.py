"""Narrower permissions, for sub-agents."""

import http.client
import json
import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from gatepass.choices import SERVICE_PREFIX, parse_target
from gatepass.client._refusals import RefusedError
from gatepass.client._sidecar import find_sidecar
from gatepass.errors import InvalidValueError

_DOOR = "permissions.gatepass.internal"
_WAIT_SECONDS = 60.0
_MAX_ANSWER_BYTES = 1 << 20


@dataclass(frozen=True, kw_only=True)
class Derived:
    id: str
    identity: str
    """What the sub-agent's sidecar claims."""
    destinations: tuple[str, ...]
    on_behalf_of: str | None
    remaining_hops: int
    not_after: datetime


def derive(
    name: str,
    public_key: str | bytes,
    *,
    destinations: Sequence[str] | None = None,
    proxy_path: Sequence[str] | None = None,
    tunnel_target: Sequence[str] | None = None,
    ttl: int | str | timedelta | None = None,
    max_hops: int | None = None,
    on_behalf_of: str | None = None,
    permission: str | None = None,
    sidecar: str | os.PathLike[str] | None = None,
) -> Derived:
    """Give the key, in PEM, a part of one of the caller's permissions. It is usable on return.

    `on_behalf_of` and `permission` pick the parent. Raises `RefusedError`, or `OSError`.
    """
    if any(isinstance(each, str) for each in (destinations, proxy_path, tunnel_target)):
        raise TypeError("destinations and scopes are lists, even of one")
    pem = public_key.decode("latin-1") if isinstance(public_key, bytes) else public_key
    if "PRIVATE KEY" in pem:
        raise InvalidValueError("`public_key` holds a private key, which must not be sent")
    scopes = _given(proxyPath=proxy_path, tunnelTarget=tunnel_target)
    asked = _given(
        name=name,
        publicKey=pem,
        destinations=destinations and list(map(_spelt_out, destinations)),
        scopes=scopes or None,
        ttl=int(ttl.total_seconds()) if isinstance(ttl, timedelta) else ttl,
        maxHops=max_hops,
        onBehalfOf=on_behalf_of,
        permission=permission,
    )
    answer = _post("/v1/derive", asked, sidecar)
    try:
        return Derived(
            id=answer["id"],
            identity=answer["identity"],
            destinations=tuple(answer["destinations"]),
            on_behalf_of=answer["onBehalfOf"],
            remaining_hops=answer["remainingHops"],
            not_after=datetime.fromisoformat(answer["notAfter"]),
        )
    except (KeyError, TypeError, ValueError) as error:
        raise ConnectionError("the answer describes no derived permission") from error


def revoke(derived_id: str, *, sidecar: str | os.PathLike[str] | None = None) -> None:
    """End a permission that the caller derived, and all that descend from it."""
    _post("/v1/revoke", {"id": derived_id}, sidecar)


def _given(**fields: object) -> dict[str, object]:
    return {name: value for name, value in fields.items() if value is not None}


def _spelt_out(text: str) -> str:
    if not text.startswith(SERVICE_PREFIX):
        return text
    destination, instance = parse_target(text, None)
    if instance is not None:
        raise InvalidValueError(f"{text!r} names an instance; a permission is for a whole service")
    return str(destination)


def _post(path: str, asked: object, sidecar: str | os.PathLike[str] | None) -> Any:
    with closing(http.client.HTTPConnection(_DOOR)) as connection:
        connection.auto_open = False  # It never dials that name itself.
        connection.sock = find_sidecar(sidecar).connect(_WAIT_SECONDS)
        headers, sent = {"Content-Type": "application/json"}, json.dumps(asked).encode()
        try:
            connection.request("POST", f"http://{_DOOR}{path}", sent, headers)
            response = connection.getresponse()
            body = response.read(_MAX_ANSWER_BYTES)
            if response.status < 300:
                return json.loads(body)
        except (http.client.HTTPException, ValueError) as error:
            raise ConnectionError("the answer is malformed or cut short") from error
    raise RefusedError(response.status, dict(response.getheaders()), body)
