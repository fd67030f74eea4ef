"""A derivation: the authority's signed word that a holder passed part of a permission on.

It grants nothing by itself. The control plane signs leases for it, and only while its parent
stands and covers it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property, lru_cache
from typing import Any, Self

from gatepass.destinations import Destination, parse_pattern
from gatepass.errors import InvalidValueError
from gatepass.identities import root_identity
from gatepass.permissions.ids import derivation_of, derived_lease_id, owner_of
from gatepass.permissions.mandates import Mandate, read_mandate
from gatepass.permissions.rows import PermissionRow, Subject
from gatepass.permissions.scopes import Scopes
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import Role
from gatepass.pki.documents import Authorities, Document, Signed, check_dates
from gatepass.resources.fields import write_time
from gatepass.times import BEGINNING

MAX_LIFETIME = timedelta(hours=24)
MAX_DERIVED_ROWS = 1024
"""Under one Permission: one for each derivation and destination."""

# The control plane goes over a Permission's whole family whenever one of them changes.
_pattern = lru_cache(maxsize=4096)(parse_pattern)


@dataclass(frozen=True)
class Holding:
    """The valid rows that one subject has of one Permission, or of one derivation."""

    identity: str
    key: str
    """In hex."""
    namespace: str
    name: str
    """Of the Permission at the root."""
    derivation: str | None
    destinations: tuple[str, ...]
    mandate_text: str

    @property
    def subject(self) -> Subject:
        return Subject(self.identity, bytes.fromhex(self.key))

    @property
    def mandate(self) -> Mandate:
        return read_mandate(self.mandate_text)

    def covers(self, destination: Destination) -> bool:
        return any(_pattern(each).covers(destination) for each in self.destinations)

    def described(self) -> dict[str, Any]:
        """As its holder sees it."""
        mandate = self.mandate
        return {
            "id": self.derivation,
            "identity": self.identity,
            "permission": f"{self.namespace}/{self.name}",
            "destinations": list(self.destinations),
            "onBehalfOf": mandate.on_behalf_of,
            "scopes": mandate.scopes.written(),
            "remainingHops": mandate.remaining_hops,
            "notAfter": mandate.ends and write_time(mandate.ends),
        }


def holdings(rows: Iterable[PermissionRow]) -> list[Holding]:
    """`rows` are one subject's."""
    groups: dict[tuple[tuple[str, str], str | None], dict[str, PermissionRow]] = {}
    for row in rows:
        if owner := owner_of(row.permission_id):
            groups.setdefault((owner, derivation_of(row.permission_id)), {})[row.destination] = row
    found = []
    for (owner, derivation), group in groups.items():
        # The rows of a group differ in their lineage. A holding shows the longest.
        row = max(group.values(), key=lambda each: len(each.mandate.text))
        subject = row.subject.identity, row.subject.key.hex()
        found.append(Holding(*subject, *owner, derivation, tuple(sorted(group)), row.mandate.text))
    return sorted(found, key=lambda each: (each.namespace, each.name, each.derivation or ""))


@dataclass(frozen=True)
class Derivation(Document):
    heading = "gatepass-derivation-v1"
    role = Role.AUTHORITY

    id: str
    namespace: str
    name: str
    """Of the Permission at the root."""
    parent: str | None
    """The derivation that it comes from, unless that is the Permission itself."""
    holder_identity: str
    holder_key: str
    identity: str
    key: str
    """The sub-agent's. Keys are in hex."""
    destinations: tuple[str, ...]
    on_behalf_of: str | None
    proxy_path: tuple[str, ...] | None
    tunnel_target: tuple[str, ...] | None
    remaining_hops: int
    issued_at: datetime
    not_after: datetime

    @classmethod
    def read(cls, signed: Signed, authorities: Authorities) -> Self:
        """Raises `NotGenuineError`."""
        derivation, signer = cls._open(signed, authorities)
        check_dates(signer, derivation.issued_at, derivation.not_after)
        return derivation

    def signed_by(self, credential: Credential) -> Signed:
        return Document.signed_by(replace(self), credential)  # a copy has nothing cached

    @property
    def holder(self) -> Subject:
        return Subject(self.holder_identity, bytes.fromhex(self.holder_key))

    @property
    def subject(self) -> Subject:
        return Subject(self.identity, bytes.fromhex(self.key))

    @cached_property
    def mandate(self) -> Mandate:
        """Without the lineage, which each of its rows has for itself."""
        return Mandate(
            on_behalf_of=self.on_behalf_of,
            scopes=Scopes(self.proxy_path, self.tunnel_target),
            remaining_hops=self.remaining_hops,
            root_actor=root_identity(self.holder_identity),
            ends=self.not_after,
        )

    def row_id(self, destination: str) -> str:
        return derived_lease_id(self.namespace, self.name, self.id, destination)

    def rows_under(self, parents: Sequence[PermissionRow]) -> list[PermissionRow]:
        """An unsigned row for each destination that one of the parent's rows covers."""
        try:
            if not parents or widening(mandate := self.mandate, parents[0].mandate):
                return []
        except InvalidValueError:  # an authority of another release may take other scopes
            return []
        patterns = [(_pattern(each.destination), each) for each in parents]
        rows = []
        for destination in self.destinations:
            wanted = _pattern(destination)
            covering = [row for pattern, row in patterns if pattern.covers(wanted)]
            if not covering:
                continue
            # The most specific: it has every delegation that a wider one has.
            parent = max(
                covering, key=lambda row: (row.destination[0] != "*", len(row.destination))
            )
            root = parent.mandate.root_destination or parent.destination
            rows.append(
                PermissionRow(
                    permission_id=self.row_id(destination),
                    key_id=parent.key_id,
                    subject=self.subject,
                    destination=destination,
                    not_before=BEGINNING,
                    not_after=min(self.not_after, parent.not_after),
                    mandate=replace(
                        mandate,
                        lineage=(*parent.mandate.lineage, parent.permission_id),
                        root_destination=None if root == destination else root,
                    ),
                )
            )
        return rows

    def comes_from(self, holding: Holding) -> bool:
        parent = holding.subject, holding.namespace, holding.name, holding.derivation
        return parent == (self.holder, self.namespace, self.name, self.parent)

    def as_holding(self) -> Holding:
        root = self.namespace, self.name
        return Holding(
            self.identity, self.key, *root, self.id, self.destinations, self.mandate.text
        )


@lru_cache(maxsize=4096)
def widening(child: Mandate, parent: Mandate) -> str | None:
    """Why `child` may not come from `parent`. Destinations and times are judged apart."""
    if child.on_behalf_of != parent.on_behalf_of:
        return "it must act for the same subject as its parent"
    if child.remaining_hops >= parent.remaining_hops:
        return f"maxHops must be below the parent's {parent.remaining_hops}"
    return child.scopes.beyond(parent.scopes)
