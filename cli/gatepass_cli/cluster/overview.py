"""What `gatepass status` finds in a cluster."""

from collections.abc import AsyncIterator

from gatepass.errors import GatepassError
from gatepass.resources.base import Ref
from gatepass.resources.gateway import Gateway
from gatepass.resources.kinds import CUSTOM_KINDS
from gatepass_cli.cluster.access import current_access, installation_namespace
from gatepass_cli.installation import Overview
from gatepass_operator.kubernetes import names
from gatepass_operator.kubernetes.api import (
    DEPLOYMENT,
    NAMESPACE,
    NETWORK_POLICY,
    Api,
    ApiError,
    Kind,
    connect,
)
from gatepass_operator.kubernetes.cache import key_of
from gatepass_operator.kubernetes.conditions import ready_condition
from gatepass_operator.kubernetes.objects import Custom, reduce_custom
from gatepass_operator.plan.reports import Report
from gatepass_operator.plan.status import Status, StatusReason


async def cluster_overview() -> Overview:
    async with connect(current_access()) as api:
        namespace, resources = await installation_namespace(api), await read_resources(api)
        gateways = [
            {
                "name": ref.name,
                "revision": each.status.get("revision", ""),
                "pods": each.status.get("pods", []),
            }
            for ref, each in resources.items()
            if (ref.kind, ref.namespace) == (Gateway.kind, namespace)
        ]
        problems = [] if gateways else [f"there is no Gateway in {namespace}"]
        problems += [each async for each in _role_problems(api, namespace)]
        problems += [each async for each in _boundary_problems(api)]
        return Overview([report_of(*each) for each in resources.items()], gateways, problems)


async def read_resources(api: Api) -> dict[Ref, Custom]:
    """An installation of an earlier release lacks the later kinds."""
    found = {}
    for model in CUSTOM_KINDS:
        try:
            for body in await api.items(Kind.of(model)):
                found[Ref(model.kind, *key_of(body))] = reduce_custom(body, None)
        except ApiError as error:
            if error.status != 404:
                raise
            if model is Gateway:
                raise GatepassError(
                    "Gatepass is not installed in the current kubeconfig's cluster"
                ) from None
    return found


def report_of(ref: Ref, stored: Custom) -> Report:
    condition = ready_condition(stored.status)
    if condition.get("observedGeneration") != stored.generation:
        status = Status(StatusReason.PENDING, "the operator has not seen this version of it")
        return Report.of(ref, stored.resource, status)
    known = {reason.value: reason for reason in StatusReason}
    reason = known.get(
        condition.get("reason", ""), StatusReason.PENDING
    )  # a later operator may know more
    return Report.of(ref, stored.resource, Status(reason, condition.get("message", "")))


async def _role_problems(api: Api, namespace: str) -> AsyncIterator[str]:
    for name in (names.OPERATOR, names.AUTHORITY):
        deployment = await api.find(DEPLOYMENT, namespace, name) or {}
        wanted = deployment.get("spec", {}).get("replicas", 0)
        ready = deployment.get("status", {}).get("readyReplicas", 0)
        if ready == 0 and name == names.OPERATOR:
            yield f"{name} has no ready replica, so these statuses may be out of date"
        elif ready < max(wanted, 1):
            yield f"{name} has {ready} of {wanted} replicas ready"


async def _boundary_problems(api: Api) -> AsyncIterator[str]:
    """NetworkPolicies add up, so any other that allows egress is a way round the gateway."""
    labelled = await api.items(NAMESPACE, labelSelector=f"{names.INJECT_LABEL}=enabled")
    policies = {key_of(each): each["spec"] for each in await api.items(NETWORK_POLICY)}
    namespaces = {
        each["metadata"]["name"] for each in labelled if "deletionTimestamp" not in each["metadata"]
    }
    for namespace in sorted(namespaces):
        if (namespace, names.EGRESS_POLICY) not in policies:
            yield f"namespace {namespace} has no NetworkPolicy {names.EGRESS_POLICY}"
    for (namespace, name), spec in policies.items():
        allows_egress = spec.get("egress") and "Egress" in spec.get("policyTypes", ())
        if namespace in namespaces and name != names.EGRESS_POLICY and allows_egress:
            yield f"NetworkPolicy {namespace}/{name} lets agents go round the gateway"
