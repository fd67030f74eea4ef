"""Private services behind connectors, and an agent that reaches them, all as real processes."""

import asyncio
import time
from contextlib import AsyncExitStack, asynccontextmanager, suppress

import httpx
import yaml
from aiohttp import WSMsgType, web

from gatepass.destinations import parse_destination
from gatepass.tunnel.relay import Relay
from gatepass_operator.state import read_json
from tests.support.connectors import start_connector
from tests.support.policy import Agent, permission, remote_backend, signing_key
from tests.support.tunnel import free_port
from tests.support.waiting import eventually

PORTS = {"http": 7001, "ws": 7001, "tcp": 7002, "udp": 7003}
"""Only for a network namespace, where they are free."""


def internal(name):
    return f"{name}.default.gatepass.internal:80"


class Tally(asyncio.Protocol):
    """Says how many bytes it got, and only once the client has ended its half."""

    def connection_made(self, transport):
        self.transport, self.count = transport, 0

    def data_received(self, data):
        self.count += len(data)

    def eof_received(self):
        self.transport.write(b"%d" % self.count)
        self.transport.close()


class Shout(asyncio.DatagramProtocol):
    def connection_made(self, transport):
        self.transport = transport

    def datagram_received(self, data, address):
        self.transport.sendto(data.upper(), address)


class Services:
    """One of each kind. `/events` streams what is put in `events`, and `/socket` echoes."""

    def __init__(self, host="127.0.0.1", ports=None):
        self._host, self.ports = host, dict(ports or dict.fromkeys(PORTS, 0))
        self.events, self._stack = asyncio.Queue(), AsyncExitStack()

    async def __aenter__(self):
        loop, host, ports = asyncio.get_running_loop(), self._host, self.ports
        server = web.Server(self._handle, handler_cancellation=True, access_log=None)
        runner = web.ServerRunner(server, shutdown_timeout=0.1)
        await runner.setup()
        self._stack.push_async_callback(runner.cleanup)
        await web.TCPSite(runner, host, ports["http"]).start()
        ports["http"] = ports["ws"] = runner.addresses[0][1]
        tcp = await loop.create_server(Tally, host, ports["tcp"])
        self._stack.callback(tcp.close)
        ports["tcp"] = tcp.sockets[0].getsockname()[1]
        udp, _ = await loop.create_datagram_endpoint(Shout, local_addr=(host, ports["udp"]))
        self._stack.callback(udp.close)
        ports["udp"] = udp.get_extra_info("sockname")[1]
        return self

    async def __aexit__(self, *_):
        await self._stack.aclose()

    def url(self, kind):
        return f"{kind}://127.0.0.1:{self.ports[kind]}"

    @property
    def backends(self):
        return [{"name": kind, "url": self.url(kind)} for kind in self.ports]

    async def _handle(self, request):
        if request.path == "/events":
            response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
            await response.prepare(request)
            while (event := await self.events.get()) is not None:
                await response.write(f"data: {event}\n\n".encode())
            return response
        if request.path == "/socket":
            socket = web.WebSocketResponse()
            await socket.prepare(request)
            async for message in socket:
                if message.type is WSMsgType.TEXT:
                    await socket.send_str(message.data)
            return socket
        return web.json_response({name.lower(): value for name, value in request.headers.items()})


def policy_for(agent, *others, also=()):
    """A Backend of each kind, named for it, behind the service `tools`."""
    destinations = [*map(internal, PORTS), *also]
    backends = [remote_backend("sv::tools", name=kind, kind=kind) for kind in PORTS]
    return [signing_key(*destinations), permission(agent, *destinations), *backends, *others]


async def start_sidecar(roles, gateway, agent, initiators):
    """`initiators` maps a name to one's fields. Returns the local port of each, by that name."""
    key, file = (roles.folder / f"{agent.identity}.{suffix}" for suffix in ("key", "yaml"))
    key.write_bytes(agent.key_pem)
    key.chmod(0o600)
    listed = [{"listen": "127.0.0.1:0", **each} for each in initiators.values()]
    file.write_text(yaml.safe_dump({"initiators": listed}))
    trust = "--gateway", gateway, "--ca-cert", roles.state / "ca.pem"
    who = "--key", key, "--identity", agent.identity
    sidecar = roles.start("sidecar", *trust, *who, "--surfaces", file, "--no-proxy")
    await sidecar.until(
        lambda: len(sidecar.events("initiator ready")) == len(listed), "it listened"
    )
    ready = sidecar.events("initiator ready")
    return {
        name: parse_destination(each["address"]).port
        for name, each in zip(initiators, ready, strict=True)
    }


class Balancer(asyncio.Protocol):
    """As a Service in front of the gateways: it takes the first that accepts."""

    def __init__(self, gateways, tasks):
        self._gateways, self._tasks = gateways, tasks

    def connection_made(self, transport):
        self._tasks.append(asyncio.create_task(self._pass_on(Relay(transport))))

    async def _pass_on(self, relay):
        for address in self._gateways:
            with suppress(OSError):
                loop = asyncio.get_running_loop()
                await loop.create_connection(relay.far_protocol, *parse_destination(address))
                relay.start()
                return
        relay.cut("unreachable")


class Pairs:
    """An authority, two gateways and two connectors, with requests flowing through them."""

    def __init__(self, roles, host, inside=None):
        """`inside` starts the connectors."""
        self.roles, self._host, self._inside = roles, host, inside or roles
        self.gateways, self.connectors = {}, {}
        self.outcomes = []
        """When each request began and ended, and its status."""

    async def start(self, services, stack):
        roles, agent, tasks = self.roles, Agent(), []
        self.agent = agent
        roles.write_policy(*policy_for(agent))
        self._authority = await roles.authority()
        self.registry = read_json(roles.state / "endpoints.json")["registry"]
        for name in ("a", "b"):
            token = await roles.token("--role", "gateway", "--host", self._host)
            await self.start_gateway(name, f"{self._host}:{free_port()}", token)
        addresses = [each.address for each in self.gateways.values()]
        for name, listed in (("one", addresses), ("two", addresses[::-1])):
            self.connectors[name] = await start_connector(
                self._inside, listed, services.backends, instance=name
            )
        loop = asyncio.get_running_loop()
        front = await loop.create_server(lambda: Balancer(addresses, tasks), self._host, 0)
        stack.callback(front.close)
        initiators = {"http": {"target": "sv::http.default"}}
        address = f"{self._host}:{front.sockets[0].getsockname()[1]}"
        ports = await start_sidecar(roles, address, agent, initiators)
        client = httpx.AsyncClient(base_url=f"http://127.0.0.1:{ports['http']}", trust_env=False)
        self.client = await stack.enter_async_context(client)

    async def start_gateway(self, name, listen, token=""):
        joining = name, self._authority.address, self.registry, token, listen
        self.gateways[name] = await self.roles.joined_gateway(*joining)

    async def status(self, instance=None):
        with suppress(httpx.TransportError):
            headers = {"Gatepass-Instance": instance} if instance else {}
            return (await self.client.get("/", headers=headers)).status_code
        return None

    async def until_whole(self):
        async def both_answer():
            return [await self.status(name) for name in self.connectors] == [200, 200]

        await eventually(both_answer, "both instances to answer")

    @asynccontextmanager
    async def under_traffic(self):
        async def ask_forever():
            while True:
                began, status = time.monotonic(), await self.status()
                self.outcomes.append((began, time.monotonic(), status))
                await asyncio.sleep(0.01)

        traffic = asyncio.create_task(ask_forever())
        try:
            yield
        finally:
            traffic.cancel()
            await asyncio.wait([traffic])

    async def kill(self, process):
        """Returns the seconds until a request succeeded that the next twenty did too."""
        process.popen.kill()
        killed = time.monotonic()

        def recovery():
            since = [each for each in self.outcomes if each[0] > killed]
            failures = [index for index, each in enumerate(since) if each[2] != 200]
            good = since[failures[-1] + 1 :] if failures else since
            return len(good) > 20 and good[0][1] - killed

        return await eventually(recovery, "requests to succeed again")

    async def kill_each_in_turn(self):
        """Each comes back, with no new token, before the next is killed."""
        outages = {}
        async with self.under_traffic():
            for name, connector in self.connectors.items():
                await self.until_whole()
                outages[f"connector {name}"] = await self.kill(connector.process)
                connector.token = None
                await connector.start()
            for name, gateway in list(self.gateways.items()):
                await self.until_whole()
                outages[f"gateway {name}"] = await self.kill(gateway)
                await self.start_gateway(name, gateway.address)
            await self.until_whole()
        return outages
