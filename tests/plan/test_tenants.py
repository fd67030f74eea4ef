import pytest

from gatepass import keys
from tests.support.policy import Agent, gateway, permission, secret, signing_key

API = "api.example.com:443"
AGENT = Agent()


def test_a_key_accepts_only_the_namespaces_that_it_lists(world):
    pods = {
        name: Agent(f"system:serviceaccount:{name}:bot") for name in ("team-a", "other", "default")
    }
    for pod in pods.values():
        world.enrol(pod)
    world.apply(
        signing_key(API, namespaces=["team-*"]),
        *(permission("bot", API, namespace=name) for name in pods),
    )
    assert [world.outcome(pod, API) for pod in pods.values()] == ["allow", *["no_permission"] * 2]
    assert [world.reason(namespace=name) for name in pods] == ["InForce", *["NotDelegated"] * 2]


def test_a_key_without_namespaces_is_the_administrators_alone(world):
    world.apply(signing_key(API), permission("bot", API), permission("bot", API, namespace="team"))
    assert (world.reason(), world.reason(namespace="team")) == ("InForce", "NotDelegated")


def test_a_namespace_speaks_only_for_its_own_service_accounts(world):
    ours, theirs = Agent("system:serviceaccount:a:bot"), Agent("system:serviceaccount:b:bot")
    world.enrol(ours)
    world.enrol(theirs)
    world.apply(signing_key(API, namespaces=["a", "b"]), permission("bot", API, namespace="a"))
    assert (world.outcome(ours, API), world.outcome(theirs, API)) == ("allow", "no_permission")
    assert world.outcome(Agent(ours.identity), API) == "no_permission"


@pytest.mark.parametrize(
    ("namespace", "subjects", "wanted"),
    [
        ("default", [], "InForce"),
        ("default", ["other-*"], "NotDelegated"),
        ("team", [], "NotDelegated"),
        ("team", ["agent-*"], "InForce"),
        ("team", ["agent", "Agent-*"], "NotDelegated"),
    ],
)
def test_free_names_must_match_the_keys_subjects(world, namespace, subjects, wanted):
    key = signing_key(API, namespaces=["default", "team"], subjects=subjects)
    world.apply(key, permission(AGENT, API, namespace=namespace))
    assert world.reason(namespace=namespace) == wanted
    assert (world.outcome(AGENT, API) == "allow") == (wanted == "InForce")


@pytest.mark.parametrize(
    ("delegated", "granted", "is_covered"),
    [
        ("*.example.com:443", "a.b.example.com:443", True),
        ("*.example.com:443", "*.example.com:443", True),
        ("*.example.com:443", "*.db.example.com:443", True),
        ("*.db.example.com:443", "*.example.com:443", False),
        ("*.example.com:443", "example.com:443", False),
        ("*.example.com:443", "badexample.com:443", False),
        ("*.example.com:443", "a.example.com.:443", False),
        ("*.example.com:443", "a.example.com:8443", False),
        ("a.example.com:443", "*.example.com:443", False),
    ],
)
def test_a_delegation_must_cover_the_whole_destination(world, delegated, granted, is_covered):
    world.apply(signing_key(delegated), permission(AGENT, granted))
    assert world.reason() == ("InForce" if is_covered else "NotDelegated")
    assert (world.outcome(AGENT, granted.replace("*", "x")) == "allow") == is_covered


def test_one_destination_too_many_does_not_cost_the_others(world):
    world.apply(signing_key(API), permission(AGENT, "other.example.com", API))
    assert world.reason() == "NotDelegated"
    assert world.outcome(AGENT, API) == "allow"
    assert world.outcome(AGENT, "other.example.com") == "no_permission"


def test_a_broad_delegation_does_not_reopen_what_requires_inspection(world):
    key = signing_key(
        "*.example.com:443", {"destination": "*.db.example.com:443", "inspect": "required"}
    )
    world.apply(key, permission(AGENT, "*.example.com:443"))
    assert world.outcome(AGENT, API) == "allow"
    assert world.outcome(AGENT, "app.db.example.com") == "inspection_required"


def test_a_keys_secret_must_be_the_administrators(world):
    pem = keys.private_key_pem(keys.generate_key()).decode()
    documents = signing_key(API, secretRef={"name": "ours"}), permission(AGENT, API)
    world.apply(*documents, secret("ours", "team", key=pem))
    assert world.reason("platform", "SigningKey") == world.reason() == "KeyMissing"
    world.apply(*documents, secret("ours", key="not a key"))
    assert world.reason("platform", "SigningKey") == "KeyInvalid"
    world.apply(*documents, secret("ours", key=pem))
    assert world.outcome(AGENT, API) == "allow"


def test_a_tenants_gateway_does_not_count(world):
    planned = world.apply(gateway(maxStaleness="1m"), gateway(namespace="team", maxStaleness="1h"))
    assert planned.default_bundle.settings.max_staleness.total_seconds() == 60
    assert world.reason("default", "Gateway", "team") == "WrongNamespace"


def test_one_public_key_has_one_name(world):
    pem = Agent().public_pem
    world.apply(
        signing_key(API, name="a", publicKey=pem), signing_key(API, name="b", publicKey=pem)
    )
    assert [world.reason(name, "SigningKey") for name in "ab"] == ["InForce", "Conflict"]
    world.wait(foreign_keys={keys.spki_from_pem(pem): "someone-elses"})
    assert not world.plan.default_bundle.signers


def test_a_tenant_cannot_make_us_sign_without_limit(world):
    world.restart(rows_per_namespace=3)
    key = signing_key("*.example.com:443", namespaces=["*"], subjects=["*"])
    hosts = "a.example.com", "b.example.com"
    first, second = (permission(AGENT, *hosts, name=name, namespace="team") for name in "za")
    others = [
        permission(AGENT, *hosts, name=name, namespace=space)
        for name, space in (("a", "other"), ("a", "default"), ("b", "default"))
    ]
    world.apply(key, first, *others)
    world.apply(
        signing_key("*.example.com:443", API, namespaces=["*"], subjects=["*"]),
        first,
        second,
        *others,
    )
    assert [world.reason(name, namespace="team") for name in "za"] == ["InForce", "TooManyRows"]
    assert len(world.rows) == 8
    world.apply(key, second, *others)
    world.wait(1)
    assert world.reason("a", namespace="team") == "InForce"
