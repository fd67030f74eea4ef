"""The bundle to publish while Postgres has not taken the latest plan.

Taking access away must wait for nobody, least of all for the database's owner. Giving it must wait
until it is recorded and its rows are written. So gateways get what both bundles allow.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import TypeVar

from gatepass.access.catalogue import Access, PolicyText, Reachable
from gatepass.access.statements import narrowed_text
from gatepass.permissions.bundle import Bundle, PinnedDelegation, PinnedSigner, RevokedLeases, Route
from gatepass.permissions.claims import Claim

V = TypeVar("V")


def narrowed(written: Bundle, planned: Bundle) -> Bundle:
    if written is planned:
        return planned
    signers = {
        name: _narrowed_signer(old, new)
        for name, old in written.signers.items()
        if (new := planned.signers.get(name)) and new.public_key == old.public_key
    }
    revoked = dict(written.revoked)
    for name, new_entry in planned.revoked.items():
        old_entry = revoked.get(name, new_entry)
        revoked[name] = RevokedLeases(
            issued_through=max(old_entry.issued_through, new_entry.issued_through),
            until=max(old_entry.until, new_entry.until),
        )
    backends = _unchanged(written.backends, planned.backends)
    access, recast = _narrowed_access(written.access, planned.access)
    policies = _unchanged(written.aauth_policies, planned.aauth_policies)
    return Bundle(
        format=1,
        settings=planned.settings,
        signers=signers,
        offline=tuple(sorted(written.offline_digests & planned.offline_digests)),
        # The leases in the registry are still those of the written plan.
        leases_since=written.leases_since,
        revoked=revoked,
        claims=tuple(
            each.unserved() if each.key in recast else each
            for each in _narrowed_claims(written.claims, planned.claims, backends)
        ),
        backends=backends,
        aauth_policies=policies,
        routes=_narrowed_routes(written.routes, planned.routes, {*backends, *policies}),
        routes_use_tls=written.routes_use_tls or planned.routes_use_tls,
        authorities=planned.authorities or written.authorities,
        # They let nobody past the gateway, and the written ones would run out.
        gateway=planned.gateway,
        warrants=planned.warrants,
        access=access,
    )


def _unchanged(written: Mapping[str, V], planned: Mapping[str, V]) -> dict[str, V]:
    return {key: each for key, each in planned.items() if written.get(key) == each}


def _narrowed_access(
    written: Access | None, planned: Access | None
) -> tuple[Access | None, Collection[str]]:
    """With the resources that policies would see in two ways, and that are therefore not served."""
    if written == planned:
        return planned, ()
    old, new = written or Access(), planned or Access()
    resources, recast = dict[str, Reachable](), set[str]()
    for key, each in {**old.resources, **new.resources}.items():
        before = old.resources.get(key, each)
        if before.model_copy(update={"approvals": each.approvals}) == each:
            resources[key] = max(before, each, key=lambda version: version.approvals)
        else:
            recast.add(key)
    old_texts, new_texts = ({each.name: each for each in side.policies} for side in (old, new))
    policies = tuple(
        _narrowed_policy(each, old_texts.get(name), new_texts.get(name))
        for name, each in (old_texts | new_texts).items()
    )
    login = new.login if new.login == old.login else None
    access = Access(login=login, approvals=new.approvals, policies=policies, resources=resources)
    return access, recast


def _narrowed_policy(
    latest: PolicyText, old: PolicyText | None, new: PolicyText | None
) -> PolicyText:
    if old == new:
        return latest
    before, after = (each.text if each else "" for each in (old, new))
    text = None if before is None or after is None else narrowed_text(before, after)
    return latest.model_copy(update={"text": text})


def _narrowed_claims(
    written: Iterable[Claim], planned: Iterable[Claim], backends: Collection[str]
) -> tuple[Claim, ...]:
    """An edit may loosen or tighten the rules, so what has changed is claimed and not served."""
    old, new = (
        {(each.callers, each.destination, each.is_url and each.key): each for each in side}
        for side in (written, planned)
    )
    return tuple(
        claim
        if old.get(slot) == new.get(slot) and (claim.key in backends or not claim.is_backend)
        else claim.unserved()
        for slot, claim in (old | new).items()
    )


def _narrowed_routes(
    written: Iterable[Route], planned: Iterable[Route], unchanged: Collection[str]
) -> tuple[Route, ...]:
    """One that has changed or gone keeps its prefix, lest its requests fall to a shorter one."""
    old, new = ({each.path_prefix: each for each in side} for side in (written, planned))
    routes = []
    for prefix, route in (old | new).items():
        kept = unchanged if old.get(prefix) == new.get(prefix) else ()
        parts = {"backend": route.backend, "policy": route.policy}
        routes.append(route.model_copy(update={n: None for n, k in parts.items() if k not in kept}))
    return tuple(routes)


def _narrowed_signer(old: PinnedSigner, new: PinnedSigner) -> PinnedSigner:
    pairs = ((first, second) for first in old.delegations for second in new.delegations)
    return PinnedSigner(
        public_key=old.public_key,
        signs_leases=old.signs_leases and new.signs_leases,
        not_before=max(old.not_before, new.not_before),
        not_after=min(old.not_after, new.not_after),
        delegations=tuple(filter(None, (_shared(*pair) for pair in pairs))),
        inspected=tuple(dict.fromkeys((*old.inspected, *new.inspected))),
    )


def _shared(old: PinnedDelegation, new: PinnedDelegation) -> PinnedDelegation | None:
    """A delegation whose networks have changed counts for nothing until the change is written."""
    if (old.destination, old.networks) != (new.destination, new.networks):
        return None
    times = {
        "not_before": max(old.not_before, new.not_before),
        "not_after": min(old.not_after, new.not_after),
    }
    return old.model_copy(update=times)
