"""What HTTP costs the gateway: CPU beside Envoy's and a bare verification's, and memory."""

import asyncio
import time
from contextlib import asynccontextmanager
from types import SimpleNamespace

import aiohttp
import asyncpg
import psutil
from aiohttp import web
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from nacl.signing import SigningKey

from gatepass.aauth.messages import Message
from gatepass.aauth.signing import Signer
from gatepass.destinations import parse_destination
from gatepass.keys import private_key_pem
from hack.bench.figures import Figure
from hack.bench.tunnels import SECONDS, Hello, cpu_for_each, in_turns, requests
from tests.support import policy
from tests.support.envoy import client_config, proxy_config, running_envoy
from tests.support.served import INTERNAL
from tests.support.tunnel import free_port
from tests.support.waiting import eventually

SIGNATURES = 60_000
CHUNK = bytes(1_000_000)
CHUNKS = 1000
STALLS = 10
EACH_ONCE = """
local signed, sent = {}, 0
function init(arguments)
  for each in io.open(arguments[1]):read("*a"):gmatch(".-\\r\\n\\r\\n") do
    signed[#signed + 1] = each
  end
end
function request()
  sent = sent + 1
  return signed[(sent - 1) % #signed + 1]
end
"""


@asynccontextmanager
async def serving(roles, port):
    """A gateway of its own, with a Backend that is reached by a tunnel and by two routes."""
    agent, tunnel, internal = policy.Agent(), free_port(), f"{INTERNAL}:80"
    routes = [policy.route(), policy.route("signed", "/v1/signed", "api")]
    roles.write_policy(
        policy.signing_key(internal),
        policy.permission(agent, internal),
        policy.backend(
            f"http://127.0.0.1:{port}",
            allowPaths=["/v1/*"],
            maxBodyBytes=0,
            credentials={"secretRef": {"name": "api", "key": "key"}},
        ),
        policy.secret("api", key="k" * 40),
        policy.gateway(http={"routes": routes}),
        policy.aauth_policy("api", name="open", mode="Optional"),
        policy.aauth_policy("signed"),
    )
    registry = (await roles.up()).endpoints["registry"]
    gateway = await roles.replica(registry)
    ca = (roles.state / "ca.pem").read_bytes()
    address = parse_destination(gateway.address)
    config = client_config(address, {tunnel: internal}, ca, agent.certificate_pem, agent.key_pem)
    async with running_envoy(config, roles.folder):
        yield SimpleNamespace(
            process=psutil.Process(gateway.popen.pid),
            registry=registry,
            tunnel=tunnel,
            outside=int(gateway.events("listening")[0]["http"].rpartition(":")[2]),
        )


def signed_requests(port):
    """Each has a nonce, so none can be sent twice."""
    signer, host = Signer(private_key_pem(Ed25519PrivateKey.generate())), b"127.0.0.1:%d" % port
    for number in range(SIGNATURES):
        path = b"/v1/signed/%d" % number
        headers = signer.sign(Message(b"GET", host, path, [], b"http"), None, time.time())
        lines = b"".join(b"%b: %b\r\n" % each for each in headers)
        yield b"GET %b HTTP/1.1\r\nHost: %b\r\n%b\r\n" % (path, host, lines)


async def bare_verification():
    key = SigningKey.generate()
    signed, verify = key.sign(bytes(300)), key.verify_key.verify

    async def verifications():
        for _ in range(count := 20_000):
            verify(signed)
        return count

    return await cpu_for_each(psutil.Process(), verifications())


async def cpu(roles):
    hello = await asyncio.get_running_loop().create_server(Hello, "127.0.0.1", 0, backlog=1024)
    upstream, peer_port = hello.sockets[0].getsockname(), free_port()
    script, signed = roles.folder / "each-once.lua", roles.folder / "signed"
    script.write_text(EACH_ONCE)
    sent = 0
    async with (
        serving(roles, upstream[1]) as gateway,
        running_envoy(proxy_config(peer_port, upstream), roles.folder) as peer,
    ):

        async def through(port, *options, path="/v1/a"):
            nonlocal sent
            cost, rate = await cpu_for_each(gateway.process, requests(port, *options, path=path))
            sent += rate * SECONDS
            return cost, rate

        async def verified():
            signed.write_bytes(b"".join(signed_requests(gateway.outside)))
            return await through(gateway.outside, "-s", script, "--", signed, path="/v1/signed")

        def envoy():
            return cpu_for_each(peer, requests(peer_port, path="/v1/a"))

        for name, port in (("in a tunnel", gateway.tunnel), ("on a route", gateway.outside)):
            yield await in_turns(f"a request {name}", 2.5, lambda port=port: through(port), envoy)
        yield await in_turns("a verified request", 4, verified, bare_verification, peer="Ed25519")

        # Each request must have left a record, or the audit was not on.
        sql = await asyncpg.connect(gateway.registry)
        count = "SELECT count(*) >= $1 FROM gatepass_audit_records WHERE event = $2"
        await eventually(
            lambda: sql.fetchval(count, int(sent), "proxy_http_routed"), "the audit records"
        )
        await sql.close()
    hello.close()


async def dawdle(chunks):
    """Read a gigabyte, stalling now and then for a second."""
    size, step = 0, CHUNKS * len(CHUNK) // STALLS
    async for chunk in chunks:
        if size // step != (size := size + len(chunk)) // step:
            await asyncio.sleep(1)
    return size


async def gigabyte():
    for _ in range(CHUNKS):
        yield CHUNK


async def memory(roles):
    async def handle(request):
        if request.method == "PUT":
            return web.json_response(await dawdle(request.content.iter_any()))
        return web.Response(body=gigabyte())

    runner = web.ServerRunner(web.Server(handle))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    async with serving(roles, runner.addresses[0][1]) as gateway, aiohttp.ClientSession() as client:
        url = f"http://127.0.0.1:{gateway.tunnel}/v1/a"

        async def download():
            async with client.get(url) as response:
                return await dawdle(response.content.iter_any())

        async def upload():
            async with client.put(url, data=gigabyte()) as response:
                return await response.json()

        # One baseline for both, as the second could reuse what the first made the gateway take.
        before = gateway.process.memory_info().rss
        for way, stream in (("down", download), ("up", upload)):
            streaming, peak = asyncio.create_task(stream()), before
            while (await asyncio.wait([streaming], timeout=0.02))[1]:
                peak = max(peak, gateway.process.memory_info().rss)
            assert streaming.result() == CHUNKS * len(CHUNK)
            detail = f"peak resident, over {before / 1e6:.0f} MB; the reader stalls {STALLS} times"
            yield Figure(f"1 GB HTTP {way}, memory added", (peak - before) / 1e6, "MB", 50, detail)
    await runner.cleanup()
