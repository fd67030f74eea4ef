"""Who holds each destination, and how much of each budget is spent."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace

from gatepass.destinations import Destination
from gatepass.permissions.claims import EVERYONE, Claim, Standing
from gatepass.resources.aauth_policy import AAuthPolicy
from gatepass.resources.base import FieldPath
from gatepass_operator.plan.claimants import Claimant
from gatepass_operator.plan.leases import Settings
from gatepass_operator.plan.status import Fault, StatusReason

_ENTRY_BYTES = 120  # at most: its route and the names of its fields
_CERTIFICATE_BYTES = 1080  # at most: with its key, and without its names


class Ledger:
    """Claimants enter in the order of their rank."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._holders: dict[tuple[str, Destination | None], Claim] = {}
        self._admin_urls: dict[Destination | None, Claim] = {}
        self._claimants = Counter[str]()
        self._policies = Counter[str]()
        self._bytes = Counter[str]()

    def enter(self, claimant: Claimant, fields: Mapping[Destination, FieldPath]) -> Claimant:
        for claim in claimant.claims:
            if claim.destination and (holder := self._holder(claim)):
                message = f"{holder.key} claims {claim.destination} already"
                fault = Fault(StatusReason.CONFLICT, message, fields[claim.destination])
                rest = tuple(
                    each for each in claimant.claims if each.destination != claim.destination
                )
                # No other fault matters until this one is mended.
                others = [each for each in claimant.faults if each.reason is StatusReason.CONFLICT]
                claimant = replace(claimant, claims=rest, faults=()).failing(*others, fault)
        claimant = self._counted(claimant) or self._surplus(claimant) or self._weighed(claimant)
        for claim in claimant.claims:
            if claim.is_url:
                if claim.callers == EVERYONE:
                    self._admin_urls.setdefault(claim.destination, claim)
            elif not (claim.destination and claim.destination.is_internal):
                self._holders[claim.callers, claim.destination] = claim
        return claimant

    def _holder(self, claim: Claim) -> Claim | None:
        """A `url` may be shared within a namespace, but no tenant shares the administrator's."""
        own = None if claim.is_url else self._holders.get((claim.callers, claim.destination))
        if claim.callers == EVERYONE:
            return own
        admins = self._holders.get((EVERYONE, claim.destination))
        return admins or self._admin_urls.get(claim.destination) or own

    def _counted(self, claimant: Claimant) -> Claimant | None:
        """What becomes of one too many. A single claim stands for all of those."""
        tenant, most = claimant.resource.metadata.namespace, self._settings.claims_per_namespace
        if not claimant.claims or tenant == self._settings.admin_namespace:
            return None
        self._claimants[tenant] += 1
        if self._claimants[tenant] <= most:
            return None
        message = (
            f"namespace {tenant} has more than {most} DBServices and Backends; until it has "
            "fewer, its callers reach only what is served"
        )
        everything = {"callers": tenant, "destination": None, "is_url": False}
        rest = claimant.claims[0].unserved(Standing.FAULTY).model_copy(update=everything)
        claims = () if (tenant, None) in self._holders else (rest,)
        fault = Fault(StatusReason.TOO_MANY_CLAIMS, message)
        return Claimant(claimant.resource, claimant.gateway, claims, (fault,))

    def _surplus(self, claimant: Claimant) -> Claimant | None:
        """What becomes of one policy too many. It keeps its routes, as any faulty one does."""
        tenant, most = claimant.resource.metadata.namespace, self._settings.claims_per_namespace
        if claimant.resource.kind != AAuthPolicy.kind or tenant == self._settings.admin_namespace:
            return None
        self._policies[tenant] += 1
        if self._policies[tenant] <= most:
            return None
        message = f"namespace {tenant} has more than {most} AAuthPolicies"
        return replace(claimant, faults=()).failing(Fault(StatusReason.TOO_MANY_CLAIMS, message))

    def _weighed(self, claimant: Claimant) -> Claimant:
        costs = list(self._costs(claimant))
        for what, size, limit in costs:
            if self._bytes[what] + size > limit:
                message = f"{what} would take more than {limit:,} bytes"
                return claimant.failing(Fault(StatusReason.TOO_MANY_CLAIMS, message))
        self._bytes.update({what: size for what, size, _ in costs})
        return claimant

    def _costs(self, claimant: Claimant) -> Iterator[tuple[str, int, int]]:
        """Each budget that it draws on, how much, and its limit."""
        if claimant.service is None:
            return
        settings, gateway = self._settings, f"Gateway {claimant.gateway}"
        namespace = claimant.resource.metadata.namespace
        is_tenant = namespace != settings.admin_namespace
        if is_tenant:
            labels = claimant.resource.metadata.labels.items()  # they travel for policies to read
            size = len(claimant.service.as_json) + sum(len(k) + len(v) for k, v in labels)
            share = settings.claimed_bytes_per_namespace
            yield f"the specs of namespace {namespace}", size, share
            yield f"tenants' specs on {gateway}", size, settings.claimed_bytes
        if (hosts := claimant.certified_hosts) or claimant.credentials:
            size = _ENTRY_BYTES + len(claimant.key) + len(json.dumps(dict(claimant.credentials)))
            size += sum(_CERTIFICATE_BYTES + 3 * (len(host) + 5) for host in hosts)
            if is_tenant:
                share = settings.secret_bytes_per_namespace
                yield f"the secrets of namespace {namespace}", size, share
            yield f"the secrets of {gateway}", size, settings.secret_bytes
