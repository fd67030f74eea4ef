import pytest

from tests.connector.parts import Bench


@pytest.fixture
async def bench():
    async with Bench() as bench:
        yield bench
