"""What a gateway knows of where claimed names lead. The resolver and the clock are the test's."""

import asyncio
import socket
from ipaddress import ip_address

import pytest

from gatepass.permissions.claims import Claim, Standing
from gatepass_dataplane.gateway.whereabouts import FRESH_SECONDS, REMEMBERED_SECONDS, Whereabouts


def claim(destination="db.test:5432", standing=Standing.FAULTY):
    names = {"kind": "DBService", "name": "default/appdb", "callers": "*"}
    return Claim(**names, destination=destination, standing=standing, unavoidability="off")


class Scene:
    def __init__(self, *claims):
        self.claims, self.now, self.asked, self.answer = claims, 0.0, [], []
        self.whereabouts = Whereabouts(self._resolve, lambda: self.now)
        self.whereabouts.follow(claims)

    async def _resolve(self, host):
        self.asked.append(host)
        await asyncio.sleep(0)
        if not self.answer:
            raise socket.gaierror
        return list(map(ip_address, self.answer))

    async def is_claimed(self, address):
        await self.whereabouts.refresh(self.claims)
        return self.whereabouts.reached(self.claims, [ip_address(address)]) is not None


@pytest.mark.parametrize(
    ("claimed", "address", "wanted"),
    [
        ("10.0.0.1", "::ffff:10.0.0.1", True),
        ("10.0.0.1", "64:ff9b::a00:1", True),
        ("10.0.0.1", "10.0.0.2", False),
        ("localhost", "127.0.0.9", True),
        ("[::1]", "0.0.0.0", True),
        ("localhost", "10.0.0.1", False),
    ],
)
async def test_other_spellings_of_an_address_are_the_same_server(claimed, address, wanted):
    scene = Scene(claim(f"{claimed}:5432"))
    assert (await scene.is_claimed(address), scene.asked) == (wanted, [])


async def test_many_tunnels_share_one_lookup_and_one_that_gives_up_does_not_end_it():
    scene = Scene(claim(), claim("db.test:6432"))
    scene.answer = ["10.0.0.1"]
    first, *others = (asyncio.create_task(scene.is_claimed("10.0.0.1")) for _ in range(20))
    await asyncio.sleep(0)
    first.cancel()
    assert all(await asyncio.gather(*others))
    assert await scene.is_claimed("10.0.0.1")
    assert scene.asked == ["db.test"]


async def test_an_address_stays_claimed_for_a_while_and_through_an_outage():
    scene = Scene(claim())
    for answer, pause in (
        (["10.0.0.1"], FRESH_SECONDS),
        (["10.0.0.2"], REMEMBERED_SECONDS),
        ([], FRESH_SECONDS),
    ):
        scene.answer = answer
        assert await scene.is_claimed("10.0.0.1")
        assert bool(scene.whereabouts.unresolved(scene.claims)) == (not answer)
        scene.now += pause
    scene.answer = ["10.0.0.2"]
    assert (await scene.is_claimed("10.0.0.1"), await scene.is_claimed("10.0.0.2")) == (False, True)


async def test_a_name_that_is_not_delegated_is_never_resolved():
    scene = Scene(claim("secret-data.elsewhere.test:5432", Standing.UNDELEGATED))
    assert (await scene.is_claimed("10.0.0.1"), scene.asked) == (False, [])
    assert scene.whereabouts.unresolved(scene.claims) == list(scene.claims)


async def test_every_address_of_a_long_answer_is_claimed():
    scene = Scene(claim())
    scene.answer = [f"10.0.0.{number}" for number in range(1, 41)]
    assert await scene.is_claimed("10.0.0.40")
