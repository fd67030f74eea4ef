"""Resources from the cluster, and plans back into it."""

import gzip
import zlib
from collections.abc import Mapping
from functools import lru_cache

from gatepass import keys
from gatepass.errors import GatepassError
from gatepass.logs import get_logger
from gatepass.permissions.bundle import Bundle
from gatepass.resources.base import Metadata, Ref, Resource
from gatepass.resources.fields import parse_base64, write_base64
from gatepass.resources.gateway import Gateway
from gatepass.resources.signing_key import SigningKey
from gatepass_operator.authority.enrolments import Enrolment, pod_of
from gatepass_operator.kubernetes import names
from gatepass_operator.kubernetes.api import CONFIG_MAP, SECRET, ApiError
from gatepass_operator.kubernetes.cluster import Cluster
from gatepass_operator.kubernetes.credentials import TenantCredentials, secrets_to_poll
from gatepass_operator.kubernetes.gateways import GatewayController
from gatepass_operator.kubernetes.objects import Custom, secret_values, stored_bundles
from gatepass_operator.kubernetes.readiness import Readiness
from gatepass_operator.kubernetes.workloads import managed
from gatepass_operator.plan.claimants import CLAIMING_KINDS
from gatepass_operator.plan.leases import Settings
from gatepass_operator.plan.revocations import Revocations, dump_revocations, load_revocations
from gatepass_operator.plan.signers import GENERATED_KEYS, Secrets, wants_generated_key
from gatepass_operator.reconciler import Outcome

_REVOCATIONS_FILE = "revocations.json.gz"
_SECRETS_PATIENCE_SECONDS = 1.0

log = get_logger()


class ClusterSource:
    def __init__(
        self,
        cluster: Cluster,
        settings: Settings,
        credentials: TenantCredentials,
        gateways: GatewayController,
        readiness: Readiness,
    ) -> None:
        self._cluster = cluster
        self._settings = settings
        self._namespace = settings.admin_namespace
        self._credentials = credentials
        # A first plan that lacked a login would close the connections that use it.
        self._patience: float | None = None
        self._gateways = gateways
        self._readiness = readiness
        self._resources: dict[Ref, Resource] = {}

    def take(self, ref: Ref) -> bool:
        """Note a change to one of our resources. Returns whether it calls for a new plan."""
        before = self._resources.pop(ref, None)
        stored = self._cluster.custom[ref.kind].items.get((ref.namespace, ref.name))
        resource = (stored.resource or _stand_in(ref, stored, before)) if stored else None
        if resource is not None:
            self._resources[ref] = resource
        return resource is not before

    def revocations(self) -> Revocations:
        stored = self._cluster.config_maps.cache.items.get((self._namespace, names.REVOCATIONS), {})
        if (text := stored.get("binaryData", {}).get(_REVOCATIONS_FILE)) is None:
            return {}
        try:
            return load_revocations(gzip.decompress(parse_base64(text)))
        except (OSError, EOFError, zlib.error):
            raise GatepassError(f"the ConfigMap {names.REVOCATIONS} is damaged") from None

    async def gather(self) -> tuple[Mapping[Ref, Resource], Secrets]:
        resources = dict(self._resources)
        custom = self._cluster.custom
        claiming = (
            each.resource for kind in CLAIMING_KINDS for each in custom[kind].items.values()
        )
        wanted = secrets_to_poll(filter(None, claiming), self._settings)
        stored = self._cluster.custom[SigningKey.kind].items.values()
        wanting = [
            each.resource
            for each in stored
            if isinstance(each.resource, SigningKey) and wants_generated_key(each.resource)
        ]
        await self._credentials.want(wanted, self._patience)
        self._patience = _SECRETS_PATIENCE_SECONDS
        generated = await self._generated_keys(wanting)
        secrets = {
            name: secret_values(body)
            for (_, name), body in self._cluster.secrets.cache.items.items()
        }
        return resources, {**secrets, **self._credentials.values(), GENERATED_KEYS: generated}

    def is_live(self, enrolment: Enrolment) -> bool:
        namespace, name, uid = pod_of(enrolment.holder) or ("", "", "")
        pod = self._cluster.pods.items.get((namespace, name))
        return pod is not None and pod.uid == uid and not pod.has_ended

    def last_bundles(self) -> Mapping[str, Bundle]:
        return stored_bundles(self._cluster.config_maps.cache.items.values())

    async def publish(self, outcome: Outcome) -> None:
        self._readiness.use(outcome, self._gateways.use(outcome))
        packed = _packed(dump_revocations(outcome.plan.revocations))
        wanted = managed(
            CONFIG_MAP, self._namespace, names.REVOCATIONS, binaryData={_REVOCATIONS_FILE: packed}
        )
        await self._cluster.config_maps.ensure(wanted)

    async def _generated_keys(self, wanting: list[SigningKey]) -> dict[str, bytes]:
        """Stored by UID, so that a SigningKey which is created anew gets a new key."""
        secrets = self._cluster.secrets
        held = secret_values(secrets.cache.items.get((self._namespace, GENERATED_KEYS), {}))
        named = {key.metadata.uid: key.metadata.name for key in wanting}
        wanted = {uid: held.get(uid) or keys.private_key_pem(keys.generate_key()) for uid in named}
        if wanted != held:
            data = {uid: write_base64(pem) for uid, pem in wanted.items()}
            try:
                await secrets.ensure(managed(SECRET, self._namespace, GENERATED_KEYS, data=data))
            except ApiError as error:
                # Those keys are missing for now. Everything else, revocation above all, goes on.
                log.error("cannot store the generated keys", error=str(error))
                wanted = held
        return {name: wanted[uid] for uid, name in named.items() if uid in wanted}


@lru_cache(maxsize=1)
def _packed(text: str) -> str:
    return write_base64(gzip.compress(text.encode(), mtime=0))


def _stand_in(ref: Ref, stored: Custom, before: Resource | None) -> Resource | None:
    """An invalid Gateway's pods go on running, and must go on getting bundles."""
    if ref.kind != Gateway.kind or not stored.problem:
        return stored.stand_in
    return before or Gateway.model_construct(
        metadata=Metadata(name=ref.name, namespace=ref.namespace, uid=stored.uid)
    )
