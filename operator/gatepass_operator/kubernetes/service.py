"""Putting the operator together. Every replica serves admission, and one of them leads."""

import asyncio
import socket
from collections import deque
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path

from prometheus_client import Gauge

from gatepass.audit.log import AuditLog
from gatepass.audit.stores import PostgresStore
from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.files import read_file
from gatepass.health import serve_health
from gatepass.joining.announcements import report_forever
from gatepass.joining.reach import directly
from gatepass.logs import get_logger
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import Role
from gatepass.registry.database import Database, DatabaseRole
from gatepass.registry.schema import SchemaError, check_schema
from gatepass.resources.base import Ref
from gatepass.service import background
from gatepass.times import utc_now
from gatepass_operator.authority.client import AuthorityClient
from gatepass_operator.kubernetes import api as kinds
from gatepass_operator.kubernetes import names
from gatepass_operator.kubernetes.admission import Admission
from gatepass_operator.kubernetes.api import Access, Api, connect
from gatepass_operator.kubernetes.cache import Key
from gatepass_operator.kubernetes.cluster import Cluster
from gatepass_operator.kubernetes.credentials import TenantCredentials
from gatepass_operator.kubernetes.gateways import GatewayController
from gatepass_operator.kubernetes.leadership import Leadership
from gatepass_operator.kubernetes.lineage import follow_published
from gatepass_operator.kubernetes.readiness import Readiness
from gatepass_operator.kubernetes.settings import ClusterSettings
from gatepass_operator.kubernetes.source import ClusterSource
from gatepass_operator.kubernetes.statuses import StatusWriter
from gatepass_operator.kubernetes.upkeep import keep_ca_bundles, keep_egress_policies
from gatepass_operator.notary import Notary
from gatepass_operator.plan.claimants import CLAIMING_KINDS
from gatepass_operator.plan.leases import Settings
from gatepass_operator.plan.planner import Plan
from gatepass_operator.reconciler import Reconciler
from gatepass_operator.serving import serve_https

_CHILD_KINDS = (
    kinds.CONFIG_MAP,
    kinds.DEPLOYMENT,
    kinds.DISRUPTION_BUDGET,
    kinds.POD,
    kinds.SECRET,
    kinds.SERVICE,
)
_IS_LEADER = Gauge("gatepass_operator_leader", "1 on the replica that plans and writes.")

log = get_logger()


async def operate(
    settings: ClusterSettings, ca_file: Path, token_file: Path, database_url: str
) -> None:
    namespace, ca_pem = settings.namespace, read_file(ca_file)
    database = Database(database_url, DatabaseRole.CONTROL)
    address = Destination(names.service_host(names.AUTHORITY, namespace), names.TLS_PORT)
    authority = AuthorityClient(address, ca_pem, token_file)
    hosts = [names.service_host(names.OPERATOR, namespace)]
    trust, served = authority.authorities, deque[Credential](maxlen=1)

    async def certify() -> Credential:
        served.append(await authority.issue(Role.OPERATOR, hosts))
        return served[0]

    async with AsyncExitStack() as stack:
        api = await stack.enter_async_context(connect(Access.in_cluster()))
        await stack.enter_async_context(background(follow_published(api, namespace, trust)))
        routes = Admission(api, settings, trust).routes()
        await stack.enter_async_context(
            serve_https(routes, Destination("::", names.TLS_PORT), certify, trust=trust)
        )
        reports = report_forever(directly(address), lambda: trust.pem, lambda: served[0])
        await stack.enter_async_context(background(reports))
        await stack.enter_async_context(
            serve_health(Destination("::", names.HEALTH_PORT), lambda: None)
        )
        leadership = Leadership(api, namespace, socket.gethostname())
        await leadership.acquire()
        stack.push_async_callback(leadership.release)
        async with background(leadership.hold(), keep_ca_bundles(api, trust)):
            log.info("leading")
            _IS_LEADER.set(1)
            async with AsyncExitStack() as leading:
                audit, notary = await _begin_signing(database, authority, leading)
                await _lead(api, settings, authority, database, audit, notary)


async def _begin_signing(
    database: Database, authority: AuthorityClient, stack: AsyncExitStack
) -> tuple[AuditLog, Notary]:
    """It waits out an outage of Postgres, so that admission goes on. A wrong schema ends it."""
    issue = partial(authority.issue, Role.OPERATOR)
    while True:
        try:
            async with database.connection() as connection:
                await check_schema(connection)
            credential = await issue()
            audit = await stack.enter_async_context(AuditLog(PostgresStore(database, credential)))
            return audit, Notary(credential, issue, authority.authorities)
        except SchemaError:
            raise
        except GatepassError as error:
            log.warning("cannot begin to lead; retrying", error=str(error))
            await asyncio.sleep(1)


async def _lead(
    api: Api,
    settings: ClusterSettings,
    authority: AuthorityClient,
    database: Database,
    audit: AuditLog,
    notary: Notary,
) -> None:
    cluster = Cluster(api, settings.namespace)
    gateways = GatewayController(cluster, settings, authority)
    credentials = TenantCredentials(api, settings.namespace)
    readiness = Readiness(gateways, credentials)
    statuses = StatusWriter(api, cluster.custom, readiness.judge)
    planning = Settings(settings.namespace, settings.lease)
    source = ClusterSource(cluster, planning, credentials, gateways, readiness)
    gateways.on_progress, readiness.on_change = readiness.note_progress, statuses.look_at

    await cluster.load()
    start = Plan.start(planning, utc_now(), source.revocations())
    reconciler = Reconciler(source, start, database, audit, authority.authorities, notary)

    def resource_changed(ref: Ref) -> None:
        if source.take(ref):
            reconciler.wake()
        statuses.look_at([ref])

    def secret_changed(secret: Key) -> None:
        reconciler.wake()
        # Why a Secret cannot be read may change while the plan stays the same.
        for kind in CLAIMING_KINDS:
            keys = cluster.custom[kind].items
            statuses.look_at(Ref(kind, *key) for key in keys if key[0] == secret[0])

    credentials.on_change = secret_changed
    cluster.on_change(resource_changed, *cluster.custom)
    cluster.on_change(lambda _: reconciler.wake(), kinds.SECRET.name, kinds.POD.name)
    cluster.on_change(gateways.notice, *(kind.name for kind in _CHILD_KINDS))
    for kind, cache in cluster.custom.items():
        for key in cache.items:
            resource_changed(Ref(kind, *key))
    jobs = cluster.follow(), gateways.run(), statuses.run(), credentials.run()
    async with background(*jobs, keep_egress_policies(cluster, settings)):
        await reconciler.run()
