"""How soon a revocation bites, what an idle gateway holds, and what one change costs `plan`."""

import asyncio
import time
from statistics import median

import asyncpg
import psutil

from gatepass import keys
from gatepass.resources.manifests import parse_object
from gatepass.times import utc_now
from gatepass_operator.plan.leases import Settings
from gatepass_operator.plan.planner import Plan, plan
from gatepass_operator.plan.signers import GENERATED_KEYS
from hack.bench.figures import Figure
from tests.support.policy import Agent, gateway, permission, signing_key
from tests.support.roles import Upstream, until_outcome

TRIES = 20
AGENT = Agent()


async def revocation(roles):
    async with Upstream() as upstream:
        key = signing_key(upstream.address)
        roles.write_policy(key)
        registry = (await roles.up()).endpoints["registry"]
        caller = await roles.call(await roles.replica(registry), AGENT)
        sql = await asyncpg.connect(registry)

        async def by_sql():
            await sql.execute("UPDATE permission_registry SET revoked_at = now()")

        async def by_edit():
            roles.write_policy(key)

        for way, revoke in (("SQL", by_sql), ("a file edit", by_edit)):
            delays = []
            for attempt in range(TRIES):
                roles.write_policy(
                    key, permission(AGENT, upstream.address, name=f"{len(way)}-{attempt}")
                )
                await until_outcome(caller, upstream.address, 200)
                tunnel = await caller.connect(upstream.address)
                await asyncio.sleep(attempt / 100)  # to land on every phase of the polls
                assert await tunnel.echoes()
                started = time.monotonic()
                await revoke()
                await tunnel.is_cut()
                delays.append(time.monotonic() - started)
            detail = f"worst of {TRIES}; median {median(delays):.3f} s"
            yield Figure(f"revocation by {way}", max(delays), "s", 1, detail)
        await sql.close()


async def idle_memory(roles):
    async with Upstream() as upstream:
        roles.write_policy(signing_key(upstream.address), permission(AGENT, upstream.address))
        up = await roles.up()
        replica = await roles.replica(up.endpoints["registry"])
        for name, process, target in (
            ("gateway", replica, 100),
            ("up, without Postgres", up, None),
        ):
            assert await (await roles.call(process, AGENT)).outcome(upstream.address) == 200
            await asyncio.sleep(2)
            resident = psutil.Process(process.popen.pid).memory_info().rss / 1e6
            yield Figure(f"idle {name}", resident, "MB", target, "resident")


async def one_change(_roles):
    api = "api.example.com:443"
    secrets = {GENERATED_KEYS: {"platform": keys.private_key_pem(keys.generate_key())}}
    for count in (10, 10_000):
        documents = [
            signing_key(api),
            gateway(),
            *(permission(AGENT, api, name=f"p{n}") for n in range(count)),
        ]
        resources = {each.ref: each for each in map(parse_object, documents)}
        now = utc_now()
        previous = plan(resources, secrets, {}, Plan.start(Settings("default"), now, {}), now)
        added = parse_object(permission(AGENT, api, name="one-more"))
        changed, costs = {**resources, added.ref: added}, []
        for _ in range(TRIES):
            started = time.process_time()
            plan(changed, secrets, {}, previous, now)
            costs.append(time.process_time() - started)
        yield Figure(f"plan: one change among {count:,}", median(costs) * 1000, "ms")
