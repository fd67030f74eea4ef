import asyncio

import pytest

from gatepass_dataplane.http import sweep, uploads
from tests.http.harness import Engine
from tests.support.waiting import eventually


@pytest.fixture(autouse=True)
def _quick_sweeps(monkeypatch):
    monkeypatch.setattr(sweep, "INTERVAL", 0.02)


async def _run(*, is_tunnelled):
    faults, budget = [], uploads.BUDGET.left
    asyncio.get_running_loop().set_exception_handler(lambda _, fault: faults.append(fault))
    async with Engine(is_tunnelled=is_tunnelled) as engine:
        yield engine
        assert not [each for each in engine.connections if each.reason == "internal_error"]
    await eventually(lambda: len(engine.closed) >= len(engine.connections), "every on_closed")
    assert len(engine.closed) == len(engine.connections)
    assert uploads.BUDGET.left == budget
    assert not faults


@pytest.fixture
async def engine():
    async for engine in _run(is_tunnelled=False):
        yield engine


@pytest.fixture(params=["socket", "tunnel"])
async def either(request):
    """The engine on each of its two transports."""
    async for engine in _run(is_tunnelled=request.param == "tunnel"):
        yield engine


@pytest.fixture(params=["1.1", "2"])
def version(request):
    return request.param
