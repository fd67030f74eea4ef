from contextlib import AsyncExitStack

import pytest

from gatepass.aauth.signing import Signer
from gatepass.registry.database import Database, DatabaseRole
from tests.guard.parts import Door, Issuer, new_pem


@pytest.fixture
async def stack():
    async with AsyncExitStack() as stack:
        yield stack


@pytest.fixture
def new_issuer(stack):
    async def start(*arguments):
        issuer = Issuer()
        await issuer.start(*arguments)
        stack.push_async_callback(issuer.stop)
        return issuer

    return start


@pytest.fixture
def new_door(stack, tmp_path):
    async def start(database_url=f"postgresql:///none?host={tmp_path}"):
        door = Door(Database(database_url, DatabaseRole.GATEWAY))
        await door.start()
        stack.push_async_callback(door.stop)
        return door

    return start


@pytest.fixture
async def issuer(new_issuer):
    return await new_issuer()


@pytest.fixture
async def door(new_door):
    return await new_door()


@pytest.fixture
def hwk():
    return Signer(new_pem())
