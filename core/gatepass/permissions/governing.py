"""The part of a decision that rests on the bundle's `access`: people's rows, and policies."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

from gatepass import keys
from gatepass.destinations import Destination
from gatepass.permissions.bundle import Bundle, PinnedDelegation
from gatepass.permissions.personal import signer_name, why_not_genuine
from gatepass.permissions.principals import principal_of
from gatepass.permissions.reasons import Reason
from gatepass.permissions.rows import PermissionRow
from gatepass.permissions.verdicts import Allow, Deny, Grant, Verdict


def personal_grants(row: PermissionRow, bundle: Bundle, now: datetime) -> list[Grant] | Reason:
    """For a person's row that is in date. Where a name is dialled, it has its resource's reach."""
    if reason := why_not_genuine(row, bundle.authority_certificates):
        return reason
    if keys.fingerprint(row.subject.key) in bundle.revoked_nodes:
        return Reason.PERMISSION_REVOKED
    access = bundle.access
    if access is None or access.login is None or row.key_id != signer_name(bundle.gateway):
        return Reason.NOT_PERMITTED
    resource = access.resources.get(row.mandate.resource or "")
    if resource is None or str(resource.destination) != row.destination:
        return Reason.CLAIM_CHANGED
    claim = bundle.claim_index.catching(resource.destination, (resource.namespace,))
    if claim is not None and (claim.is_backend or claim.is_remote):
        return [Grant(row, PinnedDelegation(destination=resource.destination), row.not_after)]
    grants = [
        Grant(row, each, min(row.not_after, each.not_after))
        for each in resource.reach
        if each.interval.is_active(now)
    ]
    return grants or Reason.DELEGATION_NOT_PINNED


def under_policies(
    asked: Destination, allow: Allow, denials: Sequence[Deny], bundle: Bundle, now: datetime
) -> Verdict:
    """A person needs a `permit`. An agent has its Permission, and only a `forbid` binds it."""
    if bundle.access is None:
        return replace(allow, denials=tuple(denials))
    judge, claim = bundle.judge, allow.claim
    target = asked if claim is None else judge.resources.get(claim.key)
    if target is None:  # Judged as a raw destination, it would escape the forbids that name it.
        return Deny(Reason.CLAIM_NOT_IN_FORCE, allow.grants[0].row.permission_id, claim)
    grants, refusals = [], []
    for grant in allow.grants:
        ruling = judge.connect(principal_of(grant.row), target, now)
        if ruling.allowed:
            grants.append(replace(grant, until=min(grant.until, ruling.until or grant.until)))
        else:
            reason = ruling.reason or Reason.NOT_PERMITTED
            refusals.append(Deny(reason, grant.row.permission_id, claim, ruling.policies))
    if not grants:
        return refusals[0]
    return replace(allow, grants=tuple(grants), denials=(*denials, *refusals))
