"""Where each AccessPolicy stands, and what each Gateway is given to judge access from.

One that is not in force permits nothing, and lifts none of its forbids.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

from gatepass.access.catalogue import Access, PolicyText, Reachable
from gatepass.access.statements import narrowed_text
from gatepass.permissions.claims import EVERYONE
from gatepass.resources.access import AccessTerms, ApprovalSettings
from gatepass.resources.access_policy import AccessPolicy, AccessPolicySpec
from gatepass.resources.backend import Backend
from gatepass.resources.base import Ref
from gatepass.resources.db_service import DBService
from gatepass.resources.gateway import Gateway
from gatepass_operator.plan.claimants import Claimant, Setting, warnings_of
from gatepass_operator.plan.claims import attachment_fault, rank, signers_for
from gatepass_operator.plan.gateways import default_gateway
from gatepass_operator.plan.services import reach_of
from gatepass_operator.plan.stand_ins import InvalidAccessPolicy
from gatepass_operator.plan.status import Fault, Status, StatusReason, status_of

StoredPolicy = AccessPolicy | InvalidAccessPolicy

_TENANT_LIMITS = {
    "statements": 256,
    "bytes of Cedar": 128 << 10,
    # Each may be compared with every character of a caller's text.
    "characters after a `*` in `like`": 1024,
}
_ALL_TENANTS_BYTES = 8 << 20


@dataclass(frozen=True)
class PlannedPolicy:
    resource: StoredPolicy
    gateway: str
    carried: PolicyText | None
    """None if there can be nothing for it to govern."""
    fault: Fault | None = None

    @property
    def status(self) -> Status:
        faults = [self.fault] if self.fault else []
        own = [Fault(StatusReason.IN_FORCE, why, at) for at, why in warnings_of(self.resource)]
        return status_of(faults, f"Gateway {self.gateway} applies it", own)


def resolve_policies(
    policies: Iterable[StoredPolicy], setting: Setting
) -> dict[Ref, PlannedPolicy]:
    """The older go first, so that it is a newcomer that does not fit."""
    admin, spent = setting.settings.admin_namespace, Counter[str]()
    return {
        each.ref: _planned(each, setting, spent)
        for each in sorted(policies, key=lambda each: rank(each, admin))
    }


def _planned(policy: StoredPolicy, setting: Setting, spent: Counter[str]) -> PlannedPolicy:
    namespace, default = policy.metadata.namespace, default_gateway(setting.gateways)
    named = (policy.spec if isinstance(policy, AccessPolicy) else policy).gateway_ref or default
    # A slip in the Gateway's name must not take its forbids away.
    gateway = named if named in setting.gateways else default
    signers = signers_for(namespace, setting)
    if signers == []:
        message = f"no SigningKey lists namespace {namespace}"
        return PlannedPolicy(policy, gateway, None, Fault(StatusReason.NOT_DELEGATED, message))
    fault = attachment_fault(named, namespace, setting)
    if fault and fault.reason is StatusReason.NAMESPACE_NOT_ALLOWED:
        return PlannedPolicy(policy, gateway, None, fault)
    governs = EVERYONE if signers is None else namespace
    unknown = PolicyText(name=f"{namespace}/{policy.metadata.name}", governs=governs, text=None)
    spec = policy.spec if isinstance(policy, AccessPolicy) else policy.last
    if spec is None:
        unreadable = Fault(StatusReason.INVALID, "it cannot be read")
        return PlannedPolicy(policy, gateway, unknown, _closing(unreadable))
    if signers is not None and (excess := _spend(namespace, spec, spent)):
        return PlannedPolicy(policy, gateway, unknown, _closing(excess))
    text = spec.cedar
    if isinstance(policy, InvalidAccessPolicy):
        fault = Fault(StatusReason.INVALID, "it is not in force")
    if fault:
        text = narrowed_text(text, "")
        fault = replace(fault, message=f"{fault.message}; its forbids apply on Gateway {gateway}")
    return PlannedPolicy(policy, gateway, unknown.model_copy(update={"text": text}), fault)


def _closing(fault: Fault) -> Fault:
    return replace(fault, message=f"{fault.message}, so all that it governs is refused")


def _spend(namespace: str, spec: AccessPolicySpec, spent: Counter[str]) -> Fault | None:
    rules, size = spec.rules, len(spec.cedar.encode())
    own = len(rules), size, sum(rule.search_cost for rule in rules)
    costs = {
        f"namespace {namespace} has more than {limit:,} {what}": (cost, limit)
        for cost, (what, limit) in zip(own, _TENANT_LIMITS.items(), strict=True)
    }
    costs[f"tenants have more than {_ALL_TENANTS_BYTES:,} bytes of Cedar"] = (
        size,
        _ALL_TENANTS_BYTES,
    )
    for excess, (cost, limit) in costs.items():
        if spent[excess] + cost > limit:
            return Fault(StatusReason.TOO_LARGE, excess, ("spec", "cedar"))
    spent.update({excess: cost for excess, (cost, _) in costs.items()})
    return None


def access_for(
    gateway: Gateway,
    policies: Iterable[PlannedPolicy],
    claimants: Collection[Claimant],
    setting: Setting,
) -> Access | None:
    """None if it uses none of this, so that the last release can read its bundle."""
    name, spec = gateway.metadata.name, gateway.spec
    carried = tuple(_carried(each for each in policies if each.gateway == name))
    if not (carried or spec.login or spec.approvals != ApprovalSettings()):
        return None
    served = (each for each in claimants if each.service and each.gateway == name)
    resources = (
        _reachable(each.resource, spec.approvals, setting)
        for each in served
        if isinstance(each.resource, DBService | Backend)
    )
    return Access(
        login=spec.login,
        approvals=spec.approvals,
        policies=carried,
        resources={each.key: each for each in resources},
    )


def _carried(policies: Iterable[PlannedPolicy]) -> Iterator[PolicyText]:
    """One policy closes a namespace as well as a thousand would."""
    closed = set[str]()
    for text in filter(None, (each.carried for each in policies)):
        if text.text is not None or text.governs not in closed:
            yield text
        if text.text is None:
            closed.add(text.governs)


def _reachable(
    resource: DBService | Backend, approvals: ApprovalSettings, setting: Setting
) -> Reachable:
    metadata, terms = resource.metadata, resource.spec.access or AccessTerms()
    particular: Mapping[str, object]
    if isinstance(resource, Backend):
        spec = resource.spec
        particular = {
            "kind": spec.kind,
            "destination": resource.internal_name,
            "upstream": spec.url.destination if spec.url else None,
            "hosts": spec.hosts,
        }
    else:
        upstream, signers = resource.spec.upstream, signers_for(metadata.namespace, setting)
        reach = () if resource.spec.connector else reach_of(upstream, signers)
        particular = {"kind": "postgres", "destination": upstream, "reach": reach}
    return Reachable.model_validate(
        {
            "key": str(resource.ref),
            "namespace": metadata.namespace,
            "name": metadata.name,
            "labels": dict(sorted(metadata.labels.items())),
            "environment": terms.environment,
            "approvals": approvals.threshold(terms),
            "sets_approvals": terms.approvals is not None,
            **particular,
        }
    )
