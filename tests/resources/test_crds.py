"""The CRDs against their models, with other people's JSON Schema and CEL."""

import jsonschema
import pytest
from cel_expr_python import cel

from gatepass.resources.kinds import CUSTOM_KINDS, KINDS
from gatepass.resources.manifests import parse_object
from gatepass.resources.problems import InvalidResourcesError
from gatepass.times import utc_now
from gatepass_operator.kubernetes.conditions import status_document
from gatepass_operator.kubernetes.crds import definition, definitions
from gatepass_operator.plan.status import Status, StatusReason
from hack import crds
from tests.support.manifests import AGENT_PEM, PINNED, document, permission, signing_key
from tests.support.policy import db_service

CEL = cel.NewEnv(variables={"self": cel.Type.DYN})
EARLY, LATE = "2030-01-01T00:00:00Z", "2030-02-01T00:00:00Z"
SIGNATURES = [{"destination": "api.example.com", "signature": "c2ln"}]
BACKWARDS = {"notBefore": LATE, "notAfter": EARLY}


def schema_of(kind):
    return definition(KINDS[kind])["spec"]["versions"][0]["schema"]["openAPIV3Schema"]


def gateway(name="x", **spec):
    return document("Gateway", spec, name)


def places(schema, value, path=()):
    """Each value that the schema speaks of. Kubernetes would drop any other."""
    yield path, schema, value
    if path == ("metadata",) or schema.get("x-kubernetes-preserve-unknown-fields"):
        return
    if isinstance(value, dict):
        for name, inner in value.items():
            described = schema.get("additionalProperties") or schema["properties"][name]
            yield from places(described, inner, (*path, name))
    elif isinstance(value, list):
        for index, inner in enumerate(value):
            yield from places(schema["items"], inner, (*path, index))


def refusals(written):
    schema = schema_of(written["kind"])
    found = [error.message for error in jsonschema.Draft4Validator(schema).iter_errors(written)]
    for path, part, value in () if found else places(schema, written):
        for rule in part.get("x-kubernetes-validations", ()):
            if CEL.compile(rule["rule"]).eval(data={"self": value}).value() is not True:
                steps = "".join(f"[{s}]" if isinstance(s, int) else f".{s}" for s in path)
                found.append(f"{(steps + rule.get('fieldPath', ''))[1:]}: {rule['message']}")
    return found


@pytest.mark.parametrize("folder", crds.FOLDERS, ids=["crds", "chart"])
def test_the_files_are_current(folder):
    assert {p.name: p.read_text() for p in folder.iterdir()} == crds.files(), "run: make generate"


def test_short_names_are_unique():
    assert len({crd["spec"]["names"]["shortNames"][0] for crd in definitions()}) == len(
        CUSTOM_KINDS
    )


@pytest.mark.parametrize(
    "written",
    [
        permission(destinations=["A.example.com", "a.example.com:443", " [::1]:80"], signatures=[]),
        permission(subject=PINNED, notBefore=EARLY, notAfter=LATE, signatures=SIGNATURES),
        # In order as times, though not as text.
        permission(notBefore="2030-01-01T09:00:00+09:00", notAfter="2030-01-01T01:00:00Z"),
        permission(notBefore="2030-9-1", notAfter="2030-10-01T00:00:00Z"),
        permission(notBefore=EARLY, notAfter="2030-01-01T00:00:00.5Z"),
        signing_key(publicKey=AGENT_PEM, namespaces=["team-*"], subjects=["*"], notAfter=LATE),
        signing_key(
            secretRef={"name": "a", "key": "b"},
            delegations=[{"destination": "*.a", "networks": ["10.0.0.1"], "inspect": "required"}],
        ),
        db_service(unavoidability=False, approvalStatementPreview="redacted", preset="read-only"),
        db_service(
            "db:5432",
            {"operations": ["*"], "decision": "deny", "denyModeInTx": "terminate", "timeout": "0"},
            unavoidability="enforce",
            credentialsRef={"name": "a"},
        ),
        {name: part for name, part in gateway("a" * 40).items() if name != "spec"},
        gateway(
            replicas=0,
            idleTimeout="1d",
            resources={"requests": {"cpu": 0.5, "memory": "1Gi"}, "limits": {"cpu": 2}},
            nodeSelector={"pool": ""},
            tolerations=[{"operator": "Exists", "tolerationSeconds": 5}],
            affinity={"nodeAffinity": {}},
            topologySpreadConstraints=[{"maxSkew": 1}],
            priorityClassName="high",
            service={"type": "NodePort", "annotations": {"a/b": "c"}, "hosts": ["A.test", "::1"]},
        ),
    ],
)
def test_what_validate_accepts_is_accepted_whole(written):
    assert refusals(parse_object(written).document()) == refusals(written) == []


@pytest.mark.parametrize(
    "written",
    [
        permission(subject={}),
        permission(subject={"serviceAccount": "a", "identity": "b"}),
        permission(subject={"identity": "a"}),
        permission(subject={"publicKey": AGENT_PEM}),
        permission(signatures=SIGNATURES),
        permission(**BACKWARDS),
        permission(notBefore=EARLY, notAfter=EARLY),
        signing_key(**BACKWARDS),
        signing_key(delegations=[{"destination": "a", **BACKWARDS}]),
        signing_key(publicKey=AGENT_PEM, secretRef={"name": "a"}),
        gateway("a" * 41),
        gateway("a.b"),
    ],
)
def test_a_rule_refuses_in_the_words_of_validate(written):
    with pytest.raises(InvalidResourcesError) as raised:
        parse_object(written)
    assert refusals(written) == [f"{p.field}: {p.message}" for p in raised.value.problems]


@pytest.mark.parametrize(
    "written",
    [
        permission(destinations=[]),
        permission(destinations=["a" * 301]),
        document("Permission", {"destinations": ["a"]}),
        signing_key(delegations=[{"destination": "a", "inspect": "optional"}]),
        gateway(replicas=-1),
        db_service(unavoidability=True),
        db_service("db:5432", {"operations": ["read"], "decision": "permit"}),
        gateway(service={"type": "ExternalName"}),
    ],
)
def test_types_and_bounds_hold_without_the_webhook(written):
    assert refusals(written)


@pytest.mark.parametrize("model", CUSTOM_KINDS)
def test_any_optional_field_may_be_left_empty(model):
    def check(schema):
        for name, field in schema.get("properties", {}).items():
            if name not in schema.get("required", ()):
                assert "default" in field or (field["nullable"] and "enum" not in field), name
            check(field.get("items", field))

    check(schema_of(model.kind)["properties"]["spec"])


def test_defaults_are_the_models_own():
    def defaults(schema):
        fields = schema["properties"].items()
        return {name: field["default"] for name, field in fields if "default" in field}

    spec = schema_of("Gateway")["properties"]["spec"]
    filled = gateway(**defaults(spec), service=defaults(spec["properties"]["service"]))
    assert (filled["spec"]["maxStaleness"], refusals(filled)) == ("5m", [])
    assert parse_object(filled) == parse_object(gateway())


@pytest.mark.parametrize("reason", StatusReason)
def test_the_operators_status_is_kept_whole(reason):
    status = status_document({}, 1, Status(reason, "why"), utc_now())
    assert refusals(permission() | {"status": status}) == []
