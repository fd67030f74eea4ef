"""The authority's reading of bundles in a cluster, against a mock of the ConfigMaps' API."""

import asyncio
import base64
import ssl
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.test_utils import TestServer as Server

from gatepass.permissions.packing import pack
from gatepass.service import background
from gatepass_operator.authority.policies_cluster import ClusterPolicies
from gatepass_operator.kubernetes import names
from gatepass_operator.kubernetes.api import Access, connect
from tests.plan.conftest import World
from tests.support.policy import signing_key
from tests.support.waiting import eventually

FIRST, SECOND = (World().apply(signing_key(f"{n}.example.com:443")).default_bundle for n in "ab")


class ConfigMaps:
    def __init__(self):
        self.items, self.version, self.lists, self.is_down = {}, 0, 0, False
        self._changed = asyncio.Event()

    def publish(self, gateway, bundle, only=slice(None)):
        for index, files in list(enumerate(pack(bundle.as_json, 100)))[only]:
            self.version += 1
            metadata = {"name": f"{gateway}.{index}", "resourceVersion": str(self.version)}
            self.items[metadata["name"]] = {
                "metadata": {**metadata, "labels": {names.GATEWAY_LABEL: gateway}},
                "binaryData": {n: base64.b64encode(data).decode() for n, data in files.items()},
            }
        self.touch()

    def touch(self):
        self.version += 1
        changed, self._changed = self._changed, asyncio.Event()
        changed.set()

    async def answer(self, request):
        assert request.query["labelSelector"] == names.GATEWAY_LABEL
        if self.is_down:
            return web.Response(status=503)
        if "watch" in request.query:
            if request.query["resourceVersion"] == str(self.version):
                await self._changed.wait()
            return web.json_response({"type": "MODIFIED"})
        self.lists += 1
        metadata = {"resourceVersion": str(self.version)}
        return web.json_response({"metadata": metadata, "items": list(self.items.values())})


@asynccontextmanager
async def following(**options):
    maps, application = ConfigMaps(), web.Application()
    application.router.add_get("/api/v1/namespaces/system/configmaps", maps.answer)
    async with Server(application, host="127.0.0.1") as server:
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        async with connect(Access(f"http://127.0.0.1:{server.port}", tls, lambda: None)) as api:
            policies = ClusterPolicies(api, "system", **options)
            async with background(policies.run()):
                yield maps, policies
        maps.touch()


def revision(policies, gateway=None):
    return (bundle := policies.bundle(gateway)) and bundle.revision


async def test_it_follows_each_gateways_bundle_once_that_is_whole():
    async with following() as (maps, policies):
        assert policies.bundle() is None
        maps.publish("edge", FIRST)
        await eventually(lambda: revision(policies) == FIRST.revision)
        assert (policies.name_of(), list(policies.gateways())) == ("edge", ["edge"])
        assert policies.bundle("other") is None

        lists = maps.lists
        maps.publish("edge", SECOND, only=slice(1))
        await eventually(lambda: maps.lists > lists)
        assert revision(policies, "edge") == FIRST.revision
        maps.publish("edge", SECOND)
        await eventually(lambda: revision(policies, "edge") == SECOND.revision)

        maps.items.clear()
        maps.touch()
        await eventually(lambda: not policies.gateways())


async def test_a_bundle_that_cannot_be_confirmed_stops_counting_but_for_its_revocations():
    revoking = FIRST.model_dump() | {"revoked_nodes": {"f" * 64: World().now}}
    async with following(stale_seconds=1) as (maps, policies):
        maps.publish("default", type(FIRST).model_validate(revoking))
        await eventually(policies.bundle)
        maps.is_down = True
        maps.touch()
        await eventually(lambda: policies.bundle() is None)
        assert policies.is_revoked("f" * 64)
        assert not policies.is_revoked("0" * 64)
        maps.is_down = False
        await eventually(policies.bundle)
