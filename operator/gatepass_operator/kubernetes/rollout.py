"""One Gateway: keeping its children as they should be, and its replicas up to date."""

from collections.abc import Awaitable, Sequence
from contextlib import suppress

from gatepass.errors import GatepassError, InvalidValueError
from gatepass.logs import get_logger
from gatepass.permissions.bundle import Bundle
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import Role
from gatepass.resources.gateway import Gateway
from gatepass.times import utc_now
from gatepass_operator.authority.client import AuthorityClient
from gatepass_operator.kubernetes.api import ApiError, Object
from gatepass_operator.kubernetes.children import Children
from gatepass_operator.kubernetes.cluster import Cluster
from gatepass_operator.kubernetes.delivery import Delivery, Revisions
from gatepass_operator.kubernetes.objects import Pod, secret_values
from gatepass_operator.kubernetes.replicas import Replica, Replicas
from gatepass_operator.kubernetes.workloads import CREDENTIAL, Workload

_REMEMBERED_REVISIONS = 512

log = get_logger()


class Rollout:
    """Editions number the deliveries as they are planned: unlike revisions, they have an order."""

    def __init__(
        self, workload: Workload, cluster: Cluster, authority: AuthorityClient, pods: Replicas
    ) -> None:
        self._cluster = cluster
        self._authority = authority
        self._pods = pods
        self._name = workload.gateway.metadata.name
        self._namespace = workload.gateway.metadata.namespace
        self._editions: dict[str, int] = {}
        # As of the last step that has finished.
        self.workload = workload
        self.revisions = Revisions("", "")
        self.replicas: Sequence[Replica] = ()
        self.errors: Sequence[str] = ()
        self.cluster_ips: Sequence[str] = ()

    @property
    def deployment(self) -> Object:
        return self._live(self._cluster.deployments) or {}

    @property
    def loaded_edition(self) -> int | None:
        """What every replica that may be serving has reached. None if there is none."""
        serving = (each.loaded or ("",) for each in self.replicas if each.may_serve)
        return min((self._editions.get(part, 0) for each in serving for part in each), default=None)

    @property
    def is_behind(self) -> bool:
        return any(each.loaded not in (None, self.revisions) for each in self.replicas)

    async def step(self, workload: Workload, delivery: Delivery, edition: int) -> None:
        for revision in delivery.revisions:
            self._remember(revision, edition)
        # The bundle goes first and by itself: nothing that is wrong elsewhere may hold it up.
        errors = await _errors_of(self._ensure_bundle(workload, delivery.bundle))
        secrets = workload.claims_secret(delivery.secrets)
        errors += await _errors_of(self._cluster.secrets.ensure(secrets))
        replicas = await self._pods.refresh(self._running_pods(), delivery.revisions)
        errors += await self._ensure_children(workload)
        for error in set(errors) - set(self.errors):
            log.error("cannot apply a Gateway", gateway=self._name, error=error)
        self.workload, self.revisions = workload, delivery.revisions
        self.replicas, self.errors = replicas, errors

    def _remember(self, revision: str, edition: int) -> None:
        self._editions.pop(revision, None)
        self._editions[revision] = edition
        if len(self._editions) > _REMEMBERED_REVISIONS:
            del self._editions[next(iter(self._editions))]

    def _live(self, children: Children) -> Object | None:
        return children.cache.items.get((self._namespace, self.workload.name))

    def _running_pods(self) -> dict[str, Pod]:
        return {
            name: pod
            for (namespace, name), pod in self._cluster.pods.items.items()
            if (namespace, pod.gateway) == (self._namespace, self._name) and not pod.has_ended
        }

    async def _ensure_bundle(self, workload: Workload, bundle: Bundle) -> None:
        config_maps, parts = self._cluster.config_maps, workload.config_maps(bundle.as_json)
        for part in reversed(parts):  # the index last
            await config_maps.ensure(part)
        for name in workload.part_names[len(parts) :]:
            if (self._namespace, name) in config_maps.cache.items:
                await config_maps.delete((self._namespace, name))

    async def _ensure_children(self, workload: Workload) -> list[str]:
        cluster = self._cluster
        stored = cluster.custom[Gateway.kind].items.get((self._namespace, self._name))
        if stored is None or stored.resource is None:
            return []  # an invalid Gateway's children stay as they are
        self.cluster_ips = self.cluster_ips or stored.status.get("addresses", ())
        return [
            *await _errors_of(self._ensure_secret(workload)),
            *await _errors_of(self._ensure_service(workload.service)),
            *await _errors_of(self._ensure_routes_service(workload)),
            *await _errors_of(cluster.deployments.ensure(workload.deployment)),
            *await _errors_of(cluster.disruption_budgets.ensure(workload.disruption_budget)),
        ]

    async def _ensure_secret(self, workload: Workload) -> None:
        credential = held = self._stored_credential()
        if not credential or not self._authority.is_current(
            credential, Role.GATEWAY, workload.hosts
        ):
            # Through a rotation it keeps its key, by which replicas know their open streams.
            key = held.key if held and utc_now() < held.renew_at else None
            credential = await self._authority.issue(Role.GATEWAY, workload.hosts, key)
        await self._cluster.secrets.ensure(workload.secret(credential.to_pem()))
        if held is not None and credential is not held:
            await self._pods.hurry(self._running_pods())

    def _stored_credential(self) -> Credential | None:
        pem = secret_values(self._live(self._cluster.secrets) or {}).get(CREDENTIAL, b"")
        try:
            return Credential.from_pem(pem)
        except InvalidValueError:
            return None

    async def _ensure_service(self, wanted: Object) -> None:
        """Running agents have its address and no DNS, so a deleted Service gets that back."""
        services = self._cluster.services
        if self.cluster_ips and self._live(services) is None:
            address = {"clusterIP": self.cluster_ips[0], "clusterIPs": self.cluster_ips}
            with suppress(ApiError):
                await services.ensure({**wanted, "spec": wanted["spec"] | address})
        self.cluster_ips = (await services.ensure(wanted))["spec"].get("clusterIPs", ())

    async def _ensure_routes_service(self, workload: Workload) -> None:
        services, key = self._cluster.services, (self._namespace, workload.routes_service_name)
        if workload.routes_service is not None:
            await services.ensure(workload.routes_service)
        elif key in services.cache.items:
            await services.delete(key)


async def _errors_of(step: Awaitable[object]) -> list[str]:
    try:
        await step
    except GatepassError as error:
        return [str(error)]
    return []
