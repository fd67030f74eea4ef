"""Putting a gateway together, and taking it apart in the right order."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from prometheus_client.core import GaugeMetricFamily, Metric

from gatepass.approvals.asking import Approvals
from gatepass.audit.log import AuditLog
from gatepass.audit.stores import LogStore, PostgresStore
from gatepass.destinations import Destination
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.files import read_file
from gatepass.health import serve_health
from gatepass.joining.announcements import report_forever
from gatepass.joining.reach import AUTHORITY_HOST, directly
from gatepass.logs import get_logger
from gatepass.permissions.bundle import MAX_BUNDLE_BYTES, Bundle, GatewaySettings
from gatepass.permissions.packing import INDEX, unpack
from gatepass.permissions.secrets import MAX_SECRETS_BYTES, NO_SECRETS, SECRETS_FILE, GatewaySecrets
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import DEFAULT_IDENTITY_OID, Role, role_of
from gatepass.pki.documents import Authorities
from gatepass.registry.schema import check_schema
from gatepass.reloading import Reloader
from gatepass.service import allow_many_files, background, on_hangup, stop_event, unless_stopped
from gatepass.tunnel.links import Link
from gatepass.tunnel.server import TunnelServer
from gatepass.tunnel.tls import ServerContext, server_context
from gatepass_dataplane.gateway.authorizer import Authorizer, RegistryAccess
from gatepass_dataplane.gateway.gate import Gate
from gatepass_dataplane.gateway.metrics import exported
from gatepass_dataplane.gateway.resolver import SystemResolver
from gatepass_dataplane.gateway.tunnels import handle
from gatepass_dataplane.gateway.upstreams import Resolver

if TYPE_CHECKING:
    from gatepass_dataplane.backends.inspector import HttpInspector

log = get_logger()


@dataclass(frozen=True, kw_only=True)
class GatewayConfig:
    listen: Destination
    certificate: Path
    key: Path
    registry: RegistryAccess
    bundle: Path | None
    """None is SL5's mode."""
    sl5_identity_oid: str = DEFAULT_IDENTITY_OID
    http: Destination | None = None
    """Where callers from outside reach the routes."""
    authority: Destination | None = None
    """Its API, to which joins and derivations are passed."""
    advertise: Destination | None = None
    """Where other replicas reach this one. Without it, the address that it listens on."""
    metrics: Destination | None = None
    otlp_endpoint: str | None = None
    resolver: Resolver = field(default_factory=SystemResolver)


class _Tls(NamedTuple):
    context: ServerContext
    credential: Credential | None
    """None in SL5's mode, where nothing is signed with it."""


class Gateway:
    address: Destination
    http_address: Destination | None = None
    metrics_address: Destination | None = None

    def __init__(self, config: GatewayConfig) -> None:
        """Reads the files, so that a mistake in them is reported before anything starts."""
        self._config = config
        self._tls = Reloader(
            "certificate", lambda: (config.certificate, config.key), self._load_tls
        )
        self._credential = self._tls.initial.credential
        if (path := config.bundle) is None:
            self._bundle = self._secrets = None
            policy: Bundle | GatewaySettings = GatewaySettings(identity_oid=config.sl5_identity_oid)
            self._audit = AuditLog(LogStore())
        else:
            self._bundle = Reloader(
                "bundle", lambda: _bundle_files(path), lambda: _load_bundle(path)
            )
            # Followed apart, so that damaged secrets cannot hold up a revocation.
            secrets = config.key.parent / SECRETS_FILE
            self._secrets = Reloader("secrets", lambda: [secrets], lambda: _load_secrets(secrets))
            policy = self._bundle.initial
            self._audit = AuditLog(PostgresStore(config.registry.database, self._signer()))
        self._authorizer = Authorizer(config.registry, policy)
        self._gate = Gate(self._authorizer, self._audit, config.resolver)
        if self._bundle and self._secrets:
            self._gate.use_bundle(self._bundle.initial)
            self._gate.use_secrets(self._secrets.initial)
        on_link = self._open_doors() if self._bundle else None
        self._server = TunnelServer(
            self._tls.initial.context, partial(handle, self._gate), on_link=on_link
        )
        self._http: HttpInspector | None = None
        self._is_serving = False

    @property
    def http_url(self) -> str | None:
        bundle = self._authorizer.bundle
        scheme = "https" if bundle and bundle.routes_use_tls else "http"
        return self.http_address and f"{scheme}://{self.http_address}"

    @property
    def settings(self) -> GatewaySettings:
        return self._authorizer.settings

    def reload(self) -> None:
        self._tls.request()
        self.reload_secrets()
        self.reload_bundle()

    def reload_bundle(self) -> None:
        if self._bundle:
            self._bundle.request()

    def reload_secrets(self) -> None:
        if self._secrets:
            self._secrets.request()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Serve while the block lasts. Tunnels still open at its end are cut: `drain` first."""
        config = self._config
        allow_many_files()
        async with config.registry.database.connection() as connection:
            await check_schema(connection, sl5_only=config.bundle is None)
        async with AsyncExitStack() as stack:
            if config.otlp_endpoint:
                self._start_tracing(config.otlp_endpoint, stack)
            await stack.enter_async_context(self._audit)
            stack.callback(self._gate.record_missed_denials)
            stack.callback(self._gate.repeats.flush)
            stack.enter_context(exported(self._measure))
            jobs = [self._authorizer.run(), self._tls.run(self._use_tls)]
            if self._bundle and self._secrets:
                jobs += (
                    self._bundle.run(self._gate.use_bundle),
                    self._secrets.run(self._gate.use_secrets),
                    self._gate.watch_claimed_names(),
                    *self._start_inspection(),
                )
            if switchboard := self._gate.switchboard:
                jobs.append(switchboard.run())
            if self._bundle and config.authority:
                jobs.append(report_forever(directly(config.authority), self._ca_pem, self._signer))
            await stack.enter_async_context(background(*jobs))
            if config.metrics:
                health = serve_health(config.metrics, self._why_not_ready, self._revisions)
                self.metrics_address = await stack.enter_async_context(health)
            self.address = await self._server.listen(*config.listen)
            stack.push_async_callback(self.drain, 0)
            if switchboard:
                switchboard.advertise(config.advertise or self.address)
            if self._http and config.http:
                self.http_address = await self._http.listener.listen(config.http)
            self._is_serving = True
            yield

    async def drain(self, timeout: float) -> None:
        """Take no new tunnels, and give open ones `timeout` seconds. Revocation still applies."""
        self._is_serving = False
        deadline = time.monotonic() + timeout
        inspected = [self._http.drain(timeout)] if self._http else []
        await asyncio.gather(self._server.drain(timeout), *inspected)
        await self._gate.finish(deadline - time.monotonic())

    def _open_doors(self) -> Callable[[Link], None]:
        """Serve connectors, other replicas, and visitors to the authority."""
        from gatepass_dataplane.gateway.authority_door import AuthorityDoor
        from gatepass_dataplane.switchboard.board import PEER_HOST, Switchboard

        config, gate = self._config, self._gate
        board = Switchboard(gate, config.registry.database, self._authorizer.notices, self._signer)
        gate.switchboard, gate.reserved[PEER_HOST] = board, board.serve_peer
        if config.authority:
            gate.reserved[AUTHORITY_HOST] = AuthorityDoor(gate, config.authority)
        return board.on_link

    def _start_inspection(self) -> list[Coroutine[Any, Any, None]]:
        """Its jobs. It subscribes to the notices, so this comes before those run."""
        # Imported here, so that SL5's mode does without the parsers.
        from gatepass.deriving.asks import PERMISSIONS_HOST
        from gatepass_dataplane.backends.inspector import HttpInspector
        from gatepass_dataplane.gateway.holders import Holders
        from gatepass_dataplane.gateway.permissions_door import PermissionsDoor
        from gatepass_dataplane.mysql.inspector import MySqlInspector
        from gatepass_dataplane.postgres.inspector import PostgresInspector

        database, notices = self._config.registry.database, self._authorizer.notices
        approvals = Approvals(database, notices, self._audit, self._signer, self._authorities)
        inspector = PostgresInspector(self._audit, approvals, database, notices)
        self._gate.databases = inspector
        self._gate.mysql = MySqlInspector(inspector.ledger, inspector.budget)
        self._http = HttpInspector(self._gate, database, approvals, self._signer)
        self._gate.backends = self._http
        holders = Holders(self._authorizer, database, self._config.authority, self._signer)
        self._gate.reserved[PERMISSIONS_HOST] = PermissionsDoor(self._gate, holders)
        return [approvals.run(), inspector.run(), self._http.run(), holders.run()]

    def _signer(self) -> Credential:
        assert self._credential is not None
        return self._credential

    def _ca_pem(self) -> bytes:
        return bundle.authorities.encode() if (bundle := self._authorizer.bundle) else b""

    def _authorities(self) -> Authorities:
        bundle = self._authorizer.bundle
        return bundle.authority_certificates if bundle else ()

    def _start_tracing(self, endpoint: str, stack: AsyncExitStack) -> None:
        from gatepass_dataplane.gateway.tracing import Tracer

        # Dashboards made for SL5's gateway look for its service name.
        self._gate.tracer = Tracer(
            endpoint, "gatepass-gateway" if self._bundle else "agent_gateway"
        )
        stack.push_async_callback(asyncio.to_thread, self._gate.tracer.close)

    def _why_not_ready(self) -> str | None:
        if not self._is_serving:
            return "not serving"
        if not self._authorizer.is_registry_up:
            return "the registry is unreachable"
        return None if self._audit.is_healthy else "the audit log cannot be written"

    def _revisions(self) -> dict[bytes, str]:
        return {
            b"/revision": self._authorizer.bundle.revision if self._authorizer.bundle else "",
            b"/revision/secrets": self._gate.terms.secrets.revision,
        }

    def _measure(self) -> list[Metric]:
        gauges = [
            ("connections_open", "Callers' TLS connections.", self._server.connection_count),
            ("registry_up", "1 while Postgres answers.", self._authorizer.is_registry_up),
            ("audit_queued_records", "Audit records not yet stored.", self._audit.queued),
        ]
        metrics: list[Metric] = [
            GaugeMetricFamily(f"gatepass_{name}", text, value) for name, text, value in gauges
        ]
        if bundle := self._authorizer.bundle:
            info = GaugeMetricFamily(
                "gatepass_bundle_info", "The bundle in use.", labels=["revision"]
            )
            info.add_metric([bundle.revision], 1)
            metrics.append(info)
        return [*metrics, *self._gate.traffic.collect()]

    def _use_tls(self, tls: _Tls) -> None:
        self._server.context, self._credential = tls

    def _load_tls(self) -> _Tls:
        config = self._config
        try:
            credential = None if config.bundle is None else self._load_credential()
            context = server_context(read_file(config.certificate), read_file(config.key))
        except InvalidValueError as error:
            raise GatepassError(f"{config.certificate} and {config.key}: {error}") from None
        return _Tls(context, credential)

    def _load_credential(self) -> Credential:
        """The certificate also signs the audit chain, so it must be our CA's, for a gateway."""
        config = self._config
        credential = Credential.from_pem(
            read_file(config.certificate) + b"\n" + read_file(config.key)
        )
        if role_of(credential.certificate) is not Role.GATEWAY:
            raise GatepassError(f"{config.certificate} is not a gateway's certificate from our CA")
        return credential


async def serve(config: GatewayConfig) -> None:
    """Run until a signal, then drain. A second signal cuts what is still open."""
    stop = stop_event()
    gateway = Gateway(config)
    on_hangup(gateway.reload)
    async with gateway.running():
        metrics = gateway.metrics_address and str(gateway.metrics_address)
        log.info("listening", address=str(gateway.address), metrics=metrics, http=gateway.http_url)
        await stop.wait()
        stop.clear()
        log.info("draining")
        timeout = gateway.settings.drain_timeout.total_seconds()
        await unless_stopped(gateway.drain(timeout), stop)


def _bundle_files(path: Path) -> list[Path]:
    # The kubelet replaces every file of a volume at once, so one of them speaks for all.
    return [path / INDEX if path.is_dir() else path]


def _load_secrets(path: Path) -> GatewaySecrets:
    if not path.exists():
        return NO_SECRETS
    try:
        return GatewaySecrets.from_json(read_file(path, limit=MAX_SECRETS_BYTES))
    except InvalidValueError as error:
        raise GatepassError(f"{path}: {error}") from None


def _load_bundle(path: Path) -> Bundle:
    """One JSON file, or a folder of packed parts."""
    try:
        if path.is_dir():
            return Bundle.from_json(unpack(lambda name: read_file(path / name)))
        return Bundle.from_json(read_file(path, limit=MAX_BUNDLE_BYTES))
    except InvalidValueError as error:
        raise GatepassError(f"{path}: {error}") from None
