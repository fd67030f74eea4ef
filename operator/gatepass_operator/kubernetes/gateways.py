"""Keeping each Gateway's children as they should be, and its bundle on its replicas."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import aiohttp

from gatepass.errors import GatepassError, InvalidValueError
from gatepass.logs import get_logger
from gatepass.permissions.bundle import Bundle
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import Role
from gatepass.resources.base import Ref
from gatepass.resources.fields import parse_base64
from gatepass.resources.gateway import Gateway
from gatepass.service import wait_for_event
from gatepass_operator.authority.client import AuthorityClient
from gatepass_operator.kubernetes.api import ApiError, Object
from gatepass_operator.kubernetes.cluster import Cluster
from gatepass_operator.kubernetes.replicas import Replica, Replicas
from gatepass_operator.kubernetes.settings import ClusterSettings
from gatepass_operator.kubernetes.workloads import CREDENTIAL, Workload
from gatepass_operator.reconciler import Outcome

_WHILE_BEHIND_SECONDS = 0.1
_AFTER_ERROR_SECONDS = 2.0
_AT_REST_SECONDS = 10.0
_REMEMBERED_REVISIONS = 256

log = get_logger()


@dataclass
class Rollout:
    """How far one Gateway has got. An edition counts the plans whose bundles differed."""

    workload: Workload
    pods: Replicas
    editions: dict[str, int] = field(default_factory=dict)
    """The latest edition of each recent revision."""
    revision: str = ""
    replicas: Sequence[Replica] = ()
    errors: Sequence[str] = ()
    deployment: Object = field(default_factory=dict)
    cluster_ips: Sequence[str] = ()

    @property
    def loaded_edition(self) -> int | None:
        """What every replica that may be serving has reached. None if there is none."""
        serving = (each for each in self.replicas if each.may_serve)
        return min((self.editions.get(each.revision or "", 0) for each in serving), default=None)

    @property
    def is_behind(self) -> bool:
        return any(each.revision not in (None, self.revision) for each in self.replicas)


class GatewayController:
    def __init__(
        self, cluster: Cluster, settings: ClusterSettings, authority: AuthorityClient
    ) -> None:
        self._cluster = cluster
        self._settings = settings
        self._authority = authority
        self._outcome: Outcome | None = None
        self._edition, self._edition_at = 0, 0.0
        self._wake = asyncio.Event()
        self.rollouts: dict[str, Rollout] = {}
        self.on_progress: Callable[[], None] = lambda: None

    def use(self, outcome: Outcome) -> int:
        """Returns the edition that replicas need for the outcome to be in force."""
        if self._outcome is None or _essence(outcome) != _essence(self._outcome):
            self._edition, self._edition_at = self._edition + 1, time.monotonic()
            self._wake.set()
        self._outcome = outcome
        return self._edition

    def notice(self, ref: Ref) -> None:
        if ref.namespace == self._settings.namespace:
            self._wake.set()

    async def run(self) -> None:
        async with aiohttp.ClientSession() as session:
            pause = _AT_REST_SECONDS
            while True:
                await wait_for_event(self._wake, pause)
                self._wake.clear()
                if self._outcome is not None:
                    pause = await self._reconcile(self._outcome, self._edition, session)

    async def _reconcile(
        self, outcome: Outcome, edition: int, session: aiohttp.ClientSession
    ) -> float:
        namespace, rollouts = self._settings.namespace, {}
        for name, bundle in outcome.bundles.items():
            gateway, rollout = (
                outcome.plan.gateways[Ref(Gateway.kind, namespace, name)],
                self.rollouts.get(name),
            )
            if rollout is None:
                rollout = Rollout(
                    Workload(gateway, self._settings),
                    Replicas(self._cluster.api, session, namespace),
                )
            rollouts[name] = rollout
            await self._advance(rollout, gateway, bundle, edition)
        self.rollouts = rollouts
        self.on_progress()
        if any(each.is_behind for each in rollouts.values()):
            # Quick while a bundle is on its way, and slower if it turns out not to be.
            return min(
                _WHILE_BEHIND_SECONDS + (time.monotonic() - self._edition_at) / 10, _AT_REST_SECONDS
            )
        is_unsettled = any(
            each.errors or each.loaded_edition != edition for each in rollouts.values()
        )
        return _AFTER_ERROR_SECONDS if is_unsettled else _AT_REST_SECONDS

    async def _advance(
        self, rollout: Rollout, gateway: Gateway, bundle: Bundle, edition: int
    ) -> None:
        name, namespace = gateway.metadata.name, self._settings.namespace
        workload = (
            rollout.workload
            if rollout.workload.gateway == gateway
            else Workload(gateway, self._settings)
        )
        rollout.editions.pop(bundle.revision, None)
        rollout.editions[bundle.revision] = edition
        if len(rollout.editions) > _REMEMBERED_REVISIONS:
            del rollout.editions[next(iter(rollout.editions))]

        # The bundle goes first and by itself: nothing that is wrong elsewhere may hold it up.
        errors = await _errors_of(self._ensure_bundle(workload, bundle))
        pods = {
            pod_name: pod
            for (pod_namespace, pod_name), pod in self._cluster.pods.items.items()
            if pod.gateway == name and pod_namespace == namespace and not pod.has_ended
        }
        replicas = await rollout.pods.refresh(pods, bundle.revision)
        stored = self._cluster.custom[Gateway.kind].items.get((namespace, name))
        if stored is not None and stored.resource is not None:
            rollout.cluster_ips = rollout.cluster_ips or stored.status.get("addresses", ())
            errors += await _errors_of(self._ensure_secret(workload))
            errors += await _errors_of(self._ensure_service(workload, rollout))
            errors += await _errors_of(self._cluster.deployments.ensure(workload.deployment))
            errors += await _errors_of(
                self._cluster.disruption_budgets.ensure(workload.disruption_budget)
            )
        for error in set(errors) - set(rollout.errors):
            log.error("cannot apply a Gateway", gateway=name, error=error)
        rollout.workload, rollout.revision, rollout.replicas, rollout.errors = (
            workload,
            bundle.revision,
            replicas,
            errors,
        )
        rollout.deployment = self._cluster.deployments.cache.items.get(
            (namespace, workload.name), {}
        )

    async def _ensure_bundle(self, workload: Workload, bundle: Bundle) -> None:
        config_maps, parts = self._cluster.config_maps, workload.config_maps(bundle.as_json)
        for part in reversed(parts):  # the index last
            await config_maps.ensure(part)
        for name in workload.part_names[len(parts) :]:
            if (self._settings.namespace, name) in config_maps.cache.items:
                await config_maps.delete((self._settings.namespace, name))

    async def _ensure_secret(self, workload: Workload) -> None:
        secrets, credential = self._cluster.secrets, None
        live = secrets.cache.items.get((self._settings.namespace, workload.name), {})
        with suppress(InvalidValueError):
            credential = Credential.from_pem(parse_base64(live.get("data", {}).get(CREDENTIAL, "")))
        if credential is None or not self._authority.is_current(
            credential, Role.GATEWAY, workload.hosts
        ):
            credential = await self._authority.issue(Role.GATEWAY, workload.hosts)
        await secrets.ensure(workload.secret(credential.to_pem()))

    async def _ensure_service(self, workload: Workload, rollout: Rollout) -> None:
        """Running agents have its address and no DNS, so a deleted Service gets that back."""
        services, wanted = self._cluster.services, workload.service
        if (
            rollout.cluster_ips
            and (self._settings.namespace, workload.name) not in services.cache.items
        ):
            address = {"clusterIP": rollout.cluster_ips[0], "clusterIPs": rollout.cluster_ips}
            with suppress(ApiError):
                await services.ensure({**wanted, "spec": wanted["spec"] | address})
        rollout.cluster_ips = (await services.ensure(wanted))["spec"].get("clusterIPs", ())


def _essence(outcome: Outcome) -> object:
    return outcome.plan.gateways, {name: each.revision for name, each in outcome.bundles.items()}


async def _errors_of(step: Awaitable[object]) -> list[str]:
    try:
        await step
    except GatepassError as error:
        return [str(error)]
    return []
