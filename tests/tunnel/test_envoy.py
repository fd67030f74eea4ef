"""Each end of the tunnel against Envoy at the other."""

import asyncio
import os
import socket

from gatepass.destinations import Destination
from tests.support.envoy import client_config, running_envoy, terminator_config
from tests.support.tunnel import LOOPBACK, Collector, echo, free_port, read_to_end, talk
from tests.support.waiting import eventually

DATA = os.urandom(10_000_000)


async def test_envoy_tunnels_through_our_server(rig, tmp_path):
    pki, port = rig.pki, free_port()
    _, address = await rig.server()
    mirror = await rig.upstream(lambda sock: sock.sendall(read_to_end(sock)[0]), "a.test:443")
    config = client_config(address, {port: mirror}, pki.ca_pem, pki.client_pem, pki.client_pem)

    def script(sock):
        sock.sendall(DATA)
        sock.shutdown(socket.SHUT_WR)
        return read_to_end(sock) == (DATA, "eof")

    async with running_envoy(config, tmp_path):
        assert all(await asyncio.gather(*(talk((LOOPBACK, port), script) for _ in range(4))))
    await eventually(lambda: len(rig.forwarder.closed) == 4)
    assert {relay.reason for relay in rig.forwarder.closed} == {"completed"}


async def test_our_client_tunnels_through_envoy(rig, tmp_path):
    pem, port = rig.pki.gateway_pem, free_port()
    upstream = await rig.upstream(echo)
    async with running_envoy(terminator_config(port, {upstream: upstream}, pem, pem), tmp_path):
        client = rig.client(Destination(LOOPBACK, port))
        tunnels = [Collector(await client.open(upstream)) for _ in range(4)]
        for tunnel in tunnels:
            tunnel.transport.write(DATA)
            tunnel.transport.write_eof()
        await eventually(lambda: all(tunnel.lost for tunnel in tunnels))
    assert [(tunnel.data == DATA, tunnel.error) for tunnel in tunnels] == [(True, None)] * 4
