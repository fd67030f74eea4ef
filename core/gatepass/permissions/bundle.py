"""The bundle: what a gateway is told by the control plane, and does not take from Postgres.

A row counts only if the bundle agrees, which is why write access to Postgres grants nothing.
"""

import hashlib
from collections.abc import Mapping
from datetime import timedelta
from functools import cached_property
from ipaddress import IPv4Network, IPv6Network
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    AwareDatetime,
    BaseModel,
    ConfigDict,
    PlainSerializer,
    PlainValidator,
    ValidationError,
)

from gatepass.destinations import Destination, parse_pattern
from gatepass.errors import InvalidValueError
from gatepass.permissions.rows import Interval
from gatepass.pki.certificates import DEFAULT_IDENTITY_OID, check_oid
from gatepass.times import BEGINNING, FOREVER

MAX_BUNDLE_BYTES = 256 << 20
MAX_LEASE = timedelta(hours=24)

_Pattern = Annotated[
    Destination, PlainValidator(lambda value: parse_pattern(str(value))), PlainSerializer(str)
]


class _Part(BaseModel):
    # A field that this release does not know might be a restriction, so it is never ignored.
    model_config = ConfigDict(
        frozen=True, extra="forbid", ser_json_bytes="base64", val_json_bytes="base64"
    )


class _Timed(_Part):
    not_before: AwareDatetime = BEGINNING
    not_after: AwareDatetime = FOREVER

    @property
    def interval(self) -> Interval:
        return Interval(not_before=self.not_before, not_after=self.not_after)


class PinnedDelegation(_Timed):
    destination: _Pattern
    networks: tuple[IPv4Network | IPv6Network, ...] = ()


class PinnedSigner(_Timed):
    public_key: bytes
    signs_leases: bool
    """False for a key that is kept offline: only the rows listed in the bundle count."""
    delegations: tuple[PinnedDelegation, ...]
    inspected: tuple[_Pattern, ...]
    """What gets no raw tunnel under any of the delegations. It stands apart from them, so that
    revoking one of them cannot lift it."""


class RevokedLeases(_Part):
    """Every lease of one `permission_id` whose `not_before` is `issued_through` or earlier."""

    issued_through: AwareDatetime
    until: AwareDatetime
    """When the last of them would have expired, and this entry may go."""


class GatewaySettings(_Part):
    identity_oid: Annotated[str, AfterValidator(check_oid)] = DEFAULT_IDENTITY_OID
    max_staleness: timedelta = timedelta(minutes=5)
    dial_timeout: timedelta = timedelta(seconds=10)
    idle_timeout: timedelta = timedelta(hours=1)
    drain_timeout: timedelta = timedelta(seconds=30)


class Bundle(_Part):
    format: Literal[1]
    settings: GatewaySettings
    signers: Mapping[str, PinnedSigner]
    offline: tuple[str, ...]
    """The digests of the offline-signed texts that are in force."""
    leases_since: AwareDatetime
    """The control plane signs every lease anew when it starts, and those from before are void.

    So it need not remember what it once issued in order to revoke what was deleted meanwhile.
    """
    revoked: Mapping[str, RevokedLeases]

    @classmethod
    def from_json(cls, data: bytes) -> Self:
        try:
            return cls.model_validate_json(data)
        except ValidationError as invalid:
            first = invalid.errors()[0]
            where = ".".join(map(str, first["loc"])) or "the file"
            raise InvalidValueError(f"not a bundle: {where}: {first['msg']}") from None

    @cached_property
    def as_json(self) -> bytes:
        return self.model_dump_json().encode()

    @cached_property
    def revision(self) -> str:
        return hashlib.sha256(self.as_json).hexdigest()[:16]

    @cached_property
    def offline_digests(self) -> frozenset[str]:
        return frozenset(self.offline)
