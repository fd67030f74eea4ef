"""Whether a resource is Ready: planned, written to the registry, and loaded by every gateway."""

import math
import time
from collections.abc import Callable, Iterable

from gatepass.resources.base import Ref, Resource
from gatepass.resources.gateway import Gateway
from gatepass_operator.kubernetes import names
from gatepass_operator.kubernetes.api import Object
from gatepass_operator.kubernetes.conditions import ready_condition
from gatepass_operator.kubernetes.credentials import TenantCredentials
from gatepass_operator.kubernetes.delivery import SECRET_BYTES
from gatepass_operator.kubernetes.gateways import GatewayController
from gatepass_operator.kubernetes.objects import Custom
from gatepass_operator.kubernetes.rollout import Rollout
from gatepass_operator.plan.credentials import needs_of
from gatepass_operator.plan.planner import Plan
from gatepass_operator.plan.status import Status, StatusReason
from gatepass_operator.reconciler import Outcome

_IN_FORCE = Status(StatusReason.IN_FORCE, "in force on every gateway replica")
_NO_ROOM = Status(
    StatusReason.TOO_MANY_CLAIMS,
    f"its Gateway's credentials and certificates would take more than {SECRET_BYTES:,} bytes; "
    "move some DBServices or Backends to another Gateway",
)
_WRITE_PATIENCE_SECONDS = 60.0


class Readiness:
    def __init__(self, gateways: GatewayController, credentials: TenantCredentials) -> None:
        self._gateways = gateways
        self._credentials = credentials
        self._left_out: set[Ref] = set()
        self._plan: Plan | None = None
        self._needs: dict[Ref, float] = {}
        """For each change that has not yet arrived everywhere, the edition that carries it."""
        self._unwritten: set[Ref] = set()
        self._unwritten_since = math.inf
        self._loaded: int | None = None
        self._outage: str | None = None
        """Why nothing is in force, not even what once was."""
        self.on_change: Callable[[Iterable[Ref]], None] = lambda _: None

    def use(self, outcome: Outcome, edition: int) -> None:
        left_out = self._gateways.left_out
        changed = outcome.changed | (left_out ^ self._left_out)
        self._plan, self._left_out = outcome.plan, left_out
        self._unwritten |= changed
        if outcome.is_written:
            changed, self._unwritten, self._unwritten_since = self._unwritten, set(), math.inf
        else:
            self._unwritten_since = min(self._unwritten_since, time.monotonic())
        self._needs.update(dict.fromkeys(changed, edition if outcome.is_written else math.inf))
        self._settle(changed)
        self.on_change(changed)

    def note_progress(self) -> None:
        editions = (each.loaded_edition for each in self._gateways.rollouts.values())
        loaded = min((each for each in editions if each is not None), default=None)
        if loaded != self._loaded:
            self._loaded, waiting = loaded, list(self._needs)
            self._settle(waiting)
            self.on_change(waiting)
        outage = None
        if loaded is None:
            outage = "no gateway replica is running"
        elif time.monotonic() - self._unwritten_since > _WRITE_PATIENCE_SECONDS:
            outage = "the operator cannot write to the registry"
        if self._plan is not None:
            self.on_change(self._plan.gateways if outage == self._outage else self._plan.statuses)
        self._outage = outage

    def judge(self, ref: Ref, stored: Custom) -> tuple[Status, Object] | None:
        if stored.problem:
            return Status(StatusReason.INVALID, stored.problem), {}
        if stored.resource is None:
            return Status(StatusReason.REVOKED, "it is being deleted, and grants nothing"), {}
        if self._plan is None or self._plan.resources.get(ref) != stored.resource:
            return None
        if not (status := self._plan.statuses[ref]).is_ready:
            return self._explained(status, stored.resource), {}
        if ref in self._left_out:
            return _NO_ROOM, {}
        # A renewal, a new pod or a new leader does not take away a Ready that has been earned.
        has_arrived = ref not in self._needs or _was_ready(stored)
        in_force = status if status.has_warnings else _IN_FORCE
        if ref.kind == Gateway.kind:
            rollout = self._gateways.rollouts.get(ref.name)
            if rollout is None or rollout.workload.gateway != stored.resource:
                return None
            return _gateway_trouble(rollout, has_arrived) or in_force, _gateway_fields(rollout)
        if self._outage:
            return Status(StatusReason.PENDING, self._outage), {}
        if not has_arrived:
            return self._pending(ref), {}
        return in_force, {}

    def _explained(self, status: Status, resource: Resource) -> Status:
        """The plan knows only that it was not given a Secret."""
        if status.reason is not StatusReason.SECRET_MISSING:
            return status
        keys = ((resource.metadata.namespace, each.secret) for each in needs_of(resource).values())
        problems = filter(None, map(self._credentials.problem, keys))
        return Status(status.reason, next(problems, status.message))

    def _settle(self, refs: Iterable[Ref]) -> None:
        assert self._plan is not None
        for ref in refs:
            if ref not in self._plan.statuses or self._needs[ref] <= (self._loaded or 0):
                del self._needs[ref]

    def _pending(self, ref: Ref) -> Status:
        if ref in self._unwritten:
            return Status(StatusReason.PENDING, "waiting for the registry to accept writes")
        return _waiting_for(self._gateways.rollouts.values())


def _was_ready(stored: Custom) -> bool:
    ready = ready_condition(stored.status)
    return ready.get("status") == "True" and ready.get("observedGeneration") == stored.generation


def _waiting_for(rollouts: Iterable[Rollout]) -> Status:
    replicas = (each for rollout in rollouts for each in rollout.replicas)
    if silent := next((each for each in replicas if each.may_serve and not each.loaded), None):
        why = f"the operator gets no answer from port {names.HEALTH_PORT} of {silent.name}"
        return Status(StatusReason.PENDING, why)
    return Status(StatusReason.PENDING, "waiting for every gateway replica to load the bundle")


def _gateway_trouble(rollout: Rollout, has_arrived: bool) -> Status | None:
    if rollout.errors:
        return Status(StatusReason.CANNOT_APPLY, rollout.errors[0])
    wanted = rollout.workload.gateway.spec.replicas
    if progress := _unfinished_rollout(rollout.deployment, wanted):
        return Status(StatusReason.PENDING, progress)
    if wanted and not has_arrived:
        return _waiting_for([rollout])
    return None


def _unfinished_rollout(deployment: Object, wanted: int) -> str | None:
    status, generation = (
        deployment.get("status", {}),
        deployment.get("metadata", {}).get("generation"),
    )
    counts = [status.get(name, 0) for name in ("replicas", "updatedReplicas", "availableReplicas")]
    if status.get("observedGeneration") == generation and set(counts) == {wanted}:
        return None
    stuck = (each for each in status.get("conditions", ()) if each["type"] == "ReplicaFailure")
    why = next((f": {each['message']}" for each in stuck), "")
    return f"rolling out; {min(counts)} of {wanted} replicas are ready{why}"


def _gateway_fields(rollout: Rollout) -> Object:
    pods = [
        {
            "name": each.name,
            "ready": each.pod.is_ready,
            "revision": each.loaded.bundle if each.loaded else "",
        }
        for each in rollout.replicas
        if not each.pod.is_leaving
    ]
    addresses = list(rollout.cluster_ips)
    return {"revision": rollout.revisions.bundle, "pods": pods, "addresses": addresses}
