"""A connector that is asked to stop, while another replica forwards requests to it."""

import asyncio
from contextlib import AsyncExitStack

import pytest

from tests.support.estate import Pairs, Services

TCP = "tcp.default.gatepass.internal:80"  # HTTP would reuse its streams, and open none.


@pytest.mark.timeout(300)
async def test_no_request_is_lost_to_a_connectors_sigterm(roles):
    async with AsyncExitStack() as stack:
        pairs = Pairs(roles, "127.0.0.1")
        await pairs.start(await stack.enter_async_context(Services()), stack)
        # The caller's gateway is `a`, and both instances are to be `b`'s.
        leaving = pairs.connectors["one"]
        assert await leaving.process.stop() == 0
        leaving.write(gateways=[pairs.gateways["b"].address])
        leaving.token = None
        await leaving.start()
        await pairs.until_whole()
        caller = await roles.call(pairs.gateways["a"], pairs.agent)
        stopped = asyncio.ensure_future(leaving.process.stop())

        async def statuses():
            seen = {await caller.outcome(TCP)}
            while not stopped.done():
                seen.add(await caller.outcome(TCP))
            return seen

        seen = await asyncio.gather(*(statuses() for _ in range(4)))
        assert (await stopped, set().union(*seen)) == (0, {200})
        assert await pairs.gateways["a"].metric("gatepass_connector_opens_total", route="forwarded")
