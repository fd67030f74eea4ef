"""What an AAuthPolicy's settings add to the verification of a request, with no sockets."""

import asyncio
import statistics
import time
import tracemalloc
from types import SimpleNamespace

from gatepass.aauth.messages import Message, Options
from gatepass.aauth.signing import Signer
from gatepass.aauth.verifying import begin
from gatepass.http.paths import read_path
from gatepass.registry.database import Database, DatabaseRole
from gatepass.resources.aauth_policy import AAuthPolicySpec
from gatepass.service import background
from gatepass_dataplane.aauth.calls import Admitted, Call
from gatepass_dataplane.aauth.guards import Guards
from gatepass_dataplane.aauth.replays import MAX_REMEMBERED, ReplayCache
from gatepass_dataplane.http.exchanges import Request
from hack.bench.figures import Figure
from tests.guard.parts import LIMITS, new_pem
from tests.support import policy

ROUNDS, REQUESTS = 41, 256
CALL = Call("https", read_path(b"/v1/a"), "api", "127.0.0.1:1", LIMITS)
SHARED = {"replayProtection": "shared"}
CASES = {
    "no replay protection": ({"replayProtection": "none"}, 1),
    "the default policy": ({}, 1),
    "an `allow`": ({"allow": "aauth.verified && request.path.startsWith('/v1/')"}, 1),
    "`shared`, one at a time": (SHARED, 1),
    "`shared`, 32 at a time": (SHARED, 32),
}


def signed(signer):
    bare = Message(b"GET", b"a.example", b"/v1/a", [])
    return [bare._replace(headers=signer.sign(bare, None, time.time())) for _ in range(REQUESTS)]


def verifying(messages):
    options, began = Options(), time.thread_time()
    for message in messages:
        begin(message, options, time.time()).finish()
    return time.thread_time() - began


async def guarding(guard, messages, at_once):
    exchanges = [SimpleNamespace(request=Request(*each[:4], 0)) for each in messages]

    async def check(some):
        for exchange in some:
            if not isinstance(outcome := guard.check(exchange, CALL), Admitted):
                await outcome

    cpu, clock = time.thread_time(), time.perf_counter()
    await asyncio.gather(*(check(exchanges[first::at_once]) for first in range(at_once)))
    return time.thread_time() - cpu, (time.perf_counter() - clock) * at_once


def full_cache():
    tracemalloc.start()
    cache = ReplayCache()
    for number in range(MAX_REMEMBERED):
        cache.use(str(number // 1024), str(number), number.to_bytes(16), 0, 1)
    size, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return Figure("a full replay cache", size / 1e6, "MB", detail=f"{len(cache):,} signatures")


async def costs(roles):
    roles.write_policy(policy.signing_key("a.example:443"))
    registry = (await roles.up()).endpoints["registry"]
    guards, signer = Guards(Database(registry, DatabaseRole.GATEWAY), None), Signer(new_pem())
    async with background(guards.run()):
        for name, (spec, at_once) in CASES.items():
            guard, rounds = guards.guard(name, AAuthPolicySpec.model_validate(spec), {}), []
            for _ in range(ROUNDS):
                bare = verifying(messages := signed(signer))
                cpu, waited = await guarding(guard, messages, at_once)
                rounds.append((cpu - bare, bare, waited))
            added, bare, waited = (
                statistics.median(each) / REQUESTS * 1e6 for each in zip(*rounds, strict=True)
            )
            detail = f"over the verifier's {bare:.0f} µs; a check lasts {waited:.0f} µs"
            yield Figure(name, added, "µs CPU", detail=detail)
    yield full_cache()
