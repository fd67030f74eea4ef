"""Tenants' Secrets, through a stand-in for the API. tests/e2e has Kubernetes' own RBAC."""

import asyncio

import pytest

from gatepass.resources.fields import write_base64
from gatepass.resources.manifests import parse_object
from gatepass_operator.kubernetes.api import SECRET, Api, ApiError
from gatepass_operator.kubernetes.credentials import TenantCredentials, secrets_to_poll
from gatepass_operator.plan.leases import Settings
from tests.support.policy import aauth_policy, backend, db_service

APPDB, OTHER = ("agents", "appdb"), ("shop", "appdb")
FIRST = {"username": b"app", "password": b"first"}
LOGIN = set(FIRST)


class Secrets(Api):
    def __init__(self):
        self.answers, self.asked = {}, []
        self.is_answering = asyncio.Event()
        self.is_answering.set()

    def answer(self, key, entries_or_status):
        self.answers[SECRET.path(*key)] = entries_or_status

    async def call(self, method, path):
        self.asked.append((method, path))
        await self.is_answering.wait()
        if isinstance(answer := self.answers.get(path, 404), int):
            raise ApiError("it went wrong", answer)
        return {"data": {name: write_base64(value) for name, value in answer.items()}}


@pytest.fixture
def api():
    api = Secrets()
    api.answer(APPDB, FIRST | {"tls.key": b"none of our business"})
    api.answer(OTHER, FIRST)
    return api


@pytest.fixture
async def credentials(api):
    credentials = TenantCredentials(api, "system")
    await credentials.want({APPDB: LOGIN}, None)
    return credentials


async def test_only_the_login_of_a_wanted_secret_is_kept(api, credentials):
    await credentials.want({APPDB: LOGIN}, None)
    assert api.asked == [("GET", "/api/v1/namespaces/agents/secrets/appdb")]
    assert credentials.values() == {"agents/appdb": FIRST}
    await credentials.want({OTHER: LOGIN}, None)
    assert credentials.values() == {"shop/appdb": FIRST}


async def test_a_change_is_announced_once(api, credentials):
    credentials.on_change = (changes := []).append
    api.answer(APPDB, rotated := FIRST | {"password": b"second"})
    await credentials.read_again()
    await credentials.read_again()
    assert (credentials.values(), changes) == ({"agents/appdb": rotated}, [APPDB])


@pytest.mark.parametrize(
    ("status", "is_kept"), [(404, False), (403, False), (500, True), (0, True)]
)
async def test_a_login_outlasts_an_outage_but_not_its_secret_or_the_right_to_it(
    api, credentials, status, is_kept
):
    api.answer(APPDB, status)
    await credentials.read_again()
    assert credentials.values() == ({"agents/appdb": FIRST} if is_kept else {})
    assert ("--serviceaccount=system:" in credentials.problem(APPDB)) == (status == 403)


async def test_a_secret_that_was_never_read_says_why(api, credentials):
    api.answer(OTHER, 500)
    await credentials.want({OTHER: LOGIN}, None)
    assert credentials.problem(OTHER) == "cannot read Secret appdb: it went wrong"


async def test_a_slow_api_does_not_hold_up_the_plan(api, credentials):
    api.is_answering.clear()
    await credentials.want({APPDB: LOGIN, OTHER: LOGIN}, 0)
    assert list(credentials.values()) == ["agents/appdb"]
    api.is_answering.set()
    await credentials.read_again()
    assert list(credentials.values()) == ["agents/appdb", "shop/appdb"]


def test_only_the_secrets_of_each_tenants_oldest_db_services_are_polled():
    def naming(secret, namespace, year):
        reference = secret and {"name": secret}
        document = db_service(name=f"of-{year}", namespace=namespace, credentialsRef=reference)
        document["metadata"]["creationTimestamp"] = f"{year}-01-01T00:00:00Z"
        return parse_object(document)

    services = [
        naming("newest", "many", 2025),
        naming("second", "many", 2024),
        naming("shared", "many", 2023),
        naming("shared", "many", 2022),
        naming(None, "many", 2021),
        naming("only", "few", 2026),
        naming("watched", "system", 2020),
    ]
    polled = secrets_to_poll(services, Settings("system", claims_per_namespace=2))
    assert list(polled) == [("many", "shared"), ("many", "second"), ("few", "only")]


async def test_an_entry_that_comes_to_be_named_is_read_at_once(credentials):
    await credentials.want({APPDB: {"tls.key"}}, None)
    assert list(credentials.values()["agents/appdb"]) == ["tls.key"]


async def test_a_tenants_secret_that_is_not_polled_says_why(credentials):
    assert "too many Secrets" in credentials.problem(OTHER)
    assert credentials.problem(APPDB) == credentials.problem(("system", "watched")) == ""


def test_every_entry_that_a_backend_or_a_policy_names_is_polled():
    def entry(name, key):
        return {"name": name, "key": key}

    documents = (
        backend(
            namespace="a",
            credentials={"secretRef": entry("keys", "api")},
            signing={"keyRef": entry("own", "pem")},
        ),
        aauth_policy(
            namespace="a", audience="https://a.example", resource={"keyRef": entry("keys", "pem")}
        ),
    )
    polled = secrets_to_poll(map(parse_object, documents), Settings("system"))
    assert polled == {("a", "keys"): {"api", "pem"}, ("a", "own"): {"pem"}}
