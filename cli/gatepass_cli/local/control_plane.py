"""The control plane and the authority on files: the half of `up` that `authority -f` runs alone."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path

from gatepass.audit.log import AuditLog
from gatepass.audit.retention import retain
from gatepass.audit.stores import PostgresStore
from gatepass.destinations import Destination, parse_destination
from gatepass.errors import GatepassError
from gatepass.health import serve_health
from gatepass.logs import get_logger
from gatepass.pki.certificates import Role
from gatepass.pki.keyring import Keyring, Lineage
from gatepass.registry.database import Database, DatabaseRole
from gatepass.registry.schema import migrate
from gatepass.service import background, on_hangup
from gatepass.times import utc_now
from gatepass_cli.local.postgres import EmbeddedPostgres
from gatepass_operator.authority.announcing import Announcer
from gatepass_operator.authority.api import Authority
from gatepass_operator.authority.bundles import BundleFeed
from gatepass_operator.authority.invitations import check_hosts
from gatepass_operator.authority.policies import PublishedPolicies
from gatepass_operator.authority.witness import Witness
from gatepass_operator.file_source import ADMIN_NAMESPACE, FileSource, Handout
from gatepass_operator.notary import Notary
from gatepass_operator.plan.leases import Settings
from gatepass_operator.plan.planner import Plan
from gatepass_operator.reconciler import Reconciler
from gatepass_operator.state import StateFolder, write_json

LOOPBACK = "127.0.0.1"
LOCAL_HOSTS = ("localhost", LOOPBACK)
_EVERY_ADDRESS = ("0.0.0.0", "::")  # noqa: S104
_LAST_WORDS_SECONDS = 1.0
_FOLLOW_SECONDS = 0.25

log = get_logger()


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    paths: Sequence[Path]
    state: Path
    database_url: str | None = field(repr=False)
    lease: timedelta
    audit_retention: timedelta | None = None
    listen: Destination = Destination(LOOPBACK, 0)  # noqa: RUF009
    """Where other hosts come in: at the gateway under `up`, and otherwise at the authority."""
    advertise: Sequence[str] = ()
    """The names by which they do."""

    @property
    def hosts(self) -> list[str]:
        """For that listener's certificate."""
        return list(dict.fromkeys((*LOCAL_HOSTS, dialable(self.listen).host, *self.advertise)))


class ControlPlane:
    """Starts its parts in order. `stack` stops them in the opposite one."""

    url: str
    address: Destination
    """Of the authority's API."""
    authority: Authority
    reconciler: Reconciler

    def __init__(
        self,
        options: FileOptions,
        state: StateFolder,
        source: FileSource,
        stack: AsyncExitStack,
    ) -> None:
        self._options, self._state, self._source = options, state, source
        self._stack, self._cas_stamp = stack, state.cas_stamp()
        self.keyring = Keyring(state.lineage())
        self.bundles, self._policies = BundleFeed(), PublishedPolicies()
        source.on_published = self._on_published

    async def start(self, listen: Destination, hosts: Sequence[str]) -> None:
        self.url = self._options.database_url or await self._start_postgres()
        await migrate(Database(self.url))
        self._remember_database()
        database = Database(self.url, DatabaseRole.CONTROL)
        audit = await self._open_audit_log(database)
        await self._start_planning(database, audit)
        self.authority = Authority(
            self.keyring,
            database,
            audit,
            self._options.lease,
            is_revoked=self.bundles.is_revoked,
            spent_tokens_file=self._state.spent_tokens,
            policies=self._policies,
            read_secret=self._source.read_secret,
        )
        serving = self.authority.serving(listen, hosts, self.bundles.routes(self.authority.peers))
        self.address = dialable(await self._stack.enter_async_context(serving))
        announcer = Announcer(self.keyring, self.authority.pool)
        following = announcer.follow(self._read_lineage, _FOLLOW_SECONDS)
        await self._stack.enter_async_context(background(following))

    async def start_witnessing(self) -> None:
        await self._witness.observe()
        await self._stack.enter_async_context(background(self._witness.run()))
        if (keep := self._options.audit_retention) is not None:
            pruning = retain(Database(self.url), self.keyring, self._state.anchor, keep)
            await self._stack.enter_async_context(background(pruning))

    def announce(self, listeners: Mapping[str, object]) -> None:
        state = self._state
        endpoints = {name: str(address) for name, address in listeners.items() if address}
        files = {"ca": str(state.ca_certificate), "trust": str(state.trust)}
        ours = {"authority": str(self.address), "registry": self.url}
        write_json(state.endpoints, {**endpoints, **files, **ours})
        log.info("ready", **endpoints, state=str(self._options.state))

    def _on_published(self, handouts: Mapping[str, Handout], default: str) -> None:
        self.bundles.use(handouts, default)
        self._policies.use({name: each.bundle for name, each in handouts.items()}, default)

    async def _read_lineage(self) -> Lineage:
        if (stamp := self._state.cas_stamp()) == self._cas_stamp:
            return self.keyring.lineage
        lineage, self._cas_stamp = self._state.lineage(), stamp
        return lineage

    async def _start_postgres(self) -> str:
        postgres = EmbeddedPostgres(self._state.postgres)
        self._stack.push_async_callback(postgres.stop)
        return await postgres.start()

    def _remember_database(self) -> None:
        """For the administrative commands, and only once it is known to work."""
        url = self._options.database_url
        if self._state.settings().get("database_url", url) != url:
            log.warning("this is not the last run's database, whose log `audit verify` expects")
        self._state.store_settings(database_url=url)

    async def _open_audit_log(self, database: Database) -> AuditLog:
        store = PostgresStore(database, self.keyring.credential(Role.AUTHORITY))
        audit = AuditLog(store, close_timeout=_LAST_WORDS_SECONDS)
        self._witness = Witness(database, audit, self.keyring.auditing, self._state.anchor)
        self._stack.callback(self._witness.export)
        await self._stack.enter_async_context(audit)
        self._stack.push_async_callback(self._witness_the_end)
        return audit

    async def _witness_the_end(self) -> None:
        """By now our gateway's chain is closed. If this fails, the next run witnesses it."""
        with suppress(GatepassError, TimeoutError):
            async with asyncio.timeout(_LAST_WORDS_SECONDS):
                await self._witness.observe()

    async def _start_planning(self, database: Database, audit: AuditLog) -> None:
        settings = Settings(ADMIN_NAMESPACE, self._options.lease)
        start = Plan.start(settings, utc_now(), self._state.revocations())
        authorities, notary = self.keyring.trusted, Notary.beside(self.keyring)
        self.reconciler = Reconciler(self._source, start, database, audit, authorities, notary)
        await self.reconciler.reconcile()
        jobs = self.reconciler.run(), self._source.follow(self.reconciler.wake)
        await self._stack.enter_async_context(background(*jobs))


async def serve_files(options: FileOptions, metrics: Destination) -> None:
    """`gatepass authority -f`. It runs until it is cancelled."""
    state = StateFolder(options.state)
    source = FileSource(options.paths, state)
    on_hangup(source.reloader.request)
    state.create()
    async with AsyncExitStack() as stack:
        stack.enter_context(state.running())
        plane = ControlPlane(options, state, source, stack)
        await plane.start(options.listen, options.hosts)
        await plane.start_witnessing()
        health = serve_health(metrics, plane.authority.why_not_ready, plane.bundles.report)
        metrics = dialable(await stack.enter_async_context(health))
        plane.announce({"authority": plane.address, "metrics": metrics})
        await asyncio.Event().wait()


def advertised_hosts(names: Sequence[str] | None) -> tuple[str, ...]:
    """A certificate names no port, so one that is given is dropped."""
    return check_hosts(tuple(parse_destination(name).host for name in names or ()))


def dialable(listener: Destination) -> Destination:
    """Where this machine itself reaches a listener."""
    return listener._replace(host=LOOPBACK) if listener.host in _EVERY_ADDRESS else listener
