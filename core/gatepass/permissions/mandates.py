"""A mandate: all that a permission says beyond SL5's fields. And choosing among several."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

from gatepass.errors import InvalidValueError
from gatepass.permissions.ids import derivation_of, owner_of
from gatepass.permissions.reasons import Reason
from gatepass.permissions.scopes import Scopes
from gatepass.times import format_time

if TYPE_CHECKING:
    from gatepass.permissions.decision import Grant
    from gatepass.permissions.rows import PermissionRow

MAX_HOPS = 8
MAX_MANDATE_BYTES = 4096
DIRECT, ON_BEHALF_OF = "direct", "on_behalf_of"


@dataclass(frozen=True)
class Mandate:
    on_behalf_of: str | None = None
    scopes: Scopes = Scopes()  # noqa: RUF009 (it is frozen)
    remaining_hops: int = 0
    lineage: tuple[str, ...] = ()
    """The permission ids of its ancestors, the root first."""
    root_actor: str | None = None
    """Who holds the root. Rules judge this identity, so that a new name escapes none of them."""
    root_destination: str | None = None
    """The root's, if it is wider. Only a delegation of that counts: one of the narrower
    destination might admit addresses that the root cannot reach."""
    ends: datetime | None = None
    """When the renewals of its lease stop. It is given only where it bounds a derivation."""
    groups: tuple[str, ...] = ()
    """A person's, as their issuer named them at login."""
    resource: str | None = None
    """The `key` of the one claim that a person's row is for."""
    approval: str | None = None
    """The id of the approved request that a person's row rests on."""

    @property
    def mode(self) -> str:
        return DIRECT if self.on_behalf_of is None else ON_BEHALF_OF

    @cached_property
    def text(self) -> str:
        """One line of JSON, and the only way to write this mandate. Empty for a plain one."""
        fields = {
            "on_behalf_of": self.on_behalf_of,
            "proxy_path": self.scopes.proxy_path,
            "tunnel_target": self.scopes.tunnel_target,
            "remaining_hops": self.remaining_hops or None,
            "lineage": self.lineage or None,
            "root_actor": self.root_actor,
            "root_destination": self.root_destination,
            "ends": self.ends and format_time(self.ends),
            "groups": self.groups or None,
            "resource": self.resource,
            "approval": self.approval,
        }
        given = {name: value for name, value in fields.items() if value is not None}
        return json.dumps(given, separators=(",", ":")) if given else ""

    def checked(self) -> "Mandate":
        if len(self.text) > MAX_MANDATE_BYTES:
            raise InvalidValueError(
                f"its subject, scopes, groups and lineage take more than {MAX_MANDATE_BYTES} bytes"
            )
        return self

    def described(self) -> dict[str, Any]:
        """For an audit record. A plain mandate adds nothing."""
        return json.loads(self.text or "{}")  # type: ignore[no-any-return]


PLAIN = Mandate()


@lru_cache(maxsize=4096)
def read_mandate(text: str) -> Mandate:
    """The inverse of `Mandate.text`. Any other spelling, and any unknown field, is refused."""
    try:
        fields = json.loads(text) if 0 < len(text) <= MAX_MANDATE_BYTES else {}
        mandate = Mandate(
            on_behalf_of=_typed(fields, "on_behalf_of", str),
            scopes=Scopes(_texts(fields, "proxy_path"), _texts(fields, "tunnel_target")),
            remaining_hops=_typed(fields, "remaining_hops", int) or 0,
            lineage=_texts(fields, "lineage") or (),
            root_actor=_typed(fields, "root_actor", str),
            root_destination=_typed(fields, "root_destination", str),
            ends=datetime.fromisoformat(fields["ends"]) if "ends" in fields else None,
            groups=_texts(fields, "groups") or (),
            resource=_typed(fields, "resource", str),
            approval=_typed(fields, "approval", str),
        )
        if mandate.text == text and 0 <= mandate.remaining_hops <= MAX_HOPS:
            return mandate
    except (ValueError, TypeError, OverflowError, RecursionError):
        pass
    raise InvalidValueError("the permission's mandate is malformed, or from a later release")


def _typed(fields: object, name: str, kind: type) -> Any:
    if not isinstance(fields, dict) or (name in fields and type(fields[name]) is not kind):
        raise TypeError(name)
    return fields.get(name)


def _texts(fields: object, name: str) -> tuple[str, ...] | None:
    if (values := _typed(fields, name, list)) is None:
        return None
    if not all(isinstance(each, str) for each in values):
        raise TypeError(name)
    return tuple(values)


def audit_fields(row: "PermissionRow") -> dict[str, Any]:
    mandate = row.mandate
    optional = {
        "on_behalf_of": mandate.on_behalf_of,
        "lineage": list(mandate.lineage),
        "root_actor": mandate.root_actor,
        "access_approval": mandate.approval,
    }
    return {
        "permission_id": row.permission_id,
        "authority_mode": mandate.mode,
        **{name: value for name, value in optional.items() if value},
    }


def choose(
    grants: Sequence["Grant"], on_behalf_of: str | None, permission: str | None
) -> tuple["Grant", ...] | Reason:
    """The grants of one subject, or the direct ones. Rights for two subjects never add up."""
    if permission is not None:
        grants = [each for each in grants if is_named(each.row, permission)]
    subjects = {each.row.mandate.on_behalf_of for each in grants}
    if on_behalf_of is None and None not in subjects:
        if len(subjects) > 1:
            return Reason.SUBJECT_AMBIGUOUS
        on_behalf_of = next(iter(subjects), None)
    return acting_for(grants, on_behalf_of) or Reason.NO_SUCH_MANDATE


def acting_for(grants: Sequence["Grant"], on_behalf_of: str | None) -> tuple["Grant", ...]:
    """What keeps an open tunnel open. Choosing again could pass it to another subject."""
    return tuple(each for each in grants if each.row.mandate.on_behalf_of == on_behalf_of)


def is_named(row: "PermissionRow", name: str) -> bool:
    """By its own id, by that of its derivation, or as the Permission `NAMESPACE/NAME`."""
    own = row.permission_id
    return name in (own, derivation_of(own)) or tuple(name.split("/")) == owner_of(own)
