"""How many grants one authority process decides, records and stores in a second."""

import asyncio
import json
import time
from statistics import median

import aiohttp
import asyncpg
import psutil

from gatepass.tunnel.tls import authority_context, load_identity
from hack.bench.figures import Figure
from tests.support.people import access_policy, log_in, people_gateway
from tests.support.policy import backend

POLICIES, FORBIDS, BACKENDS, PEOPLE = 500, 25, 100, 60
WARM_UP_SECONDS, SECONDS = 3, 10
TARGET_RATE = 500


def documents():
    """Each person may reach every Backend, so that few rulings can come from memory."""
    yield people_gateway()
    for number in range(BACKENDS):
        environment = {"environment": ("staging", "production")[number % 2]}
        yield backend(f"https://{number}.example.com", name=f"api-{number}", access=environment)
    for number in range(POLICIES):
        team, name = f'Group::"team-{number // BACKENDS}"', f"default/api-{number % BACKENDS}"
        if number < POLICIES - FORBIDS:
            text = f"""permit(principal in {team}, action in Action::"use",
                resource == Backend::"{name}") when {{ resource.environment != "closed" }};"""
        else:
            text = f"""forbid(principal, action, resource)
                when {{ principal.identity like "user:left-{number}-*" }};"""
        yield access_policy(text, f"policy-{number}")


async def keep_asking(address, session, until, waits):
    context, pem = authority_context(session.ca_pem), session.credential.to_pem()
    load_identity(context, pem, pem)
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(ssl=context)) as http:
        number = 0
        while (started := time.monotonic()) < until:
            body = json.dumps({"resource": f"Backend default/api-{number % BACKENDS}"})
            async with http.post(f"https://{address}/v1/grant", data=body) as response:
                assert response.status == 200, await response.text()
                await response.read()
            waits.append(time.monotonic() - started)
            number += 1


async def rate(roles):
    roles.write_policy(*documents())
    authority = await roles.authority()
    process, waits = psutil.Process(authority.popen.pid), []
    sessions = [
        log_in(roles.state, authority.address, f"person-{n}", [f"team-{n % 4}", "staff"])
        for n in range(PEOPLE)
    ]
    until = time.monotonic() + WARM_UP_SECONDS + SECONDS
    asking = asyncio.gather(*(keep_asking(authority.address, s, until, waits) for s in sessions))
    await asyncio.sleep(WARM_UP_SECONDS)  # the handshakes, and the first parse of the policies
    cpu, started, early = sum(process.cpu_times()[:2]), time.monotonic(), len(waits)
    await asking
    elapsed, cpu = time.monotonic() - started, sum(process.cpu_times()[:2]) - cpu

    sql = await asyncpg.connect(
        json.loads((roles.state / "endpoints.json").read_text())["registry"]
    )
    query = "SELECT count(*) FROM gatepass_audit_records WHERE event = 'grant.issued'"
    assert await sql.fetchval(query) == len(waits)
    await sql.close()
    del waits[:early]
    detail = f"{len(waits) / elapsed:,.0f} a second; median wait {median(waits) * 1e3:.0f} ms"
    name = f"a grant among {POLICIES} policies"
    yield Figure(name, elapsed / len(waits) * 1e3, "ms", 1e3 / TARGET_RATE, detail)
    yield Figure("the authority's share of it", cpu / len(waits) * 1e3, "ms CPU")
