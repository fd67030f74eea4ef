"""The stored format, version 1: which gateway holds which connector. docs/routing.md describes it.

A lease has no signature of its own. Its holder's heartbeat signs the digest of all its leases, so
one signature covers a thousand, and a lease that has ended cannot be put back among the others.
"""

import hashlib
from collections.abc import Iterable
from datetime import datetime, timedelta
from functools import cached_property
from typing import NamedTuple, Self

from cryptography.hazmat.primitives.serialization import Encoding
from pydantic import AwareDatetime, Field, ValidationError

from gatepass import keys
from gatepass.connectors.messages import Announcement
from gatepass.permissions.bundle import Bundle
from gatepass.permissions.parts import Part, Pattern
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import Role
from gatepass_dataplane.switchboard.trust import RejectedError, Rejection, Trusted

HEARTBEAT_LIFETIME = timedelta(seconds=30)
MAX_LEASE_BYTES = 512 << 10
_HEADING = b"gatepass-heartbeat-v1\n"
"""It keeps another kind of signature by a gateway from passing for this one."""


class Lease(Part):
    announcement: Announcement
    key: str
    """The connector's fingerprint, so that a reader need not rely on the holder's bundle."""
    since: AwareDatetime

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


class Signed(NamedTuple):
    body: bytes
    signer: bytes
    """A certificate, in DER."""
    signature: bytes


class Heartbeat(Part):
    holder: str = Field(max_length=64)
    """Random, for one run of one process."""
    gateway: str
    address: Pattern
    serial: int
    not_after: AwareDatetime
    leases: str
    """Their `summary`."""

    def signed_by(self, credential: Credential) -> Signed:
        body = _HEADING + self.model_dump_json().encode()
        signer = credential.certificate.public_bytes(Encoding.DER)
        return Signed(body, signer, keys.sign(credential.key, body))

    @classmethod
    def verified(cls, signed: Signed, bundle: Bundle, now: datetime) -> tuple[Self, Trusted]:
        """Nothing in the body is parsed until our CA is known to stand behind it."""
        signer = Trusted.of(signed.signer, Role.GATEWAY, bundle, now)
        spki = keys.spki_of(signer.certificate.public_key())
        if not keys.verifies(spki, signed.body, signed.signature):
            raise _bad("its heartbeat has a bad signature")
        if not signed.body.startswith(_HEADING):
            raise _bad("what it signed is not a heartbeat; is it a later release's?")
        try:
            heartbeat = cls.model_validate_json(signed.body.removeprefix(_HEADING))
        except ValidationError:
            raise _bad("its heartbeat cannot be read; is it a later release's?") from None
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
