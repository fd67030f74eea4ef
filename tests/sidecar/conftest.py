import pytest

from gatepass_dataplane.sidecar.service import Sidecar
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


@pytest.fixture
async def rig():
    async with SidecarRig() as rig:
        yield rig
