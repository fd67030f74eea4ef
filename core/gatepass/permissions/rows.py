"""The registry's three kinds of row, and the text that a permission's signature covers."""

import hashlib
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import NamedTuple, Self

from gatepass import keys
from gatepass.errors import InvalidValueError
from gatepass.permissions.ids import derive_permission_id as derive_permission_id
from gatepass.permissions.ids import is_lease_id as is_lease_id
from gatepass.permissions.ids import owner_of as owner_of
from gatepass.permissions.mandates import PLAIN, Mandate, read_mandate
from gatepass.times import format_time

MAX_SIGNED_BYTES = 8192

_V1 = "agent-gateway-permission-v1"
_V2 = "gatepass-permission-v2"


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
    mandate: Mandate = PLAIN
    certificate: bytes = b""
    """The signer's, in DER, if this is a person's row."""

    @classmethod
    def from_signed_text(cls, text: bytes, signature: bytes, certificate: bytes = b"") -> Self:
        """The row whose `signed_text` is exactly this. The signature is not checked."""
        if len(text) > MAX_SIGNED_BYTES:
            raise InvalidValueError(f"a permission's text has at most {MAX_SIGNED_BYTES} bytes")
        try:
            fields = dict(line.split("=", 1) for line in text.decode().split("\n")[1:-1])
            row = cls(
                permission_id=fields["permission_id"],
                key_id=fields["signing_key_id"],
                subject=Subject(
                    fields["subject_identity"], bytes.fromhex(fields["subject_public_key_spki_der"])
                ),
                destination=fields["destination"],
                not_before=datetime.fromisoformat(fields["not_before"]),
                not_after=datetime.fromisoformat(fields["not_after"]),
                signature=signature,
                mandate=read_mandate(fields.get("mandate", "")),
                certificate=certificate,
            )
            if row.signed_text() == text:
                return row
        except (KeyError, ValueError, OverflowError):
            pass
        raise InvalidValueError("this is not the signed text of a permission, v1 or v2")

    def signed_text(self) -> bytes:
        """SL5's `v1` text, or with a mandate `v2`, which a verifier of `v1` can never accept.

        SL5's fields escape nothing, so a value that could break a line is refused.
        """
        fields = {
            "permission_id": self.permission_id,
            "signing_key_id": self.key_id,
            "subject_identity": self.subject.identity,
            "subject_public_key_spki_der": self.subject.key.hex(),
            "destination": self.destination,
            "not_before": format_time(self.not_before),
            "not_after": format_time(self.not_after),
        }
        if mandate := self.mandate.text:
            fields["mandate"] = mandate
        for name, value in fields.items():
            if value.splitlines() != [value] or "\0" in value:
                raise InvalidValueError(f"{name} must be one line, and not empty")
        lines = (f"{name}={value}\n" for name, value in fields.items())
        return "".join((_V2 if mandate else _V1, "\n", *lines)).encode()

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
