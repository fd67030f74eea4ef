"""Waiting on conditions, so that no test depends on how fast the machine is."""

import asyncio
import inspect
import time

DEADLINE = 20.0
_POLL = 0.02


async def eventually(condition, what="the condition", deadline=DEADLINE):
    """Poll `condition` (plain or async) until it returns something true, and return that."""
    end = time.monotonic() + deadline
    while True:
        result = condition()
        if inspect.isawaitable(result):
            result = await result
        if result:
            return result
        assert time.monotonic() < end, f"timed out waiting for {what}"
        await asyncio.sleep(_POLL)
