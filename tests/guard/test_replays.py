import asyncio
import base64
import time
from uuid import uuid4

import asyncpg
import pytest

from gatepass.aauth.keys import SigningKey
from gatepass.registry.database import Database, DatabaseRole
from gatepass_dataplane.aauth import shared_replays
from gatepass_dataplane.aauth.replays import ReplayCache, Use
from tests.guard.parts import AUDIENCE, new_pem
from tests.support.postgres import Link
from tests.support.waiting import eventually

OK, REPLAYED, UNSURE = (200, None), (401, "signature_replayed"), (503, "replay_check_unavailable")
SHARED = {"replayProtection": "shared", "audience": AUDIENCE}


def without_nonce():
    key, parameters = SigningKey(new_pem()), '("@method" "@authority" "@path" "signature-key")'
    parameters += f";created={int(time.time())}"
    member = "sig=hwk" + "".join(f';{name}="{value}"' for name, value in key.jwk().items())
    base = (
        f'"@method": GET\n"@authority": a.example\n"@path": /a\n"signature-key": {member}\n'
        f'"@signature-params": {parameters}'
    )
    return {
        "host": "a.example",
        "signature-key": member,
        "signature-input": f"sig={parameters}",
        "signature": f"sig=:{base64.b64encode(key.sign(base.encode())).decode()}:",
    }


@pytest.mark.parametrize(
    ("setting", "with_nonce", "plain"),
    [(None, REPLAYED, OK), ("none", OK, OK), ("replica", REPLAYED, REPLAYED)],
)
async def test_which_signatures_work_once(door, hwk, setting, with_nonce, plain):
    for headers, again in ((door.sign(hwk), with_nonce), (without_nonce(), plain)):
        door.govern(replayProtection=setting)
        assert (await door.send(headers)).outcome == OK
        door.govern(replayProtection=setting, allow="true")
        assert (await door.send(headers)).outcome == again
    assert (await door.ask(hwk)).outcome == OK


async def test_another_spelling_is_the_same_signature(door, hwk):
    headers = door.sign(hwk)
    assert (await door.send(headers)).outcome == OK
    headers["signature"] = headers["signature"].replace("=:", ":").replace("sig:", "sig=:")
    reply = await door.send(headers)
    assert (reply.outcome, reply.headers["signature-error"]) == (
        REPLAYED,
        "error=invalid_signature",
    )


async def test_of_two_replicas_exactly_one_accepts_each_signature(database_url, new_door, hwk):
    doors = await new_door(database_url), await new_door(database_url)
    for door in doors:
        door.govern(**SHARED)
    signed = [doors[0].sign(hwk) for _ in range(40)]
    pairs = await asyncio.gather(
        *(asyncio.gather(*(door.send(headers) for door in doors)) for headers in signed)
    )
    assert [sorted(each.outcome for each in pair) for pair in pairs] == [[OK, REPLAYED]] * 40


async def test_without_postgres_nothing_passes(database_url, new_door, hwk, monkeypatch):
    monkeypatch.setattr(shared_replays, "TIMEOUT", 0.5)
    async with Link(database_url) as link:
        door = await new_door(link.url)
        door.govern(**SHARED)

        async def passes():
            return (await door.ask(hwk)).outcome == OK

        for break_it in (link.cut, link.freeze):
            await eventually(passes)
            break_it()
            assert (await door.ask(hwk)).outcome == UNSURE
            link.restore()
        await eventually(passes)


async def test_only_expired_signatures_are_pruned(database_url, sql, new_door, hwk):
    await sql.execute(
        "INSERT INTO gatepass_used_signatures VALUES ($1, now() - interval '1s')", uuid4()
    )
    door = await new_door(database_url)
    door.govern(**SHARED)
    assert (await door.ask(hwk)).outcome == OK

    async def one_is_left():
        rows = await sql.fetch("SELECT expires_at - now() FROM gatepass_used_signatures")
        return len(rows) == 1 and rows[0][0].total_seconds() > 60

    await eventually(one_is_left)


@pytest.mark.parametrize("role", DatabaseRole)
async def test_only_gateways_and_the_authority_add_and_no_role_removes(database_url, role):
    statements = [
        "SELECT gatepass_use_signatures('{}', '{}')",
        "DELETE FROM gatepass_used_signatures",
        "UPDATE gatepass_used_signatures SET expires_at = now()",
    ]
    async with Database(database_url, role).connection() as connection:
        if role in (DatabaseRole.GATEWAY, DatabaseRole.CONTROL):  # the latter, for ID tokens
            await connection.execute(statements.pop(0))
        for statement in statements:
            with pytest.raises(asyncpg.InsufficientPrivilegeError):
                await connection.execute(statement)


def flood(cache, policy, key_of):
    return [cache.use(policy, key_of(n), b"%d" % n, 0, 61) for n in range(5000)]


def test_one_key_cannot_fill_the_memory():
    cache = ReplayCache(4096)
    assert flood(cache, "p", lambda _: "greedy")[-1] is Use.OVER_SHARE
    assert cache.use("p", "modest", b"new", 0, 61) is Use.FIRST
    assert cache.use("p", "greedy", b"0", 0, 61) is Use.REPEATED


def test_nor_can_one_policy_and_nothing_is_forgotten_early():
    cache = ReplayCache(4096)
    assert flood(cache, "p", str)[-1] is Use.FULL
    assert cache.use("q", "modest", b"new", 0, 61) is Use.FIRST
    for policy in range(2000):
        cache.use(str(policy), "key", b"new", 0, 61)
    cache.prune(61)
    assert (len(cache), cache.use("p", "0", b"0", 0, 61)) == (4096, Use.REPEATED)
    cache.prune(62)
    assert len(cache) == 0
