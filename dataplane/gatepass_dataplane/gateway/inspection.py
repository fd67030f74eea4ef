"""Where the one path hands a permitted, recorded tunnel to the inspector of its protocol."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, Self

from gatepass.choices import Choices
from gatepass.destinations import Destination
from gatepass.permissions.bundle import GatewaySettings, PinnedDelegation
from gatepass.permissions.claims import Claim
from gatepass.permissions.decision import Grant
from gatepass.permissions.rows import PermissionRow
from gatepass.resources.aauth_policy import AAuthPolicySpec
from gatepass.resources.backend import BackendSpec
from gatepass.resources.db_service import DBServiceSpec
from gatepass.tunnel.stream import Stream


@dataclass(frozen=True)
class DatabaseTerms:
    """All that is in force for one DBService. It is the same object until any of it changes."""

    name: str
    """`namespace/name`."""
    spec: DBServiceSpec
    login: tuple[str, str] | None = field(repr=False)
    """The user and password. Always there if the spec has a `credentialsRef`."""
    certificate_pem: bytes | None = field(repr=False)
    """A certificate for the upstream's name, with its key. Always there unless `passthrough`."""
    strict_audit: bool


@dataclass(frozen=True)
class BackendTerms:
    """The same, for one Backend."""

    key: str
    name: str
    spec: BackendSpec
    route: str
    reach: tuple[PinnedDelegation, ...]
    rivals: tuple[Claim, ...]
    """Its `url` must not lead to their addresses."""
    credentials: Mapping[str, str] = field(repr=False)
    """Each of the spec's `secret_entries`."""
    certificates: Mapping[str, str] = field(repr=False)
    """By host, each with its key."""
    settings: GatewaySettings

    def continues(self, earlier: Self) -> bool:
        """Whether it still allows the connections to its upstream that `earlier` did."""
        same_server = (self.key, self.route) == (earlier.key, earlier.route)
        return same_server and set(earlier.reach) <= set(self.reach)


@dataclass(frozen=True)
class PolicyTerms:
    """The same, for one AAuthPolicy."""

    name: str
    spec: AAuthPolicySpec
    credentials: Mapping[str, str] = field(repr=False)


Terms = DatabaseTerms | BackendTerms


class Carrier(Protocol):
    """What moves a tunnel's bytes: a `Relay`, or an inspector's connection."""

    @property
    def reason(self) -> str: ...
    @property
    def bytes_up(self) -> int: ...
    @property
    def bytes_down(self) -> int: ...

    def start(self) -> None: ...
    def cut(self, reason: str) -> None: ...


class DatabaseCarrier(Carrier, Protocol):
    def use(self, terms: DatabaseTerms) -> None:
        """The same DBService has changed."""


@dataclass(frozen=True)
class Passage:
    stream: Stream
    """Accepted by the time of `start`."""
    identity: str
    row: PermissionRow
    """The one that it opened under."""
    grants: Callable[[], Sequence[Grant]]
    """Those that cover it now, less any that its `choices` rule out."""
    choices: Choices
    destination: Destination
    record: str
    """The id of its `tunnel.allowed` record."""
    served_by: Mapping[str, str]
    """For its records: the connector's instance, if the whole tunnel sticks to one."""
    dial: Callable[[Callable[[], asyncio.Protocol]], Awaitable[object]]
    """Connects a protocol to an address that was checked, or raises `OSError`. It may be used
    more than once, and for a while after the tunnel has closed. A Backend dials for itself."""
    idle_timeout: float
    on_closed: Callable[[Carrier], None]
    """Call it once, after `start` or `cut`."""


class DatabaseInspector(Protocol):
    def open(self, passage: Passage, terms: DatabaseTerms) -> DatabaseCarrier: ...


class StreamCarrier(Carrier, Protocol):
    def use(self, terms: BackendTerms) -> None:
        """The same Backend has changed."""


class StreamInspector(Protocol):
    """For a Backend that, like a database, is dialled once for the whole tunnel."""

    def open(self, passage: Passage, terms: BackendTerms) -> StreamCarrier: ...


class BackendInspector(Protocol):
    def open(self, passage: Passage, terms: BackendTerms) -> Carrier:
        """It follows later terms itself."""

    def review_grants(self) -> None:
        """Those of some tunnel have changed."""
