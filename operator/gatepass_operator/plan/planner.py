"""`plan`: the control plane as a pure function.

It is level-triggered: it is given all that exists, so a missed event cannot leave a permission
alive. And it is incremental: it works only on what differs from the previous plan, and says which
rows and statuses that changed.
"""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import TypeVar

from gatepass.permissions.decision import LEASE_CLOCK_SKEW
from gatepass.permissions.rows import PermissionRow
from gatepass.resources.base import Ref, Resource
from gatepass.resources.gateway import Gateway
from gatepass.resources.permission import Permission
from gatepass.resources.signing_key import SigningKey
from gatepass.times import FOREVER
from gatepass_operator.plan.access import StoredPolicy, access_for, resolve_policies
from gatepass_operator.plan.claimants import Claiming, Setting
from gatepass_operator.plan.claims import resolve_claimants, secrets_wanted
from gatepass_operator.plan.descendants import (
    DERIVATION,
    Derivations,
    families,
    newly_ended,
    with_ended,
)
from gatepass_operator.plan.gateways import DEFAULT_GATEWAY as DEFAULT_GATEWAY
from gatepass_operator.plan.gateways import (
    bundle_for,
    counting_gateways,
    gateway_fault,
)
from gatepass_operator.plan.leases import (
    Lessor,
    PermissionPlan,
    Terms,
    with_withdrawn,
    withdrawn_leases,
)
from gatepass_operator.plan.plans import Enrolments as Enrolments
from gatepass_operator.plan.plans import Plan as Plan
from gatepass_operator.plan.plans import permission_ref as permission_ref
from gatepass_operator.plan.revocations import Mark, by_owner, remember
from gatepass_operator.plan.routes import resolve_routes
from gatepass_operator.plan.signers import Secrets, resolve_signers
from gatepass_operator.plan.status import status_of
from gatepass_operator.plan.supplies import certify, secrets_for
from gatepass_operator.plan.tenancy import identity_of
from gatepass_operator.plan.warrants import issue_warrants

K = TypeVar("K")
R = TypeVar("R", bound=Resource)


@dataclass(frozen=True)
class Seen:
    """What others have written to the registry. It can take access away, and never give it."""

    marks: Collection[Mark] = ()
    foreign_keys: Mapping[bytes, str] = field(default_factory=dict)


NOTHING_SEEN = Seen()
NO_DERIVATIONS: Derivations = {}


def plan(
    resources: Mapping[Ref, Resource],
    secrets: Secrets,
    enrolments: Enrolments,
    previous: Plan,
    now: datetime,
    seen: Seen = NOTHING_SEEN,
    derivations: Derivations = NO_DERIVATIONS,
) -> Plan:
    """The plan keeps its arguments to compare them with the next ones, so do not change them."""
    changed = _differing(resources, previous.resources)
    revocations = remember(previous.revocations, seen.marks, resources)
    signing_keys = _of_kind(SigningKey, previous.signing_keys, resources, changed)
    revoked_keys = {
        ref.name: each for ref, each in by_owner(revocations).items() if ref in signing_keys
    }
    ending = newly_ended(
        derivations, previous.families, seen.marks, (previous.resources, resources), revocations
    )
    ended = with_ended(previous.revocations, ending, derivations, previous.settings.max_ended, now)
    draft = replace(
        previous,
        resources=resources,
        enrolments=enrolments,
        families=families(derivations, ended, now),
        revocations=revocations | ended,
        signing_keys=signing_keys,
        gateways=_of_kind(Gateway, previous.gateways, resources, changed),
        services={
            ref: each
            for ref, each in _of_kind(Resource, previous.services, resources, changed).items()
            if isinstance(each, Claiming)
        },
        stored_policies={
            ref: each
            for ref, each in _of_kind(Resource, previous.policies, resources, changed).items()
            if isinstance(each, StoredPolicy)
        },
        signers=resolve_signers(signing_keys.values(), secrets, revoked_keys, seen.foreign_keys),
    )
    draft = _with_permissions(draft, previous, _affected(draft, previous, changed, now), now)
    if len(draft.revoked_leases) > draft.settings.max_revoked:
        draft = _with_earlier_leases_void(draft, now)
    draft = _with_access(_with_claims(draft, previous, secrets, now), previous)
    return _with_statuses(_with_bundles(draft, previous), previous, now)


def _differing(new: Mapping[K, object], old: Mapping[K, object]) -> set[K]:
    if new is old:
        return set()
    # Sources keep the objects that have not changed, so this is one pointer comparison for each.
    replaced = {key for key, value in new.items() if old.get(key) is not value}
    added = sum(key not in old for key in replaced)
    removed = old.keys() - new.keys() if len(new) - added != len(old) else set()
    return {key for key in replaced if old.get(key) != new[key]} | removed


def _of_kind(
    kind: type[R], known: Collection[Ref], resources: Mapping[Ref, Resource], changed: set[Ref]
) -> dict[Ref, R]:
    found = {ref: resources.get(ref) for ref in (*known, *changed)}
    return {ref: resource for ref, resource in found.items() if isinstance(resource, kind)}


def _affected(draft: Plan, previous: Plan, changed: set[Ref], now: datetime) -> set[Ref]:
    """The resources whose terms have changed, or whose time has come."""
    marks = draft.revocations.keys() ^ previous.revocations.keys()
    affected = changed | _differing(draft.families, previous.families)
    affected.update(mark.owner for mark in marks if mark.owner.kind != DERIVATION)
    signers = _differing(draft.signers, previous.signers)
    identities = _differing(draft.enrolments, previous.enrolments)
    if signers or identities or now >= previous.next_change:
        affected.update(
            ref
            for ref, each in previous.permissions.items()
            if now >= each.next_change
            or each.terms.permission.spec.signing_key_ref in signers
            or each.terms.identity in identities
        )
    return affected


def _with_permissions(draft: Plan, previous: Plan, affected: set[Ref], now: datetime) -> Plan:
    lessor = Lessor(draft.settings, draft.leases_since, previous.revoked_leases, now)
    revoked = by_owner(draft.revocations)
    permissions = dict(previous.permissions)
    withdrawn: list[PermissionRow] = []
    unlisted, listed = set[str](), set[str]()
    used = Counter(previous.rows_by_namespace)
    used.subtract(_count_rows(previous.permissions, affected))
    # Those that have rows come first, so that a newcomer cannot push them over the budget.
    for ref in sorted(affected, key=lambda ref: (not previous.rows_of(ref), ref)):
        old, new = permissions.pop(ref, None), None
        if isinstance(resource := draft.resources.get(ref), Permission):
            terms = _terms(resource, draft, revoked.get(ref, frozenset()))
            others = used[ref.namespace]
            new = lessor.over_budget(terms, others) or lessor.plan(terms, old, others)
            permissions[ref] = new
            used[ref.namespace] += len(new.rows)
            listed |= new.offline_digests
        if old is not None:
            withdrawn += withdrawn_leases(old, new)
            unlisted |= old.offline_digests
    is_due = now >= previous.next_change
    # Until its time has come, the previous figure is still a safe one, and saves a scan.
    considered = permissions if is_due else affected
    instants = [permissions[ref].next_change for ref in considered if ref in permissions]
    instants.append(FOREVER if is_due else previous.next_change)
    if withdrawn or previous.revoked_leases:
        instants.append(now + draft.settings.lease * 2 + LEASE_CLOCK_SKEW)  # to prune them
    return replace(
        draft,
        permissions=permissions,
        rows_by_namespace=+used,
        offline=previous.offline if listed == unlisted else (previous.offline - unlisted) | listed,
        revoked_leases=with_withdrawn(previous.revoked_leases, withdrawn, now, prune=is_due),
        next_change=min(instants),
        replanned=affected,
    )


def _count_rows(permissions: Mapping[Ref, PermissionPlan], among: set[Ref]) -> Counter[str]:
    counts = Counter[str]()
    for ref in among:
        if ref in permissions:
            counts[ref.namespace] += len(permissions[ref].rows)
    return counts


def _with_earlier_leases_void(draft: Plan, now: datetime) -> Plan:
    """What a restart does. However fast leases are withdrawn, the bundle stays small."""
    since = max(now, draft.leases_since)
    kept = {
        name: each for name, each in draft.revoked_leases.items() if each.issued_through >= since
    }
    voided = replace(draft, leases_since=since, revoked_leases=kept)
    return _with_permissions(voided, voided, {*draft.replanned, *draft.permissions}, now)


def _terms(permission: Permission, draft: Plan, revoked: frozenset[str]) -> Terms:
    signer = draft.signers.get(permission.spec.signing_key_ref)
    family = draft.families.get(permission.ref, ())
    if pinned := permission.pinned_subject:
        return Terms(permission, signer, pinned.identity, {pinned: FOREVER}, revoked, family)
    identity = identity_of(permission)
    return Terms(permission, signer, identity, draft.enrolments.get(identity, {}), revoked, family)


def _with_claims(draft: Plan, previous: Plan, secrets: Secrets, now: datetime) -> Plan:
    admin = draft.settings.admin_namespace
    gateways = counting_gateways(draft.gateways.values(), admin)
    wanted = secrets_wanted((*draft.services.values(), *gateways.values()), admin)
    found = {name: secrets[name] for name in wanted if name in secrets}
    setting = Setting(draft.settings, draft.signers, gateways, found)
    is_due = any(now >= at for at in _renewals(previous))
    is_due |= not all(each.shares_ca_with(draft.notary) for each in previous.warrants.values())
    if not is_due and (setting, draft.services) == (previous.claim_setting, previous.services):
        return draft
    claimants = resolve_claimants(draft.services.values(), setting, previous.claimants)
    claimants, certificates = certify(claimants, secrets, previous.certificates, now)
    claimants, listeners = resolve_routes(claimants, setting)
    return replace(
        draft,
        claim_setting=setting,
        claimants=claimants,
        certificates=certificates,
        listeners=listeners,
        warrants=issue_warrants(
            claimants.values(), listeners.values(), setting, draft.notary, previous.warrants, now
        ),
        secrets={
            name: secrets_for(name, claimants.values(), certificates, listener, found)
            for name, listener in listeners.items()
        },
        replanned={*draft.replanned, *_differing(claimants, previous.claimants)},
    )


def _with_access(draft: Plan, previous: Plan) -> Plan:
    if draft.claimants is previous.claimants and draft.stored_policies == previous.stored_policies:
        return draft
    setting = draft.claim_setting
    assert setting is not None
    policies = resolve_policies(draft.stored_policies.values(), setting)
    access = {
        name: access_for(gateway, policies.values(), draft.claimants.values(), setting)
        for name, gateway in setting.gateways.items()
    }
    replanned = {*draft.replanned, *_differing(policies, previous.policies)}
    return replace(draft, policies=policies, access=access, replanned=replanned)


def _renewals(planned: Plan) -> list[datetime]:
    certificates = (each.renew_at for each in planned.certificates.values())
    return [*certificates, *(each.renew_at for each in planned.warrants.values())]


def _with_bundles(draft: Plan, previous: Plan) -> Plan:
    if (
        draft.offline is previous.offline
        and draft.revoked_leases is previous.revoked_leases
        and draft.claimants == previous.claimants
        and all(each.authorities == draft.authorities for each in previous.bundles.values())
        and (draft.warrants, draft.access) == (previous.warrants, previous.access)
        and (draft.signers, draft.gateways) == (previous.signers, previous.gateways)
    ):
        return draft
    shared = draft.signers, draft.offline, draft.revoked_leases, draft.leases_since
    gateways = counting_gateways(draft.gateways.values(), draft.settings.admin_namespace)
    claimants = draft.claimants.values()
    bundles = {
        name: bundle_for(
            gateway,
            *shared,
            claimants,
            draft.listeners[name],
            draft.authorities,
            draft.warrants,
            draft.access[name],
        )
        for name, gateway in gateways.items()
    }
    return replace(draft, bundles=bundles)


def _with_statuses(draft: Plan, previous: Plan, now: datetime) -> Plan:
    current = {
        ref: planned.status
        for ref in draft.replanned
        if (
            planned := draft.permissions.get(ref)
            or draft.claimants.get(ref)
            or draft.policies.get(ref)
        )
    }
    instants = [draft.next_change, *_renewals(draft)]
    for ref, key in draft.signing_keys.items():
        current[ref] = draft.signers[ref.name].status(now)
        instants += (
            each for each in (key.spec.not_before, key.spec.not_after) if each and each > now
        )
    for ref, gateway in draft.gateways.items():
        fault = gateway_fault(gateway, draft.settings.admin_namespace)
        warnings = () if fault else draft.listeners[ref.name].warnings
        current[ref] = status_of([fault] if fault else [], "its bundle is planned", warnings)
    statuses = {**previous.statuses, **current}
    for ref in draft.replanned:
        if ref not in current:
            statuses.pop(ref, None)
    changed = {ref for ref, status in current.items() if previous.statuses.get(ref) != status}
    return replace(
        draft, statuses=statuses, next_change=min(instants), replanned={*draft.replanned, *changed}
    )
