"""Backends of kinds tcp and udp go unread, so they must be no way round any inspection."""

import pytest

from gatepass.destinations import parse_destination
from gatepass.resources.base import Ref
from tests.plan.test_backends import internal, status
from tests.plan.test_claims import BOTS, SPACES, fates
from tests.support.policy import (
    aauth_policy,
    backend,
    db_service,
    gateway,
    permission,
    remote_backend,
    route,
    signing_key,
)

SERVER, WWW, INTERNAL = "server.example.com:443", "www.example.com:443", "*.gatepass.internal:80"
NAMES = "*.example.com:443", INTERNAL


def inspected(destination):
    return {"destination": destination, "inspect": "required"}


@pytest.fixture
def apply(world):
    for bot in BOTS.values():
        world.enrol(bot)

    def apply(*documents, delegations=NAMES):
        grants = (permission("bot", *NAMES, namespace=name) for name in SPACES)
        return world.apply(signing_key(*delegations, namespaces=list(SPACES)), *grants, *documents)

    return apply


@pytest.mark.parametrize("kind", ["tcp", "udp"])
def test_it_claims_its_names_and_gets_no_certificate(world, apply, kind):
    plan = apply(backend(SERVER, kind=kind, hosts=[WWW]))
    assert fates(world, WWW) == fates(world, internal()) == ["default/api"] * 3
    assert fates(world, SERVER) == ["address_claimed"] * 3
    assert not world.verdict(BOTS["a"], WWW).claim.is_inspected
    assert not plan.certificates


@pytest.mark.parametrize(
    ("kind", "fate"),
    [("ws", "default/api"), ("tcp", "inspection_required"), ("udp", "inspection_required")],
)
def test_a_name_that_must_be_inspected_does_not_reach_it(world, apply, kind, fate):
    apply(remote_backend(kind=kind, hosts=[WWW]), delegations=map(inspected, NAMES))
    assert fates(world, WWW) == fates(world, internal()) == [fate] * 3


@pytest.mark.parametrize("namespace", ["default", "a"])
def test_its_url_may_not_be_what_its_callers_key_wants_inspected(world, apply, namespace):
    delegations = (*NAMES, inspected(SERVER))
    apply(backend(SERVER, kind="tcp", namespace=namespace), delegations=delegations)
    assert "platform requires inspection" in status(world, namespace).message
    assert fates(world, internal(namespace)) == ["claim_not_in_force"] * 3
    apply(backend(WWW, kind="tcp", namespace=namespace), delegations=delegations)
    assert status(world, namespace).is_ready


def test_another_keys_demand_binds_only_the_namespaces_that_it_lists(world, apply):
    strict = signing_key(inspected(SERVER), name="strict", namespaces=["a"])
    apply(strict, *(backend(SERVER, kind="tcp", namespace=name) for name in "ab"))
    assert [status(world, name).is_ready for name in "ab"] == [False, True]


def test_it_shares_a_server_only_with_others_that_go_unread(apply):
    bundle = apply(
        backend(SERVER, kind="tcp", name="raw"),
        backend(SERVER, kind="udp", name="datagrams"),
        backend(f"https://{SERVER}", name="checked"),
        db_service("db.example.com:443"),
    ).default_bundle

    def rivals(name):
        key, url = f"Backend default/{name}", parse_destination(SERVER)
        found = bundle.claim_index.upstream_rivals(key, bundle.backends[key], url)
        return sorted(each.name for each in found)

    assert rivals("raw") == rivals("datagrams") == ["default/appdb", "default/checked"]
    assert rivals("checked") == ["default/appdb"]


@pytest.mark.parametrize(("kind", "is_open"), [("ws", True), ("tcp", False), ("udp", False)])
def test_no_route_leads_to_it(apply, kind, is_open):
    plan = apply(gateway(http={"routes": [route()]}), remote_backend(kind=kind), aauth_policy())
    assert (plan.default_bundle.routes[0].backend is not None) is is_open
    message = plan.statuses[Ref("Gateway", "default", "default")].message
    assert ("is not of kind `http` or `ws`" not in message) is is_open
