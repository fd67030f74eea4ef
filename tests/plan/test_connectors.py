"""What is behind a connector: its claims, and the warrant that its connectors are given."""

from dataclasses import replace
from datetime import timedelta

import pytest

from gatepass import keys
from gatepass.connectors.warrants import Warrant
from gatepass.destinations import parse_destination
from gatepass.errors import InvalidValueError
from gatepass.permissions.bundle import Bundle
from gatepass.pki.ca import CertificateAuthority
from gatepass.pki.certificates import Role
from gatepass_operator.plan.narrowing import narrowed
from gatepass_operator.plan.revocations import Mark
from gatepass_operator.plan.signers import WHOLE_KEY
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

DB, WWW = "db.example.com:5432", "www.example.com:443"
NAMES = "*.example.com:443", "*.example.com:5432", "*.gatepass.internal:80"
TOOLS = {"service": "tools"}


@pytest.fixture
def ca(world):
    made = CertificateAuthority.generate(world.now)
    world.plan = replace(world.plan, notary=made.issue(Role.OPERATOR, world.now))
    return made


@pytest.fixture
def apply(world, ca):
    for bot in BOTS.values():
        world.enrol(bot, minutes=10**6)

    def apply(*documents, **seen):
        grants = (permission("bot", *NAMES, namespace=name) for name in SPACES)
        key = signing_key(*NAMES, namespaces=list(SPACES))
        return world.apply(key, *grants, *documents, **seen)

    return apply


@pytest.fixture
def warrant(world, ca):
    def read(service="default/tools", gateway="default"):
        bundle = Bundle.from_json(world.plan.bundles[gateway].as_json)
        return bundle.warrants[service].read([ca.certificate], world.now)

    return read


def test_a_tenant_needs_only_its_names_delegated_and_its_namespace_listed(world, apply):
    apply(remote_backend(namespace="a"), remote_backend(namespace="unlisted"))
    assert fates(world, internal("a")) == ["a/api"] * 3
    assert status(world, "unlisted").reason == "NotDelegated"
    assert list(world.plan.default_bundle.warrants) == ["a/tools"]
    apply(remote_backend(namespace="a", hosts=["bank.test"]))
    assert status(world, "a").reason == "NotDelegated"
    assert not world.plan.default_bundle.warrants


def test_a_remote_database_has_no_rivals_but_is_one(world, apply):
    apply(db_service(DB, connector=TOOLS), db_service("near.example.com:5432", name="near"))
    verdict = world.verdict(BOTS["a"], DB)
    assert (verdict.claim.is_remote, verdict.rivals) == (True, ())
    rivals = world.verdict(BOTS["a"], "other.example.com:5432").rivals
    assert {each.name: each.is_remote for each in rivals} == {
        "default/appdb": True,
        "default/near": False,
    }


@pytest.mark.parametrize(
    ("edit", "continues"),
    [
        ({"idleTimeout": "1m"}, True),
        ({"connector": {"service": "other"}}, False),
        ({"connector": {**TOOLS, "instance": "a"}}, False),
        ({"connector": {**TOOLS, "backend": "a"}}, False),
        ({"kind": "tcp"}, False),
    ],
)
def test_a_connection_does_not_outlive_the_way_that_it_took(world, apply, edit, continues):
    apply(remote_backend())
    before = world.verdict(BOTS["a"], internal()).claim
    apply(remote_backend(**edit))
    assert world.verdict(BOTS["a"], internal()).claim.continues(before) is continues


def test_a_warrant_says_what_leads_to_the_service_and_whose_signatures_count(world, apply, warrant):
    apply(
        signing_key(DB, name="databases"),
        signing_key("elsewhere.test:443", name="unrelated"),
        remote_backend({"service": "sv::tools::eu", "backend": "v1"}, kind="ws", hosts=[WWW]),
        db_service(DB, connector=TOOLS),
        remote_backend(name="broken", credentials={"secretRef": {"name": "no", "key": "no"}}),
        remote_backend("another", name="another"),
        backend(name="direct"),
    )
    resources = warrant().resources
    assert resources.keys() == {"Backend default/api", "DBService default/appdb"}
    api, database = resources["Backend default/api"], resources["DBService default/appdb"]
    assert (api.kind, api.backend, api.instance, api.is_routed) == ("ws", "v1", "eu", False)
    assert list(map(str, api.destinations)) == [internal(), WWW]
    assert (database.kind, list(database.signers)) == ("postgres", ["databases", "platform"])
    assert list(api.signers) == ["platform"]
    assert world.rows[0].is_signed_by(api.signers["platform"])


def test_a_revoked_key_leaves_the_warrant(world, apply, warrant):
    apply(signing_key(DB, name="databases"), db_service(DB, connector=TOOLS))
    (ref,) = (each for each in world.resources if each.name == "databases")
    world.wait(marks=[Mark(ref, WHOLE_KEY)])
    assert list(warrant().resources["DBService default/appdb"].signers) == ["platform"]


def test_a_tenants_public_names_count_only_for_its_own_permissions(world, apply, warrant):
    apply(remote_backend(namespace="a", hosts=[WWW]), db_service(DB, connector=TOOLS))
    ids = {ref.namespace: next(iter(each.rows)) for ref, each in world.plan.permissions.items()}

    def reaching(service, name):
        (warranted,) = warrant(service).resources.values()
        asked = parse_destination(name)
        return [space for space in SPACES if warranted.is_reached_by(ids[space], asked)]

    assert reaching("a/tools", WWW) == ["a"]
    assert reaching("a/tools", internal("a")) == reaching("default/tools", DB) == list(SPACES)
    assert reaching("a/tools", internal("b")) == []


def test_only_a_route_that_is_open_admits_callers_without_a_permission(apply, warrant):
    routed = gateway(http={"routes": [route()]}), remote_backend()
    apply(*routed)
    assert not warrant().resources["Backend default/api"].is_routed
    apply(*routed, aauth_policy())
    assert warrant().resources["Backend default/api"].is_routed


def test_gateways_that_serve_a_service_carry_one_warrant_and_others_none(world, apply, warrant):
    gateways = (gateway(name) for name in ("default", "second", "third"))
    plan = apply(*gateways, remote_backend(), remote_backend(name="b", gatewayRef="second"))
    assert warrant() == warrant(gateway="second")
    assert [plan.bundles[name].gateway for name in ("default", "second")] == ["default", "second"]
    assert b"warrants" not in plan.bundles["third"].as_json
    assert b'"gateway"' not in plan.bundles["third"].as_json


def test_it_is_signed_anew_when_it_changes_and_at_half_life(world, apply, warrant):
    apply(remote_backend())
    first = warrant()
    world.wait(60)
    apply(remote_backend(allowPaths=["/v1/*"]), backend(name="direct"))
    assert warrant() == first
    world.wait(11 * 60)
    renewed = warrant()
    assert (renewed.issued_at, renewed.not_after) == (world.now, world.now + timedelta(days=1))
    world.now -= timedelta(seconds=1)
    apply(remote_backend(kind="tcp"))
    assert warrant().issued_at > renewed.issued_at


def test_the_plan_wakes_for_a_warrant_alone(world, ca):
    assert world.apply(remote_backend()).next_change == world.now + timedelta(hours=12)


def test_warrants_are_renewed_while_postgres_is_down(world, apply):
    written = apply(remote_backend()).default_bundle
    planned = world.wait(12 * 60).default_bundle
    assert narrowed(written, planned).warrants == planned.warrants != written.warrants


def test_a_connector_believes_only_the_control_plane(world, apply, ca, warrant):
    genuine, text = apply(remote_backend()).default_bundle.warrants["default/tools"], warrant()
    authority, now = ca.issue(Role.AUTHORITY, world.now), world.now
    assert text.signed_by(authority).read([ca.certificate], now) == text

    def otherwise_signed(body):
        signature = keys.sign(authority.key, body.encode())
        return Warrant(text=body, signature=signature, signer=text.signed_by(authority).signer)

    stranger = CertificateAuthority.generate(now).issue(Role.OPERATOR, now)
    void = {
        "not from this installation's CA": text.signed_by(stranger),
        "signed in the role gateway": text.signed_by(ca.issue(Role.GATEWAY, now)),
        "out of date": text.signed_by(ca.issue(Role.OPERATOR, now - timedelta(days=31))),
        "has expired": text.model_copy(update={"not_after": now}).signed_by(authority),
        "bad signature": genuine.model_copy(update={"text": genuine.text.replace("api", "apx")}),
        "malformed certificate": genuine.model_copy(update={"signer": b"none"}),
        "not of the format": otherwise_signed(text.model_dump_json()),
        "is malformed": otherwise_signed(genuine.text[:-1] + ',"except":1}'),
    }
    for why, each in void.items():
        with pytest.raises(InvalidValueError, match=why):
            each.read([ca.certificate], now)


def test_quotas_reach_the_bundle(world):
    quotas = {"tunnelsPerNamespace": 1, "tunnelBytes": 2, "requestBodyBytes": 3}
    told = world.apply(gateway(quotas=quotas)).default_bundle.settings
    assert (told.tunnels_per_namespace, told.tunnel_bytes, told.request_body_bytes) == (1, 2, 3)
