"""The loop that moves every Gateway's rollout along."""

import asyncio
import time
from collections.abc import Callable, Mapping

import aiohttp

from gatepass.resources.base import Ref
from gatepass.resources.gateway import Gateway
from gatepass.service import wait_for_event
from gatepass_operator.authority.client import AuthorityClient
from gatepass_operator.kubernetes.cluster import Cluster
from gatepass_operator.kubernetes.delivery import Delivery
from gatepass_operator.kubernetes.replicas import Replicas
from gatepass_operator.kubernetes.rollout import Rollout
from gatepass_operator.kubernetes.settings import ClusterSettings
from gatepass_operator.kubernetes.workloads import Workload
from gatepass_operator.reconciler import Outcome

_WHILE_BEHIND_SECONDS = 0.1
_AFTER_ERROR_SECONDS = 2.0
_AT_REST_SECONDS = 10.0


class GatewayController:
    def __init__(
        self, cluster: Cluster, settings: ClusterSettings, authority: AuthorityClient
    ) -> None:
        self._cluster = cluster
        self._settings = settings
        self._authority = authority
        self._gateways: Mapping[Ref, Gateway] = {}
        self._deliveries: Mapping[str, Delivery] = {}
        self._edition, self._edition_at = 0, 0.0
        self._wake = asyncio.Event()
        self.rollouts: dict[str, Rollout] = {}
        self.on_progress: Callable[[], None] = lambda: None

    def use(self, outcome: Outcome) -> int:
        """Returns the edition that replicas need for the outcome to be in force."""
        plan, before = outcome.plan, self._essence()
        self._gateways = plan.gateways
        self._deliveries = {
            name: Delivery.of(bundle, plan.secrets[name], self._settings.namespace)
            for name, bundle in outcome.bundles.items()
        }
        if not self._edition or self._essence() != before:
            self._edition, self._edition_at = self._edition + 1, time.monotonic()
            self._wake.set()
        return self._edition

    @property
    def left_out(self) -> set[Ref]:
        return {ref for each in self._deliveries.values() for ref in each.left_out}

    def notice(self, ref: Ref) -> None:
        if ref.namespace == self._settings.namespace:
            self._wake.set()

    async def run(self) -> None:
        async with aiohttp.ClientSession() as session:
            while True:
                await wait_for_event(self._wake, self._pause())
                self._wake.clear()
                if self._edition:
                    await self._step_all(session)
                    self.on_progress()

    def _essence(self) -> object:
        return self._gateways, {name: each.revisions for name, each in self._deliveries.items()}

    async def _step_all(self, session: aiohttp.ClientSession) -> None:
        # `use` may replace these while a step waits.
        gateways, deliveries, edition = self._gateways, self._deliveries, self._edition
        namespace, rollouts = self._settings.namespace, {}
        for name, delivery in deliveries.items():
            rollout = self.rollouts.get(name)
            workload = self._workload(gateways[Ref(Gateway.kind, namespace, name)])
            if rollout is None:
                pods = Replicas(self._cluster.api, session, namespace)
                rollout = Rollout(workload, self._cluster, self._authority, pods)
            await rollout.step(workload, delivery, edition)
            rollouts[name] = rollout
        self.rollouts = rollouts

    def _workload(self, gateway: Gateway) -> Workload:
        rollout = self.rollouts.get(gateway.metadata.name)
        if rollout is not None and rollout.workload.gateway == gateway:
            return rollout.workload
        return Workload(gateway, self._settings)

    def _pause(self) -> float:
        rollouts = self.rollouts.values()
        if any(each.is_behind for each in rollouts):
            # Quick while a bundle is on its way, and slower if it turns out not to be.
            waited = time.monotonic() - self._edition_at
            return min(_WHILE_BEHIND_SECONDS + waited / 10, _AT_REST_SECONDS)
        if any(each.errors or each.loaded_edition != self._edition for each in rollouts):
            return _AFTER_ERROR_SECONDS
        return _AT_REST_SECONDS
