"""`gatepass up`: every role in one process, each with no more database rights than its own."""

import asyncio
import os
import signal
from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path

from cryptography import x509

from gatepass.audit.log import AuditLog
from gatepass.audit.repeats import Repeats
from gatepass.audit.stores import PostgresStore
from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.files import write_file
from gatepass.logs import get_logger
from gatepass.pki.ca import LEAF_LIFETIME, CertificateAuthority
from gatepass.pki.certificates import Role, certificate_pem
from gatepass.registry.database import Database, DatabaseRole, Pool
from gatepass.registry.schema import migrate
from gatepass.service import background, on_hangup, stop_event, unless_stopped
from gatepass.times import utc_now
from gatepass.tunnel.client import TunnelClient
from gatepass_cli.local.agent_side import AgentSide, ConfinedSide
from gatepass_cli.local.environment import command_environment, without_secrets
from gatepass_cli.local.postgres import EmbeddedPostgres
from gatepass_cli.local.unavoidability import Unconfined
from gatepass_dataplane.gateway.authorizer import RegistryAccess
from gatepass_dataplane.gateway.service import Gateway, GatewayConfig
from gatepass_dataplane.sidecar.enrolled_key import EnrolledKey
from gatepass_dataplane.sidecar.forwards import Forward
from gatepass_operator.authority.enrolling import Enroller
from gatepass_operator.authority.witness import Witness
from gatepass_operator.file_source import ADMIN_NAMESPACE, FileSource
from gatepass_operator.plan.leases import Settings
from gatepass_operator.plan.planner import Plan
from gatepass_operator.reconciler import Reconciler
from gatepass_operator.state import StateFolder, write_json

_LOOPBACK = "127.0.0.1"
# Together with the gateway's audit log and Postgres, these keep the exit within ten seconds.
_DRAIN_SECONDS = 4.0
_DRAIN_SECONDS_AFTER_COMMAND = 1.0
_LAST_WORDS_SECONDS = 1.0
_FOLLOW_SECONDS = 0.05

log = get_logger()


@dataclass(frozen=True, kw_only=True)
class UpOptions:
    paths: Sequence[Path]
    state: Path
    identity: str | None
    """The ServiceAccount that gets a sidecar."""
    forwards: Sequence[Forward]
    database_url: str | None = field(repr=False)
    lease: timedelta
    otlp_endpoint: str | None
    command: Sequence[str]
    enforce: bool = False


async def up(options: UpOptions) -> int:
    stop = stop_event()
    state = StateFolder(options.state)
    source = FileSource(options.paths, state)
    on_hangup(source.reloader.request)
    unconfined = None if options.enforce else Unconfined(has_command=bool(options.command))
    if unconfined:
        unconfined.review(source.reloader.initial.resources.values())
    state.create()
    async with AsyncExitStack() as stack:
        ca = stack.enter_context(state.running())
        machine = _Machine(options, state, source, ca, stack, unconfined)
        if not await unless_stopped(machine.start(), stop):
            return 128 + signal.SIGINT if options.command else 0
        if not options.command:
            await stop.wait()
            await machine.drain(_DRAIN_SECONDS)
            return 0
        assert machine.agent is not None
        environment = command_environment(machine.inherited, machine.agent.proxy, state)
        status = await machine.agent.run(options.command, environment, stop)
        await machine.drain(_DRAIN_SECONDS_AFTER_COMMAND)
        return status


@dataclass
class _Machine:
    """Starts the roles in order. `stack` stops them in the opposite one."""

    options: UpOptions
    state: StateFolder
    source: FileSource
    ca: CertificateAuthority
    stack: AsyncExitStack
    unconfined: Unconfined | None
    agent: AgentSide | None = None

    @property
    def inherited(self) -> Mapping[str, str]:
        """The part of our environment that is passed on."""
        options = self.options
        return without_secrets(os.environ, options.database_url) if options.enforce else os.environ

    async def start(self) -> None:
        url = self.options.database_url or await self._start_postgres()
        await migrate(Database(url))
        self._remember_database()
        await self._start_control_plane(Database(url, DatabaseRole.CONTROL))
        await self._start_gateway(url)
        await self._witness.observe()
        await self.stack.enter_async_context(background(self._witness.run()))
        if self.options.identity is not None:
            await self._start_sidecar(self.options.identity)
        await self._follow_policy()
        listeners = {
            "gateway": self._gateway.address,
            "http": self._gateway.http_url,
            "metrics": self._gateway.metrics_address,
            # A sandbox's address means nothing out here.
            "proxy": self.agent.proxy if self.agent and not self.options.enforce else None,
        }
        endpoints = {name: str(address) for name, address in listeners.items() if address}
        files = {"ca": str(self.state.ca_certificate), "trust": str(self.state.trust)}
        write_json(self.state.endpoints, {**endpoints, **files, "registry": url})
        log.info("ready", **endpoints, state=str(self.options.state))

    async def drain(self, limit: float) -> None:
        timeout = min(limit, self._gateway.settings.drain_timeout.total_seconds())
        async with asyncio.TaskGroup() as group:
            group.create_task(self._gateway.drain(timeout))
            if self.agent is not None:
                group.create_task(self.agent.sidecar.close(timeout))

    def _remember_database(self) -> None:
        """For the administrative commands, and only once it is known to work."""
        url = self.options.database_url
        if self.state.settings().get("database_url", url) != url:
            log.warning("this is not the last run's database, whose log `audit verify` expects")
        self.state.store_settings(database_url=url)

    async def _start_postgres(self) -> str:
        postgres = EmbeddedPostgres(self.state.postgres)
        self.stack.push_async_callback(postgres.stop)
        return await postgres.start()

    async def _start_control_plane(self, database: Database) -> None:
        authorities = [self.ca.certificate]
        store = PostgresStore(database, self.ca.issue(Role.AUTHORITY, utc_now()))
        audit = AuditLog(store, close_timeout=_LAST_WORDS_SECONDS)
        self._witness = Witness(database, audit, authorities, self.state.anchor)
        self.stack.callback(self._witness.export)
        await self.stack.enter_async_context(audit)
        self.stack.push_async_callback(self._witness_the_end)
        self._repeats = Repeats(audit)
        self.stack.callback(self._repeats.flush)

        settings = Settings(ADMIN_NAMESPACE, self.options.lease)
        start = Plan.start(settings, utc_now(), self.state.revocations())
        self._reconciler = Reconciler(self.source, start, database, audit, authorities)
        await self._reconciler.reconcile()
        jobs = self._reconciler.run(), self.source.follow(self._reconciler.wake)
        await self.stack.enter_async_context(background(*jobs))

        pool = Pool(database, 1)
        self.stack.callback(pool.close)
        self._enroller = Enroller(self.ca, pool, audit, self.options.lease * 2)

    async def _witness_the_end(self) -> None:
        """By now the gateway's chain is closed. If this fails, the next run witnesses it."""
        with suppress(GatepassError, TimeoutError):
            async with asyncio.timeout(_LAST_WORDS_SECONDS):
                await self._witness.observe()

    async def _start_gateway(self, url: str) -> None:
        self._certify_gateway()
        config = GatewayConfig(
            listen=Destination(_LOOPBACK, 0),
            http=Destination(_LOOPBACK, 0),
            metrics=Destination(_LOOPBACK, 0),
            certificate=self.state.gateway_credential,
            key=self.state.gateway_credential,
            bundle=self.state.bundle,
            registry=RegistryAccess.for_gateway(url),
            otlp_endpoint=self.options.otlp_endpoint,
        )
        self._gateway = Gateway(config)
        self.source.on_bundle = self._gateway.reload_bundle
        self.source.on_secrets = self._gateway.reload_secrets
        on_hangup(self._reload)
        await self.stack.enter_async_context(self._gateway.running())
        await self.stack.enter_async_context(background(self._recertify_gateway_forever()))

    def _reload(self) -> None:
        self.source.reloader.request()
        self._gateway.reload()

    def _certify_gateway(self) -> None:
        credential = self.ca.issue(Role.GATEWAY, utc_now(), hosts=("localhost", _LOOPBACK))
        write_file(self.state.gateway_credential, credential.to_pem())

    async def _recertify_gateway_forever(self) -> None:
        while True:
            await asyncio.sleep(LEAF_LIFETIME.total_seconds() / 30)
            self._certify_gateway()

    async def _start_sidecar(self, identity: str) -> None:
        async def enrol(request: x509.CertificateSigningRequest) -> x509.Certificate:
            oid = self._gateway.settings.identity_oid
            certificate = await self._enroller.enrol(identity, self.source.holder, request, oid)
            # So the command's very first request finds its permissions.
            await self._reconciler.reconcile(reread_enrolments=True)
            return certificate

        if all(
            each.terms.identity != identity for each in self._reconciler.plan.permissions.values()
        ):
            log.warning("no Permission names this ServiceAccount", identity=identity)
        key = EnrolledKey(enrol, certificate_pem(self.ca.certificate))
        await key.enrol()
        await self.stack.enter_async_context(background(key.renew_forever()))
        client = TunnelClient(self._gateway.address, lambda: key.context)
        self.stack.push_async_callback(client.close)
        options = self.options
        if options.enforce:
            self.agent = ConfinedSide(
                identity,
                options.forwards,
                self._repeats,
                state=self.state.path,
                policy=options.paths,
                inherited=self.inherited,
            )
        else:
            self.agent = AgentSide(identity, options.forwards, self._repeats)
        await self.agent.start(client, self.stack)

    async def _follow_policy(self) -> None:
        async def apply(plan: Plan) -> Plan:
            if self.unconfined:
                self.unconfined.review(plan.resources.values())
            if self.agent:
                await self.agent.follow(plan)
            return plan

        async def follow(applied: Plan) -> None:
            while True:
                await asyncio.sleep(_FOLLOW_SECONDS)
                if self._reconciler.plan.resources is not applied.resources:
                    applied = await apply(self._reconciler.plan)

        first = await apply(self._reconciler.plan)
        await self.stack.enter_async_context(background(follow(first)))
