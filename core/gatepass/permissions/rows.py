"""The registry's three kinds of row, and the text that a permission's signature covers."""

import hashlib
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import NamedTuple, Self

from gatepass import keys
from gatepass.errors import InvalidValueError
from gatepass.times import format_time

_ID_PREFIX = "gatepass"
_LEASE_MARK = "lease-"


class Subject(NamedTuple):
    """Who is calling: an identity, and the key that it is bound to."""

    identity: str
    key: bytes


@dataclass(frozen=True, kw_only=True)
class Interval:
    not_before: datetime
    not_after: datetime
    revoked_at: datetime | None = None

    def is_active(self, now: datetime) -> bool:
        # As in SL5, a `revoked_at` in the future revokes at once.
        return self.revoked_at is None and self.not_before <= now < self.not_after

    def contains(self, other: "Interval") -> bool:
        return self.not_before <= other.not_before and other.not_after <= self.not_after


@dataclass(frozen=True, kw_only=True)
class KeyRow(Interval):
    key_id: str
    public_key: bytes


@dataclass(frozen=True, kw_only=True)
class DelegationRow(Interval):
    key_id: str
    destination: str


@dataclass(frozen=True, kw_only=True)
class PermissionRow(Interval):
    permission_id: str
    key_id: str
    subject: Subject
    destination: str
    signature: bytes = b""

    def signed_text(self) -> bytes:
        """SL5's `v1` text. It escapes nothing, so a value that could break a line is refused."""
        fields = {
            "permission_id": self.permission_id,
            "signing_key_id": self.key_id,
            "subject_identity": self.subject.identity,
            "subject_public_key_spki_der": self.subject.key.hex(),
            "destination": self.destination,
            "not_before": format_time(self.not_before),
            "not_after": format_time(self.not_after),
        }
        for name, value in fields.items():
            if value.splitlines() != [value] or "\0" in value:
                raise InvalidValueError(f"{name} must be one line, and not empty")
        lines = (f"{name}={value}\n" for name, value in fields.items())
        return "".join(("agent-gateway-permission-v1\n", *lines)).encode()

    @cached_property
    def digest(self) -> str:
        """Names the signed text. A signature cannot: anyone can turn one into a second good one."""
        return hashlib.sha256(self.signed_text()).hexdigest()

    def signed_by(self, key: keys.PrivateKey) -> Self:
        return replace(self, signature=keys.sign(key, self.signed_text()))

    def is_signed_by(self, public_key: bytes) -> bool:
        try:
            return keys.verifies(public_key, self.signed_text(), self.signature)
        except InvalidValueError:
            return False


def derive_permission_id(
    namespace: str, name: str, destination: str, subject_key: bytes, *, lease: bool = False
) -> str:
    """The id of a Permission's row. Offline signatures in Git cover it, so it can never change.

    A lease's id has a form of its own, so that no signature from Git can pass for a lease.
    """
    digest = hashlib.sha256(destination.encode() + b"\0" + subject_key).hexdigest()
    return f"{_ID_PREFIX}/{namespace}/{name}/{_LEASE_MARK if lease else ''}{digest[:32]}"


def is_lease_id(permission_id: str) -> bool:
    last_part = permission_id.rpartition("/")[2]
    return owner_of(permission_id) is not None and last_part.startswith(_LEASE_MARK)


def owner_of(permission_id: str) -> tuple[str, str] | None:
    """The namespace and name of the Permission behind a row; None for a row of someone else's."""
    match permission_id.split("/"):
        case [prefix, namespace, name, _] if prefix == _ID_PREFIX:
            return namespace, name
    return None
