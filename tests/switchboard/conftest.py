from contextlib import AsyncExitStack

import pytest

from tests.switchboard.rig import Site


@pytest.fixture
async def site(books):
    async with AsyncExitStack() as stack:
        yield Site(books, stack)
