"""The leader's smaller duties: agents' NetworkPolicies, and the CA of the webhooks."""

import asyncio

from gatepass.logs import get_logger
from gatepass.pki.trust import Trust
from gatepass.resources.fields import write_base64
from gatepass.service import wait_for_event
from gatepass_operator.kubernetes import names
from gatepass_operator.kubernetes.api import (
    JSON_PATCH,
    MUTATING_WEBHOOKS,
    NAMESPACE,
    NETWORK_POLICY,
    VALIDATING_WEBHOOKS,
    Api,
    ApiError,
)
from gatepass_operator.kubernetes.cluster import Cluster
from gatepass_operator.kubernetes.settings import ClusterSettings
from gatepass_operator.kubernetes.workloads import egress_policy

_RETRY_SECONDS = 5.0

log = get_logger()


async def keep_egress_policies(cluster: Cluster, settings: ClusterSettings) -> None:
    changed, policies = asyncio.Event(), cluster.network_policies
    cluster.on_change(lambda _: changed.set(), NAMESPACE.name, NETWORK_POLICY.name)
    while True:
        changed.clear()
        labelled = {name: is_active for (_, name), is_active in cluster.namespaces.items.items()}
        # The policy would cut the installation, or the cluster, off from everything.
        for exempt in (settings.namespace, "kube-system"):
            labelled.pop(exempt, None)
        present = {
            namespace for namespace, name in policies.cache.items if name == names.EGRESS_POLICY
        }
        for namespace in sorted(labelled.keys() | present):
            try:
                if namespace not in labelled:
                    await policies.delete((namespace, names.EGRESS_POLICY))
                elif labelled[namespace]:
                    await policies.ensure(egress_policy(namespace, settings))
            except ApiError as error:
                log.error("cannot apply a NetworkPolicy", namespace=namespace, error=str(error))
        await wait_for_event(changed, _RETRY_SECONDS)


async def keep_ca_bundles(api: Api, trust: Trust) -> None:
    """The chart leaves `caBundle` out, so that it renders the same every time."""
    while True:
        bundle, changed = write_base64(trust.pem), trust.next_change()
        for kind in (MUTATING_WEBHOOKS, VALIDATING_WEBHOOKS):
            try:
                configuration = await api.find(kind, "", names.WEBHOOKS) or {}
                patch = [
                    {
                        "op": "add",
                        "path": f"/webhooks/{index}/clientConfig/caBundle",
                        "value": bundle,
                    }
                    for index, webhook in enumerate(configuration.get("webhooks", ()))
                    if webhook["clientConfig"].get("caBundle") != bundle
                ]
                if patch:
                    await api.call("PATCH", kind.path("", names.WEBHOOKS), patch, JSON_PATCH)
            except ApiError as error:
                log.error("cannot set a webhook's CA", kind=kind.name, error=str(error))
        await wait_for_event(changed, _RETRY_SECONDS)
