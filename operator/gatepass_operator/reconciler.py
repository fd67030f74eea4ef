"""The loop round `plan`: gather its inputs, record what it decided, then carry that out."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from cryptography import x509
from prometheus_client import Counter, Gauge

from gatepass.audit.log import AuditLog
from gatepass.errors import GatepassError
from gatepass.logs import get_logger
from gatepass.permissions.bundle import Bundle
from gatepass.pki.trust import Trust
from gatepass.registry.database import Database, DatabaseUnavailableError, Pool
from gatepass.registry.notices import Channel, Notices
from gatepass.resources.base import Ref, Resource
from gatepass.service import background, wait_for_event
from gatepass.times import utc_now
from gatepass_operator.authority.enrolments import Enrolment
from gatepass_operator.authority.node_store import RevokedNodes
from gatepass_operator.notary import Notary
from gatepass_operator.plan.descendants import DERIVATION
from gatepass_operator.plan.events import events_between
from gatepass_operator.plan.narrowing import narrowed
from gatepass_operator.plan.planner import Plan, plan
from gatepass_operator.plan.revocations import Mark
from gatepass_operator.plan.signers import Secrets
from gatepass_operator.registry.roster import Roster
from gatepass_operator.registry.sightings import Sightings, read_sightings
from gatepass_operator.registry.writer import write_plan

# Notices make repair prompt. Comparing everything now and then makes it certain.
_FULL_COMPARISON_SECONDS = 30.0
_RETRY_SECONDS = 0.5
_PATIENCE_SECONDS = 2.0
_STUCK_SECONDS = 600.0
_READ_DEADLINE_SECONDS = 3.0
_AUDIT_DEADLINE_SECONDS = 20.0
_MAX_NOTICED_ROWS = 50_000

_PASSES = Counter("gatepass_reconciles", "Passes of the control plane.", ["result"])
_RESOURCES = Gauge("gatepass_resources", "Resources, as planned.", ["kind", "reason"])

log = get_logger()


@dataclass(frozen=True)
class Outcome:
    plan: Plan
    is_written: bool
    """If not, `bundles` are not the plan's own: they carry only what it takes away."""
    bundles: Mapping[str, Bundle]
    changed: set[Ref]


class Source(Protocol):
    """Where resources come from, and where bundles and statuses go."""

    async def gather(self) -> tuple[Mapping[Ref, Resource], Secrets]: ...

    def is_live(self, enrolment: Enrolment) -> bool: ...

    def last_bundles(self) -> Mapping[str, Bundle]:
        """What an earlier run published, by the name of the Gateway."""

    async def publish(self, outcome: Outcome) -> None:
        """Store the plan's revocations, hand over the bundles, and report the statuses."""


class Reconciler:
    def __init__(
        self,
        source: Source,
        start: Plan,
        database: Database,
        audit: AuditLog,
        authorities: Sequence[x509.Certificate],
        notary: Notary | None = None,
    ) -> None:
        self._trust = authorities if isinstance(authorities, Trust) else Trust(authorities)
        self.plan = replace(start, authorities=self._trust.pem.decode())
        self._source = source
        self._notary = notary
        self._database = database
        self._pool = Pool(database, 1)
        self._audit = audit
        self._roster = Roster(authorities)
        self._sightings = Sightings()
        self._wake = asyncio.Event()
        self._one_at_a_time = asyncio.Lock()
        self._enrolments_changed = True
        self._compare_all_at = 0.0
        self._written: Plan | None = None
        self._written_bundles = source.last_bundles()
        self._revoked_nodes = RevokedNodes(authorities, self._written_bundles.values())
        # What is still owed. Each is cleared only once its step has succeeded.
        self._noticed_rows: set[str] = set()
        self._unwritten: set[str] = set()
        self._unpublished: set[Ref] = set()
        self._spent_marks: set[Mark] = set()

    def wake(self) -> None:
        self._wake.set()

    async def run(self) -> None:
        handlers = {
            Channel.ROWS: self._notice_row,
            Channel.KEYS: lambda _: self.wake(),
            Channel.ENROLMENTS: self._notice_enrolments,
        }
        jobs = [Notices(self._database, handlers).run(), self._follow_trust()]
        if self._notary:
            self._notary.on_renewed = self.wake
            jobs.append(self._notary.renew_forever())
        try:
            async with background(*jobs):
                await self._reconcile_forever()
        finally:
            self._pool.close()

    async def reconcile(self, *, reread_enrolments: bool = False) -> None:
        """One pass. It raises if the registry or the source did not take the plan."""
        async with self._one_at_a_time:
            self._enrolments_changed |= reread_enrolments
            try:
                async with background(self._revoke_meanwhile()):
                    await self._read_registry()
                await self._replan()
                async with background(self._revoke_meanwhile()):
                    await self._write_registry()
            except GatepassError:
                await self._replan()
                await self._publish()
                raise
            await self._publish()

    async def _follow_trust(self) -> None:
        while True:
            await self._trust.next_change().wait()
            self._notice_enrolments(None)

    async def _revoke_meanwhile(self) -> None:
        """The bundle alone can revoke, so a deletion does not wait long for a slow Postgres."""
        await asyncio.sleep(_PATIENCE_SECONDS)
        while True:
            await self._replan()
            await self._publish()
            self.wake()
            await asyncio.sleep(_RETRY_SECONDS)

    async def _reconcile_forever(self) -> None:
        last_error = None
        while True:
            until_change = (self.plan.next_change - utc_now()).total_seconds()
            await wait_for_event(
                self._wake, min(until_change, self._compare_all_at - time.monotonic())
            )
            self._wake.clear()
            try:
                # Should a pass hang despite its steps' deadlines, the process ends.
                async with asyncio.timeout(_STUCK_SECONDS):
                    await self.reconcile()
            except GatepassError as error:
                _PASSES.labels("failed").inc()
                if str(error) != last_error:
                    log.error("cannot apply the policy; retrying", error=str(error))
                last_error = str(error)
                await asyncio.sleep(_RETRY_SECONDS)
                self.wake()
            else:
                _PASSES.labels("applied").inc()
                last_error = None

    def _notice_row(self, permission_id: str | None) -> None:
        if permission_id is None or len(self._noticed_rows) >= _MAX_NOTICED_ROWS:
            self._compare_all_at = 0.0
        else:
            self._noticed_rows.add(permission_id)
        self.wake()

    def _notice_enrolments(self, _: str | None) -> None:
        self._enrolments_changed = True
        self.wake()

    async def _read_registry(self) -> None:
        reread = self._enrolments_changed or time.monotonic() >= self._compare_all_at
        self._enrolments_changed = False
        try:
            async with (
                self._pool.connection() as connection,
                asyncio.timeout(_READ_DEADLINE_SECONDS),
            ):
                self._sightings = await read_sightings(connection, self.plan)
                # A revocation can outrun the notice of its derivation, and would pass for spent.
                reread |= any(
                    mark.owner.kind == DERIVATION and mark not in self.plan.revocations
                    for mark in self._sightings.revoked.values()
                )
                if reread:
                    await self._revoked_nodes.read(connection)
                    await self._roster.read(connection, utc_now())
        except DatabaseUnavailableError:
            self._enrolments_changed |= reread
            raise

    async def _replan(self) -> None:
        resources, secrets = await self._source.gather()
        enrolments = self._roster.current(self._source.is_live)
        previous, seen = self.plan, self._sightings.without(self._spent_marks)
        previous = replace(previous, authorities=self._trust.pem.decode())
        if self._notary:
            previous = replace(previous, notary=self._notary.credential)
        # Signing thousands of leases takes seconds, and the loop may be carrying tunnels.
        self.plan = await asyncio.to_thread(
            plan,
            resources,
            secrets,
            enrolments,
            previous,
            utc_now(),
            seen,
            self._roster.derivations,
        )
        for event, details in events_between(previous, self.plan):
            self._audit.append(event, details)
        self._spent_marks |= previous.revocations.keys() - self.plan.revocations.keys()
        self._unpublished.update(self.plan.replanned)
        for ref in self.plan.replanned:
            for each, step in ((previous, -1), (self.plan, 1)):
                if status := each.statuses.get(ref):
                    _RESOURCES.labels(ref.kind, status.reason).inc(step)
            self._unwritten.update(previous.rows_of(ref), self.plan.rows_of(ref))
        if previous.signers != self.plan.signers:
            self._unwritten.update(previous.signers, self.plan.signers)

    async def _write_registry(self) -> None:
        # The plan may move on while we wait, so this takes what is owed now.
        planned, spent, marks = (
            self.plan,
            self._sightings.spent_by(self.plan),
            set(self._spent_marks),
        )
        unwritten, self._unwritten = self._unwritten, set()
        noticed, self._noticed_rows = self._noticed_rows, set()
        scope = None if time.monotonic() >= self._compare_all_at else noticed | unwritten
        if scope is None:
            self._compare_all_at = time.monotonic() + _FULL_COMPARISON_SECONDS
        try:
            await self._audit.durable(_AUDIT_DEADLINE_SECONDS)
            async with self._pool.connection() as connection:
                written = await write_plan(
                    connection, planned, scope, spent, is_first=self._written is None
                )
                await self._roster.acknowledge(connection, planned.enrolments)
        except GatepassError:
            self._unwritten |= unwritten
            self._compare_all_at = 0.0
            raise
        if self._written is not None and (drift := sorted(written - unwritten)):
            log.warning("repaired the registry", rows=len(drift))
            self._audit.append("registry.repaired", {"count": len(drift), "first": drift[:20]})
        self._written, self._written_bundles = planned, planned.bundles
        self._spent_marks -= marks
        for row in spent:
            del self._sightings.revoked[row]

    async def _publish(self) -> None:
        bundles = {
            name: self._revoked_nodes.named_in(name, narrowed(self._written_bundles[name], bundle))
            for name, bundle in self.plan.bundles.items()
            if name in self._written_bundles
        }
        changed = set(self._unpublished)
        await self._source.publish(Outcome(self.plan, self._written is self.plan, bundles, changed))
        self._unpublished -= changed
