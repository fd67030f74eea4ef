"""Envoy as the HTTP/2 CONNECT client."""

import asyncio
import random
from contextlib import suppress

from tests.support.envoy import client_config, running_envoy
from tests.support.policy import Agent, permission, signing_key
from tests.support.roles import audit_records
from tests.support.tunnel import free_port
from tests.support.waiting import DEADLINE, eventually


async def test_envoy_carries_bulk_both_ways_until_it_is_refused_or_revoked(
    roles, sql, database_url, upstream, other_upstream
):
    agent = Agent()
    roles.write_policy(signing_key(upstream.address), permission(agent, upstream.address))
    up = await roles.up("--database-url", database_url)
    host, port = up.address.split(":")
    allowed, refused = free_port(), free_port()
    config = client_config(
        (host, int(port)),
        {allowed: upstream.address, refused: other_upstream.address},
        (roles.state / "ca.pem").read_bytes(),
        agent.certificate_pem,
        agent.key_pem,
    )

    async def exchange(port, data, *, end=True):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(data)
        if end:
            writer.write_eof()
        received = b""
        with suppress(ConnectionResetError):
            received = await reader.read()
        writer.close()
        return received

    async with running_envoy(config, roles.folder):
        payloads = [random.Random(seed).randbytes(8 << 20) for seed in range(3)]
        echoes = await asyncio.gather(*(exchange(allowed, payload) for payload in payloads))
        assert [echo == payload for echo, payload in zip(echoes, payloads, strict=True)] == [
            True
        ] * 3
        assert (await exchange(refused, b"hello"), other_upstream.connections) == (b"", 0)
        assert [each["dest_authority"] for each in await audit_records(sql, "tunnel.denied")] == [
            other_upstream.address
        ]
        held = asyncio.create_task(exchange(allowed, b"hello", end=False))
        await eventually(lambda: upstream.connections == 4)
        assert not held.done()
        await sql.execute("UPDATE permission_registry SET revoked_at = now()")
        await asyncio.wait_for(held, DEADLINE)
