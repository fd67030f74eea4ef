"""The bundle: what a gateway is told by the control plane, and does not take from Postgres.

A row counts only if the bundle agrees, which is why write access to Postgres grants nothing.
"""

import hashlib
from collections.abc import Mapping, Sequence
from datetime import timedelta
from functools import cached_property
from typing import Annotated, Literal, Self

from cryptography import x509
from pydantic import AfterValidator, AwareDatetime, ValidationError

from gatepass.access.catalogue import Access
from gatepass.access.judging import Judge
from gatepass.connectors.warrants import Warrant
from gatepass.errors import InvalidValueError
from gatepass.permissions.claims import Claim, ClaimIndex, Service
from gatepass.permissions.delegations import PinnedDelegation as PinnedDelegation
from gatepass.permissions.delegations import Timed
from gatepass.permissions.parts import Part, Pattern, omitted_if_empty
from gatepass.pki.certificates import DEFAULT_IDENTITY_OID, check_oid, load_certificates

MAX_BUNDLE_BYTES = 256 << 20
MAX_LEASE = timedelta(hours=24)


def _check_authorities(pem: str) -> str:
    if pem:
        load_certificates(pem.encode())
    return pem


class PinnedSigner(Timed):
    public_key: bytes
    signs_leases: bool
    """False for a key that is kept offline: only the rows listed in the bundle count."""
    delegations: tuple[PinnedDelegation, ...]
    inspected: tuple[Pattern, ...]
    """What gets no raw tunnel under any of the delegations. It stands apart from them, so that
    revoking one of them cannot lift it."""


class RevokedLeases(Part):
    """Every lease of one `permission_id` whose `not_before` is `issued_through` or earlier."""

    issued_through: AwareDatetime
    until: AwareDatetime
    """When the last of them would have expired, and this entry may go."""


class ServedBackend(Service):
    """It stands apart from its claims, of which it has several, and which hold no `spec`."""

    callers: str
    """`EVERYONE` for the administrator's, and otherwise its namespace."""
    reach: tuple[PinnedDelegation, ...]
    """Its `url` may lead only to an address that one of these admits, while that one is active."""


class Route(Part):
    name: str
    path_prefix: str
    backend: str | None
    """A key of the bundle's `backends`. None if the route's Backend is not in force here."""
    policy: str | None
    """A key of `aauth_policies`. None if no policy that is in force governs it, so it denies."""


class GatewaySettings(Part):
    identity_oid: Annotated[str, AfterValidator(check_oid)] = DEFAULT_IDENTITY_OID
    max_staleness: timedelta = timedelta(minutes=5)
    dial_timeout: timedelta = timedelta(seconds=10)
    idle_timeout: timedelta = timedelta(hours=1)
    drain_timeout: timedelta = timedelta(seconds=30)
    strict_audit: bool = omitted_if_empty(False)
    tunnels_per_namespace: int = omitted_if_empty(0)
    tunnel_bytes: int = omitted_if_empty(0)
    request_body_bytes: int = omitted_if_empty(0)
    """The three quotas. 0 is none."""


class Bundle(Part):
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
    claims: tuple[Claim, ...] = omitted_if_empty(())
    backends: Mapping[str, ServedBackend] = omitted_if_empty({})
    """By the `key` of their claims."""
    aauth_policies: Mapping[str, Service] = omitted_if_empty({})
    """By `AAuthPolicy namespace/name`, which is also the key of their secrets."""
    routes: tuple[Route, ...] = omitted_if_empty(())
    routes_use_tls: bool = omitted_if_empty(False)
    """If so, their listener serves nothing until its certificate is among the secrets."""
    authorities: Annotated[str, AfterValidator(_check_authorities)] = omitted_if_empty("")
    """Our own CAs in PEM, which vouch for approvers, connectors and other gateways."""
    gateway: str = omitted_if_empty("")
    """The Gateway's name, under which its replicas share their connectors."""
    warrants: Mapping[str, Warrant] = omitted_if_empty({})
    """By service. They are for its connectors, and the gateway only passes them on."""
    revoked_nodes: Mapping[str, AwareDatetime] = omitted_if_empty({})
    """The fingerprints of their keys, each with the time when its last certificate ends."""
    access: Access | None = omitted_if_empty(None)
    """Only if the Gateway has a login, settings for approvals, or an AccessPolicy."""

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

    @cached_property
    def judge(self) -> Judge:
        return Judge(self.access)

    @cached_property
    def claim_index(self) -> ClaimIndex:
        return ClaimIndex(self.claims)

    @cached_property
    def authority_certificates(self) -> Sequence[x509.Certificate]:
        return load_certificates(self.authorities.encode()) if self.authorities else ()
