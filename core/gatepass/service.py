"""The life of a long-running role: its event loop, its signals and its background tasks."""

import asyncio
import resource
import signal
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

import uvloop

T = TypeVar("T")


def run(main: Coroutine[Any, Any, T]) -> T:
    return uvloop.run(main)


def allow_many_files() -> None:
    """The usual soft limit of 1,024 is too low where each stream takes a descriptor."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):  # macOS refuses its own "unlimited".
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def stop_event() -> asyncio.Event:
    """An event that SIGTERM and SIGINT set."""
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


def on_hangup(callback: Callable[[], None]) -> None:
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, callback)


async def wait_for_event(event: asyncio.Event, timeout: float) -> bool:
    """Whether `event` was set within `timeout` seconds."""
    with suppress(TimeoutError):
        async with asyncio.timeout(timeout):
            await event.wait()
    return event.is_set()


def run_until_stopped(role: Coroutine[Any, Any, None]) -> None:
    """Run a role that has nothing to drain: a signal cancels it, and it cleans up as it unwinds."""

    async def main() -> None:
        await unless_stopped(role, stop_event())

    run(main())


async def unless_stopped(work: Coroutine[Any, Any, None], stop: asyncio.Event) -> bool:
    """Do `work` in this task, cancelling it if `stop` is set. Returns False if it was."""

    async def expire(deadline: asyncio.Timeout) -> None:
        await stop.wait()
        deadline.reschedule(0)

    try:
        async with asyncio.timeout(None) as deadline:
            watcher = asyncio.create_task(expire(deadline))
            try:
                await work
            finally:
                watcher.cancel()
    except TimeoutError:
        if not stop.is_set():
            raise
    return not stop.is_set()


@asynccontextmanager
async def background(*jobs: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    """Run `jobs` for as long as the block does. If one fails, the block ends with its error.

    A gateway whose revocation loop has died must not go on serving.
    """
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(job) for job in jobs]
            yield
            for task in tasks:
                task.cancel()
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from failures.exceptions[0].__cause__
