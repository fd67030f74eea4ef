"""Who may claim an upstream, whose traffic that catches, and what each gateway is given."""

import json

import pytest

from gatepass.destinations import parse_destination
from gatepass.permissions.bundle import Bundle
from gatepass.permissions.claims import Standing
from gatepass.pki.ca import Credential
from gatepass.resources.base import Metadata, Ref
from gatepass.resources.db_service import DBServiceSpec
from gatepass_operator.plan.events import events_between
from gatepass_operator.plan.narrowing import narrowed
from gatepass_operator.plan.review import review
from gatepass_operator.plan.revocations import Mark
from gatepass_operator.plan.signers import WHOLE_KEY
from gatepass_operator.plan.stand_ins import InvalidService
from tests.support.policy import Agent, db_service, gateway, permission, secret, signing_key

DB, ALIAS, API = "db.example.com:5432", "alias.example.com:5432", "api.example.com:443"
SPACES = "default", "a", "b"
BOTS = {name: Agent(f"system:serviceaccount:{name}:bot") for name in SPACES}
READS = {"name": "reads", "operations": ["READ"], "decision": "allow"}
LOGIN = {"credentialsRef": {"name": "login"}}
PASSWORD = "correct-horse"
OTHERS = signing_key(ALIAS, API, namespaces=list(SPACES))


def login(namespace="default", **entries):
    return secret("login", namespace, **({"username": "app", "password": PASSWORD} | entries))


def created(document, day):
    document["metadata"]["creationTimestamp"] = f"2029-01-{day:02}T00:00:00Z"
    return document


@pytest.fixture
def apply(world):
    """Every namespace's bot may reach the three destinations."""
    for bot in BOTS.values():
        world.enrol(bot, minutes=10**6)

    def apply(*documents, key=None):
        key = key or signing_key("*.example.com:5432", API, namespaces=list(SPACES))
        grants = (permission("bot", DB, ALIAS, API, namespace=name) for name in SPACES)
        return world.apply(key, *grants, *documents)

    return apply


def fates(world, destination=DB, bundle=None):
    """For each bot: the name of the claim that serves it, `raw`, or why it is refused."""
    verdicts = (world.verdict(bot, destination, bundle=bundle) for bot in BOTS.values())
    return [
        getattr(each, "reason", None) or (each.claim.name if each.claim else "raw")
        for each in verdicts
    ]


def reason(world, namespace="default", name="appdb"):
    return world.reason(name, "DBService", namespace)


def test_a_tenants_claim_catches_only_its_own_callers(world, apply):
    apply(db_service(DB, namespace="a"))
    assert fates(world) == ["raw", "a/appdb", "raw"]
    apply(db_service(DB, namespace="a"), db_service(DB, namespace="b"))
    assert fates(world) == ["raw", "a/appdb", "b/appdb"]
    assert fates(world, API) == ["raw"] * 3


def test_the_administrators_claim_catches_everyone_and_wins(world, apply):
    apply(created(db_service(DB, namespace="a"), 1), created(db_service(DB), 2))
    assert fates(world) == ["default/appdb"] * 3
    assert (reason(world), reason(world, "a")) == ("InForce", "Conflict")
    apply(created(db_service(DB, namespace="a"), 1))
    assert (fates(world), reason(world, "a")) == (["raw", "a/appdb", "raw"], "InForce")
    assert Ref("DBService", "default", "appdb") not in world.plan.statuses


def test_within_a_namespace_the_older_wins_even_if_it_is_faulty(world, apply):
    newer = created(db_service(DB, name="first-by-name"), 2)
    plan = apply(newer, created(db_service(DB, name="older", **LOGIN), 1))
    status = plan.statuses[Ref("DBService", "default", "first-by-name")]
    assert status.message == f"DBService default/older claims {DB} already"
    assert fates(world) == ["claim_not_in_force"] * 3


@pytest.mark.parametrize(
    ("spec", "others", "wanted"),
    [
        (LOGIN, [], "SecretMissing"),
        (LOGIN, [login("default"), login("b")], "SecretMissing"),
        (LOGIN, [secret("login", "a", username="app")], "SecretInvalid"),
        (LOGIN, [login("a", password=f"{PASSWORD}\n")], "SecretInvalid"),
        (LOGIN, [login("a", username="app\0options")], "SecretInvalid"),
        (LOGIN, [login("a", password=PASSWORD * 100)], "SecretInvalid"),
        ({"gatewayRef": "absent"}, [], "GatewayMissing"),
        ({"gatewayRef": "own"}, [gateway("own", "a")], "GatewayMissing"),
        ({}, [gateway(allowedNamespaces=["b*"])], "NamespaceNotAllowed"),
        ({}, [gateway(allowedNamespaces=[])], "NamespaceNotAllowed"),
    ],
)
def test_a_faulty_claim_refuses_and_never_falls_back_to_raw(world, apply, spec, others, wanted):
    plan = apply(db_service(DB, namespace="a", **spec), *others)
    assert (reason(world, "a"), fates(world)) == (wanted, ["raw", "claim_not_in_force", "raw"])
    assert plan.secrets["default"].claims == {}
    assert PASSWORD not in str(plan.reports())


def test_the_administrator_needs_no_listing_and_a_listed_tenant_is_served(world, apply):
    apply(db_service(DB), db_service(ALIAS, namespace="a"), gateway(allowedNamespaces=["a"]))
    assert (reason(world), reason(world, "a")) == ("InForce", "InForce")


def test_a_tenant_is_served_only_what_is_delegated_to_it(world, apply):
    plan = apply(
        db_service("secret-data.elsewhere.test:5432", namespace="a"),
        db_service(DB, namespace="stranger"),
    )
    assert (reason(world, "a"), reason(world, "stranger")) == ("NotDelegated", "NotDelegated")
    claims = [(each.name, each.standing) for each in plan.default_bundle.claims]
    assert claims == [("a/appdb", Standing.UNDELEGATED)]


@pytest.mark.parametrize("revoked", [DB, WHOLE_KEY])
def test_revoking_its_delegation_in_the_registry_does_not_open_its_other_names(
    world, apply, revoked
):
    apply(db_service(DB, namespace="a"), signing_key(DB, name="db", namespaces=["a"]), key=OTHERS)
    world.wait(marks=[Mark(Ref("SigningKey", "", "db"), revoked)])
    assert reason(world, "a") == "NotDelegated"
    (rival,) = world.verdict(BOTS["a"], ALIAS).rivals
    assert rival.standing is Standing.FAULTY


@pytest.mark.parametrize("written", [DB, "DB.example.com"])
def test_an_unreadable_service_goes_on_claiming(world, apply, written):
    apply()
    stand_in = InvalidService.of(Metadata(name="appdb", namespace="a"), written)
    blank = InvalidService.of(Metadata(name="blank", namespace="b"), None)
    world.resources = {**world.resources, stand_in.ref: stand_in, blank.ref: blank}
    world.wait()
    assert (reason(world, "a"), fates(world)) == ("Invalid", ["raw", "claim_not_in_force", "raw"])
    apply(db_service(DB, namespace="a"))
    assert fates(world) == ["raw", "a/appdb", "raw"]


def test_only_the_serving_gateway_gets_the_rules_and_the_secrets(world, apply):
    service = db_service(DB, READS, gatewayRef="data", **LOGIN)
    plan = apply(service, login(), gateway(), gateway("data"))
    assert fates(world, bundle=plan.bundles["data"]) == ["default/appdb"] * 3
    assert fates(world) == ["claimed_elsewhere"] * 3
    assert (b"reads" in plan.default_bundle.as_json, plan.secrets["default"].claims) == (False, {})
    assert PASSWORD.encode() in plan.secrets["data"].as_json
    public = repr(plan), plan.bundles["data"].as_json.decode()
    assert not [word for word in (PASSWORD, "PRIVATE KEY") for text in public if word in text]


def test_inspect_required_yields_an_inspected_tunnel_or_none(world, apply):
    key = signing_key({"destination": DB, "inspect": "required"}, namespaces=list(SPACES))
    replicating = {"connectionRules": [{"matchKind": "replication", "decision": "allow"}]}
    for unread in ({"tlsMode": "passthrough"}, {"allowGssEncryption": True}, replicating):
        apply(db_service(DB, namespace="a"), db_service(DB, namespace="b", **unread), key=key)
        assert fates(world) == ["inspection_required", "a/appdb", "inspection_required"]


@pytest.mark.parametrize(
    ("claimed", "own", "is_rival"),
    [
        ({}, None, True),
        ({"namespace": "a"}, None, True),
        ({"namespace": "b"}, None, False),
        ({"upstream": "db.example.com:6432"}, None, False),
        ({}, {}, False),
        ({}, {"namespace": "a"}, True),
        ({"namespace": "a"}, {}, False),
        ({}, {"tlsMode": "passthrough"}, True),
        ({"tlsMode": "passthrough"}, {"tlsMode": "passthrough"}, False),
    ],
)
def test_which_claims_another_name_must_keep_away_from(world, apply, claimed, own, is_rival):
    alias = [] if own is None else [db_service(ALIAS, name="alias", **own)]
    apply(db_service(**claimed), *alias)
    rivals = world.verdict(BOTS["a"], ALIAS).rivals
    assert [each.destination for each in rivals] == [parse_destination(DB)] * is_rival


def test_a_tenant_with_too_many_claims_harms_only_itself(world, apply):
    world.restart(claims_per_namespace=2)
    hosts = DB, "second.example.com:5432", ALIAS, *(f"{n}x.example.com:5432" for n in range(9))
    services = [
        created(db_service(host, name=f"s{n}", namespace="a"), n + 1)
        for n, host in enumerate(hosts)
    ]
    plan = apply(*services)
    assert [reason(world, "a", f"s{n}") for n in (1, 2, 11)] == ["InForce", *["TooManyClaims"] * 2]
    assert len(plan.default_bundle.claims) == 3
    assert fates(world) == ["raw", "a/s0", "raw"]
    assert fates(world, ALIAS) == ["raw", "claim_not_in_force", "raw"]


@pytest.mark.parametrize(
    ("budget", "wanted"),
    [
        ("claimed_bytes_per_namespace", ["InForce", "TooManyClaims", "InForce"]),
        ("claimed_bytes", ["InForce", "TooManyClaims", "TooManyClaims"]),
    ],
)
def test_rules_beyond_a_budget_stay_out_of_the_bundle(world, apply, budget, wanted):
    world.restart(**{budget: 3000})
    rules = [READS | {"name": f"rule-{n}"} for n in range(25)]
    places = [("a", DB, "s1"), ("a", ALIAS, "s2"), ("b", DB, "s3"), ("default", API, "s4")]
    apply(*(db_service(host, *rules, name=name, namespace=space) for space, host, name in places))
    assert [reason(world, space, name) for space, _, name in places] == [*wanted, "InForce"]
    assert fates(world, ALIAS)[1] == "claim_not_in_force"


def test_a_tenant_that_swells_its_secret_displaces_only_its_own_services(world, apply):
    def services(namespace, day):
        hosts = {f"s{n}": f"{n}x.example.com:5432" for n in range(50)}
        return [
            created(db_service(host, name=name, namespace=namespace, **LOGIN), day)
            for name, host in hosts.items()
        ]

    newer = [f"t{n}" for n in range(5)]
    key = signing_key("*.example.com:5432", namespaces=["*"])
    steady = [*services("a", 1), *(each for t in newer for each in (*services(t, 2), login(t)))]
    for value, troubled in (("app", set()), ("\x01" * 1024, {"a"})):
        plan = apply(*steady, login("a", username=value, password=value), key=key)
        assert {ref.namespace for ref, each in plan.claimants.items() if each.faults} == troubled


@pytest.mark.parametrize("label", ["h", ".".join(["h" * 60] * 3)])
def test_a_gateways_secrets_fit_their_budget(world, apply, label):
    world.restart(secret_bytes=20_000)
    services = [db_service(f"{label}.n{n}.test:5432", name=f"s{n}", **LOGIN) for n in range(20)]
    plan = apply(*services, login(password="\x01" * 50))
    assert 15_000 < len(plan.secrets["default"].as_json) <= 20_000


@pytest.mark.parametrize("upstream", [DB, "10.1.2.3:5432", "[fd00::1]:5432", "a_b.test.:5432"])
def test_a_certificate_is_kept_until_half_its_life_is_over(world, apply, upstream):
    def certificate():
        (pem,) = (
            world.plan.secrets["default"].claims["DBService default/appdb"].certificates.values()
        )
        return Credential.from_pem(pem.encode())

    world.apply(db_service(upstream))
    first = certificate()
    first.certificate.verify_directly_issued_by(
        Credential.from_pem(world.inspection_ca).certificate
    )
    assert world.plan.next_change == first.renew_at
    world.apply(db_service(upstream, READS))
    assert certificate().certificate == first.certificate
    world.wait(minutes=15 * 24 * 60)
    assert world.plan.next_change == certificate().renew_at > world.now


def test_without_the_inspection_ca_only_passthrough_is_served(world, apply):
    world.inspection_ca = b""
    apply(db_service(DB), db_service(ALIAS, name="unread", tlsMode="passthrough"))
    assert (reason(world), reason(world, name="unread")) == ("KeyInvalid", "InForce")
    assert fates(world) == ["claim_not_in_force"] * 3


def test_a_new_password_changes_the_secrets_and_not_the_bundle(apply):
    before = apply(db_service(DB, **LOGIN), login())
    after = apply(db_service(DB, **LOGIN), login(password="another"))
    assert after.default_bundle.revision == before.default_bundle.revision
    assert after.secrets["default"].revision != before.secrets["default"].revision


def test_a_bundle_without_claims_has_only_the_first_releases_fields(apply):
    bundle = json.loads(apply().default_bundle.as_json)
    assert set(bundle) == {"format", "settings", "signers", "offline", "leases_since", "revoked"}
    assert "strict_audit" not in bundle["settings"]
    strict = apply(gateway(audit={"strict": True})).default_bundle
    assert Bundle.from_json(strict.as_json).settings.strict_audit


def test_a_gateway_reads_the_spec_that_was_written(world, apply):
    rules = [
        READS | {"objects": ["a{b,c}\\*", "é?"], "schemas": ["[!x]*"], "message": "{{.Object}}"},
        {"name": "ask", "operations": ["UPDATE"], "decision": "approve", "timeout": "1m30s"},
        {"operations": ["DROP"], "decision": "deny", "denyModeInTx": "rollback_then_continue"},
    ]
    service = db_service(DB, *rules, unavoidability=False, approvalStatementPreview="redacted")
    (claim,) = Bundle.from_json(apply(service).default_bundle.as_json).claims
    written = world.resources[Ref("DBService", "default", "appdb")].spec
    assert DBServiceSpec.model_validate(claim.service.spec) == written


def test_until_a_change_is_recorded_its_claim_is_refused(world, apply):
    steady = db_service(ALIAS, name="steady")
    none, old, new = (
        apply(steady, *services).default_bundle
        for services in ([], [db_service(DB)], [db_service(DB, READS)])
    )
    for written, planned in ((none, new), (old, new), (old, none)):
        meanwhile = narrowed(written, planned)
        assert fates(world, bundle=meanwhile) == ["claim_not_in_force"] * 3
        assert fates(world, ALIAS, meanwhile) == ["default/steady"] * 3


def test_each_change_to_a_claim_is_an_audit_event(world, apply):
    def events(*documents):
        before = world.plan
        found = events_between(before, apply(*documents))
        return [(event, details) for event, details in found if event.startswith("claim.")]

    ((refused, why),) = events(db_service(DB, **LOGIN))
    assert (refused, why["reason"]) == ("claim.refused", "SecretMissing")
    ((served, first),) = events(db_service(DB, **LOGIN), login())
    assert events(db_service(DB, **LOGIN), login(), gateway(idleTimeout="1m")) == []
    ((edited, second),) = events(db_service(DB, READS, **LOGIN), login())
    assert served == edited == "claim.served"
    assert first["revision"] != second["revision"]
    assert events() == [("claim.withdrawn", {"resource": "DBService default/appdb"})]


def test_a_warning_is_in_the_status_of_a_service_in_force(apply):
    plan = apply(db_service(DB, {"name": "risky", "operations": ["DROP"], "decision": "audit"}))
    status = plan.statuses[Ref("DBService", "default", "appdb")]
    assert (status.is_ready, status.has_warnings) == (True, True)
    assert "warning: spec.rules[0]" in status.message


def test_a_review_takes_for_errors_only_what_other_files_cannot_mend(world):
    world.apply(
        db_service(DB, **LOGIN),
        db_service(DB, name="twin"),
        db_service(ALIAS, name="theirs", namespace="a"),
    )
    found = review(world.resources, "default", world.now)
    assert {each.ref.name: each.is_error for each in found} == {
        "appdb": False,
        "twin": True,
        "theirs": False,
    }
