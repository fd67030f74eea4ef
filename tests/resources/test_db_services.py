"""Loading a DBService: its errors and warnings, each with its code."""

import json
from datetime import timedelta

import pytest
import yaml

from gatepass.resources.manifests import parse_object
from gatepass.resources.problems import InvalidResourcesError
from tests.support.manifests import gatepass, parse
from tests.support.policy import Agent, db_service

READ = {"operations": ["read"], "decision": "allow"}
RESOLVED = {"matchObjectResolution": "catalog_resolved"}
REDIRECT = {
    **READ,
    **RESOLVED,
    "decision": "redirect",
    "relations": ["public.users"],
    "redirect": {"relation": "public.safe"},
}
PASSTHROUGH = {"tlsMode": "passthrough"}
PLAINTEXT = {"tlsMode": "terminate_plaintext_upstream"}
PRESET = {"preset": "read-only"}
SOMEONE = Agent()
CERTIFICATE = SOMEONE.certificate_pem.decode()


def ruled(base=READ, **fields):
    return {"rules": [base | fields]}


def connecting(**fields):
    return {"connectionRules": [{"decision": "allow", **fields}]}


def spec_of(**fields):
    return parse_object(db_service(**fields)).spec


def errors(**fields):
    with pytest.raises(InvalidResourcesError) as raised:
        spec_of(**fields)
    return [(problem.field, problem.message.split(":")[0]) for problem in raised.value.problems]


@pytest.mark.parametrize(
    ("code", "fields"),
    [
        ("service_tls_mode_required", {"tlsMode": None}),
        ("service_unknown_tls_mode", {"tlsMode": "verify"}),
        ("service_plaintext_unsafe_dest", PLAINTEXT),
        ("service_plaintext_unsafe_dest", PLAINTEXT | {"upstream": "192.0.2.1:5432"}),
        ("service_plaintext_unsafe_dest", PLAINTEXT | {"upstream": "localhost.example:5432"}),
        ("service_upstream_ca_unused", PASSTHROUGH | {"upstreamCa": CERTIFICATE}),
        ("service_credentials_passthrough", PASSTHROUGH | {"credentialsRef": {"name": "a"}}),
        ("service_preset_uninspected", PRESET | PASSTHROUGH),
        ("service_preset_uninspected", PRESET | {"allowGssEncryption": True}),
        ("service_preset_uninspected", PRESET | connecting(matchKind="replication")),
        ("rule_service_passthrough", PASSTHROUGH | ruled()),
        ("rule_operations_required", ruled(operations=[])),
        ("rule_operations_required", ruled(operations=None)),
        ("rule_unknown_operation", ruled(operations=["Read"])),
        ("rule_unknown_subtype", ruled(subtypes=["drop"])),
        ("rule_unknown_resolution", ruled(matchObjectResolution="resolved")),
        ("rule_unknown_decision", ruled(decision="permit")),
        ("rule_unknown_decision", connecting(decision=None)),
        ("rule_require_where_invalid_operation", ruled(operations=["MUTATE"], requireWhere=True)),
        ("rule_deny_mode_in_tx_not_deny", ruled(denyModeInTx="terminate")),
        ("rule_deny_mode_in_tx_unknown", ruled(decision="deny", denyModeInTx="ignore")),
        ("approve_timeout_exceeds_max", ruled(decision="approve", timeout="601s")),
        ("approve_timeout_exceeds_max", connecting(decision="approve", timeout="1h")),
        ("redirect_relation_required", ruled(REDIRECT, redirect=None)),
        ("redirect_relation_not_canonical", ruled(REDIRECT, redirect={"relation": "a.b\n"})),
        ("redirect_source_relation_required", ruled(REDIRECT, relations=["a.b", "a.c"])),
        ("redirect_source_relation_not_canonical", ruled(REDIRECT, relations=["a.*"])),
        ("redirect_source_relation_exclusive", ruled(REDIRECT, objects=["a"])),
        ("redirect_requires_catalog_resolved", ruled(REDIRECT, matchObjectResolution="*")),
        ("redirect_operations_must_be_read", ruled(REDIRECT, operations=["read", "write"])),
        ("conn_unknown_match_kind", connecting(matchKind="login")),
        ("conn_redirect_invalid", connecting(decision="redirect")),
        ("cancel_rule_approve", connecting(decision="approve", matchKind="cancel")),
        ("conn_passthrough_field_unavailable", PASSTHROUGH | connecting(applicationName="a")),
        ("glob_compile", ruled(REDIRECT, relations=["a.[b"])),
        ("glob_compile", connecting(clientIdentity="{a")),
        ("message_template_parse", ruled(message="{{.Object")),
        ("redaction_unknown_log_statements", {"logStatements": "redacted"}),
        ("redaction_unknown_approval_preview", {"approvalStatementPreview": "some"}),
    ],
)
def test_each_error_has_its_code_and_no_other(code, fields):
    assert [found for _, found in errors(**fields)] == [code]


def test_errors_are_reported_together():
    rule = REDIRECT | {"subtypes": ["x"], "denyModeInTx": "terminate"}
    broken = connecting(decision="x", dbUser=["a"]) | {"logStatements": "x", "rules": [rule]}
    assert sorted(errors(**PASSTHROUGH, **broken)) == [
        ("spec.connectionRules[0].dbUser", "conn_passthrough_field_unavailable"),
        ("spec.connectionRules[0].decision", "rule_unknown_decision"),
        ("spec.logStatements", "redaction_unknown_log_statements"),
        ("spec.rules[0]", "rule_service_passthrough"),
        ("spec.rules[0].decision", "redirect_requires_terminate_postgres_service"),
        ("spec.rules[0].denyModeInTx", "rule_deny_mode_in_tx_not_deny"),
        ("spec.rules[0].subtypes[0]", "rule_unknown_subtype"),
    ]


@pytest.mark.parametrize(
    "fields",
    [
        {"upstream": "db.example.com"},
        {"upstream": "*.example.com:5432"},
        {"upstreamCa": "secret"},
        {"unavoidability": True},
        {"rules": READ},
        {"rules": ["allow"]},
        {"tls_mode": "passthrough"},
        ruled(require_where=False),
    ],
)
def test_a_malformed_field_is_named(fields):
    ((field, _),) = errors(**fields)
    assert field.startswith(f"spec.{next(iter(fields))}")


@pytest.mark.parametrize(
    "fields",
    [
        *(PLAINTEXT | {"upstream": f"{host}:1"} for host in ("localhost", "10.1.2.3", "[fd00::1]")),
        PLAINTEXT | {"trustedNetwork": True},
        PASSTHROUGH | connecting(clientIdentity="a*"),
        PRESET | connecting(matchKind="replication", decision="deny"),
        ruled(REDIRECT) | {"approvalStatementPreview": "redacted", "upstreamCa": CERTIFICATE},
        ruled(decision="audit", operations=["DROP"], acknowledgeAuditOnDangerous=True),
        ruled(decision="audit", operations=["write", "lock"]),
    ],
)
def test_a_sound_service_has_no_warning_and_survives_being_written(fields):
    resource = parse_object(db_service(**fields))
    assert list(resource.spec.warnings()) == []
    assert parse_object(json.loads(json.dumps(resource.document()))) == resource


@pytest.mark.parametrize(
    ("code", "fields"),
    [
        ("audit_on_dangerous", ruled(decision="audit", operations=["delete"])),
        ("canonical_selector_without_resolution_guard", ruled(relations=["a.b"])),
        ("canonical_selector_without_catalog_service", ruled(REDIRECT) | {"dialect": "redshift"}),
        ("canonical_selector_never_matches", ruled(relations=["users"], **RESOLVED)),
        ("canonical_selector_never_matches", ruled(functions=["public.f"], **RESOLVED)),
        ("selector_on_objectless_operation", ruled(operations=["transaction"], objects=["a"])),
        ("object_selector_has_schema", ruled(objects=["vault.secrets"])),
        ("object_selector_has_schema", ruled(operations=["*"], objects=["app.x", "public.*"])),
        ("approve_on_replication", connecting(decision="approve", matchKind="replication")),
        ("redirect_unused", ruled(REDIRECT, decision="allow")),
    ],
)
def test_each_warning_has_its_code(code, fields):
    assert [fault.message.split(":")[0] for fault in spec_of(**fields).warnings()] == [code]


def test_validate_shows_warnings(tmp_path):
    written = yaml.safe_dump(db_service(**ruled(relations=["a.b"])))
    result = gatepass("validate", "-", cwd=tmp_path, stdin=written)
    assert result.returncode == 0
    assert result.stdout.count("spec.rules[0].relations: canonical_selector_without_resol") == 1


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("1m30s", 90), (".5m", 30), ("+1.s", 1), ("2000us", 0.002), ("3000000ns", 0.003), ("0s", 60)],
)
def test_a_timeout_is_a_go_duration(text, seconds):
    assert spec_of(**ruled(timeout=text)).rules[0].timeout == timedelta(seconds=seconds)


def test_a_bare_off_is_a_word():
    written = yaml.safe_dump(db_service(unavoidability="MODE")).replace("MODE", "off")
    (resource,) = parse(written).resources.values()
    assert resource.document()["spec"]["unavoidability"] == "off"


def test_a_key_pasted_beside_the_authority_is_dropped():
    assert spec_of(upstreamCa=SOMEONE.key_pem.decode() + CERTIFICATE).upstream_ca == CERTIFICATE
