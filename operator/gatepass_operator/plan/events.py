"""The audit records that the step from one plan to the next calls for."""

import hashlib
from collections.abc import Iterator, Mapping

from gatepass import keys
from gatepass.access.catalogue import Access, Reachable
from gatepass.permissions.rows import PermissionRow
from gatepass.resources.aauth_policy import AAuthPolicy
from gatepass.times import format_time
from gatepass_operator.plan.access import PlannedPolicy
from gatepass_operator.plan.claimants import Claimant
from gatepass_operator.plan.descendants import DERIVATION
from gatepass_operator.plan.leases import says_the_same
from gatepass_operator.plan.planner import Plan

Event = tuple[str, Mapping[str, object]]

_MAX_RECORDED_TEXT = 4096
_ENFORCED = {
    *("max_staleness", "dial_timeout", "idle_timeout", "drain_timeout"),
    *("identity_oid", "allowed_namespaces", "audit", "quotas"),
}


def events_between(previous: Plan, current: Plan) -> Iterator[Event]:
    yield from _key_events(previous, current)
    yield from _gateway_events(previous, current)
    yield from _claim_events(previous, current)
    yield from _route_events(previous, current)
    yield from _policy_events(previous, current)
    yield from _access_events(previous, current)
    yield from _revocation_events(previous, current)
    yield from _permission_events(previous, current)


def _gateway_events(previous: Plan, current: Plan) -> Iterator[Event]:
    """Its routes, login and approvals have events of their own."""
    admin = current.settings.admin_namespace
    before, after = (
        {ref.name: each for ref, each in plan.gateways.items() if ref.namespace == admin}
        for plan in (previous, current)
    )
    for name in sorted(before.keys() - after.keys()):
        yield "gateway.withdrawn", {"gateway": name}
    for name, gateway in sorted(after.items()):
        if gateway is not (old := before.get(name)):
            settings = gateway.spec.model_dump(mode="json", include=_ENFORCED)
            if old is None or settings != old.spec.model_dump(mode="json", include=_ENFORCED):
                yield "gateway.configured", {"gateway": name, **settings}


def _revocation_events(previous: Plan, current: Plan) -> Iterator[Event]:
    for owner, what in current.revocations.keys() - previous.revocations.keys():
        if owner.kind == DERIVATION:
            yield "derivation.ended", {"namespace": owner.namespace, "derivation": what}
        else:
            yield "registry.revoked", {"resource": str(owner), "destination": what}
    for owner, what in previous.revocations.keys() - current.revocations.keys():
        if owner.kind != DERIVATION:
            yield "registry.revocation_ended", {"resource": str(owner), "destination": what}


def _permission_events(previous: Plan, current: Plan) -> Iterator[Event]:
    renewed: list[PermissionRow] = []
    for ref in sorted(current.replanned):
        old, new = previous.rows_of(ref), current.rows_of(ref)
        for name in old.keys() - new.keys():
            yield "permission.withdrawn", {"resource": str(ref), "permission_id": name}
        for name, row in new.items():
            if row == old.get(name):
                continue
            if not current.permissions[ref].are_leases:
                yield "permission.listed", {"resource": str(ref), **_describe(row)}
            elif name in old and _extends(row, old[name]):
                renewed.append(row)
            else:
                yield "permission.signed", {"resource": str(ref), **_describe(row)}
    # One record for them all: a renewal grants nothing that an earlier record does not describe.
    if renewed:
        latest = max(row.not_after for row in renewed)
        yield "permission.renewed", {"count": len(renewed), "not_after": format_time(latest)}


def _key_events(previous: Plan, current: Plan) -> Iterator[Event]:
    for name in sorted(previous.signers.keys() | current.signers.keys()):
        old, new = previous.signers.get(name), current.signers.get(name)
        if new == old:
            continue
        if new is None or new.fault or new.public_key is None:
            if old is not None and not old.fault:
                yield "key.withdrawn", {"key_id": name}
            continue
        details = {
            "key_id": name,
            "key_fingerprint": keys.fingerprint(new.public_key),
            "namespaces": list(new.spec.namespaces),
            "subjects": list(new.spec.subjects),
            "delegations": [
                each.model_dump(mode="json", exclude_defaults=True) for each in new.delegations
            ],
            **new.spec.model_dump(
                mode="json", include={"not_before", "not_after"}, exclude_none=True
            ),
        }
        yield "key.pinned", details


def _claim_events(previous: Plan, current: Plan) -> Iterator[Event]:
    if current.claimants is previous.claimants:
        return
    for ref in sorted(previous.claimants.keys() | current.claimants.keys()):
        before, after = (_describe_claim(each.claimants.get(ref)) for each in (previous, current))
        if after is None:
            if before is not None:
                yield "claim.withdrawn", {"resource": str(ref)}
        elif after != before:
            event = "claim.served" if "revision" in after else "claim.refused"
            yield event, {"resource": str(ref), **after}


def _describe_claim(claimant: Claimant | None) -> dict[str, object] | None:
    if claimant is None or not (claimant.claims or claimant.resource.kind == AAuthPolicy.kind):
        return None
    details: dict[str, object] = {}
    if claimant.claims:
        first, *others = claimant.claims
        details = {"destination": str(first.destination or "*"), "callers": first.callers}
        if others:
            details["also_claimed"] = [str(each.destination) for each in others]
    if claimant.service is None:
        return {**details, "reason": claimant.status.reason.value}
    return {**details, "gateway": claimant.gateway, "revision": claimant.service.revision}


def _route_events(previous: Plan, current: Plan) -> Iterator[Event]:
    if current.listeners is previous.listeners:
        return
    old, new = (
        {
            (name, route.name): route
            for name, each in plan.listeners.items()
            for route in each.routes
        }
        for plan in (previous, current)
    )
    for gateway, name in sorted(old.keys() | new.keys()):
        about = {"gateway": gateway, "route": name}
        if (route := new.get((gateway, name))) is None:
            yield "route.withdrawn", about
        elif route != old.get((gateway, name)):
            yield "route.planned", about | route.model_dump(exclude={"name"})


def _policy_events(previous: Plan, current: Plan) -> Iterator[Event]:
    if current.policies is previous.policies:
        return
    for ref in sorted(previous.policies.keys() | current.policies.keys()):
        old, new = previous.policies.get(ref), current.policies.get(ref)
        if new is None:
            yield "policy.withdrawn", {"resource": str(ref)}
        elif old is None or (new != old and _describe_policy(new) != _describe_policy(old)):
            event = "policy.refused" if new.fault else "policy.applied"
            yield event, {"resource": str(ref), **_describe_policy(new)}


def _describe_policy(policy: PlannedPolicy) -> dict[str, object]:
    details: dict[str, object] = {"gateway": policy.gateway}
    if policy.fault:
        details["reason"] = policy.fault.reason.value
    if carried := policy.carried:
        details["governs"] = carried.governs
        if carried.text is not None:
            details["sha256"] = hashlib.sha256(carried.text.encode()).hexdigest()
            details["cedar"] = carried.text[:_MAX_RECORDED_TEXT]
    return details


def _access_events(previous: Plan, current: Plan) -> Iterator[Event]:
    """Who may log in, and what policies see of a resource, decide as much as policies do."""
    if current.access is previous.access:
        return
    for name in sorted(previous.access.keys() | current.access.keys()):
        old, new = (each.access.get(name) or Access() for each in (previous, current))
        if (old.login, old.approvals) != (new.login, new.approvals):
            settings = new.model_dump(mode="json", include={"login", "approvals"})
            if new.login and new.login.ca:
                settings["login"]["ca"] = hashlib.sha256(new.login.ca.encode()).hexdigest()
            yield "policy.configured", {"gateway": name, **settings}
        for key, each in new.resources.items():
            if (terms := _terms(each)) != _terms(old.resources.get(key)):
                yield "policy.labelled", {"resource": key, **terms}


def _terms(resource: Reachable | None) -> dict[str, object]:
    fields = {"labels", "environment", "approvals"}
    return resource.model_dump(include=fields, exclude_defaults=True) if resource else {}


def _extends(new: PermissionRow, old: PermissionRow) -> bool:
    return says_the_same(new, old) and new.not_after > old.not_after


def _describe(row: PermissionRow) -> dict[str, object]:
    return {
        "permission_id": row.permission_id,
        "key_id": row.key_id,
        "identity": row.subject.identity,
        "key_fingerprint": keys.fingerprint(row.subject.key),
        "destination": row.destination,
        "not_before": format_time(row.not_before),
        "not_after": format_time(row.not_after),
        **row.mandate.described(),
    }
