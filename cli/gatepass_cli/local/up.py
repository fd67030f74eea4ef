"""`gatepass up`: every role in one process, each with no more database rights than its own."""

import asyncio
import os
import signal
from collections.abc import Coroutine, Mapping, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from typing import Any

from cryptography import x509

from gatepass import keys
from gatepass.destinations import Destination
from gatepass.files import write_file
from gatepass.joining.reach import directly
from gatepass.logs import get_logger
from gatepass.pki.ca import LEAF_LIFETIME, Credential
from gatepass.pki.certificates import Role
from gatepass.service import background, on_hangup, stop_event, unless_stopped, wait_for_event
from gatepass.times import utc_now
from gatepass.tunnel.client import TunnelClient
from gatepass_cli.local.agent_side import AgentSide, ConfinedSide
from gatepass_cli.local.control_plane import (
    LOCAL_HOSTS,
    LOOPBACK,
    ControlPlane,
    FileOptions,
    dialable,
)
from gatepass_cli.local.environment import command_environment, without_secrets
from gatepass_cli.local.unavoidability import Unconfined
from gatepass_dataplane.gateway.authorizer import RegistryAccess
from gatepass_dataplane.gateway.service import Gateway, GatewayConfig
from gatepass_dataplane.sidecar.enrolled_key import EnrolledKey
from gatepass_dataplane.sidecar.forwards import Forward
from gatepass_dataplane.sidecar.settings import Surfaces
from gatepass_operator.file_source import FileSource
from gatepass_operator.plan.planner import Plan
from gatepass_operator.state import StateFolder

# Together with the gateway's audit log and Postgres, these keep the exit within ten seconds.
_DRAIN_SECONDS = 4.0
_DRAIN_SECONDS_AFTER_COMMAND = 1.0
_FOLLOW_SECONDS = 0.05

log = get_logger()


@dataclass(frozen=True, kw_only=True)
class UpOptions(FileOptions):
    identity: str | None
    """The ServiceAccount that gets a sidecar."""
    forwards: Sequence[Forward]
    surfaces: Surfaces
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
        stack.enter_context(state.running())
        machine = _Machine(options, state, source, stack, unconfined)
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
    stack: AsyncExitStack
    unconfined: Unconfined | None
    agent: AgentSide | None = None

    @property
    def inherited(self) -> Mapping[str, str]:
        """The part of our environment that is passed on."""
        options = self.options
        return without_secrets(os.environ, options.database_url) if options.enforce else os.environ

    async def start(self) -> None:
        plane = ControlPlane(self.options, self.state, self.source, self.stack)
        await plane.start(Destination(LOOPBACK, 0), LOCAL_HOSTS)
        self._authority, self._reconciler = plane.authority, plane.reconciler
        self._keyring = plane.keyring
        await self._start_gateway(plane.url, plane.address)
        await plane.start_witnessing()
        if self.options.identity is not None:
            await self._start_sidecar(self.options.identity, plane.address)
        await self._follow_policy()
        listeners = {
            "gateway": dialable(self._gateway.address),
            "http": self._gateway.http_url,
            "metrics": self._gateway.metrics_address,
            # A sandbox's address means nothing out here.
            "proxy": self.agent.proxy if self.agent and not self.options.enforce else None,
        }
        plane.announce(listeners)

    async def drain(self, limit: float) -> None:
        timeout = min(limit, self._gateway.settings.drain_timeout.total_seconds())
        async with asyncio.TaskGroup() as group:
            group.create_task(self._gateway.drain(timeout))
            if self.agent is not None:
                group.create_task(self.agent.sidecar.close(timeout))

    async def _start_gateway(self, url: str, authority: Destination) -> None:
        changed = self._keyring.trusted.next_change()
        self._certify_gateway(key := keys.generate_key())
        listen, names = self.options.listen, self.options.advertise
        config = GatewayConfig(
            listen=listen,
            authority=authority,
            advertise=Destination(names[0], listen.port) if names and listen.port else None,
            http=Destination(LOOPBACK, 0),
            metrics=Destination(LOOPBACK, 0),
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
        await self.stack.enter_async_context(background(self._recertify_forever(key, changed)))

    def _reload(self) -> None:
        self.source.reloader.request()
        self._gateway.reload()

    def _certify_gateway(self, key: keys.PrivateKey) -> None:
        ca, hosts = self._keyring.signing, self.options.hosts
        certificate = ca.certify(Role.GATEWAY, key.public_key(), utc_now(), hosts=hosts)
        write_file(self.state.gateway_credential, Credential(certificate, key).to_pem())

    async def _recertify_forever(self, key: keys.PrivateKey, changed: asyncio.Event) -> None:
        """Through a rotation it keeps its key, by which other replicas know their open streams."""
        while True:
            if not await wait_for_event(changed, LEAF_LIFETIME.total_seconds() / 30):
                key = keys.generate_key()
            changed = self._keyring.trusted.next_change()
            self._certify_gateway(key)
            self._gateway.reload()

    async def _start_sidecar(self, identity: str, authority: Destination) -> None:
        async def enrol(request: x509.CertificateSigningRequest) -> x509.Certificate:
            oid, enroller = self._gateway.settings.identity_oid, self._authority.enroller
            certificate = await enroller.enrol(identity, self.source.holder, request, oid)
            # So the command's very first request finds its permissions.
            await self._reconciler.reconcile(reread_enrolments=True)
            return certificate

        if all(
            each.terms.identity != identity for each in self._reconciler.plan.permissions.values()
        ):
            log.warning("no Permission names this ServiceAccount", identity=identity)
        key = EnrolledKey(enrol, self._keyring.trusted.pem)
        await key.enrol()
        await self.stack.enter_async_context(background(*self._upkeep(key, authority)))
        client = TunnelClient(dialable(self._gateway.address), lambda: key.context)
        self.stack.push_async_callback(client.close)
        options = self.options
        if options.enforce:
            self.agent = ConfinedSide(
                identity,
                options.forwards,
                self._authority.repeats,
                options.surfaces,
                state=self.state.path,
                policy=options.paths,
                inherited=self.inherited,
            )
        else:
            self.agent = AgentSide(
                identity, options.forwards, self._authority.repeats, options.surfaces
            )
        await self.agent.start(client, self.stack)

    def _upkeep(self, key: EnrolledKey, authority: Destination) -> list[Coroutine[Any, Any, None]]:
        async def prompt() -> None:
            while True:
                await self._keyring.trusted.next_change().wait()
                key.prompt.set()

        return [key.renew_forever(), key.follow_ca(lambda: directly(authority)), prompt()]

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
