"""The machine's resolver, used so that names that get no answer hold up no others.

`getaddrinfo` cannot be interrupted. The event loop's own runs two at a time, and keeps in its
queue those that nobody waits for any more.
"""

import asyncio
import socket
import threading
from collections.abc import Sequence
from contextlib import suppress
from ipaddress import ip_address

from gatepass.permissions.addresses import Address

MAX_LOOKUPS = 256

_Answer = asyncio.Future[Sequence[Address]]


class SystemResolver:
    """A name takes one thread at most, however often it is asked for. It has no deadline."""

    def __init__(self) -> None:
        self._slots = asyncio.Semaphore(MAX_LOOKUPS)
        self._answers: dict[str, _Answer] = {}

    async def __call__(self, host: str) -> Sequence[Address]:
        if host not in self._answers:
            await self._slots.acquire()
            if host in self._answers:  # another caller began it meanwhile
                self._slots.release()
            else:
                self._begin(host)
        return await asyncio.shield(self._answers[host])

    def _begin(self, host: str) -> None:
        loop = asyncio.get_running_loop()

        def look_up() -> None:
            found = _addresses_of(host)
            with suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(self._end, host, found)

        try:
            # A daemon, so that no exit waits for a silent name server.
            threading.Thread(target=look_up, name="resolver", daemon=True).start()
        except RuntimeError as error:
            self._slots.release()
            raise OSError(error) from None
        self._answers[host] = loop.create_future()

    def _end(self, host: str, found: Sequence[Address]) -> None:
        self._slots.release()
        self._answers.pop(host).set_result(found)


def _addresses_of(host: str) -> Sequence[Address]:
    try:
        answers = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
        return [ip_address(answer[4][0]) for answer in answers]
    except (OSError, ValueError):
        return []
