import pytest

from tests.support.tunnel import Rig


@pytest.fixture
async def rig():
    async with Rig() as rig:
        yield rig
