"""The rows of one Permission: leases that we sign and renew, or rows that were signed offline."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

from gatepass.deriving.records import MAX_DERIVED_ROWS, Derivation
from gatepass.destinations import Destination
from gatepass.errors import InvalidValueError
from gatepass.permissions.bundle import MAX_LEASE, RevokedLeases
from gatepass.permissions.decision import LEASE_CLOCK_SKEW
from gatepass.permissions.rows import Interval, PermissionRow, Subject
from gatepass.resources.permission import Permission
from gatepass.times import FOREVER
from gatepass_operator.plan.signers import Signer, Timed, interval_of, time_fault
from gatepass_operator.plan.status import Fault, Status, StatusReason, status_of
from gatepass_operator.plan.tenancy import (
    covering_delegations,
    destination_fault,
    offline_rows,
    standing_fault,
)

_TICK = timedelta(microseconds=1)
_RETRY = timedelta(seconds=30)


@dataclass(frozen=True)
class Settings:
    admin_namespace: str
    lease: timedelta = timedelta(minutes=30)
    """How long a row that we sign lasts. It is renewed at half of that."""
    rows_per_namespace: int = 25_000
    """What one tenant can make us sign. The administrator has no limit."""
    claims_per_namespace: int = 50
    claimed_bytes_per_namespace: int = 512 << 10
    secret_bytes_per_namespace: int = 128 << 10
    """One tenant's share: how many claims, and how much their specs and secrets may take."""
    claimed_bytes: int = 32 << 20
    """What the specs of all tenants together may take in one bundle."""
    secret_bytes: int = 900 << 10
    """What one gateway's secrets may take. A Kubernetes Secret holds 1 MiB."""
    max_revoked: int = 50_000
    """Beyond this many entries in the bundle, it is cheaper to sign every lease anew."""
    max_ended: int = 10_000
    """How many derivations that have ended are remembered one by one. A ConfigMap holds 1 MiB."""


def check_lease(lease: timedelta) -> timedelta:
    if not timedelta(seconds=2) <= lease <= MAX_LEASE:
        raise InvalidValueError("a lease lasts from 2s to 24h")
    return lease


@dataclass(frozen=True)
class Terms:
    """All that one Permission's rows depend on, apart from the time."""

    permission: Permission
    signer: Signer | None
    identity: str
    subjects: Mapping[Subject, datetime]
    """The pinned key, or each enrolled key of the ServiceAccount, with its end."""
    revoked: frozenset[str]
    """Destinations whose rows someone has revoked in the registry."""
    derivations: tuple[Derivation, ...] = ()
    """Each after its parent."""


@dataclass(frozen=True)
class PermissionPlan:
    terms: Terms
    status: Status
    rows: Mapping[str, PermissionRow] = field(default_factory=dict)
    are_leases: bool = False
    next_change: datetime = FOREVER

    @property
    def offline_digests(self) -> set[str]:
        return set() if self.are_leases else {row.digest for row in self.rows.values()}


@dataclass(frozen=True)
class Lessor:
    """Signs leases at one instant."""

    settings: Settings
    leases_since: datetime
    revoked_leases: Mapping[str, RevokedLeases]
    now: datetime

    def plan(self, terms: Terms, previous: PermissionPlan | None, used: int = 0) -> PermissionPlan:
        """`used` counts the other rows of its namespace."""
        permission, signer = terms.permission, terms.signer
        if fault := _signer_fault(permission, signer, self.settings.admin_namespace):
            return PermissionPlan(terms, Status(fault.reason, fault.message))
        assert signer is not None
        held = previous.rows if previous and _leased_by(previous, signer) else {}
        rows: list[PermissionRow] = []
        faults: list[Fault | None] = []
        for index, offline in enumerate(offline_rows(permission)):
            destination = permission.spec.destinations[index]
            if fault := _revoked(terms, destination) or destination_fault(
                permission, signer, index, offline
            ):
                faults.append(fault)
                continue
            window, fault = self._window(permission, signer, destination)
            faults.append(fault)
            rows += [offline] if offline else self._leases(terms, signer, destination, window, held)
        if terms.derivations and not permission.spec.signatures:
            rows += self._derived(
                terms, signer, rows, held, self._spare(permission, used + len(rows))
            )
        return PermissionPlan(
            terms,
            status_of(list(filter(None, faults)), "it is signed"),
            {row.permission_id: row for row in rows},
            are_leases=not permission.spec.signatures,
            next_change=self._next_change(permission, signer, rows),
        )

    def over_budget(self, terms: Terms, used: int) -> PermissionPlan | None:
        """`used` counts the other rows of its namespace. It is tried again now and then."""
        permission, limit = terms.permission, self.settings.rows_per_namespace
        wanted = len(permission.spec.destinations) * len(terms.subjects)
        if used + wanted <= limit or permission.metadata.namespace == self.settings.admin_namespace:
            return None
        message = f"its namespace may have {limit:,} rows, one for each destination and pod or key"
        return PermissionPlan(
            terms, Status(StatusReason.TOO_MANY_ROWS, message), next_change=self.now + _RETRY
        )

    def _window(
        self, permission: Permission, signer: Signer, destination: Destination
    ) -> tuple[Interval, Fault | None]:
        """The time for which the destination may be granted, and why that is not now."""
        delegation = max(
            map(interval_of, covering_delegations(signer, destination)),
            key=lambda each: (each.is_active(self.now), each.not_after),
        )
        fault = (
            time_fault(interval_of(permission.spec), self.now, "the Permission")
            or time_fault(interval_of(signer.spec), self.now, f"SigningKey {signer.name}")
            or time_fault(delegation, self.now, f"the delegation of {destination}")
        )
        return interval_of(permission.spec, signer.spec, delegation), fault

    def _leases(
        self,
        terms: Terms,
        signer: Signer,
        destination: Destination,
        window: Interval,
        held: Mapping[str, PermissionRow],
    ) -> Iterator[PermissionRow]:
        for subject, subject_ends in terms.subjects.items():
            end = min(window.not_after, subject_ends)
            wanted = terms.permission.row(destination, subject, window.not_before, end, lease=True)
            if lease := self._lease(wanted, signer, held):
                yield lease

    def _spare(self, permission: Permission, used: int) -> int:
        """Derived rows leave part of a namespace's budget free, lest they crowd out its pods."""
        if permission.metadata.namespace == self.settings.admin_namespace:
            return MAX_DERIVED_ROWS
        return min(MAX_DERIVED_ROWS, self.settings.rows_per_namespace * 3 // 4 - used)

    def _derived(
        self,
        terms: Terms,
        signer: Signer,
        roots: Iterable[PermissionRow],
        held: Mapping[str, PermissionRow],
        spare: int,
    ) -> list[PermissionRow]:
        """A derived lease lies within its parent's, so it ends with that whatever the cause."""
        parents: dict[tuple[str | None, Subject], list[PermissionRow]] = {}
        for root in roots:
            parents.setdefault((None, root.subject), []).append(root)
        rows: list[PermissionRow] = []
        for each in terms.derivations:
            wanted = each.rows_under(parents.get((each.parent, each.holder), ()))
            if len(rows) + len(wanted) <= spare:
                leases = list(filter(None, (self._lease(row, signer, held) for row in wanted)))
                parents[each.id, each.subject] = leases
                rows += leases
        return rows

    def _lease(
        self, wanted: PermissionRow, signer: Signer, held: Mapping[str, PermissionRow]
    ) -> PermissionRow | None:
        """`wanted` spans all the time for which it may be granted."""
        assert signer.private_key is not None
        since = max(wanted.not_before, self.leases_since)
        allowed = Interval(not_before=since, not_after=wanted.not_after)
        old = held.get(wanted.permission_id)
        if old is not None and says_the_same(old, wanted) and self._stands(old, allowed):
            return old  # also once it has expired, so that its holder is told why
        start = self._start(wanted.permission_id, old)
        end = min(start + self.settings.lease, wanted.not_after)
        if not (wanted.is_active(self.now) and start < end):
            return None
        return replace(wanted, not_before=start, not_after=end).signed_by(signer.private_key)

    def _stands(self, lease: PermissionRow, allowed: Interval) -> bool:
        """Whether it is within what is allowed, and not due for a renewal that would extend it."""
        can_extend = lease.not_after < allowed.not_after and allowed.is_active(self.now)
        return allowed.contains(lease) and not (can_extend and self.now >= self._renewal(lease))

    def _renewal(self, lease: PermissionRow) -> datetime:
        return lease.not_after - self.settings.lease / 2

    def _start(self, permission_id: str, old: PermissionRow | None) -> datetime:
        """Leases of one id start ever later, whatever the clock does. Revocation relies on it."""
        starts = [self.now, self.leases_since]
        if old is not None:
            starts.append(old.not_before + _TICK)
        if revoked := self.revoked_leases.get(permission_id):
            starts.append(revoked.issued_through + _TICK)
        return max(starts)

    def _next_change(
        self, permission: Permission, signer: Signer, rows: Iterable[PermissionRow]
    ) -> datetime:
        parts: list[Timed] = [permission.spec, signer.spec, *signer.spec.delegations]
        instants = [instant for part in parts for instant in (part.not_before, part.not_after)]
        if not permission.spec.signatures:
            instants += map(self._renewal, rows)
        return min((each for each in instants if each and each > self.now), default=FOREVER)


def withdrawn_leases(old: PermissionPlan, new: PermissionPlan | None) -> Iterator[PermissionRow]:
    """The leases of `old` that allow something which `new` does not."""
    successors = new.rows if new is not None and new.are_leases else {}
    for row in old.rows.values() if old.are_leases else ():
        successor = successors.get(row.permission_id)
        if (
            successor is None
            or not says_the_same(successor, row)
            or successor.not_after < row.not_after
        ):
            yield row


def with_withdrawn(
    revoked: Mapping[str, RevokedLeases], leases: list[PermissionRow], now: datetime, *, prune: bool
) -> Mapping[str, RevokedLeases]:
    # A gateway whose clock is behind ours still takes a lease that has just expired.
    horizon = now - LEASE_CLOCK_SKEW
    leases = [lease for lease in leases if lease.not_after > horizon]
    if not leases and not (prune and any(entry.until <= horizon for entry in revoked.values())):
        return revoked
    kept = {name: entry for name, entry in revoked.items() if entry.until > horizon}
    for lease in leases:
        earlier = kept.get(lease.permission_id)
        kept[lease.permission_id] = RevokedLeases(
            issued_through=lease.not_before,
            until=max(lease.not_after, earlier.until) if earlier else lease.not_after,
        )
    return kept


def says_the_same(one: PermissionRow, other: PermissionRow) -> bool:
    """Whether two rows of one id differ in no more than their times."""
    return (one.key_id, one.subject, one.mandate) == (other.key_id, other.subject, other.mandate)


def _leased_by(plan: PermissionPlan, signer: Signer) -> bool:
    old = plan.terms.signer
    same_key = old is not None and (old.name, old.public_key) == (signer.name, signer.public_key)
    return plan.are_leases and same_key


def _signer_fault(
    permission: Permission, signer: Signer | None, admin_namespace: str
) -> Fault | None:
    name, where = permission.spec.signing_key_ref, ("spec", "signingKeyRef")
    if signer is None:
        return Fault(StatusReason.KEY_MISSING, f"there is no SigningKey {name}", where)
    if fault := standing_fault(permission, signer, admin_namespace):
        return fault
    if signer.fault:
        # The key's own status has the details, which are the administrator's business.
        message = f"SigningKey {name} is not in force ({signer.fault.reason})"
        return Fault(StatusReason.KEY_MISSING, message, where)
    return None


def _revoked(terms: Terms, destination: Destination) -> Fault | None:
    if str(destination) not in terms.revoked:
        return None
    message = f"{destination} was revoked in the registry; delete the Permission and create it anew"
    return Fault(StatusReason.REVOKED, message)
