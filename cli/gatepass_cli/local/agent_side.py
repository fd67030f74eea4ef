"""What `up` sets up for the agent: a sidecar, on this machine's loopback or in a sandbox."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack
from pathlib import Path

from gatepass.audit.repeats import Repeats
from gatepass.destinations import Destination
from gatepass.identities import namespace_of
from gatepass.resources.base import DEFAULT_NAMESPACE
from gatepass.resources.db_service import DBService
from gatepass.service import background
from gatepass.tunnel.client import TunnelClient
from gatepass_cli.local.command import run_command
from gatepass_cli.local.environment import public_files
from gatepass_cli.local.incidents import Incidents
from gatepass_cli.sandbox.exits import Exits, loopback_routes
from gatepass_cli.sandbox.handle import open_sandbox
from gatepass_cli.sandbox.layout import Layout, PolicyWays, lay_out, policy_ways
from gatepass_cli.sandbox.network import PROXY_PORT
from gatepass_dataplane.sidecar.forwards import Forward
from gatepass_dataplane.sidecar.service import Sidecar
from gatepass_dataplane.sidecar.surfaces import Surfaces, open_surfaces
from gatepass_operator.plan.planner import Plan

_LOOPBACK = "127.0.0.1"
_NO_SURFACES = Surfaces()
_LINKS_SECONDS = 0.1
# However many files there are, looking for links takes no more than this share of the time.
_LINKS_SHARE = 0.05


class AgentSide:
    sidecar: Sidecar
    proxy: Destination

    def __init__(
        self,
        identity: str,
        forwards: Sequence[Forward],
        repeats: Repeats,
        surfaces: Surfaces = _NO_SURFACES,
    ) -> None:
        self._identity, self._forwards, self._surfaces = identity, forwards, surfaces
        self._incidents = Incidents(repeats, identity)

    async def start(self, client: TunnelClient, stack: AsyncExitStack) -> None:
        await self._listen(Sidecar(client), 0, stack)

    async def follow(self, plan: Plan) -> None:
        self._incidents.databases = {
            each.spec.upstream: f"{ref.namespace}/{ref.name}"
            for ref, each in plan.resources.items()
            if isinstance(each, DBService)
        }

    async def run(
        self, argv: Sequence[str], environment: Mapping[str, str], stop: asyncio.Event
    ) -> int:
        return await run_command(argv, environment, stop)

    async def _listen(self, sidecar: Sidecar, proxy_port: int, stack: AsyncExitStack) -> None:
        self.sidecar = sidecar
        sidecar.namespace = namespace_of(self._identity) or DEFAULT_NAMESPACE
        stack.push_async_callback(sidecar.close)
        self.proxy = await sidecar.serve_proxy(_LOOPBACK, proxy_port)
        for at, destination in self._forwards:
            if isinstance(at, Path):
                await sidecar.forward_socket(at, destination, self._incidents.admits)
            else:
                await sidecar.forward(_LOOPBACK, at, destination)
        await open_surfaces(self._surfaces, sidecar)


class ConfinedSide(AgentSide):
    def __init__(
        self,
        identity: str,
        forwards: Sequence[Forward],
        repeats: Repeats,
        surfaces: Surfaces = _NO_SURFACES,
        *,
        state: Path,
        policy: Sequence[Path],
        inherited: Mapping[str, str],
    ) -> None:
        super().__init__(identity, forwards, repeats, surfaces)
        self._state, self._policy, self._inherited = state, policy, inherited
        self._kept = [at for at, _ in forwards if isinstance(at, Path)]
        self._kept += [surfaces.relay.listen] if surfaces.relay else []

    async def start(self, client: TunnelClient, stack: AsyncExitStack) -> None:
        opening = open_sandbox(self._inherited, self._incidents.note_attempt)
        self._sandbox = await stack.enter_async_context(opening)
        self._incidents.is_in_sandbox = self._sandbox.holds
        self._exits = Exits(client, self._sandbox.bind)
        await self._listen(self._exits.sidecar, PROXY_PORT, stack)
        await stack.enter_async_context(self._exits.serving())

    async def follow(self, plan: Plan) -> None:
        await super().follow(plan)
        permitted = {
            destination
            for each in plan.permissions.values()
            if each.terms.identity == self._identity
            for destination in each.terms.permission.spec.destinations
        }
        routes = loopback_routes(permitted, self._incidents.databases)
        forwarded = {at for at, _ in self._forwards}
        forwarded |= {each.listen.port for each in self._surfaces.initiators}
        await self._exits.route_loopback(
            {at: destination for at, destination in routes.items() if at.port not in forwarded}
        )

    async def run(
        self, argv: Sequence[str], environment: Mapping[str, str], stop: asyncio.Event
    ) -> int:
        self._kept += public_files(environment)
        ways = await asyncio.to_thread(policy_ways, self._policy)
        await self._sandbox.confine(await self._lay_out())
        async with background(self._follow_links(ways)):
            return await run_command(argv, environment, stop, self._sandbox.supervisor)

    async def _follow_links(self, known: PolicyWays) -> None:
        """Apart from the plan: a new link may lead to an empty folder, or to an invalid file."""
        while True:
            started = time.monotonic()
            ways = await asyncio.to_thread(policy_ways, self._policy)
            pause = max(_LINKS_SECONDS, (time.monotonic() - started) / _LINKS_SHARE)
            if ways != known:
                await self._sandbox.hide(await self._lay_out())
                known = ways
            await asyncio.sleep(pause)

    async def _lay_out(self) -> Layout:
        return await asyncio.to_thread(lay_out, [self._state], self._policy, self._kept)
