"""What a gateway needs for its claims, and a bundle must not hold: credentials and TLS keys.

The two files travel apart, so a gateway may hold them at different ages. Each entry therefore
names the route that it was given for, and counts for no other.
"""

import hashlib
from collections.abc import Mapping
from functools import cached_property
from typing import Literal, Self

from pydantic import Field, ValidationError

from gatepass.errors import InvalidValueError
from gatepass.permissions.parts import Part

SECRETS_FILE = "secrets.json"
"""A gateway looks for it beside its own key. A missing one holds nothing."""
MAX_SECRETS_BYTES = 64 << 20


class ClaimSecrets(Part):
    route: str
    """The `route` of the claim: where its credentials go, and how that server is verified."""
    credentials: Mapping[str, str] = Field(default_factory=dict, repr=False)
    """The entries that the claim needs from its Secret."""
    certificates: Mapping[str, str] = Field(default_factory=dict, repr=False)
    """For each claimed host, a certificate from the inspection CA and its key, in PEM."""


class GatewaySecrets(Part):
    format: Literal[1]
    claims: Mapping[str, ClaimSecrets] = Field(default_factory=dict)
    """By the `key` of the claim, or of the AAuthPolicy."""
    routes_certificate: str = Field(default="", repr=False)
    """For the listener for outside callers: a chain and its key, in PEM."""
    salt: str = Field(default="", repr=False)
    """Keeps `revision` from confirming a guess at a credential that comes with no key."""

    @classmethod
    def from_json(cls, data: bytes) -> Self:
        try:
            return cls.model_validate_json(data)
        except ValidationError as invalid:
            # Not even the place is named: in a damaged file, part of a value may be read as a name.
            kind = invalid.errors()[0]["type"]
            raise InvalidValueError(f"not a gateway's secrets of format 1 ({kind})") from None

    @cached_property
    def as_json(self) -> bytes:
        return self.model_dump_json(exclude_defaults=True).encode()

    @cached_property
    def revision(self) -> str:
        """Safe to show: whatever holds a password also holds a random key, or a salt."""
        return hashlib.sha256(self.as_json).hexdigest()[:16]


NO_SECRETS = GatewaySecrets(format=1)
