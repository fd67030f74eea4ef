"""Many callers on one pool, some of whom leave at awkward moments."""

import asyncio
import random
from contextlib import suppress

from tests.http.harness import requests_on, sha256
from tests.support.waiting import eventually


def answer_with_digests(sock):
    """Each response names its request, and is framed as the target's number says."""
    for head, body in requests_on(sock):
        name = head.target + sha256(body).encode()
        match int(head.target[1:]) % 8:
            case 0:
                sock.sendall(b"HTTP/1.1 200 OK\r\n\r\n" + name)
                return
            case 1 | 2 | 3:
                sock.sendall(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")
                sock.sendall(b"%x\r\n%b\r\n0\r\n" % (len(name), name))
                sock.sendall(b"\r\n")
            case _:
                sock.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % len(name))
                sock.sendall(name)


async def test_each_caller_gets_its_own_response(either):
    async def honest(seed, version):
        draw = random.Random(seed)
        async with either.http(version, is_tls=seed % 2) as client:
            for _ in range(25):
                target = f"/{draw.getrandbits(40)}"
                body = draw.randbytes(draw.choice([0, 9, 200_000]))
                response = await client.post(target, content=body)
                assert response.text == target + sha256(body)

    async def fickle(seed):
        draw = random.Random(seed)
        request = b"POST /%d HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n123456789"
        for number in range(40):
            reader, writer = await asyncio.open_connection(*either.address)
            writer.write((request % number * 2)[: draw.randrange(40, 130)])
            with suppress(TimeoutError):
                await asyncio.wait_for(reader.read(1), draw.random() / 200)
            writer.transport.abort()

    await either.script(answer_with_digests)
    callers = [honest(seed, version) for seed in range(2) for version in ("1.1", "2")]
    await asyncio.gather(*callers, *map(fickle, range(4)))
    await eventually(lambda: len(either.ends) == len(either.exchanges), "every on_end")
    await eventually(lambda: len(either.closed) == len(either.connections), "every on_closed")
    assert "caller_cancelled" in await either.outcomes()
    assert either.dials < len(either.exchanges)
