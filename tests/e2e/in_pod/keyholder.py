"""A caller with a key of its own, which asks one gateway replica for one page.

Arguments, in JSON: the replica's address, the name in its certificate, the PEMs of the CA, the
caller's certificate and its key, and the destination. It prints the response, or the refusal.
"""

import asyncio
import json
import sys

from gatepass.destinations import parse_destination
from gatepass.tunnel.client import RefusedError, TunnelClient
from gatepass.tunnel.tls import client_context


async def main(address, name, pems, destination):
    context = client_context(*(pem.encode() for pem in pems))
    client = TunnelClient(parse_destination(address), lambda: context, server_name=name)
    try:
        stream = await client.open(parse_destination(destination))
    except RefusedError as refusal:
        print("refused", refusal.status)
    else:
        reader = asyncio.StreamReader()
        stream.set_protocol(asyncio.StreamReaderProtocol(reader))
        stream.write(f"GET / HTTP/1.1\r\nHost: {destination}\r\nConnection: close\r\n\r\n".encode())
        print((await reader.read()).decode())
    await client.close()


asyncio.run(asyncio.wait_for(main(*map(json.loads, sys.argv[1:])), 20))
