"""The stored format, version 1: which gateway holds which connector. docs/routing.md describes it.

A lease has no signature of its own. Its holder's heartbeat signs the digest of all its leases, so
one signature covers a thousand, and a lease that has ended cannot be put back among the others.
"""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from typing import Self

from pydantic import AwareDatetime, ValidationError

from gatepass.connectors.messages import Announcement
from gatepass.destinations import Destination
from gatepass.permissions.bundle import Bundle
from gatepass.permissions.parts import Part
from gatepass.pki.certificates import Role
from gatepass.pki.documents import Document, NotGenuineError, Signed
from gatepass_dataplane.switchboard.trust import RejectedError, Rejection, Trusted

HEARTBEAT_LIFETIME = timedelta(seconds=30)
MAX_LEASE_BYTES = 512 << 10


class Lease(Part):
    announcement: Announcement
    key: str
    """The connector's fingerprint, so that a reader need not rely on the holder's bundle."""
    since: AwareDatetime
    is_leaving: bool = False

    @cached_property
    def body(self) -> bytes:
        return self.model_dump_json().encode()

    @cached_property
    def digest(self) -> bytes:
        return digest_of(self.body)

    @classmethod
    def read(cls, body: bytes) -> Self:
        try:
            return cls.model_validate_json(body)
        except ValidationError:
            raise _bad("a lease cannot be read; is it a later release's?") from None


@dataclass(frozen=True)
class Heartbeat(Document):
    heading = "gatepass-heartbeat-v1"
    role = Role.GATEWAY

    holder: str
    """Random, for one run of one process."""
    gateway: str
    host: str
    port: int
    serial: int
    not_after: AwareDatetime
    leases: str
    """Their `summary`."""

    @property
    def address(self) -> Destination:
        return Destination(self.host, self.port)

    @classmethod
    def verified(cls, signed: Signed, bundle: Bundle, now: datetime) -> tuple[Self, Trusted]:
        signer = Trusted.of(signed.signer, cls.role, bundle, now)
        try:
            heartbeat, _ = cls._open(signed, bundle.authority_certificates)
        except NotGenuineError as error:
            raise _bad(f"its heartbeat {error}") from None
        if heartbeat.gateway != bundle.gateway:
            raise _bad("its heartbeat is for another Gateway")
        if heartbeat.not_after <= now:
            raise _bad("its heartbeat has expired, or its clock is behind")
        if heartbeat.not_after > now + 2 * HEARTBEAT_LIFETIME:
            raise _bad("its heartbeat lasts too long, or its clock is ahead")
        return heartbeat, signer


def digest_of(body: bytes) -> bytes:
    return hashlib.sha256(body).digest()


def summary(digests: Iterable[bytes]) -> str:
    return digest_of(b"".join(sorted(digests))).hex()


def _bad(message: str) -> RejectedError:
    return RejectedError(Rejection.BAD_LEASE, message)
