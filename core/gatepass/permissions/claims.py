"""Claims: the destinations that are inspected or refused, and never relayed raw."""

import hashlib
from collections.abc import Collection, Iterable, Mapping
from enum import StrEnum
from functools import cached_property
from typing import TYPE_CHECKING, Literal, Self

from pydantic import JsonValue

from gatepass.destinations import Destination
from gatepass.permissions.parts import Part, Pattern, omitted_if_empty

if TYPE_CHECKING:
    from gatepass.permissions.bundle import ServedBackend

EVERYONE = "*"
BACKEND = "Backend"


class Standing(StrEnum):
    SERVED = "served"
    ELSEWHERE = "elsewhere"
    """Another Gateway serves it."""
    FAULTY = "faulty"
    UNDELEGATED = "undelegated"
    """Faulty, and its name is never resolved: a DNS query is itself a way to send data out."""


class Service(Part):
    route: str
    """A digest of where connections go, and how. One that is open never outlives its route."""
    is_inspected: bool
    """False if it may carry a connection unread, as when it passes TLS through."""
    spec: Mapping[str, JsonValue]
    """Read by the inspector of its kind. So one that a gateway cannot read holds up no other."""

    @cached_property
    def as_json(self) -> bytes:
        return self.model_dump_json().encode()

    @cached_property
    def revision(self) -> str:
        return hashlib.sha256(self.as_json).hexdigest()[:16]


class Claim(Part):
    kind: str
    name: str
    """`namespace/name`."""
    callers: str
    """`EVERYONE`, or the one namespace whose callers it catches."""
    destination: Pattern | None
    """None stands for all that a namespace claims beyond its share, and so catches everything."""
    standing: Standing
    unavoidability: Literal["off", "observe", "enforce"]
    service: Service | None = None
    """Only if it is `SERVED`, and never for a `url`."""
    is_url: bool = omitted_if_empty(False)
    """It is where a Backend leads. That only keeps tunnels away, so several may share it."""
    is_remote: bool = omitted_if_empty(False)
    """It is behind a connector, so its name need not resolve here, and is never dialled."""
    is_raw: bool = omitted_if_empty(False)
    """It is a `tcp` or `udp` Backend's."""

    @property
    def key(self) -> str:
        return f"{self.kind} {self.name}"

    @property
    def is_backend(self) -> bool:
        return self.kind == BACKEND

    @property
    def is_inspected(self) -> bool:
        return self.service is not None and self.service.is_inspected

    @property
    def is_passed_through(self) -> bool:
        return self.service is not None and not self.service.is_inspected

    def continues(self, earlier: Self) -> bool:
        """Whether a connection that was opened under `earlier` may go on under this."""
        if self.service is None or earlier.service is None:
            return False
        return (self.key, self.service.route) == (earlier.key, earlier.service.route)

    def unserved(self, standing: Standing = Standing.FAULTY) -> Self:
        if self.service is None:
            return self
        return self.model_copy(update={"standing": standing, "service": None})


class ClaimIndex:
    """A caller belongs to the `namespaces` whose Permissions let it through."""

    def __init__(self, claims: Iterable[Claim]) -> None:
        self._internal: dict[Destination, Claim] = {}
        self._by_destination: dict[tuple[str, Destination | None], Claim] = {}
        self._by_port: dict[tuple[str, int], list[Claim]] = {}
        for claim in claims:
            slot = callers, destination = claim.callers, claim.destination
            if destination is not None and destination.is_internal:
                if claim.is_backend:
                    self._internal[destination] = claim
                continue
            if not (claim.is_url and slot in self._by_destination):
                self._by_destination[slot] = claim
            if destination is not None:
                self._by_port.setdefault((callers, destination.port), []).append(claim)

    def catching(self, destination: Destination, namespaces: Collection[str]) -> Claim | None:
        """The claim on this very name. The administrator's wins."""
        if destination.is_internal:
            return self._internal.get(destination)
        scopes = EVERYONE, *sorted(namespaces)
        slots = ((callers, claimed) for claimed in (destination, None) for callers in scopes)
        return next(filter(None, map(self._by_destination.get, slots)), None)

    def rivals(
        self, destination: Destination, namespaces: Collection[str], own: Claim | None
    ) -> tuple[Claim, ...]:
        """The claims on other names that a tunnel would go round if it reached their addresses."""
        if own is not None and (own.is_backend or own.is_remote):
            return ()  # the name that was asked for is never dialled
        return tuple(
            claim
            for callers in (EVERYONE, *sorted(namespaces))
            for claim in self._by_port.get((callers, destination.port), ())
            if own is None or not _stands_in_for(own, claim)
        )

    def upstream_rivals(
        self, key: str, backend: "ServedBackend", destination: Destination
    ) -> tuple[Claim, ...]:
        """The claims that the Backend `key` would go round if its `url` reached their addresses.

        Backends of one namespace may share a server, unless that lets one which goes unread round
        the rules of another. And no tenant hinders the administrator.
        """
        return tuple(
            claim
            for callers in dict.fromkeys((EVERYONE, backend.callers))
            for claim in self._by_port.get((callers, destination.port), ())
            if claim.key != key and not _may_share(backend, claim)
        )


def _may_share(backend: "ServedBackend", other: Claim) -> bool:
    is_sibling = other.is_backend and other.callers == backend.callers
    return is_sibling and (backend.is_inspected or other.is_raw)


def _stands_in_for(own: Claim, other: Claim) -> bool:
    """One server may have two names, each claimed. But no tenant's rules replace the
    administrator's, and one that may go unread replaces no rules at all."""
    if own.callers != other.callers:
        return own.callers == EVERYONE and own.is_inspected
    return own.is_inspected or other.is_passed_through
