"""Which Backend serves a route, and which one AAuthPolicy governs it."""

import pytest

from gatepass import keys
from gatepass.pki.certificates import certificate_pem
from gatepass.pki.inspection import InspectionAuthority
from gatepass.resources.aauth_policy import AAuthPolicySpec
from gatepass.resources.base import Metadata, Ref
from gatepass.times import utc_now
from gatepass_operator.plan.events import events_between
from gatepass_operator.plan.narrowing import narrowed
from gatepass_operator.plan.review import review
from gatepass_operator.plan.stand_ins import InvalidPolicy
from tests.plan.test_claims import created
from tests.support.policy import aauth_policy, backend, gateway, route, secret, signing_key

ROUTES = route("own", "/own"), route("theirs", "/", "a/api")
GATEWAY = Ref("Gateway", "default", "default")
MINTING = {"audience": "https://x.test", "resource": {"keyRef": {"name": "keys", "key": "pem"}}}
PEM = keys.private_key_pem(keys.generate_key()).decode()


@pytest.fixture
def apply(world):
    def apply(*documents, routes=ROUTES, **http):
        return world.apply(
            signing_key("api.example.com", namespaces=["a", "b"]),
            gateway(http={"routes": list(routes), **http}),
            backend("https://own.test", name="own"),
            backend(namespace="a"),
            *documents,
        )

    return apply


def governors(bundle):
    return [each.policy and each.policy.removeprefix("AAuthPolicy ") for each in bundle.routes]


def status(plan, name="signed", namespace="default"):
    return plan.statuses[Ref("AAuthPolicy", namespace, name)]


def test_each_policy_gives_way_only_to_those_above_it(apply):
    policies = {
        "default/named": aauth_policy("theirs", name="named"),
        "default/all": aauth_policy(name="all"),
        "a/named": aauth_policy("theirs", name="named", namespace="a"),
        "a/all": aauth_policy(name="all", namespace="a"),
    }
    for age, each in enumerate(policies.values()):
        created(each, 9 - age)
    while policies:
        winner = next(iter(policies))
        assert governors(apply(*policies.values()).default_bundle)[1] == winner
        del policies[winner]
    assert governors(apply().default_bundle) == [None, None]


def test_the_older_wins_a_tie_and_the_loser_says_so(apply):
    older = created(aauth_policy("own", name="z"), 1)
    plan = apply(older, created(aauth_policy("own"), 2))
    assert governors(plan.default_bundle) == ["default/z", None]
    assert status(plan).message == "AAuthPolicy default/z governs route own"
    assert (status(plan).reason, list(plan.default_bundle.aauth_policies)) == (
        "Conflict",
        ["AAuthPolicy default/z"],
    )
    plan = apply(older, created(aauth_policy("own", "theirs"), 2), aauth_policy(name="all"))
    assert governors(plan.default_bundle) == ["default/z", "default/signed"]
    assert (status(plan).is_ready, "default/z governs" in status(plan).message) == (True, True)
    assert "governs no route at present" in status(plan, "all").message


def test_a_tenant_governs_only_routes_to_its_own_backends(apply):
    plan = apply(aauth_policy(namespace="a"), aauth_policy("own", "theirs", namespace="b"))
    assert governors(plan.default_bundle) == [None, "a/signed"]
    assert status(plan, namespace="b").reason == "RouteMissing"
    plan = apply(aauth_policy(namespace="a"), aauth_policy())
    assert status(plan, namespace="a").message == "AAuthPolicy default/signed governs route theirs"


@pytest.mark.parametrize(
    ("spec", "wanted"),
    [
        (MINTING, "SecretMissing"),
        ({"allowInsecureHttpIssuer": True}, "AdminOnly"),
        ({"discovery": {"networks": ["10.0.0.0/8"]}}, "AdminOnly"),
    ],
)
def test_a_faulty_policy_holds_its_routes_closed(apply, spec, wanted):
    weaker = aauth_policy(name="weaker", namespace="a", mode="Optional"), secret("keys", pem=PEM)
    plan = apply(aauth_policy("theirs", namespace="a", **spec), *weaker)
    assert status(plan, namespace="a").reason == wanted
    assert (governors(plan.default_bundle)[1], plan.default_bundle.aauth_policies) == (None, {})
    assert status(apply(aauth_policy("theirs", **spec), *weaker)).is_ready


@pytest.mark.parametrize("written", [["own"], "own"])
def test_an_unreadable_policy_holds_its_routes_closed(world, apply, written):
    apply(aauth_policy(name="weaker", mode="Optional"))
    stand_in = InvalidPolicy.of(Metadata(name="signed"), {"routes": written, "mode": 7})
    world.resources = {**world.resources, stand_in.ref: stand_in}
    assert governors(world.wait().default_bundle) == [None, "default/weaker"]
    assert status(world.plan).reason == "Invalid"


def test_a_gateway_gets_the_spec_and_the_key_of_the_policies_that_govern(world, apply):
    idle = aauth_policy(name="idle", namespace="b", **MINTING), secret("keys", "b", pem=PEM)
    spec = {**MINTING, "allow": "aauth.scheme == 'jwt'", "signatureWindow": "90s"}
    plan = apply(aauth_policy(**spec), secret("keys", pem=PEM), *idle)
    ((key, service),) = plan.default_bundle.aauth_policies.items()
    written = world.resources[Ref("AAuthPolicy", "default", "signed")].spec
    assert AAuthPolicySpec.model_validate(service.spec) == written
    ((named, given),) = plan.secrets["default"].claims.items()
    assert (named, given.route, given.credentials) == (key, service.route, {"resource_key": PEM})


@pytest.mark.parametrize(
    ("others", "why"),
    [
        ([], "there is no Backend default/api"),
        ([backend("https://x.test", gatewayRef="absent")], "Backend default/api is not in force"),
        ([backend("https://x.test", gatewayRef="b"), gateway("b")], "is served by Gateway b"),
    ],
)
def test_a_route_without_its_backend_is_only_a_warning(world, apply, others, why):
    plan = apply(aauth_policy(), *others, routes=[ROUTES[0], route()])
    assert [each.backend for each in plan.default_bundle.routes] == ["Backend default/own", None]
    assert (plan.statuses[GATEWAY].is_ready, why in plan.statuses[GATEWAY].message) == (True, True)
    (found,) = (e for e in review(world.resources, "default", world.now) if e.ref == GATEWAY)
    assert (found.is_error, found.field) == (False, ("spec", "http", "routes", 1, "backendRef"))


def test_a_listener_that_is_to_have_tls_never_falls_back_to_plaintext(apply):
    issued = InspectionAuthority.generate(utc_now()).issue("x.test", utc_now())
    chain = certificate_pem(issued.certificate).decode()
    key = keys.private_key_pem(issued.key).decode()
    for entries, flaw in (
        (None, "Secret tls is not in namespace default"),
        ({"tls.crt": chain}, "entry tls.key of Secret tls is missing"),
        ({"tls.crt": key, "tls.key": key}, "is not PEM certificates"),
        ({"tls.crt": chain, "tls.key": PEM}, "tls.key is not the key of"),
        ({"tls.crt": chain, "tls.key": key}, None),
    ):
        given = [secret("tls", **entries)] if entries else []
        plan = apply(aauth_policy(), *given, certificateRef={"name": "tls"})
        assert plan.default_bundle.routes_use_tls
        assert plan.secrets["default"].routes_certificate == ("" if flaw else chain + key)
        assert plan.statuses[GATEWAY].has_warnings == bool(flaw)
        assert (flaw or "") in plan.statuses[GATEWAY].message


def test_until_a_change_is_recorded_only_its_route_is_closed(apply):
    theirs = aauth_policy("theirs", name="theirs")
    old = apply(theirs, aauth_policy("own")).default_bundle
    loosened = apply(theirs, aauth_policy("own", mode="Optional")).default_bundle
    removed = apply(theirs, routes=ROUTES[1:]).default_bundle
    for new in (loosened, removed):
        assert governors(narrowed(old, new)) == [None, "default/theirs"]


def test_each_change_to_a_route_is_an_audit_event(apply):
    before = apply()
    events = dict(events_between(before, apply(aauth_policy(), routes=ROUTES[:1])))
    assert events["claim.served"]["resource"] == "AAuthPolicy default/signed"
    assert events["route.planned"]["policy"] == "AAuthPolicy default/signed"
    assert events["route.withdrawn"] == {"gateway": "default", "route": "theirs"}


def test_a_namespace_that_no_key_lists_has_no_policy_in_force(apply):
    plan = apply(aauth_policy(namespace="b"), aauth_policy(namespace="stranger"))
    reasons = [status(plan, namespace=each).reason for each in ("b", "stranger")]
    assert reasons == ["InForce", "NotDelegated"]


def test_a_policy_too_many_holds_its_route_closed(world, apply):
    world.restart(claims_per_namespace=1)
    general = created(aauth_policy(name="general", namespace="a"), 1)
    assert governors(apply(general).default_bundle) == [None, "a/general"]
    plan = apply(general, created(aauth_policy("theirs", namespace="a"), 2))
    assert status(plan, namespace="a").reason == "TooManyClaims"
    assert governors(plan.default_bundle) == [None, None]
    assert "Backend a/api" in plan.default_bundle.backends
