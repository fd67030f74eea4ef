"""`gatepass connector` as a process: its identity, its surfaces, and following its file."""

import asyncio
from collections.abc import Iterator
from contextlib import AsyncExitStack
from pathlib import Path

from gatepass.errors import GatepassError
from gatepass.health import serve_health
from gatepass.joining.identity import NodeIdentity
from gatepass.joining.reach import through_gateway
from gatepass.logs import get_logger
from gatepass.pki.certificates import Role
from gatepass.reloading import Reloader
from gatepass.service import allow_many_files, background, on_hangup
from gatepass_dataplane.connector.loading import Loaded, load
from gatepass_dataplane.connector.service import Connector

log = get_logger()


class ConnectorProcess:
    """`state` takes the place of the file's."""

    def __init__(self, file: Path, state: Path | None = None) -> None:
        self._file = file
        self._state = state
        self._loaded = load(file)
        self._identity: NodeIdentity | None = None
        self._connector: Connector | None = None
        self._is_calling = False

    async def run(self) -> None:
        """Until it is cancelled. Then backends drain first, as they may be using an initiator."""
        allow_many_files()
        reloader = Reloader("configuration", self._files, self._load_again)
        on_hangup(lambda: self._on_hangup(reloader))
        self._loaded = reloader.initial
        settings = self._loaded.settings
        async with AsyncExitStack() as stack:
            enter = stack.enter_async_context
            if settings.metrics:
                address = await enter(serve_health(settings.metrics, self._why_not_ready))
                log.info("serving metrics", address=str(address))
            await enter(background(reloader.run(self._apply)))
            identity = await self._join(stack) if settings.backends is not None else None
            if settings.caller:
                await enter(background(self._call_out(identity)))
            if identity:
                self._connector = Connector(identity, self._loaded.setup)
                identity.on_renewed = self._connector.renewed
                await enter(self._connector.running())
                await enter(background(identity.renew_forever()))
            await asyncio.Event().wait()

    def _on_hangup(self, reloader: Reloader[Loaded]) -> None:
        reloader.request()
        if self._identity:
            self._identity.ask_for_news()

    async def _join(self, stack: AsyncExitStack) -> NodeIdentity:
        settings, setup = self._loaded.settings, self._loaded.setup
        folder = self._state or (settings.state and self._loaded.locate(settings.state))
        if folder is None:
            raise GatepassError(f"{self._file}: give `state`, the folder for its key, or --state")
        reach, proof = through_gateway(setup.gateways, setup.dialer), self._loaded.proof()
        self._identity = NodeIdentity(folder, Role.CONNECTOR, settings.instance or "", reach, proof)
        stack.enter_context(self._identity.claiming_folder())
        await self._identity.ensure()
        self._loaded.check_entitlement(self._identity.node)
        return self._identity

    async def _call_out(self, identity: NodeIdentity | None) -> None:
        # Imported only by a connector that has them.
        from gatepass_dataplane.connector.outbound import serving_outbound

        services = self._loaded.setup.services or (identity.node.services if identity else ())
        namespace = services[0].partition("/")[0] if services else None
        ca_file = identity.ca_file if identity else None
        async with serving_outbound(lambda: self._loaded, ca_file, namespace):
            self._is_calling = True
            await asyncio.Event().wait()

    def _why_not_ready(self) -> str | None:
        settings = self._loaded.settings
        if settings.backends is not None and self._connector is None:
            return "it has not joined yet"
        if settings.caller and not self._is_calling:
            return "its initiators and relay are not listening yet"
        return self._connector.why_not_ready() if self._connector else None

    def _files(self) -> Iterator[Path]:
        yield self._file
        if outer_ca_file := self._loaded.settings.outer_ca_file:
            yield self._loaded.locate(outer_ca_file)

    def _load_again(self) -> Loaded:
        loaded = load(self._file)
        if changed := loaded.settings.needing_restart(self._loaded.settings):
            raise GatepassError(f"{self._file}: only a restart can change {', '.join(changed)}")
        if self._identity and self._connector:
            loaded.check_entitlement(self._identity.node)
        return loaded

    def _apply(self, loaded: Loaded) -> None:
        before, self._loaded, setup = self._loaded.setup, loaded, loaded.setup
        if self._identity:
            self._identity.reach = through_gateway(setup.gateways, setup.dialer)
        if self._connector:
            self._connector.reconfigure(setup)
            log.info("swapped the backends", before=len(before.backends), now=len(setup.backends))
