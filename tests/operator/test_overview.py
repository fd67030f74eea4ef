"""The commands work with an installation of an earlier release."""

import pytest

from gatepass.errors import GatepassError
from gatepass.resources.base import Ref
from gatepass_cli.cluster.overview import read_resources
from gatepass_operator.kubernetes.api import Api, ApiError
from tests.support.policy import gateway


class Cluster(Api):
    def __init__(self, otherwise, **stored):
        self._otherwise, self._stored = otherwise, stored

    async def items(self, kind):
        if kind.name not in self._stored:
            raise ApiError("it went wrong", self._otherwise)
        return self._stored[kind.name]


async def test_later_kinds_may_be_absent_but_not_unreadable():
    stored = gateway()
    stored["metadata"] |= {"uid": "1", "generation": 1, "resourceVersion": "1"}
    earlier = {"SigningKey": [], "Permission": [], "Gateway": [stored]}
    found = await read_resources(Cluster(404, **earlier))
    assert list(found) == [Ref("Gateway", "default", "default")]
    with pytest.raises(ApiError):
        await read_resources(Cluster(403, **earlier))
    with pytest.raises(GatepassError, match="not installed"):
        await read_resources(Cluster(404))
