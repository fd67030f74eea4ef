import pytest

from gatepass_dataplane.sidecar.service import Sidecar
from gatepass_dataplane.sidecar.surfaces import Surfaces, open_surfaces
from tests.support.tunnel import LOOPBACK, Rig


class SidecarRig(Rig):
    async def sidecar(self, gateway=None, client_options=None, **options):
        if gateway is None:
            _, gateway = await self.server()
        sidecar = Sidecar(self.client(gateway, **client_options or {}), **options)
        self.push_async_callback(sidecar.close)
        return sidecar

    async def proxy(self, *arguments, **options):
        sidecar = await self.sidecar(*arguments, **options)
        return await sidecar.serve_proxy(LOOPBACK, 0)

    async def initiator(self, target, *, gateway=None, **fields):
        declared = {"listen": f"{LOOPBACK}:0", "target": str(target), **fields}
        self.local = await self.sidecar(gateway)
        return (await open_surfaces(Surfaces(initiators=[declared]), self.local))[0]

    def asked(self):
        """What the gateway was asked for."""
        return [(each.authority, dict(each.headers)) for each in self.forwarder.requests]


@pytest.fixture
async def rig():
    async with SidecarRig() as rig:
        yield rig
