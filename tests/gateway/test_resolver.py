"""The gateway's resolver, on a `getaddrinfo` that is silent about some names."""

import asyncio
import socket
import threading
from ipaddress import ip_address

import pytest

from gatepass_dataplane.gateway import resolver
from gatepass_dataplane.gateway.resolver import SystemResolver
from gatepass_dataplane.gateway.upstreams import resolve
from tests.support.waiting import DEADLINE

FOUND = [ip_address("10.0.0.1")]


class NameServer:
    def __init__(self):
        self.asked, self.is_back = [], threading.Event()

    def getaddrinfo(self, host, *_, **__):
        self.asked.append(host)
        if host.startswith("silent"):
            self.is_back.wait()
        if host.startswith("unknown"):
            raise socket.gaierror
        return [(None, None, None, "", ("10.0.0.1", 0))]


@pytest.fixture
def server(monkeypatch):
    server = NameServer()
    monkeypatch.setattr(socket, "getaddrinfo", server.getaddrinfo)
    yield server
    server.is_back.set()


async def give_up_on(names, system):
    assert not any(await asyncio.gather(*(resolve(name, system, 0.01) for name in names)))


async def test_silent_names_are_asked_for_once_and_hold_up_no_other(server):
    system, silent = SystemResolver(), [f"silent-{number}.test" for number in range(50)]
    for _ in range(6):
        await give_up_on(silent, system)
    assert await resolve("api.test", system, DEADLINE) == FOUND
    assert await resolve("unknown.test", system, DEADLINE) == []
    server.is_back.set()
    assert await asyncio.gather(*map(system, silent)) == [FOUND] * 50
    assert sorted(server.asked) == sorted([*silent, "api.test", "unknown.test"])


async def test_beyond_the_bound_callers_wait_and_those_who_give_up_leave_nothing(
    server, monkeypatch
):
    monkeypatch.setattr(resolver, "MAX_LOOKUPS", 2)
    system = SystemResolver()
    await give_up_on(["silent-1.test", "silent-2.test", "abandoned.test"], system)
    waiting = asyncio.gather(*(resolve("api.test", system, DEADLINE) for _ in range(5)))
    server.is_back.set()
    assert await waiting == [FOUND] * 5
    assert set(server.asked) == {"silent-1.test", "silent-2.test", "api.test"}


async def test_no_answer_is_kept(server):
    system = SystemResolver()
    assert [await system("api.test") for _ in range(2)] == [FOUND] * 2
    assert server.asked == ["api.test"] * 2
