"""What a Backend claims, whose traffic that catches, and what its gateway is given."""

from datetime import UTC, datetime

import pytest
from cryptography.hazmat.primitives.asymmetric import ec, ed25519

from gatepass import keys
from gatepass.destinations import parse_destination
from gatepass.permissions.bundle import Bundle
from gatepass.permissions.claims import Standing
from gatepass.pki.ca import Credential
from gatepass.resources.backend import BackendSpec
from gatepass.resources.base import Metadata, Ref
from gatepass_operator.plan.events import events_between
from gatepass_operator.plan.narrowing import narrowed
from gatepass_operator.plan.revocations import Mark
from gatepass_operator.plan.stand_ins import InvalidBackend
from tests.plan.test_claims import BOTS, SPACES, created, fates
from tests.support.aauth import Issuer, Key
from tests.support.policy import backend, db_service, gateway, permission, secret, signing_key

API, WWW, ALIAS = "api.example.com:443", "www.example.com:443", "alias.example.com:443"
KEY = "sk-correct-horse"
WITH_KEY = {"credentials": {"secretRef": {"name": "keys", "key": "value"}}}
SIGNED = {"signing": {"keyRef": {"name": "keys", "key": "value"}}}
ED25519 = keys.private_key_pem(ed25519.Ed25519PrivateKey.generate()).decode()
WITH_TOKEN = {
    "signing": {
        "scheme": "jwt",
        "keyRef": {"name": "keys", "key": "pem"},
        "tokenRef": {"name": "keys", "key": "value"},
    }
}


def internal(namespace="default", name="api"):
    return f"{name}.{namespace}.gatepass.internal:80"


@pytest.fixture
def apply(world):
    """Every namespace's bot may reach every name."""
    for bot in BOTS.values():
        world.enrol(bot, minutes=10**6)
    names = "*.example.com:443", "*.gatepass.internal:80", "*.gatepass.internal:443"

    def apply(*documents):
        grants = (permission("bot", *names, namespace=name) for name in SPACES)
        return world.apply(signing_key(*names, namespaces=list(SPACES)), *grants, *documents)

    return apply


def status(world, namespace="default", name="api"):
    return world.plan.statuses[Ref("Backend", namespace, name)]


def test_its_own_name_catches_everyone_and_its_hosts_only_its_namespace(world, apply):
    apply(backend(namespace="a", hosts=[WWW]))
    assert fates(world, internal("a")) == ["a/api"] * 3
    assert fates(world, WWW) == ["raw", "a/api", "raw"]
    assert fates(world, API) == ["raw", "address_claimed", "raw"]
    assert world.verdict(BOTS["a"], API).claim.key == "Backend a/api"
    apply(backend(hosts=[API]))
    assert fates(world, API) == fates(world, internal()) == ["default/api"] * 3


def test_an_internal_name_that_no_backend_has_is_refused(world, apply):
    apply(backend(), db_service(internal("b")))
    for name in (internal("a"), internal("b"), "api.default.gatepass.internal:443"):
        assert fates(world, name) == ["no_such_backend"] * 3


def test_other_names_keep_away_from_its_hosts_and_url_but_its_own_tunnels_need_not(world, apply):
    apply(backend(hosts=[WWW]), backend("https://more.example.com", name="more"))
    rivals = world.verdict(BOTS["a"], ALIAS).rivals
    assert {str(each.destination) for each in rivals} == {WWW, API, "more.example.com:443"}
    assert {each.unavoidability for each in rivals} == {"off"}
    assert world.verdict(BOTS["a"], WWW).rivals == world.verdict(BOTS["a"], internal()).rivals == ()
    assert not world.plan.default_bundle.claim_index.rivals(
        parse_destination("x.test:80"), [], None
    )


@pytest.mark.parametrize("listing_day", [1, 3])
def test_backends_share_a_url_even_if_one_stands_for_it(world, apply, listing_day):
    apply(
        created(backend(name="listing", namespace="a", hosts=[API]), listing_day),
        created(backend(namespace="a"), 2),
        backend(namespace="b"),
    )
    assert all(each.is_ready for each in world.plan.statuses.values())
    assert fates(world, API) == ["raw", "a/listing", "address_claimed"]


@pytest.mark.parametrize(
    "admins", [backend(), backend("https://www.example.com", hosts=[API]), db_service(API)]
)
@pytest.mark.parametrize("spec", [{}, {"url": "https://alias.example.com", "hosts": [API]}])
def test_no_tenant_leads_to_or_stands_for_what_the_administrator_claims(world, apply, admins, spec):
    apply(created(backend(namespace="a", **spec), 1), admins)
    assert status(world, "a").reason == "Conflict"
    assert fates(world, internal("a")) == ["claim_not_in_force"] * 3
    assert len(set(fates(world, API))) == 1


def test_the_older_keeps_a_host_and_the_newer_still_closes_its_others(world, apply):
    apply(created(backend(hosts=[ALIAS, WWW]), 2), created(backend(name="old", hosts=[WWW]), 1))
    assert status(world).message == f"Backend default/old claims {WWW} already"
    assert fates(world, WWW) == ["default/old"] * 3
    assert fates(world, ALIAS) == ["claim_not_in_force"] * 3


@pytest.mark.parametrize("spec", [{"url": "https://x.test"}, {"hosts": ["x.test"]}])
def test_what_is_not_delegated_to_a_tenant_is_neither_served_nor_resolved(world, apply, spec):
    bundle = apply(backend(namespace="a", **spec), backend(namespace="stranger")).default_bundle
    assert status(world, "a").reason == status(world, "stranger").reason == "NotDelegated"
    standings = {str(each.destination): each.standing for each in bundle.claims}
    assert standings["x.test:443"] is Standing.UNDELEGATED
    assert (bundle.backends, {each.name for each in bundle.claims}) == ({}, {"a/api"})


def test_a_tenants_reach_is_its_delegations_for_as_long_as_they_and_their_key_last(world):
    wide = {"destination": "*.example.com:443", "networks": ["10.0.0.0/8"]}
    plan = world.apply(
        signing_key(wide, API, WWW, namespaces=["a"], notAfter="2031-01-01T00:00:00Z"),
        signing_key(API, name="anothers", namespaces=["b"]),
        backend(namespace="a"),
        backend("http://127.0.0.1:9"),
    )

    def reach(key):
        served = world.plan.default_bundle.backends[key]
        return served.callers, [(str(e.destination), *map(str, e.networks)) for e in served.reach]

    assert reach("Backend default/api") == ("*", [("127.0.0.1:9",)])
    assert reach("Backend a/api") == ("a", [("*.example.com:443", "10.0.0.0/8"), (API,)])
    ends = {each.not_after for each in plan.default_bundle.backends["Backend a/api"].reach}
    assert ends == {datetime(2031, 1, 1, tzinfo=UTC)}
    world.wait(marks=[Mark(Ref("SigningKey", "", "platform"), API)])
    assert reach("Backend a/api") == ("a", [("*.example.com:443", "10.0.0.0/8")])


@pytest.mark.parametrize(
    ("own", "other", "is_rival"),
    [
        ("a", backend("https://www.example.com", name="other"), True),
        ("a", backend("https://www.example.com", name="other", namespace="a"), False),
        ("a", db_service(WWW), True),
        ("a", db_service(WWW, namespace="a"), True),
        ("a", db_service(WWW, namespace="b"), False),
        ("a", db_service("www.example.com:5432"), False),
        ("default", backend("https://www.example.com", name="other"), False),
        ("default", db_service(WWW), True),
        ("default", db_service(WWW, namespace="a"), False),
    ],
)
def test_which_claims_a_backends_own_dials_must_keep_away_from(apply, own, other, is_rival):
    bundle, key = apply(backend(namespace=own), other).default_bundle, f"Backend {own}/api"
    rivals = bundle.claim_index.upstream_rivals(key, bundle.backends[key], parse_destination(API))
    assert [str(each.destination) for each in rivals] == [WWW] * is_rival


@pytest.mark.parametrize(
    ("spec", "value", "flaw"),
    [
        (WITH_KEY, "", "is missing or empty"),
        (WITH_KEY, f"{KEY}\n", "ends in a line break"),
        (WITH_KEY, f"{KEY}\r\nHost: x", "is not printable ASCII"),
        (WITH_KEY, f"{KEY}é", "is not printable ASCII"),
        (WITH_KEY, f"{KEY} ", "ends with a space"),
        (WITH_KEY, KEY * 1000, "is longer than"),
        (SIGNED, KEY, "not a PEM private key"),
        (SIGNED, keys.private_key_pem(ec.generate_private_key(ec.SECP384R1())).decode(), "neither"),
        (WITH_TOKEN, f"{KEY}.b.", "is not a signed JWT"),
    ],
    ids=range(9),
)
def test_an_unfit_secret_closes_the_backend_and_is_not_quoted(world, apply, spec, value, flaw):
    plan = apply(backend(hosts=[API], **spec), secret("keys", value=value, pem=ED25519))
    assert (status(world).reason, flaw in status(world).message) == ("SecretInvalid", True)
    assert fates(world, API) == ["claim_not_in_force"] * 3
    assert (KEY in str(plan.reports()), plan.secrets["default"].claims) == (False, {})


def test_only_the_serving_gateway_gets_the_spec_and_only_its_secrets_hold_any(world, apply):
    spec = {"hosts": [API, "api.example.com:8443", WWW], "gatewayRef": "web", "idleTimeout": "90s"}
    documents = backend(**spec, **WITH_KEY, **WITH_TOKEN), gateway(), gateway("web")
    token = Issuer().token("agent", holder := Key())
    plan = apply(*documents, secret("keys", value=token, pem=holder.pem.decode()))
    assert fates(world, API) == fates(world, internal()) == ["claimed_elsewhere"] * 3
    assert (plan.default_bundle.backends, plan.secrets["default"].claims) == ({}, {})
    served = Bundle.from_json(plan.bundles["web"].as_json).backends["Backend default/api"]
    written = world.resources[Ref("Backend", "default", "api")].spec
    assert BackendSpec.model_validate(served.spec) == written
    given = plan.secrets["web"].claims["Backend default/api"]
    assert {each.service.route for each in plan.bundles["web"].claims} == {given.route}
    assert given.credentials.keys() == {"credential", "signing_key", "signing_token"}
    assert given.certificates.keys() == {"api.example.com", "www.example.com"}
    for pem in given.certificates.values():
        issuer = Credential.from_pem(world.inspection_ca).certificate
        Credential.from_pem(pem.encode()).certificate.verify_directly_issued_by(issuer)
    public = repr(plan), plan.bundles["web"].as_json.decode()
    assert not [word for word in (token, "PRIVATE KEY") for text in public if word in text]


def test_a_secret_goes_with_its_destination_and_not_with_the_rules(apply):
    def route(**spec):
        plan = apply(backend(**WITH_KEY, **spec), secret("keys", value=KEY))
        return plan.secrets["default"].claims["Backend default/api"].route

    assert route() == route(allowPaths=["/v1/*"]) != route(url="https://www.example.com")


def test_the_revision_of_the_secrets_confirms_no_guess_at_a_key(new_world):
    documents = backend(**WITH_KEY), secret("keys", value=KEY)
    assert len({new_world().apply(*documents).secrets["default"].revision for _ in "ab"}) == 2


def test_an_unreadable_backend_claims_all_that_it_can_be_read_to_name(world, apply):
    apply()
    written = {"url": "https://me:pw@API.example.com/?q", "hosts": ["no such host", WWW, WWW]}
    stand_in = InvalidBackend.of(Metadata(name="api", namespace="a"), written)
    unnameable = InvalidBackend.of(Metadata(name="x" * 70, namespace="b"), {})
    world.resources = {**world.resources, stand_in.ref: stand_in, unnameable.ref: unnameable}
    world.wait()
    assert status(world, "a").reason == "Invalid"
    found = [fates(world, each)[1] for each in (internal("a"), WWW, API)]
    assert found == ["claim_not_in_force", "claim_not_in_force", "address_claimed"]


def test_backends_and_db_services_share_a_tenants_budget(world, apply):
    world.restart(claims_per_namespace=2)
    apply(
        created(db_service(ALIAS, namespace="a"), 1),
        created(backend(namespace="a", hosts=[API]), 2),
        created(backend(name="third", namespace="a", hosts=[WWW]), 3),
    )
    assert status(world, "a", "third").reason == "TooManyClaims"
    assert fates(world, API) == ["raw", "a/api", "raw"]
    assert fates(world, WWW) == ["raw", "claim_not_in_force", "raw"]


def test_a_gateways_secrets_fit_their_budget(world, apply):
    world.restart(secret_bytes=20_000)
    many = [
        backend(name=f"b{n}", hosts=[f"a{n}.test", f"b{n}.test"], **WITH_KEY) for n in range(20)
    ]
    plan = apply(*many, secret("keys", value='"' * 100))
    assert 15_000 < len(plan.secrets["default"].as_json) <= 20_000


def test_until_an_edit_is_recorded_the_backend_is_refused(world, apply):
    steady = backend(name="steady")
    old, new = (apply(steady, backend(allowPaths=[each])).default_bundle for each in ("/a", "/*"))
    meanwhile = narrowed(old, new)
    assert fates(world, internal(), meanwhile) == ["claim_not_in_force"] * 3
    assert fates(world, internal(name="steady"), meanwhile) == ["default/steady"] * 3
    assert list(meanwhile.backends) == ["Backend default/steady"]


def test_an_edit_of_its_rules_is_an_audit_event(apply):
    before = apply(backend())
    ((event, details),) = events_between(before, apply(backend(allowMethods=["GET"])))
    assert (event, details["destination"]) == ("claim.served", internal())
    assert details["also_claimed"] == [API]
