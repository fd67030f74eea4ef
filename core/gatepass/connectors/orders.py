"""Orders: a gateway's request that a connector open one of its backends, as headers of a CONNECT.

An order proves nothing by itself. The connector checks it against a warrant.
"""

import base64
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self
from urllib.parse import quote, unquote

from gatepass.destinations import INTERNAL_SUFFIX, Destination, parse_destination
from gatepass.errors import InvalidValueError
from gatepass.permissions.rows import PermissionRow

ORDER_DESTINATION = Destination(f"order{INTERNAL_SUFFIX}", 443)
CONTROL_DESTINATION = Destination(f"control{INTERNAL_SUFFIX}", 443)

# The reasons with which a connector refuses one.
REFUSED = "connector_refused"
UNAVAILABLE = "connector_unavailable"
UNREACHABLE = "upstream_unreachable"

_PREFIX = "order-"
_REQUIRED = ("service", "instance", "offer", "kind", "resource", "destination")
_OPTIONAL = ("hint", "record", "depth", "offer-revision", "row", "signature", "signer")
_MAX_TEXT = 1024


@dataclass(frozen=True)
class Order:
    service: str
    instance: str
    offer: str
    kind: str
    hint: str
    resource: str
    """The key of its claim, such as `Backend namespace/name`."""
    destination: Destination
    row: PermissionRow | None
    """None for a caller from outside, on a route."""
    record: str | None
    """The audit record, which the connector's log quotes."""
    depth: int = 0
    offer_revision: str = ""
    """A connector refuses an order that was judged under an offer which it has since changed."""

    def headers(self) -> list[tuple[str, str]]:
        texts = {
            "service": self.service,
            "instance": self.instance,
            "offer": self.offer,
            "kind": self.kind,
            "hint": self.hint,
            "resource": self.resource,
            "destination": str(self.destination),
            "record": self.record,
            "depth": str(self.depth),
            "offer-revision": self.offer_revision,
        }
        fields = {name: quote(text, safe="/:") for name, text in texts.items() if text}
        if self.row is not None:
            fields["row"] = base64.b64encode(self.row.signed_text()).decode()
            fields["signature"] = base64.b64encode(self.row.signature).decode()
            if self.row.certificate:
                fields["signer"] = base64.b64encode(self.row.certificate).decode()
        return [(_PREFIX + name, value) for name, value in fields.items()]

    @classmethod
    def from_headers(cls, headers: Mapping[str, str]) -> Self:
        fields = {n.removeprefix(_PREFIX): v for n, v in headers.items() if n.startswith(_PREFIX)}
        # A field that this release does not know might be a restriction.
        if unknown := fields.keys() - {*_REQUIRED, *_OPTIONAL}:
            raise InvalidValueError(f"the order has an unknown field, {min(unknown)[:64]!r}")
        if missing := [name for name in _REQUIRED if not fields.get(name)]:
            raise InvalidValueError(f"the order lacks its {missing[0]}")
        depth = fields.get("depth", "0")
        if not (depth.isascii() and depth.isdigit() and len(depth) <= 3):
            raise InvalidValueError("the order's depth is not a small number")
        return cls(
            service=_text(fields, "service"),
            instance=_text(fields, "instance"),
            offer=_text(fields, "offer"),
            kind=_text(fields, "kind"),
            hint=_text(fields, "hint"),
            resource=_text(fields, "resource"),
            destination=parse_destination(_text(fields, "destination")),
            row=_row(fields),
            record=_text(fields, "record") or None,
            depth=int(depth),
            offer_revision=_text(fields, "offer-revision"),
        )


def _text(fields: Mapping[str, str], name: str) -> str:
    try:
        text = unquote(fields.get(name, ""), errors="strict")
    except UnicodeError:
        raise InvalidValueError(f"the order's {name} is not UTF-8") from None
    if len(text) > _MAX_TEXT:
        raise InvalidValueError(f"the order's {name} is over {_MAX_TEXT} characters")
    return text


def _row(fields: Mapping[str, str]) -> PermissionRow | None:
    if "row" not in fields and "signature" not in fields:
        return None
    try:
        text, signature = (base64.b64decode(fields[n], validate=True) for n in ("row", "signature"))
        certificate = base64.b64decode(fields.get("signer", ""), validate=True)
    except (KeyError, ValueError):
        raise InvalidValueError("the order needs both a row and its signature, in base64") from None
    return PermissionRow.from_signed_text(text, signature, certificate)
