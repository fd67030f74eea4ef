"""The one decision: may this subject reach this destination now?

It is asked when a tunnel opens, again whenever anything that it rests on changes, and by
`gatepass explain`. Everything in the evidence comes from Postgres, and is trusted for nothing.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

from gatepass.destinations import Destination, parse_pattern
from gatepass.errors import InvalidValueError
from gatepass.permissions.bundle import MAX_LEASE, Bundle, PinnedDelegation
from gatepass.permissions.claims import EVERYONE, Claim, Standing
from gatepass.permissions.governing import personal_grants, under_policies
from gatepass.permissions.ids import is_lease_id, owner_of
from gatepass.permissions.personal import is_personal
from gatepass.permissions.reasons import Reason
from gatepass.permissions.rows import (
    DelegationRow,
    KeyRow,
    PermissionRow,
    Subject,
)
from gatepass.permissions.scopes import DEFAULT_BACKEND
from gatepass.permissions.verdicts import Allow as Allow
from gatepass.permissions.verdicts import Deny as Deny
from gatepass.permissions.verdicts import Grant as Grant
from gatepass.permissions.verdicts import Verdict as Verdict

# A lease is never signed ahead of time, so one that seems early shows only that clocks differ.
LEASE_CLOCK_SKEW = timedelta(seconds=60)


class Question(NamedTuple):
    subject: Subject
    destination: Destination


@dataclass(frozen=True)
class Candidate:
    """A permission row, with what the registry says about the key that signed it."""

    row: PermissionRow
    key: KeyRow | None
    delegations: tuple[DelegationRow, ...]


@dataclass(frozen=True)
class Evidence:
    candidates: tuple[Candidate, ...] = ()
    """The likeliest first."""
    subject_is_known: bool = False
    """Whether the subject has a row for any destination, and so may be told why it is refused."""


def decide(question: Question, evidence: Evidence, bundle: Bundle | None, now: datetime) -> Verdict:
    """Without a bundle this is SL5's decision: exact destinations, and the registry's word."""
    grants, denials = weigh(question, evidence, bundle, now)
    if not grants:
        return denials[0] if denials else Deny(Reason.NO_PERMISSION)
    if bundle is None:
        return Allow(tuple(grants))
    verdict = _under_claims(question.destination, grants, bundle)
    if isinstance(verdict, Deny):
        return verdict
    return under_policies(question.destination, verdict, denials, bundle, now)


def weigh(
    question: Question, evidence: Evidence, bundle: Bundle | None, now: datetime
) -> tuple[list[Grant], list[Deny]]:
    """Each row that names the destination, as valid or not. Claims and policies come later."""
    grants: list[Grant] = []
    denials: list[Deny] = []
    for candidate in evidence.candidates:
        row = candidate.row
        named = _covering(row.destination, question.destination, wildcards=bundle is not None)
        if row.subject != question.subject or named is None:
            continue
        delegated = _covering(row.mandate.root_destination or "", named, wildcards=True)
        case = _Case(delegated or named, row, candidate, bundle, now)
        if isinstance(found := _weighed(case), Reason):
            denials.append(Deny(found, row.permission_id))
        else:
            grants.extend(found)
    return grants, denials


def patterns_covering(destination: Destination) -> list[str]:
    """Every spelling by which a row can name `destination`: itself, then each wildcard."""
    labels = destination.host.split(".")
    suffixes = (".".join(labels[index:]) for index in range(1, len(labels)))
    return [str(destination), *(f"*.{suffix}:{destination.port}" for suffix in suffixes if suffix)]


@dataclass(frozen=True)
class _Case:
    named: Destination
    """What a delegation must cover."""
    row: PermissionRow
    candidate: Candidate
    bundle: Bundle | None
    now: datetime


def _weighed(case: _Case) -> list[Grant] | Reason:
    if case.bundle is not None and is_personal(case.row):
        return _row_is_active(case) or personal_grants(case.row, case.bundle, case.now)
    return next(filter(None, (check(case) for check in _CHECKS)), None) or _grants(case)


def _row_is_active(case: _Case) -> Reason | None:
    if case.row.revoked_at is not None:
        return Reason.PERMISSION_REVOKED
    if case.now >= case.row.not_after:
        return Reason.PERMISSION_EXPIRED
    is_lease = case.bundle is not None and (
        is_personal(case.row) or _is_current_lease(case.row, case.bundle)
    )
    if case.now + (LEASE_CLOCK_SKEW if is_lease else timedelta()) < case.row.not_before:
        return Reason.PERMISSION_NOT_YET_VALID
    return None


def _signature_verifies(case: _Case) -> Reason | None:
    key = case.candidate.key
    if key is None or not key.is_active(case.now):
        return Reason.SIGNER_INACTIVE
    return None if case.row.is_signed_by(key.public_key) else Reason.BAD_SIGNATURE


def _registry_delegates(case: _Case) -> Reason | None:
    for delegation in case.candidate.delegations:
        if (
            delegation.is_active(case.now)
            and delegation.contains(case.row)
            and _covering(delegation.destination, case.named, wildcards=case.bundle is not None)
        ):
            return None
    return Reason.NOT_DELEGATED


def _bundle_agrees(case: _Case) -> Reason | None:
    bundle, row, key = case.bundle, case.row, case.candidate.key
    if bundle is None:
        return None
    signer = bundle.signers.get(row.key_id)
    if signer is None or key is None or signer.public_key != key.public_key:
        return Reason.SIGNER_NOT_PINNED
    if not signer.interval.is_active(case.now):
        return Reason.SIGNER_INACTIVE
    if not any(_pinned_delegations(case, bundle)):
        return Reason.DELEGATION_NOT_PINNED
    if row.digest not in bundle.offline_digests and not _is_current_lease(row, bundle):
        return Reason.PERMISSION_WITHDRAWN
    return None


_CHECKS: tuple[Callable[[_Case], Reason | None], ...] = (
    _row_is_active,
    _signature_verifies,
    _registry_delegates,
    _bundle_agrees,
)


def _is_current_lease(row: PermissionRow, bundle: Bundle) -> bool:
    signer = bundle.signers.get(row.key_id)
    revoked = bundle.revoked.get(row.permission_id)
    return (
        signer is not None
        and signer.signs_leases
        and is_lease_id(row.permission_id)
        and row.not_after - row.not_before <= MAX_LEASE
        and row.not_before >= bundle.leases_since
        and (revoked is None or row.not_before > revoked.issued_through)
    )


def _pinned_delegations(case: _Case, bundle: Bundle) -> Iterator[PinnedDelegation]:
    for delegation in bundle.signers[case.row.key_id].delegations:
        if delegation.destination.covers(case.named) and delegation.interval.is_active(
            max(case.now, case.row.not_before)
        ):
            yield delegation


def _grants(case: _Case) -> list[Grant]:
    assert case.candidate.key is not None
    until = min(case.row.not_after, case.candidate.key.not_after)
    if case.bundle is None:
        return [Grant(case.row, PinnedDelegation(destination=case.named), until)]
    until = min(until, case.bundle.signers[case.row.key_id].not_after)
    return [
        Grant(case.row, each, min(until, each.not_after))
        for each in _pinned_delegations(case, case.bundle)
    ]


def _under_claims(asked: Destination, grants: list[Grant], bundle: Bundle) -> Verdict:
    namespaces = set(map(_namespace, grants))
    claim = bundle.claim_index.catching(asked, namespaces)
    if claim is not None:
        # A tenant's claim reaches only the addresses that are delegated to that tenant.
        grants = [grant for grant in grants if claim.callers in (EVERYONE, _namespace(grant))]
    first, served = grants[0].row.permission_id, claim and claim.key
    # A person's row is for one resource, and not for whatever else comes to have its destination.
    if not (grants := [each for each in grants if each.row.mandate.resource in (None, served)]):
        return Deny(Reason.CLAIM_CHANGED, first, claim)
    if claim is None and asked.is_internal:
        return Deny(Reason.NO_SUCH_BACKEND, first)
    if claim is not None and claim.service is None:
        return Deny(_why_unserved(claim), first, claim)
    if claim is None or not claim.is_inspected:
        grants = [each for each in grants if not _must_be_inspected(each.row, asked, bundle)]
    if not grants:
        return Deny(Reason.INSPECTION_REQUIRED, first, claim)
    if not (grants := [each for each in grants if _may_go_unread(each.row, asked, claim)]):
        return Deny(Reason.OUT_OF_SCOPE, first, claim)
    return Allow(tuple(grants), claim, bundle.claim_index.rivals(asked, namespaces, claim))


def _must_be_inspected(row: PermissionRow, asked: Destination, bundle: Bundle) -> bool:
    """A person's row is under no SigningKey, so it is held to what any of them requires."""
    signers = bundle.signers.values() if is_personal(row) else (bundle.signers[row.key_id],)
    return any(each.covers(asked) for signer in signers for each in signer.inspected)


def _may_go_unread(row: PermissionRow, asked: Destination, claim: Claim | None) -> bool:
    """Whoever serves a claim applies the scopes, since only it knows the backend and the hint."""
    scopes = row.mandate.scopes
    if claim is not None:
        return claim.is_inspected or claim.is_backend or not scopes.restricts_requests
    return not scopes.restricts_requests and scopes.allows_tunnel(
        (DEFAULT_BACKEND,), "tcp", str(asked)
    )


def _why_unserved(claim: Claim) -> Reason:
    if claim.is_url:
        return Reason.ADDRESS_CLAIMED
    is_elsewhere = claim.standing is Standing.ELSEWHERE
    return Reason.CLAIMED_ELSEWHERE if is_elsewhere else Reason.CLAIM_NOT_IN_FORCE


def _namespace(grant: Grant) -> str:
    """That of the Permission behind it, or of a person's resource. It is part of what is signed."""
    owner = owner_of(grant.row.permission_id)
    return owner[0] if owner else ""


def _covering(stored: str, wanted: Destination, *, wildcards: bool) -> Destination | None:
    """`stored` as a pattern, if it covers `wanted`. As in SL5, it must be in normal form."""
    try:
        pattern = parse_pattern(stored)
    except InvalidValueError:
        return None
    if str(pattern) != stored or (pattern.is_wildcard and not wildcards):
        return None
    return pattern if pattern.covers(wanted) else None
