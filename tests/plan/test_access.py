"""AccessPolicies, from resources to what a gateway decides."""

import hashlib
import json

import pytest

from gatepass.permissions.bundle import Bundle
from gatepass.resources.base import Ref
from gatepass_operator.kubernetes.objects import reduce_custom
from gatepass_operator.plan.events import events_between
from gatepass_operator.plan.narrowing import narrowed
from tests.support.cedar import EVERYTHING, person, said
from tests.support.people import people_gateway
from tests.support.policy import (
    Agent,
    access_policy,
    backend,
    db_service,
    gateway,
    permission,
    signing_key,
)

AGENT = Agent()
RAW, SHOP = "www.example.com:443", "api.shop.gatepass.internal:80"
NOTHING = "forbid (principal, action, resource);"
BY_LABEL = 'forbid (principal, action, resource) when { resource.hasTag("closed") };'
KEY = signing_key("*.example.com:443", "*.example.com:5432", SHOP, namespaces=["default", "shop"])
GRANT = permission(AGENT, RAW, SHOP)
API = backend(namespace="shop")


def labelled(document, **labels):
    return document | {"metadata": document["metadata"] | {"labels": labels}}


def stored(document, **metadata):
    known = {"uid": "1", "generation": 1, "creationTimestamp": "2026-01-01T00:00:00Z"}
    return document | {"metadata": document["metadata"] | known | metadata}


def outcomes(world, bundle=None):
    return [world.outcome(AGENT, each, bundle=bundle) for each in (RAW, SHOP)]


def for_people(world, bundle=None):
    judge = (bundle or world.plan.default_bundle).judge
    return said(judge.connect(person(), judge.resources["Backend shop/api"], world.now))


def test_a_bundle_that_uses_none_of_it_says_nothing_of_it(world):
    for documents in ((), (access_policy(NOTHING),), ()):
        bundle = world.apply(KEY, GRANT, API, *documents).default_bundle
        assert ("access" in json.loads(bundle.as_json)) == bool(documents)
        assert Bundle.from_json(bundle.as_json) == bundle
        assert (Ref("AccessPolicy", "default", "access") in world.plan.statuses) == bool(documents)


def test_forbids_come_and_go_and_a_tenants_stay_at_home(world):
    world.apply(KEY, GRANT, API, access_policy(NOTHING))
    assert outcomes(world) == ["forbidden_by_policy"] * 2
    world.apply(KEY, GRANT, API, access_policy(NOTHING, namespace="shop"))
    assert outcomes(world) == ["allow", "forbidden_by_policy"]
    world.apply(KEY, GRANT, API)
    assert outcomes(world) == ["allow"] * 2


def test_an_unrelated_change_keeps_the_policies_as_they_are(world):
    before = world.apply(KEY, API, access_policy(NOTHING))
    assert world.apply(KEY, API, access_policy(NOTHING), GRANT).access is before.access


def test_thresholds_cascade(world):
    terms = {
        "own": {"environment": "production", "approvals": 1},
        "live": {"environment": "production"},
        "other": {"environment": "staging"},
        "plain": None,
    }
    world.apply(
        people_gateway(approvals={"default": 2, "environments": {"production": 3}}),
        *(backend(name=name, access=each) for name, each in terms.items()),
    )
    resources = world.plan.default_bundle.access.resources.values()
    found = {each.name: each.approvals for each in resources}
    assert found == {"own": 1, "live": 3, "other": 2, "plain": 2}


def test_people_are_offered_only_what_this_gateway_serves(world):
    world.apply(
        *(KEY, people_gateway(), gateway("other")),
        db_service(namespace="shop"),
        db_service("db.undelegated.test:5432", name="faulty", namespace="shop"),
        backend(gatewayRef="other"),
    )
    (only,) = world.plan.default_bundle.access.resources.values()
    assert (only.key, str(only.destination)) == ("DBService shop/appdb", "db.example.com:5432")
    assert [str(each.destination) for each in only.reach] == ["*.example.com:5432"]
    assert world.plan.bundles["other"].access is None


def test_a_slip_in_the_gateways_name_keeps_the_forbids_and_drops_the_permits(world):
    raw = "forbid (principal, action, resource is Destination);"
    world.apply(KEY, GRANT, API, access_policy(EVERYTHING, raw, gatewayRef="defualt"))
    assert world.reason("access", "AccessPolicy") == "GatewayMissing"
    assert (outcomes(world), for_people(world)) == (
        ["forbidden_by_policy", "allow"],
        "not_permitted",
    )


def test_a_namespace_that_can_have_no_resources_adds_nothing_to_the_bundle(world):
    policies = (access_policy(NOTHING, namespace=each) for each in ("shop", "stranger"))
    world.apply(KEY, gateway(allowedNamespaces=["stranger"]), *policies)
    assert world.reason("access", "AccessPolicy", "shop") == "NamespaceNotAllowed"
    assert world.reason("access", "AccessPolicy", "stranger") == "NotDelegated"
    assert world.plan.default_bundle.access is None


@pytest.mark.parametrize(
    ("document", "expected"),
    [
        (stored(access_policy("forbid")), ["policy_error"] * 3),
        (stored(access_policy("forbid", namespace="shop")), ["allow", *["policy_error"] * 2]),
        (
            stored(
                access_policy(EVERYTHING, "forbid (principal, action, resource is Destination);"),
                deletionTimestamp="2026-01-02T00:00:00Z",
            ),
            ["forbidden_by_policy", "allow", "not_permitted"],
        ),
    ],
    ids=["the administrator's is invalid", "a tenant's is invalid", "held by a finalizer"],
)
def test_a_stored_policy_that_is_not_in_force_lifts_no_forbid(world, document, expected):
    world.apply(KEY, GRANT, API)
    stand_in = reduce_custom(document, None).stand_in
    world.resources = {**world.resources, stand_in.ref: stand_in}
    world.wait()
    assert [*outcomes(world), for_people(world)] == expected


def test_in_a_cluster_a_new_label_is_read_without_a_new_generation():
    first = reduce_custom(stored(labelled(API, tier="a")), None)
    assert reduce_custom(stored(labelled(API, tier="a")), first).resource is first.resource
    second = reduce_custom(stored(labelled(API, tier="b")), first)
    assert second.resource.metadata.labels == {"tier": "b"}


@pytest.mark.parametrize(
    "text",
    [
        EVERYTHING * 129,
        f"{EVERYTHING} // {'x' * 70_000}",
        f'permit (principal, action, resource) when {{ resource.name like "*{"a" * 513}" }};',
    ],
    ids=["statements", "bytes", "patterns"],
)
def test_a_tenant_beyond_its_share_closes_only_itself(world, text):
    policies = [access_policy(text, name=name, namespace="shop") for name in "abc"]
    world.apply(KEY, GRANT, API, *policies, *(access_policy(text, name=name) for name in "ab"))
    reasons = [world.reason(name, "AccessPolicy", "shop") for name in "abc"]
    assert reasons == ["InForce", "TooLarge", "TooLarge"]
    assert outcomes(world) == ["allow", "policy_error"]
    assert len(world.plan.default_bundle.access.policies) == 4


def test_until_a_change_is_recorded_it_can_only_take_away(world):
    def meanwhile(before, after):
        bundles = [world.apply(KEY, GRANT, *each).default_bundle for each in (before, after)]
        bundle = narrowed(*bundles)
        return outcomes(world, bundle)[1], for_people(world, bundle)

    permit, forbid = access_policy(EVERYTHING), access_policy(NOTHING, name="other")
    assert meanwhile([API], [API, permit]) == ("allow", "not_permitted")
    assert meanwhile([API, permit], [API]) == ("allow", "not_permitted")
    assert meanwhile([API], [API, forbid]) == ("forbidden_by_policy",) * 2
    assert meanwhile([API, permit, forbid], [API, permit]) == ("forbidden_by_policy",) * 2
    assert meanwhile([API, permit], [API, access_policy(BY_LABEL, EVERYTHING)]) == ("allow",) * 2


def test_nor_does_an_unrecorded_label_or_login_grant_anything(world):
    common = KEY, GRANT, access_policy(BY_LABEL)
    closed = world.apply(*common, labelled(API, closed="yes"), people_gateway()).default_bundle
    assert outcomes(world)[1] == "forbidden_by_policy"
    other_issuer = people_gateway(login={"issuer": "https://localhost:2"})
    opened = world.apply(*common, API, other_issuer).default_bundle
    assert outcomes(world)[1] == "allow"
    assert outcomes(world, narrowed(closed, opened)) == ["allow", "claim_not_in_force"]
    assert narrowed(closed, opened).access.login is None


def test_every_change_is_recorded_once(world):
    def recorded(*documents):
        events = events_between(world.plan, world.apply(KEY, *documents))
        return {event: details for event, details in events if event.startswith("policy.")}

    assert recorded(API, access_policy(NOTHING)) == {
        "policy.applied": {
            "resource": "AccessPolicy default/access",
            "gateway": "default",
            "governs": "*",
            "sha256": hashlib.sha256(NOTHING.encode()).hexdigest(),
            "cedar": NOTHING,
        }
    }
    assert recorded(API, access_policy(NOTHING), backend(name="new")) == {}
    assert recorded(API, access_policy(EVERYTHING))["policy.applied"]["cedar"] == EVERYTHING
    lost = recorded(API, access_policy(EVERYTHING, gatewayRef="other"))
    assert lost["policy.refused"]["reason"] == "GatewayMissing"
    events = recorded(API, people_gateway())
    assert events.keys() == {"policy.withdrawn", "policy.configured"}
    assert events["policy.configured"]["login"]["client_id"] == "gatepass"
    assert recorded(labelled(API, a="b"), people_gateway()) == {
        "policy.labelled": {"resource": "Backend shop/api", "labels": {"a": "b"}}
    }
