"""An HTTP server and an echo server. Arguments, in JSON: the HTTP port, and the echo ports."""

import asyncio
import json
import sys
from contextlib import closing, suppress

RESPONSE = b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\nConnection: close\r\n\r\nhello"


async def greet(reader, writer):
    with closing(writer), suppress(OSError, asyncio.IncompleteReadError):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(RESPONSE)
        await writer.drain()


async def echo(reader, writer):
    with closing(writer), suppress(OSError):
        while data := await reader.read(65536):
            writer.write(data)
            await writer.drain()


async def main(http_port, echo_ports):
    for port in echo_ports:
        await asyncio.start_server(echo, port=port)
    await (await asyncio.start_server(greet, port=http_port)).serve_forever()


asyncio.run(main(*map(json.loads, sys.argv[1:])))
