"""What runs in a cluster, for a rotation to wait for."""

from collections.abc import AsyncIterator

from gatepass.pki.certificates import Role
from gatepass.pki.keyring import Lineage, trusted_in
from gatepass.pki.trust import bundle_pem
from gatepass.resources.fields import write_base64
from gatepass_operator.authority.enrolments import pod_holder
from gatepass_operator.kubernetes import names
from gatepass_operator.kubernetes.api import (
    CONFIG_MAP,
    MUTATING_WEBHOOKS,
    POD,
    VALIDATING_WEBHOOKS,
    Api,
)
from gatepass_operator.kubernetes.objects import stored_bundles
from gatepass_operator.rotation.waiting import Estate, Laggard, Party

_OURS = (Role.AUTHORITY, Role.OPERATOR, Role.GATEWAY)


async def cluster_estate(api: Api, namespace: str, lineage: Lineage) -> Estate:
    processes, pods = [], set()
    async for page in api.pages(POD, labelSelector=names.ROLE_LABEL):
        for pod in page["items"]:
            about, phase = pod["metadata"], pod.get("status", {}).get("phase")
            if phase in ("Succeeded", "Failed") or "deletionTimestamp" in about:
                continue
            pods.add(pod_holder(about["namespace"], about["name"], about["uid"]))
            role, name = about["labels"][names.ROLE_LABEL], about["name"]
            if about["namespace"] == namespace and role in _OURS and phase == "Running":
                processes.append(Party(f"{role} {name}", Role(role), instance=name))
    stored = await api.items(CONFIG_MAP, namespace, labelSelector=names.GATEWAY_LABEL)
    bundles = list(stored_bundles(stored).values())
    webhooks = [each async for each in _webhooks(api, lineage)]
    return Estate(processes, pods, bundles, is_planning=True, laggards=webhooks)


async def _webhooks(api: Api, lineage: Lineage) -> AsyncIterator[Laggard]:
    wanted = write_base64(bundle_pem(trusted_in(lineage)))
    for kind in (MUTATING_WEBHOOKS, VALIDATING_WEBHOOKS):
        webhooks = (await api.find(kind, "", names.WEBHOOKS) or {}).get("webhooks", ())
        if any(each["clientConfig"].get("caBundle") != wanted for each in webhooks):
            yield Laggard(f"{kind.name} {names.WEBHOOKS}", "does not have the present list of CAs")
