"""The validating webhook, over HTTP. tests/e2e has it behind the API server."""

from datetime import timedelta

import pytest
from aiohttp import test_utils, web

from gatepass.pki.trust import Trust
from gatepass.resources.base import API_VERSION
from gatepass_operator.kubernetes.admission import Admission
from gatepass_operator.kubernetes.settings import ClusterSettings

SETTINGS = ClusterSettings(namespace="system", image="image:1", lease=timedelta(minutes=30))
DOUBTFUL = {"operations": ["DROP"], "decision": "audit"}


@pytest.fixture
async def review():
    application = web.Application()
    application.add_routes(Admission(None, SETTINGS, Trust(())).routes())
    async with test_utils.TestClient(test_utils.TestServer(application)) as client:

        async def of(*rules):
            spec = {"dialect": "postgres", "upstream": "db:5432", "tlsMode": "terminate_reissue"}
            body = {
                "apiVersion": API_VERSION,
                "kind": "DBService",
                "metadata": {"name": "shop", "namespace": "agents"},
                "spec": {**spec, "rules": rules},
            }
            answer = await client.post("/validate", json={"request": {"uid": "1", "object": body}})
            return (await answer.json())["response"]

        yield of


async def test_a_sound_db_service_passes_in_silence(review):
    response = await review({"operations": ["read"], "decision": "allow"})
    assert (response["allowed"], response["warnings"]) == (True, [])


async def test_a_load_error_is_refused_with_its_code(review):
    response = await review({"operations": ["raed"], "decision": "allow"})
    assert not response["allowed"]
    assert "rule_unknown_operation" in response["status"]["message"]


async def test_warnings_name_their_field_and_are_bounded(review):
    response = await review(*[DOUBTFUL] * 100)
    assert response["allowed"]
    places = [warning.partition(":")[0] for warning in response["warnings"]]
    assert places == [f"spec.rules[{index}].decision" for index in range(16)]
